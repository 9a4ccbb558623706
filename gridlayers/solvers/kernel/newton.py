"""The passes over the variables that make up one predictor-corrector step.

The central path is ``sl zl = su zu = mu weight``. For a box with stationarity residual
``g = p x + q + A'y`` and targets ``cl``, ``cu`` for those two products, Newton's equations give

    dx = (cl / sl - cu / su - g - A'dy) / D,    D = p + zl / sl + zu / su,
    zl + dzl = (cl - zl dx) / sl,               zu + dzu = (cu + zu dx) / su.

The predictor has zero targets, and the corrector is solved for as a change to it. The passes
recompute quotients instead of storing them, which keeps more of a large problem in the cache. In
them ``b`` is ``w`` read by the bundle.
"""

from gridlayers.solvers.kernel.bundles import bundled, gather, largest_of, scatter, total_of
from gridlayers.solvers.kernel.jit import compiled, inlined
from gridlayers.solvers.kernel.kkt import add_free_terms, dot, solve_system
from gridlayers.solvers.kernel.lanes import Vector, full, maximum, minimum, short_range, where
from gridlayers.solvers.kernel.layout import RANGE, Structure, Work
from gridlayers.solvers.kernel.settings import LEAST_PRODUCT, MOST_CORRECTION, ROUNDING


@inlined
def _dot(s: Structure, w: Work, j: int, slots: Vector) -> Vector:
    """The columns of bundle ``j`` times a vector over the slots."""
    total = full(bundled(w).x, 0.0)
    for e in short_range(s.bundle_start[j], s.bundle_start[j + 1]):
        total += gather(w.a, s.bundle_value, e) * gather(slots, s.bundle_slot, e)
    return total


@compiled
def linearise(s: Structure, w: Work, rho: Vector) -> Vector:
    """Set up the predictor in ``dx`` and ``du``, and return the gap.

    ``rho`` stands in for a curvature of zero, in the Newton matrix only.
    """
    b = bundled(w)
    gap = full(b.x, 0.0)
    for i in range(s.slots):
        w.residual[i] = w.offset[i] + w.diagonal[i] * w.u[i] if s.kind[i] > 0 else w.offset[i]
        w.du[i] = full(w.a, 0.0)
    add_free_terms(s, w, w.u, w.residual)
    for j in range(s.bundles):
        x, sl, su, zl, zu, p = b.x[j], b.sl[j], b.su[j], b.zl[j], b.zu[j], b.p[j]
        inverse = sl * su / (where(p > 0.0, p, rho) * sl * su + zl * su + zu * sl)
        cost = p * x + b.q[j]
        dx = -(cost + _dot(s, w, j, w.u)) * inverse
        b.inverse[j], b.dx[j] = inverse, dx
        for e in short_range(s.bundle_start[j], s.bundle_start[j + 1]):
            a = gather(w.a, s.bundle_value, e)
            scatter(w.residual, s.bundle_slot, e, a * x)
            scatter(w.du, s.bundle_slot, e, -a * dx)
        gap += sl * zl + su * zu
    return total_of(w.a, gap)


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


@inlined
def _second_order(fall: Vector) -> Vector:
    """The share of a product that remains when the affine step takes ``fall`` off its distance.

    Mehrotra's corrector subtracts this from the target. It peaks at a quarter, where distance and
    multiplier vanish together and Newton's method only halves them. It is doubled there. Far
    beyond a bound it says little, and is cut off.
    """
    share = fall - fall * fall
    return maximum(maximum(share, 4.0 * share - 0.5), -MOST_CORRECTION)


@inlined
def _weight(w: Work, j: int, by_span: bool) -> Vector:
    """Those of bundle ``j``'s barriers; zero for the filling, whose multipliers are zero."""
    b = bundled(w)
    return b.span[j] if by_span else where(b.zl[j] > 0.0, w.scalar[RANGE], 0.0)


