"""Turns a solver's multipliers for a quadratic program into a proof of a lower bound.

For ``min q'x + x'Px/2`` with ``Ax <= b`` (or ``=``), any ``x``, and ``y`` of the right signs, with

    P x + q + A'y = 0

prove that the optimum is at least ``-b'y - x'Px/2``, whatever ``b`` is. A solver meets the equation
only roughly. Here the multiplier of each variable's bound is set so that it holds exactly, which
charges the residual over the variable's whole range. Where a variable has no bound on the side
needed, the other multipliers are corrected until its residual is zero to rounding.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from gridlayers.solvers.interface import Array, Pattern
from gridlayers.solvers.level.elastic import Rows

# Shares of the terms of a residual: below the first it is rounding, and below the second a reduced
# cost or a multiplier is taken to be one that a solver with no tolerance would give as zero.
_ROUNDING, _NOISE = 1e-12, 1e-7
_REFINEMENTS = 4


class Lagrangian:
    """Checks the multipliers of one pattern's instances."""

    def __init__(self, pattern: Pattern, rows: Rows) -> None:
        self._pattern, self._rows = pattern, rows
        self._below, self._above = rows.lower >= 0, rows.upper >= 0
        self._signed = np.zeros(pattern.rows, dtype=bool)
        self._signed[: pattern.cones.zero] = self._signed[rows.pairs[0]] = True
        self._factored: tuple[bytes, Any] = (b"", None)

    def proof(self, slope: Array, entries: Array, y: Array) -> Array | None:
        """Multipliers near ``y`` that meet the equation above; None if none were found.

        Args:
            slope: ``P x + q``.
            entries: Those of ``-A``, as :class:`Pattern` lists them.
        """
        pattern, rows, (kept, mirror) = self._pattern, self._rows, self._rows.pairs
        given, y = y, np.where(self._signed, y, 0.0)
        y[kept] -= given[mirror]
        y[rows.single] = given[rows.single].clip(0)
        price = max(np.abs(slope).max(), np.abs(y).max())
        for _ in range(_REFINEMENTS):
            terms = -entries * y[pattern.a_row]
            reduced = slope + np.bincount(pattern.a_column, terms, len(slope))
            size = price + np.bincount(pattern.a_column, np.abs(terms), len(slope))
            uncharged = np.where(reduced > 0, ~self._below, ~self._above)
            if not (np.abs(reduced) > _ROUNDING * size)[uncharged].any():
                break
            loose = ~(self._below & self._above) & (uncharged | (np.abs(reduced) < _NOISE * size))
            movable = self._signed | (y > _NOISE * price)
            y -= self._correction(entries, movable, loose, reduced[loose])
            y[rows.single] = y[rows.single].clip(0)
        else:
            return None
        for side, at in ((rows.lower, reduced > 0), (rows.upper, reduced < 0)):
            at &= ~uncharged
            y[side[at]] = -reduced[at] / rows.coefficient[side[at]]
        y[kept], y[mirror] = y[kept].clip(0), (-y[kept]).clip(0)
        return y if np.isfinite(y).all() else None

    def _correction(self, entries: Array, rows: Array, columns: Array, residual: Array) -> Array:
        """The least change of some rows' multipliers that has this effect on some columns."""
        pattern = self._pattern
        at = np.flatnonzero(rows[pattern.a_row] & columns[pattern.a_column])
        key = columns.tobytes() + at.tobytes() + entries[at].tobytes()
        if key != self._factored[0]:  # Scenarios mostly share this part of the matrix.
            place = (pattern.a_row[at], (np.cumsum(columns) - 1)[pattern.a_column[at]])
            A = sp.csc_array((-entries[at], place), shape=(pattern.rows, len(residual)))
            # The shift covers columns that depend on one another, as an island's angles do.
            normal = A.T @ A
            shift = np.where(normal.diagonal() > 0, 1e-13 * normal.diagonal(), 1.0)
            factor = splu(sp.csc_array(normal + sp.diags_array(shift)), "MMD_AT_PLUS_A", 0.0)
            self._factored = key, (A, factor)
        A, factor = self._factored[1]
        return A @ factor.solve(residual)
