"""Starting points: the middle of every box, or an earlier solution pushed back from the bounds."""

from gridlayers.solvers.kernel.lanes import Vector, compiled, full, maximum, minimum, where
from gridlayers.solvers.kernel.layout import PRICE, Structure, Work


@compiled
def start(s: Structure, w: Work, warm: Vector, barrier: float, t: Vector) -> Vector:
    """Set the point, and return the lanes whose bounds do not cross.

    Where ``warm`` holds, the work arrays contain the earlier solution.
    """
    price, zero = w.scalar[PRICE], full(w.a, 0.0)
    mu = where(warm, maximum(t[5] * price, barrier), t[4] * price)
    crossed = zero
    for i in range(s.slots):
        w.u[i], w.du[i] = where(warm, w.u[i], 0.0), zero
    for j in range(s.boxes):
        weight, lower, upper = w.weight[j], w.lower[j], w.upper[j]
        crossed = maximum(crossed, lower - upper - 1e-12 * abs(lower))
        # Widening keeps an interior, and so bounded multipliers, where the bounds leave none.
        width = maximum(upper - lower, minimum(weight, 1e-14 * w.scalar[4]))
        margin = t[6] * minimum(width, weight)
        lower, upper, width = lower - margin, upper + margin, width + 2.0 * margin
        half = 0.5 * minimum(width, weight)

        # A variable keeps its distance from the nearer bound, wherever that has moved to.
        at_lower = where(warm, w.su[j] - w.sl[j], upper + lower) >= 0.0
        zl, zu = where(warm, w.zl[j], 0.0), where(warm, w.zu[j], 0.0)
        z = where(at_lower, zl, zu)
        centre = maximum(half, where(at_lower, -lower, upper))
        share = minimum(1.0, width / (w.sl[j] + w.su[j]))
        least = minimum(half, mu * weight / (z + t[7] * price))
        near = where(warm, maximum(share * minimum(w.sl[j], w.su[j]), least), centre)
        near = minimum(near, 0.5 * width)
        sl, su = where(at_lower, near, width - near), where(at_lower, width - near, near)
        w.x[j] = where(at_lower, lower + near, upper - near)
        w.sl[j], w.su[j] = sl, su
        w.zl[j], w.zu[j] = maximum(zl, mu * weight / sl), maximum(zu, mu * weight / su)
        w.dx[j], w.dzl[j], w.dzu[j] = zero, zero, zero
    return crossed <= 0.0
