"""Symbolic analysis: choose the pivots, order them, and list the terms of the reduced matrix.

After the boxes and leaves are eliminated, the Newton matrix couples row multipliers (a negative
definite part) with free variables (a positive semidefinite part, often nearly zero). Each free
variable is pivoted together with the row in which it is strongest. Such a 2 by 2 pivot is well
conditioned however small its diagonal, so the factorisation needs almost no regularisation.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from gridlayers.solvers.boxform import BoxForm
from gridlayers.solvers.interface import Array
from gridlayers.solvers.kernel.bundles import LARGEST_BUNDLE
from gridlayers.solvers.kernel.layout import (
    CHAIN,
    GROUND,
    LEAF,
    PADDING,
    PAIRED,
    ROW,
    UNPAIRED,
    Structure,
)
from gridlayers.solvers.kernel.ordering import Graph, order
from gridlayers.solvers.kernel.settings import SECTION
from gridlayers.solvers.kernel.symbolic import Factor, match, pattern
from gridlayers.solvers.loops import narrow

# Eliminating a leaf joins all its variables, so longer inequalities stay in the factor.
_LONGEST_LEAF = 4


class Analysis(NamedTuple):
    """The kernel's tables, and where the box form's rows, free variables and entries went.

    ``Work.a`` has ``values`` places, of which the last two hold a one and a zero.
    """

    structure: Structure
    row_slot: Array
    free_slot: Array
    entry_value: Array
    values: int


class _Terms(NamedTuple):
    """Terms of the reduced matrix, each at a ``row`` and ``column`` among the unknowns."""

    row: Array
    column: Array
    first: Array
    second: Array
    pivot: Array


def analyse(form: BoxForm) -> Analysis:
    """Lay out the factorisation for a box form with a diagonal ``P``."""
    rows, boxes = form.rows, form.boxes
    ground = rows + form.variables - boxes  # Unknowns: the rows, the free variables, the ground.
    leaves = _leaves(form)
    leaf_number = np.full(ground, -1, dtype=np.int32)
    leaf_number[leaves] = np.arange(len(leaves))
    begins, stage = _stages(form)
    linking = begins < stage
    chain = linking & (np.arange(ground) < form.pattern.cones.zero)

    # Entries in the kernel's order, each with the unknown that it is grouped by and its other one.
    first_free = form.a_start[boxes]
    in_leaf = np.where(form.a_column < boxes, -1, leaf_number[form.a_row])
    entries = narrow(np.argsort(in_leaf, kind="stable"))
    leaf_start = np.searchsorted(in_leaf[entries], np.arange(len(leaves) + 1))
    row, free = form.a_row[entries], rows + form.a_column[entries] - boxes
    direct = np.arange(first_free, leaf_start[0])
    owner = np.concatenate([free[direct], row[leaf_start[0] :]])
    other = np.concatenate([row[: leaf_start[0]], free[leaf_start[0] :]])
    group_start = np.flatnonzero(np.diff(owner, prepend=-1, append=-1))
    value = _values(form, entries)
    first_leaf = boxes + -boxes % LARGEST_BUNDLE
    one, unit = int(value.max(initial=-1)) + 1, first_leaf + len(leaves)

    def products(start: Array, pivots: int) -> _Terms:
        first, second, group = _pairs(start)
        return _Terms(other[first], other[second], value[first], value[second], pivots + group)

    of_boxes = products(form.a_start[: boxes + 1], 0)
    of_boxes = _pick(of_boxes, leaf_number[of_boxes.row] < 0)
    ones = np.ones(len(direct), dtype=np.int32)
    of_free = _Terms(row[direct], free[direct], value[direct], one * ones, unit * ones)
    of_leaves = products(leaf_start, first_leaf)
    negative = [of_boxes, _grounded(of_free, chain)]
    positive = [of_free, of_leaves, _grounded(of_boxes, chain)]
    terms, negatives = _joined(negative + positive), sum(len(part.row) for part in negative)
    del of_boxes, of_free, of_leaves, negative, positive  # The terms take most of the memory.

    # Rows that link periods form the dense part of the factor, so they are the last resort.
    strength = np.abs(form.a_sample[entries[direct]]) * np.where(linking[row[direct]], 1e-3, 1.0)
    mate = _match(row[direct], free[direct], strength, ground)
    ends = np.compress(terms.row < ground, terms[:2], axis=1)
    slot, blocks = order(Graph(np.flatnonzero(leaf_number < 0), ends, begins, stage), mate)
    slot = narrow(np.append(slot, 2 * blocks))
    blocks += int(chain.any())
    slot[leaves] = 2 * blocks + np.arange(len(leaves))
    kind = np.full(2 * blocks + len(leaves), PADDING)
    kind[slot[:rows]] = np.select([leaf_number[:rows] >= 0, chain[:rows]], [LEAF, CHAIN], ROW)
    kind[slot[rows:ground]] = np.where(mate[rows:] >= 0, PAIRED, UNPAIRED)
    if chain.any():
        kind[slot[ground]] = GROUND

    # A chain row with no entries still needs its block in the ground's row.
    to_ground = np.stack([slot[:ground][chain], np.full(chain.sum(), slot[ground])])
    ends = np.stack([slot[terms.row], slot[terms.column]])
    first, second = np.hstack([ends, to_ground]) // 2
    factor = Factor(*map(narrow, pattern(first, second, blocks)))
    del first, second
    entry_slot, box_start = slot[other], narrow(form.a_start[: boxes + 1])
    tables = {
        "entry_slot": entry_slot,
        "entry_value": value,
        "box_start": box_start,
        "bundle_start": box_start,
        "bundle_slot": entry_slot,
        "bundle_value": value,
        "group_start": first_free + group_start,
        "group_slot": slot[owner[group_start[:-1]]],
        "leaf_start": leaf_start,
        "leaf_box": form.slack[leaves - form.pattern.cones.zero],
        "kind": kind,
        **_assembly(terms, negatives, ends, factor),
        **factor._asdict(),
    }
    structure = Structure(
        boxes=boxes,
        first_slack=boxes - len(form.slack),
        blocks=blocks,
        slots=len(kind),
        first_leaf=first_leaf,
        bundles=boxes,
        groups=len(tables["group_slot"]),
        sections=len(tables["section_start"]) - 1,
        **{name: np.ascontiguousarray(narrow(table)) for name, table in tables.items()},
    )
    entry_value = np.empty_like(value)
    entry_value[entries] = value
    return Analysis(structure, slot[:rows], slot[rows:ground], entry_value, one + 2)


def in_bundles(s: Structure, size: int, zero: int) -> Structure:
    """The tables for bundles of ``size`` boxes. Short columns are filled with ``a[zero]``."""
    length = np.pad(np.diff(s.box_start), (0, -s.boxes % size))
    start = np.append(0, np.cumsum(length.reshape(-1, size).max(axis=1)))
    box, entry = np.repeat(np.arange(len(length)), length), np.arange(s.box_start[-1])
    at = size * (start[box // size] + entry - s.box_start[box]) + box % size
    # What is added for the filling goes to a spare slot, where no real entry has to wait for it.
    slot = s.slots + np.arange(size * start[-1], dtype=np.int32) % size
    value = np.full_like(slot, zero)
    slot[at], value[at] = s.entry_slot[entry], s.entry_value[entry]
    return s._replace(
        bundles=len(start) - 1,
        bundle_start=start.astype(np.int32),
        bundle_slot=slot,
        bundle_value=value,
    )


def _values(form: BoxForm, entries: Array) -> Array:
    """A place for each entry's value. Equal constants share one, which then stays in the cache."""
    varies = form.a_varies[entries]
    fixed = form.a_sample[entries[~varies]]
    constants = np.unique(fixed)
    value = narrow(len(constants) + np.cumsum(varies) - 1)
    value[~varies] = np.searchsorted(constants, fixed)
    return value


