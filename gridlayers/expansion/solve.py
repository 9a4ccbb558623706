"""A convex problem's solution by the quicker method, for callers that need no plan of it."""

import math
from typing import NamedTuple

import numpy as np

from gridlayers.errors import DispatchError, GridError
from gridlayers.expansion.convex import NOT_LINEAR, ConvexProblem, DoesNotFit
from gridlayers.expansion.cut_prices import CutPrices
from gridlayers.expansion.cutting import CuttingPlanes
from gridlayers.expansion.joint import JointMethod
from gridlayers.expansion.prices import Multipliers
from gridlayers.expansion.recourse import Recourse
from gridlayers.expansion.work import Estimate
from gridlayers.grid.table import Array

# Where only the prices are wanted, the gap to which the joint method and the cuts are run.
_JOINT_GAP, _CUTS_GAP = 1e-6, 1e-4


class Relaxed(NamedTuple):
    """A checked ``bound`` in $/h, and ``sizes`` that come near it.

    Attributes:
        objective: The least that some sizes are known to reach; infinite if none were dispatched.
    """

    bound: float
    sizes: Array
    objective: float


def solve_convex(
    convex: ConvexProblem, gap: float, start: Array, deadline: float, need_bound: bool = False
) -> Relaxed | None:
    """Solve to a relative ``gap``; None if neither method applies, or no point is feasible.

    Args:
        start: Where the cuts begin.
        deadline: A value of ``time.monotonic()``.
        need_bound: Go on past the deadline until the bound is finite.
    """
    problem = convex.problem
    try:
        joint = _by_joint_method(convex, gap, deadline, need_bound)
    except DispatchError:
        return None
    if joint is not None:
        reached = joint.within(gap) and joint.objective - joint.bound < 2 * gap * joint.magnitude
        if reached or problem.ranks.past(deadline):
            return Relaxed(joint.lowered, _usable(joint), math.inf)
    if not (oracle := Recourse(convex)).is_convex:
        return None
    planes = CuttingPlanes(oracle, problem.decisions, gap, start)
    planes.run(problem.ranks, deadline, need_bound=need_bound)
    if planes.reason == "infeasible":
        return None
    found = planes.best if math.isfinite(planes.best.objective) else planes.centre
    return Relaxed(
        planes.bound, problem.decisions.allowed(planes.pruned(found)), planes.best.objective
    )


def find_multipliers(convex: ConvexProblem) -> Multipliers:
    """An accurate dual solution.

    Raises:
        GridError, DispatchError: Neither method finds one.
    """
    decisions, joint = convex.problem.decisions, _by_joint_method(convex, _JOINT_GAP)
    close = joint is not None and joint.objective - joint.bound <= _CUTS_GAP * (joint.magnitude + 1)
    if joint is not None and close and (found := joint.multipliers()) is not None:
        return found
    if not (oracle := Recourse(convex)).is_convex:
        raise GridError(NOT_LINEAR)
    planes = CuttingPlanes(oracle, decisions, _CUTS_GAP, decisions.start)
    prices = CutPrices(decisions, oracle.groups, len(convex.scenarios))
    while planes.reason is None:
        prices.add(planes.advance())
    if planes.reason != "gap" or (solution := prices.solution()) is None:
        raise GridError("its expansion problem could not be solved accurately")
    return solution[1]


def _by_joint_method(
    convex: ConvexProblem, gap: float, deadline: float = math.inf, need_bound: bool = False
) -> JointMethod | None:
    """That method after its run; None if it is the slower one, or does not fit."""
    estimate = Estimate(convex)
    if estimate.cuts <= estimate.joint and len(convex.problem.decisions):
        return None
    try:
        joint = JointMethod(convex)
        joint.run(gap, deadline)
        while need_bound and math.isinf(joint.bound) and not joint.stalled:
            joint.run(0.0, deadline)
    except DoesNotFit:
        return None
    return joint


def _usable(joint: JointMethod) -> Array:
    """The iterate's sizes. No layer will try them, so they must not risk being infeasible.

    Where no load may be shed, the dispatch may lean on any small asset. Only the slivers of lines
    then go, since those would limit the angles.
    """
    sizes, decisions = joint.sizes(), joint.convex.problem.decisions
    purified = joint.purified(sizes)
    if joint.convex.grid.shed_cost is not None:
        return purified
    return decisions.allowed(np.where(decisions.removable, purified, np.maximum(sizes, purified)))
