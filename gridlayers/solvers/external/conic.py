"""The base of the conic solvers, with an adjoint that works for any cone that diffcp knows.

With ``v = y - s`` and ``D`` the derivative of the projection onto the dual cone at ``v``, solve

    [P     A'   ] [alpha]   [gx  ]
    [D A   D - I] [beta ] = [D gy].

``D`` is diffcp's. The solve is direct, because diffcp's own iterative one takes no quadratic
objective, and on grids stops well short of the gradient without saying so.
"""

from abc import abstractmethod
from functools import partial
from typing import Any, NamedTuple

import diffcp
import numpy as np
import scipy.sparse as sp
import torch
from cvxpy.reductions.solvers.conic_solvers.scs_conif import dims_to_solver_dict
from diffcp import _diffcp
from torch import Tensor

from gridlayers.errors import GridError
from gridlayers.solvers.base import KKTSolve, Solver
from gridlayers.solvers.checks.certificate import proves_infeasible
from gridlayers.solvers.checks.conic import ConeProgram, largest
from gridlayers.solvers.external.programs import QP
from gridlayers.solvers.interface import NARROW, AccuracyError, Array, Call, Pattern, Status
from gridlayers.solvers.limits import huge_beside
from gridlayers.solvers.linear import solve_kkt
from gridlayers.solvers.rows import mirrored_rows


class Solution(NamedTuple):
    """A batch's solution; ``solved`` is ``[B, 1]``, and ``meet`` marks pairs of equal limits."""

    program: ConeProgram
    x: Tensor
    y: Tensor
    s: Tensor
    solved: Tensor
    meet: Tensor