def _joined(parts: list[_Terms]) -> _Terms:
    return _Terms(*(np.concatenate(each, dtype=np.int32) for each in zip(*parts, strict=True)))


def _pick(terms: _Terms, index: Array) -> _Terms:
    return _Terms(*(part[index] for part in terms))


def _grounded(terms: _Terms, chain: Array) -> _Terms:
    """The terms of a symmetric matrix that lie in chain rows, moved to the ground's row.

    Those between two chain rows come first and box by box, so that a lossless store's cancel
    exactly before anything small is added to them.
    """
    mirrored = terms._replace(row=terms.column, column=terms.row)
    mirrored = _pick(mirrored, chain[mirrored.row] & (terms.row != terms.column))
    both = _joined([_pick(terms, chain[terms.row]), mirrored])
    joining = mirrored.pivot[chain[mirrored.column]]
    joins = np.isin(both.pivot, joining, kind="table")
    both = _pick(both, np.lexsort((both.pivot, ~joins)))
    return both._replace(row=np.full(len(both.row), len(chain), dtype=np.int32))


def _leaves(form: BoxForm) -> Array:
    """The inequality rows that hold a few free variables and nothing else."""
    is_free = form.a_column >= form.boxes
    free = np.bincount(form.a_row[is_free], minlength=form.rows)
    bounded = np.bincount(form.a_row[~is_free], minlength=form.rows)
    inequality = np.arange(form.rows) >= form.pattern.cones.zero
    return np.flatnonzero(inequality & (bounded == 1) & (free <= _LONGEST_LEAF))


