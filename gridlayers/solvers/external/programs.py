"""The program that PIQP, Clarabel and HiGHS take, and the result that they give.

A result is the solver's word and no more: ``checks/certificate.py`` turns it into a proof. Settings
go by each solver's own names. A deadline is a value of ``time.monotonic()``; every solver keeps to
it, and answers Ctrl-C.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import scipy.sparse as sp

from gridlayers.solvers.interface import Array

Outcome = Literal["solved", "inaccurate", "stopped", "infeasible", "unbounded", "failed"]
Settings = Mapping[str, Any] | None


@dataclass(frozen=True)
class QP:
    """Minimise ``c'x + x'Px/2`` with ``row_low <= A x <= row_high`` and ``low <= x <= high``.

    Limits may be infinite, and equal limits make an equality. ``P`` is symmetric, or None.
    """

    c: Array
    A: sp.csr_array
    row_low: Array
    row_high: Array
    low: Array
    high: Array
    P: Any = None

    @property
    def size(self) -> int:
        """The number of coefficients."""
        return int(self.A.nnz) + (0 if self.P is None else int(self.P.nnz))


@dataclass(frozen=True)
class Result:
    """A solver's last iterate, at which ``P x + c = A'y + z`` if it is optimal.

    Attributes:
        outcome: ``"inaccurate"`` is an iterate short of the tolerances, and ``"stopped"`` is the
            deadline. With ``"infeasible"`` the multipliers are the solver's Farkas ray.
        x: NaN where the solver has no point.
        yl, yu, zl, zu: Multipliers of the rows' and the variables' lower and upper limits, none
            negative; zero where the solver has none.
        cone_duals: ``[cones, 3]``, from Clarabel.
    """

    outcome: Outcome
    x: Array
    yl: Array
    yu: Array
    zl: Array
    zu: Array
    cone_duals: Array | None = None

    @property
    def y(self) -> Array:
        """Each row's multiplier: the slope of the optimal value in its limit."""
        return self.yl - self.yu

    @property
    def z(self) -> Array:
        """Each variable's reduced cost."""
        return self.zl - self.zu


def blank_result(outcome: Outcome, rows: int, count: int) -> Result:
    """A result with no point and no multipliers."""
    return Result(outcome, np.full(count, np.nan), *np.zeros((2, rows)), *np.zeros((2, count)))


def split_signs(signed: Any) -> tuple[Array, Array]:
    """The positive and the negative part, neither below zero."""
    return np.maximum(signed, 0.0), np.maximum(np.negative(signed), 0.0)


def upper_triangle(qp: QP) -> sp.csc_matrix:
    """Of ``P``, as the interior-point solvers take it."""
    count = len(qp.c)
    return sp.csc_matrix((count, count) if qp.P is None else sp.triu(qp.P))
