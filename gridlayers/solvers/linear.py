"""A checked sparse solve for the nearly singular KKT systems of the adjoints."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from gridlayers.solvers.interface import Array

_TOLERANCE = 1e-8


def solve_kkt(K: sp.sparray, rhs: Array, variables: int) -> Array | None:
    """Solve by pivoting LU with refinement, or return None if the residual stays large.

    The first ``variables`` diagonal entries of ``K`` are nonnegative and the others nonpositive.
    ``rhs`` is a vector, or has a column for each system; all share one factorisation.
    """
    entries, count = sp.coo_array(K), len(rhs)
    (row, column), scale = entries.coords, np.ones(count)
    for _ in range(10):  # Ruiz equilibration
        size, norm = np.abs(entries.data) * scale[row] * scale[column], np.zeros(count)
        np.maximum.at(norm, row, size)
        np.maximum.at(norm, column, size)
        scale /= np.sqrt(np.where(norm > 0, norm, 1.0))
    K = sp.csc_array((entries.data * scale[row] * scale[column], (row, column)), shape=K.shape)
    rhs = (scale * rhs.T).T
    # The shift makes redundant rows harmless; refinement removes its effect on the others.
    shift = np.where(np.arange(count) < variables, 1e-15, -1e-15)
    try:
        factor = splu(sp.csc_array(K + sp.diags_array(shift)))
    except RuntimeError:
        return None
    solution = np.zeros(rhs.shape)
    for _ in range(4):
        solution += factor.solve(rhs - K @ solution)
    allowed = _TOLERANCE * np.maximum(np.abs(rhs).max(axis=0), np.abs(solution).max(axis=0))
    accurate = (np.abs(rhs - K @ solution).max(axis=0) <= allowed).all()
    return (scale * solution.T).T if accurate else None
