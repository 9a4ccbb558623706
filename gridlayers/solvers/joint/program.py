"""The programs that the joint method takes, and the standard form that it iterates on."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from gridlayers.solvers.interface import Array


@dataclass(frozen=True)
class JointProgram:
    """A program in variables ``x`` that belong to periods, and a few ``c`` that link them all:

        min  q'x + x'Px/2 + cost'c   subject to   A x + B c  <= or ==  b,   lower <= c <= upper

    Where several processes share a program, each holds some scenarios and all of ``c``, and the
    objective is the sum of theirs.

    Attributes:
        P: A diagonal.
        equality: Which rows are equalities.
        period: Of each ``x``, counted through all scenarios. No row spans two scenarios.
        scenarios, periods: How many there are, the second in each scenario.
        size: A typical size of each ``c``. The ``x`` and the costs should be of the order of one.
    """

    q: Array
    P: Array
    A: sp.csr_array
    B: sp.csr_array
    b: Array
    equality: Array
    cost: Array
    lower: Array
    upper: Array
    period: Array
    scenarios: int
    periods: int
    size: Array


@dataclass(frozen=True)
class StandardForm:
    """The same with equalities and bounds alone:

        min  q'v + v'Pv/2 + cost'c + constant   subject to   A v + B c = b,   lower <= c <= upper,
        v[:signed] >= 0,   v[:len(width)] <= width + slope * c[owner]

    Only the first ``len(slope)`` upper bounds move with a ``c``. The variables after the
    ``signed`` ones have no bound.

    Attributes:
        origin: The ``v`` at which the program's own variables are zero, with ``c`` at ``start``.
        reach: About the largest that one of those should have to be.
        start: A ``c`` strictly within its bounds.
    """

    q: Array
    P: Array
    A: sp.csr_array
    B: sp.csr_array
    b: Array
    cost: Array
    constant: float
    lower: Array
    upper: Array
    signed: int
    width: Array
    slope: Array
    owner: Array
    period: Array
    scenarios: int
    periods: int
    origin: Array
    reach: float
    start: Array


def row_extremes(matrix: sp.csr_array, values: Array, empty: int = -1) -> tuple[Array, Array]:
    """The least and the greatest of a value of each entry, in each row."""
    least, most = np.full((2, matrix.shape[0]), empty, dtype=values.dtype)
    filled = np.diff(matrix.indptr) > 0
    if filled.any():
        starts = matrix.indptr[:-1][filled]
        least[filled] = np.minimum.reduceat(values, starts)
        most[filled] = np.maximum.reduceat(values, starts)
    return least, most
