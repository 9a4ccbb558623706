"""The Newton system of the joint method.

Write the bounds of the standard form as ``s = G [v, c] + h >= 0``. With positive weights ``w``,

    (P + G' diag(w) G) [dv, dc] - [A, B]' dy = [rv, rc]        A dv + B dc = rp

A bound ``v <= width + slope * c`` of weight ``wu`` couples ``v`` to ``c``. Let ``wl`` be the weight
of ``v >= 0``, ``D = 1 / (P + wl + wu)`` and ``m = D wu slope``. The variable ``dv - m dc`` is then
coupled to nothing, and ``c`` gains the curvature ``m (P + wl) slope``, which has no cancellation.
So with ``S = A D A'`` and the border ``K = B + A m``,

    (H + K' inv(S) K) dc = rc + m'rv + K' inv(S) f        f = rp - A D rv
    S dy = f - K dc                                        dv = m dc + D (rv + A' dy)

The first matrix is dense, and as large as ``c``. It is a sum over the scenarios, so processes that
share a program exchange that matrix and vectors of its size, and nothing else.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from gridlayers.solvers.interface import Array
from gridlayers.solvers.joint.blocks import BlockCholesky
from gridlayers.solvers.joint.program import StandardForm
from gridlayers.solvers.joint.sparse import Sparse, SparseCholesky
from gridlayers.solvers.joint.structure import Structure, best_structure

# Proximal terms keep the matrices definite where rows repeat or a variable has no effect: on the
# variables, on the multipliers, and as a share of each diagonal entry. The last is raised a
# hundredfold while a pivot fails. None of them moves the solution.
PRIMAL_SHIFT, DUAL_SHIFT, SHARE, MOST_SHARE = 1e-12, 1e-12, 1e-15, 1e-5


class Team(NamedTuple):
    """The processes that share a program; by default this one alone.

    Attributes:
        gather: Every process's tensor, stacked in an order that all of them share.
        leads: Whether this is the one process that counts what they all hold.
    """

    gather: Callable[[Tensor], Tensor] = lambda tensor: tensor[None]
    leads: bool = True

    def total(self, tensor: Tensor) -> Tensor:
        """The sum over the processes."""
        return self.gather(tensor).sum(dim=0)


def _border(form: StandardForm) -> sp.coo_array:
    """The entries of ``K``: those of ``B``, then those of ``A`` whose bound moves, by column."""
    B, A = sp.coo_array(form.B), sp.coo_array(sp.csc_array(form.A[:, : len(form.slope)]))
    entries = np.append(B.row, A.row), np.append(B.col, form.owner[A.col])
    return sp.coo_array((np.ones(len(entries[0])), entries), shape=B.shape)


def structure_of(form: StandardForm) -> Structure:
    """The blocks of a standard form's normal matrix."""
    K = sp.csr_array(_border(form))
    return best_structure(form.A, K, form.period, form.scenarios, form.periods)


