"""The pattern of a Cholesky factor, from the ``(first, second)`` entries of its matrix."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from gridlayers.solvers.interface import Array
from gridlayers.solvers.kernel.jit import cached
from gridlayers.solvers.kernel.settings import PADDING_SHARE, PANEL
from gridlayers.solvers.loops import narrow


class Tree(NamedTuple):
    """Each column's parent in the elimination tree or -1, and its entries with the diagonal."""

    parent: Array
    height: Array


class Factor(NamedTuple):
    """The tables of :class:`Structure` that describe the factor."""

    column_start: Array
    block_row: Array
    panel_start: Array
    update_start: Array
    update_first: Array
    update_count: Array
    update_height: Array
    update_width: Array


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


@cached
def _join(parent: Array, height: Array, last: Array, most: int, share: float) -> None:
    """Give each column the ``last`` of its panel. It joins its parent's if few zeros are needed."""
    for j in range(len(parent) - 2, -1, -1):
        top = last[j + 1]
        if parent[j] == j + 1 and top - j < most:
            padded = height[top] + top - j
            if padded - height[j] <= share * padded:
                last[j] = top


@cached
def match(first: Array, second: Array, mate: Array) -> None:
    """Take the edges in turn, and make partners of the ends of each if neither has one yet."""
    for k in range(len(first)):
        i, j = first[k], second[k]
        if mate[i] < 0 and mate[j] < 0:
            mate[i], mate[j] = j, i


def _fill(first: Array, second: Array, end: Array, rows: Array) -> Array:
    count, ends = len(end), (np.maximum(first, second), np.minimum(first, second))
    lower = sp.csr_array((np.ones(len(first), dtype=bool), ends), shape=(count, count))
    parent, seen = np.full((2, count), -1)
    _walk(narrow(lower.indptr), narrow(lower.indices), parent, seen, end, rows)
    return parent


def tree(first: Array, second: Array, count: int) -> Tree:
    """The elimination tree of a matrix of order ``count``."""
    height = np.ones(count, dtype=np.int64)
    return Tree(_fill(first, second, height, np.zeros(0, dtype=np.int32)), height)


def pattern(first: Array, second: Array, count: int) -> Factor:
    """The factor by columns, its panels, and the updates that each panel receives."""
    parent, height = tree(first, second, count)
    start = np.concatenate([[0], np.cumsum(height)])
    exact = np.repeat(np.arange(count, dtype=np.int32), height)
    _fill(first, second, start[:-1] + 1, exact)

    # Each column has the rows of its panel from its own on, and then those of the panel's last.
    last = np.arange(count)
    _join(parent, height, last, PANEL, PADDING_SHARE)
    begins = np.diff(last, prepend=-1) > 0
    panel, panel_start = np.cumsum(begins) - 1, np.append(np.flatnonzero(begins), count)
    ends, height = start[last + 1], height[last] + last - np.arange(count)
    start = np.concatenate([[0], np.cumsum(height)])
    rows = exact[np.repeat(ends - start[1:], height) + np.arange(start[-1])]
    for i in range(PANEL - 1):
        within = np.flatnonzero(np.arange(count) + i < last)
        rows[start[within] + i] = within + i

    # The rows below a panel fall into runs, one for each later panel that it updates.
    below = height[panel_start[1:] - 1] - 1
    source = np.repeat(np.arange(len(below)), below)
    left = np.cumsum(below)[source] - np.arange(len(source))
    target = panel[rows[start[panel_start[source + 1]] - left]]
    edges = np.flatnonzero(np.diff(source * count + target, prepend=-1, append=-1))
    order = np.argsort(target[edges[:-1]], kind="stable")
    run = edges[order]
    return Factor(
        column_start=start,
        block_row=rows,
        panel_start=panel_start,
        update_start=np.searchsorted(target[run], np.arange(len(panel_start))),
        update_first=panel_start[source[run]],
        update_count=np.diff(panel_start)[source[run]],
        update_height=left[run],
        update_width=np.diff(edges)[order],
    )
