"""Warnings that a plan may not answer the question that its user had in mind."""

import dataclasses
import warnings

import numpy as np

from gridlayers.errors import GridWarning
from gridlayers.grid.graph import bridges
from gridlayers.grid.grid import DEFAULT_SHED_COST
from gridlayers.layer.security.screening import lost_share
from gridlayers.layer.security.watchlist import left_out
from gridlayers.problem.problem import Problem
from gridlayers.problem.result import Plan

# Less unserved load than this share of the peak is the solver's noise.
_NO_SHEDDING = 1e-8
# A capacity this near a whole number of units is one.
_WHOLE = 1e-3


def advised(problem: Problem, plan: Plan) -> Plan:
    """Warn of what is amiss, and return the plan with those warnings among its notes."""
    notes = [note for note in (_shedding(problem, plan), _modules(problem, plan)) if note]
    for note in notes:
        warnings.warn(note, GridWarning, stacklevel=3)
    return dataclasses.replace(plan, notes=(*plan.notes, *notes, *_unsurvived(problem, plan)))


def _unsurvived(problem: Problem, plan: Plan) -> list[str]:
    """The outages that this very plan leaves out, of those that the layer has warned of."""
    grid, lines = problem.grid, problem.grid.lines
    if not lines.secure:
        return []
    capacity = plan.capacities["lines"].numpy()
    built = np.flatnonzero(lines.active & ((capacity > 0) | np.isinf(lines.reference)))
    ends = (grid.buses.index(end)[built] for end in (lines.bus0, lines.bus1))
    whole = lost_share(lines.contingency, lines.outage_size, capacity)[built] == 1
    rows = built[bridges(len(grid.buses), *ends) & whole]
    return [left_out(lines, rows)] if len(rows) else []


def _shedding(problem: Problem, plan: Plan) -> str | None:
    """A plan that sheds nothing is as good when shedding is forbidden."""
    loads = problem.grid.loads
    peak = float(np.max(np.abs(loads.demand) @ loads.active, initial=1.0))
    if problem.grid.shed_cost is not DEFAULT_SHED_COST or plan.shed <= _NO_SHEDDING * peak:
        return None
    return (
        f"the plan leaves {plan.shed:,.4g} MW unserved on average, because by default any load may "
        f"be shed at {DEFAULT_SHED_COST:g} $/MWh. Choose that price, or give the grid "
        "shed_cost=None to serve all load, as PyPSA does"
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
