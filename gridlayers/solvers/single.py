"""One quadratic program at a time, by PIQP or Clarabel, with the answer checked."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import clarabel
import numpy as np
import piqp
import scipy.sparse as sp

from gridlayers.solvers.boxform import FAR, Point, Program
from gridlayers.solvers.interface import NARROW, Array, Status

_ZOOM, _REACH, _PROXIMAL = 1e-6, 1e3, 1e-7
_TOLERANCE = 1e-6


class Answer(NamedTuple):
    """A solver's result; the multipliers of the bounds cover every variable."""

    x: Array
    y: Array
    zl: Array
    zu: Array
    infeasible: bool


Method = Callable[[Program], Answer]


def by_piqp(program: Program) -> Answer:
    """Solve with PIQP, which takes the slack variables' rows as two-sided inequalities."""
    slack, (rows, count) = program.slack, program.A.shape
    real = np.delete(np.arange(count), slack)
    equalities = rows - len(slack)
    A = sp.csc_matrix(program.A)[:, real]
    solver = piqp.SparseSolver()
    settings = solver.settings
    settings.eps_abs, settings.eps_rel, settings.max_iter = 1e-8, 1e-10, 100
    # PIQP's default regularisation is too weak for angles, and its factorisation breaks down.
    settings.reg_lower_limit, settings.reg_finetune_lower_limit = 1e-8, 1e-10
    settings.eps_duality_gap_abs, settings.eps_duality_gap_rel = 1e-9, 1e-13
    solver.setup(
        sp.csc_matrix(program.P)[:, real][real],
        program.q[real],
        A[:equalities],
        program.b[:equalities],
        A[equalities:],
        program.lower[slack] + program.b[equalities:],
        program.upper[slack] + program.b[equalities:],
        program.lower[real],
        program.upper[real],
    )
    status, result = solver.solve(), solver.result
    x, zl, zu = np.zeros((3, count))
    x[real], zl[real], zu[real] = result.x, result.z_bl, result.z_bu
    x[slack], zl[slack], zu[slack] = (
        (program.A @ x - program.b)[equalities:],
        result.z_l,
        result.z_u,
    )
    y = np.concatenate([result.y, result.z_u - result.z_l])
    return Answer(x, y, zl, zu, status == piqp.PIQP_PRIMAL_INFEASIBLE)


def by_clarabel(program: Program) -> Answer:
    """Solve with Clarabel."""
    rows, count = program.A.shape
    below, above = np.isfinite(program.lower), np.isfinite(program.upper)
    identity = sp.eye_array(count, format="csr")
    A = sp.vstack([program.A, -identity[below], identity[above]])
    b = np.concatenate([program.b, -program.lower[below], program.upper[above]])
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads = False, 1
    settings.tol_gap_abs, settings.tol_gap_rel, settings.tol_feas = 1e-10, 1e-13, 1e-8
    cones = [clarabel.ZeroConeT(rows), clarabel.NonnegativeConeT(len(b) - rows)]
    P = sp.csc_matrix(sp.triu(program.P))
    result = clarabel.DefaultSolver(P, program.q, sp.csc_matrix(A), b, cones, settings).solve()
    zl, zu = np.zeros((2, count))
    y, zl[below], zu[above] = np.split(np.array(result.z), [rows, rows + below.sum()])
    return Answer(np.array(result.x), y, zl, zu, "PrimalInfeasible" in str(result.status))


def solve(program: Program, methods: tuple[Method, ...], boxes: int) -> tuple[Point | None, Status]:
    """The first accurate solution among the methods, and whether the first method gave it."""
    if (program.lower - program.upper > NARROW).any():
        return None, Status.INFEASIBLE
    for method in methods:
        with np.errstate(all="ignore"):
            answer = _solve_resolved(program, method)
            accurate = not answer.infeasible and error(program, answer) <= _TOLERANCE
        if accurate:
            status = Status.SOLVED if method is methods[0] else Status.FALLBACK
            return _interior(program, answer, boxes), status
    return None, Status.INFEASIBLE if answer.infeasible else Status.FAILED


