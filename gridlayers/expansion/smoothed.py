"""The joint method run to the end of its path, with derivatives from a central point on the way.

The barrier acts as a subsidy: an asset's bounds push its capacity up by their part of the duality
gap. Equal parts would swell the assets that the plan hardly uses, and leave the large ones stiff.
Parts in proportion to the money would leave the small ones unable to take over from the large. So
each asset's bounds weigh as the root of the money that it takes in the plan.
"""

import math
from typing import NamedTuple

import numpy as np
import torch

from gridlayers.errors import DispatchError
from gridlayers.expansion.convex import ConvexProblem
from gridlayers.expansion.joint import JointMethod
from gridlayers.expansion.program import Point
from gridlayers.grid.table import Array
from gridlayers.solvers.joint.steps import Iterate

# The investment counts as at least this share of the objective's terms. Each asset counts with this
# share of the mean investment beside its own, so that an unbuilt one has a derivative too.
_LEAST_INVESTMENT, _UNBUILT = 0.01, 0.05
# The derivatives take the barrier as fixed. So its figures are rounded to this many values in each
# factor of two, and a warm start keeps them while the objective moves by less than this share of
# the gap. Rounding alone is not enough where assets tie, since the least change moves the plan.
_PER_OCTAVE, _HELD = 4, 0.25


class Barrier(NamedTuple):
    """A ``gap`` in $/h and each asset's weight, as chosen for a ``smoothing`` and ``objective``."""

    gap: float
    weights: Array
    smoothing: float
    objective: float


class Start(NamedTuple):
    """An iterate from which a like problem can begin, if its rows have the same ``place``."""

    point: Iterate
    place: Array
    barrier: Barrier | None = None


class Solution(NamedTuple):
    """A point, and how its bounds on capacity share in holding each asset there.

    Attributes:
        on_lower: The lower bound's share, from zero to one.
        held: Whether the costs or a bound decide the size. An asset that is free of charge is only
            as large as its use, and has no derivative.
    """

    point: Point
    on_lower: Array
    held: Array


