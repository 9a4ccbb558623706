"""Lower bounds on a linear program that rest on no solver's word.

Take any multipliers ``y``, and the reduced costs ``d = c - A'y``. Every feasible point has

    c'x = y'Ax + d'x >= sum min(y row_low, y row_high) + sum min(d low, d high)

so a solver's residuals are charged over the whole range of each variable, as Neumaier and
Shcherbina do. The ranges are the variables' own, or implied by the rows. Where there is none, the
reduced cost must have the right sign or be zero to rounding; multipliers that fall short are
repaired. With ``c = 0``, a positive bound proves that no point is feasible (Farkas' lemma).

Multipliers that need no help cost two sparse products. All else is computed only on demand.
"""

import dataclasses
import math
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from gridlayers.solvers.checks.least_norm import LeastNorm
from gridlayers.solvers.checks.propagation import ROUNDING, implied_ranges
from gridlayers.solvers.external import QP, Result
from gridlayers.solvers.interface import Array
from gridlayers.solvers.rows import Bounds, row_bounds

_EPSILON = float(np.finfo(np.float64).eps)
# Multipliers are repaired, so many times at most, while residuals cost this share of the objective.
_REPAIRS, _NEGLIGIBLE = 8, 1e-8
# A multiplier this many times the largest residual can take up any repair without changing sign.
_AMPLE = 1e3
# A repair of more columns than this first looks for the independent blocks that need none.
_MANY_COLUMNS = 20_000
# An interior-point method's ray has traces, below this share of its largest entry, for zeros.
_TRACE = 1e-7
_NONE = np.zeros(0, dtype=np.int64)

Ranges = tuple[Array, Array]


class Cut(NamedTuple):
    """``c'x >= constant + slope @ x[kept]`` at every feasible point."""

    constant: float
    slope: Array


class Proof(NamedTuple):
    """A bound ``value``, the multipliers ``y`` that prove it, and their ``reduced`` costs.

    The value is the sum of the ``terms``, of the variables and of the rows, and minus infinity if
    nothing is proved. A reduced cost that was charged as rounding is given as zero.
    """

    value: float
    y: Array
    reduced: Array
    terms: tuple[Array, Array]


class Certifier:
    """Checks what a solver says of the constraints of ``qp``, under any linear objective.

    Args:
        least_norm: Shared by the certifiers of similar programs, it saves factorisations.
        propagate: Whether a residual may be charged over a range that the rows imply.
    """

    def __init__(self, qp: QP, least_norm: LeastNorm | None = None, propagate: bool = True) -> None:
        self.qp, self._least_norm, self._propagate = qp, least_norm or LeastNorm(), propagate
        self._transposed = T = qp.A.T
        self._magnitudes = type(T)((np.abs(T.data), T.indices, T.indptr), shape=T.shape)

    @cached_property
    def ranges(self) -> Ranges:
        """Limits that every feasible point keeps to."""
        return implied_ranges(self.qp) if self._propagate else (self.qp.low, self.qp.high)

    @cached_property
    def _columns(self) -> sp.csr_array:
        return self._transposed.tocsr()

    def with_rows(self, A: sp.csr_array, low: Array, high: Array) -> "Certifier":
        """The certifier of the program with more rows."""
        qp, matrix = self.qp, sp.vstack([self.qp.A, A], format="csr")
        low, high = np.append(qp.row_low, low), np.append(qp.row_high, high)
        longer = Certifier(dataclasses.replace(qp, A=matrix, row_low=low, row_high=high))
        if "ranges" in vars(self):
            longer.ranges = self.ranges
        return longer

    def bound(self, c: Array, result: Result) -> float:
        """A value that ``c'x`` never goes below; minus infinity if the result proves none."""
        x = _finite(result.x)
        value, scale = c @ x, 1 + np.abs(c) @ np.abs(x)
        plain = self.cut(c, result, _NONE, repairs=0).constant
        if plain >= value - _NEGLIGIBLE * scale:
            return plain
        # Either no point is below the cutoff, or the best one keeps to the ranges that it implies.
        cutoff, below = value + 1e-3 * scale, Certifier(self.qp)
        limited = below.with_rows(sp.csr_array(c[None]), np.array([-np.inf]), np.array([cutoff]))
        below.ranges = limited.ranges
        return max(plain, min(below.cut(c, result, _NONE).constant, float(cutoff)))

    def infeasible(self, result: Result) -> bool:
        """Whether the result's multipliers prove that no point is feasible."""
        zero = np.zeros(len(self.qp.c))
        return self.proof(zero, zero, result.y, result.z).value > 0

    def cut(self, c: Array, result: Result, kept: Array, repairs: int = _REPAIRS) -> Cut:
        """The bound as a function of the variables ``kept``, which are not charged.

        The result may come from a program in which those were fixed or had other costs.
        """
        proof = self.proof(c, result.x, result.y, result.z, kept, repairs)
        return Cut(proof.value, proof.reduced[kept])

    def proof(
        self,
        c: Array,
        x: Array,
        y: Array,
        z: Array | None = None,
        kept: Array = _NONE,
        repairs: int = _REPAIRS,
    ) -> Proof:
        """The best proof that can be made from the rows' multipliers ``y``, near the point ``x``.

        Args:
            z: The solver's reduced costs. Without them, any finite bound is good enough.
            kept: Variables that are left out of the value, as in :meth:`cut`.
        """
        qp, highest = self.qp, -math.inf
        best = Proof(highest, np.zeros(len(y)), np.zeros(len(c)), (np.zeros(0), np.zeros(0)))
        if not (np.isfinite(y).all() and (z is None or np.isfinite(z).all())):
            return best
        x, y = _finite(x), _projected(y, qp.row_low, qp.row_high)
        z = _projected(c - self._transposed @ y if z is None else z, qp.low, qp.high)
        ray = not c.any()
        size = np.abs(y).max(initial=0.0) if ray else 1 + np.abs(c) @ np.abs(x)
        search = _Search(self, c, x, kept, _NEGLIGIBLE * size)
        starts = [y * (np.abs(y) > _TRACE * size), y] if ray else [y]
        for ranges, allowed in self._stages(len(kept) > 0, repairs):
            for start in starts:
                for proof, lost in search.attempts(start, z, ranges, allowed):
                    value = proof.value + proof.reduced[kept] @ x[kept]
                    if value > highest:
                        best, highest = proof, value
                    if lost <= search.negligible and (value > 0 or not ray):
                        return best
        return best

    def _stages(self, has_kept: bool, repairs: int) -> Iterator[tuple[Ranges, int]]:
        """The ranges to try, cheapest first, and how many repairs to make with each."""
        if self._propagate and "ranges" not in vars(self):
            # Rows that hold kept variables seldom imply a range, so there a repair comes first.
            yield (self.qp.low, self.qp.high), repairs if has_kept else 0
        yield self.ranges, repairs


