"""The projection of the origin onto a polytope with dense rows."""

import numpy as np
import piqp

from gridlayers.solvers.interface import Array

_FAR = 1e9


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
    solver = piqp.DenseSolver()
    solver.settings.max_iter = 100
    solver.setup(
        np.asfortranarray(np.diag(1.0 * (np.arange(len(low)) < count))),
        np.zeros(len(low)),
        None,
        None,
        np.asfortranarray(A / norms[:, None]),
        None,
        b / norms,
        np.where(low > -_FAR, low, -np.inf),
        np.where(high < _FAR, high, np.inf),
    )
    solver.solve()
    found = np.array(solver.result.x)
    if not (A @ found - b <= 1e-5 * norms * (1 + np.abs(found).max())).all():
        return None
    return size * found[:count]
