"""The block structure of the normal matrix ``A D A'``, found from the periods of the variables.

Each scenario is divided into *stages* of a few periods, and each row is of one of these kinds.

- A stage's *own* rows hold its variables alone. Those with few neighbours go one by one.
  Of the rest, a period's *inner* rows meet only own rows of that period, as a network's loops do.
  The others are *outer* rows.
- A stage's *ties* hold its variables and those of the stage before. Before a scenario's first
  stage comes its last, so its stages form a ring.
- A scenario's *wide* rows are all the others.

Longer stages make the ring shorter and the outer blocks larger. The length with the least work is
found on the first periods. Every block of a kind gets as many rows as the fullest one; the spare
ones are rows of the identity.
"""

import copy
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from gridlayers.solvers.interface import Array
from gridlayers.solvers.joint.program import row_extremes
from gridlayers.solvers.joint.sparse import sparse_rounds

_INNER, _OUTER, _TIE, _WIDE, _LINKING, _GONE = range(6)
# The periods in a stage, and those on which the lengths are compared: a multiple of each.
_SPANS, _SAMPLE = (1, 2, 3, 4, 6, 8, 12, 24), 24
# Fewer inner rows than this do not pay for blocks of their own.
_LEAST_INNER = 8
# In the time of a dense operation, as measured: one product of two sparse entries, the calls for
# one small block, and reading one number of the factor in all of an iteration's solves.
_SPARSE_PRODUCT, _SMALL_BLOCK, _READING = 400.0, 1e5, 300.0


