"""Each scenario's least cost at given capacities, and a cut on it from checked multipliers.

The model is the pure one of :func:`compile_model`. It has no tie-breaker and no seed capacity, so
its multipliers are those of the market's own problem, and its cuts hold down to zero capacity.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from gridlayers.expansion.convex import ConvexProblem
from gridlayers.expansion.prices import priced
from gridlayers.grid.table import Array
from gridlayers.layer.compiled import compile_model
from gridlayers.layer.inputs import Inputs
from gridlayers.solvers.checks.scenarios import ScenarioCertifier
from gridlayers.solvers.choice import choose_solver
from gridlayers.solvers.interface import Status
from gridlayers.solvers.level.elastic import Elastic, RelaxedRows
from gridlayers.solvers.rows import LinearRows

# A scenario is feasible if no constraint is broken by more than this share of a typical plant.
_FEASIBLE = 1e-9


class Solved(NamedTuple):
    """Some scenarios' dispatch, each per hour.

    Attributes:
        value: What the loss charges, without the penalty; NaN where there is no solution, and
            infinite where there is only a cut.
        magnitude: The sum of its terms without their signs, which sets its accuracy.
        figures: ``[B, 3]``: cost, emissions and shed load.
        broken: The sum of the amounts by which constraints are broken; zero if feasible.
        height, slope: The cut at these capacities. Its height is minus infinity without a proof.
        prices: What :func:`priced` makes of the multipliers that prove the cut.
    """

    value: Array
    magnitude: Array
    figures: Array
    broken: Array
    height: Array
    slope: Array
    prices: dict[str, Array]


class _Instance(NamedTuple):
    """Some scenarios' program: its ``data``, and ``parameters`` that depend on their ``sizes``."""

    inputs: Inputs
    parameters: list[Tensor]
    sizes: Tensor
    data: tuple[Tensor, Tensor, Tensor]