class NewtonSystem:
    """A standard form as tensors, with its rows where the ``structure`` puts them.

    A vector of the size of ``c`` that comes from ``rc``, or goes into it, is this process's share
    of a sum. The bounds are listed as ``v >= 0``, the upper ones, and those of ``c``.

    Attributes:
        local: How many of the bounds are on ``v``.
        work: The structure's.
        share: By which the diagonal is raised.
        peeks: Whether numbers may be read to skip needless work. On another device than the CPU,
            each reading makes the host wait.
    """

    def __init__(
        self, form: StandardForm, structure: Structure, team: Team, device: torch.device
    ) -> None:
        def tensor(values: Array) -> Tensor:
            wide = np.int64 if values.dtype.kind == "i" else np.float64
            return torch.as_tensor(values.astype(wide, copy=False), device=device)

        def sparse(matrix: sp.coo_array) -> Sparse:
            row, shape = structure.place[matrix.row], (structure.rows, matrix.shape[1])
            return Sparse(tensor(row), tensor(matrix.col), tensor(matrix.data), shape)

        A, B = sp.coo_array(sp.csc_array(form.A)), sp.coo_array(form.B)
        self.team, self.A, self.B = team, sparse(A), sparse(B)
        self.q, self.P, self.cost = tensor(form.q), tensor(form.P), tensor(form.cost)
        self.b = tensor(np.bincount(structure.place, form.b, structure.rows).astype(np.float64))
        self.width, self.slope, self.owner = map(tensor, (form.width, form.slope, form.owner))
        self.signed, self.boxed, self.moving = form.signed, len(form.width), len(form.slope)
        self.local = self.signed + self.boxed
        self.lower, self.upper = tensor(form.lower), tensor(form.upper)
        below, above = (np.flatnonzero(np.isfinite(end)) for end in (form.lower, form.upper))
        self.limited = tensor(np.append(below, above))
        self._side = tensor(np.repeat([1.0, -1.0], [len(below), len(above)]))
        self._ends = tensor(np.append(form.lower[below], form.upper[above]))
        # The entries are sorted by column, so those under a moving bound come first.
        self._moved = int(np.searchsorted(A.col, self.moving))
        K, rows, upper = _border(form), structure.rows, structure.upper
        placed = sp.csc_array((A.data, (structure.place[A.row], A.col)), shape=self.A.shape)
        border = structure.place[K.row], rows + K.col
        self._sparse = SparseCholesky(upper, structure.ends, placed, border, device)
        self._sparse.load(tensor(placed.data), once=True)
        self._blocks, self._dense_rows = (
            BlockCholesky(structure, device),
            slice(structure.sparse, rows),
        )
        left = sp.csr_array((np.arange(upper.nnz), upper.indices, upper.indptr), shape=upper.shape)
        left = sp.coo_array(left[self._dense_rows, rows:])
        self._border = Sparse(tensor(left.row), tensor(left.col), tensor(left.data), left.shape)
        self._border_entries = self._border.value
        self.share, self.work = self.q.new_tensor(SHARE), structure.work
        self.peeks = device.type == "cpu"
        each = np.ones(self.moving), (form.owner, np.arange(self.moving))
        owners = sp.coo_array(each, shape=(len(form.cost), self.moving))
        self._owners = Sparse(self.owner, tensor(owners.col), tensor(owners.data), owners.shape)
        if self.peeks:
            self.A = self.A._replace(compressed=placed)
            self._owners = self._owners._replace(compressed=owners.tocsr())

    def slacks(self, v: Tensor, c: Tensor) -> Tensor:
        """``G [v, c] + h``."""
        upper = self.width - v[: self.boxed]
        upper[: self.moving].addcmul_(self.slope, c.index_select(0, self.owner))
        return torch.cat([v[: self.signed], upper, (c[self.limited] - self._ends) * self._side])

    def pull(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """``G'z``, for ``v`` and for ``c``."""
        upper = z[self.signed : self.local]
        on_v = torch.cat([z[: self.signed], z.new_zeros(len(self.q) - self.signed)])
        on_v[: self.boxed] -= upper
        on_c = self.by_owner(upper[: self.moving] * self.slope)
        if self.team.leads:
            on_c.index_add_(0, self.limited, z[self.local :] * self._side)
        return on_v, on_c

    def by_owner(self, values: Tensor) -> Tensor:
        """The sum for each ``c`` of a value of each bound that moves with it."""
        return self._owners @ values

    def factor(self, w: Tensor) -> bool:
        """Factorise the system for these weights, and say whether that was seen to succeed.

        If it fails unseen, the solutions are NaN.
        """
        upper = w[self.signed : self.local]
        lower = self.P + PRIMAL_SHIFT
        lower[: self.signed] += w[: self.signed]
        D = lower.clone()
        D[: self.boxed] += upper
        self._D = D.reciprocal_()
        self._m = m = D[: self.moving] * upper[: self.moving] * self.slope
        self._opening = (D * lower)[: self.moving].mul_(self.slope)  # slope - m
        curvature = self.by_owner(m * lower[: self.moving] * self.slope)
        if self.team.leads:
            curvature.add_(PRIMAL_SHIFT).index_add_(0, self.limited, w[self.local :])
        moved = self.A.value[: self._moved] * m.index_select(0, self.A.column[: self._moved])
        K = torch.cat([self.B.value, moved])
        while not self.peeks or self.share <= MOST_SHARE:
            entries = self._sparse.factor(D, K, self.share, DUAL_SHIFT)
            self._border = self._border._replace(
                value=entries.index_select(0, self._border_entries)
            )
            schur = self._blocks.factor(entries).tril()
            schur.diagonal().add_(curvature).mul_(1 + self.share)
            self._dense, info = torch.linalg.cholesky_ex(self.team.total(schur))
            failed = self._blocks.failed | (info != 0) | ~entries.sum().isfinite()
            failed = self.team.gather(failed).any()
            if not self.peeks:
                self._D = self._D.where(~failed, torch.nan)
            if not self.peeks or not failed:
                return True
            self.share = self.share * 100
        return False

    def solve(self, rv: Tensor, rc: Tensor, rp: Tensor | None) -> tuple[Tensor, ...]:
        """``dv``, ``dc``, ``ds`` and ``dy``, by the last factorisation. No ``rp`` means zero."""
        D, m, K = self._D, self._m, self._border
        f = (self.A @ (D * rv)).neg_()
        both = torch.cat([f if rp is None else f.add_(rp), torch.zeros_like(rc)])
        dy, dc = both.split([len(f), len(rc)])
        self._sparse.forward(both)
        dense = self._blocks.solve(dy[self._dense_rows])
        rc = self.team.total(rc - dc + self.by_owner(m * rv[: self.moving]) + K.T @ dense)
        dc.copy_(torch.cholesky_solve(rc[:, None], self._dense)[:, 0])
        if len(dc):
            dense -= self._blocks.solve(K @ dc)
        self._sparse.backward(both)
        dv = (self.A.T @ dy).add_(rv).mul_(D)
        ds, moving = dv.new_empty(self.local + len(self._side)), dc.index_select(0, self.owner)
        # Taken from the whole of dv, a tight bound's change would be lost to cancellation.
        upper = torch.neg(dv[: self.boxed], out=ds[self.signed : self.local])
        upper[: self.moving].addcmul_(self._opening, moving)
        dv[: self.moving].addcmul_(m, moving)
        ds[: self.signed], ds[self.local :] = dv[: self.signed], dc[self.limited] * self._side
        return dv, dc, ds, dy
