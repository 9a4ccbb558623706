"""The kernel's index tables and work arrays.

The kernel keeps two kinds of unknown. *Boxes* are the bounded variables, which it eliminates from
the Newton system. *Slots* are the rest, row multipliers and free variables alike, numbered in
elimination order: slots ``2k`` and ``2k + 1`` form pivot block ``k``, and the *leaves* (short
inequalities on free variables, which are eliminated too) come after all the blocks.
"""

from typing import Any, NamedTuple

# A NumPy array outside compiled code, and a pointer inside it.
Table = Any


class Structure(NamedTuple):
    """Index tables, shared by all scenarios. ``x_start`` tables hold compressed-column offsets."""

    boxes: int
    first_slack: int
    blocks: int
    slots: int
    entries: int
    # The entries of A, each with its row's slot. The boxes' columns come first.
    box_start: Table
    entry_slot: Table
    # An entry's box, or its free variable's slot. The free variables' entries follow the boxes':
    # first those in the blocks' rows, then each leaf's.
    entry_column: Table
    leaf_start: Table
    leaf_box: Table
    kind: Table
    # Terms of the reduced matrix: factor[target] += sign * a[first] * a[second] * inverse[pivot].
    box_terms: int
    terms: int
    term_target: Table
    term_first: Table
    term_second: Table
    term_pivot: Table
    entry_target: Table
    # The block factor by columns, diagonal block first, and its strict lower triangle by rows.
    column_start: Table
    block_row: Table
    row_start: Table
    row_column: Table
    row_position: Table


# Values of Structure.kind; free variables are the positive ones.
PADDING, ROW, LEAF, PAIRED, UNPAIRED = 0, -1, -2, 1, 2


class Work(NamedTuple):
    """``[n, width]`` arrays for one group of scenarios, all views of one pool."""

    # Data. A slot's residual is ``offset + diagonal * u`` plus its entries' terms.
    a: Table
    lower: Table
    upper: Table
    q: Table
    p: Table
    offset: Table
    diagonal: Table
    # The point: boxes, their distances to the bounds and multipliers, and slots.
    x: Table
    sl: Table
    su: Table
    zl: Table
    zu: Table
    u: Table
    # Equilibration.
    weight: Table
    norm: Table
    shift: Table
    # The Newton system and step.
    inverse_sl: Table
    inverse_su: Table
    inverse: Table
    drift: Table
    dx: Table
    dzl: Table
    dzu: Table
    residual: Table
    du: Table
    factor: Table
    # The loss's gradient at the point, and the resulting gradients of the data.
    gx: Table
    gzl: Table
    gzu: Table
    gu: Table
    adjoint: Table
    d_a: Table
    d_lower: Table
    d_upper: Table
    d_q: Table
    d_p: Table
    d_offset: Table
    d_diagonal: Table
    # One value per lane, at the positions below.
    scalar: Table
    # Scratch for the factorisation; plain integers.
    position: Table


WARM, DONE, ITERATIONS, PRICE, SIZE, SCALARS = range(6)
