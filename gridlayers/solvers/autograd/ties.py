"""Keeps the tie-breaker small beside each scenario's own costs and sizes.

A variable's penalty is meant for the grid's typical price and for the variable's usual size. It is
lowered where the variable is cheaper or can be larger than that. Lowering it by powers of four
keeps it constant around almost every input, so that it has no part in the gradients.

Each step is in tensors, and as a compiled loop for the CPU, where that is many times quicker.
"""

import numpy as np
import torch
from torch import Tensor

from gridlayers.solvers.autograd.constants import Constant, Dense, Rows
from gridlayers.solvers.interface import Array, Pattern
from gridlayers.solvers.kernel.jit import cached, inlined
from gridlayers.solvers.loops import indices
from gridlayers.solvers.rows import bound_entries

_STEP = 4.0
# A cost below this share of the typical price counts as none.
_NEGLIGIBLE = 1e-10
# A variable may end at this many times the size that its penalty is meant for.
_MOST_EXCESS = 32.0


class TieBreaker:
    """The constant penalties of a program. Its ``data`` are the three vectors, end to end.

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
        self._size, self._q = size, len(pattern.p_row)
        self._a = self._q + pattern.variables + 1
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
        self._variable, self._entry, self._bounded, self._limit = map(
            Rows, (*self._terms[:2], *self._bounds[:2])
        )
        self._columns = [Constant(each[:, None]) for each in (curvature, size, usual)]

    def plan(self, data: Dense) -> Dense:
        """Write the penalties that suit the ``[entries, scenarios]`` data into their ``P``.

        Returns by how much each is lowered for its cost, and for its size.
        """
        if isinstance(data, Tensor):
            return self._plan(data, data[self._q :], data[self._a :])
        lowered = np.empty((2, len(self._size), data.shape[1]))
        vectors = data, data[self._q :], data[self._a :]
        _plan(*self._terms, self._size, *self._bounds, self._price, *vectors, lowered)
        return lowered

    def outgrown(self, x: Dense, data: Dense, lowered: Dense) -> Array | None:
        """The scenarios of the solution ``[scenarios, n]`` that feel the penalties, if any.

        Their penalties are lowered to suit it.
        """
        if isinstance(data, Tensor):
            return self._outgrown(x.T, data, lowered)
        scenarios = np.zeros(len(x), dtype=bool)
        found = _outgrown(*self._terms, self._size, x.T, data, lowered, scenarios)
        return scenarios if found else None

    def _plan(self, P: Tensor, q: Tensor, A: Tensor) -> Tensor:
        curvature, size, usual = (column.beside(P) for column in self._columns)
        cost = self._variable.of(q).abs() + (self._entry.of(P) - curvature) * size
        cost = cost.where(cost > _NEGLIGIBLE * self._price, torch.inf)
        least = torch.cat([cost, torch.full_like(q[:1], torch.inf)]).amin(dim=0)
        by_cost = _powers(self._price / cost.where(cost < torch.inf, least))
        wider = _powers(self._limit.of(A).abs() / usual)
        bounded = self._bounded.beside(P)[:, None].expand_as(wider)
        by_size = torch.ones_like(cost).scatter_reduce(0, bounded, wider, "amax")
        self._lower(P, curvature, by_cost * by_size)
        return torch.stack([by_cost, by_size])

    def _outgrown(self, x: Tensor, P: Tensor, lowered: Tensor) -> Array | None:
        curvature, size, _ = (column.beside(P) for column in self._columns)
        excess = self._variable.of(x).abs() / (size * lowered[1])
        scenarios = (excess > _MOST_EXCESS).any(dim=0)
        if not scenarios.any():
            return None
        factor = _powers(excess).where(scenarios, 1.0)
        self._lower(P, curvature / (lowered[0] * lowered[1]), factor)
        lowered[1].mul_(factor)
        return scenarios.numpy(force=True)

    def _lower(self, P: Tensor, share: Tensor, factor: Tensor) -> None:
        """Divide the penalties' ``share`` of ``P`` by a factor."""
        entry, share = self._entry.beside(P), share.where(factor > 1, 0.0)
        P.index_add_(0, entry, -share).index_add_(0, entry, share / factor)


def _powers(ratio: Tensor) -> Tensor:
    """:func:`_power` of each entry."""
    exponent = torch.frexp(ratio.where(ratio.isfinite(), 1.0)).exponent
    return _STEP ** ((exponent - 1) // 2).clamp(min=0).to(ratio.dtype)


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
