"""The kernel's index tables and work arrays.

The kernel keeps two kinds of unknown. *Boxes* are the bounded variables, which it eliminates from
the Newton system. *Slots* are the rest, row multipliers and free variables alike, numbered in
elimination order: slots ``2k`` and ``2k + 1`` form pivot block ``k``, and the *leaves* (short
inequalities on free variables, which are eliminated too) come after all the blocks.
"""

from typing import NamedTuple

from gridlayers.solvers.kernel.records import Table, Values


class Structure(NamedTuple):
    """Index tables, shared by all scenarios. ``x_start`` tables hold compressed-column offsets."""

    boxes: int
    first_slack: int
    blocks: int
    slots: int
    # Where the leaves begin in Work.inverse.
    first_leaf: int
    # The entries of A: each has a slot, and a place in Work.a that equal constants share.
    entry_slot: Table
    entry_value: Table
    # The boxes' columns come first. An entry's slot is its row's.
    box_start: Table
    # The rest join two slots, and are grouped by one of them: first by free variable those in the
    # blocks' rows, then by leaf.
    groups: int
    group_start: Table
    group_slot: Table
    leaf_start: Table
    leaf_box: Table
    kind: Table
    # The boxes' columns again, by bundle (see bundles.py). An entry has an index for each box.
    bundles: int
    bundle_start: Table
    bundle_slot: Table
    bundle_value: Table
    # Terms of the reduced matrix: factor[target] += sign * a[first] * a[second] * inverse[pivot].
    # A section is a range of panels, and has a range of negative terms and then one of positive.
    sections: int
    section_start: Table
    term_start: Table
    term_target: Table
    term_first: Table
    term_second: Table
    term_pivot: Table
    # The block factor by columns, diagonal block first. A panel is a range of columns that have the
    # same rows below it.
    column_start: Table
    block_row: Table
    panel_start: Table
    # By panel, its updates. Each comes from the last ``height`` blocks of ``count`` columns, from
    # column ``first`` on. The first ``width`` of those rows are columns of the panel.
    update_start: Table
    update_first: Table
    update_count: Table
    update_height: Table
    update_width: Table


# Values of Structure.kind. Free variables are positive and rows negative. A CHAIN is an equality
# that links periods, and GROUND is minus the sum of those: see ldl.py.
PADDING, LEAF, ROW, CHAIN, GROUND, PAIRED, UNPAIRED = 0, -1, -2, -3, -4, 1, 2


class Work(NamedTuple):
    """``[n, width]`` arrays for one group of scenarios, all views of one pool."""

    # Data. A slot's residual is ``offset + diagonal * u`` plus its entries' terms.
    a: Values
    lower: Values
    upper: Values
    q: Values
    p: Values
    offset: Values
    diagonal: Values
    # The point: boxes, their distances to the bounds and multipliers, and slots.
    x: Values
    sl: Values
    su: Values
    zl: Values
    zu: Values
    u: Values
    # Scales: each box's range, one over each slot's residual scale, and its regularisation.
    span: Values
    norm: Values
    shift: Values
    # The Newton system and step. ``inverse`` covers the boxes, the leaves and a final one.
    inverse: Values
    dx: Values
    residual: Values
    centring: Values
    du: Values
    factor: Values
    scratch: Values
    # The loss's gradient at the point, and the resulting gradients of the data.
    gx: Values
    gzl: Values
    gzu: Values
    gu: Values
    adjoint: Values
    d_a: Values
    d_lower: Values
    d_upper: Values
    d_q: Values
    d_p: Values
    d_offset: Values
    d_diagonal: Values
    # One value per lane, at the positions below.
    scalar: Values
    # All of the above. This and the next two must stay last.
    pool: Values
    # Plain integers: scratch for the factorisation, and a flag that another thread sets to stop.
    position: Table
    stop: Table


WARM, STATUS, ITERATIONS, PRICE, COST, SIZE, RANGE, NARROW, SCALARS = range(9)
# Values of scalar[STATUS], as in interface.Status.
SOLVED, INFEASIBLE, FAILED = 0, 2, 3
