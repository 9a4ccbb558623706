"""The cvxpylayers front end, and the only module that reads cvxpylayers' internals.

cvxpylayers canonicalises the problem into sparse maps from parameters to cone-program data.
:class:`ConeLayer` applies those maps with less overhead than the stock forward pass, which
transposes them on every call. It keeps nothing of a call; ``solvers/autograd/run.py`` does.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
import torch
from cvxpylayers.torch import CvxpyLayer
from torch import Tensor

from gridlayers.solvers import cutoff
from gridlayers.solvers.autograd.constants import Constant, Dense, Rows, SparseMap
from gridlayers.solvers.autograd.derivatives import Terms
from gridlayers.solvers.autograd.patches import lean_canonicalisation
from gridlayers.solvers.autograd.ties import TieBreaker
from gridlayers.solvers.base import Solver
from gridlayers.solvers.interface import Array, Pattern
from gridlayers.solvers.loops import indices, narrow, quadratic


@dataclass(frozen=True)
class Square:
    """The objective term ``sum(weight * variable[:, columns] ** 2)``.

    These are kept apart from the rest of the objective because cvxpy extracts quadratic terms
    through a dense variables-by-parameters array: 1.6 GB for one day of a 73-bus grid.
    A ``penalty`` steers the solution but is left out of the reported objective. One with a
    ``size``, that of the variable it is meant for, is a tie-breaker.
    """

    variable: cp.Variable
    weight: cp.Parameter | Array
    columns: Array | None = None
    penalty: bool = False
    size: Array | None = None

    @property
    def expression(self) -> cp.Expression:
        """The term in cvxpy."""
        part = self.variable if self.columns is None else self.variable[:, self.columns]
        return cp.sum(cp.multiply(self.weight, cp.square(part)))


def with_squares(problem: cp.Problem, squares: Sequence[Square]) -> cp.Problem:
    """The problem with the squares added to its objective."""
    objective = sum((square.expression for square in squares), problem.objective.expr)
    return cp.Problem(cp.Minimize(objective), problem.constraints)


class ConeLayer(CvxpyLayer):
    """Maps parameter values to the data of a cone program, and holds its solver.

    A variable whose first axis has length ``stages`` is taken to run along time. ``price`` is
    the typical cost that the tie-breakers are meant for.

    Attributes:
        inputs: The parameters, in the order that their values are stacked in.
        matrix: The sparse map from the stacked parameters to the program's three vectors, laid
            end to end.
        positions: By cvxpy id, where each variable's entries lie in the primal vector and each
            constraint's in the dual vector, as an array of the variable's or dual's shape.
    """

    def __init__(
        self,
        problem: cp.Problem,
        squares: Sequence[Square],
        solver: Solver,
        stages: int = 1,
        price: float = 1.0,
    ) -> None:
        leaves = {variable.id: variable for variable in problem.variables()}
        leaves |= {c.id: c.dual_variables[0] for c in problem.constraints if c.dual_variables}
        cutoff.check()
        with lean_canonicalisation():
            outputs = list(leaves.values())
            super().__init__(problem, problem.parameters(), outputs, solver, canon_backend="COO")
        cutoff.check()
        self._buffers.clear()  # Torch copies of the maps, which only the stock forward pass uses.
        self.solver, self.stages = solver, stages
        self.positions = {
            key: _positions(recovery)
            for key, recovery in zip(leaves, self.ctx.var_recover, strict=True)
        }
        weights = [s.weight for s in squares if isinstance(s.weight, cp.Parameter)]
        self.inputs: list[cp.Parameter] = [*self.ctx.parameters, *weights]
        self._starts = np.cumsum([0, *(parameter.size for parameter in self.inputs)])

        self._sizes, self._shapes = np.diff(self._starts).tolist(), [p.shape for p in self.inputs]
        self._terms: dict[tuple[bool, ...], Terms] = {}
        pattern = self._read(problem, squares)
        # cvxpy's and cvxpylayers' copies of the maps take several times the memory of ours.
        problem._cache.invalidate()
        del self.ctx, self._P_scipy, self._q_scipy, self._A_scipy
        solver.prepare(pattern)
        self._separate_ties([s for s in squares if s.size is not None], price)

    def _read(self, problem: cp.Problem, squares: Sequence[Square]) -> Pattern:
        """Make :attr:`matrix` from cvxpy's maps, and return the program's pattern."""
        count, stages = self._q_scipy.shape[0] - 1, self.stages
        p_row, p_column, p_map = self._hessian(squares, count)
        a_map = self._reordered(self._A_scipy)
        p_map = _csr(p_map.data, p_map.indices, p_map.indptr, p_map.shape)
        self.matrix = sp.vstack([p_map, self._reordered(self._q_scipy), a_map], format="csr")
        self._rows, self._ends = SparseMap(self.matrix), (len(p_row), len(p_row) + count + 1)

        row, pointers, (rows, _) = self.ctx.reduced_A.problem_data_index
        in_a = pointers[count]  # The last column is b.
        random = np.append(np.random.default_rng(0).uniform(1, 2, self._starts[-1]), 1.0)
        constant = a_map @ np.append(np.zeros(self._starts[-1]), 1.0)
        stage = np.full(count, -1)
        for variable in problem.variables():
            if (at := self.positions[variable.id]).shape[:1] == (stages,):
                stage[at.reshape(stages, -1)] = np.arange(stages)[:, None]
        return Pattern(
            variables=count,
            rows=int(rows),
            cones=self.ctx.cone_dims,
            p_row=p_row,
            p_column=p_column,
            a_row=np.asarray(row[:in_a], dtype=np.int64),
            a_column=np.repeat(np.arange(count), np.diff(pointers[:-1])),
            b_row=np.asarray(row[in_a:], dtype=np.int64),
            sample=a_map @ random,
            varies=np.diff(a_map.indptr) > (constant != 0),
            stage=stage,
        )

    def _separate_ties(self, ties: Sequence[Square], price: float) -> None:
        """Find the tie-breakers' share of ``P``, and the entries that hold more than that."""
        pattern, p_map = self.solver.pattern, self.matrix[: self._ends[0]]
        variable = np.concatenate([np.zeros(0, np.int64), *map(self._squared, ties)])
        curvature = np.concatenate([[], *(2 * np.ravel(square.weight) for square in ties)])
        size = np.concatenate([[], *(np.ravel(square.size) for square in ties)])  # type: ignore[arg-type]
        places = pattern.p_row * pattern.variables + pattern.p_column
        entry = np.searchsorted(places, variable * (pattern.variables + 1))
        self.ties = TieBreaker(pattern, variable, entry, curvature, size, price)
        share = np.bincount(entry, curvature, len(places))
        costly = np.flatnonzero(abs(p_map).sum(axis=1) != share)
        self._costly = Rows(costly), Constant(share[costly, None])
        self._curved = Rows(indices(pattern.p_row[costly])), Rows(indices(pattern.p_column[costly]))

    def _squared(self, square: Square) -> Array:
        at = self.positions[square.variable.id]
        return (at if square.columns is None else at[:, square.columns]).ravel()

    def _reordered(self, matrix: Any) -> sp.csr_array:
        """A map of cvxpy's, changed to read the parameters in our order and row-major."""
        parameters, order = self.ctx.parameters, np.argsort(self.ctx.user_order_to_col_order)
        if any(indices is not None for indices in self.ctx.param_triu_indices):
            raise ValueError("symmetric matrix parameters are not supported")
        ours = [
            self._starts[i] + np.arange(parameters[i].size).reshape(parameters[i].shape).ravel("F")
            for i in order
        ]
        column, matrix = np.concatenate([*ours, self._starts[-1:]]), sp.csr_array(matrix)
        shape = (matrix.shape[0], self._starts[-1] + 1)
        result = _csr(matrix.data.copy(), column[matrix.indices], matrix.indptr.copy(), shape)
        result.sum_duplicates()
        result.eliminate_zeros()
        return result

    def _hessian(self, squares: Sequence[Square], count: int) -> tuple[Array, Array, sp.csr_array]:
        """The rows, columns and map of ``P``: cvxpy's entries, if any, and the squares'."""
        width = self._starts[-1] + 1
        places, maps = [np.zeros(0, dtype=np.int64)], [sp.csr_array((0, width))]
        if self._P_scipy is not None:
            row, column = _coordinates(self.ctx.reduced_P)
            places.append(row * count + column)
            maps.append(self._reordered(self._P_scipy))
        start = dict(zip((parameter.id for parameter in self.inputs), self._starts, strict=False))
        for square in squares:
            at = self._squared(square)
            each = np.arange(len(at))
            if isinstance(square.weight, np.ndarray):
                value, column = 2 * square.weight.ravel(), np.full(len(at), width - 1)
            else:
                value, column = np.full(len(at), 2.0), start[square.weight.id] + each
            places.append(at * count + at)
            maps.append(sp.csr_array((value, (each, column)), shape=(len(at), width)))
        place, entry = np.unique(np.concatenate(places), return_inverse=True)
        shape = (len(place), len(entry))
        merge = sp.csr_array((np.ones(len(entry)), (entry, np.arange(len(entry)))), shape=shape)
        return place // count, place % count, merge @ sp.vstack(maps, format="csr")

    def stacked(self, values: Sequence[Array | None], size: int) -> Array:
        """The parameters' values and a one as ``[entries, scenarios]``, broadcast as needed.

        Parameters whose value is None are left out.
        """
        pairs = zip(values, self._sizes, strict=True)
        stacked, start = np.empty((sum([n for v, n in pairs if v is not None]) + 1, size)), 0
        for value, count, shape in zip(values, self._sizes, self._shapes, strict=True):
            if value is not None:
                stacked[start : start + count].T.reshape(size, *shape)[...] = value
                start += count
        stacked[-1] = 1.0
        return stacked

    def unstacked(self, stacked: Dense, needed: Sequence[bool]) -> list[Tensor | None]:
        """The ``needed`` parameters, each ``[scenarios, ...]``, from rows of those alone."""
        parts: list[Tensor | None] = [None] * len(needed)
        rows, start = stacked.T, 0
        for i, count in enumerate(self._sizes):
            if needed[i]:
                part = rows[:, start : start + count].reshape(rows.shape[0], *self._shapes[i])
                parts[i] = part if isinstance(part, Tensor) else torch.from_numpy(part)
                start += count
        return parts

    def stack(self, values: Sequence[Tensor | None], size: int) -> Tensor:
        """:meth:`stacked` for tensors, with their gradients."""
        flat = [
            value.expand(size, *shape).reshape(size, -1).T
            for value, shape in zip(values, self._shapes, strict=True)
            if value is not None
        ]
        device = flat[0].device if flat else "cpu"
        return torch.cat([*flat, torch.ones(1, size, dtype=torch.float64, device=device)])

    def mapped(self, stacked: Array) -> Array:
        """``matrix @ stacked``."""
        return self._rows @ stacked

    def data_of(self, values: Sequence[Tensor], size: int) -> Dense:
        """The same from the parameters' values, on their device and without a gradient."""
        if values[0].is_cpu:
            return self._rows @ self.stacked([value.numpy() for value in values], size)
        return self._rows @ self.stack(values, size)

    def vectors(self, data: Any) -> tuple[Any, Any, Any]:
        """The three vectors that :class:`Pattern` describes, from ``matrix @ stacked``."""
        first, second = self._ends
        return data[:first], data[first:second], data[second:]

    def data(self, stacked: Tensor) -> list[Tensor]:
        """The three vectors, each ``[scenarios, entries]``, with the tie-breakers in full."""
        vectors = self.vectors(self.mapped(stacked.numpy(force=True)))
        return [torch.from_numpy(vector.T) for vector in vectors]

    def terms(self, needed: tuple[bool, ...]) -> Terms:
        """The terms of the Lagrangian that the ``needed`` parameters reach."""
        if needed not in self._terms:
            columns = np.flatnonzero(np.repeat(needed, np.diff(self._starts)))
            self._terms[needed] = Terms(self.solver.pattern, self.matrix[:, columns])
        return self._terms[needed]

    def cost_curvature(self, P: Dense) -> Dense:
        """What ``P`` holds besides the tie-breakers, for :meth:`objective`."""
        entries, share = self._costly
        if isinstance(P, Tensor):
            return entries.of(P) - share.beside(P)
        return P.take(entries.values, axis=0) - share.values

    def objective(self, curvature: Dense, q: Dense, x: Dense) -> Dense:
        """The objective without the tie-breakers, at ``x`` as ``[scenarios, n]``."""
        row, column = self._curved
        if isinstance(x, Tensor):
            squares = curvature * row.of(x.T) * column.of(x.T)
            return q[-1] + (q[:-1] * x.T).sum(dim=0) + squares.sum(dim=0) / 2
        objective = q[-1].copy()
        quadratic(row.values, column.values, curvature, q, x.T, objective)
        return objective


def _csr(value: Array, column: Array, start: Array, shape: tuple[int, int]) -> sp.csr_array:
    return sp.csr_array((value, narrow(column), narrow(start)), shape=shape)


def _coordinates(reduced: Any) -> tuple[Array, Array]:
    indices, pointers, _ = reduced.problem_data_index
    column = np.repeat(np.arange(len(pointers) - 1), np.diff(pointers))
    return indices.astype(np.int64), column


def _positions(recovery: Any) -> Array:
    span = recovery.primal if recovery.source == "primal" else recovery.dual
    flat = np.arange(span.start, span.stop)
    # Symmetric matrices are stored as a triangle, and are reported that way.
    return (
        flat.reshape(recovery.shape, order="F") if len(flat) == math.prod(recovery.shape) else flat
    )
