"""How a least-cost plan answers to its assumptions, as a table from the expansion layer."""

import dataclasses
import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from gridlayers.errors import GridError, GridWarning
from gridlayers.expansion.convex import Pricing, exactly_convex
from gridlayers.expansion.layer import ExpansionLayer
from gridlayers.grid.grid import Grid
from gridlayers.grid.scenarios import ScenarioDataset
from gridlayers.losses.algebra import market_loss
from gridlayers.losses.risk import CVaRLoss
from gridlayers.problem.problem import Problem
from gridlayers.problem.result import Plan
from gridlayers.problem.windows import CutHorizon

# A row's group, the kind of what it belongs to, and its name.
_Label = tuple[str, str, str]
_AGAIN = (
    "Call gl.plan with the plan's own arguments, and with start=plan and steps=0, and take the "
    "sensitivities of its result"
)


def with_problem(plan: Plan, problem: Problem) -> Plan:
    """A new plan that can give its sensitivities, now and after it has been saved."""
    table = partial(_sensitivities, problem.bare)
    return dataclasses.replace(plan, _posed=_described(problem), _sensitivities=table)


def with_grid(plan: Plan, grid: Grid) -> Plan:
    """A loaded plan that can give its sensitivities."""
    return dataclasses.replace(plan, _sensitivities=partial(_of_saved, plan._posed, grid))


