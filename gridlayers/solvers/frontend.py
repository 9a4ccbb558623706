"""The cvxpylayers front end, and the only module that reads its internals.

cvxpylayers canonicalises the problem into sparse maps from parameters to cone-program data.
:class:`ConeLayer` applies those maps with less overhead than the stock forward pass, which
transposes them on every call, and keeps no state between the forward and backward passes.
"""

import math
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
import torch
from cvxpy.lin_ops.backends.coo_backend import CooTensor
from cvxpylayers.torch import CvxpyLayer
from torch import Tensor

from gridlayers.solvers.base import Solver
from gridlayers.solvers.interface import AccuracyError, Array, Call, Pattern


@dataclass(frozen=True)
class Square:
    """The objective term ``sum(weight * variable[:, columns] ** 2)``.

    These are kept apart from the rest of the objective because cvxpy extracts quadratic terms
    through a dense variables-by-parameters array: 1.6 GB for one day of a 73-bus grid.
    A ``penalty`` steers the solution but is left out of the reported objective.
    """

    variable: cp.Variable
    weight: cp.Parameter | Array
    columns: Array | None = None
    penalty: bool = False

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
    """Maps parameter values to the flat primal and dual solutions and the objective.

    A variable whose first axis has length ``stages`` is taken to run along time.

    Attributes:
        inputs: The parameters, in the order that ``forward`` takes their values.
        maps: The sparse maps from the stacked parameters to the program's three vectors.
        positions: By cvxpy id, where each variable's entries lie in the primal vector and each
            constraint's in the dual vector, as an array of the variable's or dual's shape.
    """

    def __init__(
        self, problem: cp.Problem, squares: Sequence[Square], solver: Solver, stages: int = 1
    ) -> None:
        apart = squares if solver.supports_quad_obj else []
        problem = problem if apart else with_squares(problem, squares)
        leaves = {variable.id: variable for variable in problem.variables()}
        leaves |= {c.id: c.dual_variables[0] for c in problem.constraints if c.dual_variables}
        with _lean_conversion():
            outputs = list(leaves.values())
            super().__init__(problem, problem.parameters(), outputs, solver, canon_backend="COO")
        self._buffers.clear()  # Torch copies of the maps, which only the stock forward pass uses.
        self.solver = solver
        self.positions = {
            key: _positions(recovery)
            for key, recovery in zip(leaves, self.ctx.var_recover, strict=True)
        }
        weights = [s.weight for s in apart if isinstance(s.weight, cp.Parameter)]
        self.inputs: list[cp.Parameter] = [*self.ctx.parameters, *weights]
        self._starts = np.cumsum([0, *(parameter.size for parameter in self.inputs)])

        count = self._q_scipy.shape[0] - 1
        p_row, p_column, p_map = self._hessian(apart, count)
        a_map = self._reordered(self._A_scipy)
        self.maps = [_Map(p_map), _Map(self._reordered(self._q_scipy)), _Map(a_map)]
        self._p_index = torch.from_numpy(p_row), torch.from_numpy(p_column)
        self._penalty = torch.zeros(count, dtype=torch.float64, device="cpu")
        for square in squares:
            if square.penalty and isinstance(square.weight, np.ndarray):
                self._penalty[self._squared(square)] += torch.from_numpy(square.weight.ravel())

        row, column = _coordinates(self.ctx.reduced_A)
        in_a = column < count
        random = np.append(np.random.default_rng(0).uniform(1, 2, self._starts[-1]), 1.0)
        stage = np.full(count, -1)
        for variable in problem.variables():
            if (at := self.positions[variable.id]).shape[:1] == (stages,):
                stage[at.reshape(stages, -1)] = np.arange(stages)[:, None]
        solver.prepare(
            Pattern(
                variables=count,
                rows=int(self.ctx.reduced_A.problem_data_index[2][0]),
                cones=self.ctx.cone_dims,
                p_row=p_row,
                p_column=p_column,
                a_row=row[in_a],
                a_column=column[in_a],
                b_row=row[~in_a],
                sample=a_map @ random,
                varies=np.diff(a_map[:, :-1].indptr) > 0,
                stage=stage,
            )
        )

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
        column = np.concatenate([*ours, self._starts[-1:]])
        entries = sp.coo_array(matrix)
        shape = (matrix.shape[0], self._starts[-1] + 1)
        result = sp.csr_array((entries.data, (entries.row, column[entries.col])), shape=shape)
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

    def stack(self, values: Sequence[Tensor], size: int) -> Tensor:
        """The parameters' values and a one as ``[entries, scenarios]``, broadcast as needed."""
        flat = [
            value.expand(size, *parameter.shape).reshape(size, -1).T
            for value, parameter in zip(values, self.inputs, strict=True)
        ]
        one = flat[0].new_ones(1, size) if flat else torch.ones(1, size, dtype=torch.float64)
        return torch.cat([*flat, one])

    def data(self, stacked: Tensor) -> list[Tensor]:
        """The three vectors that :class:`Pattern` describes, each ``[scenarios, entries]``."""
        return [linear.apply(stacked).T for linear in self.maps]

    def forward(
        self, stacked: Tensor, call: Call, explain: Callable[[AccuracyError], Exception]
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Solve. ``explain`` words the error that an inaccurate backward pass raises."""
        return _Solve.apply(stacked, self, call, explain)

    def objective(self, P: Tensor, q: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        """The objective without penalties, and its gradient in ``x``."""
        row, column = (index.to(x.device) for index in self._p_index)
        curved = (-2 * self._penalty.to(x.device) * x).index_add_(1, row, P * x[:, column])
        return (torch.add(q[:, :-1], curved, alpha=0.5) * x).sum(1) + q[:, -1], q[:, :-1] + curved

    def penalty_slope(self, x: Tensor) -> Array:
        """The most that the constant penalties add to a marginal cost, in each scenario."""
        return (2 * self._penalty.to(x.device) * x.detach()).abs_().amax(dim=1).numpy(force=True)

    def pull_back(
        self, gradients: Sequence[Tensor], x: Tensor, d_objective: Tensor | None
    ) -> Tensor:
        """The gradient of the stacked parameters, from those of the data and the objective."""
        dP, dq, dA = gradients
        if d_objective is not None:
            row, column = (index.to(x.device) for index in self._p_index)
            scaled = d_objective[:, None] * x
            dP.addcmul_(scaled[:, row], x[:, column], value=0.5)
            dq[:, :-1] += scaled
            dq[:, -1] += d_objective
        total = self.maps[2].apply(dA.T, transpose=True)
        total += self.maps[1].apply(dq.T, transpose=True)
        return total.add_(self.maps[0].apply(dP.T, transpose=True))


class _Solve(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, stacked: Tensor, layer: ConeLayer, call: Call, explain: Callable[..., Exception]
    ) -> tuple[Tensor, Tensor, Tensor]:
        P, q, A = layer.data(stacked)
        needs_grad = ctx.needs_input_grad[0]
        x, y, ctx.saved = layer.solver.solve_torch_batch(
            P, q, A, layer.ctx.cone_dims, {"call": call}, needs_grad
        )
        objective, slope = layer.objective(P, q, x)
        ctx.layer, ctx.explain = layer, explain
        ctx.save_for_backward(stacked, x, y, slope)
        ctx.set_materialize_grads(False)
        return x, y, objective

    @staticmethod
    def backward(ctx: Any, *upstream: Any) -> tuple[Tensor, None, None, None]:
        stacked, x, y, slope = ctx.saved_tensors
        dx, dy, d_objective = upstream
        with torch.no_grad():
            dx = torch.zeros_like(x) if dx is None else dx
            dy = torch.zeros_like(y) if dy is None else dy
            if d_objective is not None:
                dx = torch.addcmul(dx, d_objective[:, None], slope)
            try:
                gradients = ctx.layer.solver.derivative_torch_batch(dx, dy, ctx.saved)
            except AccuracyError as error:
                raise ctx.explain(error) from None
            result = ctx.layer.pull_back(gradients, x, d_objective)
        if torch.is_grad_enabled():
            result = _NoSecondDerivative.apply(result, stacked, *upstream)
        return result, None, None, None

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> Any:
        raise NotImplementedError("the dispatch layer supports reverse-mode differentiation only")


class _NoSecondDerivative(torch.autograd.Function):
    """Ties a gradient to its inputs, so that differentiating it raises instead of giving zero."""

    @staticmethod
    def forward(ctx: Any, gradient: Tensor, *inputs: Any) -> Tensor:
        return gradient.clone()

    @staticmethod
    def backward(ctx: Any, *upstream: Any) -> Any:
        raise NotImplementedError("the dispatch layer has no second derivative")


class _Map:
    """A sparse matrix that multiplies tensors on any device."""

    def __init__(self, matrix: sp.csr_array) -> None:
        self.matrix, self._transposed = matrix, matrix.T.tocsr()
        self._on_device: dict[tuple[torch.device, bool], Tensor] = {}

    def apply(self, dense: Tensor, transpose: bool = False) -> Tensor:
        matrix = self._transposed if transpose else self.matrix
        if dense.device.type == "cpu":
            return torch.from_numpy(matrix @ dense.detach().numpy())
        key = (dense.device, transpose)
        if key not in self._on_device:
            entries = matrix.tocoo()
            index = np.stack(entries.coords)
            sparse = torch.sparse_coo_tensor(torch.tensor(index), entries.data, matrix.shape)
            self._on_device[key] = sparse.to(dense.device).coalesce()
        return self._on_device[key] @ dense


_PATCHING = threading.RLock()


@contextmanager
def _lean_conversion() -> Iterator[None]:
    """Give cvxpy's ``CooTensor.tocoo`` an equivalent that does not go through CSR, for a while.

    For a parameter of ``n`` entries the original allocates ``n**2`` row pointers: over 9 GB for
    the marginal costs of one day of a 1,400-generator grid.
    """

    def tocoo(self: Any) -> sp.coo_array:
        rows = self.param_idx * self.m + self.row
        matrix = sp.coo_array((self.data, (rows, self.col)), shape=self.stacked_shape, copy=True)
        matrix.sum_duplicates()
        return matrix

    with _PATCHING:
        original, CooTensor.tocoo = CooTensor.tocoo, tocoo
        try:
            yield
        finally:
            CooTensor.tocoo = original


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