class ScenarioCuts:
    """Dispatches a problem's scenarios, breaking constraints at a penalty where it must.

    Args:
        relaxed: The constraints that may be broken at first.

    Attributes:
        relaxed: It widens whenever a scenario has no solution.
    """

    def __init__(self, convex: ConvexProblem, relaxed: RelaxedRows) -> None:
        self._convex, self._problem, self._scenarios = convex, convex.problem, convex.scenarios
        self.relaxed = relaxed
        self._compile()

    def _compile(self) -> None:
        """Make the model, with the limits after outages that are on the watchlist."""
        problem, grid, periods = self._problem, self._convex.grid, self._scenarios.periods
        compiled = compile_model(grid, periods, problem.devices, problem.watchlist.pairs)
        self.model, self._cone = compiled
        self.pattern = self._cone.solver.pattern
        self._rows = LinearRows(self.pattern)
        self._certifier = ScenarioCertifier(self.pattern, self._rows)
        self._solvers: dict[RelaxedRows, Elastic] = {}

    def _solver(self) -> Elastic:
        if self.relaxed not in self._solvers:
            name = "piqp" if self._problem.solver == "piqp" else "auto"
            solver = choose_solver(name, self.model.without_squares, warm_start=False)
            self._solvers[self.relaxed] = Elastic(self.pattern, self._rows, self.relaxed, solver)
            self._problem.statistics.append(solver.statistics)
        return self._solvers[self.relaxed]

    def dearest(self, rates: Array) -> float:
        """The largest price that the first scenario's costs suggest, per unit of any variable."""
        _, q, _ = self._instance(np.arange(1), self._problem.decisions.start, rates).data
        return max(float(q[:, :-1].abs().max()), self.model.typical_price)

    @cached_property
    def is_convex(self) -> bool:
        """Whether the model is a quadratic program of which the capacities move only the limits.

        A custom device can make it otherwise.
        """
        if not (self.pattern.is_quadratic and self.model.without_squares.is_qp()):
            return False
        decisions, random = self._problem.decisions, np.random.default_rng(0)
        reach = np.minimum(decisions.upper - decisions.lower, decisions.scale)
        rows, entries = np.arange(min(len(self._scenarios), 4)), len(self.pattern.a_row)

        def all_but_limits() -> Tensor:
            sizes = decisions.lower + reach * random.uniform(0.1, 1, len(reach))
            P, q, A = self._instance(rows, sizes, np.array([1.0, 0.0, 0.0])).data
            return torch.cat([P, q, A[:, :entries]], dim=1)

        return torch.equal(all_but_limits(), all_but_limits())

    def violation(self, sizes: Array, rows: Array) -> Solved:
        """The least amount by which each of these scenarios must break its constraints."""
        return self.solve(sizes, rows, np.zeros(3), penalty=1.0)

    def solve(
        self, sizes: Array, rows: Array, rates: Array, penalty: float, allow_fallback: bool = True
    ) -> Solved:
        """Dispatch the scenarios in ``rows``, a piece at a time and shared among the ranks.

        Args:
            rates: As in :class:`Pricing`.
            allow_fallback: Whether a scenario on which the kernel stalls goes to a slower solver.
                If not, it gives a cut but no value.
        """
        problem = self._problem
        while True:
            mine = [
                self._piece(rows[at], sizes, rates, penalty, allow_fallback)
                for at in problem.pieces(len(rows))
            ]
            solved = _joined([piece for share in problem.ranks.gather(mine) for piece in share])
            if not np.isnan(solved.value).any() or self.relaxed is RelaxedRows.ALL:
                return solved
            self.relaxed = RelaxedRows(self.relaxed + 1)

    def _instance(self, rows: Array, sizes: Array, rates: Array) -> _Instance:
        """The program in which the planner dispatches. Each scenario has a copy of the sizes."""
        model, copies = self.model, torch.tensor(sizes).repeat(len(rows), 1).requires_grad_()
        with torch.enable_grad():
            capacities = self._convex.capacities(copies)
            inputs = model.reader.read(self._scenarios.batch(rows), capacities, model.extras)
            parameters = [model.value(parameter, inputs) for parameter in self._cone.inputs]
        stacked = self._cone.stacked([each.numpy(force=True) for each in parameters], len(rows))
        P, q, A = self._cone.data(torch.from_numpy(stacked))
        P, q = float(rates[0]) * P, float(rates[0]) * q
        if rates[1:].any():  # Both are affine in the dispatch.
            with torch.enable_grad():
                x = torch.zeros_like(q[:, :-1], requires_grad=True)
                charged = model.periods * self._measures(x, inputs) @ torch.tensor(rates[1:])
                q[:, :-1] += torch.autograd.grad(charged.sum() + 0 * x.sum(), x)[0]
            q[:, -1] += charged.detach()
        return _Instance(inputs, parameters, copies, (P, q, A))

    def _measures(self, x: Tensor, inputs: Inputs) -> Tensor:
        """Emissions and shed load, ``[B, 2]``."""
        model, values = self.model, self.model.values(self._cone.positions, x)
        shed = values["shed"] * model.period_share(inputs) if "shed" in values else 0 * x[..., None]
        return torch.stack([model.emitted(values, inputs), shed.sum((1, 2)) / model.periods], 1)

    def _piece(
        self, rows: Array, sizes: Array, rates: Array, penalty: float, allow_fallback: bool
    ) -> Solved:
        """Solve some scenarios, again for as long as they break limits after outages."""
        watchlist = self._problem.watchlist
        while True:
            if self.model.security and self.model.pairs is not watchlist.pairs:
                self._compile()
            model, instance = self.model, self._instance(rows, sizes, rates)
            solution = self._solver().solve(*instance.data, penalty, allow_fallback)
            x, _, _, status = solution
            if model.security is None or model.security.check(
                model.values(self._cone.positions, torch.from_numpy(x).nan_to_num(0, 0, 0)),
                torch.from_numpy(status <= Status.FALLBACK),
                instance.inputs,
                watchlist,
            ):
                return self._cuts(instance, solution, rates, allow_fallback)

    def _cuts(
        self, instance: _Instance, solution: tuple[Array, ...], rates: Array, allow_fallback: bool
    ) -> Solved:
        """The values and checked cuts that a result of :meth:`Elastic.solve` gives."""
        (P, q, A), (x, y, broken, status) = (each.numpy() for each in instance.data), solution
        model, pattern, periods = self.model, self.pattern, self.model.periods
        solved = status <= Status.FALLBACK
        stalled = (status == Status.FAILED) & (not allow_fallback)
        finite = np.isfinite(x).all(axis=1) & np.isfinite(y).all(axis=1)
        x[~finite], y[~finite], broken[~solved] = 0.0, 0.0, 0.0
        linear, constant, curved = q[:, :-1], q[:, -1], np.zeros_like(x)
        np.add.at(curved.T, pattern.p_row, (P * x[:, pattern.p_column]).T)
        usable = solved | (stalled & finite)
        least = -(A[:, len(pattern.a_row) :] * y[:, pattern.b_row]).sum(1)
        if pattern.is_quadratic:
            given = (part[usable] for part in (linear + curved, A, x, y))
            least[usable], y[usable] = self._certifier.check(*given)

        terms, square = linear * x, (curved * x).sum(1) / 2
        value = (terms.sum(1) + square + constant) / periods
        measures = self._measures(torch.from_numpy(x), instance.inputs).numpy(force=True)
        cost = (value - measures @ rates[1:]) / (rates[0] or math.nan)
        cost -= model.grid.emissions_price * measures[:, 0]
        feasible = broken.max(1, initial=0.0) <= _FEASIBLE * model.typical_power
        return Solved(
            value=np.select([solved, stalled], [value, np.inf], np.nan),
            magnitude=(np.abs(terms).sum(1) + square + np.abs(constant)) / periods,
            figures=np.column_stack([cost, measures]),
            broken=np.where(feasible, 0.0, broken.sum(1) / periods),
            height=np.where(usable, (constant - square + least) / periods, -np.inf),
            slope=self._slope(instance, x, y),
            prices=priced(model, self._cone.positions, instance.inputs, y),
        )

    def _slope(self, instance: _Instance, x: Array, y: Array) -> Array:
        """The gradient of ``y'(Ax - b)`` in the sizes, by the layer's envelope theorem."""
        needed = tuple(parameter.requires_grad for parameter in instance.parameters)
        if not any(needed):
            return np.zeros(instance.sizes.shape)
        terms = self._cone.terms(needed)
        of_data = terms.of_value(x, y, np.full(len(x), 1 / self.model.periods))
        of_rows = of_data * terms.in_constraints.values
        parts = self._cone.unstacked(terms.to_parameters @ of_rows, needed)
        with torch.enable_grad():
            pairs = zip(instance.parameters, parts, strict=True)
            products = [(p * g).sum() for p, g in pairs if g is not None]
            total = torch.stack(products).sum()
        return torch.autograd.grad(total, instance.sizes, materialize_grads=True)[0].numpy()


def _joined(pieces: list[Solved]) -> Solved:
    *columns, prices = zip(*pieces, strict=True)
    joined = {name: np.concatenate([each[name] for each in prices]) for name in prices[0]}
    return Solved._make([*map(np.concatenate, columns), joined])
