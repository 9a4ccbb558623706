"""A start, multipliers and a bound for targets, from plans for a market that pays for them.

At any multipliers ``m >= 0``, the least of ``objective + m @ excess`` is below the objective of
every plan that meets the targets. For cost, emissions, shedding and investment, a priced plan
bounds that in turn. The multipliers come from column generation (Dantzig and Wolfe): they are the
duals of the cheapest mixture of the plans so far that meets the targets in the real market.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.optimize
import torch

from gridlayers.expansion.convex import pricing
from gridlayers.grid.table import Array
from gridlayers.losses.algebra import CostLoss, EmissionsLoss, ShedLoss, SumLoss, terms
from gridlayers.losses.targets import InvestmentLoss
from gridlayers.planners.certificate import Certificate
from gridlayers.planners.gradient.feasibility import Feasibility
from gridlayers.planners.method import GAP
from gridlayers.planners.priced import priced_plan
from gridlayers.problem.lagrangian import Lagrangian, Trial
from gridlayers.problem.landscape import Landscape
from gridlayers.problem.problem import Problem

_LINEAR = (CostLoss, EmissionsLoss, ShedLoss, InvestmentLoss)
# The most priced plans for the start, and then for the bound alone.
_MOST_PLANS, _MOST_BOUNDS = 8, 2
# A multiplier is capped, and the cap grows by this factor each time that it binds.
_GROWTH = 4.0


class Mixture(NamedTuple):
    """Sizes, and the multipliers at which they are the best mixture; zero where none will do.

    Attributes:
        plans: The priced plans that were tried.
    """

    sizes: Array
    multipliers: Array
    plans: list[Trial]


class PricedTargets:
    """The search for multipliers. The ``certificate`` gets every bound that it finds."""

    def __init__(self, problem: Lagrangian, certificate: Certificate, deadline: float) -> None:
        self._problem, self._certificate, self._deadline = problem, certificate, deadline
        self._edge = Feasibility(Landscape(problem))
        self._linear = np.array(
            [all(type(term) in _LINEAR for _, term in terms(t.loss)) for t in problem.targets]
        )

    def search(self) -> Mixture | None:
        """The best mixture; None if the loss has no priced plan."""
        problem = self._problem
        multipliers = np.zeros(len(problem.targets))
        if (first := self._plan(multipliers)) is None:
            return None
        if (first.excess <= problem.allowed)[self._linear].all():
            return Mixture(first.sizes, multipliers, [first])
        size = np.maximum(np.abs(problem.limits), np.abs(first.excess)).clip(min=problem.allowed)
        trials, caps = [first], self._linear * (abs(first.figures.objective) or 1.0) / size / 2
        sizes, multipliers, value = _mixed(trials, caps, size)
        for _ in range(_MOST_PLANS):
            if (trial := self._plan(multipliers)) is None:
                break
            trials.append(trial)
            gain = value - trial.figures.objective - multipliers @ trial.excess
            capped = self._linear & np.isclose(multipliers, caps, atol=0)
            caps = np.where(capped & (trial.excess > 0), _GROWTH * caps, caps)
            sizes, multipliers, value = _mixed(trials, caps, size)
            if gain <= GAP / 4 * abs(value) and not capped.any():
                break
        self._sharpen(multipliers, value)
        multipliers = np.where(np.isclose(multipliers, caps, atol=0), 0.0, multipliers)
        return Mixture(sizes, multipliers, trials)

    def _sharpen(self, multipliers: Array, value: float) -> None:
        """A market that pays meets the targets at lower prices, where the bound is then higher."""
        for halvings in range(1, _MOST_BOUNDS + 1):
            if self._certificate.within(value, GAP) or not multipliers.any():
                return
            self._sizes(multipliers / 2**halvings)

    def _plan(self, multipliers: Array) -> Trial | None:
        if (sizes := self._sizes(multipliers)) is None:
            return None
        trial = self._problem.trial(sizes)
        if math.isinf(trial.figures.objective):
            trial = self._problem.trial(self._edge.restore(torch.tensor(sizes)).sizes.numpy())
        return trial if math.isfinite(trial.figures.objective) else None

    def _sizes(self, multipliers: Array) -> Array | None:
        """The priced plan at these multipliers."""
        problem, plain = self._problem, self._problem.plain
        weights = multipliers * [target.sign for target in problem.targets]
        parts = list(plain.terms)
        for weight, target in zip(weights.tolist(), problem.targets, strict=True):
            parts += terms(weight * target.loss)
        # The convex problem counts investment once, so all else is divided by its weight.
        unit = 1 + sum(weight for weight, term in parts if type(term) is InvestmentLoss)
        if unit <= 0 or plain.devices:
            return None
        loss = SumLoss(w / unit * term for w, term in parts if type(term) is not InvestmentLoss)
        priced = pricing(Problem(plain.source, loss, **plain.arguments))
        if priced is None or priced.rates[0] <= 0:
            return None
        if (found := priced_plan(plain, priced, self._deadline)) is None:
            return None
        sizes, (bound, assumptions) = found
        constant = float(weights @ problem.limits + multipliers @ problem.allowed)
        self._certificate.restore((unit * bound - constant, assumptions))
        return sizes


def _mixed(trials: list[Trial], caps: Array, size: Array) -> tuple[Array, Array, float]:
    """The cheapest mixture if a miss costs ``caps``: its sizes, multipliers and objective."""
    objectives = np.array([trial.figures.objective for trial in trials])
    unit, count = abs(objectives[0]) or 1.0, len(caps)
    excess = np.array([trial.excess / size for trial in trials]).T
    found = scipy.optimize.linprog(
        np.append(objectives, caps * size) / unit,
        A_ub=np.hstack([excess, -np.eye(count)]),
        b_ub=np.zeros(count),
        A_eq=[[1.0] * len(trials) + [0.0] * count],
        b_eq=[1.0],
    )
    sizes = found.x[: len(trials)] @ np.array([trial.sizes for trial in trials])
    return sizes, (-found.ineqlin.marginals * unit / size).clip(0, caps), found.fun * unit
