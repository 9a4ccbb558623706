"""The projection of the origin onto a polytope with dense rows."""

import numpy as np
import scipy.sparse as sp

from gridlayers.solvers.external import QP, solve_piqp
from gridlayers.solvers.interface import Array
from gridlayers.solvers.limits import without_huge

_NEAR = 1e-8
# A dense factorisation costs the cube of the variables, and a sparse one their number times the
# square of the rows, but at a lower speed.
_ALWAYS_DENSE, _SPARSE_RATIO = 700, 6
_SETTINGS = {"max_iter": 100, "eps_abs": 1e-10, "eps_duality_gap_abs": 1e-10}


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
    box = without_huge(low, high)
    rows = sp.csr_array(A / norms[:, None]), np.full(len(b), -np.inf), b / norms
    dense = count < max(_ALWAYS_DENSE, _SPARSE_RATIO * len(b))
    result = solve_piqp(QP(np.zeros(len(low)), *rows, *box, P), _SETTINGS, dense=dense)
    found = result.x.clip(low, high)
    if not (A @ found - b <= 1e-5 * norms * (1 + np.abs(found).max())).all():
        return None
    # An interior-point method stops just short of the bounds that hold.
    at_lower, at_upper = (found - low < _NEAR)[:count], (high - found < _NEAR)[:count]
    return np.select([at_lower, at_upper], [lower, upper], size * found[:count])
