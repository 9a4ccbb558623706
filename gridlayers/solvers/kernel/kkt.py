"""The reduced Newton system.

With ``D`` the boxes' diagonal (``inverse`` holds ``1 / D``), ``A`` their columns and ``F`` the free
variables' columns, the slots' step solves

    [-A D^-1 A'   F] [dy]
    [ F'          p] [df] = right-hand side.

A leaf's row touches no other row, so it is eliminated by hand, adding ``g g' / c`` to the second
diagonal block, where ``g`` is its row of ``F`` and ``-c`` its diagonal.
"""

from gridlayers.solvers.kernel.jit import compiled, inlined
from gridlayers.solvers.kernel.lanes import Vector, full, minimum, short_range
from gridlayers.solvers.kernel.layout import PRICE, Structure, Work
from gridlayers.solvers.kernel.ldl import factorise, substitute
from gridlayers.solvers.kernel.records import Table
from gridlayers.solvers.kernel.settings import LEAF_SHIFT


@inlined
def in_no_row(s: Structure, box: int) -> bool:
    """Whether a box has no entries, like the level of cyclic storage in a single period."""
    return bool(s.box_start[box] == s.box_start[box + 1])


@inlined
def dot(s: Structure, w: Work, start: Table, j: int, slots: Vector) -> Vector:
    """The entries of box, group or leaf ``j`` times a vector over the slots."""
    total = full(w.a, 0.0)
    for e in short_range(start[j], start[j + 1]):
        total += w.a[s.entry_value[e]] * slots[s.entry_slot[e]]
    return total


@inlined
def add(s: Structure, w: Work, start: Table, j: int, amount: Vector, slots: Vector) -> None:
    """Add ``amount`` times the entries of box, group or leaf ``j`` to a vector over the slots."""
    for e in short_range(start[j], start[j + 1]):
        slots[s.entry_slot[e]] += w.a[s.entry_value[e]] * amount


@compiled
def add_free_terms(s: Structure, w: Work, slots: Vector, result: Vector) -> None:
    """Add ``[[0, F], [F', 0]]`` times a vector over the slots to ``result``."""
    for group in range(s.groups):
        i = s.group_slot[group]
        own, total = slots[i], result[i]
        for e in short_range(s.group_start[group], s.group_start[group + 1]):
            a, other = w.a[s.entry_value[e]], s.entry_slot[e]
            total += a * slots[other]
            result[other] += a * own
        result[i] = total


@inlined
def _term(s: Structure, w: Work, t: int) -> Vector:
    return w.a[s.term_first[t]] * w.a[s.term_second[t]] * w.inverse[s.term_pivot[t]]


@inlined
def _assemble(s: Structure, w: Work, section: int) -> None:
    L = w.factor
    first, stop = (
        s.panel_start[s.section_start[section]],
        s.panel_start[s.section_start[section + 1]],
    )
    for k in range(4 * s.column_start[first], 4 * s.column_start[stop]):
        L[k] = full(w.a, 0.0)
    for i in range(2 * first, 2 * stop):
        if s.kind[i] > 0:
            L[4 * s.column_start[i >> 1] + 3 * (i & 1)] = w.diagonal[i]
    for t in range(s.term_start[2 * section], s.term_start[2 * section + 1]):
        L[s.term_target[t]] -= _term(s, w, t)
    for t in range(s.term_start[2 * section + 1], s.term_start[2 * section + 2]):
        L[s.term_target[t]] += _term(s, w, t)


@compiled
def factor_system(s: Structure, w: Work, row_shift: Vector) -> None:
    """Assemble and factorise the reduced matrix for the boxes' ``inverse``."""
    first = 2 * s.blocks
    for leaf in range(s.slots - first):
        slot, box = first + leaf, s.leaf_box[leaf]
        # The shift limits how far a multiplier moves in one step, so it shrinks as that grows.
        scale = w.scalar[PRICE] * w.span[box]
        grown = scale + abs(w.u[slot]) * minimum(w.sl[box] + w.su[box], w.span[box])
        shift = LEAF_SHIFT * w.shift[slot] * scale
        w.inverse[s.first_leaf + leaf] = grown / (w.inverse[box] * grown + shift)
    w.inverse[s.first_leaf + s.slots - first] = full(w.a, 1.0)
    for section in range(s.sections):
        _assemble(s, w, section)
        factorise(s, w, section, row_shift)


@compiled
def solve_system(s: Structure, w: Work, v: Vector) -> None:
    """Overwrite the right-hand side ``v`` with the solution."""
    first = 2 * s.blocks
    for leaf in range(s.slots - first):
        add(s, w, s.leaf_start, leaf, v[first + leaf] * w.inverse[s.first_leaf + leaf], v)
    substitute(s, w, v)
    for leaf in range(s.slots - first):
        total = dot(s, w, s.leaf_start, leaf, v) - v[first + leaf]
        v[first + leaf] = total * w.inverse[s.first_leaf + leaf]
