"""The sparse start of the Cholesky factorisation of ``[[A D A', K], [K', 0]]``.

A row with few neighbours, such as a store's balance, is cheaper to eliminate entry by entry than
within a dense block. A round eliminates many at once: those whose degree is lower than that of any
neighbour, as in multiple minimum degree. No two of them meet, so a round is a gather and a scatter.

The matrix is kept as the entries of its upper triangle, fill included, in the order of elimination.
Entries and vectors may have a second axis, for several matrices of one pattern.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from gridlayers.solvers.interface import Array

# The work grows with the square of a row's degree, and beyond this the dense blocks are quicker.
_MOST_DEGREE = 16
# Later rounds take too few rows to pay for their calls.
_MOST_ROUNDS = 12
# Pairs of entries are listed for so many entries at a time, which bounds the memory.
_ENTRIES_AT_ONCE = 200_000


def add_at(target: Tensor, index: Tensor, values: Tensor) -> Tensor:
    """Add rows of ``values`` to the rows ``index`` of ``target``, in place."""
    if values.ndim == 1:
        return target.scatter_add_(0, index, values)
    return target.index_add_(0, index, values)


class Sparse(NamedTuple):
    """A matrix as a list of entries. Gathers beat PyTorch's sparse products on rows this short.

    Attributes:
        compressed: The same for SciPy, whose product with a vector on the CPU takes half the time.
    """

    row: Tensor
    column: Tensor
    value: Tensor
    shape: tuple[int, int]
    compressed: sp.sparray | None = None

    def __matmul__(self, vector: Tensor) -> Tensor:
        if self.compressed is not None:
            return torch.from_numpy(self.compressed @ vector.numpy())
        terms = vector.index_select(0, self.column).mul_(self.value)
        return add_at(vector.new_zeros(self.shape[0], *vector.shape[1:]), self.row, terms)

    @property
    def T(self) -> "Sparse":
        """The transpose."""
        compressed = None if self.compressed is None else self.compressed.T
        return Sparse(self.column, self.row, self.value, self.shape[::-1], compressed)


def sparse_rounds(graph: sp.csr_array, allowed: Array) -> tuple[list[Array], sp.csr_array]:
    """The nodes that each round eliminates, and the graph with all their fill.

    Args:
        graph: Symmetric, with a loop at every node.
        allowed: A mask of the nodes that may be eliminated.
    """
    count, nodes = graph.shape[0], np.flatnonzero(allowed)
    near, rounds, cliques = graph[nodes], list[Array](), [graph[:0]]
    tie_break = np.random.default_rng(0).permutation(count) / max(count, 1)
    while len(nodes) and len(rounds) < _MOST_ROUNDS:
        degree, key = np.diff(near.indptr) - 1, np.full(count, np.inf)
        key[nodes] = np.where(degree <= _MOST_DEGREE, degree + tie_break[nodes], np.inf)
        least = np.minimum.reduceat(key[near.indices], near.indptr[:-1])
        chosen = (key[nodes] == least) & np.isfinite(least)
        if not chosen.any():
            break
        rounds.append(nodes[chosen])
        cliques.append(near[chosen])
        nodes, near = nodes[~chosen], near[~chosen]
        near = near + near[:, rounds[-1]] @ cliques[-1]
        key[rounds[-1]] = -1.0
        near.data &= key[near.indices] >= 0
        near.eliminate_zeros()
    pivots = sp.vstack(cliques, format="csr")
    return rounds, graph + pivots.T.tocsr() @ pivots


class _Round(NamedTuple):
    """Some rows, their entries, and ``entries[target] -= entries[left] * entries[right]``.

    Attributes:
        diagonal: Where each row's first entry lies. This, ``left`` and ``right`` count from the
            start of the round's entries.
        row, column: Of each entry; the first counts from the round's first row.
    """

    rows: slice
    entries: slice
    diagonal: Tensor
    row: Tensor
    column: Tensor
    target: Tensor
    left: Tensor
    right: Tensor


class SparseCholesky:
    """Assembles the matrix, and eliminates its first rows.

    Args:
        upper: The pattern of its upper triangle, with sorted indices.
        ends: The number of rows that have gone after each round.
        A: Its pattern, with the rows in the matrix's order, and sorted indices.
        border: The rows and columns in the matrix of ``K``'s entries, among which some may repeat.
    """

    def __init__(
        self,
        upper: sp.csr_array,
        ends: Array,
        A: sp.csc_array,
        border: tuple[Array, Array],
        device: torch.device,
    ) -> None:
        def tensor(values: Array, dtype: type = np.int32) -> Tensor:
            return torch.as_tensor(values.astype(dtype, copy=False), device=device)

        starts = upper.indptr
        numbered = sp.csr_array((np.arange(upper.nnz), upper.indices, starts), shape=upper.shape)
        target, left, right = _pairs(numbered, A.indices, A.indptr[:-1], A.indptr[1:])
        variable = np.repeat(np.arange(A.shape[1]), np.diff(A.indptr))[left]
        self._terms = tensor(target, np.int64), tensor(variable)
        self._factors, self._count = (tensor(left), tensor(right)), upper.nnz
        self._border = tensor(_entries(numbered, *border), np.int64)
        self._diagonal = tensor(starts[: A.shape[0]][np.diff(starts)[: A.shape[0]] > 0], np.int64)
        self._rounds, self._pivots = list[_Round](), list[Tensor]()
        for first, end in zip([0, *ends], ends, strict=False):
            at, begins = slice(int(starts[first]), int(starts[end])), starts[first:end]
            target, left, right = _pairs(numbered, upper.indices, begins + 1, starts[1:][first:end])
            row = np.repeat(np.arange(end - first), np.diff(starts[first : end + 1]))
            each = _Round(
                rows=slice(int(first), int(end)),
                entries=at,
                diagonal=tensor(begins - at.start, np.int64),
                row=tensor(row, np.int64),
                column=tensor(upper.indices[at], np.int64),
                target=tensor(target, np.int64),
                left=tensor(left - at.start),
                right=tensor(right - at.start),
            )
            self._rounds.append(each)

    def load(self, values: Tensor, once: bool = False) -> None:
        """Take the entries of ``A``; if only ``once``, free what others would need."""
        left, right = self._factors
        self._products = values.index_select(0, left).mul_(values.index_select(0, right))
        self._entries = values.new_zeros(self._count, *values.shape[1:])
        if once:
            del self._factors

    def factor(self, D: Tensor, K: Tensor, relative: Tensor, absolute: Tensor | float) -> Tensor:
        """The entries of what is left to factorise, after those of the rows that have gone.

        Args:
            relative, absolute: The diagonal of ``A D A'`` is raised by that share and that amount.
        """
        (target, variable), entries = self._terms, self._entries.zero_()
        add_at(entries, target, D.index_select(0, variable).mul_(self._products))
        add_at(entries, self._border, K)
        raised = entries.index_select(0, self._diagonal).mul_(relative).add_(absolute)
        add_at(entries, self._diagonal, raised)
        self._pivots = []
        for each in self._rounds:
            part = entries[each.entries]
            self._pivots.append(part.index_select(0, each.diagonal).rsqrt_())
            part.mul_(self._pivots[-1].index_select(0, each.row)).index_fill_(0, each.diagonal, 0.0)
            products = part.index_select(0, each.left).mul_(part.index_select(0, each.right))
            add_at(entries, each.target, products.neg_())
        return entries

    def forward(self, x: Tensor) -> None:
        """Forward substitution through the rows that have gone, in place."""
        for each, pivots in zip(self._rounds, self._pivots, strict=True):
            known = x[each.rows].mul_(pivots).neg().index_select(0, each.row)
            add_at(x, each.column, known.mul_(self._entries[each.entries]))

    def backward(self, x: Tensor) -> None:
        """Back substitution, in place."""
        for each, pivots in zip(self._rounds[::-1], self._pivots[::-1], strict=True):
            terms = x.index_select(0, each.column).mul_(self._entries[each.entries])
            add_at(x[each.rows].neg_(), each.row, terms).mul_(pivots).neg_()


def _entries(numbered: sp.csr_array, row: Array, column: Array) -> Array:
    return numbered[row, column] if len(row) else np.zeros(0, dtype=np.int64)


def _pairs(
    numbered: sp.csr_array, nodes: Array, begins: Array, ends: Array
) -> tuple[Array, Array, Array]:
    """All pairs within each sorted run ``nodes[begin:end]``, and the entry that joins each pair."""
    found = [
        (np.zeros(0, dtype=np.int64), np.zeros(0, dtype=np.int32), np.zeros(0, dtype=np.int32))
    ]
    step = max(_ENTRIES_AT_ONCE * len(begins) // max(int((ends - begins).sum()), 1), 1)
    for at in range(0, len(begins), step):
        begin, end = begins[at : at + step], ends[at : at + step]
        first = _ranges(begin, end - begin)
        count = np.repeat(end, end - begin) - first
        left, right = np.repeat(first, count), _ranges(first, count)
        found.append((_entries(numbered, nodes[left], nodes[right]), left, right))
    target, left, right = map(np.concatenate, zip(*found, strict=True))
    return target, left, right


def _ranges(begins: Array, counts: Array) -> Array:
    """``arange(begin, begin + count)`` for each, end to end."""
    offsets = (begins - np.cumsum(counts) + counts).astype(np.int32)
    return np.repeat(offsets, counts) + np.arange(counts.sum(), dtype=np.int32)
