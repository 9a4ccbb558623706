"""What a program's linear rows do: bound one variable, mirror another row, or neither."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from gridlayers.solvers.interface import Array, Pattern


def lone_entries(row: Array, counted: Array) -> Array:
    """The ``counted`` entries of a matrix that are the only such entry of their ``row``."""
    return np.flatnonzero(counted & (np.bincount(row, counted)[row] == 1))


class Bounds(NamedTuple):
    """What the rows of one variable say of it. Lower bounds come first in each array.

    Attributes:
        limits: ``[2, variables]``, the tightest bounds; infinite where there is none.
        row, coefficient: ``[2, variables]``, the row that gives each, or -1, and the entry there.
        lone: All rows of one variable, tightest or not.
    """

    limits: Array
    row: Array
    coefficient: Array
    lone: Array


def row_bounds(A: sp.sparray, row_low: Array, row_high: Array) -> Bounds:
    """The bounds among the rows ``row_low <= A x <= row_high``. ``A`` has no duplicate entries."""
    entries, shape = sp.coo_array(A), (2, A.shape[1])
    lone = lone_entries(entries.row, entries.data != 0)
    row, column, value = entries.row[lone], entries.col[lone], entries.data[lone]
    bounds = Bounds(np.full(shape, np.inf), np.full(shape, -1), np.ones(shape), row)
    for side, sign in enumerate((-1.0, 1.0)):  # Both as upper bounds: of -x, and then of x.
        limit = sign * np.where(sign * value > 0, row_high[row], row_low[row]) / value
        np.minimum.at(bounds.limits[side], column, limit)
        tightest = np.flatnonzero(np.isfinite(limit) & (limit == bounds.limits[side, column]))
        chosen = np.full(shape[1], -1)
        chosen[column[tightest]] = tightest
        at = chosen[chosen >= 0]
        bounds.row[side, column[at]], bounds.coefficient[side, column[at]] = row[at], value[at]
        bounds.limits[side] *= sign
    return bounds


def present_entries(pattern: Pattern) -> Array:
    """Which of a pattern's entries of ``A`` can differ from zero."""
    count = len(pattern.a_row)
    return pattern.varies[:count] | (pattern.sample[:count] != 0)


def bound_entries(pattern: Pattern) -> Array:
    """The entries of ``A`` that are constant, and alone in a linear inequality."""
    entry, first = lone_entries(pattern.a_row, present_entries(pattern)), pattern.cones.zero
    row = pattern.a_row[entry]
    return entry[(row >= first) & (row < first + pattern.cones.nonneg) & ~pattern.varies[entry]]


def first_bound_entries(pattern: Pattern) -> Array:
    """Of those, the first lower and the first upper bound on each variable."""
    entry = bound_entries(pattern)
    side = 2 * pattern.a_column[entry] + (pattern.sample[entry] < 0)
    return entry[np.unique(side, return_index=True)[1]]


class LinearRows:
    """The linear rows of a pattern, by what they do.

    Attributes:
        lower, upper: For each variable the row that bounds it, or -1.
        coefficient: For each such row, the variable's entry in it.
        pairs: ``[2, k]``, rows that limit the same expression from either side.
        single: The other inequalities.
    """

    def __init__(self, pattern: Pattern) -> None:
        entry, first = first_bound_entries(pattern), pattern.cones.zero
        row, column, value = pattern.a_row[entry], pattern.a_column[entry], -pattern.sample[entry]
        self.lower, self.upper = sides = np.full((2, pattern.variables), -1)
        sides[1 * (value > 0), column] = row
        self.coefficient = np.bincount(row, value, pattern.rows)
        general = np.setdiff1d(np.arange(first, first + pattern.cones.nonneg), row)
        kept, mirror = mirrored_rows(pattern, general)
        self.pairs, self.single = np.stack([kept, mirror])[:, mirror >= 0], kept[mirror < 0]


def mirrored_rows(pattern: Pattern, rows: Array) -> tuple[Array, Array]:
    """Pair rows that are each other's negatives: the rows to keep, and their mirrors or -1.

    A signature is a row at random parameters times a random vector. Negation is exact in floating
    point, so mirrors have exactly opposite signatures and other rows almost surely do not.
    """
    key = np.random.default_rng(0).uniform(1, 2, pattern.variables)
    terms = pattern.sample[: len(pattern.a_row)] * key[pattern.a_column]
    signature = np.bincount(pattern.a_row, terms, pattern.rows)[rows]
    # Among rows of one magnitude, the k-th of each sign are a pair.
    order = np.argsort(signature, kind="stable")
    ranked = signature[order]
    negative = np.flatnonzero(ranked < 0)
    value = ranked[negative]
    opposite = np.searchsorted(ranked, -value) + negative - np.searchsorted(ranked, value)
    found = opposite < np.searchsorted(ranked, -value, side="right")
    first, second = np.sort(order[np.stack([negative, opposite])[:, found]], axis=0)
    mirror = np.full(len(rows), -1)
    mirror[first] = rows[second]
    kept = np.delete(np.arange(len(rows)), second)
    return rows[kept], mirror[kept]
