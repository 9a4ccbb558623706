"""Mehrotra's predictor-corrector method. Each lane has its own target and stops on its own.

It departs from the textbook in one way. A step is usually blocked by a few small variables, so
there is no ratio test: the step is taken in full, and those few are projected back inside their
bounds. That leaves a small residual for the next step. A lane that stops making progress takes
damped steps from then on.

All barriers have the same weight, so boxes are resolved in order of size, the narrowest last. Only
the smoothed problem, whose barrier stays, weights each by its range.
"""

from gridlayers.solvers.kernel.checks import departures, proves_infeasible
from gridlayers.solvers.kernel.jit import compiled
from gridlayers.solvers.kernel.kkt import dot, factor_system, in_no_row, solve_system
from gridlayers.solvers.kernel.lanes import any_lane, full, maximum, minimum, where
from gridlayers.solvers.kernel.layout import (
    COST,
    FAILED,
    INFEASIBLE,
    ITERATIONS,
    NARROW,
    PRICE,
    RANGE,
    SOLVED,
    STATUS,
    Structure,
    Work,
)
from gridlayers.solvers.kernel.newton import (
    add_residuals,
    correct,
    linearise,
    predict,
    restore_feasibility,
    step,
)
from gridlayers.solvers.kernel.scaling import measure
from gridlayers.solvers.kernel.settings import (
    ACCEPTABLE,
    BOX_SHIFT,
    CENTRING,
    DAMP_AFTER,
    DIVERGENCE,
    DUAL_RESIDUAL,
    GAP,
    GIVE_UP_AFTER,
    LEAST_KEPT,
    LEAST_TARGET,
    MAX_ITERATIONS,
    MOST_FALL,
    MOST_KEPT,
    NARROW_GAP,
    NARROW_RESIDUAL,
    PRIMAL_RESIDUAL,
    RESTORE_AT,
    RESTORING_SHIFT,
    ROW_SHIFT,
    ROW_SHIFT_PER_MU,
)
from gridlayers.solvers.kernel.start import start


@compiled
def _finish(s: Structure, w: Work) -> None:
    """Undo the widening, and give each box's reduced cost to the bound that it presses on.

    What its two multipliers have in common is the barrier's doing, and is large in a narrow box.
    """
    for j in range(s.boxes):
        cost = w.p[j] * w.x[j] + w.q[j] + dot(s, w, s.box_start, j, w.u)
        common = minimum(w.zl[j], w.zu[j]) * minimum(1.0, (w.sl[j] + w.su[j]) / w.scalar[RANGE])
        w.zl[j], w.zu[j] = common + maximum(cost, 0.0), common + maximum(-cost, 0.0)
        w.x[j] = minimum(maximum(w.x[j], w.lower[j]), w.upper[j])
        if in_no_row(s, j):  # The start held it in a box of no width.
            w.sl[j] = maximum(w.sl[j], w.x[j] - w.lower[j])
            w.su[j] = maximum(w.su[j], w.upper[j] - w.x[j])


@compiled
def solve_group(s: Structure, w: Work, barrier: float) -> None:
    """Solve the loaded scenarios, or with a ``barrier`` find that point of their central paths."""
    smooth, zero = barrier > 0, full(w.a, 0.0)
    total = 2.0 * measure(s, w, smooth)
    price, narrow, active = w.scalar[PRICE], w.scalar[NARROW], start(s, w, barrier)
    cost = w.scalar[COST]
    tolerance = price * minimum(GAP, NARROW_GAP * narrow / w.scalar[RANGE]) + 0.05 * barrier
    status, iterations, loosened = zero + 1.0 * FAILED, zero, zero + 1.0
    best_mu, best_error, stalled, damped = zero + 1e300, zero + 1e300, zero, zero > 0.0
    restored = damped

    for iteration in range(MAX_ITERATIONS + 1):
        gap = linearise(s, w, BOX_SHIFT * price / w.scalar[RANGE])
        relative, absolute = add_residuals(s, w)
        mu, error = gap / total, relative / PRIMAL_RESIDUAL
        if not smooth:
            error = maximum(error, absolute / (NARROW_RESIDUAL * narrow))
        closed = abs(mu - barrier) <= tolerance
        near = active & closed & (error <= loosened)
        if any_lane(near):
            off_path, dual, worth = departures(s, w, barrier, loosened * tolerance)
            allowed = loosened * DUAL_RESIDUAL * price
            near = near & (dual <= allowed)
            near = near & (off_path <= loosened * tolerance) & (worth <= allowed * total)
            status, active = where(near, 1.0 * SOLVED, status), active & ~near
        loosened = where(closed, minimum(2.0 * loosened, ACCEPTABLE), loosened)

        narrower, nearer = mu <= 0.5 * best_mu, error <= 0.5 * best_error
        best_mu, best_error = where(narrower, mu, best_mu), where(nearer, error, best_error)
        stalled = where(narrower | nearer, 0.0, stalled + 1.0)
        damped = damped | (stalled >= DAMP_AFTER)
        active = active & (stalled < GIVE_UP_AFTER) & (mu <= 1e12 * cost)  # False for NaN too.
        if iteration == MAX_ITERATIONS or w.stop[0] or not any_lane(active):
            break
        iterations += where(active, 1.0, 0.0)

        restored = ~restored & active & (error > loosened) & closed
        restored = restored & (loosened >= (2.0 * ACCEPTABLE if smooth else RESTORE_AT))
        delta = zero + ROW_SHIFT if smooth else ROW_SHIFT_PER_MU * mu * price / (cost * cost)
        factor_system(s, w, where(restored, RESTORING_SHIFT, delta))
        if any_lane(restored):
            restore_feasibility(s, w, restored)
            if not any_lane(active & ~restored):
                continue
        solve_system(s, w, w.du)
        left, affine = predict(s, w, gap, smooth)
        share = where(damped, 1.0, maximum(CENTRING, 1.0 - MOST_FALL * affine))
        target = share * left * left * left * mu
        # The second-order term has no place at a barrier, and shrinks with a damped step.
        gamma = where(target > barrier, where(damped, affine, 1.0), 0.0)
        target = maximum(target, maximum(barrier, LEAST_TARGET * tolerance))
        correct(s, w, target, gamma)
        alpha = where(active & ~restored, where(damped, minimum(1.0, 2.0 * affine), 1.0), 0.0)
        # Steps go closer to the bounds as the predictor starts to close the gap on its own.
        kept = maximum(LEAST_KEPT, MOST_KEPT * minimum(1.0, left * left))
        largest = step(s, w, target, gamma, smooth, alpha, kept)
        if any_lane(largest > DIVERGENCE * price):
            proven = active & proves_infeasible(s, w)
            status, active = where(proven, 1.0 * INFEASIBLE, status), active & ~proven

    if not smooth:
        _finish(s, w)
    w.scalar[STATUS], w.scalar[ITERATIONS] = status, iterations
