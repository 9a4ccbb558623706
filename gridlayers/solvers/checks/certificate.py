"""Lower bounds on a linear program that rest on no solver's word.

Take any multipliers ``y``, and the reduced costs ``d = c - A'y``. Every feasible point has

    c'x = y'Ax + d'x >= sum min(y row_low, y row_high) + sum min(d low, d high)

so a solver's residuals are charged over the whole range of each variable, as Neumaier and
Shcherbina do. The ranges are the variables' own, or implied by the rows. Where there is none, the
reduced cost must have the right sign or be zero to rounding; multipliers that fall short are
repaired. With ``c = 0``, a positive bound proves that no point is feasible (Farkas' lemma).
"""

import dataclasses
import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
import qdldl
import scipy.sparse as sp

from gridlayers.solvers.external.programs import QP, Result
from gridlayers.solvers.interface import Array

_EPSILON = float(np.finfo(np.float64).eps)
# A sum is zero to rounding if it is at most this share of its terms' absolute values.
_ROUNDING = 1e-12
# Multipliers are repaired while their residuals cost more than this share of the objective.
_NEGLIGIBLE = 1e-8
_REPAIRS, _REFINEMENTS, _REGULARISATION = 8, 4, 1e-12
_REACH = 1e3
_PROPAGATIONS = 100


class Cut(NamedTuple):
    """``c'x >= constant + slope @ x[kept]`` at every feasible point."""

    constant: float
    slope: Array


class Certifier:
    """Checks what a solver says of the constraints of ``qp``, under any linear objective."""

    def __init__(self, qp: QP) -> None:
        self.qp = qp
        self._columns = sp.csr_array(qp.A.T)
        self._magnitudes = abs(self._columns)

    @cached_property
    def ranges(self) -> tuple[Array, Array]:
        """Limits that every feasible point keeps to."""
        return implied_ranges(self.qp)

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
        x, none = _point(result), np.zeros(0, dtype=np.int64)
        value, scale = c @ x, 1 + np.abs(c) @ np.abs(x)
        plain = self.cut(c, result, none, repairs=0).constant
        if plain >= value - _NEGLIGIBLE * scale:
            return plain
        # Either no point is below the cutoff, or the best one keeps to the ranges that it implies.
        cutoff, below = value + 1e-3 * scale, Certifier(self.qp)
        limited = below.with_rows(sp.csr_array(c[None]), np.array([-np.inf]), np.array([cutoff]))
        below.ranges = limited.ranges
        return max(plain, min(below.cut(c, result, none).constant, float(cutoff)))

    def infeasible(self, result: Result) -> bool:
        """Whether the result's multipliers prove that no point is feasible."""
        size = np.abs(result.y).max(initial=0.0)
        if not 0 < size < math.inf:
            return False
        multipliers = (part / size for part in (result.yl, result.yu, result.zl, result.zu))
        zero, none = np.zeros(len(self.qp.c)), np.zeros(0, dtype=np.int64)
        return self.cut(zero, Result("infeasible", zero, *multipliers), none).constant > 0

    def cut(self, c: Array, result: Result, kept: Array, repairs: int = _REPAIRS) -> Cut:
        """The bound as a function of the variables ``kept``, which are not charged.

        The result may come from a program in which those were fixed or had other costs.
        """
        qp, best = self.qp, Cut(-math.inf, np.zeros(len(kept)))
        if not all(np.isfinite(part).all() for part in (result.y, result.z)):
            return best
        x = _point(result)
        y, z = _projected(result.y, qp.row_low, qp.row_high), _projected(result.z, qp.low, qp.high)
        negligible, highest = _NEGLIGIBLE * (1 + np.abs(c) @ np.abs(x)), -math.inf
        for attempt in range(repairs + 1):
            cut = self._charged(c, x, self._shifted(c, y, kept), kept)
            value = cut.constant + cut.slope @ x[kept]
            gain = value - highest if math.isfinite(value) else -math.inf
            if gain > 0:
                best, highest = cut, value
            # What the multipliers would prove if they had no residual.
            ideal = _least(y, qp.row_low, qp.row_high).sum() + cut.slope @ x[kept]
            ideal += np.delete(_least(z, qp.low, qp.high), kept).sum()
            stalled = math.isfinite(highest) and gain <= negligible
            if value >= ideal - negligible or stalled or attempt == repairs:
                break
            y, z = self._repaired(c, y, z, kept, negligible)
        return best

    def _shifted(self, c: Array, y: Array, kept: Array) -> Array:
        """Move each residual that has no range to a row that limits its variable by kept ones."""
        if not len(kept):
            return y
        qp, others = self.qp, np.delete(np.arange(len(c)), kept)
        reduced, rows = c - self._columns @ y, sp.csr_array(self._columns[others].T)
        row = np.flatnonzero(np.diff(rows.indptr) == 1)
        column, value = others[rows.indices[rows.indptr[row]]], rows.data[rows.indptr[row]]
        step = np.divide(reduced[column], value, out=np.zeros(len(row)), where=value != 0)
        allowed = _projected(step, qp.row_low[row], qp.row_high[row]) != 0
        useful = np.flatnonzero(allowed & np.isinf(_least(reduced, *self.ranges))[column])
        first = useful[np.unique(column[useful], return_index=True)[1]]
        return y + np.bincount(row[first], step[first], len(y))

    def _charged(self, c: Array, x: Array, y: Array, kept: Array) -> Cut:
        """The inequality at the top of this file, less the rounding of its own sums."""
        reduced = c - self._columns @ y
        terms = np.abs(c) + self._magnitudes @ np.abs(y)
        noise = _ROUNDING * terms + _EPSILON * (np.abs(c).max(initial=0.0) or 1.0)
        charges = _least(reduced, *self.ranges)
        # Rounding is charged at the solver's point: over an endless range, no sum could be trusted.
        rounded = np.abs(reduced) <= noise
        charges[rounded] = np.maximum(charges, -np.abs(reduced * x))[rounded]
        charges[kept] = 0.0
        parts = np.append(charges, _least(y, self.qp.row_low, self.qp.row_high))
        return Cut(float(parts.sum() - _ROUNDING * np.abs(parts).sum()), reduced[kept])

    def _repaired(
        self, c: Array, y: Array, z: Array, kept: Array, budget: float
    ) -> tuple[Array, Array]:
        """The nearest multipliers that leave no residual ``c - A'y - z``.

        Distance is relative to each multiplier's size, as in affine scaling, so that signs are
        kept. A variable with a narrow range may keep a residual that costs about ``budget``.
        """
        qp, (low, high) = self.qp, self.ranges
        at, residual = np.delete(np.arange(len(c)), kept), c - self._columns @ y - z
        # Multipliers far above the residuals count alike, which keeps the system well conditioned.
        most = _REACH * (np.abs(residual) / (1 + self._magnitudes.sum(axis=1)))[at].max(initial=0.0)
        row_weight = np.where(qp.row_low == qp.row_high, most, np.abs(y).clip(max=most))
        weight = (np.abs(z) + budget / np.maximum(high - low, _EPSILON)).clip(max=most)
        rows = self._columns[at] @ sp.diags_array(row_weight)
        matrix = sp.hstack([rows, sp.diags_array(weight[at])], format="csr")
        step = _least_norm(matrix, residual[at])
        z = z.copy()
        z[at] += weight[at] * step[len(y) :]
        y = y + row_weight * step[: len(y)]
        return _projected(y, qp.row_low, qp.row_high), _projected(z, qp.low, qp.high)