class ConicSolver(Solver):
    """Handles linear, second-order and exponential cones."""

    def prepare(self, pattern: Pattern) -> None:
        super().prepare(pattern)
        if pattern.cones.psd or pattern.cones.p3d or pattern.cones.pnd:
            raise GridError("semidefinite and power cones are not supported in a dispatch model")
        cones = dims_to_solver_dict(pattern.cones)
        self.cones = {key: cones[key] for key in ("z", "l", "q", "ep")}
        kept, mirror = mirrored_rows(pattern, np.arange(cones["z"], cones["z"] + cones["l"]))
        self.pairs = np.stack([kept, mirror])[:, mirror >= 0]
        self._block = np.array([1] * (cones["z"] + cones["l"]) + cones["q"] + [3] * cones["ep"])

    @abstractmethod
    def solve_program(self, program: ConeProgram, call: Call) -> tuple[Solution, Any]:
        """Return the solution, and whatever else the solver's own derivative needs."""

    def solve(self, P: Tensor, q: Tensor, A: Tensor, call: Call) -> tuple[Tensor, Tensor, Any]:
        """Solve without the remote limits, and again with them where they turn out to matter."""
        program, cones = ConeProgram.unpack(self.pattern, P, q, A), self.pattern.cones
        number = torch.arange(self.pattern.rows, device=q.device)
        demand = largest(program.b[:, : cones.zero])[:, None]
        linear = (number >= cones.zero) & (number < cones.zero + cones.nonneg)
        remote = linear & (program.b > huge_beside(demand))
        saved = self.solve_program(program.without(remote), call)
        failed = torch.as_tensor(call.status == Status.FAILED, device=q.device)[:, None]
        matter = (remote & (failed | (program.times_a(saved[0].x) > program.b))).any(dim=1)
        if matter.any():
            saved = self.solve_program(program.without(remote & ~matter[:, None]), call)
        return saved[0].x.clone(), saved[0].y.clone(), saved

    def status(
        self, program: ConeProgram, x: Tensor, y: Tensor, s: Tensor, doubted: Array
    ) -> Array:
        """Each scenario's :class:`Status`. The solver has called the ``doubted`` infeasible."""
        status = np.where(program.accurate(x, y, s), Status.SOLVED, Status.FAILED).astype(np.int64)
        for row in np.flatnonzero(doubted & (status == Status.FAILED)).tolist():
            if self._proves_infeasible(program, row, y[row].numpy(force=True)):
                status[row] = Status.INFEASIBLE
        return status

    def _proves_infeasible(self, program: ConeProgram, row: int, y: Array) -> bool:
        """Weighted by a point of their dual cone, the conic rows add up to one linear row."""
        if not np.isfinite(y).all():
            return False
        y = diffcp.cones.pi(y, diffcp.cones.parse_cone_dict(self.cones), dual=True)
        linear, count = self.cones["z"] + self.cones["l"], self.pattern.variables
        conic = sp.csr_array([np.where(np.arange(len(y)) < linear, 0.0, y)])
        rows = sp.vstack([sp.eye_array(linear, len(y)), conic], format="csr")
        A, b = rows @ self.matrices(program, row)[1], rows @ program.b[row].numpy(force=True)
        low = np.where(np.arange(len(b)) < self.cones["z"], b, -np.inf)
        endless = np.full(count, np.inf)
        relaxed = QP(np.zeros(count), sp.csr_array(A), low, b, -endless, endless)
        return proves_infeasible(relaxed, np.append(y[:linear], 1.0))

    def solution(
        self, program: ConeProgram, x: Tensor, y: Tensor, s: Tensor, status: Array
    ) -> Solution:
        """Blank the unsolved scenarios, and where two limits meet let only the dearer one bind."""
        solved = torch.as_tensor(status == Status.SOLVED, device=x.device)[:, None]
        x, y, s = (part.detach().where(solved, 0.0) for part in (x, y, s))
        meet = s[:, self.pairs].sum(dim=1, keepdim=True) <= NARROW
        y[:, self.pairs] -= meet * y[:, self.pairs].amin(dim=1, keepdim=True)
        s[:, self.pairs] = torch.where(meet, (y[:, self.pairs] == 0).to(s), s[:, self.pairs])
        return Solution(program, x, y, s, solved, meet)

    def matrices(self, program: ConeProgram, row: int) -> tuple[Any, Any]:
        """One scenario's ``P`` and ``A``."""
        pattern, n = self.pattern, self.pattern.variables
        P = program.P[row].numpy(force=True), (pattern.p_row, pattern.p_column)
        A = program.A[row].numpy(force=True), (pattern.a_row, pattern.a_column)
        return sp.csc_matrix(P, (n, n)), sp.csc_matrix(A, (pattern.rows, n))

    def adjoint(self, solution: Solution, row: int, gx: Tensor, gy: Tensor) -> tuple[Tensor, ...]:
        """One scenario's ``alpha`` and ``beta``, computed on the CPU."""
        rhs = torch.cat([gx[row], gy[row]]).numpy(force=True)
        result = torch.from_numpy(self.solve_many((solution,), row, rhs[None])[0])
        return result.to(gx.device).split([gx.shape[1], gy.shape[1]])

    def linearised(self, saved: Any) -> KKTSolve:
        return partial(self.solve_many, saved)

    def solve_many(self, saved: tuple[Any, ...], row: int, rhs: Array) -> Array:
        """One scenario's ``[alpha, beta]`` for each row ``[gx, gy]``, from one factorisation."""
        solution, count = saved[0], self.pattern.variables
        P, A = self.matrices(solution.program, row)
        D = self._projection_derivative((solution.y[row] - solution.s[row]).numpy(force=True))
        K = sp.block_array([[P, A.T], [D @ A, D - sp.eye_array(A.shape[0])]])
        result = solve_kkt(K, np.vstack([rhs.T[:count], D @ rhs.T[count:]]), count)
        if result is None:
            raise AccuracyError(row, "its KKT system is singular, so the loss is at a jump")
        return result.T

    def _projection_derivative(self, v: Array) -> sp.csr_array:
        """The derivative as a matrix. It is block diagonal, so few products reveal all of it."""
        cones = diffcp.cones.parse_cone_dict_cpp(diffcp.cones.parse_cone_dict(self.cones))
        operator = _diffcp.dprojection(v, cones, True)
        first = np.repeat(np.cumsum(self._block) - self._block, self._block)
        size, place = np.repeat(self._block, self._block), np.arange(len(v)) - first
        D = sp.csr_array((len(v), len(v)))
        for k in range(self._block.max()):
            rows = np.flatnonzero(size > k)
            values = operator.matvec((place == k).astype(float))[rows]
            D += sp.csr_array((values, (rows, first[rows] + k)), shape=D.shape)
        return D
