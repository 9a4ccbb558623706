"""Keeps the tie-breaker small beside each scenario's own costs and sizes.

A variable's penalty is meant for the grid's typical price and for the variable's usual size. It is
lowered where the variable is cheaper or can be larger than that. Lowering it by powers of four
keeps it constant around almost every input, so that it has no part in the gradients.
"""

import numpy as np

from gridlayers.solvers.interface import Array, Pattern
from gridlayers.solvers.kernel.lanes import cached, inlined
from gridlayers.solvers.loops import indices
from gridlayers.solvers.rows import bound_entries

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
        self._terms, self._price = (indices(variable), indices(entry), curvature), float(price)
        self._size = size
        count, number = len(pattern.a_row), np.full(pattern.variables, -1)
        number[variable] = np.arange(len(variable))
        limit = np.full(pattern.rows, -1)
        limit[pattern.b_row] = count + np.arange(len(pattern.b_row))
        row, bound = pattern.a_row, bound_entries(pattern)
        bound = bound[(limit[row[bound]] >= 0) & (number[pattern.a_column[bound]] >= 0)]
        # Each bound on a penalised variable: the variable, the entry of b, and b at its usual size.
        bounded = number[pattern.a_column[bound]]
        usual = np.abs(pattern.sample[bound]) * size[bounded]
        self._bounds = indices(bounded), indices(limit[row[bound]]), usual

    def plan(self, P: Array, q: Array, A: Array) -> Array:
        """Write the penalties that suit these data into ``P``.

        Returns by how much each is lowered for its cost, and for its size.
        """
        lowered = np.empty((2, len(self._size), P.shape[1]))
        _plan(*self._terms, self._size, *self._bounds, self._price, P, q, A, lowered)
        return lowered

    def outgrown(self, x: Array, P: Array, lowered: Array) -> Array | None:
        """The scenarios of the solution ``[scenarios, n]`` that feel the penalties, if any.

        Their penalties are lowered to suit it.
        """
        scenarios = np.zeros(len(x), dtype=bool)
        found = _outgrown(*self._terms, self._size, x.T, P, lowered, scenarios)
        return scenarios if found else None


@inlined
def _power(ratio: float) -> float:
    """The largest power of four that is not above the ratio, and at least one."""
    power = 1.0
    while _STEP * power <= ratio < np.inf:
        power *= _STEP
    return power


@cached
def _plan(
    variable: Array,
    entry: Array,
    curvature: Array,
    size: Array,
    bounded: Array,
    limit: Array,
    usual: Array,
    price: float,
    P: Array,
    q: Array,
    A: Array,
    lowered: Array,
) -> None:
    scenarios, least = range(P.shape[1]), np.full(P.shape[1], np.inf)
    for i in range(len(entry)):
        for b in scenarios:
            cost = abs(q[variable[i], b]) + (P[entry[i], b] - curvature[i]) * size[i]
            cost = cost if cost > _NEGLIGIBLE * price else np.inf
            lowered[0, i, b], lowered[1, i, b], least[b] = cost, 1.0, min(least[b], cost)
    for k in range(len(limit)):
        for b in scenarios:
            if abs(A[limit[k], b]) >= _STEP * usual[k]:
                wider = _power(abs(A[limit[k], b]) / usual[k])
                lowered[1, bounded[k], b] = max(lowered[1, bounded[k], b], wider)
    for i in range(len(entry)):
        for b in scenarios:
            # What costs nothing must not overtake the cheapest thing that costs something.
            cost = lowered[0, i, b] if lowered[0, i, b] < np.inf else least[b]
            lowered[0, i, b] = _power(price / cost) if _STEP * cost <= price else 1.0
            factor = lowered[0, i, b] * lowered[1, i, b]
            if factor > 1.0:
                P[entry[i], b] = (P[entry[i], b] - curvature[i]) + curvature[i] / factor


@cached
def _outgrown(
    variable: Array,
    entry: Array,
    curvature: Array,
    size: Array,
    x: Array,
    P: Array,
    lowered: Array,
    scenarios: Array,
) -> bool:
    for i in range(len(entry)):
        row, most = variable[i], _MOST_EXCESS * size[i]
        for b in range(len(scenarios)):
            scenarios[b] |= abs(x[row, b]) > most * lowered[1, i, b]
    found = False
    for b in range(len(scenarios)):
        found |= scenarios[b]
        for i in range(len(entry) if scenarios[b] else 0):
            factor = _power(abs(x[variable[i], b]) / (size[i] * lowered[1, i, b]))
            share = curvature[i] / (lowered[0, i, b] * lowered[1, i, b])
            P[entry[i], b] = (P[entry[i], b] - share) + share / factor
            lowered[1, i, b] *= factor
    return found
