"""The cutting-plane model of a convex function, and the two questions a level method asks of it.

The function is ``cost'x + sum_g f_g(x)`` on a polytope. A *cut* is an affine function that lies
below one *group* ``f_g`` everywhere, and the model takes each group as the greatest of its cuts.
The model's minimum is therefore a lower bound. The level method (Lemarechal, Nemirovskii and
Nesterov) next tries the point nearest to the best one so far at which the model reaches a
*level* between that bound and the best value.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from gridlayers.solvers.checks.certificate import Certifier
from gridlayers.solvers.external import QP, Highs, Result
from gridlayers.solvers.external.projection import nearest
from gridlayers.solvers.interface import Array
from gridlayers.solvers.limits import without_huge

# A slope below this share of its scale is a trace of the solver's tolerance.
ROUNDING = 1e-9
_MARGIN = 1e-7
_SIMPLEX = {
    "small_matrix_value": 1e-12,
    "dual_feasibility_tolerance": 1e-10,
    "primal_feasibility_tolerance": 1e-9,
}


class Cuts(NamedTuple):
    """``f_g(x) >= offsets[g] + slopes[g] @ x``. An offset of minus infinity is no cut."""

    offsets: Array
    slopes: Array


class Minimum(NamedTuple):
    """A checked lower bound, a point at which the model attains it, and the proof.

    Attributes:
        weights: The multiplier of each cut. Those of one group sum to one.
        limits: The multiplier of each row of ``G x <= h``.
    """

    bound: float = -math.inf
    point: Array | None = None
    weights: Array = np.zeros(0)
    limits: Array = np.zeros(0)


class CutModel:
    """The cuts found so far.

    Args:
        lower, upper: The box. Upper limits may be infinite.
        scale: A typical size of each variable.
        limits: ``(G, h)``, for the further constraints ``G x <= h``.

    Attributes:
        group, offsets, slopes: Of each cut.
    """

    def __init__(
        self,
        cost: Array,
        lower: Array,
        upper: Array,
        scale: Array,
        groups: int,
        limits: tuple[Array, Array],
    ) -> None:
        self.cost, self.lower, self.upper, self.scale = cost, lower, upper, scale
        self.groups, self.group = groups, np.zeros(0, dtype=np.int64)
        self.offsets, self.slopes = np.zeros(0), np.zeros((0, len(cost)))
        self._unit = float(np.abs(cost * scale).sum()) / max(len(cost), 1) or 1.0
        self._G, self._h = limits
        self._simplex: Highs | None = None

    def add(self, cuts: Cuts, group: Array | None = None) -> None:
        """Add a cut for each group, or for each entry of ``group``."""
        found = np.flatnonzero(np.isfinite(cuts.offsets) & np.isfinite(cuts.slopes).all(axis=1))
        first = len(self.group)
        self.group = np.append(self.group, found if group is None else group[found])
        self.offsets = np.append(self.offsets, cuts.offsets[found])
        self.slopes = np.vstack([self.slopes, cuts.slopes[found]])
        if self._simplex is not None and len(found):
            self._simplex.add_rows(*self._rows(slice(first, None)))

    def _rows(self, cuts: slice | Array) -> tuple[sp.csr_array, Array, Array]:
        """Some of the cuts, in the scaled variables and one more for each group."""
        owner = np.eye(self.groups)[self.group[cuts]]
        A = np.hstack([-self.slopes[cuts] * self.scale / self._unit, owner])
        return sp.csr_array(A), self.offsets[cuts] / self._unit, np.full(len(A), np.inf)

    def minimum(self) -> Minimum:
        """Minimise the model. The bound is minus infinity until the cuts enclose a minimum."""
        found = self._minimum()
        if found.point is None:  # The last basis may be to blame.
            self.forget_basis()
            found = self._minimum()
        return found

    def forget_basis(self) -> None:
        """Solve afresh next time, so that even the rounding depends on the cuts alone."""
        self._simplex = None

    def _minimum(self) -> Minimum:
        if self._simplex is None:
            free = np.full(self.groups, np.inf)
            # A little less cost keeps the proof's slope positive where nothing limits a variable.
            cost = self.cost - _MARGIN * np.abs(self.cost) * np.isinf(self._reach())
            c = np.append(cost * self.scale / self._unit, np.ones(self.groups))
            box = np.append(self.lower / self.scale, -free), np.append(self._reach(), free)
            G = sp.csr_array(np.pad(-self._G * self.scale, ((0, 0), (0, self.groups))))
            self._simplex = Highs(QP(c, G, -self._h, np.full(len(self._h), np.inf), *box), _SIMPLEX)
            self._simplex.add_rows(*self._rows(slice(None)))
        result = self._simplex.solve()
        if result.outcome not in ("solved", "inaccurate") or not np.isfinite(result.x).all():
            return Minimum()
        point = (result.x[: len(self.cost)] * self.scale).clip(self.lower, self.upper)
        return self._checked(result, point)

    def _reach(self) -> Array:
        """The scaled upper limits. Solvers do better without those that stand for infinity."""
        return without_huge(self.lower / self.scale, self.upper / self.scale)[1]

    def _checked(self, result: Result, point: Array) -> Minimum:
        """The bound that the solver's multipliers prove, within the true limits and costs."""
        cuts, limits = (np.flatnonzero(part) for part in np.split(result.yl, [len(self._h)])[::-1])
        G = sp.csr_array(np.pad(-self._G[limits] * self.scale, ((0, 0), (0, self.groups))))
        A, least, _ = self._rows(cuts)
        A, least = sp.vstack([G, A], format="csr"), np.append(-self._h[limits], least)
        free, y = np.full(self.groups, np.inf), result.yl[np.flatnonzero(result.yl)]
        box = np.append(self.lower / self.scale, -free), np.append(self.upper / self.scale, free)
        c = np.append(self.cost * self.scale / self._unit, np.ones(self.groups))
        qp = QP(c, A, least, np.full(len(least), np.inf), *box)
        proof = Certifier(qp).proof(c, result.x, y)
        if not math.isfinite(proof.value):
            return Minimum()
        weights, prices = np.zeros(len(self.group)), np.zeros(len(self._h))
        prices[limits], weights[cuts] = np.split(proof.y, [len(limits)])
        return Minimum(self._unit * proof.value, point, weights, self._unit * prices)

    def nearest(
        self, centre: Array, level: float, scale: Array, low: Array, high: Array
    ) -> Array | None:
        """The point nearest to ``centre``, in units of ``scale``, where the model is at ``level``.

        It lies between ``low`` and ``high``. None if no such point was found.
        """
        heights = self.offsets + self.slopes @ centre
        tops = np.full(self.groups, -np.inf)
        np.maximum.at(tops, self.group, heights)
        drop = float(self.cost @ centre + tops.sum() - level)
        if not 0 < drop < math.inf:
            return None
        # The variables are the step, and each group's change in units of the drop.
        A = np.hstack([self.slopes * scale / drop, -np.eye(self.groups)[self.group]])
        A = np.vstack([A, np.append(self.cost * scale / drop, np.ones(self.groups))])
        b = np.append((tops[self.group] - heights) / drop, -1.0)
        A = np.vstack([A, np.pad(self._G * scale, ((0, 0), (0, self.groups)))])
        b = np.append(b, self._h - self._G @ centre)
        step = nearest(A, b, (low - centre) / scale, (high - centre) / scale)
        return None if step is None else (centre + scale * step).clip(self.lower, self.upper)
