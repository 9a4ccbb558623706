"""The elimination order of the reduced Newton matrix.

Approximate minimum degree suits a single period. Over many periods it lets the front grow with the
horizon, so there is a second order: each piece of the horizon by minimum degree, then the rows
that link it to earlier pieces. Its work is linear in the horizon.
"""

from typing import NamedTuple

import numpy as np
import qdldl
import scipy.sparse as sp

from gridlayers.solvers import cutoff
from gridlayers.solvers.interface import Array
from gridlayers.solvers.kernel.symbolic import Tree, match, tree

# Minimum degree is tried too up to this many periods; finding it costs a factorisation.
_SHORT_HORIZON = 48
# Where longer pieces have stopped paying it has not been seen to win, and that factorisation can
# take ten times the work of the best order. It is then tried only if that work is below this.
_SLIGHT_WORK = 2_000_000
# Periods per piece. Longer pieces pay where storage is plentiful. They are compared on the first
# periods of the horizon, a multiple of each.
_SPANS, _SAMPLE = (1, 2, 3, 6, 12), 36
# Ordering a piece with its border costs the cube of the border's blocks.
_LONGEST_BORDER = 400


class Graph(NamedTuple):
    """The unknowns to order, and the ``[2, edges]`` matrix entries between them.

    A row may touch several periods, from the one in which it ``begins`` to its ``stage``.
    """

    unknowns: Array
    ends: Array
    begins: Array
    stage: Array

    @property
    def linking(self) -> Array:
        """Those rows."""
        return self.begins < self.stage


def order(graph: Graph, mate: Array) -> tuple[Array, int]:
    """Each unknown's slot, and the number of blocks, for the cheapest order."""
    last, tried = graph.stage.max(), []
    short = promising = last < _SHORT_HORIZON
    if graph.linking.any():
        sample = _part(graph, mate, short | (graph.begins < _SAMPLE))
        spans = [span for span in _SPANS if span <= last]
        for span in spans:
            tried.append(_pair_and_order(_in_pieces(sample[0], span), sample[1], True))
            if len(tried) > 1 and _cost(tried[-1]) > _cost(tried[-2]):
                promising = short and _cost(tried[-2]) < _SLIGHT_WORK
                break
        if not short:
            span = spans[int(np.argmin([_cost(result) for result in tried]))]
            tried = [_pair_and_order(_in_pieces(graph, span), mate, True)]
    if promising or not tried:
        tried.append(_pair_and_order(graph, mate, False))
    slot, best = min(tried, key=_cost)
    return slot, len(best.height)


def _cost(result: tuple[Array, Tree]) -> int:
    return work(result[1].height)


def _part(graph: Graph, mate: Array, kept: Array) -> tuple[Graph, Array]:
    """The graph and the partners among the ``kept`` unknowns, numbered afresh."""
    number = np.where(kept, np.cumsum(kept) - 1, -1)
    unknowns, ends = graph.unknowns[kept[graph.unknowns]], graph.ends[:, kept[graph.ends].all(0)]
    part = Graph(number[unknowns], number[ends], graph.begins[kept], graph.stage[kept])
    return part, np.append(number, -1)[mate[kept]]


