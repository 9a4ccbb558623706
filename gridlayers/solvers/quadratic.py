"""The ``"auto"`` and ``"piqp"`` solvers: a chain of methods forward, and the KKT adjoint back."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from gridlayers.errors import GridError
from gridlayers.solvers import single
from gridlayers.solvers.adjoint import adjoint
from gridlayers.solvers.base import Gradients, Solver
from gridlayers.solvers.boxform import BoxForm
from gridlayers.solvers.interface import AccuracyError, Array, Call, Pattern, Status
from gridlayers.solvers.kernel.batch import Kernel
from gridlayers.solvers.warm import WarmStarts


class _Saved(NamedTuple):
    vectors: list[Array]
    points: Array
    solved: Array
    barrier: float


class QuadraticSolver(Solver):
    """Tries the batched kernel (if ``batched``), then PIQP, then Clarabel.

    The kernel needs a diagonal ``P``; other programs start at PIQP.
    """

    def __init__(self, batched: bool, warm_start: bool) -> None:
        super().__init__()
        self._batched, self._warm_start = batched, warm_start

    def prepare(self, pattern: Pattern) -> None:
        super().prepare(pattern)
        if not pattern.is_quadratic:  # The presolve would read a cone's rows as linear ones.
            raise GridError("cvxpy wrote this model with cones; use solver='diffcp'")
        self.form = BoxForm(pattern)
        self.kernel = None if len(self.form.coupling[0]) else Kernel(self.form)
        self.warm_starts = WarmStarts(self.form.point_size)

    def solve(self, P: Tensor, q: Tensor, A: Tensor, call: Call) -> tuple[Tensor, Tensor, _Saved]:
        form = self.form
        vectors = [np.ascontiguousarray(vector.numpy().T) for vector in (P, q, A)]
        points = np.empty((len(q), form.point_size))
        status = call.status = np.full(len(q), int(Status.FAILED))
        kernel = self.kernel if self._batched else None
        keys = call.keys if kernel and self._warm_start else None
        if kernel:
            warm = np.zeros(len(q), bool) if keys is None else self.warm_starts.recall(keys, points)
            status[:], iterations = kernel.solve(vectors, points, warm, 0.0, call.relative_gap)
            self.count(iterations=iterations, warm_starts=warm)
        solved = status == Status.SOLVED
        if not solved.all():
            points[~solved] = 0.0
            for row in np.flatnonzero(status == Status.FAILED).tolist():
                point, outcome = single.solve(form.program(vectors, row), form.boxes)
                points[row] = 0.0 if point is None else np.concatenate(point)
                status[row] = max(outcome, Status.FALLBACK) if kernel else outcome
            solved = status <= Status.FALLBACK
        if keys is not None:
            self.warm_starts.remember(keys, points, solved)
        primal = points.take(form.primal_index, axis=1)
        dual = points.take(form.dual_index, axis=1)
        dual *= form.dual_scale
        saved = _Saved(vectors, points, solved, call.barrier)
        return torch.from_numpy(primal), torch.from_numpy(dual), saved

    def derivative(self, d_primal: Tensor, d_dual: Tensor, saved: _Saved) -> Gradients:
        form, (vectors, points, solved, barrier) = self.form, saved
        upstream = np.ascontiguousarray(d_primal.numpy()), np.ascontiguousarray(d_dual.numpy())
        gradients = [np.zeros_like(vector) for vector in vectors]
        rows = np.flatnonzero(solved)
        if barrier > 0:
            points = self._smoothed(saved)
        if self.kernel:
            rows = rows[~self.kernel.differentiate(vectors, points, upstream, gradients, rows)]
        for row in rows.tolist():
            flat = np.zeros(form.point_size)
            flat[form.primal_index] = upstream[0][row]
            flat[form.dual_index] = upstream[1][row] * form.dual_scale
            if not np.isfinite(flat).all():  # As in any layer, a NaN from the loss is passed on.
                for gradient in gradients:
                    gradient[:, row] = np.nan
                continue
            program = form.program(vectors, row)
            result = adjoint(form, program, form.point(points[row]), form.point(flat))
            if result is None:
                raise AccuracyError(row, "its KKT system is singular, so the loss is at a jump")
            form.scatter(result, gradients, row)
            self.count(gradient_fallbacks=self.kernel is not None)
        dP, dq, dA = (torch.from_numpy(gradient).T for gradient in gradients)
        return dP, dq, dA

    def _smoothed(self, saved: _Saved) -> Array:
        """The points on the central path at which smoothed gradients are taken."""
        if self.kernel is None:
            raise AccuracyError(0, "smoothing needs costs that do not couple variables")
        points = saved.points.copy()
        status, _ = self.kernel.solve(saved.vectors, points, saved.solved, saved.barrier)
        for row in np.flatnonzero(saved.solved & (status != Status.SOLVED)):
            points[row] = saved.points[row]
            self.count(gradient_fallbacks=1)
        return points
