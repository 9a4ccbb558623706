"""Turn a PyPSA network into a grid."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gridlayers.errors import GridError
from gridlayers.grid.components import Buses, Loads, Snapshots
from gridlayers.grid.grid import Grid
from gridlayers.io import limits
from gridlayers.io.notices import listed, warn
from gridlayers.io.pypsa.formats.layout import Contents, Layout
from gridlayers.io.pypsa.formats.load import Gaps, add_own_data, load, opened
from gridlayers.io.pypsa.library import quiet_pypsa
from gridlayers.io.pypsa.read.assets import FINITE, bus_columns
from gridlayers.io.pypsa.read.branches import read_branches
from gridlayers.io.pypsa.read.constraints import (
    constraints,
    energy_limits,
    is_cap,
    tightest_cap,
    warn_of_strays,
)
from gridlayers.io.pypsa.read.emissions import carrier_names, carrier_rates, warn_of_unlisted, years
from gridlayers.io.pypsa.read.expansion import Growth, capacity_limits, pooled_growth
from gridlayers.io.pypsa.read.links import read_links
from gridlayers.io.pypsa.read.omit import omit
from gridlayers.io.pypsa.read.outcomes import as_stacked, stacked, with_own_rates
from gridlayers.io.pypsa.read.plants import read_generators
from gridlayers.io.pypsa.read.refusals import refuse_unread
from gridlayers.io.pypsa.read.rows import Rows, all_rows
from gridlayers.io.pypsa.read.storage import read_storage_units, read_stores
from gridlayers.io.pypsa.source import capture, restore

WEIGHTINGS = {"weight": "objective", "duration": "stores", "emissions_weight": "generators"}
OF_PERIODS = {"investment_weight": "objective", "years": "years"}
# A network for each scenario, or just one, with its blanks and whatever else its file holds.
_Networks = Iterator[tuple[Any, Gaps, Contents]]
_UNNAMED = ("", "Unnamed Network")


class Reading(NamedTuple):
    """The options of ``gl.read`` that decide which components are refused or warned of."""

    relax_commitment: bool
    fixed_reactance: bool


def read_pypsa(
    source: Any,
    reading: Reading,
    *,
    shed_cost: float | None,
    encoding: str | None,
    ignore: Sequence[str],
) -> Grid:
    """Read a ``Network``, or the ``Path`` of a file or CSV folder."""
    with quiet_pypsa() as pypsa, np.errstate(all="ignore"):
        scratch = pypsa.Network(ignore_standard_types=True)
        is_file, parts = isinstance(source, Path), []
        try:
            found = list(
                _in_file(source, pypsa, encoding, ignore)
                if is_file
                else _in_network(source, pypsa, ignore)
            )
            for network, _, _ in found:
                omit(network, ignore)
            growth = pooled_growth([each[0] for each in found]) if len(found) > 1 else {}
            for network, gaps, contents in found:
                with _naming(contents.scenario):
                    grid = _grid(network, gaps, scratch, reading, bool(contents.scenario), growth)
                if is_file:
                    _warn_of_missing_series(network, grid.loads)
                    add_own_data(network, contents)
                name = _name(network, source.resolve().stem if is_file else "grid")
                grid = grid.replace(shed_cost=shed_cost, name=name)
                # The export finds later edits by comparing a grid with this one.
                parts.append((contents.scenario, {"network": capture(network), "grid": grid}))
            if parts[0][0] is None:
                return grid.replace()._inherit(_source=parts[0][1])
            return _stochastic(parts, None if is_file else source.risk_preference)
        except GridError as error:
            if not is_file or str(error).startswith(str(source)):
                raise
            raise GridError(f"{source}: {error}") from error.__cause__


def _in_file(path: Path, pypsa: Any, encoding: str | None, ignore: Sequence[str]) -> _Networks:
    layout = Layout(network := pypsa.Network())
    for number, contents in enumerate(opened(path, layout, encoding)):
        network = pypsa.Network() if number else network
        yield network, load(contents, layout, network, ignore), contents


def _in_network(source: Any, pypsa: Any, ignore: Sequence[str]) -> _Networks:
    if not source.has_scenarios:
        yield restore(capture(source), pypsa) if ignore else source, {}, Contents()
        return
    for name, weight in source.scenario_weightings["weight"].items():
        yield restore(capture(source, name), pypsa), {}, Contents(scenario=(str(name), weight))


@contextmanager
def _naming(scenario: tuple[str, float] | None) -> Iterator[None]:
    try:
        yield
    except GridError as error:
        if scenario is None:
            raise
        raise GridError(f"in the scenario {scenario[0]!r}, {error}") from error.__cause__


def _stochastic(parts: list[tuple[Any, dict[str, Any]]], risk: Any) -> Grid:
    """One grid from each scenario's name and weight, and its grid and network."""
    weights = {name: weight for (name, weight), _ in parts}
    if not (min(weights.values()) > 0 and abs(sum(weights.values()) - 1) <= 1e-5):
        raise GridError(f"the scenarios' weights are {weights}; they must be above 0 and sum to 1")
    sources = {name: source for (name, _), source in parts}
    grids = with_own_rates({name: source["grid"] for name, source in sources.items()})
    grid = stacked(grids, [*weights.values()])
    for name, source in sources.items():
        source["grid"] = as_stacked(grids[name], grid)
    grid = grid.replace(risk_preference=risk and (risk["alpha"], risk["omega"]))
    return grid._inherit(_source={"outcomes": sources})


