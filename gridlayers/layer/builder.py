"""The builder that devices write their part of the dispatch problem into."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from gridlayers.errors import GridError
from gridlayers.grid.components import Assets
from gridlayers.grid.grid import Grid
from gridlayers.grid.table import Array, Table
from gridlayers.layer.attributes import key_of
from gridlayers.layer.inputs import InputReader, Inputs
from gridlayers.solvers.autograd.constants import Constant
from gridlayers.solvers.autograd.frontend import Square

# Ties between equally cheap plants are broken by a quadratic cost that, at full output, raises a
# marginal cost by this share of the grid's typical one. The TieBreaker lowers it where needed.
REGULARISATION = 1e-5
# An asset with less capacity is dispatched as if it had this much (MW). It then acts as a price
# taker, so the gradient at zero is the one-sided derivative for building more.
SEED_CAPACITY = 1e-6

T = TypeVar("T")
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


class _Watched(dict[str, Tensor]):
    """Notes which of its tensors are read."""

    def __init__(self, tensors: Mapping[str, Tensor]) -> None:
        super().__init__(tensors)
        self.read: set[str] = set()

    def __getitem__(self, key: str) -> Tensor:
        self.read.add(key)
        return super().__getitem__(key)


class Builder:
    """Collects variables, constraints and costs. Expressions are ``[periods, components]``.

    The objective is the sum over periods of the cost and the payments for emissions in $/h, each
    weighted by its snapshot's weight relative to the scenario's mean.

    A ``pure`` model leaves out what only gradients need (the regulariser, reference angles and
    seed capacities), so that for given scenario data every parameter is affine in the capacities.

    A formula reads any attribute as ``inputs[key]``, whether or not a batch can set it.

    Attributes:
        grid: The grid with all components active that a batch can switch on.
        claimed: By kind, the assets whose capacity belongs to a custom device.
        unbounded: By kind, the assets that zero capacity would not stop.
        spanning: Whether a scenario holds several investment periods.
        starts: The periods of a scenario at which it, or an investment period, begins.
        priced: Whether emissions have a price, or a batch can give them one.
        emission_outputs: By kind, what each period and asset adds to the scenario's t/h.
    """

    def __init__(
        self, grid: Grid, periods: int, pure: bool = False, inputs: Iterable[str] = ()
    ) -> None:
        self.reader = InputReader(grid, periods, inputs)
        grid = self.reader.wired
        self.grid, self.periods, self.pure = grid, periods, pure
        self.spanning = grid._horizon.spans(periods)
        self.starts = grid._horizon.starts if self.spanning else np.zeros(1, dtype=np.int64)
        self.claimed: dict[str, Array] = {}
        self._idle: dict[str, Constant] = {}
        self.unbounded = {kind: np.zeros(len(table), bool) for kind, table in grid.assets.items()}
        self._sizes: dict[str, cp.Parameter | Array] = {}
        self._capacities: dict[tuple[str, bool], Formula] = {}
        self.variables: dict[str, Named] = {}
        self.constraints: dict[str, Named] = {}
        self.expressions: dict[str, cp.Expression] = {}
        self.formulas: dict[cp.Parameter, Formula] = {}
        self.outputs: dict[str, Output] = {}
        self.costs: list[cp.Expression] = []
        self.squares: list[Square] = []
        self.injections: list[cp.Expression] = []
        self.emissions: list[cp.Expression] = []
        self.emission_outputs: dict[str, Output] = {}
        self.priced = bool(len(self.used("emissions_price")))
        self.typical_price, self.typical_power = _typical(grid)
        self._peak = np.abs(self.reader.carried["demand"]).sum(axis=1).max()
        self._window = self.reader.first_window()

    def variable(self, name: str, table: Table, columns: Array | None = None) -> cp.Variable:
        """A new variable with a column for each of the table's rows, or of those in ``columns``."""
        variable = cp.Variable(
            (self.periods, len(table if columns is None else columns)), name=name
        )
        self.variables[name] = Named(variable, table, columns)
        return variable

    def regularise(self, variable: cp.Variable, size: Array | float, share: float = 1.0) -> None:
        """Make the optimum unique; ties are then split roughly in proportion to ``size``."""
        if not self.pure:
            size = np.maximum(np.where(np.isfinite(size), size, self._peak), self.typical_power)
            sizes = np.broadcast_to(size, variable.shape)
            weight = np.asarray(share * REGULARISATION * self.typical_price / sizes / 2)
            self.squares.append(Square(variable, weight, penalty=True, size=sizes))

    def parameter(
        self, name: str, formula: Formula, *, nonneg: bool = False
    ) -> cp.Parameter | Array:
        """The ``[periods, n]`` value of a formula: a constant unless a call can change it."""
        probe, varies = self._probe(formula)
        shape = (self.periods, probe.shape[-1])
        if not varies:
            return np.broadcast_to(probe[0].numpy(), shape).copy()
        parameter = cp.Parameter(shape, name=name, nonneg=nonneg)
        self.formulas[parameter] = formula
        return parameter

    def folded(self, formula: Formula) -> Formula:
        """The formula, worked out here and now unless a call can change it."""
        probe, varies = self._probe(formula)
        return formula if varies else constant(probe.numpy())

    def _probe(self, formula: Formula) -> tuple[Tensor, bool]:
        """The value in the grid's first scenario, and whether it read what a call can set."""
        window = self._window
        attributes, capacities = _Watched(window.attributes), _Watched(window.capacities)
        probe = formula(replace(window, attributes=attributes, capacities=capacities, memo={}))
        return probe, bool(capacities.read or attributes.read & self.reader.carried.keys())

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

    def switchable(self, table: Table) -> bool:
        """Whether a batch says which of the table's components are active."""
        return key_of(table, "active") in self.reader.carried

    def capacity(self, table: Assets, seeded: bool = True) -> Formula:
        """The table's capacities, with zero for inactive assets and one for unlimited ones."""
        kind, seeded = table.kind, seeded and not self.pure
        ordinary = table.active & np.isfinite(table.start)
        usual, stand_in = constant(ordinary), constant(table.active.astype(np.float64))
        plain, switch = ordinary.all(), key_of(table, "active") * self.switchable(table)
        # A seed gives the gradient of a switch that is off, which the calendar has no use for.
        dated = bool(switch) and switch not in self.reader.asked

        def capacity(inputs: Inputs) -> Tensor:
            value = inputs.capacities[kind]
            if switch:
                value = value.where(usual(inputs), 0.0) * (1.0 if dated else inputs[switch])
            if seeded and (switch or kind in inputs.tiny):
                value = value + (SEED_CAPACITY - value.detach()).clamp(min=0.0)
            if dated:
                value = value * inputs[switch]
            return value if plain else value.where(usual(inputs), stand_in(inputs))

        return self._capacities.setdefault((kind, seeded), once(capacity))

    def series(self, table: Table, key: str) -> Formula:
        """An attribute of the table's, with zero for inactive components."""
        switch = key_of(table, "active")
        if self.switchable(table):
            return lambda inputs: inputs[key] * inputs[switch]
        if self.reader.constant[switch].all():
            return lambda inputs: inputs[key]
        return lambda inputs: inputs[key].where(inputs[switch] > 0, 0.0)

    def limited(self, table: Assets, share: str, upper: bool = True) -> Array:
        """The assets for which capacity times the attribute ``share`` is finite.

        Inactive assets count, whatever their share: they are limited to zero.
        """
        values = np.atleast_2d(self.reader.attributes[share].values)
        unlimited = np.isinf(table.start)
        always_zero = ~values.any(axis=0)
        table.refuse(
            unlimited & ~always_zero & ~values.all(axis=0),
            f"its capacity is infinite, so {share} cannot be zero in some snapshots only",
        )
        table.refuse(
            unlimited & (values < 0 if upper else values > 0).any(axis=0),
            f"its capacity is infinite, so a {'negative' if upper else 'positive'} {share} "
            "would force an infinite amount on it",
        )
        finite = np.isfinite(values).any(axis=0)
        if rule := self.reader.rules.get(share):
            finite |= rule.unlimited is None
            rule.sign = np.where(unlimited, np.sign(values[0]), np.nan) if unlimited.any() else None
        return np.flatnonzero((finite & (always_zero | ~unlimited)) | ~table.active)

    def limit(
        self, name: str, expression: cp.Expression, table: Assets, share: str, upper: bool
    ) -> None:
        """Bound an expression by capacity times ``share``, for the assets where that is finite.

        A seed capacity only allows: one that forced an output could leave it no outlet.
        """
        columns = self.limited(table, share, upper)
        rest = np.setdiff1d(np.arange(len(table)), columns)
        self.unbounded[table.kind][rest] = True
        if len(rest) and self.switchable(table):
            self._stop(f"{name}_off", expression if upper else -expression, table, rest)
        if not len(columns):
            return
        fixed, pick = self.reader.constant.get(share), picker(columns, len(table))
        bound: Any = np.zeros((self.periods, len(columns)))
        if fixed is None:
            active, every = constant(table.active), table.active.all()
            capacity, unseeded = self._unclaimed(table), self._unclaimed(table, seeded=False)

            def most(inputs: Inputs) -> Tensor:
                part = inputs[share] if every else inputs[share].where(active(inputs), 0.0)
                size = capacity(inputs)
                if table.kind in inputs.tiny or self.switchable(table):
                    size = unseeded(inputs).where(part < 0 if upper else part > 0, size)
                return pick(part) * pick(size)

            bound = self.parameter(name, most)
        elif (factor := np.where(table.active, fixed, 0.0)[columns]).any():
            # A constant share goes into the sparse maps, where it costs a call nothing.
            forced = factor * (factor < 0 if upper else factor > 0) * (not self.pure)
            terms = [
                cp.multiply(bound + shares, pick(self._size(table, seeded)))
                for shares, seeded in ((factor - forced, True), (forced, False))
                if shares.any()
            ]
            bound = sum(terms[1:], terms[0])
        part = pick(expression)
        self.constrain(name, part <= bound if upper else part >= bound, table, columns)

    def _size(self, table: Assets, seeded: bool) -> cp.Parameter | Array:
        name = table.kind if seeded else f"{table.kind}_unseeded"
        if name not in self._sizes:
            self._sizes[name] = self.parameter(name, self._unclaimed(table, seeded))
        return self._sizes[name]

    def _unclaimed(self, table: Assets, seeded: bool = True) -> Formula:
        """The capacities that the built-in model may use."""
        capacity, kind, idle = self.capacity(table, seeded), table.kind, self._idle
        return lambda i: capacity(i) * ~idle[kind].on(i.place) if kind in idle else capacity(i)

    def idle(self, kind: str, assets: Array) -> None:
        """Keep some assets at exactly zero: claimed ones, and any that need no seed."""
        self._idle[kind] = Constant(assets | (kind in self._idle and self._idle[kind].values))

    def _stop(self, name: str, expression: cp.Expression, table: Assets, columns: Array) -> None:
        """Give assets without a limit one of next to nothing while they are switched off."""
        pick, switch = picker(columns, len(table)), key_of(table, "active")
        off = self.parameter(name, lambda i: 1 - pick(i[switch]).detach())
        held = cp.multiply(off, pick(expression)) <= 1 - off + SEED_CAPACITY
        self.constrain(name, held, table, columns)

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
        return inputs["period_weight"] / inputs["period_weight"].mean(dim=1, keepdim=True)

    def weighted(self, cost: Tensor, inputs: Inputs) -> Tensor:
        """A cost per hour as it enters the objective."""
        return cost * self.period_share(inputs) if "period_weight" in self.reader.carried else cost

    def per_hour(self, amount: Tensor, inputs: Inputs) -> Tensor:
        """An amount per scenario divided by the hours the scenario stands for."""
        return amount / (inputs["period_weight"].mean(dim=1, keepdim=True) * self.periods)

    def pathway(self, key: str, inputs: Inputs) -> Tensor | float:
        """``period_investment_weight`` or ``period_years``; one without investment periods."""
        return inputs[key] if self.grid.investment_periods else 1.0

    def emit(
        self, name: str, rate: Formula, total: Callable[[str, Formula], cp.Expression]
    ) -> None:
        """Count ``total(name, rate)`` t/h towards the cap, and charge their price.

        ``total`` is linear in the rate, so the price can join that in one parameter.
        """
        self.emissions.append(total(name, self._capped(rate)))
        if self.priced:
            self.costs.append(
                total(f"{name}_paid", lambda i: self.periods * i["emissions_price"] * rate(i))
            )

    def _capped(self, rate: Formula) -> Formula:
        """An emission rate as the cap counts it: zero in a scenario whose cap is infinite."""
        if "emissions_cap" not in self.reader.carried:
            return rate
        return lambda inputs: rate(inputs) * inputs["emissions_cap"].isfinite()