@compiled
def predict(s: Structure, w: Work, gap: Vector, by_span: bool) -> tuple[Vector, Vector]:
    """Finish the affine step; return the share of the gap that it would leave, and its length.

    The corrector's right-hand side is left in two parts: ``centring`` for a target of one, and
    ``residual`` for the second-order term.
    """
    b = bundled(w)
    zero = full(b.x, 0.0)
    fall, rise, first, second = zero + 1.0, zero, zero, zero
    for i in range(s.slots):
        w.residual[i] = w.centring[i] = full(w.a, 0.0)
    for j in range(s.bundles):
        zl, zu, inverse, both = b.zl[j], b.zu[j], b.inverse[j], 1.0 / (b.sl[j] * b.su[j])
        per_sl, per_su = both * b.su[j], both * b.sl[j]
        dx = b.dx[j] - inverse * _dot(s, w, j, w.du)
        b.dx[j] = dx
        # Relative falls of the distances; those of the multipliers are one minus these.
        low, high = -dx * per_sl, dx * per_su
        fall, rise = maximum(fall, maximum(low, high)), maximum(rise, -minimum(low, high))
        first += (zl - zu) * dx
        second += (zu * high - zl * low) * dx
        centring = inverse * _weight(w, j, by_span) * (per_su - per_sl)
        bend = inverse * (zl * _second_order(low) - zu * _second_order(high))
        for e in short_range(s.bundle_start[j], s.bundle_start[j + 1]):
            a = gather(w.a, s.bundle_value, e)
            scatter(w.centring, s.bundle_slot, e, a * centring)
            scatter(w.residual, s.bundle_slot, e, a * bend)
    primal, dual = 1.0 / largest_of(w.a, fall), 1.0 / (1.0 + largest_of(w.a, rise))
    linear, quadratic = total_of(w.a, first), total_of(w.a, second)
    left = gap * (1.0 - dual) + linear * (primal - dual - primal * dual) - primal * dual * quadratic
    return maximum(left / gap, 0.0), minimum(primal, dual)


@compiled
def correct(s: Structure, w: Work, target: Vector, gamma: Vector) -> None:
    """Solve for the corrector in ``residual``; ``gamma`` weights the second-order term."""
    for i in range(s.slots):
        w.residual[i] = target * w.centring[i] + gamma * w.residual[i]
    solve_system(s, w, w.residual)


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
    share ``kept`` of their values. It also stops short of a bound whose product would otherwise
    fall far below the target.
    """
    b, largest = bundled(w), full(w.a, 0.0)
    for i in range(s.slots):
        du = where(alpha > 0.0, alpha * (w.du[i] + w.residual[i]), 0.0)
        w.du[i] = du
        w.u[i] += du
        if s.kind[i] < 0:
            largest = maximum(largest, abs(du))
    active = alpha > full(b.x, 0.0)
    for j in range(s.bundles):
        sl, su, zl, zu, goal = b.sl[j], b.su[j], b.zl[j], b.zu[j], target * _weight(w, j, by_span)
        both = 1.0 / (sl * su)
        per_sl, per_su = both * su, both * sl
        # The corrector's cl / sl and cu / su.
        low = goal * per_sl - gamma * zl * _second_order(-b.dx[j] * per_sl)
        high = goal * per_su - gamma * zu * _second_order(b.dx[j] * per_su)
        dx = b.dx[j] + b.inverse[j] * (low - high - _dot(s, w, j, w.residual))
        dzl, dzu = low - zl - zl * dx * per_sl, high - zu + zu * dx * per_su
        down = dx < 0.0
        ahead, pressure = (
            where(down, sl, su),
            where(down, maximum(zl + dzl, zl), maximum(zu + dzu, zu)),
        )
        room = ahead - maximum(kept * ahead, minimum(LEAST_PRODUCT * goal / pressure, 0.5 * ahead))
        move = where(active, minimum(maximum(alpha * dx, -room), room), 0.0)
        b.x[j] += move
        b.sl[j], b.su[j] = sl + move, su - move
        b.zl[j] = where(active, maximum(zl + alpha * dzl, kept * zl), zl)
        b.zu[j] = where(active, maximum(zu + alpha * dzu, kept * zu), zu)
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
