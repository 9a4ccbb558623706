"""Gives a plan the multipliers of its expansion problem, whichever method found the plan."""

import dataclasses
import warnings
from typing import Any

import numpy as np
import torch

from gridlayers.errors import DispatchError, GridError, GridWarning
from gridlayers.expansion.convex import exactly_convex
from gridlayers.expansion.prices import Multipliers, mean_prices
from gridlayers.expansion.solve import find_multipliers
from gridlayers.expansion.work import Estimate
from gridlayers.problem.prices import LongRunPrices
from gridlayers.problem.problem import Problem
from gridlayers.problem.result import Plan

# Saving a plan finds its prices first, if that is estimated to take at most so many seconds; or so
# many, if its run was cut short.
_QUICK, _QUICK_IN_A_HURRY = 120.0, 2.0


def with_prices(problem: Problem, plan: Plan, multipliers: Multipliers | None = None) -> Plan:
    """The plan with a method's ``multipliers``, or else with a way to find them if it has none."""
    if multipliers is not None:
        return dataclasses.replace(plan, _prices=LongRunPrices(_labelled(problem, multipliers)))
    if not plan._prices.missing:
        return plan
    hurried = plan.stop_reason in ("interrupted", "time limit")
    return dataclasses.replace(plan, _prices=_on_demand(problem, hurried))


def _on_demand(problem: Problem, hurried: bool) -> LongRunPrices:
    if isinstance(convex := exactly_convex(problem.bare), str):
        return LongRunPrices({"missing": f"those need a convex problem, but {convex}"})
    estimate = Estimate(convex)

    def find() -> dict[str, Any]:
        try:
            with warnings.catch_warnings(), torch.inference_mode(False), torch.enable_grad():
                warnings.simplefilter("ignore", GridWarning)  # The plan has given them.
                return _labelled(convex.problem, find_multipliers(convex))
        except (GridError, DispatchError) as error:
            return {"missing": str(error)}

    seconds = min(estimate.joint, estimate.cuts)
    return LongRunPrices(find=find, quick=seconds <= (_QUICK_IN_A_HURRY if hurried else _QUICK))


def _labelled(problem: Problem, multipliers: Multipliers) -> dict[str, Any]:
    grid, scenarios, decisions = problem.grid, problem.scenarios, problem.decisions
    rows = scenarios.indices[:, None] * scenarios.periods + np.arange(scenarios.periods)
    shares = {k: torch.from_numpy(v) for k, v in multipliers.scenarios.items() if k != "price"}
    means = mean_prices(grid, shares, problem.weight, scenarios.batch() if shares else {})
    limits = {label: float(mean) for label, mean in means.items()}
    weights = {limit.name: decisions.flat(limit._arrays(grid.assets)) for limit in grid.limits}
    for name, normal, value in zip(*decisions.limits[:2], multipliers.limits, strict=True):
        factor = normal @ weights[name] / (weights[name] @ weights[name])
        limits[f"{name} {'max' if factor > 0 else 'min'}"] = float(abs(factor) * value)
    return {
        "price": multipliers.scenarios["price"].reshape(rows.size, len(grid.buses)),
        "snapshots": [grid.snapshots.name[row] for row in rows.ravel()],
        "buses": list(grid.buses.name),
        "limits": limits,
    }
