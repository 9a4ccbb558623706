"""Starting points: well inside every box, or an earlier solution pushed back from the bounds."""

from gridlayers.solvers.kernel.jit import compiled
from gridlayers.solvers.kernel.kkt import add, add_free_terms, dot, in_no_row
from gridlayers.solvers.kernel.lanes import Vector, any_lane, full, maximum, minimum, where
from gridlayers.solvers.kernel.layout import COST, NARROW, PRICE, SIZE, WARM, Structure, Work
from gridlayers.solvers.kernel.scaling import weight
from gridlayers.solvers.kernel.settings import (
    COLD_MU,
    FIXED_WIDTH,
    LEAST_MU,
    NARROW_WIDENING,
    SMALL_COST,
    WARM_MU,
    WIDENING,
)


@compiled
def _staleness(s: Structure, w: Work) -> Vector:
    """How far the data have moved from those that the loaded solution solved, as a share."""
    change = total = full(w.a, 0.0)
    for i in range(s.slots):
        w.residual[i] = w.offset[i]
    add_free_terms(s, w, w.u, w.residual)
    for j in range(s.boxes):
        x, span = w.x[j], w.span[j]
        add(s, w, s.box_start, j, x, w.residual)
        cost = w.p[j] * x + w.q[j] + dot(s, w, s.box_start, j, w.u) - w.zl[j] + w.zu[j]
        moved = where(w.sl[j] < w.su[j], x - w.sl[j] - w.lower[j], x + w.su[j] - w.upper[j])
        change += minimum(abs(moved), span) + abs(cost) * span / w.scalar[PRICE]
        total += 2.0 * span
    for i in range(2 * s.blocks):
        if s.kind[i] < 0:
            change += abs(w.residual[i])
    return change / total


@compiled
def start(s: Structure, w: Work, barrier: float) -> Vector:
    """Set the point, and return the lanes whose bounds do not cross.

    In warm lanes the work arrays contain the earlier solution. The staler it is, the further it is
    pushed back.
    """
    price, size, warm = w.scalar[PRICE], w.scalar[SIZE], w.scalar[WARM] > 0.0
    mu, crossed = COLD_MU * w.scalar[COST], full(w.a, 0.0)
    if any_lane(warm):
        pushed = minimum(mu, maximum(WARM_MU * _staleness(s, w), LEAST_MU) * price)
        mu = where(warm, maximum(pushed, barrier), mu)
    for i in range(s.slots):
        w.u[i] = where(warm, w.u[i], 0.0)
    for j in range(s.boxes):
        span, lower, upper, product = (
            w.span[j],
            w.lower[j],
            w.upper[j],
            mu * weight(w, j, barrier > 0),
        )
        crossed = maximum(crossed, lower - upper - 1e-12 * abs(lower))
        if barrier == 0 and in_no_row(s, j):  # Its optimum is known, so it is held there.
            best = minimum(maximum(-w.q[j] / w.p[j], lower), upper)
            lower, upper = where(w.p[j] > 0.0, best, lower), where(w.p[j] > 0.0, best, upper)
        width = maximum(upper - lower, FIXED_WIDTH * size)
        margin = minimum(WIDENING * minimum(width, span), NARROW_WIDENING * w.scalar[NARROW])
        lower, upper, width = lower - margin, upper + margin, width + 2.0 * margin
        half = 0.5 * minimum(width, size if j < s.first_slack else span)

        # A variable keeps its distance from the nearer bound, wherever that has moved to.
        at_lower = where(warm, w.su[j] - w.sl[j], upper + lower) >= 0.0
        zl, zu = where(warm, w.zl[j], 0.0), where(warm, w.zu[j], 0.0)
        least = minimum(half, product / (where(at_lower, zl, zu) + SMALL_COST * price))
        kept = minimum(w.sl[j], w.su[j]) * minimum(1.0, width / (w.sl[j] + w.su[j]))
        near = where(warm, maximum(kept, least), maximum(half, where(at_lower, -lower, upper)))
        near = minimum(near, 0.5 * width)
        # A cold variable starts as much nearer as makes its multiplier pay for its cost.
        cost = where(at_lower & ~warm, maximum(w.q[j], 0.0), 0.0)
        near = near / (1.0 + near * cost / product)
        sl, su = where(at_lower, near, width - near), where(at_lower, width - near, near)
        w.x[j] = where(at_lower, lower + near, upper - near)
        w.sl[j], w.su[j] = sl, su
        w.zl[j], w.zu[j] = maximum(zl, product / sl), maximum(zu, product / su)
    return crossed <= 0.0
