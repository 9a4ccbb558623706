"""What the general conic solvers share: the program as tensors, and a check of their answers."""

from typing import NamedTuple

import torch
from torch import Tensor

from gridlayers.solvers.interface import Array, Pattern

_TOLERANCE = 1e-6


class ConeProgram(NamedTuple):
    """A batch of programs ``min x'Px/2 + q'x`` with ``Ax + s = b``; matrices as their entries."""

    pattern: Pattern
    P: Tensor
    q: Tensor
    A: Tensor
    b: Tensor

    @classmethod
    def unpack(cls, pattern: Pattern, P: Tensor, q: Tensor, A: Tensor) -> "ConeProgram":
        """Read cvxpylayers' three vectors."""
        count, rows = len(pattern.a_row), torch.as_tensor(pattern.b_row, device=A.device)
        b = A.new_zeros(len(A), pattern.rows).index_add_(1, rows, A[:, count:])
        return cls(pattern, P.contiguous(), q[:, :-1].contiguous(), -A[:, :count].contiguous(), b)

    def without(self, rows: Tensor) -> "ConeProgram":
        """The program with ``0 <= 1`` in place of the inequalities marked in ``[B, rows]``."""
        if not rows.any():
            return self
        A = self.A.masked_fill(rows[:, self.pattern.a_row], 0.0)
        return self._replace(A=A, b=self.b.masked_fill(rows, 1.0))

    def gradients(
        self, x: Tensor, y: Tensor, alpha: Tensor, beta: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The gradients of cvxpylayers' three vectors, from the solution and the adjoint's."""
        pattern = self.pattern
        rows, columns = pattern.a_row, pattern.a_column
        dP = -alpha[:, pattern.p_row] * x[:, pattern.p_column]
        dA = y[:, rows] * alpha[:, columns] + beta[:, rows] * x[:, columns]
        dq = torch.nn.functional.pad(-alpha, (0, 1))
        return dP, dq, torch.cat([dA, beta[:, pattern.b_row]], dim=1)

    def times_p(self, x: Tensor) -> Tensor:
        """``Px``."""
        pattern = self.pattern
        return _product(self.P, pattern.p_row, pattern.p_column, x, pattern.variables)

    def times_a(self, x: Tensor) -> Tensor:
        """``Ax``."""
        return _product(self.A, self.pattern.a_row, self.pattern.a_column, x, self.pattern.rows)

    def times_a_transposed(self, y: Tensor) -> Tensor:
        """``A'y``."""
        pattern = self.pattern
        return _product(self.A, pattern.a_column, pattern.a_row, y, pattern.variables)

    def magnitudes(self) -> "ConeProgram":
        """The same program with every entry's absolute value, for sizing residuals."""
        return ConeProgram(self.pattern, *(part.abs() for part in self[1:]))

    def accurate(self, x: Tensor, y: Tensor, s: Tensor) -> Array:
        """Judge solutions by their residuals, whatever the solver said of them."""
        zero, linear = self.pattern.cones.zero, self.pattern.cones.zero + self.pattern.cones.nonneg
        size, curved = self.magnitudes(), self.times_p(x)
        price = 1 + torch.maximum(largest(self.q), largest(curved))
        outside = torch.cat([s[:, :zero], s[:, zero:linear].clamp(max=0)], dim=1)
        primal = torch.cat([self.times_a(x) + s - self.b, outside], dim=1)
        dual = curved + self.q + self.times_a_transposed(y)
        errors = (
            largest(primal) / (1 + largest(x)),
            largest(dual / (price[:, None] + size.times_a_transposed(y.abs()))),
            largest(y[:, zero:linear].clamp(max=0)) / price,
            (y * (self.b - self.times_a(x))).sum(1).abs() / (price + (size.q * x.abs()).sum(1)),
        )
        return (torch.stack(errors) <= _TOLERANCE).all(dim=0).numpy(force=True)


def largest(values: Tensor) -> Tensor:
    """Each row's largest magnitude, zero for an empty row."""
    return torch.nn.functional.pad(values.abs(), (0, 1)).amax(dim=1)


def _product(entries: Tensor, row: Array, column: Array, vector: Tensor, size: int) -> Tensor:
    index = torch.as_tensor(row, device=vector.device)
    return vector.new_zeros(len(vector), size).index_add_(1, index, entries * vector[:, column])
