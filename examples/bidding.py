"""A generator learns the bid that earns it most, on a synthetic grid.

Its true cost is $30/MWh. A higher bid raises the price, but hands output to a rival whose marginal
cost rises with output. The best bid is halfway between its cost and the price without it.
"""

import numpy as np
import torch

import gridlayers as gl

TRUE_COST = 30.0
GRID = gl.Grid(
    ["town"],
    loads=gl.Loads("homes", bus="town", demand=np.linspace(260, 340, 24)),
    generators=gl.Generators(
        ["ours", "rival"],
        bus="town",
        capacity=400,
        marginal_cost=[TRUE_COST, 10],
        quadratic_cost=[0, 0.1],
    ),
)


def main(steps=150):
    layer, batch = gl.DispatchLayer(GRID), gl.ScenarioDataset(GRID).batch()
    loss = gl.ProfitLoss("ours", marginal_cost=TRUE_COST)
    bid = torch.tensor(TRUE_COST, requires_grad=True)
    optimizer = torch.optim.Adam([bid], lr=1.0, betas=(0.7, 0.99))
    for _ in range(steps):
        optimizer.zero_grad()
        bids = torch.stack([bid, torch.tensor(10.0)])
        profit = -loss(layer(batch | {"marginal_cost": bids}))
        (-profit).backward()
        optimizer.step()
    print(
        f"bidding {bid.item():.1f} $/MWh earns {profit.item():.0f} $/h; bidding the cost, nothing"
    )
    return bid.item(), profit.item()


if __name__ == "__main__":
    main()
