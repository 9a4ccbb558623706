"""The grid: its components, checked against one another."""

import dataclasses
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from typing import Any, ClassVar, Literal, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from gridlayers.errors import GridError
from gridlayers.grid import editing
from gridlayers.grid.arguments import (
    DEFAULT_SHED_COST,
    checked_limits,
    checked_number,
    checked_risk,
    checked_table,
    is_finite,
)
from gridlayers.grid.components import (
    Assets,
    Buses,
    Generators,
    Lines,
    Links,
    Loads,
    Ports,
    Snapshots,
    StorageUnits,
    Stores,
)
from gridlayers.grid.energy_limits import EnergyLimit
from gridlayers.grid.fingerprint import fingerprint
from gridlayers.grid.horizon import Horizon
from gridlayers.grid.kinds import ASSET_KINDS, KINDS
from gridlayers.grid.limits import CapacityLimit
from gridlayers.grid.table import Array, Column, Table
from gridlayers.names import stable_name

_TABLES = tuple(kind.table for kind in KINDS.values() if kind.ports)
KindName = Literal[
    "buses", "loads", "generators", "lines", "links", "storage_units", "stores", "ports"
]


# What a grid's copies and pickles inherit, beside the constructor's arguments.
_INHERITED = ("_source", "_steady")


class Series(NamedTuple):
    """An attribute that may vary in time: ``values`` is ``[n]`` or ``[snapshots, n]``."""

    table: Table
    column: Column
    values: Array


