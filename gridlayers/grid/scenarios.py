"""Scenarios: a grid's snapshots cut into windows that a DataLoader can batch."""

import copy
import operator
import warnings
from collections.abc import Iterable
from typing import Self

import numpy as np
import torch
from torch.utils.data import Dataset

from gridlayers.errors import GridError, GridWarning
from gridlayers.grid.grid import Grid
from gridlayers.grid.sectors import main_loads
from gridlayers.grid.table import Array
from gridlayers.names import stable_name

_ALWAYS = ("demand", "availability", "marginal_cost")


def scenario_data(grid: Grid) -> tuple[dict[str, Array], dict[str, Array]]:
    """Split the grid's series by batch key into those a scenario carries and those it does not.

    The first are ``[snapshots, n]`` and the second ``[n]``; snapshot weights have ``n = 1``.
    """
    snapshots = grid.snapshots
    everything = {key: series.values for key, series in grid.series.items()}
    pathway = ("investment_weight", "years") if grid.investment_periods else ()
    for name in ("weight", "duration", "emissions_weight", *pathway):
        values = getattr(snapshots, name)
        if name in ("weight", "emissions_weight"):
            values = values * snapshots.investment_weight
        everything[f"period_{name}"] = values[:, None] if np.ptp(values) else values[:1]
    for table in grid.assets.values():
        if not grid._horizon.standing(table).all():
            everything[f"{table.prefix}active"] = grid._horizon.in_service(table).astype(float)
    everything |= _limit_series(grid)
    if "line_active" in (always := (*_ALWAYS, *outage_keys(grid))):
        everything.setdefault("line_active", grid.lines.active.astype(float))
    carried, constant = {}, {}
    for key, values in everything.items():
        if values.ndim == 2 or key in always:
            carried[key] = np.broadcast_to(values, (len(snapshots), values.shape[-1]))
        else:
            constant[key] = values
    return carried, constant


def outage_keys(grid: Grid) -> dict[str, str]:
    """The series that forced outages change, each with its kind of asset.

    Every scenario carries them, so that any layer of the grid reads a batch of sampled outages.
    """
    keys = {"line_active": "lines"} if grid.lines.outage_rate.any() else {}
    for table in (grid.generators, grid.links):
        if table.outage_rate.any():
            keys[f"{table.prefix}availability"] = table.kind
            for name in ("min_output", "ramp_up", "ramp_down"):
                if not table.columns()[name].is_default(getattr(table, name)):
                    keys[table.prefix + name] = table.kind
    return keys


def _limit_series(grid: Grid) -> dict[str, Array]:
    """Where each limit on energy holds, and those of the limits' weights that vary in time."""
    limits, found = grid.energy_limits, {}
    holds = [limit._holds(grid.snapshots) for limit in limits]
    if not np.all(holds):
        found["limit_holds"] = np.column_stack(holds).astype(float)
    if varying := [w for limit in limits for _, _, w in limit._terms() if np.ndim(w)]:
        found["limit_weights"] = np.column_stack(varying)
    return found


def _is_whole(value: object) -> bool:
    return isinstance(value, int | np.integer) and not isinstance(value, bool)


def check_periods(grid: Grid, periods: int) -> int:
    """Return ``periods`` if it is a whole number of snapshots that the grid has."""
    if not _is_whole(periods) or not 1 <= periods <= len(grid.snapshots):
        raise GridError(
            f"periods is {periods!r}; it must be a whole number from 1 to the grid's "
            f"{len(grid.snapshots)} snapshots"
        )
    if not (horizon := grid._horizon).fits(periods):
        sizes = " and ".join(map(str, np.unique(horizon.sizes)))
        ways = f"divide the {sizes} snapshots of each outcome"
        if len(horizon.sizes) > 1:
            ways = (
                f"divide the {sizes} snapshots of the investment periods, "
                f"or be the {horizon.length} of them all"
            )
        raise GridError(f"periods is {periods}; it must {ways}")
    return int(periods)


