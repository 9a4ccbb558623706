"""Which loss trains the forecaster whose decisions cost least on unseen hours?

python -m benchmarks.forecast_losses [costs] [demand] [--seeds 5]

Grids and data are synthetic, and each seed has its own. Every loss trains the same linear model
from the same start, on the same minibatches. Its learning rate, and its smoothing or noise, are
chosen on the first seed's validation hours. Regret is the excess over the cost of deciding on the
truth, as a share of that cost.
"""

import argparse
import itertools
import time
import warnings
from functools import partial

import numpy as np
import torch
from torch import nn

import gridlayers as gl

BUSES, FEATURES, BATCH, STEPS = 12, 5, 32, 300
SPLIT = (480, 240, 720)  # hours for training, validation and the test
RATES = (0.003, 0.01, 0.03, 0.1)


class Task:
    """A grid, its hours with their true values, and the features that a forecaster sees."""

    def __init__(self, seed):
        torch.manual_seed(seed)
        grid = gl.cases.synthetic(BUSES, sum(SPLIT) // 24, seed)
        # Room to spare, so that the cost is not mostly that of shedding.
        plants, lines = grid.generators, grid.lines
        self.capacities = {"generators": 1.5 * plants.start, "lines": 2 * lines.start}
        self.grid, self.hours = grid, gl.ScenarioDataset(grid).batch()
        del self.hours["scenario"]
        days = torch.randperm(sum(SPLIT) // 24)
        self.parts = (24 * days[:, None] + torch.arange(24)).flatten().split(SPLIT)

    def batch(self, rows):
        return {key: value[rows] for key, value in self.hours.items()}

    def layer(self, smoothing=0.0):
        return gl.DispatchLayer(self.grid, smoothing=smoothing)

    def squared_error(self):
        def loss(predicted, batch, _):
            return sum((value - batch[key]).square().mean() for key, value in predicted.items())

        return loss

    def regret(self, model, rows):
        batch, predicted = self.batch(rows), self.predict(model, rows)
        least = self.layer()(batch, self.capacities).cost.mean()
        return 100 * (self.excess(predicted, batch, least) / least).item()


class Costs(Task):
    """Each plant's cost is a noisy polynomial of the features, as in the SPO+ paper's tests."""

    def __init__(self, seed, degree):
        super().__init__(seed)
        self.usual = self.hours["marginal_cost"][0, 0]
        self.features = torch.randn(sum(SPLIT), FEATURES, dtype=torch.float64)
        loading = torch.randint(2, (FEATURES, len(self.usual))).double()
        factor = ((self.features @ loading / FEATURES**0.5 + 3) / 3) ** degree
        factor = factor * (0.75 + 0.5 * torch.rand_like(factor))
        self.hours["marginal_cost"] = (self.usual * factor)[:, None]
        self.outputs = len(self.usual)

    def predict(self, model, rows):
        return {"marginal_cost": (self.usual * (1 + model(self.features[rows])))[:, None]}

    def excess(self, predicted, batch, least):
        return gl.RegretLoss(self.layer())(predicted, batch, self.capacities)

    def methods(self):
        return {
            "squared error": {"": self.squared_error},
            "regret, plain gradients": {"": lambda: gl.RegretLoss(self.layer())},
            "regret, smoothed": {
                f"smoothing={s}": lambda s=s: gl.RegretLoss(self.layer(s)) for s in (0.03, 0.3)
            },
            "SPO+": {"": lambda: gl.SPOPlusLoss(self.layer())},
            "Fenchel-Young": {
                f"sigma={s}": lambda s=s: gl.FenchelYoungLoss(self.layer(), s, 3) for s in (1, 5)
            },
        }


class Demand(Task):
    """The forecaster corrects a noisy outlook of each load, and of wind and sun."""

    def __init__(self, seed, up, down):
        super().__init__(seed)
        fuelled = ~np.isin(self.grid.generators.carrier, ["wind", "solar"])
        self.premiums, self.varies = (up * fuelled, down * fuelled), torch.tensor(~fuelled)
        demand, share = self.hours["demand"][:, 0], self.hours["availability"][:, 0]

        def noise(like):
            return torch.randn(len(like), 1, dtype=like.dtype) + torch.randn_like(like)

        self.demand, self.share = (
            demand * (1 + 0.05 * noise(demand)),
            share * (1 + 0.2 * noise(share)),
        )
        summary = torch.stack([self.demand.sum(1), self.share[:, self.varies].sum(1)], dim=1)
        self.features = (summary - summary.mean(0)) / summary.std(0)
        self.outputs = demand.shape[1] + share.shape[1]

    def predict(self, model, rows):
        counts = [self.demand.shape[1], self.share.shape[1]]
        of_demand, of_share = (1 + 0.3 * model(self.features[rows])).split(counts, dim=1)
        share = (self.share[rows] * of_share).clamp(0, 1).where(self.varies, 1.0)
        return {"demand": (self.demand[rows] * of_demand)[:, None], "availability": share[:, None]}

    def two_stage(self, smoothing=0.0):
        return gl.TwoStageLoss(self.layer(smoothing), *self.premiums)

    def excess(self, predicted, batch, least):
        return self.two_stage()(predicted, batch, self.capacities) - least

    def methods(self):
        return {
            "squared error": {"": self.squared_error},
            "two-stage, plain gradients": {"": self.two_stage},
            "two-stage, smoothed": {
                f"smoothing={s}": partial(self.two_stage, s) for s in (0.03, 0.3)
            },
        }


def train(task, loss, rate):
    torch.manual_seed(0)
    model = nn.Linear(task.features.shape[1], task.outputs, dtype=torch.float64)
    nn.init.zeros_(model.weight), nn.init.zeros_(model.bias)
    optimizer = torch.optim.Adam(model.parameters(), lr=rate)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, STEPS)
    for rows in task.parts[0][torch.randint(SPLIT[0], (STEPS, BATCH))]:
        optimizer.zero_grad()
        loss(task.predict(model, rows), task.batch(rows), task.capacities).backward()
        optimizer.step()
        schedule.step()
    return model.requires_grad_(False)


def compare(title, make, seeds):
    tasks = [make(seed) for seed in range(seeds)]
    print(f"\n{title}: regret in %, mean and standard deviation over {seeds} seeds")
    for name, variants in tasks[0].methods().items():
        first = tasks[0]
        tried = {
            (v, r): train(first, variants[v](), r) for v, r in itertools.product(variants, RATES)
        }
        variant, rate = best = min(tried, key=lambda key: first.regret(tried[key], first.parts[1]))
        start = time.process_time()
        models = [train(task, task.methods()[name][variant](), rate) for task in tasks[1:]]
        each = 1e3 * (time.process_time() - start) / (STEPS * len(models))
        pairs = zip(tasks, [tried[best], *models], strict=True)
        regret = np.array([task.regret(model, task.parts[2]) for task, model in pairs])
        print(
            f"{name:<28}{regret.mean():6.2f} ± {regret.std(ddof=1):4.2f}  {regret.round(2)}"
            f"  {each:4.1f} ms a step  lr={rate} {variant}",
            flush=True,
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["costs", "demand"])
    parser.add_argument("--seeds", type=int, default=5)
    options = parser.parse_args()
    torch.set_num_threads(1)
    warnings.simplefilter("once")
    for degree in (1, 6) * ("costs" in options.parts):
        compare(f"Costs of degree {degree}", partial(Costs, degree=degree), options.seeds)
    for up, down in ((10, 10), (60, 5)) * ("demand" in options.parts):
        make = partial(Demand, up=up, down=down)
        compare(f"Demand and wind, ${up} up and ${down} down", make, options.seeds)


if __name__ == "__main__":
    main()
