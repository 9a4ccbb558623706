"""The KKT adjoint for a group of scenarios; ``solvers/adjoint.py`` gives the mathematics.

The regularised factorisation is only a preconditioner here: the solution is refined against the
true system until its residual is small.
"""

from gridlayers.solvers.kernel.jit import compiled
from gridlayers.solvers.kernel.kkt import add, add_free_terms, dot, factor_system, solve_system
from gridlayers.solvers.kernel.lanes import Vector, any_lane, full, maximum, short_range, where
from gridlayers.solvers.kernel.layout import FAILED, PRICE, SIZE, SOLVED, STATUS, Structure, Work
from gridlayers.solvers.kernel.scaling import measure
from gridlayers.solvers.kernel.settings import (
    ADJOINT_ACCEPTED,
    ADJOINT_SHIFT,
    ADJOINT_TARGET,
    REFINEMENTS,
)


@compiled
def _residual(s: Structure, w: Work) -> Vector:
    """Put the slots' residual in ``du``, and return its size relative to the solution's."""
    zero, price = full(w.a, 0.0), w.scalar[PRICE]
    multipliers, moves = zero, zero
    for i in range(s.slots):
        w.du[i] = w.diagonal[i] * w.adjoint[i] - w.gu[i]
        if s.kind[i] < 0:
            multipliers = maximum(multipliers, abs(w.adjoint[i]))
    add_free_terms(s, w, w.adjoint, w.du)
    for j in range(s.boxes):
        add(s, w, s.box_start, j, w.dx[j], w.du)
        moves = maximum(moves, abs(w.dx[j]))
        multipliers = maximum(multipliers, abs(w.gx[j]))
    moves = moves / w.scalar[SIZE]
    rows, columns, poison = zero, zero, zero
    for i in range(s.slots):
        w.du[i] = -w.du[i]
        poison += 0.0 * w.du[i]
        if s.kind[i] < 0:
            rows = maximum(rows, abs(w.du[i]) * w.norm[i])
        else:
            columns = maximum(columns, abs(w.du[i]) * w.norm[i])
    natural = multipliers / price + 1e-300
    return (
        maximum(rows / maximum(moves, natural), columns / maximum(1e-4 * moves, natural)) + poison
    )


@compiled
def _gradients(s: Structure, w: Work) -> None:
    for i in range(s.slots):
        w.d_offset[i], w.d_diagonal[i] = -w.adjoint[i], -w.adjoint[i] * w.u[i]
    for group in range(s.groups):
        for e in short_range(s.group_start[group], s.group_start[group + 1]):
            i, k = s.group_slot[group], s.entry_slot[e]
            w.d_a[s.entry_value[e]] = -(w.u[i] * w.adjoint[k] + w.adjoint[i] * w.u[k])
    for j in range(s.boxes):
        alpha, x = w.dx[j], w.x[j]
        w.d_q[j], w.d_p[j] = -alpha, -alpha * x
        for e in short_range(s.box_start[j], s.box_start[j + 1]):
            i = s.entry_slot[e]
            w.d_a[s.entry_value[e]] = -(w.u[i] * alpha + w.adjoint[i] * x)
        below, above = w.zl[j] / w.sl[j], w.zu[j] / w.su[j]
        total = w.gx[j] - w.p[j] * alpha - dot(s, w, s.box_start, j, w.adjoint)
        lower, upper = below * (alpha + w.gzl[j]), above * (alpha - w.gzu[j])
        w.d_lower[j] = where(below > above, total - upper, lower)
        w.d_upper[j] = where(below > above, upper, total - lower)


@compiled
def differentiate_group(s: Structure, w: Work) -> None:
    """Turn the loaded gradients at the loaded points into gradients of the data."""
    measure(s, w, True)
    zero = full(w.a, 0.0)
    for i in range(s.slots):
        w.adjoint[i] = zero
    for j in range(s.boxes):
        below, above = w.zl[j] / w.sl[j], w.zu[j] / w.su[j]
        w.inverse[j] = 1.0 / (w.p[j] + below + above)
        w.dx[j] = (w.gx[j] - below * w.gzl[j] + above * w.gzu[j]) * w.inverse[j]
    factor_system(s, w, zero + ADJOINT_SHIFT)

    error = _residual(s, w)
    active = zero <= 0.0
    for _ in range(REFINEMENTS):
        solve_system(s, w, w.du)
        for i in range(s.slots):
            w.du[i] = where(active, w.du[i], 0.0)
            w.adjoint[i] += w.du[i]
        for j in range(s.boxes):
            w.dx[j] -= w.inverse[j] * dot(s, w, s.box_start, j, w.du)
        error = _residual(s, w)
        active = error > ADJOINT_TARGET
        if not any_lane(active):
            break
    _gradients(s, w)
    w.scalar[STATUS] = where(error <= ADJOINT_ACCEPTED, 1.0 * SOLVED, 1.0 * FAILED)
