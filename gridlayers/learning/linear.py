"""Batches of sparse linear systems, differentiable in their entries and right-hand sides."""

from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from scipy.sparse.linalg import splu
from torch import Tensor

from gridlayers.grid.table import Array


class SparseSystem:
    """Square matrices of ``size`` rows with entries at the same places; repeated ones add up."""

    def __init__(self, row: Array, column: Array, size: int) -> None:
        self.row, self.column, self.size = row, column, size
        self._last: tuple[Array, Any] | None = None

    def solve(self, entries: Tensor, rhs: Tensor) -> Tensor:
        """The solutions ``[B, size]``, for ``[B or 1, ...]`` entries and right-hand sides."""
        return _Solve.apply(self, False, entries, rhs)

    def solve_arrays(self, transposed: bool, entries: Array, rhs: Array) -> Array:
        """The same for arrays whose leading axes broadcast. One matrix is factorised only once."""
        lead = np.broadcast_shapes(entries.shape[:-1], rhs.shape[:-1])
        rhs = np.broadcast_to(rhs, (*lead, self.size)).reshape(-1, self.size)
        flat, how = entries.reshape(-1, len(self.row)), "T" if transposed else "N"
        if (flat == flat[0]).all():
            solution = self._factors(flat[:1]).solve(rhs.T, how).T
        else:
            flat = np.broadcast_to(entries, (*lead, len(self.row))).reshape(len(rhs), -1)
            solution = self._factors(flat).solve(rhs.ravel(), how)
        return solution.reshape(*lead, self.size)

    def _factors(self, entries: Array) -> Any:
        last = self._last
        if last is None or not np.array_equal(last[0], entries):
            start = self.size * np.arange(len(entries))[:, None]
            places = (start + self.row).ravel(), (start + self.column).ravel()
            matrix = sp.csc_array((entries.ravel(), places), shape=(len(entries) * self.size,) * 2)
            try:
                last = self._last = entries.copy(), splu(matrix)
            except RuntimeError as error:
                raise np.linalg.LinAlgError(str(error)) from None
        return last[1]

    def places(self, transposed: bool, device: torch.device) -> tuple[Tensor, Tensor]:
        """The rows and columns of the entries."""
        row, column = (torch.tensor(each, device=device) for each in (self.row, self.column))
        return (column, row) if transposed else (row, column)


class _Solve(torch.autograd.Function):
    """Its derivatives are solves too, so they exist to any order."""

    @staticmethod
    def forward(system: SparseSystem, transposed: bool, entries: Tensor, rhs: Tensor) -> Tensor:
        solution = system.solve_arrays(transposed, entries.numpy(force=True), rhs.numpy(force=True))
        return torch.tensor(solution, device=rhs.device)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        ctx.system, ctx.transposed, entries, rhs = inputs
        ctx.rhs_shape = rhs.shape
        ctx.save_for_backward(entries, output)
        ctx.save_for_forward(entries, output)

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        (entries, solution), of_entries = ctx.saved_tensors, None
        adjoint = _Solve.apply(ctx.system, not ctx.transposed, entries, upstream)
        if ctx.needs_input_grad[2]:
            row, column = ctx.system.places(ctx.transposed, solution.device)
            of_entries = (-adjoint[..., row] * solution[..., column]).sum_to_size(entries.shape)
        return None, None, of_entries, adjoint.sum_to_size(ctx.rhs_shape)

    @staticmethod
    def jvp(ctx: Any, *changes: Any) -> Tensor:
        entries, solution = ctx.saved_tensors
        row, column = ctx.system.places(ctx.transposed, solution.device)
        terms = changes[2] * solution[..., column]
        pushed = terms.new_zeros(solution.shape).index_add(-1, row, terms)
        return _Solve.apply(ctx.system, ctx.transposed, entries, changes[3] - pushed)

    @staticmethod
    def vmap(info: Any, in_dims: Any, *args: Any) -> tuple[Tensor, int]:
        pairs = zip(args[2:], in_dims[2:], strict=True)
        moved = [each[None] if dim is None else each.movedim(dim, 0) for each, dim in pairs]
        return _Solve.apply(*args[:2], *moved), 0
