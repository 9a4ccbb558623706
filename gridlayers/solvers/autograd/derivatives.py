"""Derivatives of a cone program's solution with respect to its parameters.

With ``u = [x, y, 1]``, the Lagrangian is a sum with one term ``data * sign * u[left] * u[right]``
for each entry of the data. Three things follow.

- The optimal value's gradient is ``sign * u[left] * u[right]`` (the envelope theorem).
- With ``v = [alpha, beta, 0]`` from the KKT system, a loss's gradient is
  ``-sign * (v[left] * u[right] + u[left] * v[right])``.
- A change of the data moves the solution by the KKT system's answer to minus the change of the
  Lagrangian's gradient.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from gridlayers.solvers.autograd.constants import Constant, Dense, Rows, SparseMap
from gridlayers.solvers.interface import Pattern
from gridlayers.solvers.loops import indices, products


def joined(x: Tensor, y: Tensor, last: float = 1.0) -> Tensor:
    """``[x, y, last]`` as columns, from a row of each for each scenario."""
    return torch.cat([x.T, y.T, x.new_full((1, x.shape[0]), last)])


class Terms:
    """The terms of the Lagrangian that some of the parameters reach.

    Tensors have a column for each scenario, or for each derivative asked of one.

    Attributes:
        entries: The terms' places among the three data vectors, laid end to end.
        in_constraints: A column that says which of the terms belong to ``A`` and ``b``.
        to_parameters: The map from the gradient of the terms' data to that of the parameters.
    """

    def __init__(self, pattern: Pattern, matrix: sp.csr_array) -> None:
        n, one = pattern.variables, pattern.variables + pattern.rows
        parts = [
            np.broadcast_arrays(*part)
            for part in (
                (pattern.p_row, pattern.p_column, 0.5),
                (np.append(np.arange(n), one), one, 1.0),
                (n + pattern.a_row, pattern.a_column, -1.0),
                (n + pattern.b_row, one, -1.0),
            )
        ]
        entries = np.flatnonzero(np.diff(matrix.indptr))
        left, right, sign = (np.concatenate(column)[entries] for column in zip(*parts, strict=True))
        self._left, self._right = Rows(indices(left)), Rows(indices(right))
        self.entries, self._sign = Rows(entries), Constant(sign[:, None])
        self._matrix = matrix[entries]
        self.to_parameters = SparseMap(self._matrix.T.tocsr())
        starts = np.cumsum([0, len(pattern.p_row), n + 1])
        split = np.split(entries, np.searchsorted(entries, starts[1:]))
        self._by_vector = [Rows(part - start) for part, start in zip(split, starts, strict=True)]
        self.in_constraints = Constant(entries[:, None] >= starts[2])

    @cached_property
    def from_parameters(self) -> SparseMap:
        """The map from a change of the parameters to that of the terms' data."""
        return SparseMap(self._matrix)

    def of_value(self, x: Dense, y: Dense, scale: Dense) -> Dense:
        """The gradient of the optimal value times ``scale``, from rows of solutions."""
        left, right, sign = self._left, self._right, self._sign
        if isinstance(x, Tensor):
            u = joined(x, y)
            return sign.beside(u) * left.of(u) * right.of(u) * scale
        columns = np.ascontiguousarray(np.concatenate([x.T, y.T, np.ones((1, len(x)))]))
        terms = np.empty((len(sign.values), len(x)))
        products(left.values, right.values, sign.values[:, 0], columns, scale, terms)
        return terms

    def of_loss(self, u: Tensor, v: Tensor) -> Tensor:
        """The gradient of a loss."""
        left, right = self._left, self._right
        return -self._sign.beside(u) * (left.of(v) * right.of(u) + left.of(u) * right.of(v))

    def gathered(self, gradients: Sequence[Dense]) -> Dense:
        """The terms' entries in the ``[scenarios, entries]`` gradients of the data vectors."""
        pairs = zip(gradients, self._by_vector, strict=True)
        if isinstance(gradients[0], np.ndarray):
            return np.concatenate([gradient.T.take(at.values, axis=0) for gradient, at in pairs])
        return torch.cat([at.of(gradient.T) for gradient, at in pairs])

    def pushed(self, u: Tensor, change: Tensor) -> Tensor:
        """The right-hand side ``[gx, gy, ignored]`` for a change of the terms' data."""
        left, right, terms = self._left, self._right, -self._sign.beside(u) * change
        return left.summed(terms * right.of(u), len(u)) + right.summed(terms * left.of(u), len(u))
