"""One quadratic program at a time, by PIQP or Clarabel, with the answer checked."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from gridlayers.solvers.boxform import FAR, BoxProgram, Point
from gridlayers.solvers.checks.certificate import proves_infeasible
from gridlayers.solvers.external import QP, Result, solve_clarabel, solve_piqp
from gridlayers.solvers.interface import NARROW, Array, Status
from gridlayers.solvers.limits import huge_beside, without_huge

# The second solve's unit, how many of them a variable may move, and the cost of moving.
_ZOOM, _REACH, _PROXIMAL = 1e-6, 1e3, 1e-7
# Its bounds are widened by so many of those units, and by this share of each variable.
_WIDENING, _ROUNDING = 1e-5, 1e-15
# An answer within the first ends the search. Else the best is taken, if it is within the second.
_GOOD, _TOLERANCE = 1e-8, 1e-6

_PIQP = {
    "eps_abs": 1e-8,
    "eps_rel": 1e-10,
    "eps_duality_gap_abs": 1e-9,
    "eps_duality_gap_rel": 1e-13,
    "max_iter": 100,
    # The default regularisation is too weak for angles, and the factorisation breaks down.
    "reg_lower_limit": 1e-8,
    "reg_finetune_lower_limit": 1e-10,
}
_CLARABEL = {"tol_gap_abs": 1e-10, "tol_gap_rel": 1e-13, "tol_feas": 1e-8}


class Answer(NamedTuple):
    """A solver's result; the multipliers of the bounds cover every variable.

    If the solver found the program ``infeasible``, ``y`` is its evidence.
    """

    x: Array
    y: Array
    zl: Array
    zu: Array
    infeasible: bool


Method = Callable[[BoxProgram], Answer]


def _without_slacks(program: BoxProgram) -> tuple[QP, Array]:
    """The program with the slack variables' rows as ranges, and the variables that remain."""
    slack, b = program.slack, program.b
    real = np.delete(np.arange(len(program.q)), slack)
    low, high = (
        b + np.pad(v[slack], (len(b) - len(slack), 0)) for v in (program.lower, program.upper)
    )
    A, P = sp.csr_array(program.A[:, real]), program.P[:, real][real]
    return QP(program.q[real], A, low, high, program.lower[real], program.upper[real], P), real


def _answer(program: BoxProgram, solver: Callable[[QP], Result]) -> Answer:
    qp, real = _without_slacks(program)
    result, slack = solver(qp), program.slack
    ranged = slice(len(program.b) - len(slack), None)
    x, zl, zu = np.zeros((3, len(program.q)))
    x[real], zl[real], zu[real] = result.x, result.zl, result.zu
    x[slack] = (qp.A @ result.x - program.b)[ranged]
    zl[slack], zu[slack] = result.yl[ranged], result.yu[ranged]
    return Answer(x, -result.y, zl, zu, result.outcome == "infeasible")


def by_piqp(program: BoxProgram) -> Answer:
    """Solve with PIQP."""
    return _answer(program, lambda qp: solve_piqp(qp, _PIQP))


def by_clarabel(program: BoxProgram) -> Answer:
    """Solve with Clarabel."""
    return _answer(program, lambda qp: solve_clarabel(qp, _CLARABEL))


def solve(
    program: BoxProgram, boxes: int, stalled: Point | None = None
) -> tuple[Point | None, Status]:
    """An accurate solution or a proof that there is none. PIQP's counts as ``SOLVED``.

    Huge bounds are left out and narrow variables pinned, except in the last attempt. The point
    at which another solver ``stalled`` is used if PIQP falls short and it passes the same check.
    """
    if (program.lower - program.upper > NARROW).any():
        return None, Status.INFEASIBLE
    huge = huge_beside(np.abs(program.b).max(initial=0.0))
    lower, upper = without_huge(program.lower, program.upper, huge)
    nearby = replace(program, lower=lower, upper=upper)
    attempts = (
        (Status.SOLVED, _GOOD, lambda: _solve_resolved(nearby, by_piqp)),
        (Status.FALLBACK, _TOLERANCE, lambda: _solve_resolved(nearby, by_clarabel)),
        (Status.FALLBACK, _TOLERANCE, lambda: by_clarabel(program)),
    )
    least, best = np.inf, None
    for status, enough, attempt in attempts:
        with np.errstate(all="ignore"):
            answer = attempt()
            doubted = answer.infeasible and best is None
            if doubted and proves_infeasible(_without_slacks(program)[0], answer.y):
                return None, Status.INFEASIBLE
            found = np.nan if answer.infeasible else error(program, answer)
            if found <= min(least, _TOLERANCE):
                least, best = found, (_interior(program, answer, boxes), status)
            if least <= enough:
                break
            if stalled is not None and error(program, _as_answer(stalled)) <= _GOOD:
                return stalled, Status.FALLBACK
    return best or (None, Status.FAILED)


