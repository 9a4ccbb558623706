"""A grid's limits on capacity and on energy as PyPSA's global constraints."""

import re
from collections.abc import Iterator
from itertools import product
from typing import Any

import numpy as np

from gridlayers.errors import GridError
from gridlayers.grid.energy_limits import EMISSIONS, EnergyLimit
from gridlayers.grid.grid import Grid
from gridlayers.grid.limits import CapacityLimit
from gridlayers.io.notices import listed, warn
from gridlayers.io.pypsa.read.constraints import (
    COST,
    TECHNOLOGY,
    VOLUME,
    Constraint,
    constraints,
    energy_limits,
    is_cap,
)
from gridlayers.io.pypsa.read.emissions import CO2, carrier_names, years
from gridlayers.io.pypsa.read.expansion import Expandable, bus_limit_name, growth_limit_name
from gridlayers.io.pypsa.read.rows import Rows, all_rows
from gridlayers.io.pypsa.write.writer import add, unused

_COUNTED = ("generators", "storage_units", "stores")


def _add(network: Any, each: Constraint) -> list[str]:
    """Add a constraint, or one for each of its ends, and return their names."""
    low, high = each.ends.get("minimum", -np.inf), each.ends.get("maximum", np.inf)
    sides = {"==": low} if low == high else {">=": low, "<=": high}
    sides = {sense: end for sense, end in sides.items() if np.isfinite(end)}
    wanted = [each.name] if len(sides) == 1 else [f"{each.name} min", f"{each.name} max"]
    names = unused(wanted, network.c.global_constraints.static.index)
    add(
        network,
        "GlobalConstraint",
        names,
        type=each.type,
        carrier_attribute=each.attribute,
        sense=list(sides),
        constant=list(sides.values()),
        investment_period=np.nan if each.period is None else each.period,
        bus=each.bus,
    )
    return names


def _times(network: Any, grid: Grid) -> float:
    """What the reader divided the constants by, if it left out a single investment period."""
    return 1.0 if grid.investment_periods else years(network)


def write_operation(network: Any, grid: Grid, original: Grid | None) -> None:
    """Make the network's limits on operation the grid's. Those that are so already stay."""
    cap, before = grid.emissions_cap, original.emissions_cap if original else None
    if not (cap != before or grid.energy_limits or len(network.c.global_constraints.static)):
        return
    named = {
        limit.name for limit in (*grid.energy_limits, *(original.energy_limits if original else ()))
    }
    found = constraints(all_rows(network, {})["global_constraints"])
    settled = {each.name for each in found if is_cap(each) and each.name not in named}
    if cap != before:
        old = [each.name for each in found if each.name in settled]
        network.remove("GlobalConstraint", old)
        settled = set()
        if cap is not None:
            [name] = old[:1] or unused(["co2_limit"], named)
            ends = {"maximum": cap * _times(network, grid)}
            settled.update(_add(network, Constraint(name, "primary_energy", CO2, ends)))
    elif cap is None:
        settled = set()
    pending = {limit._identity(): limit for limit in grid.energy_limits}
    while True:  # A limit that takes new carriers can alter what another counts.
        tables = all_rows(network, {})
        found = [c for c in constraints(tables["global_constraints"]) if c.name not in settled]
        present = {
            limit._named(grid.assets, grid.snapshots)._identity(): limit.name
            for limit in energy_limits(found, tables, network)
        }
        network.remove("GlobalConstraint", [v for k, v in present.items() if k not in pending])
        if not (missing := [key for key in pending if key not in present]):
            return
        settled.update(_add_energy_limit(network, grid, pending.pop(missing[0]), tables))


def _add_energy_limit(
    network: Any, grid: Grid, limit: EnergyLimit, tables: dict[str, Rows]
) -> list[str]:
    attribute = CO2
    if limit.weights != EMISSIONS:
        title = re.sub(r"\W", "_", f"limit_{limit.name}", flags=re.ASCII)
        [attribute] = unused([title], network.c.carriers.static.columns)
        _write_carriers(network, attribute, _per_fuel(limit, tables), tables)
    times = _times(network, grid)
    ends = {"minimum": limit.minimum * times, "maximum": limit.maximum * times}
    return _add(
        network, Constraint(limit.name, "primary_energy", attribute, ends, limit.investment_period)
    )


def _per_fuel(limit: EnergyLimit, tables: dict[str, Rows]) -> dict[str, Any]:
    """What each component's carrier would have to count for, by kind."""
    values = {kind: np.zeros(len(tables[kind])) for kind in _COUNTED}
    plants = tables["generators"]
    factor = np.atleast_2d(plants.unchecked("efficiency") * plants.unchecked("sign"))
    for kind, name, weight in limit._terms():
        row = tables[kind].static.index.get_loc(name) if kind in values else 0
        each = np.atleast_1d(weight * (factor[:, row] if kind == "generators" else 1.0))
        if kind not in values or not (each.all() and np.allclose(each, each[0], rtol=1e-9, atol=0)):
            raise GridError(
                f"PyPSA cannot state the limit {limit.name!r}: it counts no links, and a weight "
                f"varies only with a generator's efficiency; see {name!r}. Export "
                "grid.replace(energy_limits=...) without it"
            )
        values[kind][row] = float(f"{each[0]:.14g}")
    return values


