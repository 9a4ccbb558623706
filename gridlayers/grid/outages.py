"""Forced outages: each unit fails and is repaired as a Markov chain of two states."""

import copy
import operator
from collections.abc import Iterable
from typing import NamedTuple, Self

import numpy as np
import torch

from gridlayers.errors import GridError
from gridlayers.grid.components import Dispatchable, Fallible
from gridlayers.grid.grid import Grid
from gridlayers.grid.scenarios import ScenarioDataset, _is_whole, outage_keys
from gridlayers.grid.table import Array
from gridlayers.names import stable_name


class _Spells(NamedTuple):
    """Each time that a unit of an ``asset`` is out: from snapshot ``first`` to before ``end``."""

    asset: Array
    first: Array
    end: Array


class _Histories:
    """The outages of one kind of asset through all snapshots, drawn anew for each sample."""

    def __init__(self, grid: Grid, table: Fallible, seed: tuple[int, int]) -> None:
        self._seed, self._drawn = seed, dict[int, _Spells]()
        self._times = np.cumsum(grid.snapshots.duration) - grid.snapshots.duration
        fails = table.active & (table.outage_rate > 0)
        self._units = np.ones(len(table), dtype=np.int64)
        if isinstance(table, Dispatchable):
            limits = np.isfinite(table.availability) & np.isfinite(table.min_output)
            limited = np.isfinite(table.start) & np.atleast_2d(limits).all(axis=0)
            table.refuse(fails & ~limited, "its output has no limit, so it can have no outage_rate")
            whole = fails & (table.unit_size > 0)
            self._units[whole] = (table.start[whole] / table.unit_size[whole]).round().clip(1)
        self._asset = np.repeat(np.flatnonzero(fails), self._units[fails])
        self._rate, self._repair = table.outage_rate[self._asset], table.repair_time[self._asset]

    def _draw(self, sample: int) -> _Spells:
        """Jump from each change of state to the next snapshot, and draw the state there.

        That is exact, and the work does not grow with changes that fall between two snapshots.
        """
        random, times = np.random.default_rng([*self._seed, sample]), self._times
        unit = np.arange(len(self._asset))
        at, down = np.zeros_like(unit), random.random(len(unit)) < self._rate
        found = [(unit[:0],) * 3]
        while len(unit):
            rate, repair = self._rate[unit], self._repair[unit]
            stay = np.where(down, repair, repair * (1 - rate) / rate)
            change = times[at] + random.exponential(stay)
            end = np.where(rate < 1, times.searchsorted(change, "right"), len(times))
            found.append((self._asset[unit[down]], at[down], end[down]))
            going = end < len(times)
            unit, at, rate = unit[going], end[going], rate[going]
            memory = np.exp((change[going] - times[at]) / (repair[going] * (1 - rate)))
            down = random.random(len(unit)) < rate + (~down[going] - rate) * memory
        return _Spells(*map(np.concatenate, zip(*found, strict=True)))

    def working(self, samples: Array, snapshots: Array) -> Array:
        """The share of each asset that works, ``[B, T, n]``, in ``[B]`` samples' ``[B, T]``."""
        wanted, length = np.unique(samples).tolist(), len(self._times)
        self._drawn |= {each: self._draw(each) for each in wanted if each not in self._drawn}
        spells = [self._drawn[each] for each in wanted]
        asset, first, end = map(np.concatenate, zip(*spells, strict=True))
        # With the samples end to end, a spell is a run of the sorted times that are asked for.
        shift = np.repeat(np.multiply(wanted, length), [len(each.asset) for each in spells])
        asked, place = np.unique(samples[:, None] * length + snapshots, return_inverse=True)
        steps = np.zeros((len(asked) + 1, len(self._units)), dtype=np.int32)
        np.add.at(steps, (asked.searchsorted(first + shift), asset), 1)
        np.add.at(steps, (asked.searchsorted(end + shift), asset), -1)
        return (
            1 - steps.cumsum(axis=0, dtype=np.int32)[place.reshape(snapshots.shape)] / self._units
        )


