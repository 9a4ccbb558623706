"""The KKT adjoint of one quadratic program, by a pivoting sparse LU factorisation.

With ``Dl = zl / sl`` and ``Du = zu / su``, and ``g`` the gradient of a loss at the solution, solve

    [P + Dl + Du   A'] [alpha]   [gx - Dl gzl + Du gzu]
    [A             0 ] [beta ] = [gy                  ]

The loss's gradients are then ``-alpha`` for ``q``, ``beta`` for ``b``, ``-(y alpha' + beta x')``
for ``A``, ``-alpha x'`` for ``P``, ``Dl (alpha + gzl)`` for the lower bounds and
``Du (alpha - gzu)`` for the upper. The last two sum to ``gx - P alpha - A' beta``, which gives the
active side without the cancellation in its own formula.

The batched kernel does the same for many scenarios at once; this is its fallback.
"""

import numpy as np
import scipy.sparse as sp

from gridlayers.solvers.boxform import BoxForm, Data, Point, Program
from gridlayers.solvers.linear import solve_kkt


def adjoint(form: BoxForm, program: Program, point: Point, upstream: Point) -> Data | None:
    """The gradient with respect to the program's data, or None if it is not accurate."""
    boxes, count = form.boxes, form.variables
    below, above = point.zl / point.sl, point.zu / point.su
    diagonal, rhs = np.zeros(count + form.rows), np.concatenate([upstream.x, upstream.y])
    diagonal[:boxes] = below + above
    rhs[:boxes] += above * upstream.zu - below * upstream.zl
    K = sp.block_array([[program.P, program.A.T], [program.A, None]]) + sp.diags_array(diagonal)

    solution = solve_kkt(K, rhs, count)
    if solution is None:
        return None

    alpha, beta = np.split(solution, [count])
    total = (upstream.x - program.P @ alpha - program.A.T @ beta)[:boxes]
    lower, upper = below * (alpha[:boxes] + upstream.zl), above * (alpha[:boxes] - upstream.zu)
    at_lower = below > above
    row, column = form.a_row, form.a_column
    return Data(
        a=-(point.y[row] * alpha[column] + beta[row] * point.x[column]),
        b=beta,
        lower=np.where(at_lower, total - upper, lower),
        upper=np.where(at_lower, upper, total - lower),
        q=-alpha,
        p=-alpha * point.x,
        coupling=-alpha[form.coupling[0]] * point.x[form.coupling[1]],
    )
