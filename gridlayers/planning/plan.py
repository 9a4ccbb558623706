"""``gl.plan``."""

from typing import Any

import torch

from gridlayers.planning.problem import Problem


def plan(
    grid: Any,
    loss: Any,
    *,
    scenarios: Any = None,
    expand: Any = None,
    steps: Any = None,
    batch_size: Any = None,
    seed: int = 0,
    **_: Any,
) -> Any:
    problem = Problem(grid, loss, scenarios, expand)
    capacities, steps = problem.capacities(), steps or 300
    optimizer = torch.optim.Adam(capacities.parameters(), lr=0.1)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    generator, history = torch.Generator().manual_seed(seed), []
    for _step in range(steps):
        rows = torch.randperm(len(problem.scenarios), generator=generator)[: batch_size or 16]
        optimizer.zero_grad()
        value = capacities.investment_cost() + problem.loss(
            problem.layer(problem.scenarios.batch(rows), capacities())
        )
        value.backward()
        optimizer.step()
        schedule.step()
        capacities.clamp_()
        history.append(value.item())
    return problem.plan(capacities(), stop_reason="step limit", history=history)
