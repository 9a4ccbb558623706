"""A layer's model as functions of tensors: its objective, its constraints and their slopes."""

import weakref
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import cvxpy as cp
import numpy as np
import torch
from torch import Tensor

from gridlayers.errors import GridError
from gridlayers.grid.table import Array
from gridlayers.layer.builder import Builder, Named
from gridlayers.layer.inputs import Inputs
from gridlayers.layer.layer import DispatchLayer
from gridlayers.learning.expressions import Interpreter, Point, sparse_map

Values = dict[str, Tensor]
_MADE: weakref.WeakKeyDictionary[DispatchLayer, "Equations"] = weakref.WeakKeyDictionary()


def check_layer(layer: Any) -> DispatchLayer:
    """The argument, if it is a dispatch layer."""
    if not isinstance(layer, DispatchLayer):
        raise GridError(f"expected a DispatchLayer, not {type(layer).__name__}")
    return layer


def equations_of(layer: DispatchLayer) -> "Equations":
    """The layer's equations, which are prepared only once."""
    if check_layer(layer) not in _MADE:
        _MADE[layer] = Equations(layer)
    return _MADE[layer]


def epigraphs(model: Builder) -> dict[str, str]:
    """The variables that only stand for a cost, each with the constraint that holds it up."""
    found = {name: name for name in model.variables if name.startswith("_cost_")}
    if "cost_excess" in model.variables:
        found["cost_excess"] = "cost_excess_above_break"
    return found


def decided(model: Builder) -> list[str]:
    """The other variables, in the order they were made in, which every build of a model shares."""
    names = [name for name in model.variables if name not in epigraphs(model)]
    return sorted(names, key=lambda name: model.variables[name].item.id)


def narrowed(named: Named, values: Tensor) -> Tensor:
    """Values for all of a table's rows, cut down to those that a variable has."""
    return values if named.columns is None else values[..., named.columns.copy()]


class Equations:
    """Evaluates a layer's model at any values of its variables, each ``[B or 1, ...]``.

    On a secure grid the layer may go on to another model, which differs only in limits after
    outages. Nothing here uses those.
    """

    def __init__(self, layer: DispatchLayer) -> None:
        self.model, self._cone, self.results = layer._current()
        model, self._interpreter = self.model, Interpreter()
        self.positions = self._cone.positions
        self._names = {named.item.id: name for name, named in model.variables.items()}
        for name, named in model.variables.items():
            if self.positions[named.item.id].shape != named.item.shape:
                raise GridError(f"{name!r} is a symmetric or sparse variable; use a plain one")
        squares = [square.expression for square in model.squares if not square.penalty]
        self._objective = sum([*model.costs, *squares], cp.Constant(0.0))
        domains = {name: named.item.domain for name, named in model.variables.items()}
        self.bounds = {name: domain for name, domain in domains.items() if domain}

    def at(self, values: Mapping[str, Tensor], inputs: Inputs) -> Point:
        """The model at some values. Variables that have none are zero."""

        def leaf(item: Any) -> Tensor:
            if isinstance(item, cp.Parameter):
                if item.id not in inputs.memo:
                    inputs.memo[item.id] = self.model.value(item, inputs)
                return inputs.memo[item.id]
            value = values.get(self._names[item.id])
            return inputs.weight.new_zeros(1, *item.shape) if value is None else value

        return Point(self._interpreter, leaf, inputs.place)

    def tightened(self, values: Mapping[str, Tensor], inputs: Inputs) -> Values:
        """The values, with each variable that stands for a cost at that cost."""
        held = epigraphs(self.model)
        plain = {name: value for name, value in values.items() if name not in held}
        point = self.at(plain, inputs)
        for name, constraint in held.items():
            least = point.value(self.model.constraints[constraint].item.expr)
            plain[name] = least.relu() if name == "cost_excess" else least
        return plain

    def objective(self, values: Mapping[str, Tensor], inputs: Inputs) -> Tensor:
        """The cost and the payments for emissions in $/h, ``[B]``."""
        total = self.at(self.tightened(values, inputs), inputs).value(self._objective)
        return (total / self.model.periods).expand(inputs.size)

    def solution(self, values: Mapping[str, Tensor], layer: DispatchLayer) -> Values:
        """The values that another build of the model found, by this one's names.

        A device's unnamed variables have other names in each build.
        """
        pairs = zip(decided(self.model), decided(layer._current().model), strict=False)
        return {own: narrowed(self.model.variables[own], values[other]) for own, other in pairs}

    def flat(self, values: Mapping[str, Tensor], inputs: Inputs) -> tuple[Tensor, Tensor]:
        """The values as the solver would give them, and multipliers that are all NaN."""
        pattern, variables = self._cone.solver.pattern, self.model.variables
        at = np.concatenate([self.positions[variables[name].item.id].ravel() for name in values])
        parts = [each.reshape(len(each), -1).expand(inputs.size, -1) for each in values.values()]
        joined = torch.cat(parts, dim=1)
        x = joined.new_zeros(inputs.size, pattern.variables)
        x = x.index_add(1, torch.tensor(at, device=x.device), joined)
        return x, inputs.weight.new_full((inputs.size, pattern.rows), torch.nan)

    def places(self, items: Sequence[Any]) -> Array:
        """Where the entries of some variables, or of some constraints, lie in the cone program."""
        return np.concatenate([self.positions[item.id].ravel() for item in items])

    def slopes(
        self, rows: Array, columns: Array
    ) -> tuple[Array, Array, Callable[[Inputs], Tensor]]:
        """The Jacobian of some linear constraints in some variables, both given by :meth:`places`.

        Returns each entry's position in ``rows`` and in ``columns``, and the function that gives
        the entries as ``[B or 1, entries]``.
        """
        cone, pattern = self._cone, self._cone.solver.pattern
        row, column = np.full(pattern.rows, -1), np.full(pattern.variables, -1)
        row[rows], column[columns] = np.arange(len(rows)), np.arange(len(columns))
        row, column = row[pattern.a_row], column[pattern.a_column]
        kept = np.flatnonzero((row >= 0) & (column >= 0))
        matrix = -cone.matrix[cone.vectors(np.arange(cone.matrix.shape[0]))[2][kept]]
        owner = np.repeat(np.arange(len(cone.inputs) + 1), [*(p.size for p in cone.inputs), 1])
        used = np.union1d(owner[matrix.indices], len(cone.inputs))
        times = sparse_map(matrix[:, np.flatnonzero(np.isin(owner, used))])

        def entries(inputs: Inputs) -> Tensor:
            point = self.at({}, inputs)
            parts = [point.value(cone.inputs[i]) for i in used[:-1]] + [inputs.weight.new_ones(1)]
            size = max(map(len, parts))
            return times(torch.cat([p.reshape(len(p), -1).expand(size, -1) for p in parts], dim=1))

        return row[kept], column[kept], entries
