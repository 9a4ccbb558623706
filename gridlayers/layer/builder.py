"""The builder that devices write their part of the dispatch problem into."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from gridlayers.errors import GridError
from gridlayers.grid.components import Assets
from gridlayers.grid.grid import Grid
from gridlayers.grid.table import Array, Table
from gridlayers.layer.inputs import InputReader, Inputs
from gridlayers.solvers.frontend import Square

# Ties between equally cheap plants are broken by a quadratic cost that, at full output, raises a
# marginal cost by this share of the grid's typical one.
REGULARISATION = 1e-5
# An asset with less capacity is dispatched as if it had this much (MW). It then acts as a price
# taker, so the gradient at zero is the one-sided derivative for building more.
SEED_CAPACITY = 1e-6

Formula = Callable[[Inputs], Tensor]
Output = Callable[[Mapping[str, Tensor], Inputs], Tensor]


@dataclass(frozen=True)
class Named:
    """A variable or constraint whose last axis covers ``columns`` of a table's rows."""

    item: Any
    table: Table | None = None
    columns: Array | None = None

    def spread(self) -> sp.csr_array:
        """The matrix that adds each column to its row of the table."""
        return sp.eye_array(len(self.table or ()), format="csr")[self.columns]


class Builder:
    """Collects variables, constraints and costs. Expressions are ``[periods, components]``.

    The objective is the sum over periods of the cost in $/h, each weighted by its snapshot's
    weight relative to the scenario's mean.

    A ``pure`` model leaves out what only gradients need (the regulariser, reference angles and
    seed capacities), so that for given scenario data every parameter is affine in the capacities.
    """

    def __init__(self, grid: Grid, periods: int, pure: bool = False) -> None:
        self.grid, self.periods, self.pure = grid, periods, pure
        self.reader = InputReader(grid, periods)
        self.variables: dict[str, Named] = {}
        self.constraints: dict[str, Named] = {}
        self.expressions: dict[str, cp.Expression] = {}
        self.formulas: dict[cp.Parameter, Formula] = {}
        self.outputs: dict[str, Output] = {}
        self.costs: list[cp.Expression] = []
        self.squares: list[Square] = []
        self.injections: list[cp.Expression] = []
        self.emissions: list[cp.Expression] = []
        self.emission_outputs: list[Output] = []
        self.typical_price, self.typical_power = _typical(grid)
        self._peak = np.abs(self.reader.carried["demand"]).sum(axis=1).max()
        self._probe = self.reader.first_window()
        differentiable = [self._probe[key] for key in self.reader.carried]
        self._probe.capacities = {k: v.clone() for k, v in self._probe.capacities.items()}
        for tensor in (*differentiable, *self._probe.capacities.values()):
            tensor.requires_grad_()

    def variable(self, name: str, table: Table, columns: Array | None = None) -> cp.Variable:
        """A new variable with a column for each of the table's rows, or of those in ``columns``."""
        variable = cp.Variable(
            (self.periods, len(table if columns is None else columns)), name=name
        )
        self.variables[name] = Named(variable, table, columns)
        return variable

    def regularise(self, variable: cp.Variable, size: Array, share: float = 1.0) -> None:
        """Make the optimum unique; ties are then split roughly in proportion to ``size``."""
        if not self.pure:
            size = np.maximum(np.where(np.isfinite(size), size, self._peak), self.typical_power)
            weight = np.tile(share * REGULARISATION * self.typical_price / size, (self.periods, 1))
            self.squares.append(Square(variable, weight / 2, penalty=True))

    def parameter(
        self, name: str, formula: Formula, *, nonneg: bool = False, varies: bool = False
    ) -> cp.Parameter | Array:
        """The ``[periods, n]`` value of a formula: a constant if no input of the layer moves it."""
        with torch.enable_grad():
            probe = formula(self._probe)
        shape = (self.periods, probe.shape[-1])
        if not (probe.requires_grad or varies):
            return np.broadcast_to(probe[0].numpy(), shape).copy()
        parameter = cp.Parameter(shape, name=name, nonneg=nonneg)
        self.formulas[parameter] = formula
        return parameter

    def constrain(
        self,
        name: str,
        constraint: cp.Constraint,
        table: Table | None,
        columns: Array | None = None,
    ) -> None:
        """Add a constraint; its duals are reported under ``name``."""
        if name in self.constraints:
            raise GridError(f"the model already has a constraint named {name!r}")
        self.constraints[name] = Named(constraint, table, columns)

    def inject(self, buses: Sequence[str] | Array, power: cp.Expression | Array) -> None:
        """Feed each column of ``power`` into its bus."""
        # Multiplying from the left spares cvxpy a buses-by-components copy of each parameter.
        self.injections.append((self.incidence(buses).T @ power.T).T)

    def incidence(self, buses: Sequence[str] | Array) -> sp.csc_array:
        """The ``[components, buses]`` matrix with a one at each component's bus."""
        at = self.grid.buses.index(buses)
        shape = (len(at), len(self.grid.buses))
        return sp.csc_array((np.ones(len(at)), (np.arange(len(at)), at)), shape=shape)

    def used(self, key: str, neutral: float = 0.0) -> Array:
        """The components on which a series can have an effect: all, if a batch can set it."""
        if key in self.reader.carried:
            return np.arange(self.reader.carried[key].shape[1])
        values = self.reader.constant[key]
        return np.flatnonzero(~np.isnan(values) & (values != neutral))

    def capacity(self, table: Assets, seeded: bool = True) -> Formula:
        """The table's capacities, with zero for inactive assets and one for unlimited ones."""
        ordinary = table.active & np.isfinite(table.start)
        stand_in = None if ordinary.all() else (torch.tensor(ordinary), torch.tensor(table.active))

        def capacity(inputs: Inputs) -> Tensor:
            value = inputs.capacities[table.kind]
            if seeded and not self.pure:
                value = value + (SEED_CAPACITY - value.detach()).clamp_(min=0)
            if stand_in is None:
                return value
            return torch.where(stand_in[0].to(value.device), value, stand_in[1].to(value))

        return capacity

    def series(self, table: Assets, key: str) -> Formula:
        """A series of the table's, with zero for inactive assets."""
        if table.active.all():
            return lambda inputs: inputs[key]
        active = torch.tensor(table.active)
        return lambda inputs: inputs[key].where(active.to(inputs[key].device), 0.0)

    def limited(self, table: Assets, share: str | Array) -> Array:
        """The assets for which capacity times ``share`` (a batch key, or numbers) is finite.

        Inactive assets count, whatever their share: they are limited to zero.
        """
        values = np.atleast_2d(self.grid.series[share].values if isinstance(share, str) else share)
        unlimited = np.isinf(table.start)
        always_zero = ~values.any(axis=0)
        table.refuse(
            unlimited & ~always_zero & ~values.all(axis=0),
            f"its capacity is infinite, so {share} cannot be zero in some snapshots only",
        )
        finite = np.isfinite(values).any(axis=0) & (always_zero | ~unlimited)
        return np.flatnonzero(finite | ~table.active)

    def limit(
        self, name: str, expression: cp.Expression, table: Assets, share: str | Array, upper: bool
    ) -> None:
        """Bound an expression by capacity times ``share``, for the assets where that is finite."""
        columns = self.limited(table, share)
        if not len(columns):
            return
        fixed = self.reader.constant.get(share) if isinstance(share, str) else share
        capacity, pick = self.capacity(table), picker(columns, len(table))
        if fixed is None:
            series = self.series(table, str(share))
            bound = self.parameter(name, lambda i: pick(series(i)) * pick(capacity(i)))
        elif fixed[columns].any():
            factor = constant(np.where(table.active, fixed, 0.0)[columns])
            bound = self.parameter(name, lambda i: factor(i) * pick(capacity(i)))
        else:
            bound = np.zeros((self.periods, len(columns)))
        part = pick(expression)
        self.constrain(name, part <= bound if upper else part >= bound, table, columns)

    def charge(self, key: str, quantity: cp.Variable, square: bool = False) -> None:
        """Add the cost series ``key`` times a quantity, or times its square."""
        columns = self.used(key)
        if len(columns):
            pick = picker(columns, quantity.shape[1])
            cost = self.parameter(key, lambda i: self.weighted(pick(i[key]), i), nonneg=square)
            if square:
                self.squares.append(Square(quantity, cost, columns))
            else:
                self.costs.append(cp.sum(cp.multiply(cost, pick(quantity))))

    def period_share(self, inputs: Inputs) -> Tensor:
        """Each period's weight relative to its scenario's mean, ``[., T, 1]``."""
        weight = inputs["period_weight"]
        return weight / weight.mean(dim=1, keepdim=True)

    def weighted(self, cost: Tensor, inputs: Inputs) -> Tensor:
        """A cost per hour as it enters the objective."""
        return cost * self.period_share(inputs) if "period_weight" in self.reader.carried else cost

    def per_hour(self, amount: Tensor, inputs: Inputs) -> Tensor:
        """An amount per scenario divided by the hours the scenario stands for."""
        return amount / (inputs["period_weight"].mean(dim=1, keepdim=True) * self.periods)


