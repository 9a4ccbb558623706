"""Mehrotra's predictor-corrector method. Each lane has its own step lengths and stops on its own.

The central path is ``sl zl = su zu = mu weight``. For a box with stationarity residual
``g = p x + q + A'y`` and targets ``cl``, ``cu`` for those two products, Newton's equations give

    dx = drift - A'dy / D,   drift = (cl / sl - cu / su - g) / D,   D = p + zl / sl + zu / su,
    dzl = cl / sl - zl - zl dx / sl,   dzu = cu / su - zu + zu dx / su.

Large problems are limited by memory traffic, so each function is one pass over the boxes.
"""

from gridlayers.solvers.kernel.equilibrate import equilibrate
from gridlayers.solvers.kernel.kkt import (
    add_free_terms,
    column_add,
    column_dot,
    factor_system,
    solve_system,
)
from gridlayers.solvers.kernel.lanes import (
    Vector,
    any_lane,
    compiled,
    full,
    maximum,
    minimum,
    where,
)
from gridlayers.solvers.kernel.layout import DONE, ITERATIONS, PRICE, WARM, Structure, Work
from gridlayers.solvers.kernel.start import start


@compiled
def _advance(
    s: Structure, w: Work, primal: Vector, dual: Vector, barrier: float
) -> tuple[Vector, Vector, Vector]:
    """Take the step, and set up the predictor there.

    Returns the total complementarity, its largest departure from ``barrier`` per unit weight, and
    the largest relative residual.
    """
    zero = full(w.a, 0.0)
    for i in range(s.slots):
        w.u[i] += (primal if s.kind[i] > 0 else dual) * w.du[i]
        w.residual[i], w.du[i] = w.offset[i] + w.diagonal[i] * w.u[i], zero
    add_free_terms(s, w, w.u, w.residual)

    gap, off_path, error, price = zero, zero, zero, w.scalar[PRICE]
    for j in range(s.boxes):
        move = primal * w.dx[j]
        x, sl, su = w.x[j] + move, w.sl[j] + move, w.su[j] - move
        zl, zu = w.zl[j] + dual * w.dzl[j], w.zu[j] + dual * w.dzu[j]
        w.x[j], w.sl[j], w.su[j], w.zl[j], w.zu[j] = x, sl, su, zl, zu
        g = w.p[j] * x + w.q[j] + column_dot(s, w, j, w.u)
        both = 1.0 / (sl * su * w.weight[j])
        scale = both * w.weight[j]
        inverse_sl, inverse_su = su * scale, sl * scale
        inverse = 1.0 / (w.p[j] + zl * inverse_sl + zu * inverse_su)
        drift = -g * inverse
        w.inverse_sl[j], w.inverse_su[j] = inverse_sl, inverse_su
        w.inverse[j], w.drift[j] = inverse, drift
        for e in range(s.box_start[j], s.box_start[j + 1]):
            i = s.entry_slot[e]
            w.residual[i] += w.a[e] * x
            w.du[i] -= w.a[e] * drift
        low, high, per_weight = sl * zl, su * zu, both * sl * su
        gap += low + high
        departure = maximum(abs(low * per_weight - barrier), abs(high * per_weight - barrier))
        off_path = maximum(off_path, departure)
        error = maximum(error, abs(g - zl + zu) - 1e-12 * (zl + zu))

    error = error / price
    for i in range(s.slots):
        w.du[i] -= w.residual[i]
        error = maximum(error, abs(w.residual[i]) * w.norm[i])
    return gap, off_path, error


@compiled
def _predict(s: Structure, w: Work, gap: Vector) -> tuple[Vector, Vector]:
    """Finish the affine step; return the share of the gap that it would leave, and its length."""
    zero = full(w.a, 0.0)
    least, most, first, second = zero - 1.0, zero, zero, zero
    for j in range(s.boxes):
        dx = w.drift[j] - w.inverse[j] * column_dot(s, w, j, w.du)
        w.dx[j] = dx
        # Relative changes of the distances; those of the multipliers are -1 minus these.
        low, high = dx * w.inverse_sl[j], -dx * w.inverse_su[j]
        least, most = minimum(least, minimum(low, high)), maximum(most, maximum(low, high))
        pl, pu = w.zl[j] * dx, w.zu[j] * dx
        first += pl - pu
        second += pl * low - pu * high
    primal, dual = -1.0 / least, 1.0 / (1.0 + most)
    left = gap * (1.0 - dual) + first * (primal - dual - primal * dual) - primal * dual * second
    return maximum(left / gap, 0.0), minimum(primal, dual)


