"""Works out cvxpy expressions in PyTorch, for a batch of values of their leaves.

Every tensor has a batch axis first, which may have length one, and then the expression's shape.
"""

from collections.abc import Callable
from functools import reduce
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from gridlayers.errors import GridError
from gridlayers.solvers.autograd.constants import Constant

Operation = Callable[..., Tensor]

_ELEMENTWISE: dict[str, Operation] = {
    "AddExpression": lambda *terms: reduce(torch.add, terms),
    "NegExpression": torch.neg,
    "multiply": torch.mul,
    "DivExpression": torch.div,
    "abs": torch.abs,
    "exp": torch.exp,
    "log": torch.log,
    "maximum": lambda *terms: reduce(torch.maximum, terms),
    "minimum": lambda *terms: reduce(torch.minimum, terms),
}
# Each entry of these atoms is an entry of one of their arguments.
_REARRANGING = (
    *("index", "special_index", "reshape", "transpose", "Promote", "broadcast_to"),
    *("Hstack", "Vstack", "Concatenate"),
)


class Interpreter:
    """Translates each atom once, and keeps the translations for all later points."""

    def __init__(self) -> None:
        # The expression is kept, so that no other gets its id.
        self._steps: dict[int, tuple[cp.Expression, Operation, list[cp.Expression]]] = {}

    def step(self, expression: cp.Expression) -> tuple[Operation, list[cp.Expression]]:
        """The operation that gives an expression, and what it takes; if nothing, the device."""
        if id(expression) not in self._steps:
            self._steps[id(expression)] = expression, *_translated(expression)
        return self._steps[id(expression)][1:]


class Point:
    """The values of expressions, given those of their variables and parameters by ``leaf``."""

    def __init__(
        self, interpreter: Interpreter, leaf: Callable[[Any], Tensor], device: torch.device
    ) -> None:
        self._interpreter, self._leaf, self._device = interpreter, leaf, device
        self._known: dict[int, Tensor] = {}

    def value(self, expression: cp.Expression) -> Tensor:
        """``[B or 1, *expression.shape]``."""
        value = self._known.get(id(expression))
        if value is None:
            if not expression.args and not isinstance(expression, cp.Constant):
                value = self._leaf(expression)
            else:
                operation, arguments = self._interpreter.step(expression)
                value = operation(*map(self.value, arguments) if arguments else [self._device])
            if value.shape[1:] != expression.shape:
                value = value.expand(len(value), *expression.shape)
            self._known[id(expression)] = value
        return value

    def violation(self, name: str, constraint: cp.Constraint) -> Tensor:
        """By how much each entry of a constraint is broken; zero where it holds."""
        kind = type(constraint).__name__
        if is_equality(constraint):
            return self.value(constraint.expr).abs()
        if kind in ("Inequality", "NonPos"):
            return self.value(constraint.expr).relu()
        if kind == "NonNeg":
            return (-self.value(constraint.expr)).relu()
        if kind == "SOC":
            most, vectors = map(self.value, constraint.args)
            length = vectors.norm(dim=1 + constraint.axis if vectors.ndim > 2 else 1)
            return (length.reshape(-1, *most.shape[1:]) - most).relu()
        if kind == "ExpCone":
            x, y, z = map(self.value, constraint.args)
            inside = y * (x / y.where(y > 0, 1.0)).where(y > 0, 0.0).exp()
            return (inside - z).where(y > 0, x.maximum(-y).maximum(-z)).relu()
        raise GridError(f"the constraint {name!r} is a {kind}, whose violation cannot be measured")


def is_equality(constraint: cp.Constraint) -> bool:
    """Whether ``constraint.expr`` must be zero."""
    return type(constraint).__name__ in ("Equality", "Zero")


def _is_fixed(expression: cp.Expression) -> bool:
    return not expression.variables() and not expression.parameters()


def _translated(atom: cp.Expression) -> tuple[Operation, list[cp.Expression]]:
    kind, arguments = type(atom).__name__, list(atom.args)
    if _is_fixed(atom):
        value = atom.value.toarray() if sp.issparse(atom.value) else atom.value
        return Constant(np.array(value, dtype=np.float64).reshape(1, *atom.shape)).on, []
    if kind in _ELEMENTWISE:
        return _broadcasting(_ELEMENTWISE[kind], atom.ndim), arguments
    if kind in ("Power", "PowerApprox"):
        exponent = float(atom.p.value)
        return lambda base: base**exponent, arguments
    if kind == "transpose" and atom.ndim == 2 and atom.axes is None:
        return lambda values: values.mT, arguments
    if kind in _REARRANGING:
        return _rearrangement(atom), arguments
    if kind == "Sum":
        return _sum(atom), arguments
    if kind == "quad_over_lin" and not atom.shape:
        return lambda x, y: _flat(x).square().sum(1) / y.reshape(-1), arguments
    if kind == "MulExpression" and all(1 <= each.ndim <= 2 for each in arguments):
        return _product(atom)
    free = [each for each in arguments if not _is_fixed(each)]
    return lambda *values: _ByCvxpy.apply(atom, *values), free