def _in_pieces(graph: Graph, span: int) -> Graph:
    """The graph with ``span`` periods in each stage."""
    return graph._replace(begins=graph.begins // span, stage=graph.stage // span)


def work(heights: Array) -> int:
    """Block operations per iteration: the updates, and about four passes over the factor."""
    heights = heights.astype(np.int64)
    return int((heights * (heights - 1) // 2 + 4 * heights).sum())


def _pair_and_order(graph: Graph, mate: Array, by_stage: bool) -> tuple[Array, Tree]:
    """Order twice, to fill the blocks of unknowns that have no partner.

    Such an unknown joins its parent in the first elimination, if that has no partner either: the
    two have nearly the same column, so joining them adds little fill. Those that touch nothing,
    like the angles of buses without lines, join each other.

    Partners touch the same stages. A row that closes a cycle fills in all along it, and so would
    any other in its block.
    """
    mate = mate.copy()
    leader, factor = _eliminate(graph, mate, by_stage)
    has_parent = np.flatnonzero(factor.parent >= 0)
    parents = leader[factor.parent[has_parent]]
    group = by_stage * (graph.stage * (graph.stage.max() + 1) + graph.begins)
    children = leader[has_parent]
    alike = group[children] == group[parents]
    match(children[alike], parents[alike], mate)
    alone = leader[(factor.height == 1) & ~np.isin(np.arange(len(leader)), factor.parent)]
    alone = alone[mate[alone] < 0]
    first, second = alone[: len(alone) // 2 * 2].reshape(-1, 2).T
    mate[first], mate[second] = second, first
    leader, factor = _eliminate(graph, mate, by_stage)
    return _numbered(leader, mate, 2, 1), factor


def _numbered(leader: Array, mate: Array, stride: int, offset: int) -> Array:
    """Number the leaders in steps of ``stride``, and each one's partner ``offset`` higher."""
    number = np.zeros(len(mate), dtype=np.int32)
    number[leader] = stride * np.arange(len(leader))
    paired = leader[mate[leader] >= 0]
    number[mate[paired]] = number[paired] + offset
    return number


def _eliminate(graph: Graph, mate: Array, by_stage: bool) -> tuple[Array, Tree]:
    """Each block's first unknown in elimination order, and the elimination tree."""
    cutoff.check()
    partner = mate[graph.unknowns]
    leader = graph.unknowns[(partner < 0) | (partner > graph.unknowns)]
    ends = _numbered(leader, mate, 1, 0)[graph.ends]
    edges = sp.coo_array((np.ones(ends.shape[1], dtype=bool), ends), shape=(len(leader),) * 2)
    first, second = edges.tocsr().tocoo().coords
    if by_stage:
        stage, linking = graph.stage[leader], graph.linking[leader]
        rank = _ranks_in_pieces(first, second, stage, linking)
        sequence = np.lexsort((rank, -graph.begins[leader], stage))
    else:
        sequence = _minimum_degree(first, second, len(leader))
    place = np.empty(len(leader), dtype=np.int32)
    place[sequence] = np.arange(len(leader))
    return leader[sequence], tree(place[first], place[second], len(leader))


def _ranks_in_pieces(first: Array, second: Array, stage: Array, linking: Array) -> Array:
    """Each block's place in the order of its own piece. Pieces that are alike are ordered once.

    The blocks that border on a piece take part, since they count towards the fill. Joined to each
    other, they have a high degree and stay until the end. A long border is left out.
    """
    ends = np.stack([first, second])[:, ~(linking[first] & linking[second]) & (first != second)]
    piece = stage[np.where(linking[ends[0]], ends[1], ends[0])]
    by_piece = np.argsort(piece, kind="stable")
    rank, known = np.zeros(len(stage), dtype=np.int64), dict[bytes, Array]()
    pieces, starts = np.unique(piece[by_piece], return_index=True)
    for own, edges in zip(pieces, np.split(ends[:, by_piece], starts, axis=1)[1:], strict=True):
        blocks, local = np.unique(edges, return_inverse=True)
        inside = ~linking[blocks] & (stage[blocks] == own)
        if (key := local.tobytes() + inside.tobytes()) not in known:
            border, both = np.flatnonzero(~inside), local.reshape(2, -1)
            if len(border) <= _LONGEST_BORDER:
                both = np.hstack([both, border[np.stack(np.triu_indices(len(border), 1))]])
            else:
                both = both[:, inside[both].all(axis=0)]
            known[key] = np.argsort(_minimum_degree(both[0], both[1], len(blocks)))[inside]
        rank[blocks[inside]] = known[key]
    # A linking row follows its neighbours, so that it is paired with one of like column.
    inner, row = np.where(linking[ends[0]], ends[::-1], ends)
    beside = linking[row] & (stage[row] == stage[inner])
    np.maximum.at(rank, row[beside], rank[inner[beside]])
    return rank


def _minimum_degree(first: Array, second: Array, count: int) -> Array:
    adjacent = sp.csc_array((np.ones(len(first)), (first, second)), shape=(count, count))
    adjacent = adjacent + adjacent.T
    dominant = sp.diags_array(adjacent.sum(axis=0) + 1.0) - adjacent
    return qdldl.Solver(sp.csc_matrix(dominant)).factors()[2]
