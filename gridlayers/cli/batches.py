"""The dispatch of any number of scenarios, a few at a time."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor
from tqdm import tqdm

from gridlayers.cli.console import BUILDING, Console
from gridlayers.grid.scenarios import ScenarioDataset
from gridlayers.layer.dispatch import Dispatch
from gridlayers.losses.algebra import CostLoss
from gridlayers.problem.problem import Problem

# The inputs that summaries and figures read.
_KEPT = ("demand", "period_weight", "link_efficiency", "line_availability")


def dispatch_all(
    scenarios: ScenarioDataset, capacities: Mapping[str, Any] | None, solver: str, console: Console
) -> Dispatch:
    """Every scenario's results, without the duals and model variables that take most memory."""
    console.status(BUILDING)
    problem = Problem(scenarios.grid, CostLoss(), scenarios, solver=solver)
    problem.layer.on_failure = "raise"
    console.status("")
    rows, parts = range(len(scenarios)), []
    hidden = not console.interactive
    bar = tqdm(total=len(rows), desc="Dispatching", unit="scenario", leave=False, disable=hidden)
    with bar, torch.no_grad():
        for share in problem.share(len(rows)):
            part = problem.layer(scenarios.batch(rows[share]), capacities)
            inputs = {key: part.inputs[key] for key in _KEPT}
            parts.append(dataclasses.replace(part, inputs=inputs, duals={}, values={}))
            bar.update(len(part.cost))
    joined: dict[str, Any] = {
        field.name: torch.cat([getattr(part, field.name) for part in parts])
        for field in dataclasses.fields(Dispatch)
        if isinstance(getattr(parts[0], field.name), Tensor)
    }
    inputs = {key: torch.cat([part.inputs[key] for part in parts]) for key in _KEPT}
    return dataclasses.replace(parts[0], inputs=inputs, **joined)