@dataclasses.dataclass
class _Search:
    """The search for a proof under one objective. Residuals may cost the ``negligible`` amount."""

    certifier: Certifier
    c: Array
    x: Array
    kept: Array
    negligible: float

    def attempts(
        self, y: Array, z: Array, ranges: Ranges, repairs: int
    ) -> Iterator[tuple[Proof, float]]:
        """A proof before and after each repair, and how much its residuals cost."""
        qp, highest = self.certifier.qp, -math.inf
        for attempt in range(repairs + 1):
            reduced, noise = self._reduced(y)
            proof, charges = self._charged(y, reduced, noise, ranges)
            if len(self.kept) and np.isinf(charges).any():
                y = self._shifted(y, reduced, np.isinf(charges))
                reduced, noise = self._reduced(y)
                proof, charges = self._charged(y, reduced, noise, ranges)
            loss = _least(z, qp.low, qp.high) - charges
            loss[self.kept] = 0.0
            yield proof, loss.sum()
            value = proof.value + reduced[self.kept] @ self.x[self.kept]
            stalled = math.isfinite(highest) and value <= highest + self.negligible
            if stalled or attempt == repairs or loss.sum() <= self.negligible:
                return
            highest = max(highest, value)
            y, z = self._repaired(y, z, reduced - z, noise, ranges, loss)

    def _reduced(self, y: Array) -> tuple[Array, Array]:
        """The reduced costs, and the size below which each is zero to rounding."""
        certifier, c = self.certifier, np.abs(self.c)
        terms = c + certifier._magnitudes @ np.abs(y)
        largest = c.max(initial=0.0) or np.abs(y).max(initial=0.0)
        return self.c - certifier._transposed @ y, ROUNDING * terms + _EPSILON * largest

    def _charged(self, y: Array, reduced: Array, noise: Array, box: Ranges) -> tuple[Proof, Array]:
        """The inequality at the top of this file, less its own rounding; and each column's part."""
        qp, charges = self.certifier.qp, _least(reduced, *box)
        # Rounding is charged at the solver's point: over an endless range, no sum could be trusted.
        at_point = -np.abs(reduced * self.x)
        rounded = (np.abs(reduced) <= noise) & (charges < at_point)
        rounded[self.kept] = False
        charges = np.where(rounded, at_point, charges)
        charges[self.kept] = 0.0
        rows = _least(y, qp.row_low, qp.row_high)
        terms = charges - ROUNDING * np.abs(charges), rows - ROUNDING * np.abs(rows)
        value = float(terms[0].sum() + terms[1].sum())
        return Proof(value, y, np.where(rounded, 0.0, reduced), terms), charges

    @cached_property
    def _limiting(self) -> Bounds:
        """The rows that bound one variable, once the kept ones are fixed at ``x``."""
        qp, charged = self.certifier.qp, np.ones(len(self.c))
        charged[self.kept] = 0.0
        A, fixed = sp.coo_array(qp.A), qp.A @ (self.x * (1 - charged))
        A = sp.coo_array((A.data * charged[A.col], A.coords), shape=A.shape)
        return row_bounds(A, qp.row_low - fixed, qp.row_high - fixed)

    def _shifted(self, y: Array, reduced: Array, endless: Array) -> Array:
        """Move each residual that has no range to a row that limits its variable."""
        column = np.flatnonzero(endless)
        at = 1 * (reduced[column] < 0), column
        row, value = self._limiting.row[at], self._limiting.coefficient[at]
        return y + np.bincount(row[row >= 0], (reduced[column] / value)[row >= 0], len(y))

    def _repaired(
        self, y: Array, z: Array, residual: Array, noise: Array, ranges: Ranges, loss: Array
    ) -> tuple[Array, Array]:
        """The nearest multipliers that leave no residual ``c - A'y - z`` where one would be dear.

        Distance is relative to each multiplier's size, as in affine scaling, so that signs are
        kept. Ample multipliers count alike, which keeps the system well conditioned.
        """
        certifier, qp, (low, high) = self.certifier, self.certifier.qp, ranges
        residual[self.kept] = 0.0
        norm = 1 + certifier._magnitudes @ np.ones(len(y))
        ample = _AMPLE * (np.abs(residual) / norm)[np.abs(residual) > noise].max(
            initial=_EPSILON**2
        )
        # A narrow range, an ample reduced cost or ample rounding takes up whatever falls to it.
        weight = (np.abs(z) + self.negligible / np.maximum(high - low, _EPSILON)) / ample
        held = (weight < 1) & (noise < ample * norm)
        if len(self.kept):
            held &= ~((self._limiting.row >= 0).all(axis=0) & np.isinf(high - low))
            held[self.kept] = False
        two_sided = np.isfinite(qp.row_low) & np.isfinite(qp.row_high)
        row_weight = np.where(two_sided, 1.0, (np.abs(y) / ample).clip(max=1))
        at = np.flatnonzero(held)
        matrix = certifier._columns[at]
        matrix.data *= row_weight[matrix.indices]
        if len(at) > _MANY_COLUMNS:
            needed = _connected(matrix, loss[at] > self.negligible / len(loss))
            at, matrix = at[needed], matrix[needed]
        if weight[at].any():
            matrix = sp.hstack([matrix, sp.diags_array(weight[at], format="csr")], format="csr")
        step = certifier._least_norm.solve(matrix, residual[at], noise[at] / 10)
        y = _projected(y + row_weight * step[: len(y)], qp.row_low, qp.row_high)
        z = np.where(held, z, self.c - certifier._transposed @ y)
        if len(step) > len(y):
            z[at] += weight[at] * step[len(y) :]
        return y, _projected(z, qp.low, qp.high)


