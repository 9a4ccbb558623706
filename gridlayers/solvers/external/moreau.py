"""The ``"moreau"`` solver, which solves on the device that the data are on."""

import threading
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from gridlayers.errors import GridError, require
from gridlayers.solvers.base import Gradients
from gridlayers.solvers.checks.conic import ConeProgram, largest
from gridlayers.solvers.external.conic import ConicSolver, Solution
from gridlayers.solvers.interface import Array, Call, Pattern

_GRADIENT_TOLERANCE = 1e-7
_REFINEMENTS = 8


class _Graph(NamedTuple):
    """Moreau's own graph, from ``q`` and ``b`` to ``x`` and ``y``."""

    inputs: list[Tensor]
    outputs: list[Tensor]


class MoreauSolver(ConicSolver):
    """Calls Moreau's interior-point method, and its own backward pass, and checks both.

    The program is canonicalised as for Clarabel: through cvxpylayers' own Moreau interface, plain
    nonnegativity constraints are lost.
    """

    runs_on_device = True

    def prepare(self, pattern: Pattern) -> None:
        super().prepare(pattern)
        self._moreau, self._torch = require("moreau", "moreau"), require("moreau.torch", "moreau")
        self._p_order = np.lexsort((pattern.p_column, pattern.p_row))
        self._a_order = np.lexsort((pattern.a_column, pattern.a_row))
        self._solvers: dict[torch.device, Any] = {}
        self._busy = threading.Lock()  # A Moreau solver holds the data of the call in progress.

    def _solver(self, device: torch.device) -> Any:
        if device not in self._solvers:
            moreau, pattern, cones = self._moreau, self.pattern, self.pattern.cones
            on_gpu = device.type == "cuda"
            if on_gpu and not moreau.device_available("cuda"):
                raise GridError(
                    "the data are on a GPU, but Moreau's CUDA back end is not installed"
                )
            tolerances = moreau.IPMSettings(tol_gap_abs=1e-9, tol_gap_rel=1e-11)
            self._solvers[device] = self._torch.Solver(
                pattern.variables,
                pattern.rows,
                *_csr(pattern.p_row, pattern.p_column, self._p_order, pattern.variables),
                *_csr(pattern.a_row, pattern.a_column, self._a_order, pattern.rows),
                cones=moreau.Cones(
                    num_zero_cones=cones.zero,
                    num_nonneg_cones=cones.nonneg,
                    so_cone_dims=list(cones.soc),
                    num_exp_cones=cones.exp,
                ),
                # Moreau's default picks an active-set method that returns zeros on small grids.
                settings=moreau.Settings(
                    solver="ipm",
                    device="cuda" if on_gpu else "cpu",
                    device_id=device.index if on_gpu else -1,
                    enable_grad=True,
                    ipm_settings=tolerances,
                ),
            )
        return self._solvers[device]

    def solve_program(self, program: ConeProgram, call: Call) -> tuple[Solution, _Graph]:
        with self._busy, torch.inference_mode(False), torch.enable_grad():
            q, b = leaves = [part.clone().requires_grad_() for part in (program.q, program.b)]
            solver = self._solver(q.device)
            result = solver.solve(program.P[:, self._p_order], program.A[:, self._a_order], q, b)
            x, y, s = (part.reshape(len(q), -1) for part in (result.x, result.z, result.s))
            said = solver.info.status
        names = [status.name for status in (said if isinstance(said, list) else [said])]
        doubted = np.array(["PrimalInfeasible" in name for name in names])
        call.status = self.status(program, x.detach(), y.detach(), s.detach(), doubted)
        return self.solution(program, x, y, s, call.status), _Graph(leaves, [x, y])

    def derivative(self, d_primal: Tensor, d_dual: Tensor, saved: Any) -> Gradients:
        """Moreau's adjoint is regularised, which costs several per cent here, so it is refined.

        A scenario on which that does not converge gets the direct adjoint on the CPU.
        """
        (solution, graph), cones = saved, self.pattern.cones
        program, x, y, s, solved, meet = solution
        number = torch.arange(self.pattern.rows, device=x.device)
        linear = number < cones.zero + cones.nonneg
        slack = linear & (number >= cones.zero) & (y <= s)
        gx, gy = residuals = d_primal.where(solved, 0.0), d_dual.where(solved, 0.0)
        alpha, beta = torch.zeros_like(x), torch.zeros_like(y)
        for _ in range(_REFINEMENTS):
            with self._busy:
                dq, db = torch.autograd.grad(graph.outputs, graph.inputs, residuals, True)
            db[:, self.pairs] -= meet * db[:, self.pairs].flip(1)
            alpha -= dq.where(solved, 0.0)
            beta += db.where(solved & ~slack, 0.0)
            residuals, error = _residuals(program, linear & ~slack, alpha, beta, gx, gy)
            if (accurate := error <= _GRADIENT_TOLERANCE).all():
                break
        for row in (~accurate).nonzero().flatten().tolist():
            alpha[row], beta[row] = self.adjoint(solution, row, gx, gy)
            self.count(gradient_fallbacks=1)
        return program.gradients(x, y, alpha, beta)


def _residuals(
    program: ConeProgram, binding: Tensor, alpha: Tensor, beta: Tensor, gx: Tensor, gy: Tensor
) -> tuple[tuple[Tensor, Tensor], Tensor]:
    """Residuals of ``P alpha + A' beta = gx`` and, on binding linear rows, ``A alpha = gy``."""
    size = program.magnitudes()
    columns = gx - program.times_p(alpha) - program.times_a_transposed(beta)
    rows = (gy - program.times_a(alpha)) * binding
    natural = torch.maximum(largest(gx), largest(beta))[:, None] + 1e-300
    column_error = largest(columns / (natural + size.times_a_transposed(beta.abs())))
    row_error = largest(rows / (natural + largest(gy)[:, None] + size.times_a(alpha.abs())))
    return (columns, rows), torch.maximum(column_error, row_error)


def _csr(row: Array, column: Array, order: Array, rows: int) -> tuple[Tensor, Tensor]:
    offsets = np.searchsorted(row[order], np.arange(rows + 1))
    return torch.from_numpy(offsets), torch.from_numpy(column[order])