def _described(problem: Problem) -> dict[str, Any]:
    """What a file must hold, beside the grid, to pose the problem again; or why none can."""
    scenarios = problem.scenarios
    if isinstance(convex := exactly_convex(problem), str):
        return {"refusal": f"sensitivities need a convex problem, but {convex}"}
    if problem.devices:
        return {"refusal": f"a file does not hold the plan's custom devices. {_AGAIN}"}
    if type(scenarios) not in (ScenarioDataset, CutHorizon) or (
        scenarios.grid.fingerprint != problem.grid.fingerprint
    ):
        return {"refusal": f"the plan's scenarios were not its grid's own. {_AGAIN}"}
    everything = np.arange(len(problem.grid.snapshots) // scenarios.periods)
    some = not np.array_equal(scenarios.indices, everything)
    return {
        "periods": scenarios.periods,
        "indices": scenarios.indices.tolist() if some else None,
        "cut": problem.grid is not problem.source,
        "expand": problem.expand,
        "mean": convex.pricing.mean,
        "risks": [[weight, risk.level] for weight, risk in convex.pricing.risks],
    }


def _of_saved(posed: dict[str, Any], grid: Grid, smoothing: float | None) -> pd.DataFrame:
    if not posed:
        raise GridError(f"the plan's file does not say what problem it solved. {_AGAIN}")
    if "refusal" in posed:
        raise GridError(posed["refusal"])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", GridWarning)  # They were given when the plan was made.
        periods = posed["periods"]
        scenarios = (
            CutHorizon(grid, periods, "") if posed["cut"] else ScenarioDataset(grid, periods)
        )
    if posed["indices"] is not None:
        scenarios = scenarios.select(posed["indices"])
    loss = posed["mean"] * market_loss(grid)
    for weight, level in posed["risks"]:
        loss = loss + weight * CVaRLoss(market_loss(grid), level)
    return _sensitivities(Problem(grid, loss, scenarios, posed["expand"]), smoothing)


def _sensitivities(problem: Problem, smoothing: float | None) -> pd.DataFrame:
    """See :meth:`Plan.sensitivities`."""
    if isinstance(convex := exactly_convex(problem), str):
        raise GridError(f"sensitivities need a convex problem, but {convex}")
    # A CVaR at level zero is the mean. Nothing would hold its threshold on the central path.
    rates, mean, risks = convex.pricing
    mean += sum(weight for weight, risk in risks if not risk.level)
    pricing = Pricing(rates, mean, tuple((weight, risk) for weight, risk in risks if risk.level))
    grid, decisions = problem.grid, problem.decisions
    with torch.inference_mode(False), torch.enable_grad(), torch.device("cpu"):
        assumptions = _Assumptions(problem)
        layer = ExpansionLayer(
            grid,
            problem.scenarios.periods,
            expand=problem.expand,
            inputs=assumptions.inputs,
            devices=problem.devices,
        )
        layer._convex.pricing = pricing
        layer.smoothing = layer.smoothing if smoothing is None else smoothing
        built = layer(assumptions.batch, capital_cost=assumptions.costs, limits=assumptions.limits)
        sizes = torch.cat([*built.capacities.values()])[decisions.rows]
        columns = [assumptions.gradient(result) for result in (built.objective, *sizes)]
    assets = [(kind, name) for kind, names in problem.expand.items() for name in names]
    return pd.DataFrame(
        np.column_stack(columns),
        index=pd.MultiIndex.from_tuples(assumptions.labels, names=["assumption", "kind", "name"]),
        columns=pd.MultiIndex.from_tuples([("total cost", ""), *assets], names=["kind", "name"]),
    )


class _Assumptions:
    """The layer's arguments, as functions of a change in each assumption."""

    def __init__(self, problem: Problem) -> None:
        grid, self.batch = problem.grid, problem.scenarios.batch()
        self.labels, self._changes = list[_Label](), list[Tensor]()
        self.costs, self.limits, self.inputs = dict[str, Tensor](), dict[str, Tensor](), list[str]()
        for kind, names in problem.expand.items():
            table = grid.assets[kind]
            change = self._change("capital cost", kind, names)
            own = torch.tensor(table.capital_cost)
            self.costs[kind] = own.index_add(0, torch.tensor(table.index(names)), change)
        self.batch["marginal_cost"] = self.batch["marginal_cost"] + self._change(
            "marginal cost", "generators", grid.generators.name
        )
        # One more MW on average, in the shape of the load's own profile if it has one.
        demand, hours = self.batch["demand"], self.batch.get("period_weight", torch.ones(1, 1, 1))
        hours = hours.expand(*demand.shape[:2], 1)
        mean = (hours * demand).sum((0, 1)) / hours.sum()
        shape = (demand / mean).where(mean != 0, 1.0)
        self.batch["demand"] = demand + shape * self._change("demand", "loads", grid.loads.name)
        for key, value in self._limits(problem):
            self.batch[key] = value
            self.inputs.append(key)

    def _limits(self, problem: Problem) -> Iterator[tuple[str, Tensor]]:
        """The inputs that hold limits, or a price. Those on capacity go into :attr:`limits`."""
        grid = problem.grid
        if grid.emissions_price:
            change = self._change("price", "emissions", ["emissions_price"])
            yield "emissions_price", grid.emissions_price + change[0]
        if grid.emissions_cap is not None:
            change = self._change("limit", "emissions", ["emissions_cap"])
            yield "emissions_cap", grid.emissions_cap + change[0]
        for side, end in ("min", "minimum"), ("max", "maximum"):
            ends = torch.tensor(
                np.array([getattr(each, end) for each in grid.energy_limits], float)
            )
            if len(rows := ends.isfinite().nonzero()[:, 0]):
                names = [f"{grid.energy_limits[row].name} {side}" for row in rows]
                yield (
                    f"limit_{side}",
                    ends.index_add(0, rows, self._change("limit", "energy", names)),
                )
            for limit in grid.limits:
                if limit.name in problem.decisions.limits.names and np.isfinite(
                    getattr(limit, end)
                ):
                    change = self._change("limit", "capacity", [label := f"{limit.name} {side}"])
                    self.limits[label] = getattr(limit, end) + change[0]

    def _change(self, group: str, kind: str, names: Any) -> Tensor:
        self.labels += [(group, kind, name) for name in names]
        self._changes.append(torch.zeros(len(names), dtype=torch.float64, requires_grad=True))
        return self._changes[-1]

    def gradient(self, result: Tensor) -> Any:
        """In the order of :attr:`labels`."""
        parts = torch.autograd.grad(
            result, self._changes, retain_graph=True, materialize_grads=True
        )
        return torch.cat(parts).numpy()