def _solve_resolved(program: Program, method: Method) -> Answer:
    """Solve with narrow variables pinned, then again, magnified, around that solution.

    The second solve places the narrow variables, and picks the multipliers they are priced at.
    """
    width = program.upper - program.lower
    answer = _solve_pinned(program, method, width <= NARROW)
    if answer.infeasible or not ((width > 0) & (width <= NARROW)).any():
        return answer
    x = np.clip(answer.x, program.lower, program.upper)
    lower, upper = (program.lower - x) / _ZOOM, (program.upper - x) / _ZOOM
    # The proximal term keeps the step near the first solution, well inside the trimmed bounds.
    boxed = np.isfinite(lower) | np.isfinite(upper)
    reach = np.where(boxed, _REACH, np.inf)
    boxed[program.slack], reach[program.slack] = False, 100 * _REACH
    y = answer.y.copy()
    y[len(y) - len(program.slack) :] = 0.0
    local = replace(
        program,
        P=sp.csc_array(program.P * _ZOOM + sp.diags_array(_PROXIMAL * boxed)),
        q=program.q + program.P @ x + program.A.T @ y,
        b=(program.b - program.A @ x) / _ZOOM,
        lower=np.maximum(lower, -reach),
        upper=np.minimum(upper, reach),
    )
    step = _solve_pinned(local, method, width <= 0)
    if step.infeasible:  # Only the narrow ranges conflict, by less than the tolerance.
        return answer
    zl, zu = np.where(lower > -reach, step.zl, 0.0), np.where(upper < reach, step.zu, 0.0)
    return Answer(x + _ZOOM * step.x, y + step.y, zl, zu, False)


def _solve_pinned(program: Program, method: Method, pinned: Array) -> Answer:
    """Solve with some variables held fixed; their reduced costs become their multipliers."""
    pinned[program.slack] = False
    value = np.where(pinned, np.clip(0.0, program.lower, program.upper), 0.0)
    loose = np.flatnonzero(~pinned)
    A, b = program.A[:, loose], program.b - program.A @ value
    empty = np.bincount(A.indices, np.abs(A.data), len(b)) == 0
    b[empty & (np.abs(b) <= NARROW)] = 0.0
    x, zl, zu = value, np.zeros(len(value)), np.zeros(len(value))
    y, infeasible = np.zeros(len(b)), bool(b[empty].any())
    if len(loose) and not infeasible:
        reduced = Program(
            program.P[:, loose][loose],
            (program.q + program.P @ value)[loose],
            A,
            b,
            program.lower[loose],
            program.upper[loose],
            np.searchsorted(loose, program.slack),
        )
        x[loose], y, zl[loose], zu[loose], infeasible = method(reduced)
    cost = (program.P @ x + program.q + program.A.T @ y)[pinned]
    zl[pinned], zu[pinned] = np.maximum(cost, 0), np.maximum(-cost, 0)
    return Answer(x, y, zl, zu, infeasible)


def error(program: Program, answer: Answer) -> float:
    """The largest relative violation of the optimality conditions; NaN if there is any."""
    x, y, zl, zu, _ = answer
    curved = program.P @ x
    size = max(np.abs(program.b).max(initial=0), np.abs(x).max(), 1.0)
    price = max(np.abs(program.q).max(), np.abs(curved).max(), 1.0)
    outside = np.maximum(program.lower - x, x - program.upper).max()
    primal = max(np.abs(program.A @ x - program.b).max(initial=0), outside)
    dual = np.abs(curved + program.q + program.A.T @ y - zl + zu)
    dual /= price + abs(program.A).T @ np.abs(y)
    gap = zl @ np.nan_to_num(x - program.lower, posinf=0) + zu @ np.nan_to_num(
        program.upper - x, posinf=0
    )
    scale = np.abs(program.q) @ np.abs(x) + curved @ x + price
    return float(np.max([primal / size, dual.max(), abs(gap) / scale]))


def _interior(program: Program, answer: Answer, boxes: int) -> Point:
    """The answer with strictly positive distances and multipliers, as the adjoint needs."""
    x, y, zl, zu, _ = answer
    lower, upper = program.lower[:boxes], program.upper[:boxes]
    least = 1e-14 * np.clip(upper - lower, 1e-3, 1e3)
    sl, su = np.clip(x[:boxes] - lower, least, FAR), np.clip(upper - x[:boxes], least, FAR)
    # A variable with equal bounds must stay put even if its reduced cost is zero.
    floor = np.where(upper - lower <= 0, 1e-9, 0.0)
    return Point(x, y, np.maximum(zl[:boxes], floor), np.maximum(zu[:boxes], 0.0), sl, su)
