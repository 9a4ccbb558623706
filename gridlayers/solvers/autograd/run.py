"""One call of a cone layer: its solve, and the derivatives that autograd later asks of it."""

import warnings
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gridlayers.errors import GridWarning
from gridlayers.solvers.autograd.derivatives import Terms
from gridlayers.solvers.autograd.frontend import ConeLayer
from gridlayers.solvers.autograd.transforms import ByScenario
from gridlayers.solvers.base import KKTSolve
from gridlayers.solvers.interface import AccuracyError, Array, Call, Status

# The most solves that a tie-breaker may take to become small beside the solution. It would give
# even an unbounded market a finite answer, which then grows with every solve.
_ROUNDS = 3
_FALLBACK = int(Status.FALLBACK)  # NumPy compares with an enum slowly.
# Prices are at a jump if this relative change of a limit would move them by their whole size.
_JUMP_WIDTH = 1e-4


class Solve:
    """Solves a batch once, and keeps what its derivatives need.

    Under ``vmap`` it sees all mapped batches as one. Derivatives are asked for by ``rows``, the
    position in that batch of the scenario that each belongs to.

    Args:
        barrier: See :class:`Call`.
        device: Where a solver that can choose should work.
        explain: Words an error about the scenario at a position.

    Attributes:
        keys, status: Each scenario's number, if it has one, and its :class:`Status`.
        all_solved: Whether every scenario has a solution.
        data: The three data vectors, laid end to end as ``[entries, scenarios]``.
    """

    def __init__(
        self,
        layer: ConeLayer,
        barrier: float,
        device: torch.device,
        explain: Callable[[Array | None, AccuracyError], Exception],
    ) -> None:
        self._layer, self._barrier, self._explain = layer, barrier, explain
        self._device = device if layer.solver.runs_on(device) else None

    def __call__(
        self, values: Sequence[Tensor], weight: Tensor, keys: Tensor | None, invalid: Tensor | None
    ) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Solve for ``weight``'s batch.

        Returns ``x``, ``y``, the objective per stage and without penalties, and the status.
        """
        return _Solve.record(self, weight, keys, invalid, *values)[:4]

    def _tensor(self, array: Array) -> Tensor:
        tensor = torch.from_numpy(array)
        return tensor if self._device is None else tensor.to(self._device)

    def solve(
        self, values: Sequence[Array], size: int, keys: Array | None, invalid: Array | None
    ) -> tuple[Array, ...]:
        layer, solver = self._layer, self._layer.solver
        self.keys, self.data = keys, layer.mapped(layer.stacked(values, size))
        P, q, A = layer.vectors(self.data)
        self._curvature = layer.cost_curvature(P)
        lowered = layer.ties.plan(P, q, A)
        suspect = None
        for _ in range(_ROUNDS):
            call = Call(keys, self._barrier)
            x, y, self._saved = solver.solve_arrays((P, q, A), call, self._device)
            outgrown = layer.ties.outgrown(x, P, lowered)
            if outgrown is None:
                break
            suspect = outgrown if suspect is None else suspect | outgrown
        status = self.status = call.status
        if suspect is not None:
            status[suspect & (status > _FALLBACK)] = Status.FAILED
        if outgrown is not None:
            status[outgrown] = Status.FAILED
        if invalid is not None:
            status[invalid] = Status.FAILED
        self._solved = status <= _FALLBACK
        solver.count(scenarios=size)
        self.all_solved = True
        if np.count_nonzero(status):
            unsolved = size - int(self._solved.sum())
            solver.count(fallbacks=int((status == _FALLBACK).sum()), unsolved=unsolved)
            self.all_solved = not unsolved
        self._x, self._y, self._q, self._rows = x, y, q, np.arange(size)
        objective = layer.objective(self._curvature, q, x) / layer.stages
        return x, y, objective, status.copy(), self._rows

    @cached_property
    def _linearised(self) -> tuple[Array, KKTSolve]:
        """``[x, y, 1]`` where derivatives are taken, zero if unsolved, and the solve there."""
        solution = np.where(self._solved[:, None], np.hstack([self._x, self._y]), 0.0)
        points, solve = self._layer.solver.linearised(self._saved, solution)
        return np.column_stack([points, self._solved]), solve

    def _each_once(self, rows: Array) -> bool:
        return rows.tobytes() == self._rows.tobytes()

    def _of_objective(self, terms: Terms, rows: Array, scale: Array) -> tuple[Array, Array | None]:
        """The objective's gradient in the data times ``scale``, and in ``x`` if its move counts.

        At the optimum it does not. Smoothed gradients are those of another point, so there it does.
        """
        stages = self._layer.stages
        scale = (scale if self.all_solved else np.where(self._solved[rows], scale, 0.0)) / stages
        direct = terms.of_value(self._x, self._y, None if self._each_once(rows) else rows, scale)
        if not self._barrier:
            return direct, None
        direct[:, terms.in_constraints] = 0.0
        return direct, self._layer.slope(self._curvature, self._q, self._x)[rows] / stages

    def backward(
        self, needed: tuple[bool, ...], rows: Array, dx: Any, dy: Any, d_objective: Any
    ) -> list[Array | None]:
        """The gradients of the ``needed`` parameters. An upstream gradient may be None."""
        terms = self._layer.terms(needed)
        gradient: Any = None
        if d_objective is not None:
            gradient, slope = self._of_objective(terms, rows, d_objective)
            if slope is not None:
                dx = d_objective[:, None] * slope + (0.0 if dx is None else dx)
        if dx is not None or dy is not None:
            dx = np.zeros((len(rows), self._x.shape[1])) if dx is None else dx
            moved = self._adjoint(terms, rows, dx, dy)
            if dy is not None:
                moves = np.abs(moved * self._limits(terms, rows)).max(axis=1, initial=0)
                others = np.abs(dx).sum(axis=1) * np.abs(self._x[rows]).max(axis=1)
                self._warn_of_jumps(rows, moves, np.abs(dy).sum(axis=1), others)
            gradient = moved if gradient is None else gradient + moved
        return self._layer.unstacked(terms.to_parameters(gradient), needed)

    def _adjoint(self, terms: Terms, rows: Array, dx: Array, dy: Array | None) -> Array:
        dy = np.zeros((len(rows), self._y.shape[1])) if dy is None else dy
        if not self._each_once(rows):
            adjoints = self._solve_many(rows, np.hstack([dx, dy]))
            return terms.of_loss(self._linearised[0][rows], np.pad(adjoints, ((0, 0), (0, 1))))
        if not self.all_solved:
            dx, dy = (np.where(self._solved[:, None], d, 0.0) for d in (dx, dy))
        upstream = self._tensor(dx), self._tensor(dy)
        try:
            gradients = self._layer.solver.derivative(*upstream, self._saved)
        except AccuracyError as error:
            raise self._explain(self.keys, error) from None
        return terms.gathered([gradient.numpy(force=True) for gradient in gradients])

    def _solve_many(self, rows: Array, rhs: Array) -> Array:
        """Solve each row's KKT system, factorising once for each scenario."""
        result, finite = np.zeros_like(rhs), np.isfinite(rhs).all(axis=1)
        result[~finite & self._solved[rows]] = np.nan  # As in any layer, a NaN is passed on.
        wanted = np.flatnonzero(rhs.any(axis=1) & finite & self._solved[rows])
        for scenario in np.unique(rows[wanted]).tolist():
            at = wanted[rows[wanted] == scenario]
            try:
                result[at] = self._linearised[1](scenario, rhs[at])
            except AccuracyError as error:
                raise self._explain(self.keys, error) from None
        return result

    def tangents(self, rows: Array, changes: Sequence[Array | None]) -> tuple[Array, ...]:
        """How ``x``, ``y`` and the objective move with the parameters; None is no change."""
        needed = tuple(change is not None for change in changes)
        terms = self._layer.terms(needed)
        change = terms.from_parameters(self._layer.stacked(changes, len(rows))[:-1])
        moves = self._solve_many(rows, terms.pushed(self._linearised[0][rows], change))
        dx, dy = np.hsplit(moves, [self._x.shape[1]])
        limits = self._limits(terms, rows)
        relative = np.abs(change / np.where(limits > 0, limits, np.inf)).max(axis=1, initial=0)
        self._warn_of_jumps(rows, np.abs(dy).max(axis=1) * (relative > 0), relative)
        direct, slope = self._of_objective(terms, rows, np.ones(len(rows)))
        objective = (direct * change).sum(axis=1) + (
            0 if slope is None else (slope * dx).sum(axis=1)
        )
        return dx.copy(), dy.copy(), objective

    def _limits(self, terms: Terms, rows: Array) -> Array:
        """The size of each term's data, at least one; zero for those of the objective."""
        size = np.maximum(np.abs(self.data[terms.entries].T[rows]), 1.0)
        return size * terms.in_constraints

    def _warn_of_jumps(self, rows: Array, moves: Array, scale: Array, others: Any = 0.0) -> None:
        """Warn where ``moves`` dwarfs the duals times ``scale``, plus ``others``."""
        steep = moves * _JUMP_WIDTH > scale * np.abs(self._y[rows]).max(axis=1) + others
        if not self._barrier and (steep := steep & (scale > 0)).any():
            cause = AccuracyError(
                int(rows[steep.argmax()]),
                "its prices are at a jump, where several limits start to bind at once. Move off "
                "that point, or give the layer some smoothing",
            )
            warnings.warn(str(self._explain(self.keys, cause)), GridWarning, stacklevel=2)


