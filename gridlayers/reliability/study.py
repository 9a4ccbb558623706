"""Dispatching sampled outages, with most of the solves spent where load may be lost.

Scenarios fall into strata by their margin of supply over demand. Each is dispatched with a chance
that follows how often its stratum was short in *earlier* samples, and counts by the inverse of that
chance (Horvitz and Thompson's estimator). Whatever the chances, each sample's estimate is then
unbiased and uncorrelated with the others, so their spread gives the standard error.
"""

import warnings
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from gridlayers.errors import GridError, GridWarning
from gridlayers.grid.grid import Grid
from gridlayers.grid.outages import OutageDataset
from gridlayers.grid.scenarios import ScenarioDataset
from gridlayers.grid.sectors import main_loads, sectors_at, sheddable
from gridlayers.grid.table import Array
from gridlayers.layer.custom import Device
from gridlayers.layer.layer import DispatchLayer
from gridlayers.problem.decisions import by_kind, within_limits
from gridlayers.problem.options import check_whole
from gridlayers.problem.windows import (
    components,
    default_scenarios,
    resolve_scenarios,
    same_windows,
)

# Periods times components in one call of the layer, which bounds the memory.
_CHUNK_SIZE = 160_000
# The chances are revised after whole samples, and at least this many snapshots.
_ROUND = 2000
# The strata's edges, as quantiles of the first round's margins: narrow where they are tight.
_EDGES = 0.5 ** np.arange(8, 0, -1)
# A stratum that is short this often is dispatched in full. Below that, the chance falls with the
# root of the frequency (Neyman's allocation), down to a floor that bounds the weights.
_OFTEN, _LEAST_CHANCE = 0.05, 0.02
# Less than this share of the peak demand is the solver's noise, not lost load.
_NOISE = 1e-6


class Part(NamedTuple):
    """Some scenarios to dispatch: the ``sample`` and ``window`` of each, and its ``chance``."""

    batch: dict[str, Tensor]
    sample: Array
    window: Array
    chance: Array
    stratum: Array


