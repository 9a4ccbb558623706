"""Planning by the joint method, which proves how near to the optimum of a convex problem it is."""

import math
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from gridlayers.errors import DispatchError, GridWarning
from gridlayers.expansion.joint import JointMethod
from gridlayers.expansion.prices import Multipliers
from gridlayers.expansion.work import Estimate
from gridlayers.grid.table import Array
from gridlayers.planners.certificate import Certificate
from gridlayers.planners.method import GAP, ConvexMethod
from gridlayers.problem.landscape import Candidate
from gridlayers.problem.problem import Figures
from gridlayers.problem.ranks import Ranks
from gridlayers.problem.result import relative_gap
from gridlayers.solvers.interface import fallback

# Where an iteration takes less than so many seconds, the default is to go on to the very optimum.
_BRIEF, _FINE_GAP = 0.01, 1e-9
# After a plan that misses the gap, the next is tried once the distance has shrunk to this share.
_NEXT_TRY = 0.3
# An iterate may fall just short of feasible capacities. It is then enlarged by these shares.
_MARGINS = (1e-6, 1e-4, 1e-2, 1.0)


class JointPlanner(ConvexMethod):
    """The joint method as a planner."""

    name, room_for_layer = "joint", False

    def __init__(
        self, joint: JointMethod, certificate: Certificate, steps: int | None, interval: int | None
    ) -> None:
        super().__init__(joint.convex.problem, certificate, steps, interval)
        self._joint, self._brief = joint, Estimate(joint.convex).iteration < _BRIEF
        self._fine = self._brief and certificate.gap is None
        self._aim = _FINE_GAP if self._fine else self._gap
        self._untried: list[Array] = []
        self._candidates: list[Array] = []

    def begin(self, sizes: Array) -> None:
        """The method needs no start, but the plan will be no worse than these capacities."""
        if self._joint.large:
            self._untried = [sizes]
        else:
            self._evaluate(sizes)
            self._joint.secured()  # The outages that matter at the start probably go on mattering.
        if self.steps == 0:
            self.wind_up(quickly=False)
            self.reason = "step limit"

    def advance(self) -> bool:
        joint, problem = self._joint, self._problem
        if joint.large:  # They take turns, so a plan that misses the gap costs a second set-up.
            problem.release_layer()
        joint.advance()
        self.history.append(joint.objective)
        last = len(self.history) == self.steps
        if last or joint.stalled or joint.within(self._aim):
            self._settle(final=last or joint.stalled)
            self.reason = self._verdict(last)
            if self.reason:
                self._require_plan()
            if self.reason == "stalled":
                gap = relative_gap(self.best.figures.objective, joint.bound)
                warnings.warn(
                    f"the joint method stalled at a gap of {gap:.2%}: it is not accurate enough "
                    "on this grid to prove more. Try method='cuts'",
                    GridWarning,
                    stacklevel=2,
                )
        elif joint.within(GAP) and not joint.large and (self._brief or math.isinf(joint.bound)):
            # At the very optimum, rounding can make an unlimited asset seem to pay without end.
            joint.prove()
        return self._due

    def _verdict(self, last: bool) -> str | None:
        """Why to stop now that a plan has been evaluated, or None to go on."""
        joint, objective = self._joint, self.best.figures.objective
        closed = self._closed(objective) or self._certificate.within(objective, self._gap)
        if closed and (last or not self._fine):
            return "gap"
        # The layer may have met limits after outages that the method lacked. It then begins again.
        if joint.secured():
            if closed:
                return "gap"
            if joint.stalled:
                return "stalled"
            self._aim = _NEXT_TRY * joint.distance / (abs(joint.objective) or 1.0)
        return "step limit" if last else None

    def wind_up(self, quickly: bool) -> None:
        """Evaluate the iterate; if ``quickly``, only once and without any other rank."""
        if not quickly:
            self._settle(final=True)
            self._require_plan()
            return
        found = self._joint.interrupted() or self._candidates[-1:]
        self._joint.release()
        self._problem.ranks = Ranks()
        for sizes in [*self._untried, *found]:
            self._evaluate(sizes)
        self._certificate.restore((self._joint.lowered, ()))

    def _settle(self, final: bool) -> None:
        """Prove a bound, and have the layer evaluate capacities until they close the gap."""
        joint = self._joint
        if math.isfinite(joint.distance):
            self._candidates = [joint.purified(sizes := joint.conclude()), sizes]
        elif joint.large:
            joint.release()
        while self._untried:
            self._evaluate(self._untried[-1])
            self._untried.pop()
        self._certificate.restore((joint.lowered, ()))
        # Where the kernel stalls, a slower solver may take far longer than all the iterations.
        with fallback(self._brief):
            for sizes in self._worth_trying(self._candidates, final):
                self._evaluate(sizes)
        if final and not self._brief and not self._reached(_MARGINS[-2]):
            for sizes in self._candidates[-1:]:
                self._evaluate(sizes)
        if self._closed(objective := self.best.figures.objective):
            # No other plan will follow, so the bound stays lowered only as far as this one needs.
            self._certificate.restore((min(joint.bound, objective), ()))

    def _worth_trying(self, candidates: list[Array], final: bool) -> Iterator[Array]:
        decisions, before = self._problem.decisions, self.best.figures.objective
        for number, sizes in enumerate(candidates):
            if not (number and np.array_equal(sizes, candidates[0])):
                yield sizes
            objective = self.best.figures.objective
            # A start that is merely within the gap should not keep out a better plan.
            if self._closed(objective) and (objective < before or number):
                return
        for share in _MARGINS if final and candidates else ():
            if self._reached(share):
                return
            yield decisions.lower + (candidates[-1] - decisions.lower) * (1 + share)

    def _reached(self, share: float) -> bool:
        """Whether the best plan is as good as the iterate, but for a share of its terms."""
        joint, objective = self._joint, self.best.figures.objective
        return self._closed(objective) or objective <= joint.objective + share * joint.magnitude

    def _closed(self, objective: float) -> bool:
        """Whether an objective is within the gap, or as near to the bound as can be told."""
        allowed = max(self._gap * abs(objective), 4 * self._joint.error)
        return math.isfinite(objective) and objective - self._joint.bound <= allowed

    def _evaluate(self, sizes: Array) -> None:
        self.best = self._better(self.best, sizes)

    def _require_plan(self) -> None:
        if math.isinf(self.best.figures.objective):
            remedy = "try method='cuts'" if self._joint.stalled else "allow more of them"
            raise DispatchError(
                f"no feasible plan was found in {len(self.history)} iterations; {remedy}"
            )

    def standing(self) -> list[str]:
        joint = self._joint
        return [f"near {joint.objective:,.1f} $/h", f"within about {joint.distance:,.2g}"]

    def multipliers(self) -> Multipliers | None:
        return self._joint.multipliers()

    def state_dict(self) -> dict[str, Any]:
        return {
            "method": self._joint.state_dict(finished=self.reason is not None),
            "best": [self.best.sizes, list(self.best.figures)],
            "untried": self._untried,
            "history": self.history,
            "aim": self._aim,
            "reason": self.reason,
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._joint.load_state_dict(state["method"])
        self.best = Candidate(state["best"][0], Figures(*state["best"][1]))
        self._untried, self.history = state["untried"], state["history"]
        self._aim, self.reason = state["aim"], state["reason"]
        if math.isfinite(self.best.figures.objective):
            self._problem.baseline  # noqa: B018  (so that making a plan needs no other rank)

    def reproduces(self) -> bool:
        problem, (sizes, figures) = self._problem, self.best
        if not problem.devices or math.isinf(figures.objective):
            return True  # Only a device can change without the run's description changing.
        (now,) = problem.objectives([problem.decisions.capacities(sizes)])
        return math.isclose(now, figures.objective, rel_tol=1e-6, abs_tol=1e-6)