def _array(tensor: Tensor | None) -> Any:
    return None if tensor is None else tensor.numpy(force=True)


def _tensors(arrays: Sequence[Array | None]) -> tuple[Any, ...]:
    return tuple([None if array is None else torch.from_numpy(array) for array in arrays])


class _Solve(ByScenario):
    @staticmethod
    def forward(*args: Any) -> tuple[Tensor, ...]:
        run, weight, keys, invalid, *values = args
        arrays = [value.numpy(force=True) for value in values]
        return _tensors(run.solve(arrays, weight.shape[0], _array(keys), _array(invalid)))

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        x, _, _, status, rows = output
        ctx.run = inputs[0]
        ctx.mark_non_differentiable(status, rows)
        ctx.save_for_backward(rows, x)
        ctx.save_for_forward(rows, x)
        ctx.set_materialize_grads(False)

    @staticmethod
    def backward(ctx: Any, *upstream: Any) -> tuple[Any, ...]:
        if all(gradient is None for gradient in upstream[:3]):
            return (None,) * len(ctx.needs_input_grad)
        needed = ctx.needs_input_grad[4:]
        gradients = _Backward.call(ctx.run, needed, *ctx.saved_tensors, *upstream[:3])
        return None, None, None, None, *gradients

    @staticmethod
    def jvp(ctx: Any, *changes: Any) -> tuple[Any, ...]:
        return *_Tangents.call(ctx.run, *ctx.saved_tensors, *changes[4:]), None, None


class _Derivative(ByScenario):
    """Takes the solution, unused, so that differentiating it raises instead of giving zero."""

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        pass

    @staticmethod
    def backward(ctx: Any, *upstream: Any) -> Any:
        raise NotImplementedError("the dispatch layer has no second derivative")

    jvp = backward


class _Backward(_Derivative):
    @staticmethod
    def forward(*args: Any) -> tuple[Any, ...]:
        run, needed, rows, _, *upstream = args
        return _tensors(run.backward(needed, _array(rows), *map(_array, upstream)))


class _Tangents(_Derivative):
    @staticmethod
    def forward(*args: Any) -> tuple[Any, ...]:
        run, rows, _, *changes = args
        return _tensors(run.tangents(_array(rows), [_array(change) for change in changes]))
