"""The ``"auto"`` and ``"piqp"`` solvers: a chain of methods forward, and the KKT adjoint back."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from gridlayers.errors import GridError
from gridlayers.solvers.adjoint import data_gradient, solve_adjoint
from gridlayers.solvers.base import Gradients, KKTSolve, Solver
from gridlayers.solvers.boxform import BoxForm
from gridlayers.solvers.external import single
from gridlayers.solvers.interface import AccuracyError, Array, Call, Pattern, Status
from gridlayers.solvers.kernel.batch import Kernel
from gridlayers.solvers.warm import WarmStarts


@dataclass
class Saved:
    """A call's data as ``[entries, scenarios]``, and its points as rows in column-major order."""

    vectors: tuple[Array, ...]
    points: Array
    solved: Array
    barrier: float
    centre: Array | None = None


class QuadraticSolver(Solver):
    """Tries the batched kernel (if ``batched``), then PIQP, then Clarabel.

    The kernel needs a diagonal ``P``; other programs start at PIQP.
    """

    one_sided = True

    def __init__(self, batched: bool, warm_start: bool) -> None:
        super().__init__()
        self._batched, self._warm_start = batched, warm_start

    def prepare(self, pattern: Pattern) -> None:
        super().prepare(pattern)
        if not pattern.is_quadratic:  # The presolve would read a cone's rows as linear ones.
            raise GridError("cvxpy wrote this model with cones; use solver='diffcp'")
        self.form = BoxForm(pattern)
        self.kernel = None if len(self.form.coupling[0]) else Kernel(self.form)
        self.smooths = self.kernel is not None
        self.warm_starts = WarmStarts(self.form.point_size)

    def solve(self, P: Tensor, q: Tensor, A: Tensor, call: Call) -> tuple[Tensor, Tensor, Saved]:
        vectors = tuple(np.ascontiguousarray(vector.numpy().T) for vector in (P, q, A))
        primal, dual, saved = self.solve_arrays(vectors, call)
        return torch.from_numpy(primal), torch.from_numpy(dual), saved

    def solve_arrays(self, vectors: tuple[Array, ...], call: Call) -> tuple[Array, Array, Saved]:
        form, size = self.form, vectors[1].shape[1]
        points, warm = np.empty((form.point_size, size)).T, np.zeros(size, dtype=bool)
        kernel = self.kernel if self._batched else None
        keys = call.keys if kernel and self._warm_start else None
        if kernel:
            warm = warm if keys is None else self.warm_starts.recall(keys, points)
            status, iterations = kernel.solve(vectors, points, warm)
            self.count(iterations=iterations, warm_starts=int(np.count_nonzero(warm)))
        else:
            status = np.full(size, int(Status.FAILED))
        call.status, solved = status, status == 0
        if np.count_nonzero(status):
            points[status == Status.INFEASIBLE] = 0.0
            handed_on = (status == Status.FAILED) & (call.allow_fallback or not kernel)
            for row in np.flatnonzero(handed_on).tolist():
                stalled = form.point(points[row]) if kernel else None
                point, outcome = single.solve(form.program(vectors, row), form.boxes, stalled)
                points[row] = 0.0 if point is None else np.concatenate(point)
                status[row] = max(outcome, Status.FALLBACK) if kernel else outcome
            solved = status <= Status.FALLBACK
        if keys is not None:
            self.warm_starts.remember(keys, points, solved)
        return *form.as_cone(points), Saved(vectors, points, solved, call.barrier)

    def derivative(self, d_primal: Tensor, d_dual: Tensor, saved: Saved) -> Gradients:
        form, vectors, points = self.form, saved.vectors, self.smoothed(saved)
        upstream = d_primal.numpy(), d_dual.numpy()
        gradients = [np.zeros_like(vector) for vector in vectors]
        rows = np.flatnonzero(saved.solved)
        if self.kernel:
            rows = rows[~self.kernel.differentiate(vectors, points, upstream, gradients, rows)]
        for row in rows.tolist():
            given = np.hstack([upstream[0][row], upstream[1][row]])
            if not np.isfinite(given).all():  # As in any layer, a NaN from the loss is passed on.
                for gradient in gradients:
                    gradient[:, row] = np.nan
                continue
            adjoint = [part[:, 0] for part in self._adjoint(vectors, points, row, given[None])]
            places = (form.a_row, form.a_column), form.coupling
            form.scatter(data_gradient(form.point(points[row]), adjoint, *places), gradients, row)
            self.count(gradient_fallbacks=int(self.kernel is not None))
        dP, dq, dA = (torch.from_numpy(gradient.T) for gradient in gradients)
        return dP, dq, dA

    def centred(self, saved: Saved) -> tuple[Tensor, Tensor]:
        primal, dual = self.form.as_cone(self.smoothed(saved))
        return torch.from_numpy(primal), torch.from_numpy(dual)

    def linearised(self, saved: Saved) -> KKTSolve:
        points = self.smoothed(saved)

        def solve(row: int, rhs: Array) -> Array:
            alpha, beta, lower, upper = self._adjoint(saved.vectors, points, row, rhs)
            flat = np.vstack([alpha, beta, -lower, upper]).T
            return np.hstack(self.form.as_cone(flat))

        return solve

    def _adjoint(
        self, vectors: tuple[Array, ...], points: Array, row: int, rhs: Array
    ) -> tuple[Array, ...]:
        """One scenario's adjoint by the pivoting LU, for each ``[gx, gy]`` in ``rhs``."""
        form, primal = self.form, len(self.form.primal_index)
        given = np.zeros((form.point_size, len(rhs)))
        given[form.primal_index] = rhs[:, :primal].T
        given[form.dual_index] = (rhs[:, primal:] * form.dual_scale).T
        result = solve_adjoint(
            form.program(vectors, row), form.point(points[row]), form.point(given)
        )
        if result is None:
            raise AccuracyError(row, "its KKT system is singular, so the loss is at a jump")
        return result

    def smoothed(self, saved: Saved) -> Array:
        """The points at which derivatives are taken: on the central path, if there is a barrier."""
        if not saved.barrier:
            return saved.points
        if saved.centre is not None:
            return saved.centre
        if self.kernel is None:
            raise AccuracyError(0, "smoothing needs costs that do not couple variables")
        points = saved.points.copy(order="F")
        status, _ = self.kernel.solve(saved.vectors, points, saved.solved, saved.barrier)
        for row in np.flatnonzero(saved.solved & (status != Status.SOLVED)):
            points[row] = saved.points[row]
            self.count(gradient_fallbacks=1)
        saved.centre = points
        return points
