"""The level method on the capacities, with cuts from any oracle."""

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
_ACCURACY = 1e-7
# The level lies this share of the way from the bound to the best value. The share is halved, down
# to the least, after each step that gains most of what the model promised.
_LEVEL, _LEAST_LEVEL, _KEPT_PROMISE = 0.5, 0.1, 0.6
# A loose bound puts the level below the optimum, and steps overshoot. So a step promises at most
# these multiples of what the last one did, after a gain and after none.
_WIDER, _NARROWER = 2.5, 0.8
# But long steps raise the bound. Any may promise this share of the objective, and one in so many
# goes the whole way to the level.
_LEAST_TRUST, _FULL_EVERY = 0.005, 4
# At zero capacity an asset's multipliers say little. So each asset keeps a least size: together
# they cost this share of the gain aimed at, and none is above the second share of its scale.
_INTERIOR, _MOST_INTERIOR = 0.05, 0.01
# The metric counts an unbuilt asset as this share of its scale, and recalls so many passes' slopes.
_UNBUILT, _RECALLED = 0.03, 20
# A step adds at most so many times an asset's size. The level is raised until that is enough.
_REACH, _SHORTENINGS = 10.0, 12
# The penalty is raised while the best point breaks a constraint, at most so many times.
_MOST_RAISES = 8
# Passes in a row that may leave both the bound and the best point as they were.
_PATIENCE = 30
# An asset that is worth building to this many times its scale is worth building without end.
_ENDLESS = 1e8
_STATE = (
    *("bound", "history", "minimiser", "reason"),
    *("_next", "_level", "_promised", "_raises", "_idle", "_rounded", "_slopes", "_trust"),
)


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
    """A point that was tried. ``objective`` includes investment, and ``slope`` does not."""

    sizes: Array
    objective: float
    violation: float
    slope: Array
    figures: tuple[float, ...]


def cut_model(decisions: Decisions, groups: int) -> CutModel:
    """A model of the objective, with no cuts yet. It counts the cost of the starting capacities."""
    box = decisions.lower, decisions.upper, decisions.scale
    return CutModel(decisions.cost, *box, groups, (decisions.limits.normals, decisions.limits.most))


