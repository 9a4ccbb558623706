"""The shortest solution of sparse linear equations, which may depend on one another."""

from typing import Any

import numpy as np
import qdldl
import scipy.sparse as sp

from gridlayers.solvers.interface import Array

# The shift covers dependent equations, such as an island's angles. Refinement removes its error.
_REGULARISATION, _REFINEMENTS = 1e-12, 4


class LeastNorm:
    """Keeps its last factorisation, since one scenario's matrix is usually the next one's too."""

    def __init__(self) -> None:
        self._key: tuple[Any, ...] = ()
        self._factors: Any = None

    def solve(self, matrix: sp.csr_array, target: Array, tolerance: Array) -> Array:
        """The shortest step with ``matrix @ step`` near ``target``; zero if none is found.

        Refinement ends once each equation is met within its ``tolerance``.
        """
        key = matrix.shape, matrix.data.tobytes(), matrix.indices.tobytes(), matrix.indptr.tobytes()
        if key != self._key:
            self._key = key
            self._factorise(matrix)
        step, left, used = np.zeros(matrix.shape[1]), target, self._used
        for _ in range(_REFINEMENTS if self._factors else 0):
            better = step.copy()
            solution = self._factors.solve(np.append(np.zeros(len(used)), self._scale * left))
            better[used] += solution[: len(used)]
            still = target - matrix @ better
            if not np.linalg.norm(self._scale * still) < np.linalg.norm(self._scale * left):
                break
            step, left = better, still
            if (np.abs(left) <= tolerance).all():
                break
        return step

    def _factorise(self, matrix: sp.csr_array) -> None:
        """Factorise ``[I M'; M -shift]``, with rows of unit length and no empty column."""
        norm = np.sqrt(matrix.multiply(matrix).sum(axis=1))
        self._scale = np.divide(1.0, norm, out=np.zeros(len(norm)), where=norm > 0)
        self._used = np.flatnonzero(np.bincount(matrix.indices, matrix.data != 0, matrix.shape[1]))
        scaled = sp.diags_array(self._scale) @ matrix[:, self._used]
        shift = -_REGULARISATION * sp.eye_array(len(norm))
        blocks = [[sp.eye_array(len(self._used)), scaled.T], [None, shift]]
        try:
            self._factors = qdldl.Solver(sp.csc_matrix(sp.block_array(blocks)), upper=True)
        except (RuntimeError, ValueError):
            self._factors = None
