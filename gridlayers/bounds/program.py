"""A sparse optimisation problem, written in vectors of affine expressions."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import scipy.sparse as sp

from gridlayers.grid.table import Array
from gridlayers.solvers.limits import usable


class Affine:
    """The vector ``matrix @ variables + offset``. Variables added later have zero coefficients."""

    __array_ufunc__ = None  # Makes NumPy arrays defer to the reflected operators.

    def __init__(self, matrix: Any, offset: Array | float = 0.0) -> None:
        self.matrix = sp.csr_array(matrix)
        self.offset = np.broadcast_to(np.asarray(offset, dtype=np.float64), self.matrix.shape[:1])

    @classmethod
    def constant(cls, values: Array) -> Self:
        """A vector that depends on no variable."""
        return cls(sp.csr_array((len(values), 0)), values)

    def widened(self, width: int) -> sp.csr_array:
        """The matrix with a column for each of ``width`` variables."""
        matrix = self.matrix
        return sp.csr_array((matrix.data, matrix.indices, matrix.indptr), shape=(len(self), width))

    def mapped(self, matrix: Any) -> "Affine":
        """``matrix @ self``."""
        matrix = sp.csr_array(matrix)
        return Affine(matrix @ self.matrix, matrix @ self.offset)

    def dot(self, weights: Array) -> "Affine":
        """The weighted sum of the entries, as a vector of length one."""
        return self.mapped(np.asarray(weights)[None])

    def at(self, point: Array) -> Array:
        """The value at a point of the whole program."""
        return self.widened(len(point)) @ point + self.offset

    def __len__(self) -> int:
        return int(self.matrix.shape[0])

    def __getitem__(self, index: Array) -> "Affine":
        return Affine(self.matrix[index], self.offset[index])

    def __add__(self, other: "Affine | Array | float") -> "Affine":
        if not isinstance(other, Affine):
            return Affine(self.matrix, self.offset + other)
        width = max(self.matrix.shape[1], other.matrix.shape[1])
        return Affine(self.widened(width) + other.widened(width), self.offset + other.offset)

    def __mul__(self, factor: Array | float) -> "Affine":
        return self.mapped(sp.diags_array(np.broadcast_to(factor, len(self)).astype(np.float64)))

    def __neg__(self) -> "Affine":
        return Affine(-self.matrix, -self.offset)

    def __sub__(self, other: "Affine | Array | float") -> "Affine":
        return self + -other

    def __rsub__(self, other: Array | float) -> "Affine":
        return -self + other

    __radd__ = __add__
    __rmul__ = __mul__


def stack(parts: list[Affine]) -> Affine:
    """Vectors joined end to end."""
    if not parts:
        return Affine.constant(np.zeros(0))
    width = max(part.matrix.shape[1] for part in parts)
    matrix = sp.vstack([part.widened(width) for part in parts], format="csr")
    return Affine(matrix, np.concatenate([part.offset for part in parts]))


@dataclass(frozen=True)
class Ranged:
    """A vector with limits that it is known to keep; they may be infinite."""

    value: Affine
    low: Array
    high: Array

    def __getitem__(self, index: Array) -> "Ranged":
        return Ranged(self.value[index], self.low[index], self.high[index])


class Program:
    """Minimise ``objective`` subject to linear constraints and ``square >= root**2``.

    Attributes:
        zero, nonnegative: The constraints.
        squares: Pairs ``(square, root)``.
    """

    def __init__(self) -> None:
        self.low, self.high = np.zeros(0), np.zeros(0)
        self.integer = np.zeros(0, dtype=bool)
        self.zero: list[Affine] = []
        self.nonnegative: list[Affine] = []
        self.squares: list[tuple[Affine, Ranged]] = []
        self.objective = Affine.constant(np.zeros(1))

    @property
    def width(self) -> int:
        """The number of variables."""
        return len(self.low)

    @property
    def size(self) -> int:
        """The number of coefficients in the constraints."""
        return sum(part.matrix.nnz for part in (*self.zero, *self.nonnegative))

    def variables(
        self,
        count: int,
        low: Array | float = -np.inf,
        high: Array | float = np.inf,
        *,
        integer: bool = False,
    ) -> Affine:
        """A vector of new variables."""
        first = self.width
        self.low = np.append(self.low, np.broadcast_to(low, count))
        self.high = np.append(self.high, np.broadcast_to(high, count))
        self.integer = np.append(self.integer, np.full(count, integer))
        return Affine(sp.eye_array(count, first + count, k=first, format="csr"))

    def square(self, root: Ranged) -> Affine:
        """Variables between the squares of a vector's entries and their chords."""
        square = self.variables(len(root.value), low=0.0)
        self.squares.append((square, root))
        at = np.flatnonzero(usable(root.low) & usable(root.high))
        part = root[at]
        self.nonnegative.append(
            (part.low + part.high) * part.value - part.low * part.high - square[at]
        )
        return square

    def envelope(self, product: Affine, left: Ranged, right: Ranged) -> None:
        """McCormick's inequalities: each is the product of one limit's slack from either factor.

        Those that need an endless limit are left out, so the rest hold without assumption.
        """
        for a, a_sign in ((left.low, 1.0), (left.high, -1.0)):
            for b, b_sign in ((right.low, 1.0), (right.high, -1.0)):
                at = np.flatnonzero(usable(a) & usable(b))
                slacks = product[at] - a[at] * right.value[at] - b[at] * left.value[at]
                self.nonnegative.append(a_sign * b_sign * (slacks + a[at] * b[at]))

    def product(self, left: Ranged, right: Ranged) -> Affine:
        """Variables that stand for the products of two vectors' entries."""
        product = self.variables(len(left.value))
        self.envelope(product, left, right)
        return product