class CuttingPlanes:
    """Minimises investment plus an oracle's loss to within a relative ``gap``, a pass at a time.

    Call :meth:`run`, or :meth:`advance` until there is a ``reason``. The bound always holds.

    Attributes:
        best: The best feasible point; its objective is infinite until there is one.
        centre: The best point when the penalty is counted, near which the next one is sought.
        bound: No point within the limits has a lower objective.
        minimiser: Where the model of the cuts is least, if anywhere.
        history: The objective of each pass; infinite where it was infeasible.
        reason: ``"gap"``, ``"stalled"`` or ``"infeasible"`` once no further pass is of use.
    """

    def __init__(self, oracle: Oracle, decisions: Decisions, gap: float, start: Array) -> None:
        self.oracle, self.decisions, self.gap = oracle, decisions, gap
        self._model = cut_model(decisions, oracle.groups)
        self._seeds = SEED_CAPACITY * float(np.abs(decisions.cost).sum())
        self._most_floor = decisions.allowed(_MOST_INTERIOR * decisions.scale)
        self.best = self.centre = Trial(start, math.inf, 0.0, np.zeros(len(start)), ())
        self.bound, self.history = -math.inf, list[float]()
        self.minimiser: Array | None = None
        self.reason: str | None = None
        self._next = np.maximum(start, self._floor(math.inf))
        self._level, self._promised, self._slopes = _LEVEL, 0.0, list[Array]()
        self._raises, self._idle, self._rounded, self._trust = 0, 0, False, math.inf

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
        bound, height = self.bound, self._height(self.centre)
        response = self.evaluate(self._next)
        gain = height - self._height(self.centre)
        if self._promised:
            kept = gain > _KEPT_PROMISE * self._promised
            self._level = max(self._level / 2, _LEAST_LEVEL) if kept else _LEVEL
            self._trust = (
                _WIDER * self._promised
                if gain > 0
                else _NARROWER * min(self._trust, self._promised)
            )
        noise = self._noise(self._height(self.centre))
        self._idle = 0 if gain > noise or self.bound > bound + noise else self._idle + 1
        self._promised = 0.0
        tried, self._next = self._next, self._choose()
        if np.allclose(tried, self._next, rtol=1e-9, atol=0):  # That point gave no cut.
            self._next = (tried + self.centre.sizes) / 2
        return response

    def evaluate(self, sizes: Array) -> Response:
        """Add a point's cuts, and keep it if it is the best."""
        decisions = self.decisions
        response = self.oracle(sizes := decisions.allowed(sizes))
        objective = decisions.investment(sizes) + response.value
        slope = response.cuts.slopes.sum(axis=0)
        self._slopes = [*self._slopes, np.nan_to_num(decisions.cost + slope)][-_RECALLED:]
        trial = Trial(sizes, objective, response.violation, slope, response.figures)
        if self._height(trial) < self._height(self.centre):
            self.centre, self._rounded = trial, False
        if response.feasible and objective < self.best.objective:
            self.best = trial
        self.history.append(objective if response.feasible else math.inf)
        self.add(response.cuts)
        return response

    def add(self, cuts: Cuts) -> None:
        """Add cuts, and raise the bound."""
        decisions = self.decisions
        self._model.add(cuts)
        least, self.minimiser, *_ = self._model.minimum()
        if math.isfinite(least):
            proved = least - float(decisions.cost @ decisions.start)
            self.bound = max(self.bound, proved - self._noise(proved))

    def _height(self, trial: Trial) -> float:
        return trial.objective + self.oracle.penalty * trial.violation

    def _noise(self, objective: float) -> float:
        """An objective's error, and the cost of the seed capacities that it gets free."""
        return self._error(objective) + self._seeds

    def _error(self, objective: float) -> float:
        added = np.abs(self.centre.sizes - self.decisions.start)
        return _ACCURACY * float(abs(objective) + np.abs(self.decisions.cost) @ added + 1)

    def closed(self, objective: float, share: float = 1.0) -> bool:
        """Whether an objective is within ``share`` of the wanted gap, or as near as can be told."""
        # The bound was lowered by both of these, so no gap closes without a margin over them.
        least = 4 * self._error(objective) + 1.25 * self._seeds
        allowed = max(share * self.gap * abs(objective), least)
        return math.isfinite(objective) and objective - self.bound <= allowed

    def _choose(self) -> Array:
        centre, height = self.centre, self._height(self.centre)
        if self.closed(self.best.objective):
            self.reason = "gap"
        elif self._idle >= _PATIENCE or self._raises >= _MOST_RAISES or math.isinf(height):
            self.reason = "stalled" if math.isfinite(self.best.objective) else "infeasible"
        elif centre.violation:
            # Under a penalty that is twice what is needed, the gap would be wider than this.
            too_low = height - self.bound < self.oracle.penalty * centre.violation / 2
            solved = self.closed(height, 0.5)
            if too_low or (solved and self._rounded):
                self.oracle.raise_penalty()
                self._raises, self._idle, self._rounded = self._raises + 1, 0, False
                self.centre = min(centre, self.best, key=self._height)
                return centre.sizes
            if solved:
                self._rounded = True
                return self.rounded_up(centre, 0.4 * self.gap)
        return centre.sizes if self.reason else self._projection()

    def _projection(self) -> Array:
        """The level method's next point."""
        decisions, centre, height = self.decisions, self.centre, self._height(self.centre)
        far = centre.sizes > _ENDLESS * decisions.scale + decisions.start
        for asset in np.flatnonzero(far & np.isinf(decisions.upper)).tolist():
            raise GridError(
                f"the objective falls without end as {decisions.describe(asset)} grows; give it a "
                "max_capacity or a capital_cost, or limit what it can earn"
            )
        size = decisions.scale + centre.sizes - decisions.lower
        if math.isfinite(self.bound):
            drop = (1 - self._level) * (height - self.bound)
        else:  # The cuts enclose no minimum yet. Aim for the gain of doubling each useful asset.
            room = np.minimum(decisions.upper - centre.sizes, size)
            drop = max(float((-decisions.cost - centre.slope).clip(0) @ room), abs(height) / 10)
        if len(self.history) % _FULL_EVERY:
            drop = min(drop, max(self._trust, _LEAST_TRUST * abs(height)))
        metric = self._metric()
        ceiling = np.minimum(decisions.upper, centre.sizes + _REACH * size)
        for _ in range(_SHORTENINGS):
            level = height - drop + float(decisions.cost @ decisions.start)
            found = self._model.nearest(centre.sizes, level, metric, self._floor(drop), ceiling)
            if found is not None:
                self._promised = drop
                return decisions.snapped(found, 1e-7 * decisions.scale)
            drop /= 4
        return centre.sizes if self.minimiser is None else (centre.sizes + self.minimiser) / 2

    def _metric(self) -> Array:
        """The change in each asset that counts as a step of one.

        As in mirror descent, an asset moves freely once it is large; and as in AdaGrad, it moves
        little if its slopes have been steep. Most assets stay unbuilt, so this keeps steps from
        straying among their many kinks.
        """
        decisions = self.decisions
        money = float(np.mean(np.abs(decisions.cost) * decisions.scale)) or 1.0
        slopes = np.sqrt(np.mean(np.square(self._slopes), axis=0)) + 1e-3 * money / decisions.scale
        return np.sqrt(
            (self.centre.sizes - decisions.lower + _UNBUILT * decisions.scale) / slopes * money
        )

    def _floor(self, drop: float) -> Array:
        decisions = self.decisions
        spent = float(np.abs(decisions.cost) @ decisions.scale) or 1.0
        share = min(_INTERIOR * drop / spent, _MOST_INTERIOR)
        return (share * decisions.scale).clip(decisions.lower, self._most_floor)

    def tidied(self, trial: Trial, share: float = 0.1, money: float | None = None) -> Array:
        """A point without what is left of the least sizes: assets that cost a ``share`` of the gap.

        Given ``money``, that and what is saved are spent on the other assets, to keep it feasible.
        """
        decisions, extra = self.decisions, trial.sizes - self.decisions.lower
        leftover = extra < 2 * _MOST_INTERIOR * decisions.scale
        leftover &= np.abs(decisions.cost) * extra < share * self.gap * abs(trial.objective)
        kept, spent = np.where(leftover, 0.0, extra), decisions.cost.clip(0) * extra
        if money is not None and spent[~leftover].any():
            kept *= 1 + (money + spent[leftover].sum()) / spent[~leftover].sum()
        return decisions.projected(decisions.lower + kept)

    def rounded_up(self, trial: Trial, share: float) -> Array:
        """A point near one on the edge of feasibility, at about ``share`` of its objective more.

        Each asset moves by the same share of its size, in the direction that its slope favours.
        """
        decisions = self.decisions
        move = np.where(trial.slope > 0, -1.0, 1.0) * trial.sizes
        move = np.where(trial.slope < 0, np.maximum(move, 1e-3 * decisions.scale), move)
        spent = float(np.abs(decisions.cost) @ np.abs(move))
        length = share * min(abs(trial.objective) / spent, 10.0) if spent else share
        return decisions.projected(trial.sizes + length * move)

    def pause(self) -> None:
        """Drop what :meth:`state_dict` leaves out, so that a run resumed here goes the same way."""
        self._model.forget_basis()

    def state_dict(self) -> dict[str, Any]:
        """All that the remaining passes depend on, but the oracle."""
        model = self._model
        return {name: getattr(self, name) for name in _STATE} | {
            "cuts": [model.offsets, model.slopes, model.group],
            "trials": [list(self.best), list(self.centre)],
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Continue from :meth:`state_dict`."""
        for name in _STATE:
            setattr(self, name, state[name])
        self._model.add(Cuts(*state["cuts"][:2]), state["cuts"][2])
        self.best, self.centre = (Trial(*trial) for trial in state["trials"])
