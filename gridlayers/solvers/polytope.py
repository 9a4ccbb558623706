"""The projection of the origin onto a polytope with dense rows."""

import numpy as np
import scipy.sparse as sp

from gridlayers.solvers.external import QP, solve_piqp
from gridlayers.solvers.interface import Array

_FAR = 1e9
_SETTINGS = {"max_iter": 100}


def nearest(A: Array, b: Array, lower: Array, upper: Array) -> Array | None:
    """The shortest ``x`` in a box with ``A @ [x, t] <= b`` for some ``t``; None if none is found.

    The columns of ``A`` beyond the box's are those of ``t``.
    """
    count = len(lower)
    # The farthest violated row gives the size of the answer, in which tolerances should be.
    reach = np.linalg.norm(A[:, :count], axis=1)
    size = float((-b[reach > 0] / reach[reach > 0]).max(initial=0.0)) or 1.0
    A = np.hstack([A[:, :count] * size, A[:, count:]])
    norms = np.linalg.norm(A, axis=1)
    norms[norms == 0] = 1.0
    free = np.full(A.shape[1] - count, np.inf)
    low, high = np.append(lower / size, -free), np.append(upper / size, free)
    P = sp.diags_array(1.0 * (np.arange(len(low)) < count), format="csr")
    box = np.where(low > -_FAR, low, -np.inf), np.where(high < _FAR, high, np.inf)
    rows = sp.csr_array(A / norms[:, None]), np.full(len(b), -np.inf), b / norms
    found = solve_piqp(QP(np.zeros(len(low)), *rows, *box, P), _SETTINGS, dense=True).x
    found = found.clip(low, high)
    inside = (A @ found - b <= 1e-5 * norms * (1 + np.abs(found).max())).all()
    return size * found[:count] if inside else None