def _stages(form: BoxForm) -> tuple[Array, Array]:
    """The first and the last period that each unknown touches. They differ only for rows."""
    stage = np.full(form.variables, -1)
    stage[form.primal_index] = form.pattern.stage
    known = stage[form.a_column] >= 0
    last, first = np.zeros(form.rows, dtype=np.int64), np.full(form.rows, stage.max())
    np.maximum.at(last, form.a_row[known], stage[form.a_column[known]])
    np.minimum.at(first, form.a_row[known], stage[form.a_column[known]])
    free = np.maximum(stage[form.boxes :], 0)
    return np.append(np.minimum(first, last).clip(0), free), np.append(last, free)


def _pairs(start: Array) -> tuple[Array, Array, Array]:
    """Each pair of entries ``first >= second`` within a group, and the group."""
    group = np.repeat(np.arange(len(start) - 1, dtype=np.int32), np.diff(start))
    entry = np.arange(start[0], start[-1], dtype=np.int32)
    earlier = entry - start[group] + 1
    first, before = np.repeat(entry, earlier), narrow(np.cumsum(earlier) - earlier)
    back = np.arange(len(first), dtype=np.int32) - np.repeat(before, earlier)
    return first, first - back, np.repeat(group, earlier)


def _match(row: Array, free: Array, strength: Array, count: int) -> Array:
    """Each unknown's pivot partner or -1, chosen greedily by an entry's relative size."""
    total = np.bincount(row, strength, count) + np.bincount(free, strength, count)
    best_first = np.argsort(-(strength**2) / (total[row] * total[free]), kind="stable")
    mate = np.full(count, -1)
    match(row[best_first].astype(np.int64), free[best_first].astype(np.int64), mate)
    return mate


def _assembly(terms: _Terms, negatives: int, ends: Array, factor: Factor) -> dict[str, Array]:
    """The tables of the terms, whose entries lie between the ``[2, terms]`` slots in ``ends``."""
    row, column = ends.max(axis=0), ends.min(axis=0)
    start, blocks = factor.column_start, len(factor.column_start) - 1
    places = np.arange(len(factor.block_row), dtype=np.int32), factor.block_row, start
    block = sp.csr_array(places, shape=(blocks, blocks))[column // 2, row // 2] if len(row) else row
    section_start = np.flatnonzero(
        np.diff(start[factor.panel_start[:-1]] // SECTION, prepend=-1, append=-1)
    )
    columns = np.diff(factor.panel_start[section_start])
    part = np.repeat(2 * np.arange(len(columns), dtype=np.int32), columns)[column // 2]
    part[negatives:] += 1
    order = np.argsort(part, kind="stable")
    return {
        "section_start": section_start,
        "term_start": np.append(0, np.bincount(part, minlength=2 * len(columns)).cumsum()),
        "term_target": (4 * block + 2 * (row % 2) + column % 2)[order],
        "term_first": terms.first[order],
        "term_second": terms.second[order],
        "term_pivot": terms.pivot[order],
    }
