"""The pattern of a Cholesky factor, from the ``(first, second)`` entries of its matrix."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from gridlayers.solvers.interface import Array
from gridlayers.solvers.kernel.lanes import cached


class Tree(NamedTuple):
    """Each column's parent in the elimination tree or -1, and its entries with the diagonal."""

    parent: Array
    height: Array


class Factor(NamedTuple):
    """The tables of :class:`Structure` that describe the factor."""

    column_start: Array
    block_row: Array
    row_start: Array
    row_column: Array
    row_position: Array
    row_run: Array


@cached
def _walk(
    start: Array, columns: Array, parent: Array, seen: Array, end: Array, rows: Array
) -> None:
    """Row ``i`` of the factor is the paths from the matrix's entries up the tree to ``i``.

    Each entry advances its column's ``end``, and is written there if there is room in ``rows``.
    """
    for i in range(len(parent)):
        seen[i] = i
        for k in range(start[i], start[i + 1]):
            j = columns[k]
            while seen[j] != i:
                if len(rows):
                    rows[end[j]] = i
                if parent[j] < 0:
                    parent[j] = i
                seen[j] = i
                end[j] += 1
                j = parent[j]


def _fill(first: Array, second: Array, end: Array, rows: Array) -> Array:
    count, ends = len(end), (np.maximum(first, second), np.minimum(first, second))
    lower = sp.csr_array((np.ones(len(first), dtype=bool), ends), shape=(count, count))
    parent, seen = np.full((2, count), -1)
    _walk(lower.indptr.astype(np.int64), lower.indices.astype(np.int64), parent, seen, end, rows)
    return parent


def tree(first: Array, second: Array, count: int) -> Tree:
    """The elimination tree of a matrix of order ``count``."""
    height = np.ones(count, dtype=np.int64)
    return Tree(_fill(first, second, height, np.zeros(0, dtype=np.int32)), height)


def pattern(first: Array, second: Array, count: int) -> Factor:
    """The factor by columns and by rows. A row lists the columns of one supernode together."""
    parent, height = tree(first, second, count)
    start = np.concatenate([[0], np.cumsum(height)])
    rows = np.repeat(np.arange(count, dtype=np.int32), height)
    _fill(first, second, start[:-1] + 1, rows)

    # A column with just its parent's rows below the diagonal is in its parent's supernode.
    supernode = np.where((parent >= 0) & (height[parent] == height - 1), parent, np.arange(count))
    while (supernode != supernode[supernode]).any():
        supernode = supernode[supernode]
    grouped = np.argsort(supernode, kind="stable")
    below = np.arange(len(rows), dtype=np.int32)
    below[start[:-1]] = 0
    by_column = sp.csc_array((below, rows, start), shape=(count, count), copy=True)
    by_column.eliminate_zeros()
    by_row = by_column[:, grouped].tocsr()
    column = grouped[by_row.indices]

    begins = np.diff(supernode[column], prepend=-1) != 0
    begins[by_row.indptr[:-1][np.diff(by_row.indptr) > 0]] = True
    edges = np.append(np.flatnonzero(begins), len(column))
    run = np.repeat(edges[1:], np.diff(edges)) - np.arange(len(column))
    return Factor(start, rows, by_row.indptr, column, by_row.data, run)
