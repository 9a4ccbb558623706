"""Says why a scenario has no solution, by finding the least violation that would give it one."""

import time
from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp

from gridlayers.grid.table import Array
from gridlayers.layer.energy import BUDGETS, dual_names
from gridlayers.layer.model import Model
from gridlayers.solvers.external import QP, solve_highs
from gridlayers.solvers.interface import Pattern

_LEAST = 1e-6
_SECONDS = 20.0


def diagnose(
    model: Model, positions: Mapping[int, Array], pattern: Pattern, data: Array
) -> str | None:
    """The likely cause of infeasibility in words, or None if the linear constraints can be met.

    ``data`` is one scenario's vector of constraint entries.
    """
    # Bounds and flow limits are physics; a planner's own requirements are blamed before them.
    penalty = np.full(pattern.rows, 1000.0)
    for name, named in model.constraints.items():
        if is_requirement(model, name):
            penalty[positions[named.item.id]] = 0.01
        elif name.endswith("balance"):
            penalty[positions[named.item.id]] = 1.0 if name == "balance" else 0.5
    violation = _least_violation(pattern, data, penalty)
    if violation is None or np.abs(violation).max() < _LEAST:
        return None
    worst = {
        name: violation[positions[named.item.id]]
        for name, named in model.constraints.items()
        if np.abs(violation[positions[named.item.id]]).max() >= _LEAST
    }
    names = sorted(worst, key=lambda name: -np.abs(worst[name]).sum())[:3]
    return "; ".join(describe(model, name, worst[name]) for name in names) or None


def is_requirement(model: Model, name: str) -> bool:
    """Whether a constraint is something that a planner asks for, and not physics."""
    endings = ("_fixed", "_ramp_up", "_ramp_down", *BUDGETS)
    return model.constraints[name].table is None or name.endswith(endings)


def _least_violation(pattern: Pattern, data: Array, penalty: Array) -> Array | None:
    """``Ax - b`` where it breaks a row, at the point that minimises the penalised total."""
    count, equalities = len(pattern.a_row), pattern.cones.zero
    linear, shape = equalities + pattern.cones.nonneg, (pattern.rows, pattern.variables)
    A = sp.csr_array((-data[:count], (pattern.a_row, pattern.a_column)), shape=shape)[:linear]
    b = np.bincount(pattern.b_row, data[count:], pattern.rows)[:linear]
    identity = sp.eye_array(linear, format="csc")
    slacks = sp.hstack([identity, -identity[:, :equalities]])
    cost = np.concatenate([np.zeros(pattern.variables), penalty[:linear], penalty[:equalities]])
    rows = (
        sp.hstack([A, -slacks], format="csr"),
        np.where(np.arange(linear) < equalities, b, -np.inf),
        b,
    )
    box = np.where(cost > 0, 0.0, -np.inf), np.full(len(cost), np.inf)
    result = solve_highs(QP(cost, *rows, *box), deadline=time.monotonic() + _SECONDS)
    if result.outcome != "solved":
        return None
    return np.pad(slacks @ result.x[pattern.variables :], (0, pattern.rows - linear))


def _place(model: Model, name: str, at: tuple[Any, ...]) -> str:
    named = model.constraints[name]
    assert named.table is not None
    row = int(at[-1] if named.columns is None else named.columns[at[-1]])
    when = model.periods > 1 and name not in BUDGETS
    return named.table.describe(row) + (f" in period {at[0] + ('_ramp_' in name)}" if when else "")


def requirement(model: Model, name: str, weights: Array) -> str:
    """In words, what the row of a constraint with the largest of some ``weights`` asks for."""
    at = np.unravel_index(np.abs(weights).argmax(), weights.shape)
    limits = [limit.name for limit in model.grid.energy_limits if name in dual_names(limit)]
    if limits or name == "emissions_cap":
        return f"the limit {limits[0]!r}" if limits else "the emissions cap"
    if name.startswith("outage_flow_"):
        lines = model.grid.lines
        lost, line = map(lines.describe, divmod(int(model.pairs[at[-1]]), len(lines)))
        return f"the limit of {line} after the outage of {lost}"
    if model.constraints[name].table is None:
        return f"the constraint {name!r}"
    place = _place(model, name, at)
    if name == "balance" and weights[at] > 0:
        why = "shedding is forbidden" if model.grid.shed_cost is None else "that cannot be shed"
        return f"the balance of {place}, which is short of supply ({why})"
    if name == "balance":
        return f"the balance of {place}, which has must-run output or negative load to absorb"
    if name in BUDGETS:
        return f"the {name[-3:]}_energy of {place}"
    what = {"fixed": "fixed state of charge", "balance": "energy balance"}
    return f"the {what.get(name.rpartition('_')[2], f'limit {name}')} of {place}"


def describe(model: Model, name: str, violation: Array) -> str:
    """In words, the worst entry of the model's constraint ``name``.

    Args:
        violation: ``Ax - b`` of each of its rows, in the constraint's own shape.
    """
    named, at = (
        model.constraints[name],
        np.unravel_index(np.abs(violation).argmax(), violation.shape),
    )
    amount = float(violation[at])
    if name == "emissions_cap":
        excess = amount / model.periods
        return f"emissions cannot be held to the cap: they exceed it by {excess:.4g} t/h"
    if name.startswith("outage_flow_"):
        lines = model.grid.lines
        lost, line = map(lines.describe, divmod(int(model.pairs[at[-1]]), len(lines)))
        when = f" in period {at[0]}" if model.periods > 1 else ""
        return f"after the outage of {lost}{when}, {line} is {amount:.4g} MW over its limit"
    if name in BUDGETS:
        plant = model.grid.generators.describe(int(np.asarray(named.columns)[at[-1]]))
        off = abs(amount) / model.periods
        return f"{plant} cannot keep to its {name[-3:]}_energy, by {off:.4g} MWh an hour"
    for limit in model.grid.energy_limits:
        if name in dual_names(limit):
            off = abs(amount) / model.periods
            return f"the limit {limit.name!r} cannot be met: it is off by {off:.4g} an hour"
    if named.table is None:
        return f"the constraint {name!r} cannot be met: it is off by {abs(amount):.4g}"
    place = _place(model, name, at)
    if name == "balance" and amount > 0:
        remedy = "shedding is forbidden" if model.grid.shed_cost is None else "that cannot be shed"
        return f"{place} is {amount:.4g} MW short of supply, and {remedy}"
    if name == "balance":
        return (
            f"{place} has {-amount:.4g} MW of must-run output or negative load "
            "that nothing can absorb or carry away"
        )
    if name.endswith("_fixed"):
        return f"{place} cannot reach its fixed state of charge, by {abs(amount):.4g} MWh"
    if name.endswith("_balance"):
        problem = "more energy than it can hold or release" if amount < 0 else "too little energy"
        return (
            f"{place} has {problem}, by {abs(amount):.4g} MWh; check its initial and fixed states"
        )
    if name in ("angle_min", "angle_max"):
        return f"the angle across {place} must pass its {name[-3:]}_angle, by {abs(amount):.4g} rad"
    unit = "MWh" if name.startswith(("state_of_charge", "store_energy")) else "MW"
    return f"the limit {name} cannot be met for {place}: it is off by {abs(amount):.4g} {unit}"
