"""Gaussian elimination of the variables that have neither a bound nor a curvature.

The normal equations need a positive weight on every variable, and these have none. Each is solved
for in one of its rows, which then goes too. On a network that turns angles into loops. A round has
many pivots at once, chosen by Markowitz's rule so that none of them touches another's row.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from gridlayers.solvers.interface import Array

# A pivot is at least this share of the largest entry in its column, as is usual in sparse LU.
_THRESHOLD = 0.05
# An entry that is below this share of the terms that it was summed from has cancelled.
_CANCELLED = 1e-12


class _Round(NamedTuple):
    """Pivot ``i`` is ``pivots[i]``, at ``rows[i]`` and ``columns[i]``.

    Attributes:
        upper: The pivots' rows.
        lower: The multiples of those that were taken from the rows ``others``.
        prices: The multiples that were taken from the objective.
    """

    rows: Array
    columns: Array
    pivots: Array
    upper: sp.csr_array
    others: Array
    lower: sp.csr_array
    prices: Array


class Elimination:
    """Takes the ``free`` variables out of ``min cost'u`` subject to ``matrix @ u = 0``.

    Attributes:
        matrix, cost: What is left. The columns keep their places.
        rows: Which of the rows are left.
        unused: The free variables that were solved for, or that have no effect.
    """

    def __init__(self, matrix: sp.csr_array, cost: Array, free: Array) -> None:
        self._count, self._rounds = matrix.shape[0], list[_Round]()
        rows, terms, cost_terms = np.arange(self._count), abs(matrix), np.abs(cost)
        done: list[tuple[Array, sp.csr_array]] = []
        random = np.random.default_rng(0)
        while True:
            busy = terms @ free.astype(np.float64) > 0
            done.append((rows[~busy], matrix[~busy]))
            rows, matrix, terms = rows[busy], matrix[busy], terms[busy]
            if not len(rows):
                break
            at, columns, pivots = _pivots(matrix, free, random)
            rest = np.delete(np.arange(len(rows)), at)
            upper, upper_terms, matrix = matrix[at], terms[at], matrix[rest]
            lower = sp.csr_array(matrix[:, columns] @ sp.diags_array(1 / pivots))
            prices = cost[columns] / pivots
            self._rounds.append(_Round(rows[at], columns, pivots, upper, rows[rest], lower, prices))
            cost, cost_terms = cost - prices @ upper, cost_terms + np.abs(prices) @ upper_terms
            rows, matrix = rows[rest], matrix - lower @ upper
            terms = terms[rest] + abs(lower) @ upper_terms
            stays = abs(matrix) > _CANCELLED * terms
            matrix, terms = matrix.multiply(stays), terms.multiply(stays)
        self.rows = np.concatenate([rows for rows, _ in done])
        self.matrix = sp.vstack([part for _, part in done], format="csr")
        self.unused = free & (np.abs(cost) <= _CANCELLED * cost_terms)
        self.cost = np.where(self.unused, 0.0, cost)

    def forward(self, offset: Array, cost: Array) -> tuple[Array, Array, Array]:
        """Make the same eliminations in another constant term of the rows, and in another cost.

        Returns:
            Those two, and the multiple of each pivot's row that was taken from the cost.
        """
        offset, prices = offset.copy(), np.zeros(self._count)
        for each in self._rounds:
            offset[each.others] -= each.lower @ offset[each.rows]
            prices[each.rows] = cost[each.columns] / each.pivots
            cost = cost - prices[each.rows] @ each.upper
        return offset, cost, prices

    def primal(self, u: Array, offset: Array | None = None) -> Array:
        """``u`` with the values of the eliminated variables, which it must hold as zeros.

        Args:
            offset: A constant term of the rows, from :meth:`forward`.
        """
        u = u.copy()
        for each in reversed(self._rounds):
            rest = each.upper @ u if offset is None else each.upper @ u + offset[each.rows]
            u[each.columns] = -rest / each.pivots
        return u

    def dual(self, y: Array, prices: Array | None = None) -> Array:
        """All rows' multipliers, at which the free variables have no reduced cost.

        Args:
            prices: From :meth:`forward`, for another cost than the first.
        """
        full = np.zeros(self._count)
        full[self.rows] = y
        for each in reversed(self._rounds):
            own = each.prices if prices is None else prices[each.rows]
            full[each.rows] = own - full[each.others] @ each.lower
        return full


def _pivots(
    matrix: sp.csr_array, free: Array, random: np.random.Generator
) -> tuple[Array, Array, Array]:
    """The rows, columns and values of pivots that form a diagonal matrix."""
    lengths, count = np.diff(matrix.indptr), matrix.shape[1]
    entry = np.flatnonzero(free[matrix.indices])
    row, column = np.repeat(np.arange(len(lengths)), lengths)[entry], matrix.indices[entry]
    size, largest = np.abs(matrix.data[entry]), np.zeros(count)
    np.maximum.at(largest, column, size)
    # The fill that a pivot can cause, with ties broken at random.
    fill = (lengths[row] - 1.0) * (np.bincount(column, minlength=count)[column] - 1.0)
    fill += random.permutation(len(entry)) / len(entry)
    fill[size < _THRESHOLD * largest[column]] = np.inf
    of_column, of_row = np.full(count, np.inf), np.full(len(lengths), np.inf)
    np.minimum.at(of_column, column, fill)
    best = fill == of_column[column]
    np.minimum.at(of_row, row[best], fill[best])
    # A pivot yields to any better one whose row it would change, or that would change its own.
    rival_in_row, rival_in_column = of_row.copy(), of_column.copy()
    np.minimum.at(rival_in_row, row, of_column[column])
    np.minimum.at(rival_in_column, column, of_row[row])
    chosen = best & (fill <= rival_in_row[row]) & (fill <= rival_in_column[column])
    return row[chosen], column[chosen], matrix.data[entry[chosen]]
