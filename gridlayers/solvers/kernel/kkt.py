"""The reduced Newton system.

With ``D`` the boxes' diagonal (``inverse`` holds ``1 / D``), ``A`` their columns and ``F`` the free
variables' columns, the slots' step solves

    [-A D^-1 A'   F] [dy]
    [ F'          p] [df] = right-hand side.

A leaf's row touches no other row, so it is eliminated by hand, adding ``g g' / c`` to the second
diagonal block, where ``g`` is its row of ``F`` and ``-c`` its diagonal.
"""

from gridlayers.solvers.kernel.lanes import Vector, compiled, full, inlined, minimum
from gridlayers.solvers.kernel.layout import PRICE, Structure, Work
from gridlayers.solvers.kernel.ldl import factorise, substitute


@inlined
def column_dot(s: Structure, w: Work, j: int, slots: Vector) -> Vector:
    """Box ``j``'s column of ``A`` times a vector over the slots."""
    total = full(w.a, 0.0)
    for e in range(s.box_start[j], s.box_start[j + 1]):
        total += w.a[e] * slots[s.entry_slot[e]]
    return total


@compiled
def add_box_terms(s: Structure, w: Work, boxes: Vector, result: Vector) -> None:
    """Add ``A`` times a vector over the boxes to ``result``."""
    for e in range(s.box_start[s.boxes]):
        result[s.entry_slot[e]] += w.a[e] * boxes[s.entry_column[e]]


@compiled
def add_free_terms(s: Structure, w: Work, slots: Vector, result: Vector) -> None:
    """Add ``[[0, F], [F', 0]]`` times a vector over the slots to ``result``."""
    for e in range(s.box_start[s.boxes], s.entries):
        row, free = s.entry_slot[e], s.entry_column[e]
        result[row] += w.a[e] * slots[free]
        result[free] += w.a[e] * slots[row]


@compiled
def factor_system(s: Structure, w: Work) -> None:
    """Assemble and factorise the reduced matrix for the current ``inverse``."""
    L, zero = w.factor, full(w.a, 0.0)
    for k in range(4 * s.column_start[s.blocks]):
        L[k] = zero
    for j in range(s.blocks):
        head = 4 * s.column_start[j]
        L[head], L[head + 3] = w.diagonal[2 * j], w.diagonal[2 * j + 1]
    per_price = 1.0 / w.scalar[PRICE]
    for leaf in range(s.slots - 2 * s.blocks):
        slot, box = 2 * s.blocks + leaf, s.leaf_box[leaf]
        # The shift limits how far a multiplier moves in one step, so it shrinks as that grows.
        growth = abs(w.u[slot]) * minimum(w.sl[box] + w.su[box], w.weight[box]) / w.weight[box]
        c = w.inverse[box] + w.shift[slot] / (1.0 + growth * per_price)
        w.inverse[s.boxes + leaf] = 1.0 / c
    first = s.box_start[s.boxes]
    for e in range(first, s.leaf_start[0]):
        L[s.entry_target[e - first]] += w.a[e]
    for t in range(s.box_terms):
        L[s.term_target[t]] -= (
            w.a[s.term_first[t]] * w.a[s.term_second[t]] * w.inverse[s.term_pivot[t]]
        )
    for t in range(s.box_terms, s.terms):
        L[s.term_target[t]] += (
            w.a[s.term_first[t]] * w.a[s.term_second[t]] * w.inverse[s.term_pivot[t]]
        )
    factorise(s, w)


@compiled
def solve_system(s: Structure, w: Work) -> None:
    """Overwrite the right-hand side in ``du`` with the slots' step."""
    first = 2 * s.blocks
    for leaf in range(s.slots - first):
        share = w.du[first + leaf] * w.inverse[s.boxes + leaf]
        for e in range(s.leaf_start[leaf], s.leaf_start[leaf + 1]):
            w.du[s.entry_column[e]] += w.a[e] * share
    substitute(s, w)
    for leaf in range(s.slots - first):
        total = -w.du[first + leaf]
        for e in range(s.leaf_start[leaf], s.leaf_start[leaf + 1]):
            total += w.a[e] * w.du[s.entry_column[e]]
        w.du[first + leaf] = total * w.inverse[s.boxes + leaf]
