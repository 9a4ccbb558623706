"""Projected gradient descent, in cycles that each restart from the best plan so far."""

import contextlib
import dataclasses
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gridlayers.errors import DispatchError
from gridlayers.grid.table import Array
from gridlayers.planners.certificate import Certificate
from gridlayers.planners.gradient.bundle import Bundle
from gridlayers.planners.gradient.feasibility import Feasibility
from gridlayers.planners.gradient.jumps import prune, scan, without_stranded
from gridlayers.planners.gradient.rules import StepRule
from gridlayers.planners.gradient.settings import Settings
from gridlayers.planners.method import Method
from gridlayers.problem.landscape import Candidate, Landscape, Slope
from gridlayers.problem.problem import Figures
from gridlayers.problem.result import relative_gap

# Stationary: moving any asset by its scale would, to first order, gain under this share.
_STATIONARY = 1e-7
# The share of its scale at which an asset's gradient is taken to confirm the one at zero.
_NUDGE = 1e-3
# Steps between tests of convergence, and the most points that a test may try.
_TEST_EVERY, _TEST_ROUNDS = 25, 5
# Steps without progress that stall an optimiser which has no cycles.
_PATIENCE = 100
# Steps in a row without a dispatch or a way back that end the descent, and without a gradient.
_MOST_LOST, _MOST_SINGULAR = 20, 5
# After Ctrl-C the last point is still evaluated if that takes no longer than so many steps.
_QUICK_REVIEW = 8


