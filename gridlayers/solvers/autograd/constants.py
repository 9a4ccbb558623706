"""A model's fixed numbers, on whichever device a call works on. Each is copied there once."""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from gridlayers.solvers.autograd.transforms import untransformed
from gridlayers.solvers.interface import Array
from gridlayers.solvers.loops import SparseRows

# On the CPU the work around a solve is done on arrays, by compiled loops: for a small batch, tensor
# operations would take longer than the solve. Whatever takes a Dense gives the same kind back.
Dense = Any


class Constant:
    """An array that is needed as a tensor."""

    def __init__(self, values: Any, dtype: torch.dtype | None = None) -> None:
        self.values, self._dtype = np.asarray(values), dtype
        self._copies: dict[torch.device, Tensor] = {}

    def on(self, device: torch.device) -> Tensor:
        """The tensor on a device. It must not be changed."""
        if device not in self._copies:
            self._copies[device] = untransformed(lambda: self._made(device))
        return self._copies[device]

    def beside(self, tensor: Tensor) -> Tensor:
        """The tensor on another one's device."""
        return self.on(tensor.device)

    def _made(self, device: torch.device) -> Tensor:
        return torch.from_numpy(self.values.copy()).to(self._dtype).to(device)


class Rows(Constant):
    """Positions along the first axis of tensors."""

    def __init__(self, values: Array) -> None:
        super().__init__(values, torch.int64)

    def of(self, tensor: Tensor) -> Tensor:
        """These rows of a tensor."""
        return tensor.index_select(0, self.beside(tensor))

    def summed(self, tensor: Tensor, count: int) -> Tensor:
        """``count`` rows, to these of which the tensor's are added."""
        return tensor.new_zeros(count, tensor.shape[1]).index_add(0, self.beside(tensor), tensor)


class SparseMap:
    """A sparse matrix, which multiplies dense arrays and tensors from the left."""

    def __init__(self, matrix: sp.csr_array) -> None:
        self._rows = SparseRows.of(matrix)

    @cached_property
    def _entries(self) -> tuple[Rows, Rows, Constant]:
        start, column, value = self._rows
        row = np.repeat(np.arange(len(start) - 1), np.diff(start))
        return Rows(row), Rows(column), Constant(value[:, None])

    def __matmul__(self, dense: Dense) -> Dense:
        if isinstance(dense, np.ndarray):
            return self._rows.times(dense)
        row, column, value = self._entries
        return row.summed(value.beside(dense) * column.of(dense), len(self._rows.start) - 1)
