"""The elimination order of the reduced Newton matrix.

Approximate minimum degree suits a single period. Over many periods it lets the front grow with the
horizon, so there is a second order: each piece of the horizon by minimum degree, then the rows
that link it to the piece before. Its work is linear in the horizon.
"""

from typing import NamedTuple

import numpy as np
import qdldl
import scipy.sparse as sp

from gridlayers.solvers.interface import Array
from gridlayers.solvers.kernel.symbolic import Tree, tree

# Minimum degree is tried too up to this many periods; finding it costs a factorisation.
_SHORT_HORIZON = 48
# Periods per piece, tried until the work grows. Longer pieces pay where storage is plentiful.
_SPANS = (7, 3, 1)


class Graph(NamedTuple):
    """The unknowns to order, the ``[2, edges]`` matrix entries between them, and their periods."""

    unknowns: Array
    ends: Array
    stage: Array
    linking: Array


def order(graph: Graph, mate: Array) -> tuple[Array, int]:
    """Each unknown's slot, and the number of blocks, for the cheapest order."""
    tried = []
    if graph.linking.any():
        last = graph.stage.max()
        for span in _SPANS:
            if span <= last:
                cuts = graph.linking & ((graph.stage % span == 0) | (graph.stage == last))
                merged = graph._replace(stage=graph.stage // span, linking=cuts)
                tried.append(_pair_and_order(merged, mate, True))
                if len(tried) > 1 and work(tried[-1][1].height) > work(tried[-2][1].height):
                    break
    if not tried or graph.stage.max() < _SHORT_HORIZON:
        tried.append(_pair_and_order(graph, mate, False))
    slot, best = min(tried, key=lambda result: work(result[1].height))
    return slot, len(best.height)


def work(heights: Array) -> int:
    """Block operations per iteration: the updates, and about four passes over the factor."""
    heights = heights.astype(np.int64)
    return int((heights * (heights - 1) // 2 + 4 * heights).sum())


def _pair_and_order(graph: Graph, mate: Array, by_stage: bool) -> tuple[Array, Tree]:
    """Order twice, to fill the blocks of unknowns that have no partner.

    Such an unknown joins its parent in the first elimination, if that has no partner either: the
    two have nearly the same column, so joining them adds little fill.
    """
    mate = mate.copy()
    leader, factor = _eliminate(graph, mate, by_stage)
    has_parent = np.flatnonzero(factor.parent >= 0)
    parents = leader[factor.parent[has_parent]]
    group = by_stage * (2 * graph.stage + graph.linking)
    for child, parent in zip(leader[has_parent].tolist(), parents.tolist(), strict=True):
        if mate[child] < 0 and mate[parent] < 0 and group[child] == group[parent]:
            mate[child], mate[parent] = parent, child
    leader, factor = _eliminate(graph, mate, by_stage)
    return _numbered(leader, mate, 2, 1), factor


def _numbered(leader: Array, mate: Array, stride: int, offset: int) -> Array:
    """Number the leaders in steps of ``stride``, and each one's partner ``offset`` higher."""
    number = np.zeros(len(mate), dtype=np.int64)
    number[leader] = stride * np.arange(len(leader))
    paired = leader[mate[leader] >= 0]
    number[mate[paired]] = number[paired] + offset
    return number


def _eliminate(graph: Graph, mate: Array, by_stage: bool) -> tuple[Array, Tree]:
    """Each block's first unknown in elimination order, and the elimination tree."""
    partner = mate[graph.unknowns]
    leader = graph.unknowns[(partner < 0) | (partner > graph.unknowns)]
    first, second = _numbered(leader, mate, 1, 0)[graph.ends]
    if by_stage:
        stage, linking = graph.stage[leader], graph.linking[leader]
        inside = ~linking[first] & ~linking[second] & (stage[first] == stage[second])
        rank = np.argsort(_minimum_degree(first[inside], second[inside], len(leader)))
        sequence = np.lexsort((np.where(linking, leader, rank), linking, stage))
    else:
        sequence = _minimum_degree(first, second, len(leader))
    place = np.argsort(sequence)
    return leader[sequence], tree(place[first], place[second], len(leader))


def _minimum_degree(first: Array, second: Array, count: int) -> Array:
    adjacent = sp.csc_array((np.ones(len(first)), (first, second)), shape=(count, count))
    adjacent = adjacent + adjacent.T
    dominant = sp.diags_array(adjacent.sum(axis=0) + 1.0) - adjacent
    return qdldl.Solver(sp.csc_matrix(dominant)).factors()[2]
