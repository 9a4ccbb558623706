"""The ``"diffcp"`` solver, for any cone program: diffcp's Clarabel forward, one scenario at a time.

The backward pass is diffcp's too, the derivative of the projection onto the cone. With
``v = y - s`` and ``D`` that derivative, it solves

    [P     A'   ] [alpha]   [gx  ]
    [D A   D - I] [beta ] = [D gy]

directly, because diffcp's own iterative solve takes no quadratic objective, and on grids stops
several per cent short of the gradient without saying so.
"""

from typing import Any, NamedTuple

import diffcp
import numpy as np
import scipy.sparse as sp
import torch
from cvxpy.reductions.solvers.conic_solvers.scs_conif import dims_to_solver_dict
from diffcp import _diffcp
from torch import Tensor

from gridlayers.errors import GridError
from gridlayers.solvers.base import Gradients, Solver
from gridlayers.solvers.boxform import mirrored_rows
from gridlayers.solvers.conic import ConeProgram
from gridlayers.solvers.interface import NARROW, AccuracyError, Array, Call, Pattern, Status
from gridlayers.solvers.linear import solve_kkt

_SETTINGS = {"tol_gap_abs": 1e-10, "tol_gap_rel": 1e-13, "tol_feas": 1e-8, "max_threads": 1}
# Clarabel's default regularisation is too strong for some grids and a weak one fails on others.
_REGULARISATIONS = (1e-8, 1e-10, 1e-7)


class _Saved(NamedTuple):
    program: ConeProgram
    x: Array
    y: Array
    s: Array
    solved: Array


class DiffcpSolver(Solver):
    """Handles linear, second-order and exponential cones."""

    def prepare(self, pattern: Pattern) -> None:
        super().prepare(pattern)
        if pattern.cones.psd or pattern.cones.p3d or pattern.cones.pnd:
            raise GridError("semidefinite and power cones are not supported in a dispatch model")
        cones = dims_to_solver_dict(pattern.cones)
        self._cones = {key: cones[key] for key in ("z", "l", "q", "ep")}
        linear = np.arange(pattern.cones.zero, pattern.cones.zero + pattern.cones.nonneg)
        kept, mirror = mirrored_rows(pattern, linear)
        self._pairs = np.stack([kept, mirror])[:, mirror >= 0]
        self._block = np.array([1] * (cones["z"] + cones["l"]) + cones["q"] + [3] * cones["ep"])

    def _matrices(self, program: ConeProgram, row: int) -> tuple[Any, Any]:
        pattern, n = self.pattern, self.pattern.variables
        P = sp.csc_matrix((program.P[row].numpy(), (pattern.p_row, pattern.p_column)), (n, n))
        entries = program.A[row].numpy(), (pattern.a_row, pattern.a_column)
        return P, sp.csc_matrix(entries, (pattern.rows, n))

    def solve(self, P: Tensor, q: Tensor, A: Tensor, call: Call) -> tuple[Tensor, Tensor, _Saved]:
        program = ConeProgram.unpack(self.pattern, P, q, A)
        x, (y, s) = np.zeros(program.q.shape), np.zeros((2, *program.b.shape))
        call.status = np.full(len(x), Status.FAILED, dtype=np.int64)
        infeasible = np.zeros(len(x), dtype=bool)
        for regularisation in _REGULARISATIONS:
            for row in np.flatnonzero(call.status > Status.FALLBACK):
                x[row], y[row], s[row], infeasible[row] = self._one(program, row, regularisation)
            call.status = program.status(*map(torch.from_numpy, (x, y, s)), infeasible)
        solved = call.status == Status.SOLVED
        x[~solved], y[~solved] = 0.0, 0.0
        # Where a pair of limits meet, only the side with the larger multiplier binds.
        meet = s[:, self._pairs].sum(axis=1, keepdims=True) <= NARROW
        y[:, self._pairs] -= meet * y[:, self._pairs].min(axis=1, keepdims=True)
        s[:, self._pairs] = np.where(meet, y[:, self._pairs] == 0, s[:, self._pairs])
        return torch.tensor(x), torch.tensor(y), _Saved(program, x, y, s, solved)

    def _one(self, program: ConeProgram, row: int, regularisation: float) -> tuple[Any, ...]:
        P, A = self._matrices(program, row)
        result = diffcp.cone_program.solve_internal(
            A,
            program.b[row].numpy(),
            program.q[row].numpy(),
            self._cones,
            solve_method="Clarabel",
            P=sp.triu(P, format="csc"),
            static_regularization_constant=regularisation,
            **_SETTINGS,
        )
        return result["x"], result["y"], result["s"], "Infeasible" in result["info"]["status"]

    def _projection_derivative(self, v: Array) -> sp.csr_array:
        """The derivative as a matrix. It is block diagonal, so few products reveal all of it."""
        cones = diffcp.cones.parse_cone_dict_cpp(diffcp.cones.parse_cone_dict(self._cones))
        operator = _diffcp.dprojection(v, cones, True)
        first = np.repeat(np.cumsum(self._block) - self._block, self._block)
        size, place = np.repeat(self._block, self._block), np.arange(len(v)) - first
        D = sp.csr_array((len(v), len(v)))
        for k in range(self._block.max()):
            rows = np.flatnonzero(size > k)
            values = operator.matvec((place == k).astype(float))[rows]
            D += sp.csr_array((values, (rows, first[rows] + k)), shape=D.shape)
        return D

    def derivative(self, d_primal: Tensor, d_dual: Tensor, saved: _Saved) -> Gradients:
        (program, x, y, s, solved), pattern = saved, self.pattern
        alpha, beta = np.zeros_like(x), np.zeros_like(y)
        for row in np.flatnonzero(solved):
            (P, A), D = self._matrices(program, row), self._projection_derivative(y[row] - s[row])
            K = sp.block_array([[P, A.T], [D @ A, D - sp.eye_array(pattern.rows)]])
            rhs = np.concatenate([d_primal[row].numpy(), D @ d_dual[row].numpy()])
            solution = solve_kkt(K, rhs, pattern.variables)
            if solution is None:
                raise AccuracyError(row, "its KKT system is singular")
            alpha[row], beta[row] = np.split(solution, [pattern.variables])
        return program.gradients(*map(torch.from_numpy, (x, y, alpha, beta)))
