"""The ``"diffcp"`` solver: diffcp's call of Clarabel, one scenario at a time."""

from typing import Any

import diffcp
import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from gridlayers.solvers.base import Gradients
from gridlayers.solvers.checks.conic import ConeProgram
from gridlayers.solvers.external.conic import ConicSolver, Solution
from gridlayers.solvers.interface import Call, Status

# A tighter feasibility tolerance makes Clarabel give up early, not do better.
_SETTINGS = {"tol_gap_abs": 1e-10, "tol_gap_rel": 1e-13, "tol_feas": 1e-8, "max_threads": 1}
# Clarabel's default regularisation, and others for the scenarios on which that fails.
_REGULARISATIONS = (1e-8, 1e-10, 1e-7)


class DiffcpSolver(ConicSolver):
    """Works on the cone program as cvxpy gives it, so it shares no presolve with the others."""

    def solve_program(self, program: ConeProgram, call: Call) -> tuple[Solution, None]:
        x, (y, s) = np.zeros(program.q.shape), np.zeros((2, *program.b.shape))
        point = torch.from_numpy(x), torch.from_numpy(y), torch.from_numpy(s)
        call.status = np.full(len(x), Status.FAILED, dtype=np.int64)
        for regularisation in _REGULARISATIONS:
            rows, doubted = np.flatnonzero(call.status == Status.FAILED), np.zeros(len(x), bool)
            for row in rows.tolist():
                x[row], y[row], s[row], doubted[row] = self._one(program, row, regularisation)
            call.status[rows] = self.status(program, *point, doubted)[rows]
        return self.solution(program, *point, call.status), None

    def _one(self, program: ConeProgram, row: int, regularisation: float) -> tuple[Any, ...]:
        P, A = self.matrices(program, row)
        result = diffcp.cone_program.solve_internal(
            A,
            program.b[row].numpy(),
            program.q[row].numpy(),
            self.cones,
            solve_method="Clarabel",
            P=sp.triu(P, format="csc"),
            static_regularization_constant=regularisation,
            **_SETTINGS,
        )
        return result["x"], result["y"], result["s"], "Infeasible" in result["info"]["status"]

    def derivative(self, d_primal: Tensor, d_dual: Tensor, saved: Any) -> Gradients:
        solution = saved[0]
        alpha, beta = torch.zeros_like(solution.x), torch.zeros_like(solution.y)
        for row in np.flatnonzero(solution.solved).tolist():
            alpha[row], beta[row] = self.adjoint(solution, row, d_primal, d_dual)
        return solution.program.gradients(solution.x, solution.y, alpha, beta)
