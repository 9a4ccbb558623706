"""The method of multipliers: rounds of descent on the augmented Lagrangian.

After each round a multiplier moves by its penalty times its target's excess, and the penalty grows
if that excess has not halved. See Nocedal and Wright, *Numerical Optimization*, chapter 17.
"""

import dataclasses
import math
from typing import Any

import numpy as np
import torch

from gridlayers.grid.table import Array
from gridlayers.losses.targets import STIFFNESS
from gridlayers.planners.certificate import Certificate
from gridlayers.planners.gradient.descent import Descent
from gridlayers.planners.gradient.rules import OptimizerLike, choose_rule
from gridlayers.planners.gradient.settings import Settings
from gridlayers.planners.method import GAP, Method
from gridlayers.planners.targets.prices import PricedTargets
from gridlayers.planners.targets.report import rows
from gridlayers.problem.lagrangian import Lagrangian, Trial
from gridlayers.problem.landscape import Candidate, Landscape
from gridlayers.problem.problem import Figures
from gridlayers.problem.result import relative_gap

_ROUND_STEPS, _MOST_ROUNDS = 150, 12
# The factor by which a penalty grows.
_GROWTH = 4.0
# The targets are given up after so many rounds that together came less than this share nearer.
_FUTILE_ROUNDS, _NEARER = 3, 0.01
# Evaluations in the search for the point between two plans at which the targets are just met.
_SECANT_STEPS = 6
# The default optimiser's first step from priced plans. Later rounds refine, as later cycles do.
_PRICED_LR = 0.3


