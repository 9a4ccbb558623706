"""Gives a plan the multipliers of its expansion problem, whichever method found the plan."""

import dataclasses
import warnings
from typing import Any

import numpy as np
import torch

from gridlayers.errors import DispatchError, GridError, GridWarning
from gridlayers.expansion.convex import NOT_LINEAR, ConvexProblem, DoesNotFit, exactly_convex
from gridlayers.expansion.cut_prices import CutPrices
from gridlayers.expansion.cutting import CuttingPlanes
from gridlayers.expansion.joint import JointMethod
from gridlayers.expansion.prices import Multipliers
from gridlayers.expansion.recourse import Recourse
from gridlayers.expansion.work import Estimate
from gridlayers.grid.table import Array
from gridlayers.problem.prices import LongRunPrices
from gridlayers.problem.problem import Problem
from gridlayers.problem.result import Plan

# Where only the prices are wanted, the gap to which the joint method and the cuts are run.
_JOINT_GAP, _CUTS_GAP = 1e-6, 1e-4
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
    # A problem of its own has no layer to keep in memory, and no other rank to wait for.
    convex = exactly_convex(Problem(problem.source, problem.loss, **problem.arguments))
    if isinstance(convex, str):
        return LongRunPrices({"missing": f"those need a convex problem, but {convex}"})
    estimate = Estimate(convex)

    def find() -> dict[str, Any]:
        try:
            with warnings.catch_warnings(), torch.inference_mode(False), torch.enable_grad():
                warnings.simplefilter("ignore", GridWarning)  # The plan has given them.
                return _labelled(convex.problem, _solved(convex, estimate))
        except (GridError, DispatchError) as error:
            return {"missing": str(error)}

    seconds = min(estimate.joint, estimate.cuts)
    return LongRunPrices(find=find, quick=seconds <= (_QUICK_IN_A_HURRY if hurried else _QUICK))


def _solved(convex: ConvexProblem, estimate: Estimate) -> Multipliers:
    decisions, found = convex.problem.decisions, None
    if estimate.joint < estimate.cuts or not len(decisions):
        try:
            joint = JointMethod(convex)
            joint.run(_JOINT_GAP)
            if joint.objective - joint.bound <= _CUTS_GAP * (joint.magnitude + 1):
                found = joint.multipliers()
        except DoesNotFit:
            pass
    if found is not None:
        return found
    if not (oracle := Recourse(convex)).is_convex:
        raise GridError(NOT_LINEAR)
    planes = CuttingPlanes(oracle, decisions, _CUTS_GAP, decisions.start)
    prices = CutPrices(decisions, oracle.groups, len(convex.scenarios))
    while planes.reason is None:
        prices.add(planes.advance())
    if planes.reason != "gap" or (solution := prices.solution()) is None:
        raise GridError("its expansion problem could not be solved accurately")
    return solution[1]


def _labelled(problem: Problem, multipliers: Multipliers) -> dict[str, Any]:
    grid, scenarios, decisions = problem.grid, problem.scenarios, problem.decisions
    rows = scenarios.indices[:, None] * scenarios.periods + np.arange(scenarios.periods)
    limits = {}
    for label, values in multipliers.scenarios.items():
        if label != "price":  # Each scenario has a share of the limit.
            share = problem.weight.numpy() * _holds(problem, label)[rows].mean(axis=1)
            limits[label] = float(share @ values / (share.sum() or 1.0))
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


def _holds(problem: Problem, label: str) -> Array:
    """A mask of the snapshots that count towards a limit on energy."""
    grid, (name, _, end) = problem.grid, label.rpartition(" ")
    count = len(grid.snapshots)
    if end.endswith("_energy"):
        serving = grid._horizon.in_service(grid.generators)[:, grid.generators.index([name])[0]]
        return np.broadcast_to(serving, count)
    named = [limit._holds(grid.snapshots) for limit in grid.energy_limits if limit.name == name]
    return np.broadcast_to(named[0] if named else True, count)
