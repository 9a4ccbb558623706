"""PyPSA's scenarios, each read as a grid, as the outcomes of one grid; and the way back."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from gridlayers.errors import GridError
from gridlayers.grid.components import Assets, Snapshots, Storage
from gridlayers.grid.energy_limits import EMISSIONS, EnergyLimit
from gridlayers.grid.grid import Grid
from gridlayers.grid.kinds import ASSET_KINDS, KINDS
from gridlayers.grid.table import Array, Table
from gridlayers.io.notices import listed, warn

# The shares of a fixed capacity, by which one that differs among scenarios is stated.
_OF_OUTPUT = ("availability", "min_output", "ramp_up", "ramp_down")
_SHARES = {"generators": _OF_OUTPUT, "links": _OF_OUTPUT, "stores": ("min_level", "max_level")}
# Each scenario's own values of these stand for one that all share, and are handed back untouched.
_POOLED = ("capital_cost", "min_capacity", "max_capacity")
_STORAGE = ("storage_units", "stores")
_BUDGETS = {"min_energy": ("minimum", -np.inf), "max_energy": ("maximum", np.inf)}


def stacked(grids: Mapping[str, Grid], probabilities: Sequence[float]) -> Grid:
    """One grid whose snapshots are those of each of the ``grids`` in turn."""
    first, chances = next(iter(grids.values())), np.array(probabilities) / sum(probabilities)
    count, steps = len(grids), first.snapshots
    columns: dict[str, Any] = {k: np.tile(getattr(steps, k), count) for k in Snapshots.columns()}
    columns["outcome"] = np.repeat(list(grids), len(steps))
    columns["probability"] = chances.repeat(len(steps))
    snapshots = Snapshots(
        [f"{outcome} {name}" for outcome in grids for name in steps.name], **columns
    )
    tables: dict[str, Any] = {
        kind: _table(kind, grids, chances) for kind in KINDS if kind != "buses"
    }
    budgets = _budgets(grids, tables["generators"], snapshots.years)
    return first.replace(
        **tables,
        snapshots=snapshots,
        limits=list(_merged({name: grid.limits for name, grid in grids.items()})),
        energy_limits=[*_merged({k: grid.energy_limits for k, grid in grids.items()}), *budgets],
    )


def with_own_rates(grids: Mapping[str, Grid]) -> Mapping[str, Grid]:
    """The scenarios, each with its own rates in its limits on CO2 if stored fuel's rates differ.

    Storage has one emission rate, so in the stacked grid that is their mean.
    """
    first, differing = next(iter(grids.values())), []
    for kind in _STORAGE:
        names = getattr(first, kind).name
        tables = [getattr(grid, kind) for grid in grids.values()]
        if all(table.name == names for table in tables):
            same = _same([table.emission_rate for table in tables])
            differing += [repr(names[row]) for row in np.flatnonzero(~same)]
    if not differing:
        return grids
    warn(
        f"the fuel stored in {listed(differing)} emits differently between scenarios. Limits count "
        "each scenario's own rate, but reported emissions and an emissions_price count the mean"
    )
    return {name: _with_weighted_emissions(grid) for name, grid in grids.items()}


def _with_weighted_emissions(grid: Grid) -> Grid:
    weights = {}
    for kind in ("generators", *_STORAGE):
        table = getattr(grid, kind)
        weights[kind] = dict(zip(table.name, (table.emission_rate * table.active).T, strict=True))
    limits = [
        dataclasses.replace(limit, weights=weights) if limit.weights == EMISSIONS else limit
        for limit in grid.energy_limits
    ]
    return grid.replace(energy_limits=limits)


def _same(values: Sequence[Array]) -> Array:
    """Where all have the same value."""
    first = values[0]
    return np.all(
        [(each == first) | ((each != each) & (first != first)) for each in values], axis=0
    )


def _table(kind: str, grids: Mapping[str, Grid], chances: Array) -> Table:
    tables, names = [getattr(grid, kind) for grid in grids.values()], list(grids)
    first, length = tables[0], len(grids[names[0]].snapshots)
    for name, table in zip(names, tables, strict=True):
        if table.name != first.name:
            raise GridError(f"the scenarios {names[0]!r} and {name!r} differ in their {kind}")
    given = {key: [getattr(table, key) for table in tables] for key in first.columns()}
    if isinstance(first, Assets):
        given |= _pooled(first, given, chances)
    columns = {}
    for key, values in given.items():
        if first.columns()[key].series:
            steady = all(each.ndim == 1 for each in values) and _same(values).all()
            full = (np.broadcast_to(each, (length, len(first))) for each in values)
            columns[key] = values[0] if steady else np.vstack(list(full))
        elif key in _BUDGETS:
            columns[key] = np.where(_same(values), values[0], _BUDGETS[key][1])
        else:
            for name, other in zip(names, values, strict=True):
                first.refuse(
                    ~_same([values[0], other]).T,
                    f"its {key} is {{}} in the scenario {names[0]!r} and {{}} in {name!r}, which "
                    "is not supported. Give it one value",
                    values[0].T,
                    other.T,
                )
            columns[key] = values[0]
    return type(first)(first.name, **columns)


def _pooled(first: Assets, given: dict[str, list[Array]], chances: Array) -> dict[str, list[Array]]:
    """A plan is one for all scenarios, so it keeps to the bounds of each and pays the mean cost."""

    def mean(key: str) -> Array:
        return np.where(_same(given[key]), given[key][0], chances @ np.array(given[key]))

    sizes = np.array(given["capacity"])
    largest, pooled = sizes.max(axis=0), {"capital_cost": mean("capital_cost")}
    pooled["min_capacity"] = np.max(given["min_capacity"], axis=0)
    pooled["max_capacity"] = np.min(given["max_capacity"], axis=0)
    if isinstance(first, Storage):
        pooled["emission_rate"] = mean("emission_rate")
    if first.kind != "lines":  # whose susceptance goes with their capacity
        sizes = np.where(first.extendable, mean("capacity"), sizes)
    found = {key: [values] * len(chances) for key, values in pooled.items()}
    scaled = ~_same(list(sizes)) & np.isfinite(largest)
    if first.kind in _SHARES and scaled.any():
        shares = np.where(scaled, sizes / largest, 1.0)
        for key in _SHARES[first.kind]:
            pairs = zip(given[key], shares, strict=True)
            found[key] = [np.where(np.isinf(each), each, each * share) for each, share in pairs]
        sizes = np.where(scaled, largest, sizes)
    return found | {"capacity": list(sizes)}


def _own_name(name: str, outcome: str) -> str:
    return f"{name} ({outcome})"


def _budgets(grids: Mapping[str, Grid], plants: Table, years: Array) -> Iterator[EnergyLimit]:
    """Generators' limits on energy that differ among the scenarios."""
    for key, (end, _) in _BUDGETS.items():
        for outcome, grid in grids.items():
            values = getattr(grid.generators, key)
            for row in np.flatnonzero(values != getattr(plants, key)).tolist():
                name = plants.name[row]
                yield EnergyLimit(
                    _own_name(f"{key} of {name}", outcome),
                    {"generators": {name: 1 / years}},
                    outcome=outcome,
                    **{end: values[row]},
                )


