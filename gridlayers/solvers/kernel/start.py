"""Starting points: the middle of every box, or an earlier solution pushed back from the bounds."""

from gridlayers.solvers.kernel.equilibrate import LEAST_RANGE
from gridlayers.solvers.kernel.kkt import add_box_terms, add_free_terms, column_dot
from gridlayers.solvers.kernel.lanes import (
    Vector,
    any_lane,
    compiled,
    full,
    maximum,
    minimum,
    where,
)
from gridlayers.solvers.kernel.layout import PRICE, ROW, SIZE, Structure, Work

# Boxes are widened by this share. That keeps an interior, and so bounded multipliers, where the
# bounds leave none: an island with a plant and no load is priced at that plant's cost.
_WIDENING = 1e-10
# Barrier values as shares of the typical price: cold; warm, per unit of staleness; and its least.
_COLD_BARRIER, _PUSH, _LEAST_PUSH = 0.3, 0.1, 1e-8
# A variable whose reduced cost is below this share of the typical price is not pushed further.
_SOFTNESS = 2e-3


@compiled
def _staleness(s: Structure, w: Work, total: Vector) -> Vector:
    """How far the data have moved from those that the loaded solution solved, as a share."""
    change, price = full(w.a, 0.0), w.scalar[PRICE]
    for i in range(s.slots):
        w.residual[i] = w.offset[i]
    add_free_terms(s, w, w.u, w.residual)
    add_box_terms(s, w, w.x, w.residual)
    for j in range(s.boxes):
        cost = w.p[j] * w.x[j] + w.q[j] + column_dot(s, w, j, w.u) - w.zl[j] + w.zu[j]
        moved = where(
            w.sl[j] < w.su[j], w.x[j] - w.sl[j] - w.lower[j], w.x[j] + w.su[j] - w.upper[j]
        )
        change += minimum(abs(moved), w.weight[j]) + abs(cost) * w.weight[j] / price
    for i in range(s.slots):
        if s.kind[i] == ROW:
            change += abs(w.residual[i])
    return change / total


@compiled
def start(s: Structure, w: Work, warm: Vector, barrier: float, total: Vector) -> Vector:
    """Set the point, and return the lanes whose bounds do not cross.

    Where ``warm`` holds, the work arrays contain the earlier solution. The staler it is, the
    further it is pushed back.
    """
    price, zero = w.scalar[PRICE], full(w.a, 0.0)
    mu = _COLD_BARRIER * price
    if any_lane(warm):
        pushed = minimum(mu, maximum(_PUSH * _staleness(s, w, total), _LEAST_PUSH) * price)
        mu = where(warm, maximum(pushed, barrier), mu)
    softness, crossed = _SOFTNESS * price, zero
    for i in range(s.slots):
        w.u[i], w.du[i] = where(warm, w.u[i], 0.0), zero
    for j in range(s.boxes):
        weight, lower, upper = w.weight[j], w.lower[j], w.upper[j]
        crossed = maximum(crossed, lower - upper - 1e-12 * abs(lower))
        width = maximum(upper - lower, LEAST_RANGE * w.scalar[SIZE])
        margin = _WIDENING * minimum(width, weight)
        lower, upper, width = lower - margin, upper + margin, width + 2.0 * margin
        half = 0.5 * minimum(width, w.scalar[SIZE] if j < s.first_slack else weight)

        # A variable keeps its distance from the nearer bound, wherever that has moved to.
        at_lower = where(warm, w.su[j] - w.sl[j], upper + lower) >= 0.0
        zl, zu = where(warm, w.zl[j], 0.0), where(warm, w.zu[j], 0.0)
        least = minimum(half, mu * weight / (where(at_lower, zl, zu) + softness))
        kept = minimum(w.sl[j], w.su[j]) * minimum(1.0, width / (w.sl[j] + w.su[j]))
        near = where(warm, maximum(kept, least), maximum(half, where(at_lower, -lower, upper)))
        near = minimum(near, 0.5 * width)
        sl, su = where(at_lower, near, width - near), where(at_lower, width - near, near)
        w.x[j] = where(at_lower, lower + near, upper - near)
        w.sl[j], w.su[j] = sl, su
        w.zl[j], w.zu[j] = maximum(zl, mu * weight / sl), maximum(zu, mu * weight / su)
        w.dx[j], w.dzl[j], w.dzu[j] = zero, zero, zero
    return crossed <= 0.0
