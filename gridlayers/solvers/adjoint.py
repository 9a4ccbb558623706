"""The KKT adjoint of one quadratic program, by a pivoting sparse LU factorisation.

With ``Dl = zl / sl`` and ``Du = zu / su``, and ``g`` the gradient of a loss at the solution, solve

    [P + Dl + Du   A'] [alpha]   [gx - Dl gzl + Du gzu]
    [A             0 ] [beta ] = [gy                  ]

The loss's gradients are then ``-alpha`` for ``q``, ``beta`` for ``b``, ``-(y alpha' + beta x')``
for ``A``, ``-alpha x'`` for ``P``, ``Dl (alpha + gzl)`` for the lower bounds and
``Du (alpha - gzu)`` for the upper. The last two sum to ``gx - P alpha - A' beta``, which gives the
active side without the cancellation in its own formula.

The system is symmetric, so the same solve also takes changes of the data forward to the solution.
The batched kernel solves it for many scenarios at once. This is its fallback, and serves many
right-hand sides of one scenario with one factorisation.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from gridlayers.solvers.boxform import BoxProgram, Data, Point
from gridlayers.solvers.interface import Array
from gridlayers.solvers.linear import solve_kkt


def solve_adjoint(program: BoxProgram, point: Point, given: Point) -> tuple[Array, ...] | None:
    """``alpha``, ``beta`` and the two bounds' gradients, or None if they are not accurate.

    They and the parts of ``given`` have a column for each right-hand side.
    """
    boxes, count = len(point.zl), len(point.x)
    below, above = (point.zl / point.sl)[:, None], (point.zu / point.su)[:, None]
    rhs = np.vstack([given.x, given.y])
    rhs[:boxes] += above * given.zu - below * given.zl
    diagonal = sp.diags_array(np.pad((below + above)[:, 0], (0, len(rhs) - boxes)))
    K = sp.block_array([[program.P, program.A.T], [program.A, None]]) + diagonal
    solution = solve_kkt(K, rhs, count)
    if solution is None:
        return None

    alpha, beta = np.split(solution, [count])
    total = (given.x - program.P @ alpha - program.A.T @ beta)[:boxes]
    lower, upper = below * (alpha[:boxes] + given.zl), above * (alpha[:boxes] - given.zu)
    at_lower = below > above
    return (
        alpha,
        beta,
        np.where(at_lower, total - upper, lower),
        np.where(at_lower, upper, total - lower),
    )


def data_gradient(point: Point, adjoint: Sequence[Any], entries: Any, coupling: Any) -> Data:
    """The gradient with respect to the program's data.

    Args:
        entries, coupling: The rows and the columns of ``A``'s entries, and of those off ``P``'s
            diagonal.
    """
    (alpha, beta, lower, upper), (row, column) = adjoint, entries
    return Data(
        a=-(point.y[row] * alpha[column] + beta[row] * point.x[column]),
        b=beta,
        lower=lower,
        upper=upper,
        q=-alpha,
        p=-alpha * point.x,
        coupling=-alpha[coupling[0]] * point.x[coupling[1]],
    )
