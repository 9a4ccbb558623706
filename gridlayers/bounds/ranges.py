"""Limits on the dispatch that its own constraints imply for every plan in a box."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components, dijkstra

from gridlayers.expansion.market import Market
from gridlayers.grid.graph import islands
from gridlayers.grid.table import Array
from gridlayers.solvers.rows import row_bounds

# Shortest paths are found from this many nodes at once, which bounds the memory.
_SOURCES = 512


class Range(NamedTuple):
    """Lower and upper limits, which may be infinite."""

    low: Array
    high: Array

    def within(self, other: "Range") -> "Range":
        """The limits that both impose."""
        return Range(np.maximum(self.low, other.low), np.minimum(self.high, other.high))

    def mapped(self, matrix: sp.csr_array) -> "Range":
        """The limits of ``matrix @ values``."""
        # Copies, since they are changed in place and must not share the matrix's indices.
        up, down = matrix.maximum(0).copy(), matrix.minimum(0).copy()
        up.eliminate_zeros()
        down.eliminate_zeros()
        return Range(up @ self.low + down @ self.high, up @ self.high + down @ self.low)


def variable_range(market: Market, box: Range) -> Range:
    """The limits that rows with a single variable put on it."""
    rows, (least, most) = unconditional_rows(market), box.mapped(market.B)
    row_low = np.where(market.equality, market.b + least, -np.inf)
    return Range(*row_bounds(market.A[rows], row_low[rows], (market.b + most)[rows]).limits)


def built_range(market: Market) -> Range:
    """The limits on each term's form while its asset is built."""
    low, high = np.full(len(market.owner), -np.inf), np.full(len(market.owner), np.inf)
    upper, lower = market.indicator_scale > 0, market.indicator_scale < 0
    np.minimum.at(high, market.indicator[upper], market.b[upper])
    np.maximum.at(low, market.indicator[lower], -market.b[lower])
    return Range(low, high)


def form_range(market: Market, box: Range) -> Range:
    """Limits on each term's form that hold whether or not its asset is built.

    Limits on differences of two variables, which angles have, add up along paths; so a line that
    may stay unbuilt is limited by the shortest path of lines that are always there.
    """
    F, count = market.F, len(market.owner)
    low, high = np.full(count, -np.inf), np.full(count, np.inf)
    terms, head, tail, scale = _differences(F, np.ones(count, dtype=bool))
    if len(terms):
        always = _limit_graph(market, box, ~market.conditional_on(box.low == 0))
        ahead = _distances(always, np.append(head, tail), np.append(tail, head)).reshape(2, -1)
        if np.isinf(ahead).any():
            ahead = np.minimum(ahead, _longest_path(market, box, always, terms, head, tail, scale))
        low[terms], high[terms] = -scale * ahead[1], scale * ahead[0]
    own, certain = built_range(market), box.low[market.owner] > 0
    own = Range(np.where(certain, own.low, -np.inf), np.where(certain, own.high, np.inf))
    return Range(low, high).within(own)


def anchors(market: Market) -> Array:
    """One variable of each set that can be shifted together with no effect, as angles can."""
    rows, size = sp.vstack([market.A, market.F], format="csr"), len(market.q)
    _, head, tail, _ = _differences(rows, np.ones(rows.shape[0], dtype=bool))
    label = islands(size, head, tail)
    shifts = sp.csr_array((np.ones(size), (np.arange(size), label)))
    effect = abs(rows @ shifts).sum(axis=0) + (np.abs(market.q) + market.P) @ shifts
    idle = effect < 1e-12 * (abs(rows) @ shifts).sum(axis=0)
    return np.unique(label, return_index=True)[1][idle]


def unconditional_rows(market: Market) -> Array:
    """Which rows have no term, and hold whatever is built."""
    return (np.diff(market.C.indptr) == 0) & (market.indicator < 0)


