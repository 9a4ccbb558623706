"""A problem with targets, as the problem of minimising its augmented Lagrangian."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from gridlayers.grid.table import Array
from gridlayers.losses.algebra import SumLoss, Target, terms
from gridlayers.losses.targets import augmentation
from gridlayers.problem.problem import Figures, Problem

# A target is met to this share of its limit; or, if that is zero, to this much in its own unit.
_MET, _MET_AT_ZERO = 1e-5, 1e-4


class Trial(NamedTuple):
    """Sizes, their figures without any penalty, and by how much they miss each target."""

    sizes: Array
    figures: Figures
    excess: Array


class Lagrangian(Problem):
    """The ``plain`` problem, with the targets' terms in its objective. They share one layer.

    Attributes:
        multipliers, penalties: For each target; see :func:`augmentation`.
        allowed: The excess at which each target still counts as met.
        best: Of all exact evaluations, the cheapest that meets the targets, or else the nearest.
    """

    def __init__(self, plain: Problem, targets: Sequence[Target]) -> None:
        losses = [plain.loss, *(target.loss for target in targets)]
        super().__init__(plain.source, SumLoss(losses), **plain.arguments, ranks=plain.ranks)
        self.plain, self.targets = plain, tuple(targets)
        self.layer, self.watchlist = plain.layer, plain.watchlist
        self.compares_scenarios = True  # A scenario's weight depends on the mean of them all.
        ends = np.cumsum([0, *(len(terms(loss)) for loss in losses)]).tolist()
        self._columns = list(map(range, ends, ends[1:]))
        self.limits = np.array([target.limit for target in targets])
        self.allowed = np.where(self.limits == 0, _MET_AT_ZERO, _MET * np.abs(self.limits))
        self.multipliers, self.penalties = np.zeros(len(targets)), np.ones(len(targets))
        self.best = self._infeasible(self.decisions.start)

    def reduce(self, values: Tensor, weight: Tensor, columns: range | None = None) -> Tensor:
        if columns is not None:
            return super().reduce(values, weight, columns)
        factors = torch.tensor(self.multipliers), torch.tensor(self.penalties)
        added = augmentation(self._excess(values, weight), *factors)
        return self.reduce(values, weight, self._columns[0]) + added

    def _excess(self, values: Tensor, weight: Tensor) -> Tensor:
        pairs = zip(self.targets, self._columns[1:], strict=True)
        return torch.stack([each.excess(self.reduce(values, weight, at)) for each, at in pairs])

    def figures(self, capacities: Mapping[str, Any], values: Tensor) -> Figures:
        """The figures with the Lagrangian as their objective. Every exact evaluation ends here."""
        self._tried(self.decisions.flat(self._complete(capacities)), values)
        return super().figures(capacities, values)

    def trial(self, sizes: Array) -> Trial:
        """Evaluate ``sizes`` on all scenarios."""
        return self._tried(sizes, next(self.tabulate([self.decisions.capacities(sizes)])))

    def _tried(self, sizes: Array, values: Tensor) -> Trial:
        figures = super().figures(self.decisions.capacities(sizes), values)
        if math.isinf(figures.objective):
            return self._infeasible(sizes)
        loss = float(self.reduce(values, self.weight, self._columns[0]))
        figures = figures._replace(objective=self.decisions.investment(sizes) + loss)
        trial = Trial(sizes, figures, self._excess(values, self.weight).numpy())
        self.best = min(self.best, trial, key=self._rank)
        return trial

    def _infeasible(self, sizes: Array) -> Trial:
        return Trial(sizes, Figures(), np.full(len(self.targets), math.inf))

    def miss(self, trial: Trial) -> float:
        """The excesses in all, each in units of what is allowed; zero if all targets are met."""
        return float((trial.excess / self.allowed - 1).clip(min=0).sum())

    def _rank(self, trial: Trial) -> tuple[float, float]:
        # Whole units, so that the solver's noise does not decide between two equal misses.
        return float(np.ceil(self.miss(trial))), trial.figures.objective
