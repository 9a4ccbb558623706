"""Keeps the tie-breaker small beside each scenario's own costs and sizes.

A variable's penalty is meant for the grid's typical price and for the variable's usual size. It is
lowered where the variable is cheaper or can be larger than that. Lowering it by powers of four
keeps it constant around almost every input, so that it has no part in the gradients.
"""

import numpy as np

from gridlayers.solvers.interface import Array, Pattern

_STEP = 4.0
# A cost below this share of the typical price counts as none.
_NEGLIGIBLE = 1e-10
# A variable may end at this many times the size that its penalty is meant for.
_MOST_EXCESS = 32.0


class TieBreaker:
    """The constant penalties of a program. All arrays are ``[entries, scenarios]``.

    Args:
        variable, entry: Where each penalised variable lies in ``x``, and its diagonal in ``P``.
        curvature, size: Its share of that diagonal, and the size that this is meant for.
        price: The typical price.
    """

    def __init__(
        self,
        pattern: Pattern,
        variable: Array,
        entry: Array,
        curvature: Array,
        size: Array,
        price: float,
    ) -> None:
        self._variable, self._entry, self._price = variable, entry, price
        self._curvature, self._size = curvature[:, None], size[:, None]
        count, number = len(pattern.a_row), np.full(pattern.variables, -1)
        number[variable] = np.arange(len(variable))
        limit = np.full(pattern.rows, -1)
        limit[pattern.b_row] = count + np.arange(len(pattern.b_row))
        row, linear = pattern.a_row, pattern.cones.zero + pattern.cones.nonneg
        alone = np.bincount(row, minlength=pattern.rows)[row] == 1
        bound = alone & ~pattern.varies[:count] & (row >= pattern.cones.zero) & (row < linear)
        bound &= (limit[row] >= 0) & (number[pattern.a_column] >= 0) & (pattern.sample[:count] != 0)
        # Each bound on a penalised variable: the variable, the entry of b, and b at its usual size.
        self._bounded, self._limit = number[pattern.a_column[bound]], limit[row[bound]]
        self._usual = np.abs(pattern.sample[:count][bound])[:, None] * self._size[self._bounded]

    def plan(self, P: Array, q: Array, A: Array) -> "Penalties":
        """The penalties that suit these data, written into ``P``."""
        own = P[self._entry] - self._curvature
        cost = np.abs(q[self._variable])
        cost += own * self._size
        penalties = Penalties(self, P, own)
        priced = cost > _NEGLIGIBLE * self._price
        if (priced & (cost * _STEP < self._price)).any():
            # What costs nothing must not overtake the cheapest thing that costs something.
            least = np.where(priced, cost, np.inf).min(axis=0)
            penalties.lower(_power(self._price / np.where(priced, cost, least)), by_size=False)
        reach = np.abs(A[self._limit]) / self._usual
        if reach.max(initial=0) >= _STEP:
            excess = np.ones_like(cost)
            bounds, scenarios = np.nonzero(reach >= _STEP)
            np.maximum.at(excess, (self._bounded[bounds], scenarios), reach[bounds, scenarios])
            penalties.lower(_power(excess))
        return penalties


class Penalties:
    """The penalties of one call."""

    def __init__(self, ties: TieBreaker, P: Array, own: Array) -> None:
        self._ties, self._P, self._own = ties, P, own
        self._curvature, self._size = ties._curvature, ties._size

    def lower(self, factor: Array, by_size: bool = True) -> None:
        """Divide the penalties by ``factor``, which ``by_size`` suits them to larger values."""
        self._curvature = self._curvature / factor
        self._size = self._size * factor if by_size else self._size
        self._P[self._ties._entry] = self._own + self._curvature

    def outgrown(self, x: Array) -> Array | None:
        """The scenarios of the solution ``[scenarios, n]`` that feel the penalties, if any.

        Their penalties are lowered to suit it.
        """
        excess = np.abs(x.take(self._ties._variable, axis=1)) / self._size.T
        if not excess.max(initial=0) > _MOST_EXCESS:
            return None
        scenarios = excess.max(axis=1) > _MOST_EXCESS
        self.lower(_power(np.where(scenarios, excess.T, 1.0)))
        return scenarios


def _power(ratio: Array) -> Array:
    """The largest power of four that is not above the ratio, and at least one."""
    exponent = np.frexp(np.maximum(ratio, 1.0))[1] - 1
    return np.ldexp(1.0, exponent & ~1)
