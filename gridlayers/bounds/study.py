"""A planning problem as the single-level programs see it: one vector of free capacities."""

from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import torch

from gridlayers.bounds.market import Canonical, Market
from gridlayers.bounds.ranges import Range
from gridlayers.grid.scenarios import ScenarioDataset
from gridlayers.grid.table import Array
from gridlayers.problem.problem import Problem

# Periods dispatched in one call of the layer to read its solution, which bounds the memory.
_PERIODS_AT_ONCE = 256


class Study:
    """The free assets of a :class:`Problem`, kind after kind.

    Attributes:
        box, start: Their limits and starting capacities, MW.
        cost: $/h per MW.
        unit: The size of their whole units; zero where divisible.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.box = Range(self.flat(problem.lower), self.flat(problem.upper))
        self.start, self.cost = self.flat(problem.start), self.flat(problem.unit_cost)
        self.unit = self.flat({k: table.unit_size for k, table in problem.grid.assets.items()})

    def flat(self, by_kind: Mapping[str, Any]) -> Array:
        """The free assets' entries of ``{kind: [n]}``."""
        return np.concatenate([np.asarray(by_kind[k])[m] for k, m in self.problem.free.items()])

    def capacities(self, sizes: Array) -> dict[str, torch.Tensor]:
        """Every asset's capacity by kind, given those of the free ones."""
        free = self.problem.free
        parts = np.split(sizes, np.cumsum([mask.sum() for mask in free.values()])[:-1])
        capacities = {kind: self.problem.start[kind].astype(np.float64) for kind in free}
        for (kind, mask), part in zip(free.items(), parts, strict=True):
            capacities[kind][mask] = part
        return {kind: torch.from_numpy(values) for kind, values in capacities.items()}

    def describe(self, asset: int) -> str:
        """A free asset's kind and name, for messages."""
        tables, free = self.problem.grid.assets, self.problem.free
        rows = [(kind, int(row)) for kind, mask in free.items() for row in np.flatnonzero(mask)]
        return tables[rows[asset][0]].describe(rows[asset][1])

    def objectives(self, candidates: Iterable[Array]) -> Array:
        """Each candidate's objective under the real dispatch layer; infinite if it has none."""
        return self.problem.objectives([self.capacities(sizes) for sizes in candidates])

    def snapped(self, sizes: Array, tolerance: float = 1e-4) -> Array:
        """A solver's capacities, within their box and with no sliver of an unbuilt asset."""
        low, high = self.box
        return np.where(sizes < low + tolerance, low, np.minimum(sizes, high))

    @cached_property
    def canonical(self) -> Canonical:
        """The dispatch model in canonical form."""
        return Canonical(self.problem.grid, self.problem.scenarios.periods, self.problem.devices)

    def market(self, scenarios: ScenarioDataset) -> Market:
        """The market of some of the problem's scenarios."""
        return self.canonical.market(scenarios.batch(), self.capacities, len(self.start))

    def checked(self, capacities: Mapping[str, Any]) -> Array:
        """The free assets' sizes in a user's ``{kind: MW}``, which must keep to their limits."""
        sizes = self.problem.capacities().set_(capacities)()
        return self.flat({kind: values.numpy(force=True) for kind, values in sizes.items()})

    def dispatched(self, scenarios: ScenarioDataset, sizes: Array) -> tuple[Array, Array]:
        """The layer's ``x`` and ``y`` in the scenarios' market; zero where unsolved."""
        canonical, count = self.canonical, len(scenarios)
        model, pattern = canonical.model, canonical.pattern
        x, y = np.zeros((count, pattern.variables)), np.zeros((count, pattern.rows))
        step = max(_PERIODS_AT_ONCE // scenarios.periods, 1)
        for first in range(0, count, step):
            rows = range(first, min(first + step, count))
            with torch.no_grad():
                dispatch = self.problem.layer(scenarios.batch(rows), self.capacities(sizes))
            for flat, items, found in (
                (x, model.variables, dispatch.values),
                (y, model.constraints, dispatch.duals),
            ):
                # A device's unnamed variables are named anew each time it is built.
                for name in items.keys() & found.keys():
                    named, values = items[name], found[name].numpy()
                    values = values if named.columns is None else values[..., named.columns]
                    at = canonical.positions[named.item.id].ravel()
                    flat[first : rows.stop, at] = values.reshape(len(rows), -1)
        return x.ravel(), y.ravel()
