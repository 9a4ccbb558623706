"""Projected gradient descent, in cycles that each restart from the best plan so far."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gridlayers.errors import DispatchError
from gridlayers.grid.table import Array
from gridlayers.planners.gradient.feasibility import Feasibility
from gridlayers.planners.gradient.jumps import prune, scan
from gridlayers.planners.gradient.rules import Rule
from gridlayers.planners.gradient.settings import Settings
from gridlayers.problem.landscape import Landscape, Point, Slope
from gridlayers.problem.problem import Figures
from gridlayers.problem.result import relative_gap

# Stationary: moving any asset by its scale would, to first order, gain under this share.
_STATIONARY = 1e-7
# Steps without progress that stall an optimiser which has no cycles.
_PATIENCE = 100
# Steps in a row without a dispatch or a way back that end the descent, and without a gradient.
_MOST_LOST, _MOST_SINGULAR = 20, 5


class Descent:
    """The state of a run. Only exact evaluations on all scenarios can become :attr:`best`.

    Attributes:
        history: The objective, or its minibatch estimate, before each step.
        record: The best exact objective after each step, and first at the start.
        reason: Why the descent has stopped; None while it runs.
        bound, gap: Stop once the best objective is within ``gap`` of ``bound``.
    """

    def __init__(self, landscape: Landscape, rule: Rule, settings: Settings) -> None:
        self.landscape, self.rule, self.settings = landscape, rule, settings
        self.feasibility, self._box = Feasibility(landscape), landscape.box
        self.best = Point(self._box.origin, Figures())
        self.history: list[float] = []
        self.record: list[float] = []
        self.reason: str | None = None
        self.bound: float | None = None
        self.gap: float | None = None
        self._held = torch.zeros_like(landscape.removable)
        self._last_good, self._last_length, self._lost = self._box.origin, 1.0, 0

    def begin(self, sizes: Tensor) -> None:
        """Start at ``sizes``, or near them if they are infeasible."""
        self.best = self.feasibility.start_from(sizes)
        self.record = [self.best.figures.objective]
        self._restart()

    def run(self, on_step: Callable[[], object], on_pause: Callable[[], object]) -> None:
        """Step until a stopping rule holds.

        Warm starts are dropped at each pause, so that a run resumed there takes the same steps.
        """
        self.landscape.problem.layer.reset_warm_starts()
        self.reason = self.reason or self._reason(cycle_ended=False)
        while self.reason is None:
            paused = self._advance()
            on_step()
            if paused:
                on_pause()
                self.landscape.problem.layer.reset_warm_starts()

    def _advance(self) -> bool:
        """Take a step and do what falls due after it; say whether the run is at a pause."""
        settings = self.settings
        stationary = self._step()
        done = len(self.history)
        ended = done % settings.cycle == 0 or done == settings.steps or stationary
        paused = ended or done % settings.interval == 0
        if ended or (paused and not settings.full_batch):
            self.review()
        if ended:
            self.best = prune(self.landscape, self.best)
        self.record.append(self.best.figures.objective)
        if stationary and not (self.rule.anneals and self._above_best(self.history[-1])):
            self.reason = "stationary"
        elif paused or settings.full_batch:
            self.reason = self._reason(ended)
        if ended and self.rule.anneals and self.reason is None:
            self._restart()
        smoothed = settings.smoothing and settings.full_batch and self.rule.anneals
        if smoothed and self.reason in ("stalled", "step limit"):
            self.best = scan(self.landscape, self.best, evaluations=done)
        return paused or self.reason is not None

    def review(self) -> None:
        """Evaluate the current capacities exactly, and keep them if they are the best yet."""
        self._consider(self.feasibility.restore(self._sizes()))

    def _above_best(self, objective: float) -> bool:
        return relative_gap(objective, self.best.figures.objective) > self.settings.tolerance

    def _consider(self, point: Point) -> None:
        if point.figures.objective < self.best.figures.objective:
            self.best = point

    def _sizes(self) -> Tensor:
        return self.landscape.projected(self._box.free())

    def _restart(self) -> None:
        """Begin a cycle at the best plan.

        The gradient cannot see that the objective jumps when a line is first built, so every other
        cycle leaves unbuilt the lines that the best plan does without.
        """
        odd = len(self.history) // self.settings.cycle % 2 == 1
        self._held = self.landscape.removable & (self.best.sizes == 0) & odd
        self._box.move_to(self._box.scaled(self.best.sizes))
        self._last_good = self.best.sizes
        self.rule.restart()

    def _step(self) -> bool:
        """Take one step of the optimiser; say whether the point it left was stationary."""
        settings, landscape, step = self.settings, self.landscape, len(self.history)
        share = self.rule.pace(step / settings.cycle)
        landscape.problem.layer.smoothing = settings.smoothing * share
        rows, sizes = settings.rows(step), self._sizes()
        slope = self._slope(sizes, rows)
        self.history.append(slope.objective)
        if math.isinf(slope.objective) and not slope.gradient.any():
            self._lost += 1
            self._box.move_to(self._box.scaled((sizes + self._last_good) / 2))
            return False
        self._lost = 0
        if math.isfinite(slope.objective):
            self._last_good = sizes
            gain = (landscape.inward(sizes, slope.gradient) * self._box.scale).abs().max()
            # A smoothed gradient vanishes beside the true optimum, not at it.
            exact = settings.full_batch and not (settings.smoothing and self.rule.anneals)
            if exact and gain <= _STATIONARY * abs(slope.objective):
                return True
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
        self._box.move_to(self._box.change)
        return False

    def _slope(self, sizes: Tensor, rows: Array) -> Slope:
        """The objective's slope; where it is infinite, that of the infeasibility, or zero."""
        try:
            slope = self.landscape.slope(sizes, rows)
            if math.isinf(slope.objective):
                return self._way_back(sizes, rows, slope)
        except DispatchError:
            # One point without an accurate gradient should not end a long run.
            if self._lost >= _MOST_SINGULAR:
                raise
            return Slope(math.inf, torch.zeros_like(sizes), sizes.new_empty(0))
        landscape = self.landscape
        self._last_length = float(
            (landscape.inward(sizes, slope.gradient) * self._box.scale).norm()
        )
        if self.settings.full_batch:
            figures = landscape.problem.figures(landscape.capacities(sizes), slope.values)
            self._consider(Point(sizes, figures))
        return slope

    def _way_back(self, sizes: Tensor, rows: Array, slope: Slope) -> Slope:
        landscape, scale = self.landscape, self._box.scale
        unsolved = rows[np.flatnonzero(slope.values.isnan().any(dim=1))]
        violation = self.feasibility.violation(sizes, unsolved)
        if violation is None:
            return slope._replace(gradient=torch.zeros_like(sizes))
        # One infeasible minibatch must outweigh an epoch of feasible ones that pull the other way.
        length = (self._last_length or 1.0) * self.settings.scenarios / len(rows)
        norm = (landscape.inward(sizes, violation[1]) * scale).norm()
        return slope._replace(gradient=violation[1] * length / norm)

    def _reason(self, cycle_ended: bool) -> str | None:
        settings, done, best = self.settings, len(self.history), self.best.figures.objective
        targeted = self.bound is not None and self.gap is not None
        if targeted and relative_gap(best, self.bound or 0.0) <= (self.gap or 0.0):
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
        """All that the rest of the run depends on."""
        return {
            "position": self._box.change.detach(),
            "rule": self.rule.state_dict(),
            "best": [self.best.sizes, list(self.best.figures)],
            "history": self.history,
            "record": self.record,
            "reason": self.reason,
            "held": self._held,
            "fallback": [self._last_good, self._last_length, self._lost],
            "latest": self.landscape.latest if self.landscape.ranks_scenarios else None,
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Continue from :meth:`state_dict`."""
        self._box.move_to(state["position"])
        self.rule.load_state_dict(state["rule"])
        self.best = Point(state["best"][0], Figures(*state["best"][1]))
        self.history, self.record, self.reason = state["history"], state["record"], state["reason"]
        self._held = state["held"]
        self._last_good, self._last_length, self._lost = state["fallback"]
        if state["latest"] is not None:
            self.landscape.latest = state["latest"]
