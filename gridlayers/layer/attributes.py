"""Every number of a grid that the dispatch uses, by its key in a batch."""

import difflib
from collections.abc import Collection, Iterable, Mapping
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from gridlayers.errors import GridError
from gridlayers.grid import editing
from gridlayers.grid.grid import Grid
from gridlayers.grid.kinds import ASSET_KINDS, KINDS
from gridlayers.grid.scenarios import scenario_data
from gridlayers.grid.sectors import sheddable
from gridlayers.grid.table import Array, Column, Table

# What the dispatch uses besides the series and the capacities.
_STATIC = (
    *("active", "sheddable", "fixed_cost", "cost_breaks", "cost_steps"),
    *("susceptance", "reference_capacity", "min_angle", "max_angle"),
    *("contingency", "emergency_rating", "outage_size"),
    *("max_hours", "cyclic", "initial_state", "emission_rate", "min_energy", "max_energy"),
)
_POSITIVE = Column(low=0, strict=True)
_OF_PERIODS = {
    "period_weight": _POSITIVE,
    "period_duration": _POSITIVE,
    "period_emissions_weight": Column(low=0),
    # Only some grids have these.
    "period_investment_weight": _POSITIVE,
    "period_years": _POSITIVE,
    "limit_holds": Column(dtype=bool),
    "limit_weights": Column(),
}
# Infinity stands for the grid's None.
_OF_GRID = {
    "shed_cost": Column(low=0, infinite=True),
    "emissions_cap": Column(infinite=True),
    "emissions_price": Column(low=0),
}


class Attribute(NamedTuple):
    """An attribute's values in the grid, and the rule that they follow.

    Attributes:
        values: ``[n]``, or ``[snapshots, n]`` for a series that a dataset carries. A table of
            steps is flattened, and a number of the whole grid has ``n = 1``.
        shape: That of one scenario's value, or None if it may vary in time.
    """

    table: Table | None
    column: Column
    values: Array
    shape: tuple[int, ...] | None = None


def key_of(table: Table, name: str) -> str:
    """The key of a table's attribute. Of loads', only ``demand`` goes without a prefix."""
    return f"load_{name}" if table.kind == "loads" and name != "demand" else table.prefix + name


def attributes(grid: Grid) -> dict[str, Attribute]:
    """The table of everything that a layer of this grid can take as an input."""
    carried, constant = scenario_data(grid)
    series = constant | carried
    found = {
        k: Attribute(table, column, series[k]) for k, (table, column, _) in grid.series.items()
    }
    found |= {k: Attribute(None, rule, series[k]) for k, rule in _OF_PERIODS.items() if k in series}
    for table in (getattr(grid, kind) for kind in KINDS):
        for name, column in table.columns().items():
            if name == "active" and key_of(table, name) in series:  # by investment period
                found[key_of(table, name)] = Attribute(table, column, series[key_of(table, name)])
            elif name in _STATIC and not column.series:
                values = sheddable(grid) if name == "sheddable" else getattr(table, name)
                if name == "reference_capacity":
                    values, column = table.reference, Column(low=0, strict=True, infinite=True)
                flat = values.astype(np.float64).ravel()
                found[key_of(table, name)] = Attribute(table, column, flat, values.shape)
    for key, column in _OF_GRID.items():
        value = getattr(grid, key)
        found[key] = Attribute(None, column, np.array([np.inf if value is None else value]), ())
    for key, end in (("limit_min", "minimum"), ("limit_max", "maximum")) * bool(grid.energy_limits):
        ends = np.array([getattr(limit, end) for limit in grid.energy_limits], dtype=float)
        found[key] = Attribute(None, Column(infinite=True), ends, ends.shape)
    return found


def checked_inputs(inputs: Iterable[str], known: Mapping[str, Attribute]) -> tuple[str, ...]:
    """The keys that a layer is asked to read, each once."""
    if not isinstance(inputs, Iterable):
        raise GridError(f"inputs is {inputs!r}; give a list of attributes, such as ['shed_cost']")
    keys = (inputs,) if isinstance(inputs, str) else tuple(dict.fromkeys(map(str, inputs)))
    for key in keys:
        if key not in known:
            near = _nearest(key, known, known)
            hint = f"did you mean {near!r}?" if near else f"the attributes are {', '.join(known)}"
            raise GridError(f"inputs has {key!r}; {_CAPACITIES if _is_capacity(key) else hint}")
    return keys


_CAPACITIES = "capacities are the call's second argument, as in layer(batch, {'lines': sizes})"


def advice(
    key: str, known: Mapping[str, Attribute], read: Collection[str], given: Collection[str]
) -> str | None:
    """What to do about a key that the layer does not read; None if it looks like no attribute."""
    if key in known:
        return f"build the layer with inputs=[{key!r}] to use it"
    if _is_capacity(key):
        return _CAPACITIES
    candidates = [*read, *(k for k, attribute in known.items() if attribute.values.size)]
    near = _nearest(key, candidates, known)
    if near is None or near in given:
        return None
    return f"did you mean {near!r}?" + f" That also needs inputs=[{near!r}]" * (near not in read)


def _prefixes(table: type[Table] | Table) -> set[str]:
    """What a user might put before an attribute of this table."""
    return {"", table.prefix, f"{table.kind}_", f"{table.noun.replace(' ', '_')}_"}


def _is_capacity(key: str) -> bool:
    starts = {start for kind in ASSET_KINDS for start in _prefixes(KINDS[kind].table)}
    return any(key in (f"{start}capacity", f"{start}capacities") for start in starts)


def _nearest(key: str, candidates: Iterable[str], known: Mapping[str, Attribute]) -> str | None:
    """The candidate that differs from ``key`` by its prefix or by a slip of the keyboard."""
    key, candidates = key.lower().replace(" ", "_").replace(".", "_"), list(candidates)
    for candidate in candidates:
        if candidate in known and (table := known[candidate].table) is not None:
            name = candidate.removeprefix(table.prefix or "load_")
            if any(key == start + name for start in _prefixes(table)):
                return candidate
    alike = [candidate for candidate in candidates if abs(len(candidate) - len(key)) <= 2]
    return next(iter(difflib.get_close_matches(key, alike, n=1, cutoff=0.82)), None)


def switched_on(grid: Grid, inputs: Collection[str]) -> Grid:
    """The grid with every component active that a batch may switch on, and that is valid so."""
    for kind in KINDS:
        table = getattr(grid, kind)
        if key_of(table, "active") in inputs and hasattr(table, "active"):
            active = table.active.copy()
            for row in np.flatnonzero(~active):
                with suppress(GridError):
                    active[row] = editing.changed(table, np.array([row]), {"active": True}).active[
                        0
                    ]
            whole = editing.changed(table, np.arange(len(table)), {"active": active})
            grid = grid.replace(**{kind: whole})
    return grid
