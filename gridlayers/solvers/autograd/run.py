"""One call of a cone layer: its solve, and the derivatives that autograd later asks of it."""

import warnings
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gridlayers.errors import GridWarning
from gridlayers.solvers.autograd.constants import Dense
from gridlayers.solvers.autograd.derivatives import Terms, joined
from gridlayers.solvers.autograd.frontend import ConeLayer
from gridlayers.solvers.base import KKTSolve
from gridlayers.solvers.interface import AccuracyError, Array, Call, Status

Changes = Sequence[Tensor | None]

# The most solves that a tie-breaker may take to become small beside the solution. It would give
# even an unbounded market a finite answer, which then grows with every solve.
_ROUNDS = 3
_FALLBACK = int(Status.FALLBACK)  # NumPy compares with an enum slowly.
# Prices are at a jump if this relative change of a limit would move them by their whole size.
_JUMP_WIDTH = 1e-4
_BY_ROWS = torch.contiguous_format  # Batched forward mode takes no other layout.


class Run:
    """Solves a batch once, on the device of its tensors, and keeps what its derivatives need.

    Under ``vmap`` it sees all mapped batches as one. Derivatives are asked for by ``rows``, the
    position in that batch of the scenario that each belongs to. ``needed`` marks the parameters
    whose gradient is wanted. A change or an upstream gradient of None is zero.

    Args:
        barrier: See :class:`Call`.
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
        explain: Callable[[Tensor | None, AccuracyError], Exception],
    ) -> None:
        self.layer, self.barrier, self._explain = layer, barrier, explain

    def solve(
        self, values: Sequence[Tensor], size: int, keys: Tensor | None, invalid: Tensor | None
    ) -> tuple[Tensor, ...]:
        """``x``, ``y``, the objective per stage and without penalties, the status and the rows."""
        layer, solver = self.layer, self.layer.solver
        self.keys, self.data = keys, layer.data_of(values, size)
        self._host = isinstance(self.data, np.ndarray)
        P, q, A = layer.vectors(self.data)
        curvature, lowered = layer.cost_curvature(P), layer.ties.plan(self.data)
        numbers = keys.numpy() if keys is not None and self._host else None
        suspect = None
        x: Dense
        y: Dense
        for _ in range(_ROUNDS):
            call = Call(numbers, self.barrier)
            if self._host:
                x, y, self._saved = solver.solve_arrays((P, q, A), call)
            else:
                x, y, self._saved = solver.solve(P.T, q.T, A.T, call)
            outgrown = layer.ties.outgrown(x, self.data, lowered)
            if outgrown is None:
                break
            suspect = outgrown if suspect is None else suspect | outgrown
        status = self.status = call.status
        if suspect is not None:
            status[suspect & (status > _FALLBACK)] = Status.FAILED
        if outgrown is not None:
            status[outgrown] = Status.FAILED
        if invalid is not None:
            status[invalid.numpy(force=True)] = Status.FAILED
        self._solved = status <= _FALLBACK
        solver.count(scenarios=size)
        self.all_solved = True
        if np.count_nonzero(status):
            unsolved = size - int(self._solved.sum())
            solver.count(fallbacks=int((status == _FALLBACK).sum()), unsolved=unsolved)
            self.all_solved = not unsolved
        self._x, self._y, self._rows = x, y, np.arange(size)
        objective = layer.objective(curvature, q, x) / layer.stages
        return *map(self._tensor, (x, y, objective, status.copy())), torch.from_numpy(self._rows)

    def _tensor(self, dense: Dense) -> Tensor:
        """A new object: autograd ties the results to this one, which must not hold them in turn."""
        if isinstance(dense, Tensor):
            return dense.detach()
        return (
            torch.from_numpy(dense) if self._host else torch.from_numpy(dense).to(self.data.device)
        )

    def _dense(self, tensor: Tensor) -> Dense:
        return tensor.numpy() if self._host else tensor

    def _each_once(self, rows: Array) -> bool:
        return rows.tobytes() == self._rows.tobytes()

    def _at(self, rows: Array, dense: Dense, axis: int = 0) -> Tensor:
        tensor = self._tensor(dense)
        return tensor if self._each_once(rows) else tensor.index_select(axis, self._tensor(rows))

    def _where_solved(self, rows: Array, tensor: Tensor) -> Tensor:
        """A tensor whose last axis is that of the rows, with zeros for unsolved scenarios."""
        return tensor if self.all_solved else tensor.where(self._tensor(self._solved[rows]), 0.0)

    @cached_property
    def _point(self) -> Tensor:
        """The columns ``[x, y, 1]`` at which derivatives are taken; zero if unsolved."""
        x, y = self.layer.solver.centred(self._saved) if self.barrier else (self._x, self._y)
        return self._where_solved(self._rows, joined(self._tensor(x), self._tensor(y)))

    @cached_property
    def _kkt(self) -> KKTSolve:
        return self.layer.solver.linearised(self._saved)

    def _split(self, columns: Tensor) -> tuple[Tensor, Tensor]:
        x, y = columns[:-1].T.tensor_split([self._x.shape[1]], dim=1)
        return x.clone(memory_format=_BY_ROWS), y.clone(memory_format=_BY_ROWS)

    def centre(self, rows: Array) -> tuple[Tensor, Tensor]:
        """The ``x`` and ``y`` at which derivatives are taken."""
        return self._split(self._at(rows, self._point, 1))

    def envelope(self, needed: tuple[bool, ...], x: Tensor, y: Tensor, scale: Tensor) -> Changes:
        """The objective's gradient times ``scale``, in operations that autograd can follow."""
        terms = self.layer.terms(needed)
        gradient = terms.of_value(x, y, scale / self.layer.stages)
        return self.layer.unstacked(terms.to_parameters @ gradient, needed)

    def backward(
        self, needed: tuple[bool, ...], rows: Array, dx: Any, dy: Any, d_objective: Any
    ) -> Changes:
        """The gradients of the parameters. Smoothing leaves the objective's share exact."""
        terms = self.layer.terms(needed)
        gradient: Any = None
        if d_objective is not None:
            at = slice(None) if self._each_once(rows) else rows
            scale = self._dense(self._where_solved(rows, d_objective)) / self.layer.stages
            gradient = terms.of_value(self._x[at], self._y[at], scale)
        if dx is not None or dy is not None:
            upstream = self._filled(rows, dx, dy)
            moved = self._adjoint(terms, rows, *upstream)
            if dy is not None and not self.barrier:
                moves = _largest(self._tensor(moved) * self._limits(terms, rows))
                others = upstream[0].abs().sum(dim=1) * _largest(self._at(rows, self._x).T)
                self._warn_of_jumps(rows, moves, dy.abs().sum(dim=1), others)
            gradient = moved if gradient is None else gradient + moved
        return self.layer.unstacked(terms.to_parameters @ gradient, needed)

    def _filled(self, rows: Array, dx: Any, dy: Any) -> tuple[Tensor, Tensor]:
        zeros = (dy if dx is None else dx).new_zeros
        return (
            zeros(self._x.shape[1], len(rows)).T if dx is None else dx,
            zeros(self._y.shape[1], len(rows)).T if dy is None else dy,
        )

    def _adjoint(self, terms: Terms, rows: Array, dx: Tensor, dy: Tensor) -> Dense:
        if not self._each_once(rows):
            adjoints = self._solve_many(rows, joined(dx, dy))
            return self._dense(terms.of_loss(self._at(rows, self._point, 1), adjoints))
        if not self.all_solved:
            dx, dy = (self._where_solved(rows, each.T).T for each in (dx, dy))
        try:
            gradients = self.layer.solver.derivative(dx, dy, self._saved)
        except AccuracyError as error:
            raise self._explain(self.keys, error) from None
        return terms.gathered([self._dense(gradient) for gradient in gradients])

    def _solve_many(self, rows: Array, columns: Tensor) -> Tensor:
        """``[alpha, beta, 0]`` for each column, from one factorisation a scenario on the CPU."""
        rhs = columns[:-1].T.numpy(force=True)
        result, finite = np.zeros(columns.shape).T, np.isfinite(rhs).all(axis=1)
        result[~finite & self._solved[rows]] = np.nan  # As in any layer, a NaN is passed on.
        wanted = np.flatnonzero(rhs.any(axis=1) & finite & self._solved[rows])
        for scenario in np.unique(rows[wanted]).tolist():
            at = wanted[rows[wanted] == scenario]
            try:
                result[at, :-1] = self._kkt(scenario, rhs[at])
            except AccuracyError as error:
                raise self._explain(self.keys, error) from None
        return self._tensor(result.T)

    def _change(self, rows: Array, changes: Changes) -> tuple[Terms, Tensor]:
        """The terms that some changes of the parameters reach, and the change of their data."""
        terms = self.layer.terms(tuple(change is not None for change in changes))
        return terms, terms.from_parameters @ self.layer.stack(changes, len(rows))[:-1]

    def tangents(self, rows: Array, changes: Changes) -> tuple[Tensor, Tensor]:
        """How ``x`` and ``y`` move with the parameters."""
        terms, change = self._change(rows, changes)
        point = self._at(rows, self._point, 1)
        dx, dy = self._split(self._solve_many(rows, terms.pushed(point, change)))
        if not self.barrier:
            limits = self._limits(terms, rows)
            relative = _largest(change / limits.where(limits > 0, torch.inf))
            self._warn_of_jumps(rows, _largest(dy.T) * (relative > 0), relative)
        return dx, dy

    def curvature(
        self, needed: tuple[bool, ...], rows: Array, dx: Any, dy: Any, changes: Changes
    ) -> Changes:
        """How the gradient of ``dx'x + dy'y`` moves with the parameters.

        While the same limits bind, the KKT matrix of a quadratic program is linear in the data and
        does not depend on the solution. So the adjoint moves as a solution does, with no constant.
        """
        upstream = joined(*self._filled(rows, dx, dy), 0.0)
        if (self.barrier or not self.layer.solver.pattern.is_quadratic) and upstream.any():
            raise NotImplementedError(
                "with smoothing or cones, the dispatch layer has no second derivative but that of "
                "the cost (plus the emissions_payment, if there is one)"
            )
        (changed, change), terms = self._change(rows, changes), self.layer.terms(needed)
        u, v = self._at(rows, self._point, 1), self._solve_many(rows, upstream)
        du, dv = (self._solve_many(rows, changed.pushed(each, change)) for each in (u, v))
        gradient = terms.of_loss(du, v) + terms.of_loss(u, dv)
        return self.layer.unstacked(terms.to_parameters @ gradient, needed)

    def _limits(self, terms: Terms, rows: Array) -> Tensor:
        """The size of each term's data, at least one; zero for those of the objective."""
        size = self._at(rows, terms.entries.of(self._tensor(self.data)), 1).abs().clamp(min=1.0)
        return size * terms.in_constraints.beside(size)

    def _warn_of_jumps(self, rows: Array, moves: Tensor, scale: Tensor, others: Any = 0.0) -> None:
        """Warn where ``moves`` dwarfs the duals times ``scale``, plus ``others``."""
        steep = moves * _JUMP_WIDTH > scale * _largest(self._at(rows, self._y).T) + others
        if (steep := steep & (scale > 0)).any():
            cause = AccuracyError(
                int(rows[int(steep.int().argmax())]),
                "its prices are at a jump, where several limits start to bind at once. Move off "
                "that point, or give the layer some smoothing",
            )
            warnings.warn(str(self._explain(self.keys, cause)), GridWarning, stacklevel=2)


def _largest(columns: Tensor) -> Tensor:
    """The greatest magnitude in each column."""
    return columns.abs().amax(dim=0) if len(columns) else columns.sum(dim=0)