class Shape(NamedTuple):
    """The sizes of the blocks.

    Attributes:
        stages: Of all scenarios together.
        parts: The blocks of inner rows in each stage. Each meets its own share of the outer rows.
        inner: Rows in each part.
        outer, ties: Rows in each stage.
        wide: Rows in each scenario.
        linking: Variables.
        ahead: Whether outer rows meet the next stage's ties.
    """

    scenarios: int
    stages: int
    parts: int
    inner: int
    outer: int
    ties: int
    wide: int
    linking: int
    ahead: bool = False

    @property
    def border(self) -> int:
        """The columns that every stage meets: the wide rows', and then the linking variables'."""
        return padded(self.wide + self.linking)

    @property
    def rows(self) -> list[tuple[int, int]]:
        """The number and size of the blocks of inner rows, outer rows, ties and wide rows."""
        return [
            (self.stages * self.parts, self.inner),
            (self.stages, self.outer),
            (self.stages, self.ties),
            (self.scenarios, self.wide),
        ]

    @property
    def blocks(self) -> list[tuple[int, int, int]]:
        """The shapes of the stacks that hold the matrix without its border, end to end.

        They are inner by inner, and by outer; outer by outer, by ties, and by the next ties; ties
        by ties, and by the next.
        """
        count, inner, outer, ties = self.stages, self.inner, self.outer, self.ties
        return [
            (count * self.parts, inner, inner),
            (count * self.parts, inner, outer // self.parts),
            (count, outer, outer),
            (count, outer, ties),
            (count * self.ahead, outer, ties),
            (count, ties, ties),
            (count, ties, ties),
        ]

    @property
    def numbers(self) -> int:
        """How many numbers a factorisation holds."""
        filled = self.stages * (self.ties * (self.ties + self.border) + self.outer * self.wide)
        whole = (self.scenarios * self.wide + 3 * self.linking) * self.border
        return sum(count * rows * columns for count, rows, columns in self.blocks) + filled + whole

    @property
    def work(self) -> float:
        """The time of an iteration's factorisation and solves, in dense operations."""
        inner, outer, ties, border = self.inner, self.outer, self.ties, self.border
        sides, share = ties * (1 + self.ahead), outer // self.parts
        stage = self.parts * (4 * inner**3 + 2 * inner * share * (inner + share))
        stage += 4 * outer**3 + 2 * outer * (outer + sides) * (sides + border) + outer * border**2
        stage += 14 * ties**3 + 6 * ties**2 * border + ties * border**2
        last = self.scenarios * (4 * self.wide**3 + 2 * self.wide * border**2) + self.linking**3 / 3
        calls = _SMALL_BLOCK * sum(count for count, size in self.rows if size)
        return self.stages * stage + last + calls + _READING * self.numbers


def padded(size: int) -> int:
    """Products of small matrices take up to 40% less time if their sizes are multiples of four."""
    return size if size < 8 else -(-size // 4) * 4


class Round(NamedTuple):
    """A round of cyclic reduction: the ties from ``first`` on, and where their neighbours are."""

    first: int
    before: Array
    after: Array


class Structure:
    """The order in which the rows of ``A`` are eliminated, and where they lie among the blocks.

    The rows that go one by one come first, then :attr:`Shape.rows`, and last the linking variables.

    Args:
        K: The pattern of the border: which rows meet which linking variables.
        span: The most periods in a stage.

    Attributes:
        place: Each row's position in that order, in which ``rows`` come before the variables.
        ends: The position after each round of the rows that go one by one; ``sparse`` is the last.
        upper: The pattern of the matrix's upper triangle in that order, with those rows' fill.
        products: How many products of two sparse entries a factorisation takes.
        work: As :attr:`Shape.work`, with those products.
        position, following: For each stage, where its ties and the next stage's lie among the ties.
        rounds: After these, one stage of each scenario is left, which is its own neighbour.
        scenario: That of the ties at each position.
    """

    def __init__(
        self,
        A: sp.csr_array,
        K: sp.csr_array,
        period: Array,
        scenarios: int,
        periods: int,
        span: int,
    ) -> None:
        stages, (count, linking) = -(-periods // span), K.shape
        kind, home, part = _kinds(A, period, scenarios, periods, stages)
        pattern, K = A.astype(bool), K.astype(bool)
        graph = sp.block_array(
            [[pattern @ pattern.T.tocsr(), K], [K.T.tocsr(), None]], format="csr"
        )
        graph = graph + sp.eye_array(count + linking, dtype=bool, format="csr")
        kind = np.append(kind, np.full(linking, _LINKING))
        rounds, graph = sparse_rounds(graph, kind == _OUTER)
        gone = np.concatenate([np.zeros(0, dtype=np.int64), *rounds])
        self.ends, self.sparse = np.cumsum([len(each) for each in rounds], dtype=int), len(gone)
        kind[gone] = _GONE

        own, ties = np.flatnonzero(kind == _OUTER), kind == _TIE
        near = sp.coo_array(graph[own])
        row, other = own[near.row], near.col
        ahead = bool((home[row[ties[other]]] != home[other[ties[other]]]).any())
        moment = np.where(kind == _OUTER, np.pad(home * span + part, (0, linking)), -1)
        outward = (moment[other] != moment[row]) & (kind[other] != _GONE)
        inner = own[np.bincount(near.row, outward, len(own)) == 0]
        parts = span if np.bincount(moment[inner]).max(initial=0) >= _LEAST_INNER else 0
        if parts:
            kind[inner], home[own] = _INNER, moment[own]

        self._order_ties(scenarios, stages)
        home[ties[:count]] = self.position[home[ties[:count]]]
        groups = [np.flatnonzero(kind == each) for each in range(_LINKING)]
        slots = [_ranks(home[group]) for group in groups]
        sizes = [int(slot.max(initial=-1)) + 1 for slot in slots]
        sizes[:_WIDE] = map(padded, sizes[:_WIDE])
        parts, (within, share, tied, wide) = parts or 1, sizes
        self.shape = Shape(
            scenarios, scenarios * stages, parts, within, share * parts, tied, wide, linking, ahead
        )
        self.place, self.rows = np.empty(count, dtype=np.int64), self.sparse
        self.place[gone] = np.arange(len(gone))
        for group, slot, size, blocks in zip(groups, slots, sizes, self.shape.rows, strict=True):
            self.place[group] = self.rows + home[group] * size + slot
            self.rows += blocks[0] * blocks[1]

        place = np.append(self.place, self.rows + np.arange(linking)).astype(np.int32)
        row, column = np.repeat(place, np.diff(graph.indptr)), place[graph.indices]
        above = row <= column
        entries = graph.data[above], (row[above], column[above])
        self.upper = sp.csr_array(entries, shape=(self.rows + linking,) * 2)
        runs = np.append(np.bincount(A.indices), np.diff(self.upper.indptr[: len(gone) + 1]) - 1.0)
        self.products = int(runs @ (runs + 1)) // 2
        self.work = self.shape.work + _SPARSE_PRODUCT * self.products

    def _order_ties(self, scenarios: int, stages: int) -> None:
        """Each round takes every other stage of what is left of the rings."""
        ring, rounds = np.arange(scenarios * stages).reshape(scenarios, stages), []
        following = np.roll(ring, -1, axis=1).ravel()
        while ring.shape[1] > 1:
            around = (np.roll(ring, step, axis=1)[:, 1::2].ravel() for step in (0, 1, -1))
            rounds.append(tuple(around))
            ring = ring[:, ::2]
        order = np.concatenate([*(taken for taken, _, _ in rounds), ring.ravel()])
        self.position = position = np.argsort(order)
        self.following, self.scenario = position[following], order // stages
        self.rounds = [
            Round(int(position[taken[0]]), position[before], position[after])
            for taken, before, after in rounds
        ]

    def repeated(self, copies: int) -> tuple["Structure", Array, Array]:
        """The dense part for several matrices like this one, which is one scenario with no border.

        Returns:
            That, with each matrix as a scenario. Where the dense rows ``[rows, copies]`` lie in it.
            Where its entries lie among this one's ``[entries, copies]``.
        """
        many, each, first, places = copy.copy(self), np.arange(copies), 0, []
        many.shape = self.shape._replace(scenarios=copies, stages=self.shape.stages * copies)
        many._order_ties(copies, self.shape.stages)
        for kind, (count, size) in enumerate(self.shape.rows):
            order = np.argsort(self.position) if kind == _TIE else np.arange(count)
            block = order[:, None] + each * count
            block = many.position[block] if kind == _TIE else block
            places.append(first + block[:, None] * size + np.arange(size)[:, None])
            first += count * size * copies
        place = np.concatenate([part.reshape(-1, copies) for part in places])
        dense = sp.coo_array(self.upper[self.sparse :, self.sparse :])
        entry = np.arange(self.upper.indptr[self.sparse] * copies, self.upper.nnz * copies)
        at = place[dense.row].ravel(), place[dense.col].ravel()
        many.upper = sp.csr_array((entry, at), shape=(first, first))
        many.sparse, many.rows = 0, first
        many.place = place[self.place[self.place >= self.sparse] - self.sparse].ravel()
        return many, place, many.upper.data

    def targets(self) -> tuple[tuple[Array, Array], ...]:
        """The entries of ``upper`` that are left for the dense blocks, and where each goes.

        There are three lists: for :attr:`Shape.blocks`, which get their lower triangles if they are
        on the diagonal; for the border, in rising order; and for the linking variables' own block.
        """
        shape, upper = self.shape, self.upper
        grids = [np.indices(size).reshape(2, -1) for size in [*shape.rows, (1, shape.linking)]]
        kind = np.repeat(np.arange(len(grids), dtype=np.int8), [grid.shape[1] for grid in grids])
        home, slot = np.hstack(grids)
        entry = np.arange(upper.indptr[self.sparse], upper.nnz)
        i = np.repeat(np.arange(len(kind)), np.diff(upper.indptr[self.sparse :]))
        j = upper.indices[entry] - self.sparse
        blocks, corner = kind[j] < _WIDE, kind[i] == _LINKING
        border, column = ~blocks & ~corner, slot + shape.wide * (kind == _LINKING)
        in_border = (i[border] - grids[_INNER].shape[1]) * shape.border + column[j[border]]
        in_corner = column[j[corner]] * shape.border + column[i[corner]]

        i, j = i[blocks], j[blocks]
        # Only outer rows and ties can meet the next stage's ties.
        beside, following = home.copy(), np.empty(shape.stages, dtype=np.int64)
        beside[kind == _OUTER] = self.position[home[kind == _OUTER]]
        following[self.position] = self.following
        stack = np.array([[0, 1, 0], [0, 2, 3], [0, 0, 5]], dtype=np.int8)[kind[i], kind[j]]
        stack += (stack > 2) & (beside[i] != home[j])
        swap = (stack == 0) | (stack == 2) | (stack == 5)
        swap[stack == 6] = following[home[i[stack == 6]]] != home[j[stack == 6]]
        i, j = np.where(swap, j, i), np.where(swap, i, j)
        counts, heights, widths = np.array(shape.blocks).T
        starts, width = (
            np.cumsum(counts * heights * widths) - counts * heights * widths,
            widths[stack],
        )
        in_blocks = starts[stack] + (home[i] * heights[stack] + slot[i]) * width + slot[j] % width
        return (entry[blocks], in_blocks), (entry[border], in_border), (entry[corner], in_corner)


def best_structure(
    A: sp.csr_array, K: sp.csr_array, period: Array, scenarios: int, periods: int
) -> Structure:
    """The structure whose stages have the length that takes the least work."""
    length, best, least = min(periods, _SAMPLE), 1, np.inf
    sample = A[:, period < length]
    rows = np.diff(sample.indptr) > 0
    for span in _SPANS if periods > 1 else ():
        trial = Structure(sample[rows], K[rows], period[period < length], 1, length, span)
        if trial.work < least:
            best, least = span, trial.work
        if span > best or not trial.shape.ties:
            break
    return Structure(A, K, period, scenarios, periods, best)


def _kinds(
    A: sp.csr_array, period: Array, scenarios: int, periods: int, stages: int
) -> tuple[Array, Array, Array]:
    """Each row's kind, its stage (for a wide row, its scenario), and its last period there."""
    row, of_entry = np.repeat(np.arange(A.shape[0]), np.diff(A.indptr)), period[A.indices]
    first, latest = row_extremes(A, of_entry)
    empty = first < 0
    first[empty] = latest[empty] = np.arange(empty.sum()) % (scenarios * periods)
    first, last, of_entry = (each * stages // periods for each in (first, latest, of_entry))
    between = np.bincount(row, (of_entry > first[row]) & (of_entry < last[row]), len(first))
    wraps = (last - first == stages - 1) & (stages > 2) & (between == 0)
    kind = np.select([first == last, (last - first == 1) | wraps], [_OUTER, _TIE], _WIDE)
    home = np.where(wraps, first, last)
    home[kind == _WIDE] //= stages
    return kind, home, latest + (-last * periods) // stages


def _ranks(labels: Array) -> Array:
    """For each label, how many like it come before it."""
    order = np.argsort(labels, kind="stable")
    ranks = np.empty(len(labels), dtype=np.int64)
    ranks[order] = np.arange(len(labels)) - np.searchsorted(labels[order], labels[order])
    return ranks
