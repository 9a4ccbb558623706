"""The level method on the capacities, with cuts from any oracle.

A *pass* asks the oracle for the loss and for cuts at one point. The least objective that the cuts
allow is a lower bound. The next point is the projection of the *centre*, the best point so far,
onto the set where the cuts' model is at a *level* between that bound and the centre's objective.

Broken constraints are charged an exact penalty. The objective with that charge is the *merit*.
"""

import math
from typing import Any, NamedTuple, Protocol

import numpy as np

from gridlayers.errors import GridError
from gridlayers.grid.table import Array
from gridlayers.layer.builder import SEED_CAPACITY
from gridlayers.problem.decisions import Decisions
from gridlayers.problem.ranks import Ranks
from gridlayers.solvers.level.model import CutModel, Cuts

# Objectives are accurate to about this share of their terms. The bound is lowered by as much.
ACCURACY = 1e-7
# The level lies this share of the way from the bound to the centre. Where the model is accurate
# that only halves the gap in each pass. So the share is halved, down to the least, after each step
# whose actual reduction is at least the last share of the predicted one.
_LEVEL, _LEAST_LEVEL, _GOOD_RATIO = 0.5, 0.1, 0.6
# At zero capacity an asset's multipliers are not unique, and give weak cuts. So each asset keeps a
# floor, without which grids of many assets take several times the passes. Together the floors cost
# this share of the predicted reduction, and none is above the second share of its asset's scale.
_FLOOR_COST, _HIGHEST_FLOOR = 0.05, 0.01
# The metric counts an unbuilt asset as this share of its scale, or it could never move.
_UNBUILT = 0.03
# A step adds at most so many times an asset's size, since nothing else limits it before there is a
# bound. While the level is out of reach, the predicted reduction is quartered, so many times.
_REACH, _SHORTENINGS = 10.0, 12
# After so many raises the penalty dwarfs the costs by more than a solver can resolve.
_MOST_RAISES = 8
# Passes in a row that may leave both the bound and the centre as they were.
_PATIENCE = 30
# An asset that is worth building to this many times its scale is worth building without end.
_ENDLESS = 1e8
# The attributes that a checkpoint keeps, by their keys in it.
_STATE = {
    "bound": "proved",
    "history": "history",
    "minimiser": "minimiser",
    "reason": "reason",
    "_next": "_next",
    "_level": "_level",
    "_promised": "_predicted_reduction",
    "_raises": "_raises",
    "_idle": "_idle",
    "_rounded": "_tried_restoring",
    "_slopes": "_slopes",
}


class Contribution(NamedTuple):
    """The multipliers behind a response's cuts, for the scenarios in ``rows``.

    Attributes:
        groups: The group into whose cut each scenario went.
        weights: Its weight in that cut, over its probability.
        prices: Its multipliers by name, each with the scenarios on the first axis.
    """

    rows: Array
    groups: Array
    weights: Array
    prices: dict[str, Array]


class Response(NamedTuple):
    """What an oracle finds at one point.

    Attributes:
        value: The loss, without investment and penalty; infinite if it could not be found.
        violation: By how much constraints are broken. The penalty is paid on this.
        cuts: Below each group's part of the loss, at every feasible point.
        figures: Anything else worth keeping of the point.
        magnitude: The sum of the value's terms without their signs, if the oracle knows it.
    """

    value: float
    violation: float
    feasible: bool
    cuts: Cuts
    figures: tuple[float, ...] = ()
    magnitude: float = 0.0
    contributions: tuple[Contribution, ...] = ()


class Oracle(Protocol):
    """A convex loss that is a sum of ``groups``, with a ``penalty`` on broken constraints."""

    groups: int

    @property
    def penalty(self) -> float: ...

    def raise_penalty(self) -> None: ...

    def __call__(self, sizes: Array) -> Response: ...


class Trial(NamedTuple):
    """A point that was tried. ``objective`` and ``magnitude`` include investment; ``slope`` not."""

    sizes: Array
    objective: float
    violation: float
    slope: Array
    figures: tuple[float, ...]
    magnitude: float = 0.0


