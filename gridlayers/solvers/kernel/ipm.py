"""Mehrotra's predictor-corrector method. Each lane has its own step lengths and stops on its own.

The central path is ``sl zl = su zu = mu weight``. For a box with stationarity residual
``g = p x + q + A'y`` and targets ``cl``, ``cu`` for those two products, Newton's equations give

    dx = drift - A'dy / D,   drift = (cl / sl - cu / su - g) / D,   D = p + zl / sl + zu / su,
    dzl = cl / sl - zl - zl dx / sl,   dzu = cu / su - zu + zu dx / su.

One departure from the textbook saves about a sixth of the iterations. A step is usually blocked by
a few small variables, so a *bold* solve goes twice as far, or further past tiny ones, and stops
just those short of their bounds. That leaves a small residual for the next step.
A cautious solve does not do this.

The passes over the boxes are kept short: in one fused loop, each box's chain of two divisions
fills the CPU's reorder buffer, and the boxes no longer overlap.
"""

from gridlayers.solvers.kernel.equilibrate import equilibrate
from gridlayers.solvers.kernel.kkt import (
    add_free_terms,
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
GAP_TOLERANCE = 1e-13
RESIDUAL_TOLERANCE = 1e-10
# Once the gap is closed, each further iteration doubles both tolerances, up to this factor.
MOST_LEEWAY = 1e3
MAX_ITERATIONS = 300
# Iterations allowed without halving the gap or the residual.
PATIENCE = 25


@compiled
def _step(
    s: Structure, w: Work, primal: Vector, dual: Vector, spare: Vector, least: Vector
) -> None:
    """Take the step.

    Every distance and multiplier keeps at least the share ``spare`` of its value, and their
    product stays above ``least`` per unit weight.
    """
    for i in range(s.slots):
        w.u[i] += (primal if s.kind[i] > 0 else dual) * w.du[i]
    most = 1.0 - spare
    for j in range(s.boxes):
        sl, su = w.sl[j], w.su[j]
        move = minimum(maximum(primal * w.dx[j], -most * sl), most * su)
        sl, su = sl + move, su - move
        w.x[j] += move
        both = 1.0 / (sl * su)
        w.sl[j], w.su[j], w.inverse_sl[j], w.inverse_su[j] = sl, su, su * both, sl * both
    for j in range(s.boxes):
        zl, zu, floor = w.zl[j], w.zu[j], least * w.weight[j]
        inverse_sl, inverse_su = w.inverse_sl[j], w.inverse_su[j]
        zl = maximum(zl + dual * w.dzl[j], maximum(spare * zl, floor * inverse_sl))
        zu = maximum(zu + dual * w.dzu[j], maximum(spare * zu, floor * inverse_su))
        w.zl[j], w.zu[j] = zl, zu
        w.inverse[j] = 1.0 / (w.p[j] + zl * inverse_sl + zu * inverse_su)


@compiled
def _linearise(s: Structure, w: Work) -> tuple[Vector, Vector]:
    """Set up the predictor; return the total complementarity and the slots' largest residual."""
    gap = error = zero = full(w.a, 0.0)
    for i in range(s.slots):
        w.residual[i], w.du[i] = w.offset[i] + w.diagonal[i] * w.u[i], zero
    add_free_terms(s, w, w.u, w.residual)
    for j in range(s.boxes):
        w.drift[j] = -(w.p[j] * w.x[j] + w.q[j] + column_dot(s, w, j, w.u)) * w.inverse[j]
        gap += w.sl[j] * w.zl[j] + w.su[j] * w.zu[j]
    for e in range(s.box_start[s.boxes]):
        i, j = s.entry_slot[e], s.entry_column[e]
        w.residual[i] += w.a[e] * w.x[j]
        w.du[i] -= w.a[e] * w.drift[j]
    for i in range(s.slots):
        w.du[i] -= w.residual[i]
        error = maximum(error, abs(w.residual[i]) * w.norm[i])
    return gap, error


@compiled
def _converged(
    s: Structure, w: Work, barrier: float, close: Vector, total: Vector, leeway: Vector
) -> Vector:
    """The lanes in which every box is stationary and within ``close`` of the barrier."""
    off_path = error = worth = full(w.a, 0.0)
    for j in range(s.boxes):
        zl, zu, goal = w.zl[j], w.zu[j], barrier * w.weight[j]
        departure = maximum(abs(w.sl[j] * zl - goal), abs(w.su[j] * zu - goal))
        off_path = maximum(off_path, departure - leeway * close * w.weight[j])
        error = maximum(error, abs(w.drift[j] / w.inverse[j] + zl - zu) - 1e-12 * (zl + zu))
    # A residual also counts by what it is worth: a tiny one can sit on a huge multiplier.
    for i in range(s.slots):
        worth += abs(w.residual[i] * w.u[i])
    allowed = leeway * RESIDUAL_TOLERANCE * w.scalar[PRICE]
    return (off_path <= 0.0) & (error <= allowed) & (worth <= allowed * total)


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
        w.drift[j] += w.inverse[j] * (low - high)
        w.dzl[j], w.dzu[j] = low, high
    for e in range(s.box_start[s.boxes]):
        w.du[s.entry_slot[e]] -= w.a[e] * w.drift[s.entry_column[e]]


@compiled
def _correct(s: Structure, w: Work, active: Vector, per_weight: Vector) -> tuple[Vector, Vector]:
    """Finish the combined step; return one over the longest primal and dual step lengths.

    A box whose weight is below ``1 / per_weight`` has less say in them.
    """
    primal = dual = full(w.a, 0.0)
    for i in range(s.slots):
        w.du[i] = where(active, w.du[i], 0.0)
    for j in range(s.boxes):
        dx = where(active, w.drift[j] - w.inverse[j] * column_dot(s, w, j, w.du), 0.0)
        low, high, zl, zu = dx * w.inverse_sl[j], dx * w.inverse_su[j], w.zl[j], w.zu[j]
        dzl = where(active, w.dzl[j] - zl - zl * low, 0.0)
        dzu = where(active, w.dzu[j] - zu + zu * high, 0.0)
        w.dx[j], w.dzl[j], w.dzu[j] = dx, dzl, dzu
        say = maximum(0.1, minimum(1.0, w.weight[j] * per_weight))
        primal = maximum(primal, say * maximum(-low, high))
        dual = minimum(dual, say * minimum(dzl * zu, dzu * zl) / (zl * zu))
    return primal, -dual


@compiled
def solve_group(s: Structure, w: Work, barrier: float, bold: bool) -> None:
    """Solve the loaded scenarios, or with a ``barrier`` find that point of their central paths."""
    total = 2.0 * equilibrate(s, w, bold, barrier > 0)
    zero, price = full(w.a, 0.0), w.scalar[PRICE]
    active = start(s, w, w.scalar[WARM] > 0.0, barrier, total)
    close = GAP_TOLERANCE * price + 0.05 * barrier
    per_weight = (20.0 * s.boxes if bold else 1e300) / total
    done, iterations, leeway = zero > 0.0, zero, zero + 1.0
    best_mu, best_error, waited = zero + 1e300, zero + 1e300, zero
    primal, dual, spare, least = zero, zero, zero, zero

    for iteration in range(MAX_ITERATIONS + 1):
        _step(s, w, primal, dual, spare, least)
        gap, error = _linearise(s, w)
        mu = gap / total
        closed = abs(mu - barrier) <= close
        near = active & closed & (error <= leeway * RESIDUAL_TOLERANCE)
        if any_lane(near):
            done = done | (near & _converged(s, w, barrier, close, total, leeway))
        leeway = where(closed, minimum(2.0 * leeway, MOST_LEEWAY), leeway)
        # An infeasible scenario stalls or diverges. The last test is also false for NaN.
        narrower, nearer = mu <= 0.5 * best_mu, error <= 0.5 * best_error
        best_mu, best_error = where(narrower, mu, best_mu), where(nearer, error, best_error)
        waited = where(narrower | nearer, 0.0, waited + 1.0)
        active = active & ~done & (waited < PATIENCE) & (mu <= 1e12 * price)
        if iteration == MAX_ITERATIONS or not any_lane(active):
            break
        iterations += where(active, 1.0, 0.0)

        factor_system(s, w)
        solve_system(s, w)
        left, reach = _predict(s, w, gap)
        target = left * left * left * mu
        # The curvature of a short affine step says little, and none applies at a fixed barrier.
        trust = where(target > barrier, minimum(1.0, 2.0 * reach), 0.0)
        target = maximum(target, maximum(barrier, 0.01 * close))
        _aim(s, w, target, trust)
        solve_system(s, w)
        primal, dual = _correct(s, w, active, per_weight)

        # Steps go closer to the bounds as the predictor starts to close the gap on its own.
        length = (2.0 if bold else 1.0) * (1.0 - maximum(1e-4, minimum(0.01, left)))
        primal, dual = length / maximum(primal, length), length / maximum(dual, length)
        if bold:
            spare = maximum(1e-4, minimum(0.1, 0.1 * left))
            least = where(active, 0.1 * (target + (1.0 - minimum(primal, dual)) * mu), 0.0)

    w.scalar[DONE], w.scalar[ITERATIONS] = where(done, 1.0, 0.0), iterations
