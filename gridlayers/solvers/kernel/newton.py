"""The passes over the variables that make up one predictor-corrector step.

The central path is ``sl zl = su zu = mu weight``. For a box with stationarity residual
``g = p x + q + A'y`` and targets ``cl``, ``cu`` for those two products, Newton's equations give

    dx = (cl / sl - cu / su - g - A'dy) / D,    D = p + zl / sl + zu / su,
    zl + dzl = (cl - zl dx) / sl,               zu + dzu = (cu + zu dx) / su.

The predictor has zero targets, and the corrector is solved for as a change to it. The passes are
limited by memory traffic, so they recompute quotients instead of storing them.
"""

from gridlayers.solvers.kernel.kkt import add, add_free_terms, dot, solve_system
from gridlayers.solvers.kernel.lanes import (
    Vector,
    compiled,
    full,
    inlined,
    maximum,
    minimum,
    short_range,
    where,
)
from gridlayers.solvers.kernel.layout import Structure, Work
from gridlayers.solvers.kernel.scaling import weight
from gridlayers.solvers.kernel.settings import ROUNDING


@compiled
def linearise(s: Structure, w: Work, rho: Vector) -> tuple[Vector, Vector]:
    """Set up the predictor in ``dx`` and ``du``; return the gap and the size of the objective.

    ``rho`` stands in for a curvature of zero, in the Newton matrix only.
    """
    gap = objective = zero = full(w.a, 0.0)
    for i in range(s.slots):
        w.residual[i] = w.offset[i] + w.diagonal[i] * w.u[i] if s.kind[i] > 0 else w.offset[i]
        w.du[i] = zero
    add_free_terms(s, w, w.u, w.residual)
    for j in range(s.boxes):
        x, sl, su, zl, zu, p = w.x[j], w.sl[j], w.su[j], w.zl[j], w.zu[j], w.p[j]
        inverse, cost = (
            sl * su / (where(p > 0.0, p, rho) * sl * su + zl * su + zu * sl),
            p * x + w.q[j],
        )
        dx = -(cost + dot(s, w, s.box_start, j, w.u)) * inverse
        w.inverse[j], w.dx[j] = inverse, dx
        for e in short_range(s.box_start[j], s.box_start[j + 1]):
            a, i = w.a[s.entry_value[e]], s.entry_slot[e]
            w.residual[i] += a * x
            w.du[i] -= a * dx
        gap += sl * zl + su * zu
        objective += abs(cost * x)
    return gap, objective


@compiled
def add_residuals(s: Structure, w: Work) -> tuple[Vector, Vector]:
    """Complete ``du``. Return the slots' largest relative residual, and the rows' absolute one."""
    relative = absolute = full(w.a, 0.0)
    for i in range(s.slots):
        residual = w.residual[i]
        w.du[i] -= residual
        error = abs(residual) * w.norm[i]
        relative = maximum(relative, error)
        if s.kind[i] < 0:
            absolute = maximum(absolute, where(error > ROUNDING, abs(residual), 0.0))
    return relative, absolute


@compiled
def predict(s: Structure, w: Work, gap: Vector) -> tuple[Vector, Vector]:
    """Finish the affine step; return the share of the gap that it would leave, and its length."""
    zero = full(w.a, 0.0)
    least, most, first, second = zero - 1.0, zero, zero, zero
    for j in range(s.boxes):
        dx = w.dx[j] - w.inverse[j] * dot(s, w, s.box_start, j, w.du)
        w.dx[j] = dx
        # Relative changes of the distances; those of the multipliers are -1 minus these.
        both = dx / (w.sl[j] * w.su[j])
        low, high = both * w.su[j], -both * w.sl[j]
        least, most = minimum(least, minimum(low, high)), maximum(most, maximum(low, high))
        first += (w.zl[j] - w.zu[j]) * dx
        second += (w.zl[j] * low - w.zu[j] * high) * dx
    primal, dual = -1.0 / least, 1.0 / (1.0 + most)
    left = gap * (1.0 - dual) + first * (primal - dual - primal * dual) - primal * dual * second
    return maximum(left / gap, 0.0), minimum(primal, dual)


