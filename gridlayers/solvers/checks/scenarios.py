"""Checked bounds on the instances of one quadratic cone program, for any right-hand side.

A convex ``q'x + x'Px/2`` lies above its tangent at ``x``, whose slope is ``g = Px + q``. If ``y``
has the right signs and ``g + A'y = 0``, then ``g'x >= -b'y`` wherever ``Ax <= b`` (or ``=``),
whatever ``b`` is. This file only restates an instance for :class:`Certifier`, and its answer back.
"""

import math
from collections import defaultdict

import numpy as np
import scipy.sparse as sp

from gridlayers.solvers.checks.certificate import Certifier
from gridlayers.solvers.checks.least_norm import LeastNorm
from gridlayers.solvers.external import QP
from gridlayers.solvers.interface import Array, Pattern
from gridlayers.solvers.rows import LinearRows

# Small instances are checked side by side, as one program of about so many variables.
_VARIABLES = 10_000


class ScenarioCertifier:
    """Checks one pattern's instances, which share their structure and mostly a factorisation."""

    def __init__(self, pattern: Pattern, rows: LinearRows) -> None:
        self._pattern, self._rows = pattern, rows
        self._least_norm = defaultdict[int, LeastNorm](LeastNorm)
        # A row and its mirror image become one row with two limits.
        equalities = pattern.cones.zero
        self._general = np.concatenate([np.arange(equalities), rows.pairs[0], rows.single])
        self._paired = slice(equalities, equalities + rows.pairs.shape[1])
        place = np.full(pattern.rows, -1)
        place[self._general] = np.arange(len(self._general))
        entry = np.flatnonzero(place[pattern.a_row] >= 0)
        self._entry = entry = entry[np.argsort(pattern.a_column[entry], kind="stable")]
        self._starts = np.searchsorted(pattern.a_column[entry], np.arange(pattern.variables))
        self._place = place[pattern.a_row[entry]]
        self._sides = [
            (np.flatnonzero(side >= 0), side[side >= 0], rows.coefficient[side[side >= 0]])
            for side in (rows.lower, rows.upper)
        ]

    def check(self, slope: Array, data: Array, x: Array, y: Array) -> tuple[Array, Array]:
        """Values that ``slope @ x`` never goes below, and the multipliers that prove them.

        Each array has a row for each instance. A value is minus infinity if there is no proof. At
        another ``b`` it is lower by the multipliers times the rise in ``b``.

        Args:
            data: The entries of ``-A``, then of ``b``, as :class:`Pattern` lists them.
            x, y: A solver's answer. The multipliers of variables' bounds are worked out here.
        """
        values, proved = np.full(len(y), -np.inf), np.zeros(y.shape)
        size = max(_VARIABLES // self._pattern.variables, 1)
        batches = [(first, min(first + size, len(y))) for first in range(0, len(y), size)]
        while batches:
            first, end = batches.pop()
            found = self._together(*(part[first:end] for part in (slope, data, x, y)))
            if found is not None:
                values[first:end], proved[first:end] = found
            elif end - first > 1:  # One instance without a proof must not cost the others theirs.
                batches += [(first, (first + end) // 2), ((first + end) // 2, end)]
        return values, proved

    def _together(
        self, slope: Array, data: Array, x: Array, y: Array
    ) -> tuple[Array, Array] | None:
        size, mirror, signed = len(y), self._rows.pairs[1], -y[:, self._general]
        signed[:, self._paired] += y[:, mirror]
        qp = self._program(slope, data)
        # Ranges that the rows imply would hold for this right-hand side only.
        certifier = Certifier(qp, self._least_norm[size], propagate=False)
        proof = certifier.proof(qp.c, x.ravel(), signed.ravel())
        if not math.isfinite(proof.value):
            return None
        y, signed = np.zeros(y.shape), proof.y.reshape(signed.shape)
        y[:, self._general], y[:, mirror] = -signed, signed[:, self._paired]
        for columns, row, coefficient in self._sides:
            y[:, row] = -proof.reduced.reshape(x.shape)[:, columns] / coefficient
        inequalities = y[:, self._pattern.cones.zero :]
        inequalities.clip(0, out=inequalities)
        of_variables, of_rows = proof.terms
        return of_variables.reshape(x.shape).sum(1) + of_rows.reshape(signed.shape).sum(1), y

    def _program(self, slope: Array, data: Array) -> QP:
        """The instances as the diagonal blocks of one linear program."""
        pattern, count, entries = self._pattern, len(self._general), len(self._entry)
        block = np.arange(len(data))[:, None]
        starts = np.append(self._starts + entries * block, entries * len(data))
        columns = -data[:, self._entry].ravel(), (self._place + count * block).ravel(), starts
        A = sp.csc_array(columns, shape=(count * len(data), slope.size))
        b = np.zeros((len(data), pattern.rows))
        b[:, pattern.b_row] = data[:, len(pattern.a_row) :]
        row_low, row_high = b[:, self._general], b[:, self._general]
        row_low[:, self._paired] = -b[:, self._rows.pairs[1]]
        row_low[:, self._paired.stop :] = -np.inf
        box = np.full(slope.shape, -np.inf), np.full(slope.shape, np.inf)
        for limit, (variables, row, coefficient) in zip(box, self._sides, strict=True):
            limit[:, variables] = b[:, row] / coefficient
        return QP(slope.ravel(), A, *(limit.ravel() for limit in (row_low, row_high, *box)))
