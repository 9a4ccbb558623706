"""A scenario's KKT system solved for many right-hand sides with one factorisation.

``solvers/adjoint.py`` gives the system. It is symmetric, so the same solve takes the gradients of
a loss back to the data, and changes of the data forward to the solution. Vectors here are in the
cone program's terms: ``[x, y]``, one row for each right-hand side.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from gridlayers.solvers.boxform import BoxForm
from gridlayers.solvers.interface import AccuracyError, Array
from gridlayers.solvers.linear import solve_kkt
from gridlayers.solvers.quadratic import QuadraticSolver

KKTSolve = Callable[[int, Array], Array]


def linearised(solver: Any, saved: Any, solution: Array) -> tuple[Array, KKTSolve]:
    """The points ``[x, y]`` at which derivatives are taken, and the solve for one scenario."""
    if not isinstance(solver, QuadraticSolver):
        return solution, partial(solver.solve_many, saved)
    form, points = solver.form, saved.points
    if saved.barrier > 0:
        points = solver._smoothed(saved)
        solution = _as_cone(form, points)
    return solution, partial(_solve_many, form, saved.vectors, points)


def _as_cone(form: BoxForm, points: Array) -> Array:
    return np.hstack([points[:, form.primal_index], points[:, form.dual_index] * form.dual_scale])


def _solve_many(form: BoxForm, vectors: list[Array], points: Array, row: int, rhs: Array) -> Array:
    program, point = form.program(vectors, row), form.point(points[row])
    boxes, count, primal = form.boxes, form.variables, len(form.primal_index)
    flat = np.zeros((form.point_size, len(rhs)))
    flat[form.primal_index] = rhs[:, :primal].T
    flat[form.dual_index] = (rhs[:, primal:] * form.dual_scale).T
    given = form.point(flat)

    below, above = (point.zl / point.sl)[:, None], (point.zu / point.su)[:, None]
    diagonal, right = np.zeros(count + form.rows), np.vstack([given.x, given.y])
    diagonal[:boxes] = (below + above)[:, 0]
    right[:boxes] += above * given.zu - below * given.zl
    K = sp.block_array([[program.P, program.A.T], [program.A, None]]) + sp.diags_array(diagonal)
    solution = solve_kkt(K, right, count)
    if solution is None:
        raise AccuracyError(row, "its KKT system is singular, so the loss is at a jump")

    alpha, beta = np.split(solution, [count])
    total = (given.x - program.P @ alpha - program.A.T @ beta)[:boxes]
    lower, upper = below * (alpha[:boxes] + given.zl), above * (alpha[:boxes] - given.zu)
    zl = -np.where(below > above, total - upper, lower)
    zu = np.where(below > above, upper, total - lower)
    return _as_cone(form, np.vstack([alpha, beta, zl, zu]).T)
