"""The ``"moreau"`` solver, which solves CUDA tensors on their GPU and all others on the CPU."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from gridlayers.errors import GridError, require
from gridlayers.solvers.base import Gradients
from gridlayers.solvers.checks.conic import ConeProgram, largest
from gridlayers.solvers.external.conic import ConicSolver, Solution
from gridlayers.solvers.interface import Array, Call, Pattern

_GPU = "cuda"
# Refinement goes on to the second residual while it gains, since at the first a gradient can still
# be 1e-4 off: the rows of the angles are as large as the susceptances.
_GRADIENT_TOLERANCE, _GRADIENT_AIM = 1e-7, 1e-10
_REFINEMENTS = 8
# Moreau allocates for one batch size, and begins again at each call with another, backward passes
# included. So solvers are kept for this many: a full batch, an epoch's last, and a validation set.
_KEPT_SOLVERS = 3


class _Graph(NamedTuple):
    """Moreau's own graph, from ``q`` and ``b`` to ``x`` and ``y``."""

    inputs: list[Tensor]
    outputs: list[Tensor]


class MoreauSolver(ConicSolver):
    """Calls Moreau's interior-point method, and its own backward pass, and checks both.

    The program is canonicalised as for Clarabel: through cvxpylayers' own Moreau interface, plain
    nonnegativity constraints are lost.
    """

    def prepare(self, pattern: Pattern) -> None:
        super().prepare(pattern)
        self._moreau, self._torch = require("moreau", "moreau"), require("moreau.torch", "moreau")
        self._p_order = np.lexsort((pattern.p_column, pattern.p_row))
        self._a_order = np.lexsort((pattern.a_column, pattern.a_row))
        self._solvers: dict[tuple[torch.device, int], Any] = {}
        self._busy = threading.Lock()  # A Moreau solver holds the data of the call in progress.

    def runs_on(self, device: torch.device) -> bool:
        if device.type == _GPU and not self._moreau.device_available("cuda"):
            cause = self._moreau.device_error("cuda")
            state = f"did not load ({cause})" if cause else "is not installed"
            raise GridError(
                f"the data are on a GPU, but Moreau's CUDA back end {state}: run "
                'pip install "moreau[cuda12]" or "moreau[cuda13]", or use solver=\'auto\''
            )
        return device.type == _GPU

    @contextmanager
    def _calling(self, device: torch.device) -> Iterator[None]:
        """Set up what a call of Moreau's takes for granted.

        It moves its arguments to the current GPU, whatever its ``device_id``, and passes their
        addresses to kernels on the default stream, for which PyTorch's other streams do not wait.
        It makes its own tensors on the default device, and means the CPU.
        """
        with self._busy, torch.device("cpu"):
            if device.type != _GPU:
                yield
                return
            torch.cuda.synchronize(device)
            with torch.cuda.device(device), torch.cuda.stream(torch.cuda.default_stream(device)):
                yield
            torch.cuda.synchronize(device)

    def _solver(self, device: torch.device, size: int) -> Any:
        """The solver for a batch size. One that is dropped here lives on in its graphs."""
        solver = self._solvers.pop((device, size), None)
        if len(self._solvers) == _KEPT_SOLVERS:
            del self._solvers[next(iter(self._solvers))]
        self._solvers[device, size] = solver or self._new_solver(device, size)
        return self._solvers[device, size]

    def _new_solver(self, device: torch.device, size: int) -> Any:
        moreau, pattern, cones = self._moreau, self.pattern, self.pattern.cones
        on_gpu = device.type == _GPU
        return self._torch.Solver(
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
                batch_size=size,
                enable_grad=True,
                ipm_settings=moreau.IPMSettings(tol_gap_abs=1e-9, tol_gap_rel=1e-11),
            ),
        )

    def solve_program(self, program: ConeProgram, call: Call) -> tuple[Solution, _Graph]:
        with self._calling(program.q.device), torch.inference_mode(False), torch.enable_grad():
            q, b = leaves = [part.clone().requires_grad_() for part in (program.q, program.b)]
            solver = self._solver(q.device, len(q))
            result = solver.solve(program.P[:, self._p_order], program.A[:, self._a_order], q, b)
            x, y, s, said = result.x, result.z, result.s, solver.info.status
        doubted = np.array(["PrimalInfeasible" in status.name for status in said])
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
        before = x.new_full((len(x),), torch.inf)
        for _ in range(_REFINEMENTS):
            with self._calling(x.device):
                dq, db = torch.autograd.grad(graph.outputs, graph.inputs, residuals, True)
            db[:, self.pairs] -= meet * db[:, self.pairs].flip(1)
            alpha -= dq.where(solved, 0.0)
            beta += db.where(solved & ~slack, 0.0)
            residuals, error = _residuals(program, linear & ~slack, alpha, beta, gx, gy)
            accurate = error <= _GRADIENT_TOLERANCE
            if (accurate & ((error <= _GRADIENT_AIM) | (error > before / 2))).all():
                break
            before = error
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
