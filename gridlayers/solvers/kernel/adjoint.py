"""The KKT adjoint for a group of scenarios; ``solvers/adjoint.py`` gives the mathematics.

The regularised factorisation is only a preconditioner here: the solution is refined against the
true system until its residual is small.
"""

from gridlayers.solvers.kernel.equilibrate import equilibrate
from gridlayers.solvers.kernel.kkt import (
    add_box_terms,
    add_free_terms,
    column_dot,
    factor_system,
    solve_system,
)
from gridlayers.solvers.kernel.lanes import Vector, any_lane, compiled, full, maximum, where
from gridlayers.solvers.kernel.layout import DONE, PRICE, SIZE, Structure, Work

# Refinement aims at the first relative residual, and the result is used if it meets the second.
_TARGET, _ACCEPTED = 1e-10, 1e-7
_REFINEMENTS = 10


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
    add_box_terms(s, w, w.dx, w.du)
    for j in range(s.boxes):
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
    for e in range(s.box_start[s.boxes], s.entries):
        row, free = s.entry_slot[e], s.entry_column[e]
        w.d_a[e] = -(w.u[row] * w.adjoint[free] + w.adjoint[row] * w.u[free])
    for j in range(s.boxes):
        alpha, x = w.dx[j], w.x[j]
        w.d_q[j], w.d_p[j] = -alpha, -alpha * x
        for e in range(s.box_start[j], s.box_start[j + 1]):
            w.d_a[e] = -(w.u[s.entry_slot[e]] * alpha + w.adjoint[s.entry_slot[e]] * x)
        below, above = w.dzl[j], w.dzu[j]
        total = w.gx[j] - w.p[j] * alpha - column_dot(s, w, j, w.adjoint)
        lower, upper = below * (alpha + w.gzl[j]), above * (alpha - w.gzu[j])
        w.d_lower[j] = where(below > above, total - upper, lower)
        w.d_upper[j] = where(below > above, upper, total - lower)


@compiled
def differentiate_group(s: Structure, w: Work) -> None:
    """Turn the loaded gradients at the loaded points into gradients of the data."""
    equilibrate(s, w, True, False)
    zero = full(w.a, 0.0)
    for i in range(s.slots):
        w.adjoint[i] = zero
    for j in range(s.boxes):
        below, above = w.zl[j] / w.sl[j], w.zu[j] / w.su[j]
        w.dzl[j], w.dzu[j] = below, above
        w.inverse[j] = 1.0 / (w.p[j] + below + above)
        w.dx[j] = (w.gx[j] - below * w.gzl[j] + above * w.gzu[j]) * w.inverse[j]
    factor_system(s, w)

    error = _residual(s, w)
    active = zero <= 0.0
    for _ in range(_REFINEMENTS):
        solve_system(s, w)
        for i in range(s.slots):
            w.du[i] = where(active, w.du[i], 0.0)
            w.adjoint[i] += w.du[i]
        for j in range(s.boxes):
            w.dx[j] -= w.inverse[j] * column_dot(s, w, j, w.du)
        error = _residual(s, w)
        active = error > _TARGET
        if not any_lane(active):
            break
    _gradients(s, w)
    w.scalar[DONE] = where(error <= _ACCEPTED, 1.0, 0.0)
