"""A checked sparse solve for the nearly singular KKT systems of the adjoints."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from gridlayers.solvers.interface import Array

_TOLERANCE = 1e-8


def solve_kkt(K: sp.sparray, rhs: Array, variables: int) -> Array | None:
    """Solve by pivoting LU with refinement, or return None if the residual stays large.

    The first ``variables`` diagonal entries of ``K`` are nonnegative and the others nonpositive.
    """
    scale = np.ones(len(rhs))
    for _ in range(10):  # Ruiz equilibration
        size = abs(sp.diags_array(scale) @ K @ sp.diags_array(scale))
        norm = np.maximum(size.max(axis=0).toarray().ravel(), size.max(axis=1).toarray().ravel())
        scale /= np.sqrt(np.where(norm > 0, norm, 1.0))
    K, rhs = sp.csc_array(sp.diags_array(scale) @ K @ sp.diags_array(scale)), scale * rhs
    # The shift makes redundant rows harmless; refinement removes its effect on the others.
    shift = np.where(np.arange(len(rhs)) < variables, 1e-15, -1e-15)
    try:
        factor = splu(sp.csc_array(K + sp.diags_array(shift)))
    except RuntimeError:
        return None
    solution = np.zeros(len(rhs))
    for _ in range(4):
        solution += factor.solve(rhs - K @ solution)
    allowed = _TOLERANCE * max(np.abs(rhs).max(), np.abs(solution).max())
    return scale * solution if np.abs(rhs - K @ solution).max() <= allowed else None
