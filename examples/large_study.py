"""Plan lines, generators and batteries on peak days, with and without a weight on emissions.

The paper's large study: 16 peak-load and 16 peak-renewable days, batches of 4, 1,000 steps. Both
plans are then judged on every day, beside plans trained on every day with the same effort.
"""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

import gridlayers as gl
from benchmarks import study_tools as tools

FORMATS = {
    **dict.fromkeys(("Judged on", "Weight ($/t)", "Trained on"), ""),
    **dict.fromkeys(("Investment ($/MWh)", "Operation ($/MWh)", "Total ($/MWh)"), ".1f"),
    **{"kg/MWh": ".1f", "Unserved": "z.2%", "Objective ($/h)": ",.0f"},
    **{"Above the bound": ".1%", "CPU s": ".0f"},
}


def mean_demand(days: gl.ScenarioDataset) -> float:
    """MW, over the hours that the days stand for."""
    total = days.batch()["demand"].numpy().clip(0) @ days.grid.loads.active
    snapshots = days.indices[:, None] * days.periods + np.arange(days.periods)
    return float(np.average(total, weights=days.grid.snapshots.weight[snapshots]))


def figures(plan: gl.Plan, days: gl.ScenarioDataset) -> tuple[float, ...]:
    """Costs per MWh of demand, emissions per MWh served, the share unserved, and the objective."""
    demand = mean_demand(days)
    costs = np.array([plan.investment_cost, plan.cost, plan.investment_cost + plan.cost]) / demand
    return *costs, 1000 * plan.emissions / (demand - plan.shed), plan.shed / demand, plan.objective


def draw(peaks: gl.ScenarioDataset, plans: dict[float, gl.Plan], folder: Path) -> None:
    """Each plan's capacities, and its dispatch on the day of the highest load."""
    grid, day = peaks.grid, peaks.peak_load(1).batch()
    layer = gl.DispatchLayer(grid, peaks.periods)
    bars = tools.panels(1, len(plans), (5.8, 4.4))
    stacks = tools.panels(1, len(plans), (5.8, 3.8))
    for (weight, plan), bar, stack in zip(plans.items(), bars.flat, stacks.flat, strict=True):
        title = f"{grid.name}, {weight:g} $/t"
        gl.plot.capacity(grid, plan, ax=bar).set_title(title)
        gl.plot.dispatch(layer(day, plan.capacities), ax=stack).set_title(title)
    tools.save(bars, folder / "capacity.png")
    tools.save(stacks, folder / "dispatch.png")


def study(grid: gl.Grid, args: argparse.Namespace) -> pd.DataFrame:
    year = gl.ScenarioDataset(grid, args.periods)
    count = min(args.peak_days, len(year))
    peaks = year.select(
        np.union1d(year.peak_load(count).indices, year.peak_renewable(count).indices)
    )
    some, every = f"{len(peaks)} peak days", f"all {len(year)} days"
    options = {"steps": args.steps, "batch_size": args.batch_size, "seed": args.seed}
    table, plans = tools.Table(args.out / "plans.csv", FORMATS), {}

    for name, days in ((some, peaks), (every, year)):
        unbuilt = tools.evaluate(days, gl.CostLoss(), {})
        table.add(name, 0, "nothing built", *figures(unbuilt, days), None, None)
    for weight in (0, args.emissions_weight):
        loss, label = tools.emissions_aware(weight), f"{weight:g}"
        plan, seconds = tools.timed(gl.plan, grid, loss, scenarios=peaks, **options)
        bound = gl.lower_bound(grid, loss, scenarios=peaks, group_size=args.group_size)
        table.add(
            some, label, some, *figures(plan, peaks), plan.objective / bound.value - 1, seconds
        )
        judged = tools.evaluate(year, loss, plan.capacities)
        table.add(every, label, some, *figures(judged, year), None, None)
        rival, seconds = tools.timed(gl.plan, grid, loss, scenarios=year, **options)
        table.add(every, label, every, *figures(rival, year), None, seconds)
        plan.save(args.out / f"peak-days-{label}.json")
        rival.save(args.out / f"all-days-{label}.json")
        plans[weight] = plan
    draw(peaks, plans, args.out)
    return table.frame


def main(argv: Sequence[str] | None = None) -> pd.DataFrame:
    parser = tools.parser(__file__, __doc__)
    parser.add_argument("--periods", type=int, default=24, help="snapshots in a day")
    parser.add_argument("--peak-days", type=int, default=16, help="of each kind")
    parser.add_argument("--batch-size", type=int, default=4)
    parser.add_argument("--steps", type=int, default=1000)
    parser.add_argument("--emissions-weight", type=float, default=400, help="$/t")
    parser.add_argument("--group-size", type=int, help="as for gl.lower_bound")
    args = tools.parse(parser, argv, peak_days=1, steps=30)
    return study(tools.load(args), args)


if __name__ == "__main__":
    main()
