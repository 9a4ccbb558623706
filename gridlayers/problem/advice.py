"""Warnings that a plan may not answer the question that its user had in mind."""

import dataclasses
import warnings
from typing import Any

import numpy as np
import torch

from gridlayers.errors import GridWarning
from gridlayers.grid.arguments import DEFAULT_SHED_COST
from gridlayers.grid.graph import bridges
from gridlayers.grid.sectors import ELECTRICITY, loads_by_sector
from gridlayers.layer.security.tensors import lost_share
from gridlayers.layer.security.watchlist import left_out
from gridlayers.problem.problem import Problem
from gridlayers.problem.result import Plan

# Less unserved load than this share of the peak is the solver's noise.
_NO_SHEDDING = 1e-8
# A capacity this near a whole number of units is one.
_WHOLE = 1e-3


def advised(problem: Problem, plan: Plan) -> Plan:
    """Warn of what is amiss, and return the plan with those warnings among its notes."""
    plan = dataclasses.replace(plan, _unserved=_unserved(problem, plan))
    found = (_shedding(problem, plan), _modules(problem, plan), _risk(problem))
    for note in (notes := [note for note in found if note]):
        warnings.warn(note, GridWarning, stacklevel=3)
    return dataclasses.replace(plan, notes=(*plan.notes, *notes, *_unsurvived(problem, plan)))


def _unsurvived(problem: Problem, plan: Plan) -> list[str]:
    """The outages that this very plan leaves out, of those that the layer has warned of."""
    grid, lines = problem.grid, problem.grid.lines
    if not lines.secure:
        return []
    capacity = plan.capacities["lines"].numpy()
    conducts = lines.active & ((capacity > 0) | np.isinf(lines.reference))
    radial, ends = np.zeros_like(conducts), list(map(grid.buses.index, (lines.bus0, lines.bus1)))
    for built in grid._horizon.standing(lines) & conducts:
        radial[built] |= bridges(len(grid.buses), ends[0][built], ends[1][built])
    listed = lines.contingency, lines.outage_size, capacity
    whole = lost_share(*(torch.tensor(each, device="cpu") for each in listed)).numpy() == 1
    return [left_out(lines, rows)] if len(rows := np.flatnonzero(radial & whole)) else []


def _noise(problem: Problem) -> float:
    loads = problem.grid.loads
    return _NO_SHEDDING * float(np.max(np.abs(loads.demand) @ loads.active, initial=1.0))


def _unserved(problem: Problem, plan: Plan) -> dict[str, list[float]]:
    """What each sector sheds before and after, unless there is only electric load."""
    masks = loads_by_sector(problem.grid)
    totals = [(plan.baseline or {}).get("shed", 0.0), plan.shed]
    if len(masks) == 1:
        return {sector: totals for sector in masks if sector != ELECTRICITY}
    plans: list[Any] = [problem.start, plan.capacities]
    shed = [
        problem.unserved(sizes) if total > _noise(problem) else np.zeros(len(problem.grid.loads))
        for sizes, total in zip(plans, totals, strict=True)
    ]
    return {sector: [float(each @ mask) for each in shed] for sector, mask in masks.items()}


def _shedding(problem: Problem, plan: Plan) -> str | None:
    """A plan that sheds nothing is as good when shedding is forbidden."""
    if problem.grid.shed_cost is not DEFAULT_SHED_COST or plan.shed <= _noise(problem):
        return None
    parts = [
        f"{shed:,.4g} MW of {sector}"
        for sector, (_, shed) in plan._unserved.items()
        if shed > _noise(problem) / len(plan._unserved)
    ]
    return (
        f"the plan leaves {' and '.join(parts) or f'{plan.shed:,.4g} MW'} unserved on average, "
        f"because by default any load may be shed at {DEFAULT_SHED_COST:g} $/MWh. Choose that "
        "price, or give the grid shed_cost=None to serve all load, as PyPSA does"
    )


def _risk(problem: Problem) -> str | None:
    _, weight = problem.grid.risk_preference or (0.0, 0.0)
    if not weight or problem.compares_scenarios:
        return None
    return (
        "the grid has a risk_preference, but this loss weighs no risk; "
        "gl.CVaRLoss.preferred_by(grid, loss) does"
    )


def _modules(problem: Problem, plan: Plan) -> str | None:
    decisions = problem.decisions
    sizes, modular = decisions.flat(plan.capacities), decisions.unit > 0
    units = sizes / np.where(modular, decisions.unit, 1.0)
    parted = np.flatnonzero(modular & (np.abs(units - units.round()) > _WHOLE)).tolist()
    if not parted:
        return None
    first, others = parted[0], f" (and {len(parted) - 1} more assets)" if len(parted) > 1 else ""
    return (
        f"the plan gives {decisions.describe(first)} {units[first]:.4g} units of "
        f"{decisions.unit[first]:g}{others}; use gl.plan_integer to build whole ones"
    )
