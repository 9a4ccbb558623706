"""Planning by cutting planes, which proves how near to the optimum of a convex problem it is."""

import math
import sys
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch

from gridlayers.errors import DispatchError, GridWarning
from gridlayers.expansion.cut_prices import CutPrices
from gridlayers.expansion.cutting import CuttingPlanes
from gridlayers.expansion.prices import Multipliers
from gridlayers.expansion.recourse import Recourse
from gridlayers.grid.table import Array
from gridlayers.planners.certificate import Certificate
from gridlayers.planners.method import ConvexMethod
from gridlayers.problem.landscape import Candidate
from gridlayers.problem.problem import Figures
from gridlayers.problem.result import relative_gap
from gridlayers.problem.windows import components

# Up to so many snapshots times components a pass takes milliseconds, so the default gap is finer.
_SMALL, _SMALL_GAP = 3_000, 1e-6
# The search aims within this share of the gap. The rest is for what the layer's tie-breaker costs.
_AIM = 0.98
# On a small secure grid, compiling the model for a missing limit costs as much as many passes. So
# each time it also gains the limits nearest to binding, up to so many rows over all the snapshots.
# More would save a few compilations, but slow every pass by more.
_SPARE_ROWS = 1200


class CutsPlanner(ConvexMethod):
    """The level method as a planner."""

    name = "cuts"

    def __init__(
        self, oracle: Recourse, certificate: Certificate, steps: int | None, interval: int | None
    ) -> None:
        super().__init__(oracle.problem, certificate, steps, interval)
        scenarios, decisions = self._problem.scenarios, self._problem.decisions
        work = len(scenarios) * scenarios.periods * components(scenarios.grid)
        self._oracle, self._small = oracle, certificate.gap is None and work <= _SMALL
        self._planes, self._exact = self._from(decisions.start), self.best
        self._prices = CutPrices(decisions, oracle.groups, len(scenarios))
        self._problem.watchlist.spare = _SPARE_ROWS // (len(scenarios) * scenarios.periods)

    def _from(self, sizes: Array) -> CuttingPlanes:
        gap = _SMALL_GAP if self._small else _AIM * self._gap
        return CuttingPlanes(self._oracle, self._problem.decisions, gap, sizes)

    def begin(self, sizes: Array) -> None:
        self._planes = self._from(sizes)
        self.best = self._exact = self._better(self._exact, sizes)
        if self.steps == 0:
            self._conclude("step limit")

    def advance(self) -> bool:
        planes, certificate = self._planes, self._certificate
        self._prices.add(planes.advance())
        self._take_over()
        if planes.reason or certificate.within(
            planes.best.objective, _AIM * (certificate.gap or 0)
        ):
            self._conclude("stalled")
        elif len(self.history) == self.steps:
            self._conclude("step limit")
        if self._due:
            planes.pause()
        return self._due

    def _take_over(self) -> None:
        planes, found = self._planes, self._planes.best
        self.history = planes.history
        self._certificate.restore((planes.bound, ()))
        if found.objective < self.best.figures.objective:
            self.best = Candidate(
                torch.tensor(found.sizes), Figures(found.objective, *found.figures)
            )

    def _conclude(self, reason: str) -> None:
        self.wind_up(quickly=False)
        objective = self.best.figures.objective
        closed = self._planes.closed(objective) or self._certificate.within(objective, self._gap)
        self.reason = "gap" if closed else reason
        if self.reason == "stalled":
            warnings.warn(
                f"the cuts stalled at a gap of {relative_gap(objective, self._planes.bound):.2%}: "
                "the solver is not accurate enough on this grid to prove more",
                GridWarning,
                stacklevel=2,
            )

    def wind_up(self, quickly: bool) -> None:
        """Unless ``quickly``, prune the best plan and have the layer evaluate it."""
        planes = self._planes
        if quickly:
            return
        for sizes, target in self._candidates():
            if self._exact.figures.objective <= target:
                break
            self._exact = self._better(self._exact, sizes)
        if math.isinf(self._exact.figures.objective):
            if planes.reason == "infeasible":
                raise self._problem.infeasibility(planes.centre.sizes)
            raise DispatchError(
                f"no feasible plan was found in {len(self.history)} passes; allow more of them"
            )
        self.best = self._exact
        # Only as far as this plan's free seed capacities require does the bound stay lowered.
        self._certificate.restore((min(planes.proved, self.best.figures.objective), ()))

    def _candidates(self) -> Iterator[tuple[Array, float]]:
        """Plans to try in turn, each with an objective that makes it not worth trying."""
        planes = self._planes
        best, centre, any_feasible = planes.best, planes.centre, sys.float_info.max
        if centre.violation and planes.reason in ("stalled", "infeasible"):
            # The search may have stuck just outside the edge, at the limit of a solver's accuracy.
            for money in np.array([0.5, 5.0]) * planes.tolerance(centre.objective):
                yield planes.with_margin(centre, money), centre.objective + money
        if math.isinf(best.objective):
            if planes.reason != "infeasible":  # It was stopped early, so buy ever more of a margin.
                for share in (0.01, 0.1, 1.0, 10.0):
                    yield planes.with_margin(centre, share * centre.magnitude), any_feasible
            return
        tolerance = planes.tolerance(best.objective)
        good = best.objective + (1 - _AIM) * tolerance
        if self._small and planes.minimiser is not None:
            yield planes.minimiser, -math.inf  # The very optimum, once the cuts are exact there.
        yield planes.pruned(best), good if self._small else planes.bound
        good = max(good, planes.proved + tolerance)
        for share in (0.1, 0.01):  # Some of the small assets may be needed.
            yield planes.pruned(best, share, (good - best.objective) / 2), good
        yield best.sizes, good
        # On the very edge of feasibility the layer may find no dispatch where the search did.
        for money in tolerance / 2 * 10.0 ** np.arange(5):
            yield planes.with_margin(best, money), best.objective + 1e-2 * best.magnitude

    def multipliers(self) -> Multipliers | None:
        """The dual solution that proves the bound, to within the wanted gap.

        None if there is no bound yet, or if it rests on cuts whose multipliers were not kept.
        """
        bound, found = self._planes.bound, self._prices.solution()
        tolerance = self._planes.tolerance(bound)
        if found is None or found[0] < bound - max(self._gap * abs(bound), tolerance):
            return None
        return found[1]

    def state_dict(self) -> dict[str, Any]:
        return self._oracle.state_dict() | {
            "planes": self._planes.state_dict(),
            "prices": self._prices.state_dict(finished=self.reason is not None),
            "points": [[point.sizes, list(point.figures)] for point in (self.best, self._exact)],
            "reason": self.reason,
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._planes.load_state_dict(state["planes"])
        self._prices.load_state_dict(state.get("prices", []))
        # Older files keep the penalty with the planes.
        self._oracle.load_state_dict(state["planes"] | state)
        self.best, self._exact = (
            Candidate(at, Figures(*figures)) for at, figures in state["points"]
        )
        self.history, self.reason = self._planes.history, state["reason"]

    def reproduces(self) -> bool:
        centre, problem = self._planes.centre, self._problem
        if not problem.devices or centre.violation or math.isinf(centre.objective):
            return True  # Only a device can change without the run's description changing.
        now = problem.decisions.investment(centre.sizes) + self._oracle(centre.sizes).value
        return math.isclose(now, centre.objective, rel_tol=1e-6, abs_tol=1e-6)
