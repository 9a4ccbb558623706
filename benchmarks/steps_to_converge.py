"""Time per step and steps to converge, against buses and against scenarios.

The paper's third experiment. Synthetic grids give the sizes, and the network gives the scenarios.
Constant-step descent stops by the paper's rule (under 0.1% gained in 100 steps), and gl.plan's
default rule by its own.
"""

import argparse
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

import gridlayers as gl
from examples import study_tools as tools

RULES = {"constant": {"optimizer": "gradient_descent", "patience": 100}, "default": {}}
FORMATS = {
    **dict.fromkeys(("Sweep", "Grid", "Buses", "Scenarios", "Rule"), ""),
    **{"CPU ms per step": ".1f", "Steps": "", "End": "", "Objective ($/h)": ",.0f"},
}


def expandable(grid: gl.Grid) -> gl.Grid:
    """A case with nothing to build, such as PGLib's, stressed and given invented capital costs."""
    if any(table.expandable.any() for table in grid.assets.values()):
        return grid
    grid = grid.stress()
    for kind, hourly_cost in (("generators", 12.0), ("lines", 1.0)):
        table = grid.assets[kind]
        rows = np.isfinite(table.start) & (table.start > 0)
        limits = {"max_capacity": 10 * table.start[rows], "capital_cost": hourly_cost * grid.hours}
        grid = grid.update(kind, rows, extendable=True, **limits)
    return grid


def cases(args: argparse.Namespace) -> Iterator[tuple[str, gl.Grid, int]]:
    """Each sweep's grids, and how many scenarios they are planned for."""
    yield from (("buses", gl.cases.synthetic(buses), 1) for buses in args.buses)
    yield from (("files", expandable(gl.read(path)), 1) for path in args.also)


def measure(hours: gl.ScenarioDataset, args: argparse.Namespace) -> Iterator[tuple]:
    """For each rule, the last five columns of the table."""
    grid = hours.grid
    loss = tools.emissions_aware(args.emissions_weight * grid.generators.emission_rate.any())
    options = {"scenarios": hours, "batch_size": len(hours)}
    _, set_up = tools.timed(gl.plan, grid, loss, steps=0, **options)
    for name in args.rules:
        plan, seconds = tools.timed(gl.plan, grid, loss, steps=args.steps, **options, **RULES[name])
        steps = len(plan.history)
        yield (
            name,
            1000 * (seconds - set_up) / max(steps, 1),
            steps,
            plan.stop_reason,
            plan.objective,
        )


def draw(runs: pd.DataFrame, path: Path) -> None:
    axes = tools.panels(2, 2, (4.6, 2.9), sharex="col")
    for column, sweep in zip(axes.T, ("Buses", "Scenarios"), strict=True):
        rows = runs[runs["Sweep"] == sweep.lower()]
        for ax, measured in zip(column, ("CPU ms per step", "Steps"), strict=True):
            for rule, group in rows.groupby("Rule"):
                ax.plot(group.groupby(sweep)[measured].mean(), "o-", label=f"{rule} step")
            ax.set(ylabel=measured, ylim=(0, 1.1 * rows[measured].max()))
        column[0].set_title("synthetic grids" if sweep == "Buses" else rows["Grid"].iloc[0])
        column[1].set_xlabel(sweep)
        column[1].locator_params("x", integer=True)
    axes[0, 0].legend(frameon=False)
    tools.save(axes, path)


def main(argv: Sequence[str] | None = None) -> pd.DataFrame:
    parser = tools.parser(__file__, __doc__)
    parser.add_argument("--buses", type=int, nargs="+", default=[200, 400, 600, 800, 1000])
    parser.add_argument("--scenarios", type=int, nargs="+", default=[1, 2, 4, 8, 16, 32])
    parser.add_argument("--also", nargs="+", default=[], metavar="FILE", help="such as PGLib cases")
    parser.add_argument("--rules", nargs="+", choices=RULES, default=list(RULES))
    parser.add_argument("--samples", type=int, default=5, help="sets of hours for each case")
    parser.add_argument("--steps", type=int, default=20_000, help="the most to take")
    parser.add_argument("--emissions-weight", type=float, default=400, help="$/t")
    args = tools.parse(parser, argv, buses=[5, 10], scenarios=[1, 4], samples=1, steps=20)
    network = expandable(tools.load(args))
    tools.warm_up()

    table = tools.Table(args.out / "runs.csv", FORMATS)
    for sweep, grid, count in [*cases(args), *(("scenarios", network, n) for n in args.scenarios)]:
        shedding = grid.replace(shed_cost=500)
        for sample in range(args.samples if len(grid.snapshots) > count else 1):
            hours = tools.random_hours(shedding, count, [args.seed, count, sample])
            for result in measure(hours, args):
                table.add(sweep, grid.name, len(grid.buses), len(hours), *result)
    draw(table.frame, args.out / "scaling.png")
    return table.frame


if __name__ == "__main__":
    main()
