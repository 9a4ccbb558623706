"""The ``"moreau"`` solver, which keeps both passes on the device that the data are on."""

import threading
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from gridlayers.errors import GridError, require
from gridlayers.solvers.base import Gradients, Solver
from gridlayers.solvers.conic import ConeProgram, largest
from gridlayers.solvers.interface import AccuracyError, Array, Call, Pattern, Status

_GRADIENT_TOLERANCE = 1e-4


class _Saved(NamedTuple):
    program: ConeProgram
    leaves: list[Tensor]
    x: Tensor
    y: Tensor
    solved: Tensor


class MoreauSolver(Solver):
    """Calls Moreau's interior-point method, and its own backward pass, and checks both.

    The program is canonicalised as for Clarabel: through cvxpylayers' own Moreau interface, plain
    nonnegativity constraints are lost.
    """

    runs_on_device = True

    def prepare(self, pattern: Pattern) -> None:
        super().prepare(pattern)
        self._moreau, self._torch = require("moreau", "moreau"), require("moreau.torch", "moreau")
        if pattern.cones.psd or pattern.cones.pnd:
            raise GridError("semidefinite and n-dimensional power cones are not supported")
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
            tolerances = moreau.IPMSettings(tol_gap_abs=1e-10, tol_gap_rel=1e-12, tol_feas=1e-10)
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
                    power_alphas=list(cones.p3d),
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

    def solve(self, P: Tensor, q: Tensor, A: Tensor, call: Call) -> tuple[Tensor, Tensor, _Saved]:
        program = ConeProgram.unpack(self.pattern, P, q, A)
        with self._busy, torch.inference_mode(False), torch.enable_grad():
            P, q, A, b = leaves = [part.clone().requires_grad_() for part in program[1:]]
            solver = self._solver(q.device)
            result = solver.solve(P[:, self._p_order], A[:, self._a_order], q, b)
            x, y, s = (part.reshape(len(q), -1) for part in (result.x, result.z, result.s))
            said = solver.info.status
        names = [status.name for status in (said if isinstance(said, list) else [said])]
        infeasible = np.array(["PrimalInfeasible" in name for name in names])
        call.status = program.status(x.detach(), y.detach(), s.detach(), infeasible)
        solved = torch.as_tensor(call.status == Status.SOLVED, device=x.device)[:, None]
        saved = _Saved(program, leaves, x, y, solved)
        return x.detach().where(solved, 0.0), y.detach().where(solved, 0.0), saved

    def derivative(self, d_primal: Tensor, d_dual: Tensor, saved: _Saved) -> Gradients:
        program, leaves, x, y, solved = saved
        upstream = [d_primal.where(solved, 0.0), d_dual.where(solved, 0.0)]
        with self._busy:
            found = torch.autograd.grad([x, y], leaves, upstream, retain_graph=True)
        gradients = ConeProgram(self.pattern, *(part.where(solved, 0.0) for part in found))
        # The adjoint's first block row, P alpha + A' beta = gx, with alpha = -dq and beta = db.
        terms = program.times_a_transposed(gradients.b) - program.times_p(gradients.q)
        size = program.magnitudes().times_a_transposed(gradients.b.abs())
        size += torch.maximum(largest(upstream[0]), largest(gradients.b))[:, None]
        wrong = ~((terms - upstream[0]).abs() <= _GRADIENT_TOLERANCE * size).all(dim=1)
        if wrong.any():
            raise AccuracyError(int(wrong.nonzero()[0]), "Moreau's backward pass did not converge")
        return gradients.pack_gradients()


def _csr(row: Array, column: Array, order: Array, rows: int) -> tuple[Tensor, Tensor]:
    offsets = np.searchsorted(row[order], np.arange(rows + 1))
    return torch.from_numpy(offsets), torch.from_numpy(column[order])
