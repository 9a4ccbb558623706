"""The options of ``gl.plan``, checked and with their defaults filled in."""

import dataclasses
import math

import numpy as np

from gridlayers.errors import GridError
from gridlayers.expansion.convex import pricing
from gridlayers.grid.table import Array
from gridlayers.problem.problem import Problem
from gridlayers.problem.windows import components

# Periods times components in a default batch: eight days of a grid like RTS-GMLC.
_BATCH_WORK = 80_000
# A cycle has so many steps, or more to see each scenario so many times while its step size falls.
# By default a full-batch descent that keeps gaining stops after so many cycles.
_CYCLE_STEPS, _CYCLE_EPOCHS, _MOST_CYCLES = 300, 6, 6
# The smoothing at the start of a cycle, for a loss that depends on prices.
_PRICE_SMOOTHING = 0.1


@dataclasses.dataclass(frozen=True, kw_only=True)
class Settings:
    """All that decides the course of a descent, besides the problem, start and optimiser.

    A field that is added needs a default, which is what older checkpoints are read with.

    Attributes:
        cycle: Steps over which the step size falls before the descent restarts from its best plan.
        interval: Steps between checkpoints and, with minibatches, exact evaluations.
        smoothing: Its value at the start of a cycle.
    """

    scenarios: int
    batch_size: int
    steps: int
    cycle: int
    interval: int
    seed: int
    smoothing: float
    tolerance: float
    patience: int | None

    @classmethod
    def resolve(
        cls,
        problem: Problem,
        *,
        steps: int | None,
        batch_size: int | None,
        seed: int,
        smoothing: float | None,
        tolerance: float | None,
        patience: int | None,
        cycle: int | None,
        checkpoint_every: int | None,
    ) -> "Settings":
        """Fill in what is None."""
        count = len(problem.scenarios)
        fitting = _BATCH_WORK // (components(problem.grid) * problem.scenarios.periods)
        default = max(fitting // 4 * 4, 8)  # the solver takes scenarios in fours or eights
        # Nearly all of the scenarios cost as much as all of them, and give a noisy gradient.
        size = int(min(batch_size or (count if count <= 2 * default else default), count))
        epoch = math.ceil(count / size)
        cycle = max(cycle or _CYCLE_STEPS, _CYCLE_EPOCHS * epoch)
        if steps is None:
            steps = cycle * (_MOST_CYCLES if size == count else 2)
        cycle = math.ceil(steps / max(steps // cycle, 1)) or 1
        # An exact evaluation costs an epoch, so it comes only every few, and evenly in a cycle.
        interval = 25 if size == count else math.ceil(cycle / max(cycle // max(3 * epoch, 50), 1))
        return cls(
            scenarios=count,
            batch_size=size,
            steps=int(steps),
            cycle=cycle,
            interval=int(checkpoint_every or interval),
            seed=int(seed),
            smoothing=_default_smoothing(problem) if smoothing is None else float(smoothing),
            tolerance=float(tolerance or 0.0),
            patience=None if patience is None else int(patience),
        )

    @property
    def full_batch(self) -> bool:
        """Whether every step sees every scenario."""
        return self.batch_size == self.scenarios

    def rows(self, step: int) -> Array:
        """A step's scenarios. Epochs are shuffled by their number, so sampling has no state."""
        if self.full_batch:
            return np.arange(self.scenarios)
        epoch, first = divmod(step * self.batch_size, self.scenarios)
        orders = [
            np.random.default_rng([self.seed, number]).permutation(self.scenarios)
            for number in (epoch, epoch + 1)
        ]
        return np.concatenate(orders)[first : first + self.batch_size]


def _default_smoothing(problem: Problem) -> float:
    # Finding the traits costs a dispatch, and costs, emissions and shedding need no prices.
    if pricing(problem) is not None or not problem.traits.prices:
        return 0.0
    try:
        problem.layer.smoothing = _PRICE_SMOOTHING
    except GridError:  # this solver or model cannot smooth
        return 0.0
    return _PRICE_SMOOTHING
