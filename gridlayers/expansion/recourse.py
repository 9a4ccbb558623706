"""Cuts on the least cost of each scenario, from the checked multipliers of its dispatch.

The model solved here is the pure one. It has no tie-breaker, so its multipliers are those of the
market's own problem.
"""

import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from gridlayers.expansion.convex import WITHOUT_OUTAGES, Pricing, growing_lines, relaxed_grid
from gridlayers.expansion.cutting import Response
from gridlayers.expansion.extensive import solve_extensive, suits
from gridlayers.grid.graph import first_of_each_island
from gridlayers.grid.scenarios import ScenarioDataset
from gridlayers.grid.table import Array
from gridlayers.layer.builder import SEED_CAPACITY
from gridlayers.layer.inputs import Inputs
from gridlayers.layer.model import Model
from gridlayers.problem.problem import Problem
from gridlayers.problem.windows import same_windows
from gridlayers.solvers.autograd.frontend import ConeLayer, Square
from gridlayers.solvers.checks.scenarios import ScenarioCertifier
from gridlayers.solvers.choice import choose_solver
from gridlayers.solvers.interface import Status
from gridlayers.solvers.level.elastic import Elastic, Give
from gridlayers.solvers.level.model import ROUNDING, Cuts
from gridlayers.solvers.rows import LinearRows

# Scenarios are summed into at most this many groups. More give a closer model and a larger one.
_GROUPS = 48
# A broken constraint first costs this many times the dearest marginal cost.
_PENALTY = 10.0
# A scenario is feasible if no constraint is broken by more than this share of a typical plant.
_FEASIBLE = 1e-9
# On a scenario of so many variables a fallback takes as long as dozens of passes, and the point at
# which the kernel stalled gives a true cut too. So many passes in a row make do with that.
_LARGE, _MOST_STALLS = 50_000, 3


class Solved(NamedTuple):
    """Some scenarios' dispatch, each per hour.

    Attributes:
        value: What the loss charges, without the penalty; NaN where there is no solution, and
            infinite where there is only a cut.
        figures: ``[B, 3]``: cost, emissions and shed load.
        broken: The sum of the amounts by which constraints are broken; zero if feasible.
        height, slope: The cut at these capacities. Its height is minus infinity without a proof.
    """

    value: Array
    figures: Array
    broken: Array
    height: Array
    slope: Array


class _Instance(NamedTuple):
    """Some scenarios' program: its ``data``, and the graph from their sizes to its parameters."""

    inputs: Inputs
    stacked: Tensor
    sizes: Tensor
    data: tuple[Tensor, Tensor, Tensor]


