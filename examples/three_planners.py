"""Three planners on Garver's six buses, and the frontier between cost and emissions.

One minimises cost, one also counts emissions, and one is a merchant who pays for lines to sell
a generator's power. The market dispatches on cost alone under all three.
"""

import sys
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

import gridlayers as gl
from examples import study_tools as tools


def draw(grid: gl.Grid, plans: dict[str, gl.Plan], path: Path) -> None:
    """The plans side by side, on one scale."""
    added = pd.concat(plan.to_pandas() for plan in plans.values())["added"]
    axes = tools.panels(1, len(plans), (3.9, 3.9))
    for ax, (name, plan) in zip(axes.flat, plans.items(), strict=True):
        gl.plot.network(grid, plan, line_scale=max(added.max(), 1.0), ax=ax)
        total = plan.investment_cost + plan.cost
        ax.set_title(f"{name}\n{total:,.0f} $/h, {plan.emissions:,.0f} t/h")
        if ax is not axes.flat[-1] and ax.get_legend():
            ax.get_legend().remove()
    axes.flat[0].figure.suptitle(f"{grid.name}: lines built by three planners")
    tools.save(axes, path)


def main(argv: Sequence[str] | None = None) -> tuple[pd.DataFrame, gl.Frontier]:
    parser = tools.parser(__file__, __doc__, network="Garver's grid")
    parser.add_argument("--merchant", help="the merchant's generator (default: the last)")
    parser.add_argument("--emissions-weight", type=float, default=100, help="$/t")
    parser.add_argument("--weights", type=float, nargs="+", default=[0, 5, 10, 12, 15, 20, 50, 400])
    parser.add_argument("--hours", type=int, default=16, help="snapshots to sample from a file")
    parser.add_argument("--steps", type=int)
    args = tools.parse(parser, argv, steps=60, weights=[0, 100], hours=2)
    grid = gl.read(args.network) if args.network else gl.cases.garver()
    # As in the paper, lines are divisible, and the price of shedding is part of the study.
    grid = grid.update("lines", unit_size=0).replace(shed_cost=500)
    merchant = args.merchant or grid.generators.name[-1]
    hours = tools.random_hours(grid, args.hours, [args.seed])
    options = {"scenarios": hours, "expand": "lines", "steps": args.steps, "seed": args.seed}

    losses = {
        "Least cost": gl.CostLoss(),
        f"Cost + {args.emissions_weight:g} $/t": tools.emissions_aware(args.emissions_weight),
        f"Profit of {merchant}": gl.ProfitLoss([merchant]),
    }
    columns = ("Investment ($/h)", "Dispatch cost ($/h)", "Emissions (t/h)", "Unserved (MW)")
    formats = {"Planner": "", **dict.fromkeys((*columns, "Merchant's profit ($/h)"), "z,.1f")}
    table, plans = tools.Table(args.out / "plans.csv", formats), {}
    layer = gl.DispatchLayer(grid)
    for name, loss in losses.items():
        plan = plans[name] = gl.plan(grid, loss, **options)
        profit = -gl.ProfitLoss([merchant])(layer(hours.batch(), plan.capacities)).item()
        table.add(name, plan.investment_cost, plan.cost, plan.emissions, plan.shed, profit)
    draw(grid, plans, args.out / "plans.png")

    frontier = gl.frontier(grid, args.weights, **options)
    formats = {"Weight ($/t)": "g", "Total cost ($/h)": ",.0f", "Emissions (t/h)": ",.1f"}
    points = tools.Table(args.out / "frontier.csv", formats)
    for row in zip(frontier.weights, frontier.base, frontier.against, strict=True):
        points.add(*row)
    axes = tools.panels(1, 1, (6, 3.8))
    gl.plot.frontier(frontier, ax=axes[0, 0])
    tools.save(axes, args.out / "frontier.png")
    return table.frame, frontier


if __name__ == "__main__":
    main()
