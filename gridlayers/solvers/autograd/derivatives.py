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

import numpy as np
import scipy.sparse as sp

from gridlayers.solvers.interface import Array, Pattern
from gridlayers.solvers.loops import SparseRows, indices, products


class Terms:
    """The terms of the Lagrangian that some of the parameters reach.

    Arrays have a row for each scenario, or for each derivative asked of one.

    Attributes:
        entries: The terms' places among the three data vectors, laid end to end.
        in_constraints: Which of the terms belong to ``A`` and ``b``.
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
        self.entries = np.flatnonzero(np.diff(matrix.indptr))
        left, right, self._sign = (
            np.concatenate(column)[self.entries] for column in zip(*parts, strict=True)
        )
        self._left, self._right = indices(left), indices(right)
        self._forward = matrix[self.entries]
        self._back = SparseRows.of(self._forward.T.tocsr())
        starts = np.cumsum([0, len(pattern.p_row), n + 1])
        split = np.split(self.entries, np.searchsorted(self.entries, starts[1:]))
        self._by_vector = [part - start for part, start in zip(split, starts, strict=True)]
        self.in_constraints = self.entries >= starts[2]

    def of_value(self, x: Array, y: Array, rows: Array | None, scale: Array) -> Array:
        """The gradient of the optimal value at ``rows``, or in all scenarios, times ``scale``."""
        u = np.concatenate([x.T, y.T, np.ones((1, len(x)))])
        terms = np.empty((len(self._sign), len(scale)))
        u = np.ascontiguousarray(u if rows is None else u[:, rows])
        products(self._left, self._right, self._sign, u, scale, terms)
        return terms.T

    def of_loss(self, u: Array, v: Array) -> Array:
        """The gradient of a loss."""
        left, right = self._left, self._right
        return -self._sign * (v[:, left] * u[:, right] + u[:, left] * v[:, right])

    def gathered(self, gradients: Sequence[Array]) -> Array:
        """The terms' entries in the gradients of the three data vectors."""
        pairs = zip(gradients, self._by_vector, strict=True)
        return np.concatenate([gradient.T[at] for gradient, at in pairs]).T

    def pushed(self, u: Array, change: Array) -> Array:
        """The right-hand side ``[gx, gy]`` for a change of the terms' data."""
        terms, rhs = -self._sign * change, np.zeros(u.shape[::-1])
        np.add.at(rhs, self._left, (terms * u[:, self._right]).T)
        np.add.at(rhs, self._right, (terms * u[:, self._left]).T)
        return rhs[:-1].T

    def from_parameters(self, change: Array) -> Array:
        """The change of the terms' data, from the parameters' as ``[entries, rows]``."""
        return (self._forward @ change).T

    def to_parameters(self, gradient: Array) -> Array:
        """The parameters' gradient, from that of the terms' data."""
        return self._back.times(gradient.T).T
