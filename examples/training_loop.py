"""Plan a synthetic grid with a plain PyTorch training loop, at a carbon price of $400 a tonne."""

import torch
from torch.utils.data import DataLoader

import gridlayers as gl


def main(buses=20, days=16, epochs=30):
    torch.manual_seed(0)
    grid = gl.cases.synthetic(buses=buses, days=days, seed=0)
    scenarios = gl.ScenarioDataset(grid, periods=24)
    layer = gl.DispatchLayer(grid, periods=24)
    capacities = gl.Capacities(grid)
    objective = gl.CostLoss() + 400 * gl.EmissionsLoss()
    optimizer = torch.optim.Adam(capacities.parameters(), lr=0.05)

    history = []
    for epoch in range(epochs):
        total = 0.0
        for batch in DataLoader(scenarios, batch_size=4, shuffle=True):
            optimizer.zero_grad()
            dispatch = layer(batch, capacities())
            loss = capacities.investment_cost() + objective(dispatch)
            loss.backward()
            optimizer.step()
            capacities.clamp_()
            total += loss.item() * len(batch["weight"])
        history.append(total / len(scenarios))
        print(f"epoch {epoch + 1:3}: {history[-1]:12,.0f} $/h")
    return history


if __name__ == "__main__":
    main()
