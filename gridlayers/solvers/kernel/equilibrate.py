"""Equilibration: the natural size of every variable, row and multiplier, per scenario.

An LDL' factorisation with fixed pivots does not change under diagonal scaling, so the data are
left alone. The sizes scale what does depend on units: the barrier, the regularisation, the
starting point and the norms of the residuals.

Each box's barrier term is weighted by its range. A plant of a milliwatt is then solved to the same
relative accuracy as one of a gigawatt, and one with equal bounds gets the right multipliers.
"""

from gridlayers.solvers.kernel.lanes import Vector, compiled, full, maximum, minimum, where
from gridlayers.solvers.kernel.layout import (
    LEAF,
    PADDING,
    PAIRED,
    PRICE,
    ROW,
    SIZE,
    Structure,
    Work,
)

# The least range of a box, relative to the problem's size.
LEAST_RANGE = 1e-14
# The cap on the weights, as a multiple of their capped mean.
_HEAVIEST = 1.5
# Regularisation relative to each diagonal's natural size. It acts as a proximal term, so it slows
# a step and does not move the solution. A binding leaf adds the inverse of its shift to the free
# variables' block, where a much smaller one would drown the cost's curvature in rounding error.
_ROW_SHIFT, _LEAF_SHIFT, _PAIRED_SHIFT, _UNPAIRED_SHIFT = 1e-14, 1e-6, 1e-22, 1e-10


@compiled
def _measure_size(s: Structure, w: Work) -> Vector:
    """A typical largest value of a variable. Wider ranges, 1e9 for "no limit", count as this."""
    size = full(w.a, 0.0)
    for i in range(s.slots):
        if s.kind[i] == ROW:
            size = maximum(size, abs(w.offset[i]))
    for j in range(s.first_slack):
        size = maximum(size, maximum(w.lower[j], -w.upper[j]))
    return where(size > 1e-3, 4.0 * size, 1.0)


@compiled
def _heaviest(s: Structure, w: Work, size: Vector) -> Vector:
    """The largest weight: a multiple of the typical range, which ignores outliers at both ends.

    Beside a few huge weights, such as a reservoir's, all other boxes are tiny and block each step.
    """
    cap = size
    for _ in range(4):
        total = count = full(w.a, 0.0)
        for j in range(s.first_slack):
            width = minimum(w.upper[j] - w.lower[j], cap)
            total += width
            count += where(width > 1e-6 * size, 1.0, 0.0)
        cap = where(count > 0.0, minimum(size, _HEAVIEST * total / count), size)
    return cap


@compiled
def equilibrate(s: Structure, w: Work, bold: bool, smoothing: bool) -> Vector:
    """Fill in ``weight``, ``norm`` (one over a slot's residual scale) and ``shift``.

    With ``smoothing`` the weights shape the result, so they stay the plain ranges. Returns their
    total.
    """
    size, zero = _measure_size(s, w), full(w.a, 0.0)
    reach = w.norm
    for i in range(s.slots):
        reach[i], w.shift[i] = zero, zero
    spent, total, heaviest = zero, zero, size if smoothing else _heaviest(s, w, size)
    for j in range(s.first_slack):
        weight = maximum(LEAST_RANGE * size, minimum(w.upper[j] - w.lower[j], heaviest))
        w.weight[j] = weight
        spent += weight * (abs(w.q[j]) + w.p[j] * weight)
        total += weight
        for e in range(s.box_start[j], s.box_start[j + 1]):
            reach[s.entry_slot[e]] += abs(w.a[e]) * weight
            w.shift[s.entry_slot[e]] += _ROW_SHIFT * w.a[e] * w.a[e] * weight
    price = where(spent > 0.0, spent / total, 1.0)
    w.scalar[PRICE], w.scalar[SIZE] = price, size

    for e in range(s.box_start[s.boxes], s.entries):
        reach[s.entry_column[e]] += abs(w.a[e])
        reach[s.entry_slot[e]] = maximum(reach[s.entry_slot[e]], size)
    for j in range(s.first_slack, s.boxes):
        i = s.entry_slot[s.box_start[j]]
        span = maximum(LEAST_RANGE * size, w.upper[j] - w.lower[j])
        row = where(reach[i] > 0.0, reach[i], size)
        span = minimum(span, row)
        # A limit on free variables can bind the whole problem, however narrow it is.
        w.weight[j] = maximum(span, 0.01 * size) if s.kind[i] == LEAF else span
        w.shift[i] += (
            (_LEAF_SHIFT if bold else 0.01 * _LEAF_SHIFT) * span * span / w.weight[j]
            if s.kind[i] == LEAF
            else _ROW_SHIFT * span
        )
        reach[i] = row
        total += w.weight[j]

    for i in range(s.slots):
        if s.kind[i] == PADDING:
            w.shift[i], w.norm[i] = zero + 1.0, zero
        elif s.kind[i] < 0:
            w.shift[i] = where(w.shift[i] > 0.0, w.shift[i], _ROW_SHIFT * size) / price
            w.norm[i] = 1.0 / where(reach[i] > 0.0, reach[i] + abs(w.offset[i]), size)
        else:
            column = maximum(reach[i], 1.0)
            strength = _PAIRED_SHIFT if s.kind[i] == PAIRED else _UNPAIRED_SHIFT
            w.shift[i] = strength * column * column * price / size
            w.norm[i] = 1.0 / (column * price)
    return total
