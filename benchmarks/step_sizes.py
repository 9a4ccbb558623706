"""Convergence from the relaxation's solution, for several step sizes.

The paper's first experiment: constant-step gradient descent on one and four hourly scenarios, on
a small and a large grid. gl.plan's own step rule runs beside it. Gaps are objective / bound - 1.
"""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

import gridlayers as gl
from examples import study_tools as tools


def compare(hours: gl.ScenarioDataset, args: argparse.Namespace, ax: Any) -> list[float]:
    """Draw each run on ``ax``; return the gap of the start, and then that of each run."""
    grid, loss = hours.grid, tools.emissions_aware(args.emissions_weight)
    bound = gl.lower_bound(grid, loss, scenarios=hours)
    rules = {f"step {lr:g}": {"optimizer": "gradient_descent", "lr": lr} for lr in args.step_sizes}
    objectives = [tools.evaluate(hours, loss, bound.capacities).objective]
    for label, rule in (rules | {"default": {}}).items():
        plan = gl.plan(
            grid,
            loss,
            scenarios=hours,
            start="relaxation",
            bound=bound,
            steps=args.steps,
            tolerance=0,
            **rule,
        )
        gl.plot.convergence(plan, label=label, ax=ax)
        objectives.append(plan.objective)
    # Long steps overshoot at first; what matters lies between the start and the bound.
    span = max(objectives[0] - bound.value, 1e-3 * abs(bound.value))
    ax.set_yscale("linear")
    ax.yaxis.set_major_formatter("{x:,.0f}")
    ax.set_ylim(bound.value - 0.05 * span, bound.value + 1.2 * span)
    ax.set_title(f"{grid.name}, {len(hours)} h")
    return [objective / bound.value - 1 for objective in objectives]


def main(argv: Sequence[str] | None = None) -> pd.DataFrame:
    parser = tools.parser(__file__, __doc__)
    parser.add_argument(
        "--buses", type=int, nargs="*", default=[500], help="more, synthetic, grids"
    )
    parser.add_argument("--scenarios", type=int, nargs="+", default=[1, 4])
    parser.add_argument(
        "--step-sizes", type=float, nargs="+", default=[0.01, 0.1, 1], help="MW per $/MWh of slope"
    )
    parser.add_argument("--steps", type=int, default=2000)
    parser.add_argument("--emissions-weight", type=float, default=400, help="$/t")
    args = tools.parse(parser, argv, buses=[], scenarios=[8], steps=30, step_sizes=[0.01, 0.1])
    grids = [tools.load(args), *(gl.cases.synthetic(buses) for buses in args.buses)]

    runs = ["Relaxation", *(f"Step {lr:g}" for lr in args.step_sizes), "Default"]
    formats = {"Grid": "", "Scenarios": "", **dict.fromkeys(runs, ".1%")}
    table = tools.Table(args.out / "gaps.csv", formats)
    axes = tools.panels(len(grids), len(args.scenarios), (6.2, 3.2))
    for grid, row in zip(grids, axes, strict=True):
        for count, ax in zip(args.scenarios, row, strict=True):
            hours = tools.random_hours(grid, count, [args.seed, count])
            table.add(grid.name, len(hours), *compare(hours, args, ax))
    tools.save(axes, args.out / "convergence.png")
    return table.frame


if __name__ == "__main__":
    main()
