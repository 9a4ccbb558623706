"""Train a battery's policy through a rolling horizon, on a synthetic grid.

The market clears one block of four hours at a time and sees no further, so it would never charge a
battery for later. The policy is the value that the battery puts on the energy it holds, for each
block of the day. Each block starts with the energy that the last one left, and the gradient flows
back through all of them.
"""

import numpy as np
import torch

import gridlayers as gl

BLOCK, BLOCKS = 4, 6


def make_grid(days):
    hour = np.arange(24 * days) % 24
    demand = 90 + 110 * np.exp(-(((hour - 19) / 3) ** 2))
    return gl.Grid(
        ["town"],
        loads=gl.Loads(
            "homes", bus="town", demand=demand + np.random.default_rng(0).normal(0, 5, hour.size)
        ),
        generators=gl.Generators("fleet", bus="town", capacity=400, quadratic_cost=0.2),
        storage_units=gl.StorageUnits("battery", bus="town", capacity=60, max_hours=6),
    )


def daily_cost(layer, blocks, worth):
    """Dispatch all days side by side, block after block. Returns the fuel bill in $/h."""
    state, bill = torch.zeros(1, dtype=torch.float64), 0
    last_hour = torch.eye(BLOCK, dtype=torch.float64)[:, -1:]
    for block in range(BLOCKS):
        batch = blocks.batch(range(block, len(blocks), BLOCKS))
        policy = {"storage_initial_state": state, "storage_holding_cost": -worth[block] * last_hour}
        dispatch = layer(batch | policy)
        state = dispatch.state_of_charge[:, -1]
        # The value of stored energy steers the market, but nobody pays it.
        bill = bill + (dispatch.cost + worth[block] * state[:, 0] / BLOCK).mean() / BLOCKS
    return bill


def main(days=8, steps=80):
    grid = make_grid(days)
    blocks = gl.ScenarioDataset(grid, BLOCK)
    layer = gl.DispatchLayer(grid, BLOCK, inputs=["storage_initial_state", "storage_holding_cost"])
    myopic = daily_cost(layer, blocks, torch.zeros(BLOCKS)).item()

    worth = torch.full((BLOCKS,), 40.0, dtype=torch.float64, requires_grad=True)  # $/MWh
    optimizer = torch.optim.Adam([worth], lr=1.0)
    for _ in range(steps):
        optimizer.zero_grad()
        daily_cost(layer, blocks, worth).backward()
        optimizer.step()

    learned = daily_cost(layer, blocks, worth).item()
    foresight = gl.DispatchLayer(grid, 24)(gl.ScenarioDataset(grid, 24).batch()).cost.mean().item()
    print(f"$/h: myopic {myopic:.0f}, learned {learned:.0f}, seeing the whole day {foresight:.0f}")
    print("value of stored energy by block, $/MWh:", worth.detach().numpy().round(1))
    return myopic, learned, foresight


if __name__ == "__main__":
    main()