def _reweighted(limit: Any, change: Any) -> Any:
    """A limit on energy with each of its weights that vary in time changed."""
    if not isinstance(limit, EnergyLimit) or isinstance(limit.weights, str):
        return limit
    weights = {
        kind: {name: change(weight) if np.ndim(weight) else weight for name, weight in of.items()}
        for kind, of in limit.weights.items()
    }
    return dataclasses.replace(limit, weights=weights)


def _merged(limits: Mapping[str, Sequence[Any]]) -> Iterator[Any]:
    """A limit that all scenarios share comes once, and any other for each, named after it."""
    shared = set.intersection(*({each._identity() for each in own} for own in limits.values()))
    for position, (outcome, own) in enumerate(limits.items()):
        for limit in own:
            whole = _reweighted(limit, lambda weight: np.tile(weight, len(limits)))
            if limit._identity() not in shared:
                only = {"outcome": outcome} if isinstance(limit, EnergyLimit) else {}
                yield dataclasses.replace(whole, name=_own_name(limit.name, outcome), **only)
            elif position == 0:
                yield whole


def as_stacked(grid: Grid, whole: Grid) -> Grid:
    """One scenario's grid with what :func:`stacked` pooled, so that an export sees no edit."""
    tables = {}
    for kind in ASSET_KINDS:
        keys = [*_POOLED, *["emission_rate"] * (kind in _STORAGE)]
        pooled = {key: getattr(whole.assets[kind], key) for key in keys}
        tables[kind] = dataclasses.replace(grid.assets[kind], **pooled)
    return grid.replace(**tables)


def alone(grid: Grid, outcome: str) -> Grid:
    """One outcome as a grid of its own, whose snapshots are named as the first outcome's."""
    names, length = list(grid.outcomes), grid._horizon.length
    part = slice(names.index(outcome) * length, (names.index(outcome) + 1) * length)
    columns = {key: getattr(grid.snapshots, key)[part] for key in Snapshots.columns()}
    labels = [name.removeprefix(f"{names[0]} ") for name in grid.snapshots.name[:length]]
    tables = {}
    for kind in KINDS:
        table = getattr(grid, kind)
        series = {key: getattr(table, key) for key, rule in table.columns().items() if rule.series}
        tables[kind] = dataclasses.replace(
            table, **{k: v[part] for k, v in series.items() if v.ndim == 2}
        )

    def own(limits: Sequence[Any]) -> Iterator[Any]:
        others = tuple(_own_name("", name) for name in names if name != outcome)
        for limit in limits:
            renamed = dataclasses.replace(
                limit, name=limit.name.removesuffix(_own_name("", outcome))
            )
            if not isinstance(limit, EnergyLimit):
                yield from [] if limit.name.endswith(others) else [renamed]
            elif limit.outcome in (None, outcome):
                yield _reweighted(dataclasses.replace(renamed, outcome=None), lambda w: w[part])

    single = Grid(
        **tables,
        snapshots=Snapshots(labels, **columns | {"outcome": "", "probability": 1.0}),
        shed_cost=grid.shed_cost,
        emissions_cap=grid.emissions_cap,
        limits=list(own(grid.limits)),
        energy_limits=list(own(grid.energy_limits)),
        name=grid.name,
    )
    return _with_budgets(single)


def _with_budgets(grid: Grid) -> Grid:
    """The grid with the limits that :func:`_budgets` made as its generators' attributes again."""
    for limit in grid.energy_limits:
        for key, (end, _) in _BUDGETS.items():
            if [limit.name] == [f"{key} of {name}" for _, name, _ in limit._terms()]:
                [(_, name, weight)] = limit._terms()
                if np.allclose(weight * grid.snapshots.years, 1) and not limit.investment_period:
                    rest = [each for each in grid.energy_limits if each.name != limit.name]
                    grid = grid.update("generators", name, **{key: getattr(limit, end)})
                    grid = grid.replace(energy_limits=rest)
    return grid
