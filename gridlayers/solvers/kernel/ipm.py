"""Mehrotra's predictor-corrector method. Each lane has its own step lengths and stops on its own.

The central path is ``sl zl = su zu = mu weight``. For a box with stationarity residual
``g = p x + q + A'y`` and targets ``cl``, ``cu`` for those two products, Newton's equations give

    dx = drift - A'dy / D,   drift = (cl / sl - cu / su - g) / D,   D = p + zl / sl + zu / su,
    dzl = cl / sl - zl - zl dx / sl,   dzu = cu / su - zu + zu dx / su.

One departure from the textbook saves about a sixth of the iterations. A step is usually blocked by
a few small variables, so a *bold* solve goes up to twice as far and stops just those short of
their bounds, which leaves a small residual for the next step. A cautious solve does not.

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

# Complementarity per unit weight, relative to the typical price. It has to be this small for ties
# to be settled by the regulariser rather than by the barrier.
GAP_TOLERANCE = 1e-12
RESIDUAL_TOLERANCE = 1e-10
MAX_ITERATIONS = 200
# Iterations allowed without halving the error.
PATIENCE = 30


@compiled
def _advance(
    s: Structure,
    w: Work,
    primal: Vector,
    dual: Vector,
    spare: Vector,
    least: Vector,
    barrier: float,
    total: Vector,
) -> tuple[Vector, Vector, Vector]:
    """Take the step, and set up the predictor there.

    Every distance and multiplier keeps at least the share ``spare`` of its value, and their
    product stays above ``least`` per unit weight. Returns the total complementarity, its largest
    departure from ``barrier`` per unit weight, and the largest relative residual.
    """
    zero = full(w.a, 0.0)
    for i in range(s.slots):
        u = w.u[i] + (primal if s.kind[i] > 0 else dual) * w.du[i]
        w.u[i], w.residual[i], w.du[i] = u, w.offset[i] + w.diagonal[i] * u, zero
    add_free_terms(s, w, w.u, w.residual)

    gap, off_path, error, most = zero, zero, zero, 1.0 - spare
    for j in range(s.boxes):
        sl, su, zl, zu, weight = w.sl[j], w.su[j], w.zl[j], w.zu[j], w.weight[j]
        move = minimum(maximum(primal * w.dx[j], -most * sl), most * su)
        x, sl, su = w.x[j] + move, sl + move, su - move
        product = sl * su
        shared = 1.0 / (product * weight)  # One division gives all three reciprocals.
        per_product, per_weight, floor = shared * weight, shared * product, least * weight
        inverse_sl, inverse_su = su * per_product, sl * per_product
        zl = maximum(zl + dual * w.dzl[j], maximum(spare * zl, floor * inverse_sl))
        zu = maximum(zu + dual * w.dzu[j], maximum(spare * zu, floor * inverse_su))
        w.x[j], w.sl[j], w.su[j], w.zl[j], w.zu[j] = x, sl, su, zl, zu

        g = w.p[j] * x + w.q[j] + column_dot(s, w, j, w.u)
        inverse = 1.0 / (w.p[j] + zl * inverse_sl + zu * inverse_su)
        drift = -g * inverse
        w.inverse_sl[j], w.inverse_su[j] = inverse_sl, inverse_su
        w.inverse[j], w.drift[j] = inverse, drift
        for e in range(s.box_start[j], s.box_start[j + 1]):
            i, a = s.entry_slot[e], w.a[e]
            w.residual[i] += a * x
            w.du[i] -= a * drift

        low, high = sl * zl, su * zu
        gap += low + high
        off_path = maximum(off_path, maximum(low, high) * per_weight - barrier)
        if barrier > 0:
            off_path = maximum(off_path, barrier - minimum(low, high) * per_weight)
        error = maximum(error, abs(g - zl + zu) - 1e-12 * (zl + zu))

    # A residual also counts by what it is worth: a tiny one can sit on a huge multiplier.
    worth = zero
    for i in range(s.slots):
        worth += abs(w.residual[i] * w.u[i])
    error = maximum(error, worth / total) / w.scalar[PRICE]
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
        first += (w.zl[j] - w.zu[j]) * dx
        second += (w.zl[j] * low - w.zu[j] * high) * dx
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
        dual = minimum(dual, minimum(dzl * zu, dzu * zl) / (zl * zu))
    return primal, -dual


@compiled
def solve_group(s: Structure, w: Work, barrier: float, bold: bool, t: Vector) -> None:
    """Solve the loaded scenarios, or with a ``barrier`` find that point of their central paths."""
    total = 2.0 * equilibrate(s, w, bold, t)
    zero, price = full(w.a, 0.0), w.scalar[PRICE]
    active = start(s, w, w.scalar[WARM] > 0.0, barrier, total, t)
    done, iterations = zero > 0.0, zero
    primal, dual, spare, least = zero, zero, zero, zero
    best, waited = zero + 1e300, zero
    close, stretch = t[8] * price + 0.05 * barrier, t[19] if bold else 1.0

    for iteration in range(MAX_ITERATIONS + 1):
        gap, off_path, error = _advance(s, w, primal, dual, spare, least, barrier, total)
        if t[15] > 0 and iteration < 81:
            w.d_a[5 * iteration], w.d_a[5 * iteration + 1], w.d_a[5 * iteration + 2] = (
                gap / total / price,
                off_path / price,
                error,
            )
            w.d_a[5 * iteration + 3], w.d_a[5 * iteration + 4] = primal, dual
        # An infeasible scenario stalls or diverges. The second test is also false for NaN.
        distance = maximum(error, off_path / price)
        improved = distance <= 0.5 * best
        best, waited = where(improved, distance, best), where(improved, 0.0, waited + 1.0)
        active = active & (waited < PATIENCE) & (gap <= 1e12 * price * total)
        done = done | (active & (off_path <= close) & (error <= RESIDUAL_TOLERANCE))
        active = active & ~done
        if iteration == MAX_ITERATIONS or not any_lane(active):
            break
        iterations += where(active, 1.0, 0.0)

        factor_system(s, w)
        solve_system(s, w)
        left, reach = _predict(s, w, gap)
        mu = gap / total
        target = left * left * left * mu
        # The curvature of a short affine step says little, and none applies at a fixed barrier.
        trust = where(target > barrier, minimum(1.0, t[11] * reach), 0.0)
        target = maximum(target, maximum(barrier, t[10] * close))
        _aim(s, w, target, trust)
        solve_system(s, w)
        primal, dual = _correct(s, w, active)

        spare = maximum(t[13], minimum(t[21], t[26] * left))
        length = stretch * (1.0 - maximum(t[13], minimum(t[14], left)))
        primal, dual = length / maximum(primal, length), length / maximum(dual, length)
        least = where(active, t[22] * (target + (1.0 - minimum(primal, dual)) * mu), 0.0)
        if not bold:
            spare, least = zero, zero

    w.scalar[DONE], w.scalar[ITERATIONS] = where(done, 1.0, 0.0), iterations
