"""Bound propagation: the ranges that a linear program's rows imply for its variables."""

import numpy as np
import scipy.sparse as sp

from gridlayers.solvers.external import QP
from gridlayers.solvers.interface import Array

# A sum is zero to rounding if it is at most this share of its terms' absolute values.
ROUNDING = 1e-12
_MOST_ROUNDS = 100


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
    for _ in range(_MOST_ROUNDS):
        room = size * limit[opposite]
        endless = np.isinf(room)
        room[endless] = 0.0
        total = most + np.bincount(row, room, len(most))
        total += ROUNDING * (np.abs(most) + np.bincount(row, np.abs(room), len(most)))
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
