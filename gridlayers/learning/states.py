"""Finds the variables that follow from a dispatch's decisions, by the model's own equalities.

Each kind of state takes one sparse linear solve. Its matrix is read from the compiled program, and
its right-hand side is what the equalities miss by while that state is zero.
"""

from collections.abc import Callable, Collection, Sequence

import cvxpy as cp
import numpy as np
import torch
from torch import Tensor

from gridlayers.errors import GridError
from gridlayers.grid.components import Storage
from gridlayers.grid.kinds import KINDS
from gridlayers.layer.devices.storage import beginnings
from gridlayers.layer.inputs import Inputs
from gridlayers.learning.equations import Equations, Values, decided, epigraphs
from gridlayers.learning.expressions import is_equality
from gridlayers.learning.linear import SparseSystem
from gridlayers.solvers.autograd.constants import Constant

Stage = Callable[[Values, Inputs], Values]

_NETWORK = {"angle": "balance", "coupler_flow": "coupler_angle"}
# Couplers in a loop share a flow as if each had this reactance, relative to the stiffest line's.
_COUPLER_REACTANCE = 1e-12
# A level whose effect on a constraint is smaller than this has none but for rounding.
_NO_EFFECT = 1e-6
# The square root of the ridge that makes a device's least-squares problem have one solution.
_RIDGE = 1e-6


def stages(equations: Equations, given: Collection[str]) -> list[Stage]:
    """The steps that add, in turn, what follows from the ``given`` variables."""
    model, found = equations.model, list[Stage]()
    for table in model.grid.assets.values():
        if isinstance(table, Storage) and len(table) and KINDS[table.kind].results[1] not in given:
            found.append(_Levels(equations, table))
    network = [name for name in _NETWORK if name in model.variables and name not in given]
    if network == ["angle"] and "coupler_flow" in given:
        raise GridError("'coupler_flow' follows from the rest, unless 'angle' is proposed too")
    flows = {model.variables[name].item.id for name in network}
    free = [n for n in decided(model) if model.variables[n].table is None and n not in given]
    own = [
        named.item
        for name, named in model.constraints.items()
        if named.table is None and is_equality(named.item) and name not in epigraphs(model)
    ]
    early = [each for each in own if flows.isdisjoint(_ids([each]))]
    if first := [name for name in free if model.variables[name].item.id in _ids(early)]:
        found.append(_LeastSquares(equations, first, early))
    if "angle" in network:
        found.append(_Network(equations, network))
    # What a device defines by the flows can follow them, unless it also feeds the grid.
    late = [each for each in own if not flows.isdisjoint(_ids([each]))]
    ids = _ids(late) - _ids([*early, model.constraints["balance"].item])
    if last := [name for name in free if model.variables[name].item.id in ids]:
        found.append(_LeastSquares(equations, last, late))
    return found


def _ids(constraints: Sequence[cp.Constraint]) -> set[int]:
    return {variable.id for each in constraints for variable in each.variables()}


def _joined(parts: Sequence[Tensor]) -> Tensor:
    size = max(map(len, parts))
    return torch.cat([part.reshape(len(part), -1).expand(size, -1) for part in parts], dim=1)


class _Stage:
    """Some variables, and the equalities that they follow from."""

    def __init__(self, equations: Equations, names: list[str], rows: list[cp.Constraint]) -> None:
        self._equations, self._names, self._rows = equations, names, rows
        self._items = [equations.model.variables[name].item for name in names]
        places = equations.places(rows), equations.places(self._items)
        self._height, self._width = map(len, places)
        self._row, self._column, self._entries = equations.slopes(*places)

    def _residual(self, values: Values, inputs: Inputs) -> Tensor:
        point = self._equations.at(values, inputs)
        return _joined([point.value(each.expr) for each in self._rows])

    def _named(self, solution: Tensor) -> Values:
        parts = solution.split([item.size for item in self._items], dim=1)
        each = zip(self._names, self._items, parts, strict=True)
        return {name: part.reshape(len(part), *item.shape) for name, item, part in each}


class _Network(_Stage):
    """The DC power flow. The first bus of each island has no angle, and takes its imbalance."""

    def __init__(self, equations: Equations, names: list[str]) -> None:
        model = equations.model
        super().__init__(equations, names, [model.constraints[_NETWORK[n]].item for n in names])
        (weight,) = (s.weight for s in model.squares if s.penalty and s.variable is self._items[0])
        self._reference, self._angles = cp.Expression.cast_to_const(weight), self._items[0].size
        lines, every = model.grid.lines, np.arange(self._width)
        self._reactance = _COUPLER_REACTANCE / np.abs(lines.susceptance[~lines.coupler]).max(
            initial=1
        )
        self._system = SparseSystem(np.r_[self._row, every], np.r_[self._column, every], len(every))

    def __call__(self, values: Values, inputs: Inputs) -> Values:
        weight = self._equations.at({}, inputs).value(self._reference).flatten(1)
        slack = torch.nn.functional.pad((weight > 0).double(), (0, self._width - self._angles))
        # The unknown of a reference bus is the power that it takes, in place of its angle.
        entries = self._entries(inputs) * (1 - slack)[:, self._column]
        diagonal = slack - self._reactance * (torch.arange(self._width) >= self._angles).to(slack)
        residual = self._residual(values, inputs)
        try:
            solution = self._system.solve(_joined([entries, diagonal]), -residual)
        except np.linalg.LinAlgError:
            raise GridError(
                "the flows do not follow from the proposal: between two parts of the grid the "
                "susceptances cancel, or are lost in rounding"
            ) from None
        return self._named(solution * (1 - slack))


