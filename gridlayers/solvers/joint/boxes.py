"""The Newton systems of a batch of programs in box form, by the joint method's block algebra.

These are those of ``newton.py`` without linking variables, and with the programs along a second
axis. There the variables that have neither a bound nor a curvature, such as angles, are eliminated.
Here their entries differ from program to program and may be zero, so they get a proximal term.
"""

import copy
from functools import lru_cache

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from gridlayers.solvers.boxform import BoxForm, Data
from gridlayers.solvers.interface import Array
from gridlayers.solvers.joint.blocks import BlockCholesky
from gridlayers.solvers.joint.newton import SHARE, Team
from gridlayers.solvers.joint.periods import with_periods
from gridlayers.solvers.joint.program import row_extremes
from gridlayers.solvers.joint.sparse import Sparse, SparseCholesky
from gridlayers.solvers.joint.structure import best_structure
from gridlayers.solvers.kernel.settings import ADJOINT_SHIFT, BOX_SHIFT

# A free variable adds at most this many times as much to the normal matrix as the boxes do. With
# less it is slow to settle, and with more it drowns them in rounding.
_FREE_WEIGHT = 1e7


class Layout:
    """What all batches of one box form on one device share.

    Attributes:
        place: Where each of the form's rows lies among the system's.
    """

    def __init__(self, form: BoxForm, device: torch.device) -> None:
        self.form, self.device, shape = form, device, (form.rows, form.variables)
        A = sp.csr_array((np.ones(len(form.a_row)), (form.a_row, form.a_column)), shape=shape)
        period = _periods(form, A)
        self.periods, border = int(period.max(initial=0)) + 1, sp.csr_array((form.rows, 0))
        self.structure = found = best_structure(A, border, period, 1, self.periods)
        row = found.place[form.a_row]
        order = np.lexsort((row, form.a_column))
        placed = sp.csc_array((order, row[order], form.a_start), (found.rows, form.variables))
        none = np.zeros(0, dtype=np.int64)
        self.sparse = SparseCholesky(found.upper, found.ends, placed, (none, none), device)
        last = np.bincount(found.place, row_extremes(A, period[A.indices], 0)[1], found.rows)
        self.place, self.order, self.row, self.column, self.row_period, self.free_period = map(
            self.indices,
            (found.place, order, row[order], form.a_column, last, period[form.boxes :]),
        )
        self.dense = lru_cache(3)(self._dense)

    def indices(self, values: Array) -> Tensor:
        """On the device."""
        return torch.as_tensor(values.astype(np.int64), device=self.device)

    def _dense(self, size: int) -> tuple[BlockCholesky, Tensor, Tensor, Tensor]:
        """The blocks of so many programs; their entries, their rows, and those rows' places."""
        many, place, entries = self.structure.repeated(size)
        tables = entries, np.argsort(place.ravel()), place.ravel()
        entry, rows, places = map(self.indices, tables)
        return BlockCholesky(many, self.device), entry, rows, places


def _periods(form: BoxForm, A: sp.csr_array) -> Array:
    """Of each variable. One that belongs to no period is put in the first."""
    period = np.full(form.variables, -1)
    period[form.primal_index] = form.pattern.stage
    return with_periods(A, period).clip(0)


class BoxSystem:
    """The data of a batch as ``[entries, programs]``. The bounds are the lower, then the upper.

    Args:
        natural: Each program's typical range over its typical price.

    Attributes:
        row_shift: The proximal term on the multipliers.
    """

    team, peeks = Team(), False

    def __init__(self, layout: Layout, data: Data, natural: Tensor) -> None:
        form, rows, size = layout.form, layout.structure.rows, len(natural)
        self._layout, self._boxes, self.local = layout, form.boxes, 2 * form.boxes
        values, self.cost = data.a.index_select(0, layout.order), data.b[:0]
        self.A = Sparse(layout.row, layout.column, values, (rows, form.variables))
        self.B = Sparse(layout.row[:0], layout.row[:0], self.cost, (rows, 0))
        self.q, self.P = data.q, data.p
        self.b = data.b.new_zeros(rows, size).index_copy_(0, layout.place, data.b)
        self.share, self._natural = torch.full_like(natural, SHARE), natural
        self.row_shift = ADJOINT_SHIFT * natural
        self._sparse = copy.copy(layout.sparse)
        self._sparse.load(values)
        self._blocks, self._entries, self._rows, self._places = layout.dense(size)

        self._squares = self.A._replace(value=values.square())
        self._curvature = data.p[: form.boxes].where(data.p[: form.boxes] > 0, BOX_SHIFT / natural)
        self._flat = data.p[form.boxes :] <= 0
        flat = torch.cat([torch.zeros_like(self._curvature), self._flat.to(values.dtype)])
        self._with_flat = (self._squares @ flat) > 0
        self._with_flat[layout.place[form.pattern.cones.zero :]] = False  # A slack stands alone.
        norms = (self._squares.T @ torch.ones_like(self.b))[form.boxes :]
        self._norms = norms.where(norms > 0, 1.0)

    def pull(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """``G'z``."""
        on_v = torch.zeros_like(self.q)
        torch.sub(z[: self._boxes], z[self._boxes :], out=on_v[: self._boxes])
        return on_v, self.cost

    def factor(self, w: Tensor) -> bool:
        """Factorise for these weights. Where that fails, the solutions are NaN."""
        boxes = self._boxes
        self._D = D = torch.zeros_like(self.q)
        torch.add(w[:boxes], w[boxes:], out=D[:boxes]).add_(self._curvature).reciprocal_()
        D[boxes:] = self._proximal(self._squares @ D)
        entries = self._sparse.factor(D, self.cost, self.share, self.row_shift)
        self._blocks.factor(entries.view(-1).index_select(0, self._entries))
        return True

    def _proximal(self, diagonal: Tensor) -> Tensor:
        """The free variables' ``D``, from what the boxes put on the normal matrix's diagonal.

        One with a curvature is measured against its own rows. The flat ones of a period can only
        move together, as angles do, so they are measured against the largest of all theirs.
        """
        layout, boxes = self._layout, self._boxes
        own = (self._squares.T @ diagonal)[boxes:].div_(self._norms)
        largest = torch.zeros_like(self._natural).repeat(layout.periods, 1)
        at = layout.row_period[:, None].expand_as(diagonal)
        largest.scatter_reduce_(0, at, diagonal * self._with_flat, "amax")
        others = largest.index_select(0, layout.free_period).where(self._flat, own)
        others = others.where(others > 0, self._natural)
        return (self._norms / (_FREE_WEIGHT * others)).maximum(self.P[boxes:]).reciprocal_()

    def solve(self, rv: Tensor, rc: Tensor, rp: Tensor | None) -> tuple[Tensor, ...]:
        """``dv``, no ``dc``, ``ds`` and ``dy``, by the last factorisation."""
        dy = (self.A @ (self._D * rv)).neg_()
        self._sparse.forward(dy if rp is None else dy.add_(rp))
        dense = dy[self._layout.structure.sparse :].view(-1)
        solved = self._blocks.solve(dense.index_select(0, self._rows))
        torch.index_select(solved, 0, self._places, out=dense)
        self._sparse.backward(dy)
        dv = (self.A.T @ dy).add_(rv).mul_(self._D)
        return dv, self.cost, torch.cat([dv[: self._boxes], -dv[: self._boxes]]), dy