def picker(columns: Array, count: int) -> Callable[[Any], Any]:
    """A function that takes ``columns`` from the last axis of a tensor or an expression."""
    if len(columns) == count and (columns == np.arange(count)).all():
        return lambda values: values
    index = torch.tensor(columns)
    selection = sp.eye_array(count, format="csc")[:, columns]

    def pick(values: Any) -> Any:
        if isinstance(values, Tensor):
            return values.index_select(-1, index.to(values.device))
        return (selection.T @ values.T).T  # From the left, as in Builder.inject.

    return pick


def positive(values: Tensor) -> Tensor:
    """The positive part, whose gradient at zero is the one for an increase."""
    return values * (values >= 0)


def constant(values: Array | Iterable[float]) -> Formula:
    """A formula that always gives ``values``, ``[1, 1, n]``, on the inputs' device."""
    tensor = torch.tensor(np.asarray(values, dtype=np.float64))[None, None]
    return lambda inputs: tensor.to(inputs["demand"].device)


def _typical(grid: Grid) -> tuple[float, float]:
    """A typical price ($/MWh) and plant size (MW), for scaling the regulariser and smoothing."""
    plants = grid.generators
    size = np.where(np.isfinite(plants.start), plants.start, 0.0)
    cost = np.atleast_2d(np.abs(plants.marginal_cost) + plants.quadratic_cost * size).mean(axis=0)
    peak = np.atleast_2d(np.abs(grid.loads.demand)).max(axis=0)
    # Medians, because files model shedding and slack as huge, dear generators.
    price = np.median(cost[cost > 0]) if cost.any() else 1.0
    power = max((np.median(v[v > 0]) for v in (peak, size) if v.any()), default=100.0)
    return float(price), float(min(power, peak.sum()) if peak.any() else power)
