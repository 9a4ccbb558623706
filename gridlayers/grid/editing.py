"""The edits behind ``Grid.add``, ``Grid.update`` and ``Grid.stress``. Each returns new tables."""

import dataclasses
import difflib
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from gridlayers.errors import GridError
from gridlayers.grid.components import Assets, Generators, Lines
from gridlayers.grid.table import Array, Column, Steps, Table

T = TypeVar("T", bound=Table)
Selection = str | int | Iterable[object] | None


def select(table: Table, names: Selection, carrier: str | Sequence[str] | None) -> Array:
    """The rows that have one of ``names`` (or a true entry in that mask) and of the carriers."""
    rows = np.arange(len(table))
    if names is not None:
        single = isinstance(names, str) or not isinstance(names, Iterable)
        given = np.array([names] if single else list(names))  # type: ignore[arg-type]
        if given.dtype == bool and given.shape != rows.shape:
            raise GridError(f"the mask has {given.size} entries for {len(table)} {table.kind}")
        rows = rows[given] if given.dtype == bool else table.index(given)
    if carrier is not None:
        carriers = getattr(table, "carrier", np.zeros(0, str))
        wanted = [carrier] if isinstance(carrier, str) else list(carrier)
        for missing in (name for name in wanted if name not in carriers):
            known = sorted(set(carriers.tolist()))
            raise GridError(f"no {table.noun} has the carrier {missing!r}; there are {known}")
        rows = rows[np.isin(carriers[rows], wanted)] if wanted else rows[:0]
    if not len(rows):
        raise GridError(f"no {table.noun} is selected")
    return rows


def changed(table: T, rows: Array, attributes: Mapping[str, ArrayLike]) -> T:
    """The given rows alone, with new values for some attributes."""
    for name in attributes.keys() - table.columns().keys():
        close = difflib.get_close_matches(name, table.columns(), n=1)
        hint = f"did you mean {close[0]!r}?" if close else f"use {', '.join(table.columns())}"
        raise GridError(f"{table.kind} have no attribute {name!r} to change; {hint}")
    return dataclasses.replace(_take(table, rows), **attributes)


def overwritten(table: T, part: T) -> T:
    """``table`` with the rows of ``part`` in place of those of the same names."""
    rest = np.setdiff1d(np.arange(len(table)), table.index(part.name))
    both = joined(_take(table, rest), part)
    return _take(both, both.index(table.name))


def joined(first: T, second: T) -> T:
    """The rows of ``first``, then those of ``second``."""
    if not len(first) or not len(second):
        return first if len(first) else second
    values = {
        name: _concatenate(first, column, getattr(first, name), getattr(second, name))
        for name, column in first.columns().items()
    }
    return type(first)(first.name + second.name, **values)


def _concatenate(table: Table, column: Column, first: Array, second: Array) -> Array:
    parts = (first, second)
    if isinstance(column, Steps):
        width = max(part.shape[1] for part in parts)
        return np.vstack([np.pad(part, ((0, 0), (0, width - part.shape[1]))) for part in parts])
    lengths = [len(part) for part in parts if part.ndim == 2]
    if len(set(lengths)) > 1:
        raise GridError(
            f"{table.kind}: {column.name} covers {lengths[1]} snapshots, "
            f"but the grid has {lengths[0]}"
        )
    shaped = [np.broadcast_to(part, (*lengths[:1], part.shape[-1])) for part in parts]
    return np.concatenate(shaped, axis=-1)


def _take(table: T, rows: Array) -> T:
    values = {
        name: getattr(table, name).take(rows, axis=0 if isinstance(column, Steps) else -1)
        for name, column in table.columns().items()
    }
    return type(table)([table.name[row] for row in rows], **values)


def series_length(table: Table) -> int:
    """How many snapshots the table's time series cover; 1 if it has none."""
    values = (getattr(table, name) for name, column in table.columns().items() if column.series)
    return max((len(array) for array in values if array.ndim == 2), default=1)


def repeated(table: T, times: int) -> T:
    """A table of one snapshot made fit for ``times`` such snapshots, at the same cost per hour."""
    changes: dict[str, Any] = {
        name: getattr(table, name).ravel()
        for name, column in table.columns().items()
        if column.series
    }
    if isinstance(table, Assets):
        changes["capital_cost"] = table.capital_cost * times
    if isinstance(table, Generators):
        changes |= {name: getattr(table, name) * times for name in ("min_energy", "max_energy")}
    return dataclasses.replace(table, **changes)


def fixed_reactance(lines: Lines) -> Lines:
    """Lines that keep the susceptance that they start with, or if unbuilt that of the reference."""
    given, size = lines.reference_capacity, np.where(lines.active, lines.start, lines.capacity)
    scaled = np.isfinite(given) & np.isfinite(size) & (size > 0)
    share = np.divide(size, given, out=np.ones(len(lines)), where=scaled)
    absent = lines.active & (lines.upper == 0)
    return dataclasses.replace(
        lines,
        susceptance=lines.susceptance * share,
        reference_capacity=np.where(absent, given, np.inf),
    )


def derated(assets: Assets, factor: float) -> Assets:
    """Assets whose ratings are ``factor`` times as large; a line keeps its susceptance."""
    # The minimum and the unit follow, or the start would be clipped back or not be whole units.
    names = ["capacity", "min_capacity", "unit_size"]
    names += ["reference_capacity"] * isinstance(assets, Lines)
    changes: dict[str, Any] = {name: getattr(assets, name) * factor for name in names}
    # A maximum below the nominal capacity is the start, and so follows too.
    follows = (assets.max_capacity <= assets.capacity) | (factor > 1)
    changes["max_capacity"] = assets.max_capacity * np.where(follows, factor, 1.0)
    return dataclasses.replace(assets, **changes)
