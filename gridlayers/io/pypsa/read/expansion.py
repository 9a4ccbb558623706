"""PyPSA's limits on expansion. Each counts the whole capacity of extendable assets only."""

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from gridlayers.errors import GridError
from gridlayers.grid.grid import Grid
from gridlayers.grid.kinds import KINDS
from gridlayers.grid.limits import CapacityLimit
from gridlayers.grid.table import Array, Column
from gridlayers.io.notices import warn, without
from gridlayers.io.pypsa.read.constraints import (
    COST,
    ON_OPERATION,
    TECHNOLOGY,
    Constraint,
    carriers_of,
)
from gridlayers.io.pypsa.read.rows import Rows

Weights = dict[str, Array]
# By carrier, its max_growth and max_relative_growth.
Growth = Mapping[str, tuple[float, float]]
_ONE_PORT = ("generators", "storage_units", "stores")


def bus_limit_name(column: str, bus: str) -> str:
    """What a limit from a bus's ``nom_min_`` or ``nom_max_`` column is called."""
    return f"{column} at {bus}"


def growth_limit_name(carrier: str, year: int) -> str:
    """What a carrier's limit on growth in one investment period is called."""
    return f"max_growth of {carrier} in {year}"


class Expandable:
    """A grid's extendable assets as PyPSA's limits see them.

    Attributes:
        carriers, buses: Each asset's, by kind; a branch is at its ``bus0``.
        years: Of the network's investment periods.
    """

    def __init__(self, grid: Grid, network: Any) -> None:
        self._grid, self._network = grid, network
        self.years: list[int] = network.periods.tolist()
        self.buses = {k: getattr(table, KINDS[k].ports[0]) for k, table in grid.assets.items()}
        self.carriers = {kind: table.carrier for kind, table in grid.assets.items()}
        # Transformers and processes are no transmission, and take no carrier from their bus.
        self._plain = {"lines": ~grid.lines.transformer, "links": ~grid.links.process}
        for kind, inherits in (self._plain | {"stores": np.True_}).items():
            own, of_bus = (
                self.carriers[kind],
                grid.buses.carrier[grid.buses.index(self.buses[kind])],
            )
            self.carriers[kind] = np.where((own == "") & inherits, of_bus, own)

    def _standing(self, kind: str) -> Array:
        table = self._grid.assets[kind]
        return self._grid._horizon.standing(table) & table.expandable

    def _of(self, kind: str, carriers: list[str], period: int | None) -> Array:
        standing = self._standing(kind)
        there = standing.any(axis=0) if period is None else standing[self.years.index(period)]
        return there & np.isin(self.carriers[kind], carriers)

    def technology(self, carrier: str, period: int | None, bus: str = "") -> Weights:
        """One for the assets of a carrier, at a bus if one is named."""
        return {
            kind: (self._of(kind, [carrier], period) & ((at == bus) | (bus == ""))).astype(float)
            for kind, at in self.buses.items()
        }

    def weights(self, each: Constraint) -> Weights:
        """Those of a global constraint on expansion."""
        if each.type == TECHNOLOGY:
            return self.technology(each.attribute, each.period, each.bus)
        carriers = carriers_of(each)
        found = {}
        for kind, plain in self._plain.items():
            component, counts = self._network.c[kind], plain & self._of(kind, carriers, each.period)
            if counts.any():
                values = component.capital_cost if each.type == COST else component.static["length"]
                values = values.rename(str).reindex(self._grid.assets[kind].name).fillna(0.0)
                found[kind] = np.where(counts, values, 0.0)
                if each.type == COST and self.years and each.period is None:
                    times = self._network.investment_period_weightings["objective"].to_numpy()
                    found[kind] *= times @ self._standing(kind)
        return found

    def new(self, carrier: str) -> Weights:
        """``[investment periods, n]``: one where an asset of the carrier enters service."""
        standing = {kind: self._standing(kind) for kind in self.buses}
        return {
            kind: (there & (there.cumsum(axis=0) == 1) & (self.carriers[kind] == carrier)) * 1.0
            for kind, there in standing.items()
        }


def pooled_growth(networks: Sequence[Any]) -> Growth:
    """The carriers whose relative growth differs among scenarios, with the least of each number.

    PyPSA takes the two least apart, which can be tighter than every scenario's own limit.
    """
    tables = [each.c.carriers.static[["max_growth", "max_relative_growth"]] for each in networks]
    numbers = pd.concat(tables).apply(pd.to_numeric, errors="coerce")
    by_name = numbers.groupby(numbers.index.map(str))
    least = by_name.min()[by_name["max_relative_growth"].nunique() > 1]
    return {name: (most, relative) for name, most, relative in least.itertuples()}


def capacity_limits(
    found: list[Constraint], tables: Mapping[str, Rows], grid: Grid, network: Any, pooled: Growth
) -> list[CapacityLimit]:
    """All of a network's limits on expansion, but for those that count nothing."""
    assets = Expandable(grid, network)
    for each in found:
        if each.type == TECHNOLOGY and each.bus and each.bus not in grid.buses.name:
            raise GridError(
                f"GlobalConstraint {each.name!r}: bus is {each.bus!r}, and there is no such bus. "
                + without(f"global_constraints:{each.name}")
            )
    stated = [(c.name, assets.weights(c), c.ends) for c in found if c.type not in ON_OPERATION]
    stated += [*_by_bus(tables, assets), *_growth(tables["carriers"], assets, pooled)]
    return [
        CapacityLimit(name, weights, **ends)
        for name, weights, ends in stated
        if any(values.any() for values in weights.values())
    ]


def _by_bus(tables: Mapping[str, Rows], assets: Expandable) -> Iterator[tuple[str, Weights, Any]]:
    buses, carriers = tables["buses"], tables["carriers"].names
    for column in map(str, buses.static):
        if not (match := re.fullmatch(r"nom_(min|max)_(.+)", column)):
            continue
        values, (side, carrier), period = buses.unchecked(column), match.groups(), None
        if carrier not in carriers:
            carrier, _, year = carrier.rpartition("_")
            if carrier not in carriers or year not in map(str, assets.years):
                if not np.isnan(values).all():
                    warn(
                        f"the buses' column {column!r} names no listed carrier, or no investment "
                        "period, so it limits nothing, as in PyPSA"
                    )
                continue
            period = int(year)
        binds = ~np.isnan(values) & (values != (np.inf if side == "max" else -np.inf))
        for row in np.flatnonzero(binds).tolist():
            weights = assets.technology(carrier, period, buses.names[row])
            name, end = bus_limit_name(column, buses.names[row]), {f"{side}imum": values[row]}
            yield name, {kind: weights[kind] for kind in _ONE_PORT}, end


def _growth(
    carriers: Rows, assets: Expandable, pooled: Growth
) -> Iterator[tuple[str, Weights, Any]]:
    """What enters service is limited, with a share of what did in the period before on top."""
    if not assets.years:
        return
    most = carriers.number("max_growth", Column(low=0, infinite=True))
    relative = carriers.number("max_relative_growth", Column(), np.isfinite(most))
    own = zip(carriers.names, zip(most, relative, strict=True), strict=True)
    most, relative = np.reshape([pooled.get(name, pair) for name, pair in own], (-1, 2)).clip(0).T
    for row in np.flatnonzero(np.isfinite(most)).tolist():
        new = assets.new(carriers.names[row])
        for at, year in enumerate(assets.years):
            weights = {k: v[at] - relative[row] * v[at - 1] * (at > 0) for k, v in new.items()}
            if any(values[at].any() for values in new.values()):
                yield growth_limit_name(carriers.names[row], year), weights, {"maximum": most[row]}
