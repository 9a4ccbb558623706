"""What every method's run has: checkpoints, ranks, progress, a time limit and Ctrl-C."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from tqdm.auto import tqdm

from gridlayers.errors import GridError
from gridlayers.grid.table import Array
from gridlayers.planners.certificate import Certificate
from gridlayers.planners.checkpoint import Checkpoint
from gridlayers.planners.method import GAP, ConvexMethod, Method
from gridlayers.planners.prices import with_prices
from gridlayers.planners.targets.report import with_targets
from gridlayers.problem.problem import Problem
from gridlayers.problem.result import Plan
from gridlayers.problem.summary import METHODS
from gridlayers.solvers.cutoff import OutOfTime

# What a checkpoint calls a start that convex problems chose, where the user gave none.
CONVEX = "convex"


class Run:
    """One call of ``gl.plan``, once its method is chosen, for the reason ``why``."""

    def __init__(
        self,
        problem: Problem,
        method: Method,
        certificate: Certificate,
        checkpoint: Checkpoint,
        why: str,
    ) -> None:
        self._problem, self._method, self._why = problem, method, why
        self._certificate, self._checkpoint = certificate, checkpoint

    def begin(self, start: str, first_point: Callable[[], Array]) -> None:
        """Resume from the checkpoint, or else begin at the point that ``start`` names."""
        problem, method, checkpoint = self._problem, self._method, self._checkpoint
        options = {"method": method.name, "start": start, "gap": self._certificate.gap}
        checkpoint.describe(problem, options | method.options())
        runs = problem.ranks.gather(checkpoint.run | {"grid": problem.grid.fingerprint})
        if differing := [key for key in runs[0] if any(r.get(key) != runs[0][key] for r in runs)]:
            raise GridError(
                f"the ranks called gl.plan with different {', '.join(differing)}; pass "
                "distributed=False to make a separate plan on each"
            )
        if method.room_for_layer:
            problem.baseline  # noqa: B018  (cached now, so that making a plan needs no other rank)
        if checkpoint.resume(method.load_state_dict, method.reproduces):
            self._certificate.restore(checkpoint.bound)
        else:
            try:
                method.begin(first_point())
            except OutOfTime as error:
                if start != CONVEX:  # The user chose it, and the plan must be no worse.
                    raise
                problem.ranks.leave(error)
                method.begin(problem.decisions.start)
            self._save()

    def finish(self, deadline: float, progress: bool) -> Plan:
        """Advance until a stopping rule holds, and return the best plan."""
        method, ranks = self._method, self._problem.ranks
        try:
            reason = self._advance(deadline, progress and ranks.rank == 0)
            self._certificate.complete(method.best.sizes.numpy())
        except OutOfTime as error:
            ranks.leave(error)
            if math.isinf(method.best.figures.objective):
                raise
            reason = "time limit"
        except (KeyboardInterrupt, SystemError) as error:
            if not is_interrupt(error):
                raise
            ranks.leave(KeyboardInterrupt())
            method.wind_up(quickly=True)
            if math.isinf(method.best.figures.objective):
                raise
            reason = "interrupted"
        return self._plan(reason)

    def _advance(self, deadline: float, progress: bool) -> str:
        method, done = self._method, len(self._method.history)
        unit = METHODS[method.name][1]
        with tqdm(
            total=method.steps, initial=done, desc="Planning", unit=unit, disable=not progress
        ) as bar:
            while method.reason is None and not self._problem.ranks.past(deadline):
                due = method.advance()
                bar.set_postfix_str(self._standing(), refresh=False)
                bar.update()
                if due:
                    self._save()
            bar.total = bar.n
        if method.reason is None:  # The same call goes on from here, with a new time limit.
            state = self._save()
            method.wind_up(quickly=False)
            self._save(state)
        return method.reason or "time limit"

    def _standing(self) -> str:
        objective, bound = self._method.best.figures.objective, self._certificate.value
        best = f"best {objective:,.1f} $/h" if math.isfinite(objective) else "none feasible yet"
        proved = [] if bound is None else [f"bound {bound:,.1f}"]
        return ", ".join([*self._method.standing(), best, *proved])

    def _save(self, state: dict[str, Any] | None = None) -> dict[str, Any] | None:
        """Write the best plan with the method's ``state``, by default the present one."""
        problem, method = self._problem, self._method
        if problem.grid.lines.secure:  # A resumed run starts every rank with the saved pairs.
            problem.watchlist.add(np.concatenate(problem.ranks.gather(problem.watchlist.pairs)))
        if state is None and self._checkpoint.kept:
            state = method.state_dict()
        feasible = math.isfinite(method.best.figures.objective)
        if feasible and self._checkpoint.kept:
            problem.baseline  # noqa: B018  (all ranks find it, though only one makes the plan)
        if state is not None and self._checkpoint.writes:
            plan = self._plan(method.reason or "interrupted") if feasible else None
            self._checkpoint.save(state, plan, self._certificate.own)
        return state

    def _plan(self, reason: str) -> Plan:
        method, certificate = self._method, self._certificate
        targets = method.targets()
        if met := all(row["met"] for row in targets):  # Only then does the bound apply.
            certificate.check(method.best.figures.objective)
        plan = self._problem.plan(
            self._problem.decisions.capacities(method.best.sizes),
            figures=method.best.figures,
            history=method.history,
            stop_reason=reason,
            lower_bound=certificate.value if met else None,
            assumptions=certificate.assumptions if met else (),
            method=method.name,
        )
        plan = dataclasses.replace(plan, method_reason=self._why)
        if targets:
            return with_targets(plan, targets)
        # Multipliers from further off would mislead, and better ones can be found on demand.
        precise = (certificate.gap or 0) <= GAP or certificate.within(plan.objective, GAP)
        if reason == "gap" and precise and isinstance(method, ConvexMethod):
            plan = with_prices(self._problem, plan, method.multipliers())
        wanted = GAP if certificate.gap is None else certificate.gap
        if (
            reason != "gap"
            or certificate.value is None
            or certificate.within(plan.objective, wanted)
        ):
            return plan
        note = (
            f"the relative gap is above {wanted:g}, but the objective is only "
            f"{plan.objective - certificate.value:.2g} $/h above the bound. Beside the costs that "
            "make it up, that is zero to the solver's accuracy"
        )
        return dataclasses.replace(plan, notes=(*plan.notes, note))


def is_interrupt(error: BaseException | None) -> bool:
    """Ctrl-C inside a compiled function arrives as the cause of a SystemError."""
    while isinstance(error, SystemError):
        error = error.__cause__
    return isinstance(error, KeyboardInterrupt)
