"""Probabilistic rounding, and a local search over whole units that dispatches in batches."""

import math
import time
from collections.abc import Iterable, Iterator

import numpy as np

from gridlayers.grid.table import Array
from gridlayers.planners.integer.units import Units
from gridlayers.problem.problem import Figures
from gridlayers.problem.windows import components

# The most random roundings of one continuous plan, and the most neighbours in a batch. Plans in a
# batch share a call of the layer, but the search can move or stop only between batches.
_ROUNDINGS, _BATCH = 64, 128
# The search descends from this many of the best roundings.
_DESCENTS = 4
# Then it jumps from the best plan and descends again, until so many jumps in a row gain nothing.
_JUMPS = 8
# A search may evaluate plans for so much work: components times periods and scenarios, summed over
# them. A count, unlike a clock, ends it at the same plan on every machine. The least number lets a
# large problem move at all, and the most ends a tiny one, where each plan's overhead dominates.
_WORK, _LEAST_PLANS, _MOST_PLANS = 4e7, 400, 10_000


class Search:
    """Remembers every plan it has dispatched, and the best.

    Attributes:
        best, figures: The best plan's capacities, and what it achieves.
        history: The best objective after each batch in which a plan had one.
    """

    def __init__(self, units: Units, seed: int, deadline: float) -> None:
        self.units, self.deadline = units, deadline
        self._random = np.random.default_rng(seed)
        self._values: dict[bytes, float] = {}
        self.best, self.figures = units.rounded(units.study.decisions.start), Figures()
        self.history: list[float] = []
        problem = units.study.problem
        each = components(problem.grid) * problem.scenarios.periods * len(problem.scenarios)
        self._allowance = int(np.clip(_WORK / each, _LEAST_PLANS, _MOST_PLANS))
        self._batch = min(_BATCH, self._allowance // 16)
        self._limit = self._allowance

    @property
    def value(self) -> float:
        """The best plan's objective."""
        return self.figures.objective

    @property
    def interruption(self) -> str | None:
        """Why the search cannot go on, if it cannot."""
        if time.monotonic() > self.deadline:
            return "time limit"
        return "step limit" if len(self._values) >= self._limit else None

    def begin(self) -> None:
        """Dispatch the baseline and the first plan, so that Ctrl-C has nothing to wait for."""
        study = self.units.study
        baseline = study.problem.baseline
        if np.array_equal(self.best, study.decisions.start):
            self._remember({self.best.tobytes(): self.best}, [baseline])
        self.evaluate([self.best])

    def evaluate(self, plans: Iterable[Array]) -> Array:
        """Each plan's objective under the real layer; infinite where it has no dispatch."""
        keyed = [(plan.tobytes(), plan) for plan in plans]
        new = {key: plan for key, plan in keyed if key not in self._values}
        if new:
            study = self.units.study
            figures = study.problem.evaluate(list(map(study.decisions.capacities, new.values())))
            self._remember(new, figures)
        return np.array([self._values[key] for key, _ in keyed])

    def _remember(self, plans: dict[bytes, Array], figures: list[Figures]) -> None:
        for (key, plan), found in zip(plans.items(), figures, strict=True):
            self._values[key] = float(found.objective)
            if found.objective < self.value:
                self.best, self.figures = plan, found
        if math.isfinite(self.value):
            self.history.append(self.value)

    def roundings(self, fractional: list[Array]) -> list[Array]:
        """Distinct roundings, best first. Each fraction is its asset's chance of one more unit."""
        units, plans = self.units, [self.best]
        for sizes in fractional:
            draws = self._random.random((min(_ROUNDINGS, self._batch), len(sizes)))
            plans += [units.rounded(sizes, shift) for shift in (0.5, 1 - 1e-6, *draws)]
            if units.study.decisions.limits.names:  # A budget may leave no room to round up.
                plans.append(units.rounded(sizes, 1e-6))
        if np.isinf(self.evaluate(plans)).all():
            # None is feasible, so add ever more units to the plan that was rounded up.
            plans += [units.moved(plans[2], np.array(steps)) for steps in (1, 2, 4, 16, 256)]
        plans = list(np.unique(plans, axis=0))
        return [plans[index] for index in np.argsort(self.evaluate(plans), kind="stable")]

    def improve(self, starts: list[Array], thorough: bool) -> None:
        """Descend from the first plan; if ``thorough``, from the next few and from jumps too."""
        self._limit = len(self._values) + self._allowance
        for start in starts[: _DESCENTS if thorough else 1]:
            self._descend(start)
        failures = 0
        while thorough and failures < _JUMPS and not self.interruption:
            before = self.value
            self._descend(self._jump())
            failures = 0 if _gains(self.value, before) else failures + 1

    def _jump(self) -> Array:
        """The best plan with two of the assets that it expands put back, and one unit added."""
        units, plan = self.units, self.best.copy()
        built = self._random.permutation(np.flatnonzero(units.whole & (plan > units.box.low)))[:2]
        plan[built] = units.box.low[built]
        added = self._random.choice(np.flatnonzero(units.whole))
        return units.moved(plan, np.arange(len(plan)) == added)

    def _descend(self, plan: Array) -> None:
        """Move to the best plan of the first batch of neighbours that holds a better one."""
        if self.interruption:
            return
        value, batches = self.evaluate([plan])[0], self._neighbours(plan)
        while not self.interruption and (batch := next(batches, None)):
            values = self.evaluate(batch)
            if _gains(values.min(), value):
                plan, value = batch[values.argmin()], values.min()
                batches = self._neighbours(plan)

    def _neighbours(self, plan: Array) -> Iterator[list[Array]]:
        """Batches of plans with one unit added or dropped, then with one swapped for another."""
        units, assets = self.units, np.arange(len(plan))
        add = np.flatnonzero(units.whole & (plan < units.box.high))
        drop = np.flatnonzero(units.whole & (plan > units.box.low))
        single = [(asset, -1) for asset in add] + [(-1, asset) for asset in drop]
        swaps = np.stack(np.meshgrid(add, drop), axis=-1).reshape(-1, 2)
        for moves in (np.array(single), swaps[swaps[:, 0] != swaps[:, 1]]):
            moves = self._random.permutation(moves)
            for first in range(0, len(moves), self._batch):
                yield [
                    units.moved(plan, 1.0 * (assets == more) - (assets == less))
                    for more, less in moves[first : first + self._batch]
                ]


def _gains(value: float, before: float) -> bool:
    """Whether an objective is lower by more than the solver's noise."""
    return value + 1e-8 * abs(value) + 1e-6 < before
