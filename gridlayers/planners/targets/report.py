"""What a plan says of its targets."""

import dataclasses
import math
import warnings
from typing import Any

from gridlayers.errors import GridWarning
from gridlayers.expansion.sensitivities import with_grid
from gridlayers.problem.lagrangian import Lagrangian
from gridlayers.problem.prices import LongRunPrices
from gridlayers.problem.problem import Problem
from gridlayers.problem.result import Plan

_NOT_CONVEX = "need a convex problem, but it has targets"


def rows(problem: Lagrangian) -> list[dict[str, Any]]:
    """The rows of ``Plan.targets`` for the best trial."""
    columns = problem.best.excess, problem.allowed, problem.multipliers
    return [
        {
            "target": repr(target),
            "limit": target.limit,
            "value": float(target.limit + target.sign * excess),
            "multiplier": math.nan if problem.miss(problem.best) else float(multiplier),
            "met": bool(excess <= allowed),
        }
        for target, excess, allowed, multiplier in zip(problem.targets, *columns, strict=True)
    ]


def with_targets(plan: Plan, targets: list[dict[str, Any]]) -> Plan:
    """The plan with those rows, and without the prices of the problem that has no targets."""
    return dataclasses.replace(
        plan,
        _targets=targets,
        _prices=LongRunPrices({"missing": f"those {_NOT_CONVEX}"}),
        _posed={"refusal": f"sensitivities {_NOT_CONVEX}"},
    )


def unchanged(problem: Lagrangian, plan: Plan) -> Plan:
    """The plan that builds nothing, with how it stands to the targets."""
    problem.trial(problem.decisions.start)
    return with_targets(plan, rows(problem))


def warned(plan: Plan, problem: Problem) -> Plan:
    """Warn of each target that is missed, and return the plan with that among its notes."""
    notes = [
        f"no plan was found that meets {'all targets' if len(plan._targets) > 1 else 'the target'}"
        f": for {row['target']}, the best value reached is {row['value']:,.7g}"
        for row in plan._targets
        if not row["met"]
    ]
    for note in notes:
        warnings.warn(note, GridWarning, stacklevel=3)
    return with_grid(dataclasses.replace(plan, notes=(*plan.notes, *notes)), problem.source)
