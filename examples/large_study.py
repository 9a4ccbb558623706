"""Plan lines, generators and batteries on peak days, with and without a weight on emissions.

The paper's large study: 16 peak-load and 16 peak-renewable days, batches of 4, 1,000 steps. That
recipe runs with several seeds, beside gl.plan's defaults. The best plans are then judged on every
day, beside plans made for every day, and all are held against their lower bounds.
"""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
from torch.utils.data import DataLoader

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

import gridlayers as gl
from examples import study_tools as tools

FORMATS = {
    **dict.fromkeys(("Judged on", "Weight ($/t)", "Trained on"), ""),
    **dict.fromkeys(("Investment ($/MWh)", "Operation ($/MWh)", "Total ($/MWh)"), ".1f"),
    **{"kg/MWh": ".1f", "Unserved": "z.2%", "Objective ($/h)": ",.0f"},
    "CPU s": ".0f",
}


def judge(days: gl.ScenarioDataset, plan: gl.Plan | None, weight: float) -> tuple[float, ...]:
    """Costs per MWh of demand, emissions per MWh served, the share unserved, and the objective."""
    grid, totals = days.grid, np.zeros(4)
    layer = gl.DispatchLayer(grid, days.periods)
    for batch in DataLoader(days, batch_size=16):
        dispatch = layer(batch, plan.capacities if plan else None)
        hours = dispatch.inputs["period_weight"][..., 0].numpy()
        load = np.average(batch["demand"].numpy().clip(0) @ grid.loads.active, 1, hours)
        rates = [dispatch.cost, dispatch.emissions, gl.ShedLoss().per_scenario(dispatch), load]
        totals += np.stack(rates) @ batch["weight"].numpy() / len(days)
    cost, emissions, shed, demand = totals
    investment = plan.investment_cost if plan else 0.0
    costs = np.array([investment, cost, investment + cost]) / demand
    objective = investment + cost + weight * emissions
    return *costs, 1000 * emissions / (demand - shed), shed / demand, objective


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


def study(grid: gl.Grid, args: argparse.Namespace) -> tuple[pd.DataFrame, pd.DataFrame]:
    year = gl.ScenarioDataset(grid, args.periods)
    peaks = tools.peaks(year, min(args.peak_days, len(year)))
    some, every = f"{len(peaks)} peak days", f"all {len(year)} days"
    table, plans, objectives = tools.Table(args.out / "plans.csv", FORMATS), {}, []

    for name, days in ((some, peaks), (every, year)):
        table.add(name, "0", "nothing built", *judge(days, None, 0), None)
    # checkpoint_every also spaces the exact evaluations, of which the paper's recipe has none.
    recipe = {"batch_size": args.batch_size, "steps": args.steps, "checkpoint_every": args.steps}
    seeds = range(args.seed, args.seed + args.samples)
    runs = {f"{some}, seed {seed}": recipe | {"seed": seed} for seed in seeds} | {some: {}}
    for weight in (0, args.emissions_weight):
        loss, label, found = tools.emissions_aware(weight), f"{weight:g}", []
        for name, options in runs.items():
            plan, seconds = tools.timed(gl.plan, grid, loss, scenarios=peaks, **options)
            table.add(some, label, name, *judge(peaks, plan, weight), seconds)
            found.append(plan)
        plans[weight] = best = min(found, key=lambda plan: plan.objective)
        best.save(args.out / f"peak-days-{label}.json")
        table.add(every, label, some, *judge(year, best, weight), None)
        plan, seconds = tools.timed(gl.plan, grid, loss, scenarios=year, steps=args.year_steps)
        plan.save(args.out / f"all-days-{label}.json")
        table.add(every, label, every, *judge(year, plan, weight), seconds)
        objectives += [(some, peaks, weight, best.objective), (every, year, weight, plan.objective)]
    draw(peaks, plans, args.out)
    return table.frame, gaps(objectives, args)


def gaps(
    objectives: list[tuple[str, gl.ScenarioDataset, float, float]], args: argparse.Namespace
) -> pd.DataFrame:
    """How far each plan's objective lies above the lower bound for its days."""
    formats = {"Days": "", "Weight ($/t)": "g", "Bound ($/h)": ",.0f"}
    table = tools.Table(
        args.out / "gaps.csv", formats | {"Plan / bound - 1": ".2%", "CPU s": ".0f"}
    )
    for name, days, weight, objective in objectives:
        options = {"scenarios": days, "group_size": args.group_size}
        loss = tools.emissions_aware(weight)
        bound, seconds = tools.timed(gl.lower_bound, days.grid, loss, **options)
        table.add(name, weight, bound.value, objective / bound.value - 1, seconds)
    return table.frame


def main(argv: Sequence[str] | None = None) -> tuple[pd.DataFrame, pd.DataFrame]:
    parser = tools.parser(__file__, __doc__)
    parser.add_argument("--periods", type=int, default=24, help="snapshots in a day")
    parser.add_argument("--peak-days", type=int, default=16, help="of each kind")
    parser.add_argument("--batch-size", type=int, default=4)
    parser.add_argument("--steps", type=int, default=1000)
    parser.add_argument("--year-steps", type=int, help="on all days (default: gl.plan's)")
    parser.add_argument("--samples", type=int, default=3, help="seeds for the paper's recipe")
    parser.add_argument("--emissions-weight", type=float, default=400, help="$/t")
    parser.add_argument("--group-size", type=int, help="as for gl.lower_bound")
    args = tools.parse(parser, argv, peak_days=1, steps=20, year_steps=20, samples=1)
    return study(tools.load(args), args)


if __name__ == "__main__":
    main()