@inlined
def _second_order(fall: Vector) -> Vector:
    """The share of a product that remains when the affine step takes ``fall`` off its distance.

    Mehrotra's corrector subtracts this from the target. It peaks at a quarter, where distance and
    multiplier vanish together and Newton's method only halves them. It is doubled there.
    """
    share = fall * (1.0 - fall)
    peak = maximum(4.0 * share, 0.0)
    peak = peak * peak
    return share * (1.0 + peak * peak)


@inlined
def _targets(w: Work, j: int, goal: Vector, gamma: Vector) -> tuple[Vector, Vector, Vector, Vector]:
    """The corrector's ``cl / sl`` and ``cu / su``, then ``1 / sl`` and ``1 / su``."""
    both = 1.0 / (w.sl[j] * w.su[j])
    per_sl, per_su = both * w.su[j], both * w.sl[j]
    low = goal * per_sl - gamma * w.zl[j] * _second_order(-w.dx[j] * per_sl)
    high = goal * per_su - gamma * w.zu[j] * _second_order(w.dx[j] * per_su)
    return low, high, per_sl, per_su


@compiled
def set_up_corrector(s: Structure, w: Work, target: Vector, gamma: Vector, by_span: bool) -> None:
    """Put its right-hand side in ``residual``; ``gamma`` weights the second-order term."""
    for i in range(s.slots):
        w.residual[i] = full(w.a, 0.0)
    for j in range(s.boxes):
        low, high, _, _ = _targets(w, j, target * weight(w, j, by_span), gamma)
        add(s, w, s.box_start, j, w.inverse[j] * (high - low), w.residual)


@compiled
def step(
    s: Structure,
    w: Work,
    target: Vector,
    gamma: Vector,
    by_span: bool,
    alpha: Vector,
    kept: Vector,
) -> Vector:
    """Take a step of length ``alpha``, leave it in ``du``, and return the multipliers' largest.

    Each box is projected back into the interior: its distances and multipliers keep at least the
    share ``kept`` of their values.
    """
    active, largest = alpha > 0.0, full(w.a, 0.0)
    for i in range(s.slots):
        du = where(active, alpha * (w.du[i] + w.residual[i]), 0.0)
        w.du[i] = du
        w.u[i] += du
        if s.kind[i] < 0:
            largest = maximum(largest, abs(du))
    for j in range(s.boxes):
        sl, su, zl, zu, goal = w.sl[j], w.su[j], w.zl[j], w.zu[j], target * weight(w, j, by_span)
        low, high, per_sl, per_su = _targets(w, j, goal, gamma)
        dx = w.dx[j] + w.inverse[j] * (low - high - dot(s, w, s.box_start, j, w.residual))
        dzl, dzu = low - zl - zl * dx * per_sl, high - zu + zu * dx * per_su
        move = where(
            active, minimum(maximum(alpha * dx, (kept - 1.0) * sl), (1.0 - kept) * su), 0.0
        )
        w.x[j] += move
        w.sl[j], w.su[j] = sl + move, su - move
        w.zl[j] = where(active, maximum(zl + alpha * dzl, kept * zl), zl)
        w.zu[j] = where(active, maximum(zu + alpha * dzu, kept * zu), zu)
    return largest


@compiled
def restore_feasibility(s: Structure, w: Work, lanes: Vector) -> None:
    """In some lanes, remove the slots' residuals by a Newton step that keeps the products.

    An ordinary step moves the multipliers, and their rounding error, times a large ``1 / D``, is a
    new residual. This one barely moves them.
    """
    for i in range(s.slots):
        w.residual[i] = -w.residual[i]
    solve_system(s, w, w.residual)
    for i in range(s.slots):
        w.u[i] += where(lanes, w.residual[i], 0.0)
    for j in range(s.boxes):
        sl, su, dx = w.sl[j], w.su[j], -w.inverse[j] * dot(s, w, s.box_start, j, w.residual)
        dx = where(lanes, minimum(maximum(dx, -0.9 * sl), 0.9 * su), 0.0)
        w.x[j] += dx
        w.sl[j], w.su[j] = sl + dx, su - dx
        w.zl[j] *= maximum(1.0 - dx / sl, 0.1)
        w.zu[j] *= maximum(1.0 + dx / su, 0.1)