class Descent(Method):
    """The state of a run. Only exact evaluations on all scenarios can become :attr:`best`.

    Attributes:
        history: The objective, or its minibatch estimate, before each step.
        record: The best exact objective after each step, and first at the start.
        reason: Why the descent has stopped; None while it runs.
    """

    name = "gradient"

    def __init__(
        self, landscape: Landscape, rule: StepRule, settings: Settings, certificate: Certificate
    ) -> None:
        self.landscape, self.rule, self.settings = landscape, rule, settings
        self.steps: int | None = settings.steps
        self._certificate, self._box = certificate, landscape.box
        self._edge, self._bundle = Feasibility(landscape), Bundle(landscape.problem.decisions)
        self.best = Candidate(self._box.origin, Figures())
        self.history: list[float] = []
        self.record: list[float] = []
        self.reason: str | None = None
        self._held = torch.zeros_like(landscape.removable)
        self._last_good, self._lost, self._paused = self._box.origin, 0, True
        # A smoothed gradient vanishes beside the true optimum, not at it.
        self._smoothed = bool(settings.smoothing and rule.anneals)
        self._exact = settings.full_batch and not self._smoothed

    def options(self) -> dict[str, Any]:
        return dataclasses.asdict(self.settings) | {"optimizer": self.rule.name}

    def begin(self, sizes: Array) -> None:
        """Start at ``sizes``, or near them if they are infeasible."""
        self.best = self._edge.start_from(torch.tensor(sizes))
        self.record = [self.best.figures.objective]
        self._restart()
        self.reason = self._reason(cycle_ended=False)

    def advance(self) -> bool:
        """Take a step and do what falls due after it; say whether the run is at a pause."""
        settings = self.settings
        if self._paused:  # A run resumed here has no warm starts, and must take the same steps.
            self.landscape.problem.layer._forget_solutions()
        stationary = self._step() or self._converged()
        done = len(self.history)
        ended = done % settings.cycle == 0 or done == settings.steps or stationary
        paused = ended or done % settings.interval == 0
        if ended or (paused and not settings.full_batch):
            self._review()
        if ended:
            before, self.best = self.best, prune(self.landscape, self.best)
            self.best = without_stranded(self.landscape, self.best)
            stationary = stationary and self.best is before
        self.record.append(self.best.figures.objective)
        if stationary:
            self.reason = "stationary"
        elif paused or settings.full_batch:
            self.reason = self._reason(ended)
        if ended and self.rule.anneals and self.reason is None:
            self._restart()
        if self._smoothed and settings.full_batch and self.reason in ("stalled", "step limit"):
            self.best = scan(self.landscape, self.best, evaluations=done)
        self._paused = paused or self.reason is not None
        return self._paused

    def wind_up(self, quickly: bool) -> None:
        """With minibatches, see whether the steps since the last exact evaluation gained."""
        alone = self.landscape.problem.ranks.size == 1
        if self.settings.full_batch or self.reason or self._paused:
            return
        if not quickly:
            self._review()
        elif alone and self.settings.scenarios <= _QUICK_REVIEW * self.settings.batch_size:
            with contextlib.suppress(KeyboardInterrupt):  # a second Ctrl-C skips this
                self._consider(self.landscape.survey(self._sizes()))

    def _review(self) -> None:
        """Evaluate the current capacities exactly, and keep them if they are the best yet."""
        self._consider(self._edge.restore(self._sizes()))

    def _consider(self, point: Candidate) -> None:
        if point.figures.objective < self.best.figures.objective:
            self.best = point

    def _sizes(self) -> Tensor:
        return self.landscape.projected(self._box.free())

    def _move_to(self, sizes: Tensor) -> None:
        self._box.move_to(self._box.scaled(sizes))

    def _restart(self) -> None:
        """Begin a cycle at the best plan.

        The gradient cannot see that the objective jumps when a line is first built, so every other
        cycle leaves unbuilt the lines that the best plan does without.
        """
        odd = len(self.history) // self.settings.cycle % 2 == 1
        self._held = self.landscape.removable & (self.best.sizes == 0) & odd
        self._move_to(self.best.sizes)
        self._last_good = self.best.sizes
        self._edge.forget_tangents()
        self.rule.restart()

    def _step(self) -> bool:
        """Take one step of the optimiser; say whether the point it left was stationary."""
        settings, landscape, step = self.settings, self.landscape, len(self.history)
        share = self.rule.pace(step / settings.cycle)
        landscape.problem.layer.smoothing = settings.smoothing * share
        rows, sizes = settings.rows(step), self._sizes()
        slope = self._slope(sizes, rows)
        self.history.append(slope.objective)
        if math.isinf(slope.objective):
            self._turn_back(sizes, rows[np.flatnonzero(slope.values.isnan().any(dim=1))])
            return False
        self._last_good, self._lost = sizes, 0
        if self._exact and self._flat(sizes, slope):
            behind = relative_gap(slope.objective, self.best.figures.objective) > settings.tolerance
            if self.rule.anneals and behind:
                self._restart()
                return False
            return self._stays_unbuilt(sizes)
        pending = [(sizes, slope)]

        def closure() -> Any:
            at, found = pending.pop() if pending else (self._sizes(), None)
            with torch.enable_grad():
                found = found or self._slope(at, rows)
            gradient = found.gradient.masked_fill(self._held, 0.0)
            # A line search needs a finite value, and one that turns it back.
            worst = self.record[0] + 10 * abs(self.record[0]) + 1
            objective = found.objective if math.isfinite(found.objective) else worst
            return self.rule.offer(objective, gradient, landscape.inward(at, gradient))

        self.rule.optimizer.step(closure)
        if len(self._edge.rows(0.0)[1]):
            wanted = torch.from_numpy(self._box.unclamped())
            moved = float(((self._sizes() - sizes) / self._box.scale).abs().max())
            self._move_to(self._edge.projected(wanted, moved, self.rule.freedom()))
        self._box.move_to(self._box.change)
        return False

    def _slope(self, sizes: Tensor, rows: Array) -> Slope:
        """The objective's slope; infinite where it has no value, or no accurate gradient."""
        landscape = self.landscape
        try:
            slope = landscape.slope(sizes, rows)
        except DispatchError:
            # One point without an accurate gradient should not end a long run.
            if self._lost >= _MOST_SINGULAR:
                raise
            return Slope(math.inf, torch.zeros_like(sizes), sizes.new_empty(0, 0))
        if self.settings.full_batch and math.isfinite(slope.objective):
            figures = landscape.problem.figures(landscape.capacities(sizes), slope.values)
            self._consider(Candidate(sizes, figures))
            self._bundle.add(slope.objective, sizes.numpy(), slope.gradient.numpy())
        return slope

    def _turn_back(self, sizes: Tensor, unsolved: Array) -> None:
        """Move inside the edge that a point lies beyond, or else back towards the last good one."""
        depth = self._edge.learn(sizes, unsolved) if len(unsolved) else 0.0
        inside = self._edge.projected(sizes, depth, self.rule.freedom()) if depth else sizes
        self._lost = self._lost + 1 if torch.equal(inside, sizes) else 0
        self._move_to((sizes + self._last_good) / 2 if self._lost else inside)

    def _flat(self, sizes: Tensor, slope: Slope) -> bool:
        gain = (self.landscape.inward(sizes, slope.gradient) * self._box.scale).abs().max()
        return bool(gain <= _STATIONARY * abs(slope.objective))

    def _stays_unbuilt(self, sizes: Tensor) -> bool:
        """Whether a little of each unbuilt asset is no gain either. If it is, go on from there.

        At zero capacity some solvers give a slope that holds on neither side.
        """
        unbuilt = (sizes == 0) & ~self.landscape.removable
        nudged = self.landscape.projected(sizes + _NUDGE * self._box.scale * unbuilt)
        if torch.equal(nudged, sizes):
            return True
        slope = self._slope(nudged, self.settings.rows(0))
        gain = (-slope.gradient * self._box.scale)[nudged != sizes].max()
        if math.isinf(slope.objective) or gain <= _STATIONARY * abs(slope.objective):
            return True
        self._move_to(self._edge.projected(nudged, 0.0))
        return False

    def _converged(self) -> bool:
        """Whether the recent gradients prove that no nearby point is much better than the best."""
        settings, bundle, rows = self.settings, self._bundle, self.settings.rows(0)
        due = len(self.history) % _TEST_EVERY == 0 and settings.patience is None
        if not (due and self._exact and self.rule.anneals) or self.landscape.removable.any():
            return False
        for _ in range(_TEST_ROUNDS):
            objective, centre = self.best.figures.objective, self.best.sizes.numpy()
            error = settings.tolerance / 10 * abs(objective)
            if not error or (least := bundle.least(centre, self._edge, error)) is None:
                return False
            proved = objective - least.value <= error
            doubtful = bundle.take_unbuilt(least.support) if proved else ()
            for sizes in doubtful:
                self._stays_unbuilt(torch.from_numpy(sizes))  # gives a tangent in its place
            if not len(doubtful):
                if math.isinf(self._slope(torch.from_numpy(least.sizes), rows).objective):
                    self._edge.learn(torch.from_numpy(least.sizes), rows)
                if proved:
                    return True
        return False

    def _reason(self, cycle_ended: bool) -> str | None:
        settings, done, best = self.settings, len(self.history), self.best.figures.objective
        if self._certificate.within(best, self._certificate.enough):
            return "gap"
        if self._lost >= _MOST_LOST:
            return "infeasible"
        window = settings.patience or _PATIENCE
        if settings.patience is None and self.rule.anneals:
            # Large steps improve nothing by themselves, so only a whole later cycle is judged.
            window = settings.cycle if cycle_ended and done >= 2 * settings.cycle else done + 1
        if window <= done and relative_gap(self.record[-1 - window], best) < settings.tolerance:
            return "stalled"
        return "step limit" if done >= settings.steps else None

    def state_dict(self) -> dict[str, Any]:
        return {
            "position": self._box.change.detach(),
            "rule": self.rule.state_dict(),
            "best": [self.best.sizes, list(self.best.figures)],
            "history": self.history,
            "record": self.record,
            "reason": self.reason,
            "held": self._held,
            "fallback": [self._last_good, self._lost],
            "latest": self.landscape.latest if self.landscape.compares_scenarios else None,
            "edge": self._edge.state_dict(),
            "bundle": self._bundle.rows,
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Continue from :meth:`state_dict`, or from format 1's, which has no edge or bundle."""
        self._box.move_to(state["position"])
        self.rule.load_state_dict(state["rule"])
        self.best = Candidate(state["best"][0], Figures(*state["best"][1]))
        self.history, self.record, self.reason = state["history"], state["record"], state["reason"]
        self._held = state["held"]
        self._last_good, *_, self._lost = state["fallback"]
        if state["latest"] is not None:
            self.landscape.latest = state["latest"]
        self._edge.load_state_dict(state.get("edge", self._edge.state_dict()))
        self._bundle.rows = state.get("bundle", self._bundle.rows)

    def reproduces(self) -> bool:
        then = self.best.figures
        now = self.landscape.best_of([self.best.sizes]).figures.objective
        return abs(now - then.objective) <= 1e-4 * (abs(then.objective) + abs(then.cost)) + 1e-6
