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
from gridlayers.solvers.kernel.layout import LEAF, PADDING, PAIRED, ROW, UNPAIRED, Structure
from gridlayers.solvers.kernel.ordering import Graph, order

# Eliminating a leaf joins all its variables, so longer inequalities stay in the factor.
_LONGEST_LEAF = 4


class Analysis(NamedTuple):
    """The kernel's tables, and where the box form's rows, free variables and entries went."""

    structure: Structure
    row_slot: Array
    free_slot: Array
    entry_place: Array


def analyse(form: BoxForm) -> Analysis:
    """Lay out the factorisation for a box form with a diagonal ``P``."""
    rows, boxes = form.rows, form.boxes
    count = rows + form.variables - boxes  # Unknowns: the rows, then the free variables.
    box_entries = form.a_start[boxes]
    row, partner = form.a_row[box_entries:], rows + form.a_column[box_entries:] - boxes
    leaves = _leaves(form)
    leaf_number = np.full(count, -1)
    leaf_number[leaves] = np.arange(len(leaves))

    by_leaf = np.argsort(leaf_number[row], kind="stable")
    row, partner = row[by_leaf], partner[by_leaf]
    strength = np.abs(form.a_sample[box_entries:][by_leaf])
    entry_place = np.concatenate([np.arange(box_entries), box_entries + np.argsort(by_leaf)])
    leaf_start = box_entries + np.searchsorted(leaf_number[row], np.arange(len(leaves) + 1))
    direct = slice(0, leaf_start[0] - box_entries)
    entry_row = np.concatenate([form.a_row[:box_entries], row])
    entry_column = np.pad(partner, (box_entries, 0))

    box_terms = _pairs(form.a_start[: boxes + 1])
    box_terms = box_terms[:, leaf_number[entry_row[box_terms[0]]] < 0]
    leaf_terms = _pairs(leaf_start)
    leaf_terms[2] += boxes
    ends = np.hstack(
        [entry_row[box_terms[:2]], entry_column[leaf_terms[:2]], [row[direct], partner[direct]]]
    )

    stage, linking = _stages(form)
    # Rows that link periods form the dense part of the factor, so they are the last resort.
    strength = strength[direct] * np.where(linking[row[direct]], 1e-3, 1.0)
    mate = _match(row[direct], partner[direct], strength, count)
    slot, factor = order(Graph(np.flatnonzero(leaf_number < 0), ends, stage, linking), mate)
    blocks = factor.shape[0]
    slot[leaves] = 2 * blocks + np.arange(len(leaves))
    kind = np.full(2 * blocks + len(leaves), PADDING)
    kind[slot[:rows]] = np.where(leaf_number[:rows] < 0, ROW, LEAF)
    kind[slot[rows:]] = np.where(mate[rows:] >= 0, PAIRED, UNPAIRED)

    target = _targets(slot[ends], factor)
    terms = np.hstack([box_terms, leaf_terms])
    by_row = sp.csc_array(
        (np.arange(factor.nnz), factor.indices, factor.indptr), shape=factor.shape
    )
    by_row = sp.tril(by_row, k=-1, format="csr")
    tables = {
        "box_start": form.a_start[: boxes + 1],
        "entry_slot": slot[entry_row],
        "entry_column": np.concatenate([form.a_column[:box_entries], slot[partner]]),
        "leaf_start": leaf_start,
        "leaf_box": form.slack[leaves - form.pattern.cones.zero],
        "kind": kind,
        "term_target": target[: terms.shape[1]],
        "term_first": terms[0],
        "term_second": terms[1],
        "term_pivot": terms[2],
        "entry_target": target[terms.shape[1] :],
        "column_start": factor.indptr,
        "block_row": factor.indices,
        "row_start": by_row.indptr,
        "row_column": by_row.indices,
        "row_position": by_row.data,
    }
    structure = Structure(
        boxes=boxes,
        first_slack=boxes - len(form.slack),
        blocks=blocks,
        slots=len(kind),
        entries=len(entry_row),
        box_terms=box_terms.shape[1],
        terms=terms.shape[1],
        **{name: np.array(table, dtype=np.int32) for name, table in tables.items()},
    )
    return Analysis(structure, slot[:rows], slot[rows:], entry_place)


def _leaves(form: BoxForm) -> Array:
    """The inequality rows that hold a few free variables and nothing else."""
    is_free = form.a_column >= form.boxes
    free = np.bincount(form.a_row[is_free], minlength=form.rows)
    bounded = np.bincount(form.a_row[~is_free], minlength=form.rows)
    inequality = np.arange(form.rows) >= form.pattern.cones.zero
    return np.flatnonzero(inequality & (bounded == 1) & (free <= _LONGEST_LEAF))


def _stages(form: BoxForm) -> tuple[Array, Array]:
    """Each unknown's period (for a row, the last it touches), and the rows that touch several."""
    stage = np.full(form.variables, -1)
    stage[form.primal_index] = form.pattern.stage
    known = stage[form.a_column] >= 0
    last, first = np.zeros(form.rows, dtype=np.int64), np.full(form.rows, stage.max())
    np.maximum.at(last, form.a_row[known], stage[form.a_column[known]])
    np.minimum.at(first, form.a_row[known], stage[form.a_column[known]])
    free = np.maximum(stage[form.boxes :], 0)
    return np.concatenate([last, free]), np.pad(first < last, (0, len(free)))


def _pairs(start: Array) -> Array:
    """``[3, pairs]``: each pair of entries ``first >= second`` within a group, and the group."""
    group = np.repeat(np.arange(len(start) - 1), np.diff(start))
    entry = np.arange(start[0], start[-1])
    earlier = entry - start[group] + 1
    first = np.repeat(entry, earlier)
    back = np.arange(len(first)) - np.repeat(np.cumsum(earlier) - earlier, earlier)
    return np.stack([first, first - back, np.repeat(group, earlier)]).astype(np.int64)


def _match(row: Array, free: Array, strength: Array, count: int) -> Array:
    """Each unknown's pivot partner or -1, chosen greedily by an entry's relative size."""
    total = np.bincount(row, strength, count) + np.bincount(free, strength, count)
    mate = [-1] * count
    best_first = np.argsort(-(strength**2) / (total[row] * total[free]), kind="stable")
    for i, j in zip(row[best_first].tolist(), free[best_first].tolist(), strict=True):
        if mate[i] < 0 and mate[j] < 0:
            mate[i], mate[j] = j, i
    return np.array(mate, dtype=np.int64)


def _targets(ends: Array, factor: sp.csc_array) -> Array:
    """Where in the factor's storage the matrix entry between each pair of slots lies."""
    row, column = ends.max(axis=0), ends.min(axis=0)
    blocks = factor.shape[0]
    keys = np.repeat(np.arange(blocks), np.diff(factor.indptr)) * blocks + factor.indices
    return 4 * np.searchsorted(keys, column // 2 * blocks + row // 2) + 2 * (row % 2) + column % 2