@stable_name
@dataclasses.dataclass(frozen=True, eq=False, repr=False, init=False)
class Grid:
    """An immutable, validated electricity grid.

    Args:
        buses: A :class:`Buses` table, or just the names.
        loads, generators, lines, links, storage_units, stores, ports: A table of each kind.
        snapshots: By default, one hour for each row of the time series.
        shed_cost: $/MWh of unserved load; ``None`` forbids shedding.
        emissions_cap: Tonnes over all snapshots, shared among scenarios by their weight. It
            holds in each outcome. With investment periods, use an :class:`EnergyLimit`.
        emissions_price: $/t that emitters pay, which changes the dispatch and the prices. The
            payments are no part of the cost. :class:`EmissionsLoss` only judges a dispatch.
        limits: Each :class:`CapacityLimit` that plans must keep to.
        energy_limits: Each :class:`EnergyLimit` that the market must keep to.
        risk_preference: ``(level, weight)`` of the CVaR in :meth:`CVaRLoss.preferred_by`. It is
            no part of the dispatch or the fingerprint.
        name: A label for summaries.

    Example:
        >>> import gridlayers as gl
        >>> gl.Grid(
        ...     ["north", "south"],
        ...     loads=gl.Loads("city", bus="south", demand=[80, 120, 100]),
        ...     generators=gl.Generators("coal", bus="north", capacity=200, marginal_cost=20),
        ...     lines=gl.Lines("tie", bus0="north", bus1="south", susceptance=500, capacity=150),
        ... )
        Grid('grid', buses=2, loads=1, generators=1, lines=1, snapshots=3)
    """

    buses: Buses
    loads: Loads
    generators: Generators
    lines: Lines
    links: Links
    storage_units: StorageUnits
    stores: Stores
    ports: Ports
    snapshots: Snapshots
    shed_cost: float | None
    emissions_cap: float | None
    emissions_price: float
    limits: tuple[CapacityLimit, ...]
    energy_limits: tuple[EnergyLimit, ...]
    risk_preference: tuple[float, float] | None
    name: str

    # What a reader kept of its input for the export. It is no part of the model or the fingerprint.
    _source: ClassVar[Any] = None
    # The keys of one-row series that an edit stored as constants, and that remain series.
    _steady: ClassVar[frozenset[str]] = frozenset()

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
        ports: Ports | None = None,
        snapshots: Snapshots | None = None,
        shed_cost: float | None = DEFAULT_SHED_COST,
        emissions_cap: float | None = None,
        emissions_price: float = 0.0,
        limits: Iterable[CapacityLimit] = (),
        energy_limits: Iterable[EnergyLimit] = (),
        risk_preference: tuple[float, float] | None = None,
        name: str = "grid",
    ) -> None:
        state = self.__dict__
        state["buses"] = buses if isinstance(buses, Buses) else Buses(buses)
        given = (loads, generators, lines, links, storage_units, stores, ports)
        for kind, table in zip(_TABLES, given, strict=True):
            state[kind.kind] = kind.empty() if table is None else checked_table(kind, table)
        if snapshots is None:
            lengths = [length for _, _, length in self._lengths()]
            snapshots = Snapshots(range(max(lengths, default=1)))
        state["snapshots"] = checked_table(Snapshots, snapshots)
        state["shed_cost"] = checked_number("shed_cost", shed_cost, low=0)
        state["emissions_cap"] = checked_number("emissions_cap", emissions_cap)
        state["emissions_price"] = checked_number("emissions_price", emissions_price, low=0) or 0.0
        state["name"] = name
        self._check()
        state["limits"] = checked_limits("limits", CapacityLimit, limits, self.assets)
        state["energy_limits"] = checked_limits(
            "energy_limits", EnergyLimit, energy_limits, self.assets, self.snapshots
        )
        state["risk_preference"] = checked_risk(risk_preference)

    def _check(self) -> None:
        if not len(self.buses) or not len(self.snapshots):
            raise GridError("a grid needs at least one bus and one snapshot")
        for table in self._components():
            for end in KINDS[table.kind].ports:
                unknown = ~np.isin(getattr(table, end), self.buses.name)
                if unknown.any():
                    bus = str(getattr(table, end)[unknown][0])
                    table.refuse(unknown, f"{end} is {bus!r}, and there is no such bus")
        stray = ~np.isin(self.ports.link, self.links.name)
        self.ports.refuse(stray, "link is '{}', and there is no such link", self.ports.link)
        if len(self._horizon.investment_periods) and self.emissions_cap is not None:
            raise GridError(
                "with investment periods, state emissions_cap as gl.EnergyLimit('co2', "
                "'emissions', maximum=...), which can also hold for one of them"
            )
        for table, name, length in self._lengths():
            if length != len(self.snapshots):
                raise GridError(
                    f"{table.kind}: {name} covers {length} snapshots, "
                    f"but the grid has {len(self.snapshots)}"
                )

    def _lengths(self) -> Iterator[tuple[Table, str, int]]:
        """Each attribute that is held as a time series, and the snapshots that it covers."""
        for table in self._components():
            for name, column in table.columns().items():
                if column.series and table.stored(name).ndim == 2:
                    yield table, name, len(table.stored(name))

    def _components(self) -> Iterator[Table]:
        return (getattr(self, kind.kind) for kind in _TABLES)

    @property
    def assets(self) -> dict[str, Assets]:
        """The tables of components that have a capacity, by kind."""
        return {kind: getattr(self, kind) for kind in ASSET_KINDS}

    @cached_property
    def series(self) -> dict[str, Series]:
        """Every attribute that may vary in time, by its key in a batch."""

        def values(table: Table, name: str) -> Array:
            array, shape = getattr(table, name), (len(self.snapshots), len(table))
            return np.broadcast_to(array, shape) if table.prefix + name in self._steady else array

        return {
            table.prefix + name: Series(table, column, values(table, name))
            for table in self._components()
            for name, column in table.columns().items()
            if column.series
        }

    @cached_property
    def _horizon(self) -> Horizon:
        return Horizon(self.snapshots)

    @property
    def investment_periods(self) -> tuple[int, ...]:
        """The years of the investment periods, such as ``(2030, 2040)``; empty if it has none."""
        return tuple(self._horizon.investment_periods.tolist())

    @property
    def outcomes(self) -> dict[str, float]:
        """Each outcome's probability, such as ``{"dry": 0.2, "wet": 0.8}``; or empty."""
        names, chances = self._horizon.outcomes, self._horizon.probabilities.tolist()
        return {} if names == ("",) else dict(zip(names, chances, strict=True))

    @property
    def hours(self) -> float:
        """The hours that the snapshots stand for; capital costs are spread over them.

        Investment periods count by their weight, and outcomes by their probability.
        """
        return float(self._horizon.hours.sum())

    def _hourly_capital_cost(self, kind: str) -> Array:
        """What a MW of each asset of a kind adds to a plan's objective, in $/h."""
        table = self.assets[kind]
        return table.capital_cost * self._horizon.payments(table) / self.hours

    @cached_property
    def fingerprint(self) -> str:
        """A digest by which a saved plan knows its grid; any change to the model changes it."""
        tables = self.snapshots, self.buses, *self._components()
        limits: list[Any] = [*self.limits, *self.energy_limits]
        price = [self.emissions_price] if self.emissions_price else []
        return fingerprint((self.shed_cost, self.emissions_cap, *price), tables, limits)

    def replace(self, **changes: Any) -> Self:
        """A copy with some of the constructor's arguments changed."""
        current = {name: getattr(self, name) for name in self._arguments()}
        return type(self)(**(current | changes))._inherit(**self._inherited())

    def _arguments(self) -> list[str]:
        return [field.name for field in dataclasses.fields(self)]

    def _inherited(self) -> dict[str, Any]:
        return {name: self.__dict__[name] for name in _INHERITED if name in self.__dict__}

    def _inherit(self, **state: Any) -> Self:
        """Set some of ``_INHERITED`` on a grid that has just been made."""
        self.__dict__.update(state)
        return self

    def add(self, *tables: Table | CapacityLimit | EnergyLimit) -> Self:
        """A copy with more components, which come after those of their kind, or more limits.

        ``grid.add(gl.Generators("wind", bus="5", extendable=True, capital_cost=12))``. Time series
        lengthen a grid of one snapshot, as in :meth:`update`.
        """
        limits = [each for each in tables if isinstance(each, CapacityLimit)]
        energy = [each for each in tables if isinstance(each, EnergyLimit)]
        parts = [each for each in tables if not isinstance(each, CapacityLimit | EnergyLimit)]
        for table in parts:
            if not isinstance(table, (Buses, *_TABLES)):
                raise GridError(
                    f"add takes tables of components, such as gl.Generators, "
                    f"not {type(table).__name__}"
                )
        grid = self._lengthened(max(map(editing.series_length, parts), default=1))
        changes: dict[str, Table] = {}
        for table in parts:
            current = changes.get(table.kind, getattr(grid, table.kind))
            changes[table.kind] = editing.joined(current, table)
        return grid.replace(
            **changes, limits=(*grid.limits, *limits), energy_limits=(*grid.energy_limits, *energy)
        )

    def update(
        self,
        kind: KindName,
        names: editing.Selection = None,
        *,
        with_carrier: str | Sequence[str] | None = None,
        **attributes: ArrayLike,
    ) -> Self:
        """A copy in which some components have new attributes.

        ``grid.update("generators", with_carrier="coal", emission_rate=0.95)``.

        A time series gives a grid of one snapshot as many snapshots as it has rows. The capital
        costs and the limits on emissions and energy that the grid already has grow with its hours,
        so that they stay the same per hour.

        Args:
            names: A name, several names, or a boolean mask; all components by default.
            with_carrier: Keeps only the components of this carrier, or of these carriers.
            attributes: As the table's constructor takes them, for the chosen components in order.
        """
        if kind not in KINDS:
            raise GridError(f"{kind!r} is not a kind of component; use {', '.join(KINDS)}")
        rows = editing.select(getattr(self, kind), names, with_carrier)
        # Only once the values are converted is it known how many snapshots they cover.
        part = editing.changed(getattr(self._lengthened(1), kind), rows, attributes)
        grid = self._lengthened(editing.series_length(part))
        table = getattr(grid, kind)
        part = editing.changed(table, rows, attributes)
        given = {table.prefix + name for name in attributes if len(rows) == len(table)}
        edited = grid.replace(**{kind: editing.overwritten(table, part)})
        return edited._inherit(_steady=grid._steady - given)

    def _lengthened(self, length: int) -> Self:
        """A grid of one snapshot as ``length`` like it; any other as it is.

        Its series are stored as constants, since repeating their row would alter the fingerprints
        by which saved plans know such a grid.
        """
        if len(self.snapshots) > 1:
            return self
        weights = {name: getattr(self.snapshots, name)[0] for name in Snapshots.columns()}
        steady = self._steady | {table.prefix + name for table, name, _ in self._lengths()}
        return self.replace(
            snapshots=Snapshots(range(length), **weights) if length > 1 else self.snapshots,
            emissions_cap=None if self.emissions_cap is None else self.emissions_cap * length,
            limits=[limit._lengthened(length) for limit in self.limits],
            energy_limits=[limit._lengthened(length) for limit in self.energy_limits],
            **{table.kind: editing.repeated(table, length) for table in self._components()},
        )._inherit(_steady=steady)

    def stress(self, *, load: float = 1.5, capacity: float = 0.8) -> Self:
        """A copy with more demand and less capacity, by default as in the paper's experiments.

        Args:
            load: Multiplies every load.
            capacity: Multiplies the capacity of generators, lines and links, with their minimum
                and unit size. Susceptances and storage stay as they are.
        """
        for name, factor in (("load", load), ("capacity", capacity)):
            if not is_finite(factor) or factor <= 0:
                raise GridError(f"{name} is {factor!r}; it must be a finite number above 0")
        assets = (self.generators, self.lines, self.links)
        return self.replace(
            loads=dataclasses.replace(self.loads, demand=self.loads.demand * load),
            **{table.kind: editing.derated(table, capacity) for table in assets},
        )

    def with_fixed_reactance(self) -> Self:
        """A copy whose lines and transformers keep their reactance as they grow, as in PyPSA.

        Planning for least cost is then convex with the lines free. A line keeps the susceptance of
        its starting capacity. One that starts unbuilt has that of its ``reference_capacity``, and
        ties the angles at its ends until it is built; if it cannot be built it stays absent.
        """
        return self.replace(lines=editing.fixed_reactance(self.lines))

    def __getstate__(self) -> dict[str, Any]:
        state = {name: getattr(self, name) for name in self._arguments()} | self._inherited()
        return {name: value for name, value in state.items() if value is not DEFAULT_SHED_COST}

    def __setstate__(self, state: dict[str, Any]) -> None:
        # What the grid was pickled without takes its default.
        type(self).__init__(self, **{k: v for k, v in state.items() if k not in _INHERITED})
        self._inherit(**{k: v for k, v in state.items() if k in _INHERITED})

    def __repr__(self) -> str:
        tables = (self.buses, *self._components(), self.snapshots)
        counts = ", ".join(f"{table.kind}={len(table)}" for table in tables if len(table))
        return f"Grid({self.name!r}, {counts})"