def _as_answer(point: Point) -> Answer:
    zl, zu = (np.pad(z, (0, len(point.x) - len(z))) for z in (point.zl, point.zu))
    return Answer(point.x, point.y, zl, zu, False)


def _solve_resolved(program: BoxProgram, method: Method) -> Answer:
    """Solve with narrow variables pinned, then again, magnified, around that solution.

    The second solve places the narrow variables, and picks the multipliers they are priced at.
    """
    width = program.upper - program.lower
    answer = _solve_pinned(program, method, width <= NARROW)
    if answer.infeasible or not ((width > 0) & (width <= NARROW)).any():
        return answer
    x = np.clip(answer.x, program.lower, program.upper)
    # Magnified, the first solution's rounding would make a problem without an interior infeasible.
    margin = np.where(width > 0, _WIDENING + _ROUNDING * np.abs(x) / _ZOOM, 0.0)
    lower, upper = (program.lower - x) / _ZOOM - margin, (program.upper - x) / _ZOOM + margin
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


def _solve_pinned(program: BoxProgram, method: Method, pinned: Array) -> Answer:
    """Solve with some variables held fixed; their reduced costs become their multipliers."""
    pinned[program.slack] = False
    value = np.where(pinned, np.clip(0.0, program.lower, program.upper), 0.0)
    loose = np.flatnonzero(~pinned)
    A, b = program.A[:, loose], program.b - program.A @ value
    empty = np.bincount(A.indices, np.abs(A.data), len(b)) == 0
    b[empty & (np.abs(b) <= NARROW)] = 0.0
    x, zl, zu = value, np.zeros(len(value)), np.zeros(len(value))
    y, infeasible = np.where(empty, -b, 0.0), bool(b[empty].any())
    if len(loose) and not infeasible:
        reduced = BoxProgram(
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


def error(program: BoxProgram, answer: Answer) -> float:
    """The largest relative violation of the optimality conditions; NaN if there is any."""
    x, y, zl, zu, _ = answer
    curved = program.P @ x
    size = max(np.abs(program.b).max(initial=0), np.abs(x).max(), 1.0)
    price = max(np.abs(program.q).max(), np.abs(curved).max(), 1.0)
    outside = np.maximum(program.lower - x, x - program.upper).max()
    primal = max(np.abs(program.A @ x - program.b).max(initial=0), outside)
    residual = curved + program.q + program.A.T @ y - zl + zu
    dual = np.abs(residual) / (price + abs(program.A).T @ np.abs(y))
    gap = zl @ np.nan_to_num(x - program.lower, posinf=0) + zu @ np.nan_to_num(
        program.upper - x, posinf=0
    )
    # At a very stiff line, an angle's residual can be small for its terms and yet be worth much.
    free = np.isinf(program.lower) & np.isinf(program.upper)
    gap = abs(gap) + abs(residual[free] @ x[free])
    scale = np.abs(program.q) @ np.abs(x) + curved @ x + price
    return float(np.max([primal / size, dual.max(), gap / scale]))


def _interior(program: BoxProgram, answer: Answer, boxes: int) -> Point:
    """The answer with strictly positive distances and multipliers, as the adjoint needs."""
    x, y, zl, zu, _ = answer
    lower, upper = program.lower[:boxes], program.upper[:boxes]
    least = 1e-14 * np.clip(upper - lower, 1e-3, 1e3)
    sl, su = np.clip(x[:boxes] - lower, least, FAR), np.clip(upper - x[:boxes], least, FAR)
    # A variable with equal bounds must stay put even if its reduced cost is zero.
    floor = np.where(upper - lower <= 0, 1e-9, 0.0)
    return Point(x, y, np.maximum(zl[:boxes], floor), np.maximum(zu[:boxes], 0.0), sl, su)
