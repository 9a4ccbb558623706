"""The dense part of the factorisation of a matrix ``S`` that has a border ``K``.

Each step is a batch of small dense matrices.

1. Every period's inner rows are eliminated, and then every stage's outer rows.
2. The ties then form a block-tridiagonal ring. Cyclic reduction eliminates every other block,
   which leaves a ring of half the length.
3. Each scenario's wide rows are eliminated.

Eliminating a block ``M = L L'`` that meets the rest through ``C`` takes ``W'W`` from the rest, with
``W = inv(L) C``. For ``C = K`` those terms add up to ``K' inv(S) K``, and ``W`` need not be kept.
The factors are kept as ``inv(L)``, so that a solve is a series of batched products.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from gridlayers.solvers.interface import Array
from gridlayers.solvers.joint.structure import Structure

# Blocks are worked on in batches of about so many numbers: for each CPU thread, what stays in its
# cache from one product to the next; on other devices, enough to keep them busy.
_BATCH_ON_CPU, _BATCH_ON_DEVICE = 2**18, 2**25
# PyTorch has no symmetric product, so W'W is taken below its diagonal, in panels about this wide.
_PANEL = 56
_INNER, _OUTER, _TIES, _WIDE = range(4)


class _Coupling(NamedTuple):
    """``W`` for some blocks, and for each the later block of some ``kind`` that it meets."""

    matrix: Tensor
    neighbour: Tensor
    kind: int


class _Level(NamedTuple):
    """Blocks that are eliminated together: those ``at`` some places among their ``kind``.

    Attributes:
        inverse: The blocks, and once they are factorised their ``inv(L)'``.
    """

    inverse: Tensor
    kind: int
    at: slice
    couplings: list[_Coupling]


class BlockCholesky:
    """Factorises what the sparse rounds leave of matrices of one structure.

    Attributes:
        failed: Whether a pivot of the last factorisation was not positive. The solutions in
            that scenario are then NaN.
    """

    def __init__(self, structure: Structure, device: torch.device) -> None:
        self._shape, self._device = shape, _ = structure.shape, device
        blocks, border, corner = structure.targets()
        self._in_blocks, self._in_border, self._in_corner = (
            (self._tensor(entries), self._tensor(targets))
            for entries, targets in (blocks, border, corner)
        )
        # Where each stage's outer rows begin among the border's entries, and where the rest do.
        firsts = np.arange(shape.stages + 1) * shape.outer * shape.border
        self._border_starts = np.searchsorted(border[1], firsts).tolist()
        spare = np.ones(structure.rows)
        spare[structure.place] = 0.0
        self._spare = self._tensor(spare[structure.sparse :])

        count, ties, sizes = shape.stages, shape.ties, list(map(math.prod, shape.blocks))
        self._matrix = self._zeros(sum(sizes))
        stacks = zip(self._matrix.split(sizes), shape.blocks, strict=True)
        inner, outward, outer, back, ahead, self._ties, self._next = (a.view(b) for a, b in stacks)
        self._border = self._zeros(count * ties + shape.scenarios * shape.wide, shape.border)
        self._tie_border, self._wide_border = (
            part.view(*size, shape.border)
            for part, size in zip(
                self._border.tensor_split([count * ties]), shape.rows[2:], strict=True
            )
        )

        def level(blocks: Tensor, kind: int, at: slice, *sides: tuple[Tensor, Array]) -> _Level:
            couplings = [_Coupling(matrix, self._tensor(to), _TIES) for matrix, to in sides if ties]
            if shape.wide:
                scenario = structure.scenario[at if kind == _TIES else structure.position]
                matrix = self._zeros(len(scenario), blocks.shape[1], shape.wide)
                couplings.append(_Coupling(matrix, self._tensor(scenario), _WIDE))
            return _Level(blocks[at], kind, at, couplings)

        coupling = _Coupling(outward, self._tensor(np.arange(len(inner))), _OUTER)
        self._inner = _Level(inner, _INNER, slice(None), [coupling])
        sides = [(back, structure.position), (ahead, structure.following)][: 1 + shape.ahead]
        self._outer, self._ring = level(outer, _OUTER, slice(None), *sides), list[_Level]()
        for first, before, after in structure.rounds if ties else ():
            at = slice(first, first + len(before))
            sides = [(self._zeros(len(before), ties, ties), before), (self._next[at], after)]
            self._ring.append(level(self._ties, _TIES, at, *sides))
        self._last = level(self._ties, _TIES, slice(count - shape.scenarios, count))
        wide = self._zeros(shape.scenarios, shape.wide, shape.wide)
        self._wide = _Level(wide, _WIDE, slice(None), [])
        levels = self._inner, self._outer, *self._ring, self._last, self._wide
        self._levels = [level for level in levels if level.inverse.shape[1]]

    def _tensor(self, values: Array) -> Tensor:
        return torch.as_tensor(values, device=self._device)

    def _zeros(self, *shape: int) -> Tensor:
        return torch.zeros(shape, dtype=torch.float64, device=self._device)

    def factor(self, entries: Tensor) -> Tensor:
        """Factorise the structure's ``upper`` with these entries, up to the linking variables.

        Returns:
            The lower triangle of minus their Schur complement, which is ``K' inv(A D A') K``.
        """
        shape, schur = self._shape, self._zeros(self._shape.border, self._shape.border)
        for matrix, (source, target) in (self._matrix, self._in_blocks), (schur, self._in_corner):
            matrix.zero_().view(-1).scatter_(0, target, entries.index_select(0, source))
        K, targets = entries.index_select(0, self._in_border[0]), self._in_border[1]
        rest, skipped = self._border_starts[-1], shape.stages * shape.outer * shape.border
        self._border.zero_().view(-1).scatter_(0, targets[rest:] - skipped, K[rest:])
        wide = self._wide_border[..., : shape.wide]
        blocks = self._inner.inverse, self._outer.inverse, self._ties, wide
        for block, spare in zip(blocks, self._by_kind(self._spare), strict=True):
            block.diagonal(dim1=1, dim2=2).add_(spare)

        schur, self.failed = schur.neg_(), schur.new_zeros((), dtype=torch.bool)
        for at in self._batches(shape.stages, shape.outer or shape.inner):
            if shape.inner:
                self._eliminate_inner(at)
            if shape.outer:
                part = slice(self._border_starts[at.start], self._border_starts[at.stop])
                border = self._zeros(at.stop - at.start, shape.outer, shape.border)
                skipped = at.start * shape.outer * shape.border
                border.view(-1).scatter_(0, targets[part] - skipped, K[part])
                self._eliminate(self._outer, at, border, schur)
        for level in [*self._ring, self._last]:
            for at in self._batches(len(level.inverse), shape.ties):
                if level is self._last:
                    level.inverse[at] += self._next[level.at][at] + self._next[level.at][at].mT
                else:  # The link to the block before is used up here, and a longer one replaces it.
                    matrix, before, _ = level.couplings[0]
                    matrix[at] = self._next.index_select(0, before[at]).mT
                    self._next.index_fill_(0, before[at], 0.0)
                self._eliminate(level, at, self._tie_border[level.at][at], schur)
        self._wide.inverse.copy_(wide.mT)
        for at in self._batches(*shape.rows[_WIDE]):
            self._eliminate(self._wide, at, self._wide_border[at], schur)
        linking = slice(shape.wide, shape.wide + shape.linking)
        return schur[linking, linking]

    def _batches(self, count: int, size: int) -> Iterator[slice]:
        on_cpu = self._device.type == "cpu"
        numbers = _BATCH_ON_CPU * torch.get_num_threads() if on_cpu else _BATCH_ON_DEVICE
        step = max(numbers // max(size * (size + self._shape.border), 1), torch.get_num_threads())
        return (slice(at, min(at + step, count)) for at in range(0, count if size else 0, step))

    def _invert(self, blocks: Tensor) -> Tensor:
        """Replace blocks by ``inv(L)'``, and return ``inv(L)``."""
        L, info = torch.linalg.cholesky_ex(blocks)
        self.failed |= info.any()
        L[:, 0, 0].masked_fill_(info != 0, torch.nan)
        identity = torch.eye(L.shape[1], dtype=L.dtype, device=L.device)
        return blocks.copy_(torch.linalg.solve_triangular(L, identity, upper=False).mT).mT

    def _eliminate_inner(self, stages: slice) -> None:
        parts, outer = self._shape.parts, self._outer.inverse[stages]
        at, matrix = (
            slice(stages.start * parts, stages.stop * parts),
            self._inner.couplings[0].matrix,
        )
        W = matrix[at].copy_(torch.bmm(self._invert(self._inner.inverse[at]), matrix[at]))
        if share := W.shape[2]:
            diagonal = outer.view(-1, parts, share, parts, share).diagonal(dim1=1, dim2=3)
            diagonal.movedim(-1, 1).sub_(torch.bmm(W.mT, W).view(-1, parts, share, share))

    def _eliminate(self, level: _Level, at: slice, border: Tensor, schur: Tensor) -> None:
        """Factorise some blocks and take them out of the rest."""
        inverse = self._invert(level.inverse[at])
        W, sides = torch.bmm(inverse, border), []
        for matrix, neighbour, kind in level.couplings:
            if kind == _WIDE:
                matrix[at] = W[..., : self._shape.wide]
                self._wide_border.index_add_(0, neighbour[at], matrix[at].mT @ W, alpha=-1)
                continue
            side = matrix[at].copy_(torch.bmm(inverse, matrix[at]))
            self._ties.index_add_(0, neighbour[at], torch.bmm(side.mT, side), alpha=-1)
            self._tie_border.index_add_(0, neighbour[at], torch.bmm(side.mT, W), alpha=-1)
            sides.append(side)
        if len(sides) == 2:
            before = level.couplings[0].neighbour[at]
            self._next.index_add_(0, before, torch.bmm(sides[0].mT, sides[1]), alpha=-1)
        rows, columns = W.flatten(0, 1), W.shape[2]
        step = 4 * max(-(-columns // (4 * max(round(columns / _PANEL), 1))), 1)
        for first in range(0, columns, step):
            end = first + step
            schur[first:end, :end].addmm_(rows[:, first:end].T, rows[:, :end])

    def _by_kind(self, vector: Tensor) -> list[Tensor]:
        """Views of a vector's rows of each kind, by block."""
        rows = self._shape.rows
        parts = vector.split(list(map(math.prod, rows)))
        return [part.view(size) for part, size in zip(parts, rows, strict=True)]

    def solve(self, x: Tensor) -> Tensor:
        """``inv(S) @ x``, in place. Vectors are kept as rows, which is much quicker."""
        own = self._by_kind(x)
        later = [own[0], own[_OUTER].view(self._inner.couplings[0].matrix.shape[::2]), *own[2:]]
        for inverse, kind, at, couplings in self._levels:
            part = own[kind][at, None]
            part.copy_(torch.bmm(part, inverse))
            for matrix, neighbour, to in couplings:
                later[to].index_add_(0, neighbour, torch.bmm(part, matrix)[:, 0].neg_())
        for inverse, kind, at, couplings in self._levels[::-1]:
            part = own[kind][at, None]
            for matrix, neighbour, to in couplings:
                part -= torch.bmm(matrix, later[to].index_select(0, neighbour)[:, None].mT).mT
            part.copy_(torch.bmm(inverse, part.mT).mT)
        return x
