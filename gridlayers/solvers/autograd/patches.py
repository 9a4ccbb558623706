"""Equivalents of two steps of cvxpy's canonicalisation, for models with millions of entries."""

import copy
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import SimpleNamespace
from typing import Any

import numpy as np
import scipy.sparse as sp
from cvxpy.lin_ops.backends.coo_backend import CooTensor
from cvxpy.reductions.solvers.conic_solvers.conic_solver import ConicSolver
from cvxpy.reductions.utilities import ReducedMat

_PATCHING = threading.RLock()
_FORMAT = vars(ConicSolver)["format_constraints"].__func__


@contextmanager
def lean_canonicalisation() -> Iterator[None]:
    """Have cvxpy use the functions below, for a while."""
    with _PATCHING:
        originals = CooTensor.tocoo, vars(ConicSolver)["format_constraints"]
        CooTensor.tocoo, ConicSolver.format_constraints = _tocoo, classmethod(_format_constraints)
        try:
            yield
        finally:
            CooTensor.tocoo, ConicSolver.format_constraints = originals


def _tocoo(tensor: Any) -> sp.coo_array:
    """``CooTensor.tocoo`` without going through CSR.

    For a parameter of ``n`` entries the original allocates ``n**2`` row pointers: over 9 GB for
    the marginal costs of one day of a 1,400-generator grid.
    """
    rows = tensor.param_idx * tensor.m + tensor.row
    matrix = sp.coo_array((tensor.data, (rows, tensor.col)), shape=tensor.stacked_shape, copy=True)
    matrix.sum_duplicates()
    return matrix


def _format_constraints(solver: Any, program: Any, exp_cone_order: Any) -> Any:
    """``ConicSolver.format_constraints``, which reorders the rows and negates some.

    The original reshapes the whole tensor, and overflows once rows times variables times parameter
    entries exceed ``2**63``, as in an hourly year of 33 buses. Here it is only given the rows'
    numbers, and the tensor's entries follow those.
    """
    if not program.constraints:
        return _FORMAT(solver, program, exp_cone_order)
    count = program.A.shape[0] // (program.x.size + 1)
    numbers, formatted = copy.copy(program), copy.copy(program)
    numbers.x, numbers.A = SimpleNamespace(size=0), sp.csc_array(np.arange(1.0, count + 1)[:, None])
    moved = _FORMAT(solver, numbers, exp_cone_order).A.toarray().ravel()
    source = np.abs(moved).astype(np.int64) - 1
    shift, sign = np.zeros(count, dtype=np.int64), np.ones(count)
    shift[source], sign[source] = np.arange(count) - source, np.sign(moved)

    A = sp.csc_array(program.A)
    row = A.indices % count
    entries = A.data * sign[row], A.indices + shift[row], A.indptr.copy()
    formatted.A, formatted.formatted = sp.csc_array(entries, shape=A.shape), True
    formatted.reduced_A = ReducedMat(formatted.A, program.x.size)
    return formatted