def _write_carriers(
    network: Any, attribute: str, values: dict[str, Any], tables: dict[str, Rows]
) -> None:
    """Give the carriers a new attribute. Where their components differ, some get copies of them."""
    names = {kind: carrier_names(tables[kind], tables["buses"]).astype(object) for kind in values}
    rates = {name: 0.0 for kind in values for name in names[kind][values[kind] == 0]} | {"": 0.0}
    copies: dict[tuple[str, float], str] = {}
    for kind, own in values.items():
        for row in np.flatnonzero(own).tolist():
            name, rate = names[kind][row], own[row]
            if rates.setdefault(name, rate) != rate:
                if (name, rate) not in copies:
                    taken = [*rates, *network.c.carriers.static.index]
                    [copies[name, rate]] = unused([f"{name} ({attribute})".strip()], taken)
                rates[copies[name, rate]] = rate
                static = network.c[kind].static
                static.loc[static.index[row], "carrier"] = copies[name, rate]
    listing = network.c.carriers.static.index
    add(network, "Carrier", [name for name, rate in rates.items() if rate and name not in listing])
    static = network.c.carriers.static
    for (name, _), copy in copies.items():
        if name in static.index:
            static.loc[copy] = static.loc[name]
    static[attribute] = [rates.get(name, 0.0) for name in static.index]


def fill_carriers(network: Any) -> None:
    """Let the carriers that were added count for nothing in the constraints on primary energy."""
    limits, static = network.c.global_constraints.static, network.c.carriers.static
    for attribute in set(limits["carrier_attribute"][limits["type"] == "primary_energy"]):
        if attribute in static:
            static[attribute] = static[attribute].fillna(0.0)


def write_expansion(network: Any, grid: Grid, original: Grid | None) -> None:
    """Write the limits on capacity that are new, and take out those that are gone."""
    before = {limit._identity(): limit.name for limit in (original.limits if original else ())}
    now = {limit._identity(): limit for limit in grid.limits}
    gone = _remove(network, {name for key, name in before.items() if key not in now})
    new = [limit for key, limit in now.items() if key not in before or limit.name in gone]
    assets, lost = Expandable(grid, network), []
    for limit in new:
        if (found := _as_constraint(limit, grid, assets)) is None:
            lost.append(repr(limit.name))
        else:
            _add(network, found)
    if lost:
        warn(
            f"PyPSA has no form for the capacity limit {listed(lost)}, so the network lacks it. "
            "That matters only if you make assets extendable again"
        )


def _remove(network: Any, names: set[str]) -> set[str]:
    """Take out the named limits, and return them with those that had to go too."""
    buses, carriers = network.c.buses.static, network.c.carriers.static
    if not names:
        return names
    limits = network.c.global_constraints.static.index
    network.remove("GlobalConstraint", limits[limits.isin(names)])
    for column in (column for column in buses if str(column).startswith("nom_")):
        buses.loc[[bus_limit_name(column, bus) in names for bus in buses.index], column] = np.nan
    for carrier in carriers.index:
        if (own := {growth_limit_name(carrier, year) for year in network.periods}) & names:
            carriers.loc[carrier, "max_growth"] = np.inf
            names = names | own
    return names


def _as_constraint(limit: CapacityLimit, grid: Grid, assets: Expandable) -> Constraint | None:
    """The global constraint with the same weights on the extendable assets, if there is one."""
    weights, tables = limit._arrays(grid.assets), grid.assets
    free = {kind: values * tables[kind].expandable for kind, values in weights.items()}
    start = {kind: np.nan_to_num(table.start, posinf=0.0) for kind, table in tables.items()}
    shift = sum((free[k] - weights[k] * (not limit.added)) @ start[k] for k in tables)
    ends = {"minimum": limit.minimum + shift, "maximum": limit.maximum + shift}
    for kind, attribute, period, bus in _forms(free, assets):
        each = Constraint(limit.name, kind, attribute, ends, period, bus)
        theirs = assets.weights(each)
        if all(np.allclose(theirs.get(k, 0.0), v, rtol=1e-9, atol=0) for k, v in free.items()):
            return each
    return None


def _forms(weights: dict[str, Any], assets: Expandable) -> Iterator[tuple[Any, ...]]:
    """The constraints worth trying for some weights."""
    carriers, buses = (
        sorted({str(name) for kind, values in weights.items() for name in of[kind][values != 0]})
        for of in (assets.carriers, assets.buses)
    )
    periods = [None, *assets.years]
    if len(carriers) == 1:
        yield from product([TECHNOLOGY], carriers, periods, ["", *buses[:1]])
    if carriers:
        yield from product([VOLUME, COST], [", ".join(carriers)], periods, [""])