def _flat(values: Tensor) -> Tensor:
    return values.reshape(len(values), -1)


def _broadcasting(function: Operation, axes: int) -> Operation:
    def padded(values: Tensor) -> Tensor:
        missing = axes + 1 - values.ndim
        return values[(slice(None), *[None] * missing)] if missing else values

    return lambda *values: function(*map(padded, values))


def _rearrangement(atom: cp.Expression) -> Operation:
    """cvxpy itself says where each entry comes from, when it is given the entries' numbers."""
    starts = np.cumsum([0, *(each.size for each in atom.args)])
    numbers = [
        start + np.arange(each.size, dtype=np.float64).reshape(each.shape)
        for start, each in zip(starts, atom.args, strict=False)
    ]
    index = Constant(np.ravel(atom.numeric(numbers)), torch.int64)

    def rearranged(*values: Tensor) -> Tensor:
        size = max(map(len, values))
        parts = [_flat(each).expand(size, -1) for each in values]
        joined = torch.cat(parts, dim=1) if len(parts) > 1 else parts[0]
        return joined.index_select(1, index.beside(joined)).reshape(size, *atom.shape)

    return rearranged


def _sum(atom: cp.Expression) -> Operation:
    count = atom.args[0].ndim
    axes = range(count) if atom.axis is None else np.atleast_1d(atom.axis).tolist()
    dims = [1 + axis % count for axis in axes]
    return lambda values: (values.sum(dims) if dims else values).reshape(-1, *atom.shape)


def _product(atom: cp.Expression) -> tuple[Operation, list[cp.Expression]]:
    """A matrix product. A constant factor is kept sparse."""
    left, right = atom.args
    inner, shape = right.shape[0], atom.shape

    def rows(values: Tensor) -> Tensor:
        return values.reshape(len(values), -1, inner)

    def columns(values: Tensor) -> Tensor:
        return values.reshape(len(values), inner, -1)

    if _is_fixed(right):
        times = sparse_map(right.value.reshape((inner, -1)).T)
        return lambda a: times(rows(a)).reshape(len(a), *shape), [left]
    if _is_fixed(left):
        times = sparse_map(left.value.reshape((-1, inner)))
        return lambda b: times(columns(b).mT).mT.reshape(len(b), *shape), [right]
    return lambda a, b: (rows(a) @ columns(b)).reshape(-1, *shape), [left, right]


def sparse_map(matrix: Any) -> Operation:
    """The function that applies a constant matrix to a tensor's last axis."""
    entries = sp.coo_array(matrix)
    row, column = (Constant(each, torch.int64) for each in entries.coords)
    weight, count = Constant(entries.data, torch.float64), entries.shape[0]

    def times(values: Tensor) -> Tensor:
        terms = values.index_select(-1, column.beside(values)) * weight.beside(values)
        return terms.new_zeros(*values.shape[:-1], count).index_add(-1, row.beside(values), terms)

    return times


class _ByCvxpy(torch.autograd.Function):
    """Any other atom, by cvxpy's own value and gradient, one scenario at a time."""

    @staticmethod
    def forward(ctx: Any, atom: cp.Expression, *values: Tensor) -> Tensor:
        ctx.atom = atom
        ctx.save_for_backward(*values)
        found = [copy.value for copy, _ in _at_each(atom, values)]
        return (
            torch.tensor(np.array(found, dtype=np.float64)).reshape(-1, *atom.shape).to(values[0])
        )

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        values, given = ctx.saved_tensors, upstream.numpy(force=True)
        gradients = [np.zeros((len(given), *each.shape[1:])) for each in values]
        for row, (copy, leaves) in enumerate(_at_each(ctx.atom, values)):
            jacobians = copy.grad if given[row].any() else {}
            for gradient, leaf in zip(gradients, leaves if jacobians else (), strict=False):
                jacobian = jacobians[leaf]
                if jacobian is None:  # Outside the atom's domain.
                    gradient[row] = np.nan
                else:
                    matrix = (
                        jacobian if sp.issparse(jacobian) else np.reshape(jacobian, (leaf.size, -1))
                    )
                    pulled = matrix @ given[row].ravel("F")
                    gradient[row] = np.reshape(pulled, leaf.shape, order="F")
        pairs = zip(gradients, values, strict=True)
        return None, *(torch.tensor(g).to(value).sum_to_size(value.shape) for g, value in pairs)


def _at_each(atom: cp.Expression, values: tuple[Tensor, ...]) -> Any:
    """For each scenario, a copy of the atom whose new variables hold that scenario's values."""
    arguments = [each if _is_fixed(each) else cp.Variable(each.shape) for each in atom.args]
    leaves = [each for each in arguments if isinstance(each, cp.Variable)]
    copy, arrays = atom.copy(arguments), [each.numpy(force=True) for each in values]
    for row in range(max(map(len, arrays))):
        for leaf, array in zip(leaves, arrays, strict=True):
            leaf.value = array[min(row, len(array) - 1)]
        yield copy, leaves
