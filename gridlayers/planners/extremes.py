"""The plan that goes furthest in some direction, among those within a budget.

A linear problem takes one solve, with the budget as a row. For any other, the direction is added to
the capital costs at a price, and the chord method finds the price that just spends the budget.
"""

import dataclasses
import math
import warnings
from contextlib import suppress
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from gridlayers.errors import GridWarning
from gridlayers.expansion.budget import BudgetForm
from gridlayers.expansion.convex import DoesNotFit, exactly_convex
from gridlayers.grid.table import Array
from gridlayers.planners.plan import plan
from gridlayers.problem.problem import Problem
from gridlayers.problem.result import Plan
from gridlayers.problem.windows import same_windows

# The gap of each convex solve; and the share by which the layer's figure may pass the budget.
_GAP, _ROUNDING = 1e-5, 1e-6
# The chord method makes at most so many plans, and stops within this share of the way it has come.
_MOST_PLANS, _CLOSE = 12, 1e-3
# Its first price, and the factor by which that grows until the budget is passed.
_FIRST_PRICE, _GROWTH = 0.3, 4.0
# The least steps back towards a plan within the budget, as shares of the way, in the order tried.
_RETREATS = (1e-6, 1e-4, 1e-3, 1e-2, 0.1, 0.3, 0.5, 1.0)


class _Point(NamedTuple):
    sizes: Array
    objective: float


class Extremes:
    """A problem's best plan, and those within ``slack`` of its objective.

    Attributes:
        budget: $/h.
    """

    def __init__(self, problem: Problem, slack: float) -> None:
        self._problem, self._decisions = problem, problem.decisions
        convex = exactly_convex(problem)
        self._options: dict[str, Any] = problem.arguments | {"distributed": False}
        self._options |= {} if isinstance(convex, str) else {"gap": _GAP}
        self.optimum = best = plan(problem.source, problem.loss, **self._options)
        self._best = _Point(self._decisions.flat(best.capacities), best.objective)
        self.budget = best.objective + slack * abs(best.objective)
        self._terms = abs(best.investment_cost) + abs(best.objective - best.investment_cost)
        self._form = None
        if not isinstance(convex, str):
            with suppress(DoesNotFit):
                self._form = BudgetForm(convex, self.budget)

    def least(self, weights: Array) -> tuple[Plan, float]:
        """The plan with the least ``weights @ sizes``, and a bound on that, which may be infinite.

        The weights are in $/h per MW, and should be of the order of the capital costs.
        """
        decisions, found = self._decisions, None
        ends = np.where(weights > 0, decisions.lower, np.where(weights < 0, decisions.upper, 0.0))
        floor = float(weights @ ends)
        if weights @ self._best.sizes <= floor:
            return self.optimum, floor
        if self._form is not None:
            with suppress(DoesNotFit):
                found = self._form.least(weights)
        if found is None:
            return self._by_chords(weights, floor)
        sizes = decisions.allowed(found[0])
        return self._affordable(sizes, self._best), max(found[1], floor)

    def _affordable(self, sizes: Array, inside: _Point) -> Plan:
        """``sizes``, moved towards a point ``inside`` until the market keeps to the budget."""
        problem, decisions = self._problem, self._decisions
        for least in (*_RETREATS, 0.0):
            capacities = decisions.capacities(sizes)
            (figures,) = problem.evaluate([capacities])
            if (over := figures.objective - self.budget) <= _ROUNDING * self._terms:
                return problem.plan(capacities, stop_reason="alternative", figures=figures)
            share = over / (figures.objective - inside.objective) if over < math.inf else 0.0
            sizes = decisions.projected(sizes + max(share, least) * (inside.sizes - sizes))
        return self.optimum

    def _by_chords(self, weights: Array, floor: float) -> tuple[Plan, float]:
        inside, outside, price, bound = self._best, None, _FIRST_PRICE, floor
        sizes = inside.sizes
        for _ in range(_MOST_PLANS):
            point, proved = self._priced(price * weights, inside.sizes)
            bound = max(bound, (proved - self.budget) / price)
            gain = (
                inside.objective - point.objective + price * weights @ (inside.sizes - point.sizes)
            )
            if outside is not None and gain <= _GAP * self._terms:  # Nothing lies below the chord.
                break
            if point.objective > self.budget:
                outside = point
            elif weights @ point.sizes < weights @ inside.sizes:
                inside = point
            if outside is None or (run := weights @ (inside.sizes - outside.sizes)) <= 0:
                sizes, outside, price = inside.sizes, None, price * _GROWTH
            else:
                rise = outside.objective - inside.objective
                share, price = (self.budget - inside.objective) / rise, rise / run
                sizes = inside.sizes + share * (outside.sizes - inside.sizes)
            if weights @ sizes - bound <= _CLOSE * weights @ (self._best.sizes - sizes):
                break
        held = (sizes > (1 - _CLOSE) * self._reach).any()  # The bound then rests on that limit.
        return self._affordable(self._decisions.allowed(sizes), inside), floor if held else bound

    @cached_property
    def _reach(self) -> Array:
        """Twice what all the money could buy of each asset: its limit, if a price makes it pay."""
        decisions, sizes = self._decisions, self._best.sizes
        money = self._terms + self.budget - self._best.objective
        money += np.abs(decisions.cost) @ (sizes - decisions.lower)
        room = np.full(len(sizes), np.inf)
        np.divide(2 * money, decisions.cost, out=room, where=decisions.cost > 0)
        return np.maximum(decisions.start, sizes) + room

    def _priced(self, extra: Array, start: Array) -> tuple[_Point, float]:
        """The plan at ``extra`` capital costs, and a bound on its objective plus that term."""
        decisions, grid = self._decisions, self._problem.grid
        endless = decisions.cost + extra <= 0
        upper = np.where(endless, np.minimum(decisions.upper, self._reach), decisions.upper)
        # A limit on investment must keep the true costs as its weights.
        limits = [
            dataclasses.replace(each, weights=each._arrays(grid.assets)) for each in grid.limits
        ]
        grid = grid.replace(limits=limits)
        for kind, free in decisions.free.items():
            if free.any():
                table, own = grid.assets[kind], decisions.kinds == kind
                payments = grid._horizon.payments(table)[free].clip(1e-300)  # If none, no extra.
                cost = table.capital_cost[free] + extra[own] * grid.hours / payments
                grid = grid.update(kind, free, capital_cost=cost, max_capacity=upper[own])  # type: ignore[arg-type]
        options = dict(self._options)
        options["scenarios"] = same_windows(self._problem.scenarios, grid)
        with warnings.catch_warnings(action="ignore", category=GridWarning):  # The optimum's said.
            found = plan(grid, self._problem.loss, start=decisions.capacities(start), **options)
        sizes = decisions.flat(found.capacities)
        proved = -math.inf if found.lower_bound is None else found.lower_bound
        point = _Point(sizes, found.objective - extra @ (sizes - decisions.start))
        return point, proved + extra @ decisions.start