@compiled
def _aim(s: Structure, w: Work, target: Vector, trust: Vector) -> None:
    """Set up the corrector: aim at ``target``, less ``trust`` times the affine step's curvature."""
    for i in range(s.slots):
        w.du[i] = -w.residual[i]
    for j in range(s.boxes):
        dx, goal = w.dx[j], target * w.weight[j]
        inverse_sl, inverse_su, bend = w.inverse_sl[j], w.inverse_su[j], trust * dx
        low = (goal + bend * w.zl[j] * (1.0 + dx * inverse_sl)) * inverse_sl
        high = (goal - bend * w.zu[j] * (1.0 - dx * inverse_su)) * inverse_su
        drift = w.drift[j] + w.inverse[j] * (low - high)
        w.dzl[j], w.dzu[j], w.drift[j] = low, high, drift
        column_add(s, w, j, -drift, w.du)


@compiled
def _correct(s: Structure, w: Work, active: Vector) -> tuple[Vector, Vector]:
    """Finish the combined step; return one over the longest primal and dual step lengths."""
    primal = dual = full(w.a, 0.0)
    for i in range(s.slots):
        w.du[i] = where(active, w.du[i], 0.0)
    for j in range(s.boxes):
        dx = where(active, w.drift[j] - w.inverse[j] * column_dot(s, w, j, w.du), 0.0)
        low, high, zl, zu = dx * w.inverse_sl[j], dx * w.inverse_su[j], w.zl[j], w.zu[j]
        dzl = where(active, w.dzl[j] - zl - zl * low, 0.0)
        dzu = where(active, w.dzu[j] - zu + zu * high, 0.0)
        w.dx[j], w.dzl[j], w.dzu[j] = dx, dzl, dzu
        primal = maximum(primal, maximum(-low, high))
        dual = maximum(dual, -minimum(dzl * zu, dzu * zl) / (zl * zu))
    return primal, dual


@compiled
def solve_group(s: Structure, w: Work, barrier: float, t: Vector) -> None:
    """Solve the loaded scenarios, or with a ``barrier`` find that point of their central paths."""
    equilibrate(s, w, t)
    zero, price = full(w.a, 0.0), w.scalar[PRICE]
    warm = w.scalar[WARM] > 0.0
    active = start(s, w, warm, barrier, t)
    total = zero
    for j in range(s.boxes):
        total += 2.0 * w.weight[j]
    done, primal, dual, iterations = zero > 0.0, zero, zero, zero
    close = t[8] * price + 0.05 * barrier

    for iteration in range(int(t[12]) + 1):
        gap, off_path, error = _advance(s, w, primal, dual, barrier)
        if t[15] > 0:
            w.d_a[5 * iteration], w.d_a[5 * iteration + 1], w.d_a[5 * iteration + 2] = (
                gap / total / price,
                off_path / price,
                error,
            )
            w.d_a[5 * iteration + 3], w.d_a[5 * iteration + 4] = primal, dual
        active = active & (gap <= 1e12 * price * total)  # Not diverged, and not NaN.
        done = done | (active & (off_path <= close) & (error <= t[9]))
        active = active & ~done
        if iteration == int(t[12]) or not any_lane(active):
            break
        iterations += where(active, 1.0, 0.0)

        factor_system(s, w)
        solve_system(s, w)
        left, reach = _predict(s, w, gap)
        target = left * left * left * gap / total
        trust = where(target > barrier, minimum(1.0, t[11] * reach), 0.0)
        _aim(s, w, maximum(target, maximum(barrier, t[10] * close)), trust)
        solve_system(s, w)
        primal, dual = _correct(s, w, active)
        keep = 1.0 - maximum(t[13], minimum(t[14], left))
        primal, dual = keep / maximum(primal, keep), keep / maximum(dual, keep)

    w.scalar[DONE], w.scalar[ITERATIONS] = where(done, 1.0, 0.0), iterations