def cut_model(decisions: Decisions, groups: int) -> CutModel:
    """A model of the objective, with no cuts yet. It counts the cost of the starting capacities."""
    box = decisions.lower, decisions.upper, decisions.scale
    return CutModel(decisions.cost, *box, groups, (decisions.limits.normals, decisions.limits.most))


class CuttingPlanes:
    """Minimises investment plus an oracle's loss to within a relative ``gap``, a pass at a time.

    Call :meth:`run`, or :meth:`advance` until there is a ``reason``. The bound always holds.

    Attributes:
        best: The best feasible point; its objective is infinite until there is one.
        centre: The point of least merit, near which the next one is sought.
        proved: No point within the limits has a lower objective.
        minimiser: Where the model of the cuts is least, if anywhere.
        history: The objective of each pass; infinite where it was infeasible.
        reason: ``"gap"``, ``"stalled"`` or ``"infeasible"`` once no further pass is of use.
    """

    def __init__(self, oracle: Oracle, decisions: Decisions, gap: float, start: Array) -> None:
        self.oracle, self.decisions, self.gap = oracle, decisions, gap
        self._model = cut_model(decisions, oracle.groups)
        self._highest_floor = decisions.allowed(_HIGHEST_FLOOR * decisions.scale)
        self.best = self.centre = Trial(start, math.inf, 0.0, np.zeros(len(start)), ())
        self.proved, self.history = -math.inf, list[float]()
        self.minimiser: Array | None = None
        self.reason: str | None = None
        self._next = np.maximum(start, self._floor(math.inf))
        self._level, self._predicted_reduction, self._slopes = _LEVEL, 0.0, list[Array]()
        self._raises, self._idle, self._tried_restoring = 0, 0, False

    @property
    def bound(self) -> float:
        """A bound on what the layer finds too, which gives unbuilt assets a free seed capacity."""
        return self.proved - SEED_CAPACITY * float(np.abs(self.decisions.cost).sum())

    def run(
        self,
        ranks: Ranks,
        deadline: float = math.inf,
        *,
        passes: int | None = None,
        need_bound: bool = False,
    ) -> None:
        """Advance until there is a ``reason``, the ``deadline`` has come or ``passes`` are made.

        Args:
            deadline: A value of ``time.monotonic()``, on any of the ``ranks``.
            need_bound: Go on past the deadline until the bound is finite.
        """
        last = math.inf if passes is None else len(self.history) + passes
        while self.reason is None and len(self.history) < last:
            if ranks.past(deadline) and (math.isfinite(self.bound) or not need_bound):
                return
            self.advance()

    def advance(self) -> Response:
        """Make one pass, and choose the next point or a ``reason`` to stop."""
        proved, merit, tried = self.proved, self._merit(self.centre), self._next
        response = self.evaluate(tried)
        reduction = merit - self._merit(self.centre)
        if self._predicted_reduction:
            accurate = reduction > _GOOD_RATIO * self._predicted_reduction
            self._level = max(self._level / 2, _LEAST_LEVEL) if accurate else _LEVEL
        error = self._error(self._merit(self.centre))
        self._idle = 0 if reduction > error or self.proved > proved + error else self._idle + 1
        self._predicted_reduction, self.reason = 0.0, self._reason_to_stop()
        if self.reason is None:
            self._next = (
                self._towards_feasibility() if self.centre.violation else self._projection()
            )
            if np.allclose(tried, self._next, rtol=1e-9, atol=0):
                self._next = self._instead_of(tried)
        return response

    def evaluate(self, sizes: Array) -> Response:
        """Add a point's cuts, keep it if it is the best, and raise the bound."""
        decisions = self.decisions
        response = self.oracle(sizes := decisions.allowed(sizes))
        objective = decisions.investment(sizes) + response.value
        magnitude = response.magnitude + float(
            np.abs(decisions.cost * (sizes - decisions.start)).sum()
        )
        slope = response.cuts.slopes.sum(axis=0)
        self._slopes.append(np.nan_to_num(decisions.cost + slope))
        trial = Trial(sizes, objective, response.violation, slope, response.figures, magnitude)
        if self._merit(trial) < self._merit(self.centre):
            self.centre, self._tried_restoring = trial, False
        if response.feasible and objective < self.best.objective:
            self.best = trial
        self.history.append(objective if response.feasible else math.inf)
        self._model.add(response.cuts)
        least, self.minimiser, *_ = self._model.minimum()
        if math.isfinite(least):
            proved = least - float(decisions.cost @ decisions.start)
            self.proved = max(self.proved, proved - self._error(proved))
        return response

    def _merit(self, trial: Trial) -> float:
        return trial.objective + self.oracle.penalty * trial.violation

    def _error(self, objective: float) -> float:
        """How far off an objective near the centre may be. Its terms may cancel."""
        return ACCURACY * (max(abs(objective), self.centre.magnitude) + 1)

    def tolerance(self, objective: float) -> float:
        """The wanted gap in $/h, or near an objective of zero the least that can be resolved."""
        # The bound was lowered by the error, so no gap closes without a margin over that.
        return max(self.gap * abs(objective), 4 * self._error(objective))

    def closed(self, objective: float, share: float = 1.0) -> bool:
        """Whether an objective is within ``share`` of the :meth:`tolerance` of the bound."""
        allowed = share * self.tolerance(objective)
        return math.isfinite(objective) and objective - self.proved <= allowed

    def _reason_to_stop(self) -> str | None:
        if self.closed(self.best.objective):
            return "gap"
        exhausted = self._idle >= _PATIENCE or self._raises >= _MOST_RAISES
        if exhausted or math.isinf(self._merit(self.centre)):
            return "stalled" if math.isfinite(self.best.objective) else "infeasible"
        return None

    def _instead_of(self, tried: Array) -> Array:
        """Another point, when the search would repeat its last one."""
        at_centre = np.allclose(tried, self.centre.sizes, rtol=1e-9, atol=0)
        if at_centre and self._idle and self.minimiser is not None:
            return self.minimiser  # The step was lost in rounding. Kelley's is never too short.
        return (tried + self.centre.sizes) / 2  # That point gave no cut.

    def _towards_feasibility(self) -> Array:
        """The next point while the centre breaks a constraint."""
        centre, merit = self.centre, self._merit(self.centre)
        # Under a penalty that is twice what is needed, the gap would be wider than this.
        penalty_is_low = merit - self.proved < self.oracle.penalty * centre.violation / 2
        converged = self.closed(merit, 0.5)
        if penalty_is_low or (converged and self._tried_restoring):
            self.oracle.raise_penalty()
            self._raises, self._idle, self._tried_restoring = self._raises + 1, 0, False
            self.centre = min(centre, self.best, key=self._merit)
            return centre.sizes
        if converged:  # Iterates near the edge from outside, so spend the rest of the gap to cross.
            self._tried_restoring = True
            return self.with_margin(centre, 0.4 * self.tolerance(merit))
        return self._projection()

    def _projection(self) -> Array:
        """The level method's next point."""
        decisions, centre, merit = self.decisions, self.centre, self._merit(self.centre)
        far = centre.sizes > _ENDLESS * decisions.scale + decisions.start
        for asset in np.flatnonzero(far & np.isinf(decisions.upper)).tolist():
            raise GridError(
                f"the objective falls without end as {decisions.describe(asset)} grows; give it a "
                "max_capacity or a capital_cost, or limit what it can earn"
            )
        size = decisions.scale + centre.sizes - decisions.lower
        if math.isfinite(self.proved):
            reduction = (1 - self._level) * (merit - self.proved)
        else:  # The cuts enclose no minimum yet. Aim for the gain of doubling each useful asset.
            room = np.minimum(decisions.upper - centre.sizes, size)
            gain = float((-decisions.cost - centre.slope).clip(0) @ room)
            reduction = max(gain, abs(merit) / 10, centre.magnitude / 10)
        metric = self._metric()
        ceiling = np.minimum(decisions.upper, centre.sizes + _REACH * size)
        for _ in range(_SHORTENINGS):
            level = merit - reduction + float(decisions.cost @ decisions.start)
            floor = self._floor(reduction)
            found = self._model.nearest(centre.sizes, level, metric, floor, ceiling)
            if found is not None:
                self._predicted_reduction = reduction
                return decisions.snapped(found, 1e-7 * decisions.scale)
            reduction /= 4
        return centre.sizes if self.minimiser is None else (centre.sizes + self.minimiser) / 2

    def _metric(self) -> Array:
        """The change in each asset that counts as a step of one.

        As in mirror descent, an asset moves freely once it is large; and as in AdaGrad, it moves
        little if its slopes have been steep. Most assets stay unbuilt, so this keeps steps from
        straying among their many kinks. Without either part, some grids take 1.5 times the passes.
        """
        decisions = self.decisions
        money = float(np.mean(np.abs(decisions.cost) * decisions.scale)) or 1.0
        slopes = np.sqrt(np.mean(np.square(self._slopes), axis=0)) + 1e-3 * money / decisions.scale
        return np.sqrt(
            (self.centre.sizes - decisions.lower + _UNBUILT * decisions.scale) / slopes * money
        )

    def _floor(self, reduction: float) -> Array:
        """The least sizes for a step that predicts this reduction."""
        decisions = self.decisions
        spent = float(np.abs(decisions.cost) @ decisions.scale) or 1.0
        share = min(_FLOOR_COST * reduction / spent, _HIGHEST_FLOOR)
        floor = (share * decisions.scale).clip(decisions.lower, self._highest_floor)
        # An asset that raises the loss, as a plant that must run can, may be feasible only unbuilt.
        return np.where(self.centre.slope > decisions.cost.clip(0), decisions.lower, floor)

    def _negligible(self, trial: Trial, money: float) -> Array:
        """The assets that are near their floors, and cost less than ``money`` there."""
        decisions, extra = self.decisions, trial.sizes - self.decisions.lower
        small = extra < 2 * _HIGHEST_FLOOR * decisions.scale
        return small & (np.abs(decisions.cost) * extra < money)

    def pruned(self, trial: Trial, share: float = 0.1, money: float | None = None) -> Array:
        """A point without what is left of the floors: assets that cost a ``share`` of the gap.

        Given ``money``, that and what is saved are spent on the other assets, to keep it feasible.
        """
        decisions, extra = self.decisions, trial.sizes - self.decisions.lower
        dropped = self._negligible(trial, share * self.tolerance(trial.objective))
        kept, spent = np.where(dropped, 0.0, extra), decisions.cost.clip(0) * extra
        if money is not None and spent[~dropped].any():
            kept *= 1 + (money + spent[dropped].sum()) / spent[~dropped].sum()
        return decisions.projected(decisions.lower + kept)

    def with_margin(self, trial: Trial, money: float) -> Array:
        """A point further inside the feasible set than one on its edge, for about ``money`` more.

        Each asset moves by the same share of its size, in the direction that its slope favours.
        One that should shrink and is negligible goes altogether.
        """
        decisions, harmful = self.decisions, trial.slope > self.decisions.cost.clip(0)
        move = np.where(trial.slope > 0, -1.0, 1.0) * trial.sizes
        move = np.where(trial.slope < 0, np.maximum(move, 1e-3 * decisions.scale), move)
        spent = float(np.abs(decisions.cost) @ np.abs(move))
        moved = trial.sizes + move * (min(money / spent, 10.0) if spent else self.gap)
        dropped = harmful & self._negligible(trial, money)
        return decisions.projected(np.where(dropped, decisions.lower, moved))

    def pause(self) -> None:
        """Drop what :meth:`state_dict` leaves out, so that a run resumed here goes the same way."""
        self._model.forget_basis()

    def state_dict(self) -> dict[str, Any]:
        """All that the remaining passes depend on, but the oracle."""
        model = self._model
        return {key: getattr(self, name) for key, name in _STATE.items()} | {
            "cuts": [model.offsets, model.slopes, model.group],
            "trials": [list(self.best), list(self.centre)],
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Continue from :meth:`state_dict`."""
        for key, name in _STATE.items():
            setattr(self, name, state[key])
        self._model.add(Cuts(*state["cuts"][:2]), state["cuts"][2])
        self.best, self.centre = (Trial(*trial) for trial in state["trials"])
