"""Gradient descent, Ipopt and the relaxation on 1, 4 and 16 hourly scenarios.

The paper's second experiment. Both local methods start from the relaxation's solution and their
times leave it out. Every method's capacities are judged by the real dispatch.
"""

import argparse
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path

import pandas as pd

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

import gridlayers as gl
from examples import study_tools as tools

RATIO, SECONDS = "Objective / bound", "CPU s"


def race(
    hours: gl.ScenarioDataset, args: argparse.Namespace
) -> Iterator[tuple[str, float, float, str]]:
    """Each method's name, objective over the bound, CPU seconds and reason for stopping."""
    grid, loss = hours.grid, tools.emissions_aware(args.emissions_weight)
    bound, seconds = tools.timed(gl.lower_bound, grid, loss, scenarios=hours)
    relaxed = tools.evaluate(hours, loss, bound.capacities)
    yield "relaxation", relaxed.objective / bound.value, seconds, "solved"
    for name, planner, limit in (
        ("gradient descent", gl.plan, {"steps": args.steps}),
        ("Ipopt", gl.plan_ipopt, {"time_limit": args.ipopt_seconds * len(hours)}),
    ):
        options = {"scenarios": hours, "start": bound.capacities, **limit}
        plan, seconds = tools.timed(planner, grid, loss, **options)
        yield name, plan.objective / bound.value, seconds, plan.stop_reason


def main(argv: Sequence[str] | None = None) -> pd.DataFrame:
    parser = tools.parser(__file__, __doc__)
    parser.add_argument("--scenarios", type=int, nargs="+", default=[1, 4, 16])
    parser.add_argument("--samples", type=int, default=10, help="sets of hours of each size")
    parser.add_argument("--ipopt-seconds", type=float, default=600, help="its limit per scenario")
    parser.add_argument("--steps", type=int, help="of gradient descent (default: gl.plan's)")
    parser.add_argument("--emissions-weight", type=float, default=400, help="$/t")
    args = tools.parse(parser, argv, scenarios=[2], samples=1, ipopt_seconds=2, steps=60)
    grid = tools.load(args)
    tools.warm_up()

    formats = {"Scenarios": "", "Sample": "", "Method": "", RATIO: ".3f", SECONDS: ".1f", "End": ""}
    runs = tools.Table(args.out / "runs.csv", formats)
    for count in args.scenarios:
        for sample in range(args.samples):
            hours = tools.random_hours(grid, count, [args.seed, count, sample])
            for result in race(hours, args):
                runs.add(len(hours), sample, *result)

    formats = {"Scenarios": "", "Method": "", f"Median {RATIO.lower()}": ".3f", SECONDS: ".1f"}
    medians = tools.Table(args.out / "medians.csv", formats)
    for key, group in runs.frame.groupby(["Scenarios", "Method"], sort=False):
        medians.add(*key, group[RATIO].median(), group[SECONDS].median())
    return runs.frame


if __name__ == "__main__":
    main()