def _warn_of_missing_series(network: Any, loads: Loads) -> None:
    static, series = network.c.loads.static, network.c.loads.dynamic["p_set"]
    idle = loads.active & ~static.index.isin(series.columns) & (static["p_set"].to_numpy() == 0)
    if len(series.columns) and idle.any():
        warn(
            f"the file has a p_set series for other loads, but none for "
            f"{listed([repr(name) for name in static.index[idle]])}, whose demand is therefore 0"
        )


def _warn_of_blanks(everything: dict[str, Rows]) -> None:
    found = [
        f"{attribute} of {rows.describe(blank)} is {rows.inputs.default[attribute]}"
        for rows in everything.values()
        for attribute, blank in rows.blanks.items()
    ]
    if found:
        warn(f"blank or NaN values take PyPSA's defaults: {listed(found, '; ')}")


def _name(network: Any, otherwise: str) -> str:
    return otherwise if network.name in _UNNAMED else str(network.name)


def _grid(
    network: Any, gaps: Gaps, scratch: Any, reading: Reading, stochastic: bool, growth: Growth
) -> Grid:
    """The grid of a network, or of one scenario. The tables of ``scratch`` are overwritten."""
    relax_commitment, fixed_reactance = reading
    snapshots, rows = _snapshots(network), all_rows(network, gaps)
    buses, found = rows["buses"], constraints(rows["global_constraints"])
    rates = _emission_rates(rows, capped=any(map(is_cap, found)))
    # Where the horizon is of one piece, the tightest limit on CO2 is the grid's cap.
    caps = [] if stochastic or len(buses.periods) > 1 else list(filter(is_cap, found))
    cap = tightest_cap(caps, rows)
    links, ports = read_links(rows["links"], rows["processes"], buses, relax_commitment)
    grid = Grid(
        _buses(buses),
        snapshots=snapshots,
        loads=_loads(rows["loads"], buses),
        generators=read_generators(rows["generators"], buses, rates[0], relax_commitment),
        links=links,
        ports=ports,
        storage_units=read_storage_units(rows["storage_units"], buses, rates[1]),
        stores=read_stores(rows["stores"], buses, rates[2]),
        lines=read_branches(
            rows["lines"], rows["transformers"], buses, network, scratch, fixed_reactance
        ),
        emissions_cap=None if cap is None else cap / years(network),
        energy_limits=list(energy_limits([c for c in found if c not in caps], rows, network)),
    )
    grid = grid.replace(limits=capacity_limits(found, rows, grid, network, growth))
    refuse_unread(rows)
    warn_of_strays(found, rows)
    _warn_of_blanks(rows)
    return grid


def _snapshots(network: Any) -> Snapshots:
    limits.check_size("snapshots", len(network.snapshots), limits.MAX_SNAPSHOTS, "snapshots")
    labels = network.snapshots.get_level_values(-1)
    columns = _weights(network, "snapshot_weightings", WEIGHTINGS, labels, "snapshot")
    if network.snapshots.nlevels == 1 or len(network.snapshots.unique(0)) == 1:
        return Snapshots(labels, **columns)
    year, periods = (
        network.snapshots.get_level_values(0),
        network.investment_period_weightings.index,
    )
    weights = _weights(network, "investment_period_weightings", OF_PERIODS, periods, "period")
    if absent := sorted(set(year) - set(periods)):
        raise GridError(f"investment_period_weightings: the period {absent[0]} is missing")
    columns |= {key: values[periods.get_indexer(year)] for key, values in weights.items()}
    names = [f"{period} {label}" for period, label in zip(year, labels, strict=True)]
    return Snapshots(names, investment_period=year.to_numpy(), **columns)


def _weights(
    network: Any, table: str, titles: dict[str, str], labels: Any, noun: str
) -> dict[str, Any]:
    weightings, columns = getattr(network, table), {}
    for ours, theirs in titles.items():
        if theirs not in weightings:
            raise GridError(f"{table}: the column {theirs!r} is missing")
        rule = Snapshots.columns()[ours]
        values = pd.to_numeric(weightings[theirs], errors="coerce").to_numpy(dtype=float)
        for row in np.flatnonzero(rule.violations(values) | np.isnan(values)):
            raise GridError(
                f"{table}: {theirs} is {values[row]:g} at {noun} {labels[row]}; "
                f"it must be {rule.rule}"
            )
        columns[ours] = values
    return columns


def _buses(rows: Rows) -> Buses:
    x, y = (np.where(np.isinf(v), np.nan, v) for v in map(rows.unchecked, "xy"))
    # PyPSA puts every bus of a network without a map at the origin.
    placed = np.nan_to_num([x, y]).any()
    return Buses(
        rows.names,
        x=x if placed else np.nan,
        y=y if placed else np.nan,
        carrier=rows.text("carrier"),
        **rows.columns(Buses, voltage="v_nom"),
    )


def _loads(rows: Rows, buses: Rows) -> Loads:
    return Loads(
        rows.names,
        demand=-rows.number("sign", FINITE) * rows.number("p_set", FINITE),
        # A column of our own, which to_pypsa writes so that no load is shed twice.
        sheddable=rows.unchecked("sheddable") != 0,
        active=rows.active,
        **bus_columns(rows, buses, "bus"),
    )


def _emission_rates(rows: dict[str, Rows], *, capped: bool) -> list[Any]:
    """Tonnes per MWh of the carrier of each generator, storage unit and store."""
    rates, carriers = [], rows["carriers"]
    for table in (rows[kind] for kind in ("generators", "storage_units", "stores")):
        warn_of_unlisted(
            table, table.text("carrier"), carriers, capped and table.kind == "generators"
        )
        rates.append(carrier_rates(carriers, carrier_names(table, rows["buses"]), table.active))
    return rates