class Recourse:
    """An oracle of cuts for a problem whose loss is a :class:`Pricing`.

    Args:
        relax: Relax the free lines whose susceptance matters to a transport model. Without that
            the cuts are only tangents.

    Attributes:
        penalty: The price of a broken constraint. The cuts hold whatever it is.
        give: Which constraints may be broken. It widens whenever a scenario has no solution.
        stalls: How many passes in a row gave a cut but no value.
        assumptions: What a bound from these cuts should say of itself.
    """

    def __init__(self, problem: Problem, pricing: Pricing, relax: bool = True) -> None:
        self.problem, self._pricing = problem, pricing
        grid, scenarios = problem.grid, problem.scenarios
        none = np.zeros(len(grid.lines), dtype=bool)
        self._transport, rigid = growing_lines(problem) if relax else (none, none)
        if self._transport.any():  # Their availability moves from one series to another.
            source = relaxed_grid(scenarios.grid, self._transport, rigid)
            scenarios = same_windows(scenarios, source)
        self._scenarios: ScenarioDataset = scenarios
        self.assumptions = (WITHOUT_OUTAGES,) * (grid.lines.secure and bool(self._transport.any()))
        self._grid = relaxed_grid(grid, self._transport, rigid)
        self._build()
        self.give = Give.ONE_SIDED if grid.shed_cost is None else Give.NONE

        count = len(scenarios)
        self._share = problem.weight.numpy() / count
        self._means = min(count, _GROUPS)
        self._group = np.arange(count) * self._means // count
        self.groups = self._means + len(pricing.risks)
        self.stalls = _MOST_STALLS  # The first pass must have a value.
        self.penalty = _PENALTY * self._dearest()

    def _build(self) -> None:
        """Make the model, with the limits after outages that are known to matter."""
        problem, periods = self.problem, self._scenarios.periods
        pairs = problem.watchlist.pairs
        self._model = model = Model(self._grid, periods, problem.devices, pure=True, pairs=pairs)
        self._first = self._solver()
        references = _reference_angles(model)
        squares = model.squares + references
        self._cone = ConeLayer(model.without_squares, squares, self._first, model.periods)
        self._costed = np.ones(self._first.pattern.variables)
        for square in references:  # Their penalty is no part of the cost, nor of the proof.
            self._costed[self._cone.positions[square.variable.id][:, square.columns]] = 0.0
        self._rows = LinearRows(pattern := self._first.pattern)
        self._certifier = ScenarioCertifier(pattern, self._rows)
        self._elastic: dict[Give, Elastic] = {}

    def _solver(self) -> Any:
        name = "piqp" if self.problem.solver == "piqp" else "auto"
        return choose_solver(name, self._model.without_squares, warm_start=False)

    def _dearest(self) -> float:
        """The largest price that the first scenario's costs suggest, per unit of any variable."""
        _, q, _ = self._instance(np.arange(1), self.problem.decisions.start).data
        return max(float(q[:, :-1].abs().max()), self._model.typical_price)

    @cached_property
    def is_convex(self) -> bool:
        """Whether the model is a quadratic program of which the capacities move only the limits.

        A custom device can make it otherwise.
        """
        pattern, decisions = self._first.pattern, self.problem.decisions
        if not (pattern.is_quadratic and self._model.without_squares.is_qp()):
            return False
        reach = np.minimum(decisions.upper - decisions.lower, decisions.scale)
        rows, random = np.arange(min(len(self._share), 4)), np.random.default_rng(0)
        first, second = (decisions.lower + reach * random.uniform(0.1, 1, len(reach)) for _ in "ab")
        same = True
        for one, other in zip(
            *(self._cone.data(self._parameters(rows, at)[1].detach()) for at in (first, second)),
            strict=True,
        ):
            fixed = len(pattern.a_row) if one.shape[1] == len(pattern.sample) else None
            same = same and torch.equal(one[:, :fixed], other[:, :fixed])
        return same

    def __call__(self, sizes: Array) -> Response:
        """Dispatch every scenario at these capacities."""
        share, pricing = self._share, self._pricing
        patient = self._first.pattern.variables < _LARGE or self.stalls >= _MOST_STALLS
        solved = self.solve(sizes, np.arange(len(share)), patient)
        self.stalls = self.stalls + 1 if np.isinf(solved.value).any() else 0
        heights, slopes = np.zeros(self.groups), np.zeros((self.groups, len(sizes)))
        weights = pricing.mean * share
        np.add.at(heights, self._group, _weighted(weights, solved.height))
        np.add.at(slopes, self._group, weights[:, None] * solved.slope)
        for group, (weight, risk) in enumerate(pricing.risks, self._means):
            # A CVaR is the greatest of a set of weighted means, so any of them gives a cut.
            values = torch.tensor(solved.value + self.penalty * solved.broken).nan_to_num(0, 0)
            with torch.enable_grad():
                loss = weight * risk._reduce(values.requires_grad_(), self.problem.weight)
                tail = torch.autograd.grad(loss, values)[0].numpy()
            heights[group], slopes[group] = (
                _weighted(tail, solved.height).sum(),
                tail @ solved.slope,
            )
            weights = weights + tail
        # Solvers leave a trace of a slope on an asset that is idle, which no maximum would bound.
        worth = np.abs(np.nan_to_num(heights, neginf=0.0))[:, None] / self.problem.decisions.scale
        idle = np.abs(slopes) < ROUNDING * np.maximum(
            worth, self._model.typical_price / self.groups
        )
        slopes[idle & (self.problem.decisions.cost <= 0)] = 0.0
        return Response(
            value=float(weights @ solved.value) if np.isfinite(solved.value).all() else math.inf,
            violation=float(weights @ solved.broken),
            feasible=bool(np.isfinite(solved.value).all() and not solved.broken.any()),
            cuts=Cuts(heights - slopes @ sizes, slopes),
            figures=tuple((share @ solved.figures).tolist()),
        )

    def at_once(self, discount: float) -> tuple[Array, Cuts] | None:
        """The solution of the extensive form and its cut, if that suits the problem.

        Capacity is cheaper there by the share ``discount``, so that the cut rises in every asset
        that has no maximum, whatever the solver's error.
        """
        mean, decisions, first = self._pricing.mean, self.problem.decisions, np.arange(1)
        if self._pricing.risks or self._model.security or not suits(self.problem):
            return None

        def data(sizes: Array) -> list[Array]:
            return [vector[0].numpy() for vector in self._instance(first, sizes).data]

        cost = (decisions.cost - discount * np.abs(decisions.cost)) * self._model.periods / mean
        found = solve_extensive(self._first.pattern, self._rows, data, cost, decisions)
        if found is None:
            return None
        sizes, x, y = found
        solution = x[None], y[None], np.zeros((1, 0)), np.zeros(1, int)
        solved = self._cuts(self._instance(first, sizes), solution, patient=True)
        return sizes, Cuts(mean * (solved.height - solved.slope @ sizes), mean * solved.slope)

    def solve(self, sizes: Array, rows: Array, patient: bool = True) -> Solved:
        """Dispatch the scenarios in ``rows``, a piece at a time and shared among the ranks."""
        problem = self.problem
        while True:
            pieces = [self._piece(rows[at], sizes, patient) for at in problem.pieces(len(rows))]
            pieces = [piece for share in problem.ranks.gather(pieces) for piece in share]
            solved = Solved(*map(np.concatenate, zip(*pieces, strict=True)))
            if not np.isnan(solved.value).any() or self.give is Give.ALL:
                return solved
            self.give = Give(self.give + 1)

    def _parameters(self, rows: Array, sizes: Array) -> tuple[Inputs, Tensor, Tensor]:
        """The model's inputs and parameters, and each scenario's copy of the sizes within them."""
        model, leaf = self._model, torch.tensor(sizes).repeat(len(rows), 1).requires_grad_()
        with torch.enable_grad():
            capacities = self.problem.decisions.capacities(leaf)
            if self._transport.any():
                parts = capacities["links"], capacities["lines"][:, self._transport]
                capacities["links"] = torch.cat(parts, dim=1)
            for kind, value in capacities.items():
                if kind != "lines":  # As in the layer, whose plans the cuts must hold for.
                    capacities[kind] = value + (SEED_CAPACITY - value.detach()).clamp(min=0)
            inputs = model.reader.read(self._scenarios.batch(rows), capacities, model.extras)
            values = [model.value(parameter, inputs) for parameter in self._cone.inputs]
            return inputs, self._cone.stack(values, inputs.size), leaf

    def _instance(self, rows: Array, sizes: Array) -> _Instance:
        """The program in which the planner dispatches, at the rates of the loss."""
        inputs, stacked, leaf = self._parameters(rows, sizes)
        (P, q, A), rates = self._cone.data(stacked.detach()), self._pricing.rates
        P, q = float(rates[0]) * P, float(rates[0]) * q
        if rates[1:].any():  # Both are affine in the dispatch.
            with torch.enable_grad():
                x = torch.zeros_like(q[:, :-1], requires_grad=True)
                priced = self._model.periods * self._measures(x, inputs) @ torch.tensor(rates[1:])
                q[:, :-1] += torch.autograd.grad(priced.sum() + 0 * x.sum(), x)[0]
            q[:, -1] += priced.detach()
        return _Instance(inputs, stacked, leaf, (P, q, A))

    def _measures(self, x: Tensor, inputs: Inputs) -> Tensor:
        """Emissions and shed load, ``[B, 2]``."""
        model, values = self._model, self._model.values(self._cone.positions, x)
        shed = values["shed"] * model.period_share(inputs) if "shed" in values else 0 * x[..., None]
        return torch.stack([model.emitted(values, inputs), shed.sum((1, 2)) / model.periods], 1)

    def _piece(self, rows: Array, sizes: Array, patient: bool) -> Solved:
        """Solve some scenarios, again for as long as they break limits after outages."""
        watchlist = self.problem.watchlist
        while True:
            if self._model.security and self._model.pairs is not watchlist.pairs:
                self._build()
            model, instance = self._model, self._instance(rows, sizes)
            if self.give not in self._elastic:
                solver, pattern = self._solver(), self._first.pattern
                self._elastic[self.give] = Elastic(pattern, self._rows, self.give, solver)
                self.problem.statistics.append(solver.statistics)
            solution = self._elastic[self.give].solve(*instance.data, self.penalty, patient)
            x, _, _, status = solution
            if model.security is None or model.security.check(
                model.values(self._cone.positions, torch.from_numpy(x).nan_to_num(0, 0, 0)),
                torch.from_numpy(status <= Status.FALLBACK),
                instance.inputs,
                watchlist,
            ):
                return self._cuts(instance, solution, patient)

    def _cuts(self, instance: _Instance, solution: tuple[Array, ...], patient: bool) -> Solved:
        """The values and checked cuts that a result of :meth:`Elastic.solve` gives."""
        (inputs, stacked, leaf, (P, q, A)), (x, y, broken, status) = instance, solution
        pattern, periods = self._first.pattern, self._model.periods
        solved, stalled = status <= Status.FALLBACK, (status == Status.FAILED) & (not patient)
        finite = np.isfinite(x).all(axis=1) & np.isfinite(y).all(axis=1)
        x[~finite], y[~finite], broken[~solved] = 0.0, 0.0, 0.0
        split, linear, constant = len(pattern.a_row), q.numpy()[:, :-1], q.numpy()[:, -1]
        curved, proved = np.zeros_like(x), solved | (stalled & finite)
        np.add.at(curved.T, pattern.p_row, (P.numpy() * (self._costed * x)[:, pattern.p_column]).T)
        least = -(A.numpy()[:, split:] * y[:, pattern.b_row]).sum(1)
        if pattern.is_quadratic:
            given = (part[proved] for part in (linear + curved, A.numpy(), x, y))
            least[proved], y[proved] = self._certifier.check(*given)
        square, of_limits = (curved * x).sum(1) / 2, y[:, pattern.b_row]
        value = (linear * x).sum(1) + square + constant
        height = constant - square + least

        # The slope is that of the Lagrangian, y'(Ax - b), in the capacities.
        slope = np.zeros(leaf.shape)
        if stacked.requires_grad:
            of_data = np.hstack([y[:, pattern.a_row] * x[:, pattern.a_column], of_limits])
            pulled = torch.from_numpy(self._cone.maps[2].T @ -of_data.T)
            slope = torch.autograd.grad(stacked, leaf, pulled, materialize_grads=True)[0].numpy()
        measures = self._measures(torch.from_numpy(x), inputs).numpy(force=True)
        rates, feasible = self._pricing.rates, _FEASIBLE * self._model.typical_power
        cost = (value / periods - measures @ rates[1:]) / (rates[0] or math.nan)
        return Solved(
            value=np.select([solved, stalled], [value / periods, np.inf], np.nan),
            figures=np.column_stack([cost, measures]),
            broken=broken.sum(1) * (broken.max(1, initial=0.0) > feasible) / periods,
            height=np.where(proved, height / periods, -np.inf),
            slope=slope / periods,
        )


def _reference_angles(model: Model) -> list[Square]:
    """A penalty on one angle of each island. It is zero at the optimum, and makes that unique."""
    grid = model.grid
    if "angle" not in model.variables:
        return []
    ends = (grid.buses.index(at)[grid.lines.upper > 0] for at in (grid.lines.bus0, grid.lines.bus1))
    first = first_of_each_island(len(grid.buses), *ends)
    weight = np.full((model.periods, len(first)), model.typical_price * model.typical_power)
    return [Square(model.variables["angle"].item, weight, first, penalty=True)]


def _weighted(weights: Array, heights: Array) -> Array:
    """Their products, where a weight of zero makes even a missing cut count for nothing."""
    return weights * np.where(weights > 0, heights, 0.0)