class MultiplierMethod(Method):
    """Its best plan is the cheapest that met the targets, or else the one that came nearest.

    Args:
        options: Those of :meth:`Settings.resolve`, but for the cycle.
    """

    name = "gradient"

    def __init__(
        self,
        problem: Lagrangian,
        certificate: Certificate,
        optimizer: OptimizerLike,
        lr: float | None,
        options: dict[str, Any],
        deadline: float,
    ) -> None:
        self._problem, self._certificate = problem, certificate
        self._optimizer, self._lr, self._landscape = optimizer, lr, Landscape(problem)
        self._prices = PricedTargets(problem, certificate, deadline)
        self.steps = options["steps"]
        # A short run has several rounds too, or its multipliers would never move.
        cycle = _ROUND_STEPS if self.steps is None else min(_ROUND_STEPS, self.steps // 4 or 1)
        options = options | {"cycle": cycle, "steps": None}
        settings = Settings.resolve(problem, **options)
        self._settings = dataclasses.replace(settings, steps=settings.cycle)
        self.history, self.reason = [], None
        # After each round, and first at the start: the best plan's miss and its objective.
        self._record: list[list[float]] = []
        self._excess, self._near = np.zeros(len(problem.targets)), False
        self._descent = self._round()
        self._options = self._descent.options()

    @property
    def best(self) -> Candidate:  # type: ignore[override]
        trial = self._problem.best
        return Candidate(torch.tensor(trial.sizes), trial.figures)

    def options(self) -> dict[str, Any]:
        targets = [repr(target) for target in self._problem.targets]
        return self._options | {"steps": self.steps, "subject_to": targets}

    def targets(self) -> list[dict[str, Any]]:
        return rows(self._problem)

    def standing(self) -> list[str]:
        return [] if self._met else ["targets not met yet"]

    @property
    def _met(self) -> bool:
        return not self._problem.miss(self._problem.best)

    def _round(self) -> Descent:
        """A descent of one cycle, which knows no bound, since its objective is not the plan's."""
        lr, settings = self._lr, self._settings
        if self._optimizer is None:
            first = lr or (1.0 if settings.full_batch and not self._near else _PRICED_LR)
            lr = first / (1 + 4 * sum(not miss for miss, _ in self._record[1:]))
        rule = choose_rule(self._landscape.box, self._optimizer, lr, settings)
        unbounded = Certificate(self._problem, False, None, math.inf)
        return Descent(self._landscape, rule, settings, unbounded)

    def begin(self, sizes: Array) -> None:
        """Start at the best mixture of priced plans, or else at ``sizes``."""
        problem = self._problem
        starts = [problem.trial(sizes)]
        if (mixture := self._prices.search()) is not None:
            problem.multipliers, self._near = mixture.multipliers, True
            starts.append(problem.trial(problem.decisions.allowed(mixture.sizes)))
            if missing := list(filter(problem.miss, [*mixture.plans, starts[-1]])):
                self._just_meet(min(missing, key=problem.miss))
        if math.isinf(starts[-1].figures.objective):
            self._descent.begin(starts[-1].sizes)  # finds a point with a dispatch, or says why not
            starts.append(problem.trial(self._descent.best.sizes.numpy()))
        first = starts[-1]
        size = np.maximum(np.abs(problem.limits), np.abs(first.excess))
        size = np.where(size > problem.allowed, size, 1.0)
        natural = (abs(first.figures.objective) or 1.0) / size
        known = problem.multipliers > 0
        problem.penalties = STIFFNESS * np.where(known, problem.multipliers, natural) / size
        self._excess = np.full(len(size), math.inf)
        self._record = [[problem.miss(problem.best), problem.best.figures.objective]]
        self._next_round([trial.sizes for trial in starts])
        self.reason = self._due_to_stop()

    def _next_round(self, starts: list[Array]) -> None:
        points = [torch.tensor(sizes) for sizes in (*starts, self._problem.best.sizes)]
        self._descent = self._round()
        self._descent.begin(self._landscape.best_of(points).sizes.numpy())

    def advance(self) -> bool:
        descent = self._descent
        due = descent.advance()
        self.history.append(descent.history[-1])
        if descent.reason is not None:
            self._end_round()
        elif self._due_to_stop():
            self.wind_up(quickly=False)
        self.reason = self._due_to_stop() or self.reason
        return due or self.reason is not None

    def _due_to_stop(self) -> str | None:
        certificate, objective = self._certificate, self._problem.best.figures.objective
        wanted = GAP if certificate.gap is None else certificate.gap
        if self._met and certificate.within(objective, wanted):
            return "gap"
        return "step limit" if len(self.history) == self.steps else None

    def _end_round(self) -> None:
        problem, tolerance = self._problem, self._settings.tolerance
        last = problem.trial(self._descent.best.sizes.numpy())
        self._just_meet(last)
        problem.multipliers = (problem.multipliers + problem.penalties * last.excess).clip(min=0)
        miss, objective = problem.miss(problem.best), problem.best.figures.objective
        self._record.append([miss, objective])
        # To first order, what the round's plan would cost if it just met the targets that bind.
        worth = float(problem.multipliers @ np.abs(last.excess))
        settled = max(worth, objective - last.figures.objective - worth) <= tolerance * abs(
            objective
        )
        if miss or not settled:
            slow = last.excess > np.maximum(self._excess / 2, problem.allowed)
            problem.penalties = np.where(slow, _GROWTH * problem.penalties, problem.penalties)
        self._excess, rounds = last.excess.clip(min=0), len(self._record) - 1
        missed_before, before = self._record[-2]
        if miss:
            earlier = self._record[-1 - _FUTILE_ROUNDS][0] if rounds > _FUTILE_ROUNDS else math.inf
            if miss > (1 - _NEARER) * earlier:
                self.reason = "out of reach"
        elif settled and rounds > 1 and not missed_before:
            self.reason = "stalled" if relative_gap(before, objective) <= tolerance else None
        if self.reason is None and self.steps is None and rounds >= _MOST_ROUNDS:
            self.reason = "step limit"
        if self.reason is None:
            self._next_round([last.sizes])

    def _just_meet(self, outside: Trial) -> None:
        """Search by false position between the best plan and a cheaper one that misses a target."""
        problem, inside = self._problem, self._problem.best
        for _ in range(_SECANT_STEPS if self._met else 0):
            missed = outside.excess > problem.allowed
            if not missed.any() or outside.figures.objective >= inside.figures.objective:
                return
            over, under = outside.excess[missed], inside.excess[missed]
            share = float((over / (over - under)).max())
            if share >= 1:  # The best plan is on the limit too, perhaps along a flat stretch.
                share = 0.5
            sizes = outside.sizes + share * (inside.sizes - outside.sizes)
            trial = problem.trial(problem.decisions.projected(sizes))
            inside, outside = (inside, trial) if problem.miss(trial) else (trial, outside)

    def wind_up(self, quickly: bool) -> None:
        self._descent.wind_up(quickly)
        if not quickly:
            self._just_meet(self._problem.trial(self._descent.best.sizes.numpy()))

    def state_dict(self) -> dict[str, Any]:
        problem, best = self._problem, self._problem.best
        return {
            "descent": self._descent.state_dict(),
            "best": [best.sizes, list(best.figures), best.excess],
            "factors": [problem.multipliers, problem.penalties, self._excess],
            "history": self.history,
            "record": self._record,
            "near": self._near,
            "reason": self.reason,
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        problem, (sizes, figures, excess) = self._problem, state["best"]
        problem.best = Trial(sizes, Figures(*figures), excess)
        problem.multipliers, problem.penalties, self._excess = state["factors"]
        self.history, self._record = state["history"], state["record"]
        self._near, self.reason = state["near"], state["reason"]
        self._descent = self._round()
        self._descent.load_state_dict(state["descent"])

    def reproduces(self) -> bool:
        problem, then = self._problem, self._problem.best
        now = problem.trial(then.sizes)
        problem.best = then
        found, saved = (
            np.append(t.excess + problem.limits, t.figures.objective) for t in (now, then)
        )
        return bool(np.allclose(found, saved, rtol=1e-4, atol=problem.allowed.max()))
