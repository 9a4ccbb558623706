"""Compiled loops for the work around a solve, where calling NumPy costs more than the work."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from gridlayers.solvers.interface import Array
from gridlayers.solvers.kernel.lanes import WIDEST, cached


def indices(values: Array) -> Array:
    """Indices of the one type that the loops are compiled for. Unsigned ones need no sign test."""
    return values.astype(np.uint32)


class SparseRows(NamedTuple):
    """A sparse matrix by rows, as the loops take it."""

    start: Array
    column: Array
    value: Array

    @classmethod
    def of(cls, matrix: sp.csr_array) -> "SparseRows":
        """The same matrix."""
        return cls(indices(matrix.indptr), indices(matrix.indices), matrix.data.astype(np.float64))


@cached
def times_columns(start: Array, column: Array, value: Array, dense: Array, out: Array) -> None:
    """Write the sparse matrix times each column of ``dense`` to that column of ``out``."""
    for i in range(len(out)):
        for b in range(out.shape[1]):
            out[i, b] = 0.0
        for k in range(start[i], start[i + 1]):
            factor, j = value[k], column[k]
            for b in range(out.shape[1]):
                out[i, b] += factor * dense[j, b]


@cached
def times_rows(start: Array, column: Array, value: Array, dense: Array, out: Array) -> None:
    """The same for each row."""
    for b in range(len(out)):
        for i in range(out.shape[1]):
            total = 0.0
            for k in range(start[i], start[i + 1]):
                total += value[k] * dense[b, column[k]]
            out[b, i] = total


@cached
def products(
    left: Array,
    right: Array,
    sign: Array,
    x: Array,
    y: Array,
    rows: Array,
    scale: Array,
    out: Array,
) -> None:
    """``out[r] = scale[r] * sign * u[left] * u[right]``, for ``u = [x, y, 1]`` at ``rows[r]``."""
    count = x.shape[1]
    u = np.empty(count + y.shape[1] + 1)
    u[-1] = 1.0
    for r in range(len(rows)):
        for i in range(count):
            u[i] = x[rows[r], i]
        for i in range(y.shape[1]):
            u[count + i] = y[rows[r], i]
        for t in range(len(sign)):
            out[r, t] = u[left[t]] * u[right[t]] * sign[t] * scale[r]


@cached
def pick(first: Array, second: Array, scale: Array, points: Array, x: Array, y: Array) -> None:
    """``x = points[:, first]`` and ``y = points[:, second] * scale``."""
    for b in range(len(points)):
        for i in range(len(first)):
            x[b, i] = points[b, first[i]]
        for i in range(len(second)):
            y[b, i] = points[b, second[i]] * scale[i]


@cached
def quadratic(row: Array, column: Array, P: Array, q: Array, x: Array, out: Array) -> None:
    """Each scenario's ``x'Px/2 + q'x + q[-1]``. Scenarios are rows of ``x``, and columns else."""
    for first in range(0, len(x), WIDEST):  # A cache line of the columns at a time.
        scenarios = range(first, min(first + WIDEST, len(x)))
        for b in scenarios:
            out[b] = 0.0
        for i in range(x.shape[1]):
            for b in scenarios:
                out[b] += q[i, b] * x[b, i]
        for e in range(len(row)):
            for b in scenarios:
                out[b] += 0.5 * P[e, b] * x[b, row[e]] * x[b, column[e]]
        for b in scenarios:
            out[b] += q[-1, b]
