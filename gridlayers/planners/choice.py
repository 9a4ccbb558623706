"""Which method plans a problem, on which scenarios, and why."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

from gridlayers.errors import GridError
from gridlayers.expansion.convex import NOT_LINEAR, ConvexProblem, DoesNotFit, exactly_convex
from gridlayers.expansion.joint import JointMethod
from gridlayers.expansion.recourse import Recourse
from gridlayers.expansion.work import Estimate
from gridlayers.grid.grid import Grid
from gridlayers.grid.scenarios import ScenarioDataset
from gridlayers.losses.algebra import LossLike, Target
from gridlayers.planners.checkpoint import Checkpoint
from gridlayers.problem.problem import Problem, compares_scenarios
from gridlayers.problem.windows import (
    daily_periods,
    default_periods,
    default_scenarios,
    is_seasonal,
    uncut_periods,
)

# The values of the descent's options that suit every method.
_USUAL: dict[str, tuple[Any, ...]] = {
    "seed": (0,),
    "samples": (8,),
    "tolerance": (1e-3,),
    "start": ("current",),
    "solver": ("auto", "torch", "piqp"),
}


class Choice(NamedTuple):
    """A method, and the problem on the scenarios that it takes.

    Attributes:
        why: The reason, as a clause.
        solver: The joint method, or the oracle of the cuts, once that has been set up.
    """

    method: str
    why: str
    problem: Problem
    solver: JointMethod | Recourse | None = None


def descent_options(**given: Any) -> dict[str, Any]:
    """Of some of ``gl.plan``'s options, those that ask for what only the descent does."""
    if not isinstance(given.get("start"), str):  # Every method's plan is no worse than its start.
        given.pop("start", None)
    return {
        name: value
        for name, value in given.items()
        if value is not None and value not in _USUAL.get(name, ())
    }


class Request:
    """What a call of ``gl.plan`` says that bears on the choice.

    Args:
        options: What :func:`descent_options` gives. ``steps`` counts only if no method is named.
        targets: With any, only the descent will do.
        arguments: The rest of a :class:`Problem`'s.
    """

    def __init__(
        self,
        grid: Grid,
        loss: LossLike,
        scenarios: ScenarioDataset | None,
        method: str,
        options: Mapping[str, Any],
        saved: Checkpoint,
        targets: Sequence[Target] = (),
        **arguments: Any,
    ) -> None:
        self._grid, self._loss, self._scenarios, self._arguments = grid, loss, scenarios, arguments
        self._method, self._options, self._saved = method, options, saved
        self._targets = targets
        self._ranked = compares_scenarios(loss) or any(compares_scenarios(t.loss) for t in targets)
        self._periods = self._whole_periods = 0  # They differ if the default cuts the horizon.
        if scenarios is None and isinstance(grid, Grid):
            self._periods = self._whole_periods = default_periods(grid, self._ranked)
            if not self._ranked or len(grid.outcomes) > 1:  # Otherwise it ranks the days.
                self._whole_periods = max(uncut_periods(grid), self._periods)

    def intended(self) -> Choice:
        """The method asked for, the one that a checkpoint began with, or else the quickest.

        This sets nothing up, so it cannot tell whether custom devices suit the method.
        """
        method, why = self._method, "it was asked for"
        if self._targets:
            if method not in ("auto", "gradient"):
                raise GridError(f"targets are for the descent, not for method={method!r}")
            why = why if method == "gradient" else "only it plans to targets"
            return Choice("gradient", why, self._windowed)
        for name, value in self._options.items():
            if method == "auto":
                why = f"only it honours {name}={value!r}"
                # With no step to take, a plan is only evaluated, and that needs no windows.
                whole = self._options == {"steps": 0} and self._cuts_seasons
                whole = whole and not self._saved.saved
                return Choice("gradient", why, self._whole if whole else self._windowed)
            if method != "gradient" and name != "steps":
                raise GridError(f"{name}={value!r} is for the descent, not for method={method!r}")
        if method == "auto" and self._saved.saved:
            method, why = self._saved.saved["method"], "the checkpoint began with it"
        if method == "gradient":
            return Choice(method, why, self._windowed)
        if isinstance(convex := exactly_convex(self._whole), str):
            return self._not_convex(convex)
        if method == "auto":
            method, why = self._quicker(convex)
        if method != "joint":
            return Choice(method, why, self._windowed)
        try:
            Estimate(convex).require_memory()
        except DoesNotFit as error:
            return self._without_joint(error)
        return Choice(method, why, self._whole)

    def choose(self) -> Choice:
        """The intended method, set up; or the next best, if it turns out not to fit."""
        choice = self.intended()
        if choice.method == "gradient" or not len(choice.problem.decisions):
            return choice
        if choice.method == "joint":
            try:
                return choice._replace(solver=JointMethod(_convex(choice)))
            except DoesNotFit as error:
                choice = self._without_joint(error)
        oracle = Recourse(_convex(choice))
        return choice._replace(solver=oracle) if oracle.is_convex else self._not_convex(NOT_LINEAR)

    def _without_joint(self, error: DoesNotFit) -> Choice:
        if self._method == "joint":
            raise error
        return Choice("cuts", f"the joint method cannot take it: {error.cause}", self._windowed)

    def _not_convex(self, cause: str) -> Choice:
        if self._method != "auto":
            raise GridError(f"method={self._method!r} needs a convex problem, but {cause}")
        why = f"the others need a convex problem, but {cause.partition(';')[0]}"
        return Choice("gradient", why, self._windowed)

    def _quicker(self, convex: ConvexProblem) -> tuple[str, str]:
        if self._cuts_seasons:
            return "joint", "the problem is convex, and no other method plans its horizon whole"
        if Estimate(convex).joint < Estimate(convex, self._periods).cuts:
            return "joint", "the problem is convex, and the cuts are estimated to take longer"
        return "cuts", "the problem is convex, and the joint method is estimated to take longer"

    @property
    def _cuts_seasons(self) -> bool:
        return self._periods < self._whole_periods and is_seasonal(self._grid)

    def _problem(self, scenarios: ScenarioDataset | None) -> Problem:
        return Problem(self._grid, self._loss, scenarios, **self._arguments)

    @cached_property
    def _whole(self) -> Problem:
        """The problem on scenarios that cut no tie between snapshots, unless the user's do."""
        if self._periods == self._whole_periods:
            return self._windowed
        return self._problem(ScenarioDataset(self._grid, self._whole_periods))

    @cached_property
    def _windowed(self) -> Problem:
        """The problem on scenarios that are short enough to dispatch again and again."""
        grid = self._grid
        if not self._periods:
            return self._problem(self._scenarios)
        if self._saved.daily:
            return self._problem(ScenarioDataset(grid, daily_periods(grid)))
        several = "batch_size" in self._options and len(grid.outcomes) < 2
        if several:
            return self._problem(default_scenarios(grid, several=True))
        return self._problem(default_scenarios(grid, ranked=self._ranked))


def _convex(choice: Choice) -> ConvexProblem:
    convex = exactly_convex(choice.problem)
    assert not isinstance(convex, str)
    return convex