def constant(values: Any) -> Formula:
    """Fixed numbers as a formula, which gives them on the device that a call works on."""
    held = Constant(values)
    return lambda inputs: held.on(inputs.place)


def once(formula: Callable[[Inputs], T]) -> Callable[[Inputs], T]:
    """The formula, worked out only once for each call of the layer."""

    def remembered(inputs: Inputs) -> T:
        if formula not in inputs.memo:
            inputs.memo[formula] = formula(inputs)
        return inputs.memo[formula]

    return remembered


def picker(columns: Array, count: int) -> Callable[[Any], Any]:
    """A function that takes ``columns`` from the last axis of a tensor or an expression."""
    if len(columns) == count and (columns == np.arange(count)).all():
        return lambda values: values
    index = Constant(columns, torch.int64)
    selection = sp.eye_array(count, format="csc")[:, columns]

    def pick(values: Any) -> Any:
        if isinstance(values, Tensor):
            return values.index_select(-1, index.beside(values))
        return (selection.T @ values.T).T  # From the left, as in Builder.inject.

    return pick


def positive(values: Tensor) -> Tensor:
    """The positive part, whose gradient at zero is the one for an increase."""
    return values.clamp(min=0.0)


def finite(values: Tensor) -> Tensor:
    """One where a value is finite, and zero elsewhere."""
    return values.isfinite().double()


def _typical(grid: Grid) -> tuple[float, float]:
    """A typical price ($/MWh) and plant size (MW), for scaling the regulariser and smoothing."""
    plants = grid.generators
    size = np.where(np.isfinite(plants.start), plants.start, 0.0)
    paid = grid.emissions_price * plants.emission_rate if grid.emissions_price else 0.0
    cost = np.abs(plants.marginal_cost + paid) + plants.quadratic_cost * size
    cost = np.atleast_2d(cost).mean(axis=0)
    peak = np.atleast_2d(np.abs(grid.loads.demand)).max(axis=0)
    # Files model shedding and slack as huge, dear generators, which may even be the majority.
    cost = np.sort(cost[cost > 0])
    leaps = np.flatnonzero(cost[1:] >= np.maximum(100 * cost[:-1], 1000))
    price = np.median(cost[: leaps[0] + 1] if len(leaps) else cost) if len(cost) else 1.0
    power = max((np.median(v[v > 0]) for v in (peak, size) if v.any()), default=100.0)
    return float(price), float(min(power, peak.sum()) if peak.any() else power)
