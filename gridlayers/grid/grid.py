"""The grid: its components, checked against one another."""

import hashlib
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any, NamedTuple, Self

import numpy as np

from gridlayers.errors import GridError
from gridlayers.grid.components import (
    Assets,
    Buses,
    Generators,
    Lines,
    Links,
    Loads,
    Snapshots,
    StorageUnits,
    Stores,
)
from gridlayers.grid.table import Array, Column, Table

ASSET_KINDS = ("generators", "lines", "links", "storage_units", "stores")
_TABLES: tuple[type[Table], ...] = (Loads, Generators, Lines, Links, StorageUnits, Stores)


class Series(NamedTuple):
    """An attribute that may vary in time: ``values`` is ``[n]`` or ``[snapshots, n]``."""

    table: Table
    column: Column
    values: Array


@dataclass(frozen=True, eq=False, repr=False, init=False)
class Grid:
    """An immutable, validated electricity grid.

    Args:
        buses: A :class:`Buses` table, or just the names.
        snapshots: By default, one hour for each row of the time series.
        shed_cost: $/MWh of unserved load; ``None`` forbids shedding.
        emissions_cap: Tonnes over all snapshots, shared among scenarios by their weight.
        name: A label for summaries.
    """

    buses: Buses
    loads: Loads
    generators: Generators
    lines: Lines
    links: Links
    storage_units: StorageUnits
    stores: Stores
    snapshots: Snapshots
    shed_cost: float | None
    emissions_cap: float | None
    name: str

    def __init__(
        self,
        buses: Buses | Iterable[object],
        *,
        loads: Loads | None = None,
        generators: Generators | None = None,
        lines: Lines | None = None,
        links: Links | None = None,
        storage_units: StorageUnits | None = None,
        stores: Stores | None = None,
        snapshots: Snapshots | None = None,
        shed_cost: float | None = 500.0,
        emissions_cap: float | None = None,
        name: str = "grid",
    ) -> None:
        state = self.__dict__
        state["buses"] = buses if isinstance(buses, Buses) else Buses(buses)
        given = (loads, generators, lines, links, storage_units, stores)
        for kind, table in zip(_TABLES, given, strict=True):
            state[kind.kind] = kind.empty() if table is None else _expect(kind, table)
        if snapshots is None:
            lengths = [len(s.values) for s in self.series.values() if s.values.ndim == 2]
            snapshots = Snapshots(range(max(lengths, default=1)))
        state["snapshots"] = _expect(Snapshots, snapshots)
        state["shed_cost"] = _optional_number("shed_cost", shed_cost, low=0)
        state["emissions_cap"] = _optional_number("emissions_cap", emissions_cap)
        state["name"] = name
        self._check()

    def _check(self) -> None:
        if not len(self.buses) or not len(self.snapshots):
            raise GridError("a grid needs at least one bus and one snapshot")
        for table in self._components():
            for end in {"bus", "bus0", "bus1"} & table.columns().keys():
                unknown = ~np.isin(getattr(table, end), self.buses.name)
                if unknown.any():
                    bus = str(getattr(table, end)[unknown][0])
                    table.refuse(unknown, f"{end} is {bus!r}, and there is no such bus")
        for table, column, values in self.series.values():
            if values.ndim == 2 and len(values) != len(self.snapshots):
                raise GridError(
                    f"{table.kind}: {column.name} covers {len(values)} snapshots, "
                    f"but the grid has {len(self.snapshots)}"
                )

    def _components(self) -> Iterator[Table]:
        return (getattr(self, kind.kind) for kind in _TABLES)

    @property
    def assets(self) -> dict[str, Assets]:
        """The tables of components that have a capacity, by kind."""
        return {kind: getattr(self, kind) for kind in ASSET_KINDS}

    @cached_property
    def series(self) -> dict[str, Series]:
        """Every attribute that may vary in time, by its key in a batch."""
        return {
            table.prefix + name: Series(table, column, getattr(table, name))
            for table in self._components()
            for name, column in table.columns().items()
            if column.series
        }

    @property
    def hours(self) -> float:
        """The hours that the snapshots stand for; capital costs are spread over them."""
        return float(self.snapshots.weight.sum())

    @cached_property
    def fingerprint(self) -> str:
        """A digest of the names and of every value that differs from its default.

        Leaving defaults out keeps saved plans valid when components gain new attributes.
        """
        digest = hashlib.sha256(repr((self.shed_cost, self.emissions_cap)).encode())
        for table in (self.snapshots, self.buses, *self._components()):
            if len(table):
                digest.update(repr((table.kind, table.name)).encode())
            for name, column in sorted(table.columns().items()):
                values = getattr(table, name)
                if column.dtype is not float:
                    if (values != column.default).any():
                        digest.update(repr((name, values.tolist())).encode())
                elif not column.is_default(values):
                    # Single precision forgives the last-digit noise of another machine's reader.
                    rounded = np.where(np.isnan(values), np.nan, values + 0.0).astype("<f4")
                    digest.update(name.encode() + rounded.tobytes())
        return digest.hexdigest()

    def replace(self, **changes: Any) -> Self:
        """A copy with some of the constructor's arguments changed."""
        current = {name: getattr(self, name) for name in self.__dataclass_fields__}
        return type(self)(**(current | changes))

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    def __repr__(self) -> str:
        tables = (self.buses, *self._components(), self.snapshots)
        counts = ", ".join(f"{table.kind}={len(table)}" for table in tables if len(table))
        return f"Grid({self.name!r}, {counts})"


def _expect(kind: type[Table], table: object) -> Table:
    if not isinstance(table, kind):
        raise GridError(f"{kind.kind} must be a gl.{kind.__name__}, not {type(table).__name__}")
    return table


def _optional_number(name: str, value: object, low: float = -math.inf) -> float | None:
    if value is None:
        return None
    if not isinstance(value, Real) or not math.isfinite(value) or float(value) < low:
        floor = f" of at least {low:g}" if low > -math.inf else ""
        raise GridError(f"{name} is {value!r}; it must be None or a finite number{floor}")
    return float(value)