class _LeastSquares(_Stage):
    """A device's variables take the smallest values that come nearest to its equalities."""

    def __init__(self, equations: Equations, names: list[str], rows: list[cp.Constraint]) -> None:
        super().__init__(equations, names, rows)
        row, every = self._width + self._row, np.arange(self._width + self._height)
        places = np.r_[row, self._column, every], np.r_[self._column, row, every]
        self._system = SparseSystem(*places, len(every))
        self._diagonal = Constant(np.where(every < self._width, _RIDGE, -_RIDGE)[None])

    def __call__(self, values: Values, inputs: Inputs) -> Values:
        entries = self._entries(inputs)
        rhs = torch.nn.functional.pad(-self._residual(values, inputs), (self._width, 0))
        solution = self._system.solve(_joined([entries, entries, self._diagonal.beside(rhs)]), rhs)
        return self._named(solution[:, : self._width])


class _Levels:
    """The energy held in storage.

    All levels of a run of periods are affine in its last one, which the last balance then fixes.
    A cycle's may be free, or far outside the limits. It is moved to within them, so that energy
    which the cycle does not return shows in its last balance.
    """

    def __init__(self, equations: Equations, table: Storage) -> None:
        model, name = equations.model, KINDS[table.kind].results[1]
        self._equations, self._name, self._cyclic = equations, name, f"{table.prefix}cyclic"
        self._balance = model.constraints[f"{name}_balance"].item
        ends = (f"{name}_{end}" for end in ("min", "max", "fixed"))
        self._limits = [model.constraints[each] for each in ends if each in model.constraints]
        begins = beginnings(model, table)
        last = np.roll(begins, -1, axis=0)
        self._run = (begins.T.cumsum().reshape(begins.T.shape) - 1).T.copy()
        unit, period = np.nonzero(last.T)
        self._last, self._ends = Constant(last[None], torch.float64), (period, unit)
        self._inner = inner = np.flatnonzero(~last)
        rows, columns = (equations.places([e]) for e in (self._balance, model.variables[name].item))
        row, column, self._entries = equations.slopes(rows[inner], columns[inner])
        self._system = SparseSystem(row, column, len(inner))

    def _following(self, end: float, values: Values, inputs: Inputs) -> Tensor:
        """The levels at which each run ends with ``end``, and all its other balances hold."""
        level = end * self._last.on(inputs.place)
        if not len(self._inner):
            return level
        missed = self._equations.at(values | {self._name: level}, inputs).value(self._balance.expr)
        inner = torch.tensor(self._inner, device=level.device)
        found = self._system.solve(self._entries(inputs), -missed.flatten(1)[:, inner])
        spread = found.new_zeros(len(found), level.numel()).index_add(1, inner, found)
        return level + spread.unflatten(1, level.shape[1:])

    def __call__(self, values: Values, inputs: Inputs) -> Values:
        empty, unit = (self._following(end, values, inputs) for end in (0.0, 1.0))
        points = [self._equations.at(values | {self._name: each}, inputs) for each in (empty, unit)]

        def root(constraint: cp.Constraint) -> tuple[Tensor, Tensor]:
            """The last level at which each entry is just met, and the entry's slope in that."""
            at_zero, at_one = (point.value(constraint.expr) for point in points)
            slope = at_one - at_zero
            slope = slope.where(slope.abs() > _NO_EFFECT, 0.0)
            return (-at_zero / slope.where(slope != 0, 1.0)).where(slope != 0, 0.0), slope

        end = root(self._balance)[0][:, *self._ends].expand(inputs.size, -1)
        low, high = torch.full_like(end, -torch.inf), torch.full_like(end, torch.inf)
        for named in self._limits:
            (edge, slope), both = root(named.item), is_equality(named.item)
            run = self._run if named.columns is None else self._run[:, named.columns]
            index = torch.tensor(run.ravel(), device=end.device).expand(len(end), -1)
            floor = edge.where(slope != 0 if both else slope < 0, -torch.inf).flatten(1)
            ceiling = edge.where(slope != 0 if both else slope > 0, torch.inf).flatten(1)
            low = low.scatter_reduce(1, index, floor.expand_as(index), "amax")
            high = high.scatter_reduce(1, index, ceiling.expand_as(index), "amin")
        cyclic = inputs[self._cyclic][:, 0, self._ends[1]] > 0
        end = end.minimum(high).maximum(low).where(cyclic, end)
        return {self._name: empty + (unit - empty) * end[:, self._run]}