@stable_name
class ScenarioDataset(Dataset[dict[str, torch.Tensor]]):
    """The grid's snapshots in windows of ``periods``, each dispatched on its own.

    Item ``i`` covers snapshots ``[i * periods, (i + 1) * periods)``. It holds ``demand``
    ``[T, loads]``, ``availability`` and ``marginal_cost`` ``[T, generators]``, whatever else
    varies in time, ``weight`` (which averages 1 over the dataset), and ``scenario``, the window's
    number in the whole grid.

    A window lies within one outcome. It lies within one investment period too, or holds them all.

    Attributes:
        grid: The grid whose series these are.
        periods: The snapshots in each window, ``T``.
        indices: The number of each window in this dataset.

    Example:
        >>> import gridlayers as gl
        >>> days = gl.ScenarioDataset(gl.cases.synthetic(buses=5, days=3), periods=24)
        >>> len(days), days.peak_load(2).batch()["demand"].shape[:2]
        (3, torch.Size([2, 24]))
    """

    def __init__(self, grid: Grid, periods: int = 1) -> None:
        self.grid = grid
        self.periods = check_periods(grid, periods)
        count, left_over = divmod(len(grid.snapshots), self.periods)
        if left_over:
            warnings.warn(
                f"the last {left_over} of {len(grid.snapshots)} snapshots do not fill a scenario "
                f"of {periods} periods and are left out",
                GridWarning,
                stacklevel=2,
            )
        self._data, _ = scenario_data(grid)
        self._hold(np.arange(count))
        if count > len(grid._horizon.outcomes):
            self._warn_about_storage()

    def _hold(self, indices: Array) -> None:
        self.indices = indices
        hours = self._windows(self.grid._horizon.hours).sum(axis=1)
        self._weights = hours / hours.mean()

    def _windows(self, values: Array) -> Array:
        """Arrange one value per snapshot as ``[scenarios, periods]``."""
        return values[self.indices[:, None] * self.periods + np.arange(self.periods)]

    def _warn_about_storage(self) -> None:
        hours = self._windows(self.grid.snapshots.duration).sum(axis=1).max()
        units, stores = self.grid.storage_units, self.grid.stores
        # One-period scenarios are the static model, in which daily storage is known to be idle.
        seasonal = [(units, units.max_hours > max(hours, 24)), (stores, np.ones(len(stores), bool))]
        for table, long in seasonal:
            refilled = ~table.cyclic & (table.initial_state != 0)
            horizon = self.grid._horizon
            alone = table.per_investment_period | (horizon.standing(table).sum(axis=0) == 1)
            whole = alone & (horizon.sizes == self.periods).all()
            rows = np.flatnonzero((long | refilled) & (table.upper > 0) & ~whole)
            if len(rows):
                others = f" and {len(rows) - 1} more" if len(rows) > 1 else ""
                warnings.warn(
                    f"{table.describe(rows[0])}{others} cannot carry energy from one scenario of "
                    f"{hours:g} hours to the next: each scenario is cyclic or starts again from "
                    "initial_state, so seasonal storage is meaningless. Use more periods for it",
                    GridWarning,
                    stacklevel=3,
                )

    def __len__(self) -> int:
        return len(self.indices)

    def __getitem__(self, index: int) -> dict[str, torch.Tensor]:
        scenario = int(self.indices[operator.index(index)])
        window = slice(scenario * self.periods, (scenario + 1) * self.periods)
        item = {key: torch.from_numpy(values[window].copy()) for key, values in self._data.items()}
        item["weight"] = torch.tensor(self._weights[index], dtype=torch.float64, device="cpu")
        item["scenario"] = torch.tensor(scenario, device="cpu")
        return item

    def batch(self, indices: Iterable[int] | None = None) -> dict[str, torch.Tensor]:
        """The given items (all by default) as one batch, as a DataLoader would collate them."""
        rows = np.arange(len(self)) if indices is None else self._positions(indices)
        snapshots = self.indices[rows, None] * self.periods + np.arange(self.periods)
        arrays = {key: values[snapshots] for key, values in self._data.items()}
        arrays |= {"weight": self._weights[rows], "scenario": self.indices[rows]}
        return {key: torch.from_numpy(array) for key, array in arrays.items()}

    def _positions(self, indices: Iterable[int]) -> Array:
        try:
            given = [i.tolist() if isinstance(i, torch.Tensor) else i for i in indices]
        except TypeError:
            given = []
        if not given or not all(map(_is_whole, given)):
            raise GridError("choose scenarios with a non-empty list of whole numbers")
        rows = np.array(given)
        outside = (rows < -len(self)) | (rows >= len(self))
        if outside.any():
            raise GridError(f"there is no scenario {rows[outside][0]}: the dataset has {len(self)}")
        return rows

    def select(self, indices: Iterable[int]) -> Self:
        """The given items as a dataset whose weights again average 1."""
        subset = copy.copy(self)
        subset._hold(self.indices[self._positions(indices)])
        return subset

    def _on(self, grid: Grid) -> "ScenarioDataset":
        """The same scenarios of an edited grid."""
        return ScenarioDataset(grid, self.periods).select(self.indices)

    def _identity(self) -> list[object]:
        """What tells these scenarios from all others."""
        return [self.grid.fingerprint, self.periods, self.indices.tolist()]

    def peak_load(self, k: int) -> Self:
        """The ``k`` scenarios with the highest electric demand in any period, highest first."""
        total = self._data["demand"] @ main_loads(self.grid)
        return self._top(self._windows(total).max(axis=1), k)

    def peak_renewable(self, k: int) -> Self:
        """The ``k`` scenarios with the most renewable energy on offer, highest first.

        Renewable means emission-free with an availability that varies in time. Each such generator
        counts with its starting capacity, or all count equally if none is built yet.
        """
        generators, availability = self.grid.generators, self._data["availability"]
        clean = (np.atleast_2d(generators.emission_rate) <= 0).all(axis=0)
        renewable = clean & generators.active & (availability != availability[0]).any(axis=0)
        # An unlimited generator would make every scenario's score infinite or NaN.
        renewable &= np.isfinite(generators.start) & np.isfinite(availability).all(axis=0)
        if not renewable.any():
            raise GridError("no emission-free generator has a finite limit that varies in time")
        capacity = generators.start[renewable]
        offered = (
            availability[:, renewable] * self.grid._horizon.in_service(generators)[:, renewable]
        )
        power = offered @ (capacity if capacity.any() else capacity + 1)
        return self._top(self._windows(power).mean(axis=1), k)

    def _top(self, score: Array, k: int) -> Self:
        if not _is_whole(k) or not 1 <= k <= len(self):
            raise GridError(f"k is {k!r}; it must be from 1 to the dataset's {len(self)} scenarios")
        return self.select(np.argsort(-score, kind="stable")[:k])

    def __repr__(self) -> str:
        return f"ScenarioDataset({self.grid.name!r}, scenarios={len(self)}, periods={self.periods})"