class Study:
    """A grid's scenarios under sampled outages, at given capacities.

    Attributes:
        capacities: MW of all assets, by kind.
        hours, day: ``[windows, T]``: what each snapshot stands for, and the number of its day.
        counted: A mask of the loads in the system's figures.
        dispatched: The scenarios that were solved so far.
    """

    def __init__(
        self,
        grid: Grid,
        capacities: Any,
        scenarios: ScenarioDataset | None,
        samples: int,
        seed: int,
        solver: Any,
        devices: Iterable[Device],
    ) -> None:
        if not isinstance(grid, Grid):
            raise GridError(f"expected a Grid, such as gl.read returns, not {type(grid).__name__}")
        check_whole("samples", samples, 2)
        self.capacities = _capacities(grid, capacities)
        scenarios = resolve_scenarios(grid, scenarios or default_scenarios(grid, several=True))
        if grid.fingerprint != getattr(scenarios, "source", scenarios.grid).fingerprint:
            raise GridError("the scenarios come from another grid; make them from this one")
        _check_shedding(grid := scenarios.grid)
        if (grid.generators.min_output > 0).any():  # An outage can cut such a plant off.
            grid = grid.update("generators", min_output=grid.generators.min_output.clip(max=0))
            scenarios = same_windows(scenarios, grid)
        self.outages = OutageDataset(scenarios, samples, seed)
        self.grid, self.samples, self._seed, self.dispatched = grid, samples, seed, 0
        self.layer = DispatchLayer(
            grid, scenarios.periods, solver=solver, devices=devices, warm_start=False
        )
        self.counted = main_loads(grid)
        self.noise = _NOISE * np.abs(grid.loads.demand * grid.loads.active).sum(axis=-1).max()
        self.hours = scenarios._windows(grid._horizon.hours)
        self.day = np.unique(scenarios._windows(_days(grid)), return_inverse=True)[1]
        self.day = self.day.reshape(self.hours.shape)
        self._chunk = max(_CHUNK_SIZE // (components(grid) * scenarios.periods) // 8 * 8, 4)
        self._tried, self._short = np.zeros((2, 2 * (len(_EDGES) + 1)))

    def rounds(self) -> Iterator[Iterator[Part]]:
        """The scenarios to dispatch, for a few whole samples at a time. :meth:`record` each."""
        count, step = len(self.hours), -(-_ROUND // self.hours.size)
        random, groups, edges = np.random.default_rng([self._seed, 3]), _groups(self.day), None
        for first in range(0, self.samples, step):
            rows = np.arange(first * count, min(first + step, self.samples) * count)
            margin, weakened = map(
                np.concatenate, zip(*map(self._margin, self._pieces(rows)), strict=True)
            )
            edges = np.quantile(margin, _EDGES, method="lower") if edges is None else edges
            stratum = 2 * edges.searchsorted(margin) + weakened
            frequency = (self._short + 1) / (self._tried + 1)
            chance = np.sqrt(frequency / _OFTEN).clip(_LEAST_CHANCE, 1)[stratum]
            # Windows that share a day share a draw. If any short one of them is dispatched, so is
            # the likeliest, and its chance is that of seeing the day as short.
            draw = random.random((len(rows) // count, groups.max() + 1))[:, groups].ravel()
            yield self._parts(rows, np.flatnonzero(draw < chance), chance, stratum)

    def _pieces(self, rows: Array) -> list[Array]:
        return [rows[at : at + self._chunk] for at in range(0, len(rows), self._chunk)]

    def _parts(self, rows: Array, chosen: Array, chance: Array, stratum: Array) -> Iterator[Part]:
        for some in self._pieces(chosen):
            sample, window = np.divmod(rows[some], len(self.hours))
            yield Part(self.outages.batch(rows[some]), sample, window, chance[some], stratum[some])

    def _margin(self, rows: Array) -> tuple[Array, Array]:
        """Each item's least MW of generation to spare, and whether a line or a link is out."""
        grid, outages, working = self.grid, self.outages, self.outages._working(rows)
        snapshots = outages.indices[rows, None] * outages.periods + np.arange(outages.periods)
        sector = sectors_at(grid, grid.loads.bus)[self.counted][0]
        size = self.capacities["generators"] * (sectors_at(grid, grid.generators.bus) == sector)
        offered = outages._data["availability"][snapshots] * working.pop("generators", 1.0)
        if "active" in outages._data:
            offered *= outages._data["active"][snapshots]
        supply = np.where(np.isfinite(offered), offered, 0.0) @ np.where(size < np.inf, size, 0.0)
        margin = supply - outages._data["demand"][snapshots] @ self.counted
        weakened = np.zeros(len(rows), dtype=bool)
        for share in working.values():
            weakened |= (share < 1).any(axis=(1, 2))
        return margin.min(axis=1), weakened

    def record(self, part: Part, shed: Tensor) -> Array:
        """Note which scenarios were short; return the MW ``shed``, ``[B, T, loads]``."""
        lost = shed.numpy(force=True)
        np.add.at(self._tried, part.stratum, 1)
        np.add.at(self._short, part.stratum, (lost.sum(axis=2) > self.noise).any(axis=1))
        self.dispatched += len(lost)
        return lost

    def sizes(self, count: int) -> dict[str, Tensor]:
        """The capacities with a row for each of ``count`` scenarios, to differentiate."""
        return {
            kind: torch.tensor(np.tile(values, (count, 1)), requires_grad=True)
            for kind, values in self.capacities.items()
            if len(values)
        }


def _capacities(grid: Grid, given: Any) -> dict[str, Array]:
    found = {kind: table.start for kind, table in grid.assets.items()}
    chosen = by_kind({} if given is None else getattr(given, "capacities", given))
    for kind, values in chosen.items():
        table = grid.assets[kind]
        least = np.where(np.isinf(table.start), np.inf, 0.0)
        most = np.full(len(table), np.inf)
        found[kind] = within_limits(kind, table.noun, table.name, values, least, most).clip(0)
    return found


def _check_shedding(grid: Grid) -> None:
    if grid.shed_cost is None or not (sheddable(grid) & main_loads(grid)).any():
        raise GridError("adequacy counts shed load, so it needs sheddable loads and a shed_cost")
    plants = grid.generators
    cost = np.atleast_2d(plants.marginal_cost + grid.emissions_price * plants.emission_rate)
    dear = np.flatnonzero((cost.max(axis=0) >= grid.shed_cost) & (plants.upper > 0))
    if len(dear):
        warnings.warn(
            f"{plants.describe(dear[0])} costs no less than shedding at {grid.shed_cost:g} $/MWh, "
            "so load is lost while it stands idle. Raise shed_cost, unless it stands for shedding",
            GridWarning,
            stacklevel=2,
        )


def _days(grid: Grid) -> Array:
    """Each snapshot's day. One begins every 24 hours, and with an outcome or investment period."""
    steps = grid.snapshots
    period = np.nan_to_num(steps.investment_period)
    begins = np.append(True, (steps.outcome[1:] != steps.outcome[:-1]) | (np.diff(period) != 0))
    time = np.cumsum(steps.duration) - steps.duration
    day = (time - np.maximum.accumulate(time * begins) + 1e-6) // 24
    return np.cumsum(begins | (np.diff(day, prepend=0) != 0))


def _groups(day: Array) -> Array:
    """A number for each window that is the same for any two with a day in common."""
    order = np.lexsort((day[:, -1], day[:, 0]))
    groups = np.zeros(len(day), dtype=np.int64)
    groups[order[1:]] = np.cumsum(day[order[1:], 0] > day[order[:-1], -1])
    return groups