@stable_name
class OutageDataset(ScenarioDataset):
    """Scenarios repeated under sampled outages of generators, links and lines.

    A sample is one history of failures and repairs through all of the grid's snapshots, by each
    asset's ``outage_rate`` and ``repair_time``. Item ``k * len(scenarios) + i`` is scenario ``i``
    in sample ``k``. Any layer of the grid reads the items, and so does :func:`plan`.

    Assets fail independently and whole, except that a generator or link with a ``unit_size`` is as
    many units as its starting capacity holds. A line keeps its first state for a whole scenario.

    Args:
        scenarios: Any :class:`ScenarioDataset`.
        samples: The number of histories.
        seed: Sample ``k`` depends only on this and the grid, whichever scenarios are chosen.

    Attributes:
        sample: The sample of each item.

    Example:
        >>> import gridlayers as gl
        >>> grid = gl.cases.synthetic(buses=5, days=3).update("generators", outage_rate=0.1)
        >>> outages = gl.OutageDataset(gl.ScenarioDataset(grid, 24), samples=4)
        >>> gl.DispatchLayer(grid, 24)(outages.batch()).cost.shape
        torch.Size([12])
    """

    def __init__(self, scenarios: ScenarioDataset, samples: int, seed: int = 0) -> None:
        if not isinstance(scenarios, ScenarioDataset) or isinstance(scenarios, OutageDataset):
            raise GridError(
                f"scenarios must be a gl.ScenarioDataset, not {type(scenarios).__name__}; "
                "the outages are sampled over it"
            )
        for name, value, least in (("samples", samples, 1), ("seed", seed, 0)):
            if not _is_whole(value) or value < least:
                raise GridError(
                    f"{name} is {value!r}; it must be a whole number of at least {least}"
                )
        grid, self._seed = scenarios.grid, int(seed)
        self.grid, self.periods, self._data = grid, scenarios.periods, scenarios._data
        self._keys = outage_keys(grid)
        if not self._keys:
            raise GridError(
                f"nothing in {grid.name!r} can fail; give some assets a rate, as in "
                "grid.update('generators', outage_rate=0.05, repair_time=50)"
            )
        self._histories = {
            kind: _Histories(grid, getattr(grid, kind), (self._seed, number))
            for number, kind in enumerate(("generators", "links", "lines"))
            if kind in self._keys.values()
        }
        self.sample = np.repeat(np.arange(samples), len(scenarios))
        self._hold(np.tile(scenarios.indices, samples))

    def _working(self, rows: Array) -> dict[str, Array]:
        """By kind, the share of each asset that works in some items, ``[B, T, n]``."""
        snapshots = self.indices[rows, None] * self.periods + np.arange(self.periods)
        firsts = np.broadcast_to(snapshots[:, :1], snapshots.shape)
        return {
            kind: each.working(self.sample[rows], firsts if kind == "lines" else snapshots)
            for kind, each in self._histories.items()
        }

    def __getitem__(self, index: int) -> dict[str, torch.Tensor]:
        row = range(len(self))[operator.index(index)]
        return {key: values[0] for key, values in self.batch([row]).items()}

    def batch(self, indices: Iterable[int] | None = None) -> dict[str, torch.Tensor]:
        """The given items (all by default) as one batch, as a DataLoader would collate them."""
        rows = np.arange(len(self)) if indices is None else self._positions(indices)
        batch, working = super().batch(rows), self._working(rows)
        for key, kind in self._keys.items():
            values, share = batch[key].numpy(), working[kind]
            if key.endswith(("ramp_up", "ramp_down")):  # A failure or a repair is no ramp.
                values[:, 1:][share[:, 1:] != share[:, :-1]] = np.inf
            else:
                values *= share
        return batch

    def select(self, indices: Iterable[int]) -> Self:
        """The given items as a dataset whose weights again average 1."""
        rows = self._positions(indices)
        subset = super().select(rows)
        subset.sample = self.sample[rows]
        return subset

    def _on(self, grid: Grid) -> "OutageDataset":
        """An edit may add assets after the others, and those never fail."""
        moved = copy.copy(self)
        moved.grid, moved._data = grid, ScenarioDataset(grid, self.periods)._data
        moved._keys = {k: v for k, v in outage_keys(grid).items() if v in self._histories}
        moved._histories = {kind: copy.copy(each) for kind, each in self._histories.items()}
        for kind, each in moved._histories.items():
            added = len(grid.assets[kind]) - len(each._units)
            each._units = np.pad(each._units, (0, added), constant_values=1)
        return moved

    def _identity(self) -> list[object]:
        return [*super()._identity(), self._seed, self.sample.tolist()]

    def __repr__(self) -> str:
        return f"OutageDataset({self.grid.name!r}, scenarios={len(self)}, periods={self.periods})"
