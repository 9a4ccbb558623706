"""Fit each technology's capital cost, so that the least-cost plan matches an observed build.

The observed build is synthetic: the plan at the file's own costs, which the fit never sees, with 5%
of noise at each site. The fit is judged by the build that it predicts for other hours, under a
higher carbon price. Lines are fixed.
"""

import sys
from pathlib import Path

import numpy as np
import torch

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

import gridlayers as gl
from examples import study_tools as tools

OBSERVED_PRICE, FUTURE_PRICE, NOISE, WRONG_BY = 60.0, 100.0, 0.05, 1.5


def main(argv=None):
    parser = tools.parser(__file__, __doc__)
    parser.add_argument("--hours", type=int, default=96)
    parser.add_argument("--steps", type=int, default=40)
    args = tools.parse(parser, argv, hours=72, steps=25)
    grid, random = tools.load(args), np.random.default_rng(args.seed)
    plants, (past, future) = grid.generators, tools.seen_and_unseen(grid, args.hours, random)
    past["emissions_price"], future["emissions_price"] = OBSERVED_PRICE, FUTURE_PRICE
    layer = gl.ExpansionLayer(grid, expand="generators", inputs=["emissions_price"])
    technologies = np.unique(plants.carrier[plants.expandable])
    belongs = torch.tensor(plants.carrier[:, None] == technologies).double()

    def added(batch, errors):
        """MW at each site, if each technology's cost is ``exp(error)`` times the file's."""
        costs = torch.tensor(plants.capital_cost) * (belongs @ errors).exp()
        built = layer(batch, capital_cost={"generators": costs})
        return (built.capacities["generators"] - torch.tensor(plants.start))[plants.expandable]

    guess = np.log(WRONG_BY) * (-1.0) ** torch.arange(len(technologies)).double()
    observed, wanted = added(past, 0 * guess), added(future, 0 * guess)
    observed *= torch.tensor(random.normal(1, NOISE, len(observed)))

    errors = guess.clone().requires_grad_()
    optimizer = torch.optim.Adam([errors], lr=0.1, betas=(0.5, 0.9))
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, args.steps)
    for _ in range(args.steps):
        optimizer.zero_grad()
        (added(past, errors) - observed).square().sum().backward()
        optimizer.step()
        schedule.step()

    print(
        "Observed, MW:",
        dict(
            zip(
                technologies.tolist(),
                (observed @ belongs[plants.expandable]).round().tolist(),
                strict=True,
            )
        ),
    )
    columns = {"Costs": ""} | dict.fromkeys(technologies.tolist(), ".2f")
    table = tools.Table(args.out / "fit.csv", columns | {"Seen": ".1%", "Unseen": ".1%"})
    for name, each in ("First guess", guess), ("Fitted", errors.detach()):
        pairs = (past, observed), (future, wanted)
        misplaced = [float((added(at, each) - mw).abs().sum() / mw.sum()) for at, mw in pairs]
        table.add(name, *each.exp().tolist(), *misplaced)
    print(
        "\nCosts are over the true ones, and errors in the build are shares of all that is added."
    )
    return table.frame


if __name__ == "__main__":
    main()
