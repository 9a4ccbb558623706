"""Recover generators' marginal costs from the prices they cause, on a synthetic grid.

The network, the demand and the curvature of each cost are known; the prices are seen with noise.
Prices reveal a plant's cost only if it runs part-loaded at some time, as each of these does.
The fit has a local minimum for each merit order, so the first guess must have the right order.
"""

import numpy as np
import torch

import gridlayers as gl

TRUE_COSTS = [17.0, 38.0, 55.0]
FIRST_GUESS = [30.0, 45.0, 90.0]


def make_grid(hours):
    level = np.random.default_rng(0).uniform(0.3, 1.0, (hours, 2))
    return gl.Grid(
        ["a", "b", "c"],
        loads=gl.Loads(["b", "c"], bus=["b", "c"], demand=level * [220, 200]),
        generators=gl.Generators(
            ["coal", "ccgt", "turbine"],
            bus=["a", "b", "c"],
            capacity=[300, 120, 200],
            marginal_cost=TRUE_COSTS,
            quadratic_cost=0.08,
        ),
        lines=gl.Lines(
            ["ab", "bc", "ac"],
            bus0=["a", "b", "a"],
            bus1=["b", "c", "c"],
            susceptance=1000,
            capacity=[150, 100, 100],
        ),
    )


def main(hours=200, steps=200, noise=1.0):
    torch.manual_seed(0)
    grid = make_grid(hours)
    layer, batch = gl.DispatchLayer(grid), gl.ScenarioDataset(grid).batch()
    observed = layer(batch).price
    observed = observed + noise * torch.randn_like(observed)

    costs = torch.tensor([FIRST_GUESS], requires_grad=True)  # [periods, generators]
    optimizer = torch.optim.Adam([costs], lr=3.0, betas=(0.8, 0.9))
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for _ in range(steps):
        optimizer.zero_grad()
        price = layer(batch | {"marginal_cost": costs}).price
        (price - observed).square().mean().backward()
        optimizer.step()
        schedule.step()

    found = costs[0].tolist()
    for name, true, estimate in zip(grid.generators.name, TRUE_COSTS, found, strict=True):
        print(f"{name:8} true {true:5.1f}, recovered {estimate:5.1f} $/MWh")
    return found


if __name__ == "__main__":
    main()
