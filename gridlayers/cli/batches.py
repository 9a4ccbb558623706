"""The dispatch of any number of scenarios, a few at a time."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import pandas as pd
import torch
from torch import Tensor
from tqdm import tqdm

from gridlayers.cli.console import BUILDING, Console
from gridlayers.grid.scenarios import ScenarioDataset
from gridlayers.layer.dispatch import Dispatch
from gridlayers.layer.energy import BUDGETS, dual_names
from gridlayers.layer.security import tables
from gridlayers.losses.algebra import CostLoss
from gridlayers.problem.problem import Problem

# The inputs that summaries and figures read.
_KEPT = (
    "demand",
    "period_weight",
    "line_availability",
    "link_efficiency",
    "link_intake",
    "port_efficiency",
)


def dispatch_all(
    scenarios: ScenarioDataset,
    capacities: Mapping[str, Any] | None,
    solver: str,
    console: Console,
    check: bool = False,
) -> tuple[Dispatch, pd.DataFrame | None]:
    """Every scenario's results, and on a secure grid the outages that bind.

    Most duals and the model's variables, which take most memory, are left out. So is what only a
    ``check`` of outages reads, unless the grid is secure.
    """
    console.status(BUILDING)
    problem = Problem(scenarios.grid, CostLoss(), scenarios, solver=solver)
    problem.layer.on_failure = "raise"
    console.status("")
    rows, parts, binding = range(len(scenarios)), [], []
    kept = {*_KEPT, *tables.INPUTS * (check or scenarios.grid.lines.secure)}
    limits = ["emissions_cap", *BUDGETS]
    limits += [name for limit in scenarios.grid.energy_limits for name in dual_names(limit)]
    hidden = not console.interactive
    bar = tqdm(total=len(rows), desc="Dispatching", unit="scenario", leave=False, disable=hidden)
    with bar, torch.no_grad():
        for piece in problem.own_pieces(len(rows)):
            part = problem.layer(scenarios.batch(rows[piece]), capacities)
            inputs = {key: part.inputs[key] for key in kept}
            if part.outage_pairs is not None:
                binding.append(tables.binding_outages(part))
            duals = {name: part.duals[name] for name in limits if name in part.duals}
            left_out: dict[str, Any] = {"duals": duals, "values": {}, "outage_pairs": None}
            parts.append(dataclasses.replace(part, inputs=inputs, **left_out))
            bar.update(len(part.cost))
    joined: dict[str, Any] = {
        field.name: torch.cat([getattr(part, field.name) for part in parts])
        for field in dataclasses.fields(Dispatch)
        if isinstance(getattr(parts[0], field.name), Tensor)
    }
    inputs = {key: torch.cat([part.inputs[key] for part in parts]) for key in kept}
    duals = {name: torch.cat([part.duals[name] for part in parts]) for name in parts[0].duals}
    if parts[0].asset_payments is not None:
        paid = [part.asset_payments or {} for part in parts]
        joined["asset_payments"] = {k: torch.cat([each[k] for each in paid]) for k in paid[0]}
    whole = dataclasses.replace(parts[0], inputs=inputs, duals=duals, **joined)
    return whole, pd.concat(binding, ignore_index=True) if binding else None
