"""The tests that end a solve: optimality, and Farkas's certificate of infeasibility."""

from gridlayers.solvers.boxform import FAR
from gridlayers.solvers.kernel.jit import compiled
from gridlayers.solvers.kernel.kkt import add_free_terms, dot
from gridlayers.solvers.kernel.lanes import Vector, full, maximum, minimum, where
from gridlayers.solvers.kernel.layout import PRICE, SIZE, Structure, Work
from gridlayers.solvers.kernel.scaling import weight
from gridlayers.solvers.kernel.settings import RADIUS, VIOLATION


@compiled
def departures(
    s: Structure, w: Work, barrier: float, tolerance: Vector
) -> tuple[Vector, Vector, Vector]:
    """Three measures at a linearised point, all of which are zero on the central path.

    They are the largest departure of a product from the barrier per unit weight, the boxes' largest
    stationarity residual, and what the slots' residuals are worth: a tiny one can sit on a huge
    multiplier.
    """
    off_path = error = worth = full(w.a, 0.0)
    for j in range(s.boxes):
        zl, zu, per_weight = w.zl[j], w.zu[j], 1.0 / weight(w, j, barrier > 0)
        low, high = w.sl[j] * zl * per_weight - barrier, w.su[j] * zu * per_weight - barrier
        off_path = maximum(off_path, maximum(abs(low), abs(high)))
        # A box that is close enough to the bound that its reduced cost presses on needs no more.
        cost = -w.dx[j] / w.inverse[j]
        loose = maximum(cost * w.sl[j], -cost * w.su[j]) * per_weight > tolerance
        error = maximum(error, where(loose, abs(cost - zl + zu) - 1e-12 * (zl + zu), 0.0))
    for i in range(s.slots):
        worth += abs(w.residual[i] * w.u[i])
    return off_path, error, worth


@compiled
def proves_infeasible(s: Structure, w: Work) -> Vector:
    """The lanes in which the rows, weighted by ``du``, sum to a constraint that no point meets."""
    least = scale = zero = full(w.a, 0.0)
    radius = RADIUS * w.scalar[SIZE]
    for i in range(s.slots):
        w.residual[i] = zero
    add_free_terms(s, w, w.du, w.residual)
    for i in range(s.slots):
        if s.kind[i] > 0:
            unit = w.norm[i] * w.scalar[PRICE]  # The change that moves its rows by one.
            least -= abs(w.residual[i]) * radius * unit
        else:
            least += w.du[i] * w.offset[i]
            scale += where(w.norm[i] > 0.0, abs(w.du[i]) / w.norm[i], 0.0)
    for j in range(s.boxes):
        slope, lower, upper = dot(s, w, s.box_start, j, w.du), w.lower[j], w.upper[j]
        lower, upper = where(lower > -FAR, lower, -radius), where(upper < FAR, upper, radius)
        least += minimum(slope * lower, slope * upper)
    return least > VIOLATION * scale