class SmoothedMethod(JointMethod):
    """Solves one problem in one process.

    Args:
        smoothing: The duality gap at the central point, as a share of the investment.

    Attributes:
        iterations: Those of :meth:`solve`.
        start: The last iterate that was as far from the optimum as the central point is.
        warm: Whether it began from another problem's.
    """

    def __init__(
        self, convex: ConvexProblem, smoothing: float, start: Start | None, device: torch.device
    ) -> None:
        super().__init__(convex, device)
        self._smoothing, self.iterations, method = smoothing, 0, self._solver.method
        self._cold, self.warm, self._unproved = method.point, False, list[Iterate]()
        if start and np.array_equal(start.place, self._solver.place):
            if [part.shape for part in start.point] == [part.shape for part in method.point]:
                method.start_from(Iterate(*(part.to(device) for part in start.point)))
            self.warm = method.point is not self._cold
        self._barrier = start.barrier if start else None
        self.start = Start(method.point, self._solver.place, self._barrier)

    def solve(self, gap: float) -> Solution:
        """The solution within a relative ``gap``."""
        while not self._finished(gap):
            self.advance()
            self.iterations += 1
            if math.isinf(self.distance):  # It has begun again, with more limits after outages.
                self.warm, self._unproved = False, []
            elif self._outside_barrier():
                self.start = Start(self._solver.method.point, self._solver.place, self._barrier)
        if not abs(self.objective - self.bound) <= max(gap * self.magnitude, 4 * self.error):
            raise DispatchError(
                "the expansion problem could not be solved accurately: its objective is near "
                f"{self.objective:,.8g} $/h, and the bound is {self.bound:,.8g}"
            )
        form, presolve, method, place, _ = self._solver
        x, c = self._point()
        point = form.in_dollars(x, c, presolve.dual(method.point.y.numpy(force=True)[place], x))
        point = point._replace(sizes=self.purified(self.sizes()))
        return Solution(point, 1.0 * (self._slope > 0), np.ones(len(point.sizes), dtype=bool))

    def _finished(self, gap: float) -> bool:
        if self.stalled and self.warm and not self.within(gap):
            self._solver.method.point, self.warm = self._cold, False
            self._restart()
        if self.stalled or self.within(gap):
            return self._proved() or self.stalled
        if self.within(math.sqrt(gap)):
            self._unproved.append(self._solver.method.point)
        return False

    def _proved(self) -> bool:
        """Whether the bound is as near as the iterate suggests.

        Rounding may keep the very last iterates from proving anything, and then earlier ones do.
        """
        method = self._solver.method
        last = method.point
        self.prove()
        while self._unproved and self.objective - self.bound > 2 * self.distance:
            method.point = self._unproved.pop()
            self.prove()
        method.point = last
        return self.objective - self.bound <= 2 * self.distance

    def _outside_barrier(self) -> bool:
        """Whether the iterate's duality gap is at least about that of the central point."""
        standing = self._standing
        investment = max(standing.investment, _LEAST_INVESTMENT * standing.terms)
        return standing.complementarity >= self._smoothing * investment

    def _investment(self) -> tuple[Array, float]:
        """$/h above each asset's lower bound at the iterate, and what they count as in all."""
        form, decisions, (x, c) = self._solver.form, self._problem.decisions, self._point()
        money = np.abs(decisions.cost) * (form.sizes(c) - decisions.lower)
        return money, max(money.sum(), _LEAST_INVESTMENT * form.magnitude(x, c) + form.unit)

    def _chosen_barrier(self) -> Barrier:
        """For the solution that the iterate is."""
        if (
            (last := self._barrier)
            and last.smoothing == self._smoothing
            and abs(last.objective - self.objective) <= _HELD * last.gap
        ):
            return last
        money, total = self._investment()
        gap, weights = self._smoothing * total, np.sqrt(money * len(money) / total + _UNBUILT)
        return Barrier(float(_rounded(gap)), _rounded(weights), self._smoothing, self.objective)

    def centre(self) -> Solution:
        """Go back to the central point, and factorise there."""
        form, presolve, method, place, _ = self._solver
        barrier, weights = self._chosen_barrier(), np.ones(len(presolve.moving))
        weights[: len(barrier.weights)] = barrier.weights
        method.reweigh(method.system.q.new_tensor(weights[presolve.moving]))
        method.point = self.start.point
        if not method.centre(barrier.gap / form.dollars(1.0, difference=True)):
            raise DispatchError("the expansion problem has no accurate gradient: raise smoothing")
        self.start, (x, c) = Start(method.point, place, barrier), self._point()
        y, z = (part.numpy(force=True) for part in method.point[3:])
        y, self._at_top = presolve.central(y[place], z[: method.system.local], x)
        point, decisions = form.in_dollars(x, c, y), self._problem.decisions
        ample, fixed = presolve.ample[: len(decisions)], decisions.lower == decisions.upper
        with np.errstate(all="ignore"):  # A barrier's curvature is the inverse square of its slack.
            ratio = (point.sizes - decisions.lower) / (decisions.upper - point.sizes)
        on_lower = np.select([ample, fixed], [0.0, self._slope > 0], 1 / (1 + ratio**2))
        return Solution(point, on_lower, ~ample | np.isclose(point.sizes, decisions.upper))

    def adjoint(self, gradient: Point) -> Point:
        """The direction in which to differentiate the Lagrangian, for a loss of the central point.

        The optimality conditions are symmetric, so that is how the point would move if the loss's
        ``gradient`` were added to the costs, and taken from the right-hand sides.
        """
        form, presolve, method, place, _ = self._solver
        system = method.system

        def respond(q: Array, cost: Array, b: Array, width: Array) -> tuple[Array, ...]:
            b = np.bincount(place, b, len(system.b)).astype(np.float64)
            moved = method.response(
                *(torch.from_numpy(a).to(system.b) for a in (q, cost, b, width))
            )
            v, c, _, y, z = (part.numpy(force=True) for part in moved)
            return v, c, y[place], z[: system.local]

        # The program's Lagrangian is a multiple of the one in $/h.
        q, cost, y = (part / form.dollars(1.0, True) for part in form.transposed(gradient))
        return form.in_dollars(*presolve.response(q, cost, -y, self._at_top, respond))


def _rounded(values: Array | float) -> Array:
    return np.exp2(np.round(np.log2(values) * _PER_OCTAVE) / _PER_OCTAVE)