def proves_infeasible(qp: QP, y: Array) -> bool:
    """Whether the rows, weighted by ``y`` (positive at an upper limit), leave no feasible point."""
    zero = np.zeros(len(qp.c))
    return Certifier(qp).proof(zero, zero, -y).value > 0


def _connected(matrix: sp.csr_array, marked: Array) -> Array:
    """The rows of a matrix that a chain of shared columns ties to a marked row."""
    entries, (rows, columns) = sp.coo_array(matrix), matrix.shape
    entries.eliminate_zeros()
    edges = entries.data, (entries.row, rows + entries.col)
    count, block = connected_components(sp.coo_array(edges, (rows + columns,) * 2), directed=False)
    return np.flatnonzero(np.bincount(block[:rows], marked, count)[block[:rows]])


def _finite(x: Array) -> Array:
    return np.where(np.isfinite(x), x, 0.0)


def _projected(multiplier: Array, low: Array, high: Array) -> Array:
    """Without the multipliers of limits that do not exist."""
    return multiplier * (
        ((multiplier > 0) & (low > -np.inf)) | ((multiplier < 0) & (high < np.inf))
    )


def _least(slope: Array, low: Array, high: Array) -> Array:
    """The least of ``slope * value`` between the limits."""
    return slope * np.where(slope > 0, low, np.where(slope < 0, high, 0.0))
