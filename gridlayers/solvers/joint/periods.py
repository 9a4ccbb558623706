"""Finds a period for the variables that were not declared with a time axis."""

import numpy as np
import scipy.sparse as sp

from gridlayers.solvers.interface import Array
from gridlayers.solvers.joint.program import row_extremes

LINKING = -1


def with_periods(A: sp.csr_array, period: Array) -> Array:
    """``period`` with its negative entries filled in, from the rows that hold those variables.

    Only rows that lie within two periods count. A variable whose rows lie further apart than that,
    as the peak of a series does, is :data:`LINKING`. One with no such row gets the first period.
    """
    period, unknown = period.copy(), period < 0
    row = np.repeat(np.arange(A.shape[0]), np.diff(A.indptr))
    never = np.iinfo(period.dtype).max
    while unknown.any():
        known = period[A.indices]
        first = row_extremes(A, np.where(known < 0, never, known))[0]
        last = row_extremes(A, known)[1]
        at = unknown[A.indices] & ((last >= 0) & (last - first <= 1))[row]
        if not at.any():
            break
        least, most = np.full(len(period), never), np.full(len(period), -1)
        np.minimum.at(least, A.indices[at], last[row[at]])
        np.maximum.at(most, A.indices[at], last[row[at]])
        found = most >= 0
        period[found] = np.where(most - least <= 1, least, LINKING)[found]
        unknown &= ~found
    return np.where(unknown, 0, period)
