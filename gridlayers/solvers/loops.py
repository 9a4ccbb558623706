"""Compiled loops for the work around a solve, where calling NumPy costs more than the work.

Their dense arrays are ``[entries, scenarios]``, so that the inner loops run along memory.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from gridlayers.solvers.interface import Array
from gridlayers.solvers.kernel.jit import cached


def indices(values: Array) -> Array:
    """Indices of the one type that the loops are compiled for. Unsigned ones need no sign test."""
    if values.dtype == np.int32:
        values = values.view(np.uint32)
    return np.ascontiguousarray(values, dtype=np.uint32)


def narrow(values: Array) -> Array:
    """Positions in 32 bits, as the kernel's tables hold them. Products of these can overflow."""
    return values.astype(np.int32, copy=False)


class SparseRows(NamedTuple):
    """A sparse matrix by rows, as the loops take it."""

    start: Array
    column: Array
    value: Array

    @classmethod
    def of(cls, matrix: sp.csr_array) -> "SparseRows":
        """The same matrix, in the same memory if its types allow."""
        value = np.ascontiguousarray(matrix.data, dtype=np.float64)
        return cls(indices(matrix.indptr), indices(matrix.indices), value)

    def times(self, dense: Array) -> Array:
        """The matrix times a dense one."""
        result = np.empty((len(self.start) - 1, dense.shape[1]))
        _times(*self, np.ascontiguousarray(dense), result)
        return result


@cached
def _times(start: Array, column: Array, value: Array, dense: Array, out: Array) -> None:
    if out.shape[1] == 1:  # An inner loop would cost more than its one product.
        for i in range(len(out)):
            total = 0.0
            for k in range(start[i], start[i + 1]):
                total += value[k] * dense[column[k], 0]
            out[i, 0] = total
        return
    for i in range(len(out)):
        for b in range(out.shape[1]):
            out[i, b] = 0.0
        for k in range(start[i], start[i + 1]):
            factor, j = value[k], column[k]
            for b in range(out.shape[1]):
                out[i, b] += factor * dense[j, b]


@cached
def products(left: Array, right: Array, sign: Array, u: Array, scale: Array, out: Array) -> None:
    """``out = sign[:, None] * u[left] * u[right] * scale``."""
    for t in range(len(sign)):
        i, j, factor = left[t], right[t], sign[t]
        for b in range(len(scale)):
            out[t, b] = u[i, b] * u[j, b] * factor * scale[b]


@cached
def pick(rows: Array, scale: Array, points: Array, out: Array) -> None:
    """``out = scale[:, None] * points[rows]``."""
    for i in range(len(rows)):
        row, factor = rows[i], scale[i]
        for b in range(out.shape[1]):
            out[i, b] = factor * points[row, b]


@cached
def quadratic(row: Array, column: Array, P: Array, q: Array, x: Array, out: Array) -> None:
    """Add each scenario's ``x'Px/2 + q'x`` to ``out``."""
    for i in range(len(x)):
        for b in range(len(out)):
            out[b] += q[i, b] * x[i, b]
    for e in range(len(row)):
        i, j = row[e], column[e]
        for b in range(len(out)):
            out[b] += 0.5 * P[e, b] * x[i, b] * x[j, b]
