"""The natural size of every variable, row and multiplier, per scenario.

An LDL' factorisation with fixed pivots does not change under diagonal scaling, so the data are
left alone. The sizes scale what does depend on units: the barrier, the regularisation, the
starting point and the norms of the residuals.
"""

from gridlayers.solvers.kernel.jit import compiled, inlined
from gridlayers.solvers.kernel.lanes import Vector, full, maximum, minimum, where
from gridlayers.solvers.kernel.layout import (
    COST,
    GROUND,
    LEAF,
    NARROW,
    PADDING,
    PAIRED,
    PRICE,
    RANGE,
    SIZE,
    Structure,
    Work,
)
from gridlayers.solvers.kernel.settings import (
    FIXED_RANGE,
    FLAT_SHIFT,
    LEAST_PRICE,
    NARROWEST,
    PAIRED_SHIFT,
    PRICE_PER_TIE,
    RANGE_CAP,
    UNPAIRED_SHIFT,
)


@inlined
def weight(w: Work, j: int, by_span: bool) -> Vector:
    """The weight of box ``j``'s barrier: the same for all, or ``by_span`` its own range."""
    return w.span[j] if by_span else w.scalar[RANGE]


@compiled
def _size(s: Structure, w: Work) -> Vector:
    """A typical largest value of a variable. Wider ranges, 1e9 for "no limit", count as this."""
    size = full(w.a, 0.0)
    for i in range(2 * s.blocks):
        if s.kind[i] < 0:
            size = maximum(size, abs(w.offset[i]))
    for j in range(s.first_slack):
        size = maximum(size, maximum(w.lower[j], -w.upper[j]))
    return where(size > 1e-3, 4.0 * size, 1.0)


@compiled
def _typical_range(s: Structure, w: Work, size: Vector) -> Vector:
    """A multiple of the mean range, which ignores outliers at both ends."""
    cap = size
    for _ in range(4):
        total = count = full(w.a, 0.0)
        for j in range(s.first_slack):
            width = minimum(w.upper[j] - w.lower[j], cap)
            total += width
            count += where(width > 1e-6 * size, 1.0, 0.0)
        cap = where(count > 0.0, minimum(size, RANGE_CAP * total / count), size)
    return cap


@compiled
def _measure_boxes(s: Structure, w: Work, by_span: bool) -> Vector:
    """Fill in the scalars and the spans of all but the slacks, and return the spans' total."""
    size, zero = _size(s, w), full(w.a, 0.0)
    typical = size if by_span else _typical_range(s, w, size)
    cost, curvature, total, narrowest = zero, zero, zero, typical
    for j in range(s.first_slack):
        width = w.upper[j] - w.lower[j]
        narrowest = where(width > FIXED_RANGE * size, minimum(narrowest, width), narrowest)
        span = maximum(FIXED_RANGE * size, minimum(width, typical))
        w.span[j] = span
        cost += span * abs(w.q[j])
        curvature += span * span * w.p[j]
        total += span
    cost = where(cost + curvature > 0.0, (cost + curvature) / total, 1.0)
    ties = where(curvature > 0.0, PRICE_PER_TIE * curvature / total, cost)
    w.scalar[COST], w.scalar[PRICE] = cost, minimum(cost, maximum(ties, LEAST_PRICE * cost))
    w.scalar[SIZE], w.scalar[RANGE] = size, typical
    w.scalar[NARROW] = maximum(narrowest, NARROWEST)
    return total


@compiled
def measure(s: Structure, w: Work, by_span: bool) -> Vector:
    """Fill in the scalars, ``span``, ``norm`` and ``shift``; return the boxes' total weight."""
    total, zero = _measure_boxes(s, w, by_span), full(w.a, 0.0)
    price, size, terms = w.scalar[PRICE], w.scalar[SIZE], w.norm
    paired = zero + FLAT_SHIFT
    for i in range(s.slots):
        terms[i], w.shift[i] = zero, zero
        if s.kind[i] > 0:
            paired = where(w.diagonal[i] > 0.0, PAIRED_SHIFT, paired)
    for j in range(s.first_slack):
        for e in range(s.box_start[j], s.box_start[j + 1]):
            a, i = abs(w.a[s.entry_value[e]]), s.entry_slot[e]
            terms[i] += a * weight(w, j, by_span)
            w.shift[i] += a * a * weight(w, j, by_span)
    for group in range(s.groups):
        for e in range(s.group_start[group], s.group_start[group + 1]):
            row, free = s.entry_slot[e], s.group_slot[group]
            if s.kind[row] > 0:
                row, free = free, row
            terms[free] += abs(w.a[s.entry_value[e]])
            terms[row] = maximum(terms[row], size)
    for j in range(s.first_slack, s.boxes):
        i = s.entry_slot[s.box_start[j]]
        terms[i] = where(terms[i] > 0.0, terms[i], size)
        span = minimum(maximum(FIXED_RANGE * size, w.upper[j] - w.lower[j]), terms[i])
        # A limit on free variables can bind the whole problem, however narrow it is.
        w.span[j] = maximum(span, 0.01 * size) if s.kind[i] == LEAF else span
        w.shift[i] += span * span / w.span[j]
        total += w.span[j]

    for i in range(s.slots):
        if s.kind[i] == PADDING or s.kind[i] == GROUND:  # Such a pivot holds its unknown at zero.
            w.shift[i], w.norm[i] = 1.0 / zero, zero
        elif s.kind[i] < 0:
            w.shift[i] = where(w.shift[i] > 0.0, w.shift[i], size) / price
            w.norm[i] = 1.0 / where(terms[i] > 0.0, terms[i] + abs(w.offset[i]), size)
        else:
            column = maximum(terms[i], 1.0)
            strength = paired if s.kind[i] == PAIRED else zero + UNPAIRED_SHIFT
            w.shift[i] = strength * column * column * price / size
            w.norm[i] = 1.0 / (column * price)
    return total if by_span else 1.0 * s.boxes * w.scalar[RANGE]
