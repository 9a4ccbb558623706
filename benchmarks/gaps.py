"""How far plans lie above the lower bound on the RTS-GMLC planning case.

python benchmarks/gaps.py DATA/rts-gmlc.nc [--ipopt SECONDS]
python benchmarks/gaps.py DATA/rts-gmlc.nc --scenarios peak --bound-only [--group-size N]
python benchmarks/gaps.py DATA/rts-gmlc.nc --scenarios year --bound-only
"""

import argparse
import resource
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

import gridlayers as gl
from examples.study_tools import peaks, timed

HOURS = range(7, 8784, 549)
# What the bounds on the peak days should reach, in $/h by $/t, and in how many CPU seconds each.
TARGETS, TARGET_SECONDS = {0: 163_500, 400: 461_500}, 60


def chosen(grid: gl.Grid, name: str) -> gl.ScenarioDataset:
    """16 hours; the 16 days of most load and the 16 of most renewable energy; or every day."""
    if name == "hours":
        return gl.ScenarioDataset(grid).select(HOURS)
    days = gl.ScenarioDataset(grid, 24)
    return days if name == "year" else peaks(days, 16)


def report(grid: gl.Grid, days: gl.ScenarioDataset, price: float, args: argparse.Namespace) -> None:
    """Print a table row for the bound, and one for each way of planning."""
    loss = gl.CostLoss() + price * gl.EmissionsLoss()
    bound, seconds = timed(
        partial(gl.lower_bound, grid, loss, scenarios=days, group_size=args.group_size)
    )
    name = f"lower_bound ({bound.method}, groups={bound.groups})"
    if args.scenarios == "peak" and not args.days and price in TARGETS:
        met = bound.value >= TARGETS[price] and seconds < TARGET_SECONDS
        name += f", {'meets' if met else 'MISSES'} {TARGETS[price]:,} in {TARGET_SECONDS} s"
    print(f"| {price:g} | {name} | {bound.value:,.0f} | | | {seconds:.0f} |", flush=True)
    planners: dict[str, Callable[..., gl.Plan]] = {} if args.bound_only else {"plan": gl.plan}
    if args.ipopt:
        planners["plan_ipopt"] = partial(gl.plan_ipopt, time_limit=args.ipopt)
    for name, planner in planners.items():
        plan, seconds = timed(partial(planner, grid, loss, scenarios=days))
        gap, above = bound.gap(plan.objective), plan.objective / bound.value - 1
        figures = f"{plan.objective:,.0f} | {gap:.2%} | {above:.2%} | {seconds:.0f}"
        print(f"| {price:g} | {name} ({plan.stop_reason}) | {figures} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("network", help="the path of rts-gmlc.nc")
    parser.add_argument("--scenarios", choices=("hours", "peak", "year"), default="hours")
    parser.add_argument("--days", type=int, help="instead, so many evenly spaced days")
    parser.add_argument("--prices", type=float, nargs="+", default=[0, 400], help="$/t")
    parser.add_argument("--group-size", type=int)
    parser.add_argument("--bound-only", action="store_true", help="leave gl.plan out")
    parser.add_argument("--ipopt", type=float, metavar="SECONDS", help="run Ipopt for so long")
    args = parser.parse_args()
    grid = gl.read(args.network)
    scenarios = chosen(grid, "year" if args.days else args.scenarios)
    if args.days:
        scenarios = scenarios.select(np.linspace(0, len(scenarios) - 1, args.days).astype(int))
    print("| $/t | Method | $/h | Gap | Above the bound | CPU s |\n|---|---|---|---|---|---|")
    for price in args.prices:
        report(grid, scenarios, price, args)
    print(f"\nPeak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20:.1f} GB")


if __name__ == "__main__":
    main()