def _differences(matrix: sp.csr_array, among: Array) -> tuple[Array, Array, Array, Array]:
    """The rows that are ``scale * (x[head] - x[tail])`` with a positive scale."""
    rows = np.flatnonzero(among & (np.diff(matrix.indptr) == 2))
    rows = rows[matrix.data[matrix.indptr[rows]] == -matrix.data[matrix.indptr[rows] + 1]]
    at = matrix.indptr[rows]
    flip = matrix.data[at] < 0
    return rows, matrix.indices[at + flip], matrix.indices[at + ~flip], np.abs(matrix.data[at])


def _limit_graph(market: Market, box: Range, among: Array) -> sp.csr_array:
    """The graph with an edge of length ``d`` for each limit ``x[head] - x[tail] <= d``."""
    rows, head, tail, scale = _differences(market.A, among & (np.diff(market.C.indptr) == 0))
    # Raising a length keeps it valid, and Dijkstra's method needs positive ones.
    length = np.maximum((market.b + box.mapped(market.B).high)[rows] / scale, 1e-12)
    order = np.argsort(length)
    order = order[np.isfinite(length[order])]
    size = market.A.shape[1]
    edge = order[np.unique(head[order].astype(np.int64) * size + tail[order], return_index=True)[1]]
    return sp.csr_array((length[edge], (head[edge], tail[edge])), shape=(size, size))


def _members(label: Array) -> list[Array]:
    """The indices that carry each label."""
    return np.split(np.argsort(label, kind="stable"), np.cumsum(np.bincount(label))[:-1])


def _distances(graph: sp.csr_array, source: Array, target: Array) -> Array:
    """The length of the shortest path from each source to its target."""
    label = connected_components(graph, directed=False)[1]
    members, distance = _members(label), np.full(len(source), np.inf)
    joined = np.flatnonzero(label[source] == label[target])
    for component, pairs in enumerate(_members(label[source[joined]])):
        if not len(pairs):
            continue
        nodes, pairs = members[component], joined[pairs]
        part = graph[nodes][:, nodes]
        starts, start = np.unique(np.searchsorted(nodes, source[pairs]), return_inverse=True)
        end = np.searchsorted(nodes, target[pairs])
        for first in range(0, len(starts), _SOURCES):
            table = dijkstra(part, indices=starts[first : first + _SOURCES])
            at = (start >= first) & (start < first + _SOURCES)
            distance[pairs[at]] = table[start[at] - first, end[at]]
    return distance


def _longest_path(
    market: Market,
    box: Range,
    always: sp.csr_array,
    terms: Array,
    head: Array,
    tail: Array,
    scale: Array,
) -> Array:
    """A limit on the differences between *groups*: variables that every plan ties together.

    An island that a plan leaves can be shifted as a whole at no cost. So there is an optimal
    dispatch in which any two variables are joined by a path that crosses each group once and
    otherwise follows built lines, or unbuilt ones with no difference across them.
    """
    size, nodes = always.shape[0], np.union1d(head, tail)
    certain = box.low[market.owner[terms]] > 0
    rows = abs(market.A[~market.conditional_on(box.low == 0)])
    free = np.flatnonzero(variable_range(market, box).low == -np.inf)
    rows = rows[:, free]
    shared = sp.coo_array(rows.T @ rows)
    first = np.append(free[shared.row], head[certain])
    second = np.append(free[shared.col], tail[certain])
    group = islands(size, first, second)
    system = islands(size, np.append(first, head), np.append(second, tail))

    # Within a group, no two variables differ by more than the way through its first.
    hub, inside = np.full(size, size), np.zeros((2, size))
    np.minimum.at(hub, group[nodes], nodes)
    ends = hub[group[nodes]], nodes
    for side in (0, 1):
        np.maximum.at(inside[side], group[nodes], _distances(always, ends[side], ends[1 - side]))
    own = built_range(market)
    across = np.maximum(np.abs(own.low), np.abs(own.high))[terms] / scale
    # A tree over the groups enters each of them by one line.
    entering, between = np.zeros(size), group[head] != group[tail]
    for end in (head, tail):
        np.maximum.at(entering, group[end[between]], across[between])
    groups = np.unique(group[nodes])
    total = np.bincount(system[hub[groups]], (inside.sum(axis=0) + entering)[groups])
    return total[system[head]]
