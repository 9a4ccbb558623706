"""Solving and tightening the convex relaxation of one group of scenarios."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Literal, NamedTuple

from gridlayers.bounds import tightening
from gridlayers.bounds.backends import Checked, solve
from gridlayers.bounds.duals import DualLimit
from gridlayers.bounds.formulation import Formulation, Setting
from gridlayers.bounds.objective import follows_cost, formulate, needs_prices
from gridlayers.bounds.study import Study
from gridlayers.errors import DispatchError, GridError
from gridlayers.grid.scenarios import ScenarioDataset
from gridlayers.grid.table import Array

Method = Literal["auto", "primal", "duality"]

# "auto" adds the duals to a relaxation of at most this many coefficients; or to a larger one if
# no capacity can vary by more than a share _NARROW, which is where they help most.
_DUALITY_SIZE, _NARROW_DUALITY_SIZE, _NARROW = 12_000, 120_000, 0.1
# By default, a market of more rows goes without the ceiling on cost, which takes one more solve.
_CEILING_ROWS = 16_000
# By default, each relaxation is tightened for so many rounds, within so much tightening.work.
_ROUNDS, _WORK = 4, 6e7
# A relative gap that is not worth more work, nor an assumption.
_CLOSED = 1e-4


class Relaxed(NamedTuple):
    """A relaxation's checked value and its capacities, and the formulation that gave them."""

    value: float
    sizes: Array
    form: Formulation
    solution: Checked


@dataclass(frozen=True)
class Effort:
    """How hard to work: rounds of tightening, when to stop, and passes over groups.

    None is as many as fit the size.
    """

    rounds: int | None
    deadline: float
    passes: int | None = None


class Relaxation:
    """The relaxations of some scenarios, and the best real plan met while solving them.

    Args:
        known: Capacities worth evaluating.
        complete: Whether these are all the scenarios. Only then does a plan's objective cut off.

    Attributes:
        cutoff: The least objective of the plans met; infinite unless ``complete``.
    """

    def __init__(
        self,
        study: Study,
        scenarios: ScenarioDataset,
        known: list[Array],
        effort: Effort,
        complete: bool,
    ) -> None:
        self._study, self._scenarios, self._effort = study, scenarios, effort
        self._complete, self._plans, self.cutoff = complete, list[Array](), math.inf
        self._meet(study.decisions.start, *known)

    def _meet(self, *plans: Array) -> None:
        self._plans += plans
        if self._complete:
            self.cutoff = min(self.cutoff, *self._study.objectives(plans))

    def solve(self, method: Method, limit: DualLimit) -> Relaxed:
        """The best relaxation that ``method`` allows."""
        study, loss = self._study, self._study.problem.loss
        setting = Setting(study, study.market(self._scenarios), study.box, merit_order=study.exact)
        affordable = self._effort.rounds or len(setting.market.b) <= _CEILING_ROWS
        if affordable and study.exact and not follows_cost(study.problem):
            setting = dataclasses.replace(setting, ceiling=tightening.cost_ceiling(setting))
        if needs_prices(loss):
            return _found(self._with_duals(setting, limit))
        primal = self._tightened(setting)
        if isinstance(primal, Checked):
            final = primal.outcome == "infeasible" or method == "primal"
            return _found(primal if final else self._with_duals(setting, limit))
        narrow = (study.box.low >= (1 - _NARROW) * study.box.high).all()
        most = _NARROW_DUALITY_SIZE if narrow else _DUALITY_SIZE
        small = primal.form.program.size <= most and not follows_cost(study.problem)
        if method == "primal" or (method == "auto" and (self._closed(primal) or not small)):
            return primal
        full = self._with_duals(primal.form.setting, limit)
        if method == "duality":
            full = _found(full)
            return full._replace(value=max(full.value, primal.value))
        better = isinstance(full, Relaxed) and full.value > primal.value + _tolerance(primal.value)
        return _found(full) if better else primal

    def _closed(self, relaxed: Relaxed) -> bool:
        return self.cutoff - relaxed.value <= _tolerance(relaxed.value)

    def _with_duals(self, setting: Setting, limit: DualLimit) -> Relaxed | Checked:
        """Solve under a limit on the duals, again with a higher one if the layer exceeds it."""
        near, _ = self._study.dispatched(self._scenarios, self._plans[-1])
        setting = dataclasses.replace(setting, near=near)
        form = formulate(dataclasses.replace(setting, dual_limit=1.0))
        while True:
            limit.check(form, self._scenarios, self._plans)
            assumed, checked = limit.value, len(self._plans)
            found = self._tightened(dataclasses.replace(setting, dual_limit=assumed))
            limit.check(form, self._scenarios, self._plans[checked:])
            if isinstance(found, Checked) and found.outcome == "infeasible" and len(form.assumed):
                limit.widen()
            if limit.value == assumed:
                return found

    def _solved(self, setting: Setting) -> Relaxed | Checked:
        form = formulate(setting)
        solution = solve(form.program, allow_fallback=not form.ordered)
        if solution.outcome == "failed" and form.ordered:
            # The merit order is seldom worth the tenfold time of a slower solver.
            return self._solved(dataclasses.replace(setting, merit_order=False))
        if solution.point is None or not math.isfinite(solution.bound):
            return solution
        sizes = self._study.decisions.snapped(form.capacity.at(solution.point))
        self._meet(sizes)
        return Relaxed(solution.bound, sizes, form, solution)

    def _tightened(self, setting: Setting) -> Relaxed | Checked:
        best, rounds, deadline = self._solved(setting), self._effort.rounds, self._effort.deadline
        if isinstance(best, Checked) or not self._complete:
            return best
        budget = _WORK if rounds is None else math.inf
        for _ in range(_ROUNDS if rounds is None else rounds):
            capacities_only = tightening.work(best.form, False) > budget
            budget -= tightening.work(best.form, capacities_only)
            if budget < 0 or self._closed(best):
                break
            setting = tightening.narrowed(best.form, self.cutoff, deadline, capacities_only)
            found = self._solved(setting)
            if isinstance(found, Checked):
                break
            gain, best = found.value - best.value, max(found, best, key=lambda each: each.value)
            if best is not found or (rounds is None and gain <= _tolerance(best.value) / 10):
                break
        return best


def _tolerance(value: float) -> float:
    return _CLOSED * max(abs(value), 1.0)


def _found(result: Relaxed | Checked) -> Relaxed:
    """The relaxation, or the error that says why it has no solution."""
    if isinstance(result, Relaxed):
        return result
    if result.outcome == "infeasible":
        raise DispatchError("no capacities within their limits give every scenario a dispatch")
    if result.outcome == "unbounded":
        raise GridError(
            "the relaxation has no finite value: the loss rewards something that nothing limits. "
            "Give the extendable assets a max_capacity, and the others a finite capacity"
        )
    raise DispatchError("no solver gave a solution of the relaxation that passes our check")
