"""Train a demand forecaster on what its errors cost, beside one trained on squared error.

Slow plants are scheduled a day ahead to meet the forecast, and paid whether needed or not. Dear
fast plants cover any shortfall. Too low a forecast thus costs more than too high a one, by an
amount that depends on the network, and only training through the dispatch can see that.
The grid and the data are synthetic: one evening peak a day, driven by temperature.
"""

import numpy as np
import torch
from torch import nn

import gridlayers as gl

GRID = gl.Grid(
    ["north", "city", "coast"],
    loads=gl.Loads(["city", "coast"], bus=["city", "coast"], demand=[200, 100]),
    generators=gl.Generators(
        ["coal", "ccgt", "city turbine", "coast turbine"],
        bus=["north", "coast", "city", "coast"],
        capacity=[400, 300, 200, 200],
        marginal_cost=[20, 35, 250, 200],
    ),
    lines=gl.Lines(
        ["north-city", "north-coast", "coast-city"],
        bus0=["north", "north", "coast"],
        bus1=["city", "coast", "city"],
        susceptance=1000,
        capacity=[170, 200, 200],
    ),
)
SLOW = np.array([True, True, False, False])
TYPICAL = torch.tensor(GRID.loads.demand)


def make_days(count):
    """Features (temperature, working day) and demand in MW, ``[days, 1, loads]``."""
    temperature, working = torch.randn(count), (torch.rand(count) < 5 / 7).float()
    level = 0.85 + 0.1 * temperature.abs() + 0.1 * working
    demand = TYPICAL * (level[:, None] + 0.08 * torch.randn(count, 2))
    return torch.stack([temperature, working], dim=1), demand[:, None]


class Forecaster(nn.Module):
    def __init__(self):
        super().__init__()
        self.net = nn.Sequential(nn.Linear(2, 16), nn.Tanh(), nn.Linear(16, 2))

    def forward(self, features):
        return (TYPICAL * (1 + 0.5 * self.net(features).tanh()))[:, None]


def squared_error(forecast, demand):
    return (forecast - demand).square().mean()


def realised_cost():
    """The $/h of scheduling for a forecast and then meeting the true demand."""
    two_stage = gl.TwoStageLoss(
        gl.DispatchLayer(GRID),
        up_cost=np.where(SLOW, np.inf, 0),  # Slow plants cannot go above their schedule,
        down_cost=GRID.generators.marginal_cost * SLOW,  # and going below it saves nothing.
    )
    return lambda forecast, demand: two_stage({"demand": forecast}, {"demand": demand})


def train(loss, features, demand, steps):
    torch.manual_seed(1)
    model = Forecaster()
    optimizer = torch.optim.Adam(model.parameters(), lr=0.03)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for _ in range(steps):
        optimizer.zero_grad()
        loss(model(features), demand).backward()
        optimizer.step()
        schedule.step()
    return model


def main(days=365, steps=200):
    torch.manual_seed(0)
    training, (features, demand) = make_days(days), make_days(days)
    cost, results = realised_cost(), {}
    print(f"On {days} held-out days:")
    for name, loss in (("squared error", squared_error), ("dispatch cost", cost)):
        model = train(loss, *training, steps)
        with torch.no_grad():
            forecast = model(features)
            error, paid = squared_error(forecast, demand).sqrt(), cost(forecast, demand)
        results[name] = {"error": error.item(), "cost": paid.item()}
        print(f"  trained on {name}: RMS error {error:5.1f} MW, cost {paid:,.0f} $/h")
    return results


if __name__ == "__main__":
    main()