def proves_infeasible(qp: QP, y: Array) -> bool:
    """Whether the rows, weighted by ``y`` (positive at an upper limit), leave no feasible point."""
    if not np.isfinite(y).all():
        return False
    z = qp.A.T @ y
    multipliers = (np.maximum(part, 0.0) for part in (-y, y, z, -z))
    return Certifier(qp).infeasible(Result("infeasible", np.zeros(len(z)), *multipliers))


def _point(result: Result) -> Array:
    return np.nan_to_num(result.x, posinf=0.0, neginf=0.0)


def _projected(multiplier: Array, low: Array, high: Array) -> Array:
    """Without the multipliers of limits that do not exist."""
    return multiplier.clip(np.where(high < np.inf, -np.inf, 0), np.where(low > -np.inf, np.inf, 0))


def _least(slope: Array, low: Array, high: Array) -> Array:
    """The least of ``slope * value`` between the limits."""
    return slope * np.where(slope > 0, low, np.where(slope < 0, high, 0.0))


def _least_norm(matrix: sp.csr_array, target: Array) -> Array:
    """The shortest solution of ``matrix @ step = target``; zero if it cannot be found."""
    norm = np.sqrt(matrix.multiply(matrix).sum(axis=1))
    at = np.flatnonzero(norm > 0)
    matrix, target = sp.diags_array(1 / norm[at]) @ matrix[at], target[at] / norm[at]
    rows, count = matrix.shape
    step, diagonal = np.zeros(count), -_REGULARISATION * sp.eye_array(rows)
    system = sp.block_array([[sp.eye_array(count), matrix.T], [None, diagonal]], format="csc")
    try:
        factors = qdldl.Solver(sp.csc_matrix(system), upper=True)
    except (RuntimeError, ValueError):
        return step
    for _ in range(_REFINEMENTS):
        left = target - matrix @ step
        better = step + factors.solve(np.append(np.zeros(count), left))[:count]
        if not np.linalg.norm(target - matrix @ better) < np.linalg.norm(left):
            break
        step = better
    return step


def implied_ranges(qp: QP) -> tuple[Array, Array]:
    """The variables' limits, narrowed by each row in turn (bound propagation), rounded outwards."""
    below, above = np.isfinite(qp.row_low), np.isfinite(qp.row_high)
    rows = sp.coo_array(sp.vstack([qp.A[above], -qp.A[below]]))
    rows.eliminate_zeros()
    most = np.append(qp.row_high[above], -qp.row_low[below])
    row, size, count = rows.row, np.abs(rows.data), len(qp.c)
    # Both limits as upper ones: of x, and then of -x.
    limit = np.append(qp.high, -qp.low)
    limited, opposite = (rows.col + count * side for side in (rows.data < 0, rows.data > 0))
    for _ in range(_PROPAGATIONS):
        room = size * limit[opposite]
        endless = np.isinf(room)
        room[endless] = 0.0
        total = most + np.bincount(row, room, len(most))
        total += _ROUNDING * (np.abs(most) + np.bincount(row, np.abs(room), len(most)))
        usable = np.bincount(row, endless, len(most))[row] == endless
        narrower = limit.copy()
        np.minimum.at(narrower, limited[usable], ((total[row] - room) / size)[usable])
        if (narrower[:count] < -narrower[count:]).any():
            break  # The program is infeasible, and the limits would run away.
        widths = [ends[:count] + ends[count:] for ends in (limit, narrower)]
        found = np.isinf(limit) & np.isfinite(narrower)
        limit = narrower
        if not found.any() and not (widths[1] < widths[0] / 10).any():
            break
    return -limit[count:], limit[:count]
