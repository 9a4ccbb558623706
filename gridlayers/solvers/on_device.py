"""The ``"torch"`` solver: tensor operations on the data's device, with ``"auto"`` behind them."""

import threading
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from gridlayers.errors import GridError
from gridlayers.solvers.adjoint import data_gradient
from gridlayers.solvers.autograd.constants import Constant, Rows
from gridlayers.solvers.base import Gradients, KKTSolve, Solver
from gridlayers.solvers.boxform import BoxForm
from gridlayers.solvers.interface import AccuracyError, Array, Call, Pattern, Status
from gridlayers.solvers.joint.batch import Batch
from gridlayers.solvers.joint.boxes import Layout
from gridlayers.solvers.quadratic import QuadraticSolver, Saved


class _Solved:
    """A batch's data, and its points as ``[entries, scenarios]``."""

    def __init__(self, vectors: Gradients, points: Tensor, call: Call) -> None:
        self.vectors, self.points, self.barrier = vectors, points, call.barrier
        self.solved, self.central = call.status <= Status.FALLBACK, not call.barrier


class _Gather(NamedTuple):
    target: Rows
    source: Rows
    scale: Constant


class TorchSolver(Solver):
    """Solves with the joint method's block algebra. Only a scenario that fails goes to the CPU."""

    smooths = one_sided = True

    def prepare(self, pattern: Pattern) -> None:
        super().prepare(pattern)
        if not pattern.is_quadratic or (pattern.p_row != pattern.p_column).any():
            raise GridError(
                "solver='torch' needs linear constraints, and costs that are sums of linear and "
                "squared terms; use 'auto'"
            )
        self.form = form = BoxForm(pattern)
        self._constants = Constant(form.constants[:, None])
        self._gathers = [
            _Gather(Rows(target), Rows(source), Constant(scale[:, None]))
            for target, source, scale in form.gathers
        ]
        self._primal, self._dual = Rows(form.primal_index), Rows(form.dual_index)
        self._dual_scale = Constant(form.dual_scale[:, None])
        self._entries = Rows(form.a_row), Rows(form.a_column)
        self._layouts: dict[torch.device, Layout] = {}
        self._busy = threading.RLock()  # A layout's blocks are work space.

    def runs_on(self, device: torch.device) -> bool:
        return True

    @cached_property
    def _host(self) -> QuadraticSolver:
        host = QuadraticSolver(batched=True, warm_start=False)
        host.prepare(self.pattern)
        return host

    def _batch(self, vectors: Gradients) -> Batch:
        q = vectors[1]
        if q.device not in self._layouts:
            self._layouts[q.device] = Layout(self.form, q.device)
        flat = self._constants.beside(q).repeat(1, len(q))
        for (target, source, scale), vector in zip(self._gathers, vectors, strict=True):
            flat.index_copy_(0, target.beside(q), source.of(vector.T) * scale.beside(q))
        return Batch(self._layouts[q.device], self.form.data(flat))

    def solve(self, P: Tensor, q: Tensor, A: Tensor, call: Call) -> tuple[Tensor, Tensor, _Solved]:
        with self._busy, torch.inference_mode(False), torch.no_grad():
            points, solved, iterations = self._batch((P, q, A)).solve()
        *passed, total = torch.cat([solved, iterations.sum()[None]]).tolist()
        self.count(iterations=int(total))
        call.status = np.where(passed, Status.SOLVED, Status.FAILED)
        if len(rows := np.flatnonzero(call.status)):
            again = Call(allow_fallback=call.allow_fallback)
            found = self._host.solve(P[rows].cpu(), q[rows].cpu(), A[rows].cpu(), again)[2]
            points[:, rows] = torch.from_numpy(found.points.T).to(points)
            call.status[rows] = np.maximum(again.status, Status.FALLBACK)
        return *self._as_cone(points), _Solved((P, q, A), points, call)

    def _as_cone(self, points: Tensor) -> tuple[Tensor, Tensor]:
        return self._primal.of(points).T, (
            self._dual.of(points) * self._dual_scale.beside(points)
        ).T

    def _on_host(self, saved: _Solved, rows: Array, barrier: float = 0.0) -> Saved:
        vectors = tuple(np.ascontiguousarray(v[rows].numpy(force=True).T) for v in saved.vectors)
        points = np.asfortranarray(saved.points[:, rows].numpy(force=True).T)
        return Saved(vectors, points, saved.solved[rows], barrier)

    def _centre(self, saved: _Solved) -> Tensor:
        """The points at which derivatives are taken."""
        with self._busy, torch.inference_mode(False), torch.no_grad():
            if not saved.central:
                points, solved, _ = self._batch(saved.vectors).solve(saved.barrier)
                if len(rows := np.flatnonzero(saved.solved & ~np.array(solved.tolist()))):
                    found = self._host.smoothed(self._on_host(saved, rows, saved.barrier))
                    points[:, rows] = torch.from_numpy(found.T).to(points)
                    self.count(gradient_fallbacks=len(rows))
                saved.points, saved.central = points, True
        return saved.points

    def centred(self, saved: _Solved) -> tuple[Tensor, Tensor]:
        return self._as_cone(self._centre(saved))

    def derivative(self, d_primal: Tensor, d_dual: Tensor, saved: _Solved) -> Gradients:
        form, points = self.form, self._centre(saved)
        given = torch.zeros_like(points).index_copy_(0, self._primal.beside(points), d_primal.T)
        given.index_copy_(0, self._dual.beside(points), d_dual.T * self._dual_scale.beside(points))
        with self._busy, torch.inference_mode(False), torch.no_grad():
            point = form.point(points)
            adjoint, accurate = self._batch(saved.vectors).adjoint(point, form.point(given))
        entries = [each.beside(points) for each in self._entries]
        parts = data_gradient(point, adjoint, entries, [each[:0] for each in entries])
        flat = torch.cat(parts).where(accurate, 0.0)
        dP, dq, dA = gradients = [
            vector.new_zeros(vector.shape[::-1])
            .index_copy_(0, source.beside(flat), target.of(flat) * scale.beside(flat))
            .T
            for (target, source, scale), vector in zip(self._gathers, saved.vectors, strict=True)
        ]
        if len(rows := np.flatnonzero(saved.solved & ~np.array(accurate.tolist()))):
            self.count(gradient_fallbacks=len(rows))
            upstream = d_primal[rows].cpu(), d_dual[rows].cpu()
            try:
                found = self._host.derivative(*upstream, self._on_host(saved, rows))
            except AccuracyError as error:
                raise AccuracyError(int(rows[error.index]), str(error)) from None
            for gradient, part in zip(gradients, found, strict=True):
                gradient[rows] = part.to(gradient)
        return dP, dq, dA

    def linearised(self, saved: _Solved) -> KKTSolve:
        self._centre(saved)
        return self._host.linearised(self._on_host(saved, np.arange(len(saved.solved))))
