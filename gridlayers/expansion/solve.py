"""A convex problem's solution by the quicker method, for callers that need no plan of it."""

import math
from typing import NamedTuple

import numpy as np

from gridlayers.errors import DispatchError
from gridlayers.expansion.convex import ConvexProblem, DoesNotFit
from gridlayers.expansion.cutting import CuttingPlanes
from gridlayers.expansion.joint import JointMethod
from gridlayers.expansion.recourse import Recourse
from gridlayers.expansion.work import Estimate
from gridlayers.grid.table import Array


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
    problem, estimate = convex.problem, Estimate(convex)
    if estimate.joint < estimate.cuts:
        try:
            joint = JointMethod(convex)
            joint.run(gap, deadline)
            while need_bound and math.isinf(joint.bound) and not joint.stalled:
                joint.run(0.0, deadline)
        except DoesNotFit:
            pass
        except DispatchError:
            return None
        else:
            reached = (
                joint.within(gap) and joint.objective - joint.bound < 2 * gap * joint.magnitude
            )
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
