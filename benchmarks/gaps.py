"""How far plans lie above the lower bound on the RTS-GMLC planning case.

python benchmarks/gaps.py DATA/rts-gmlc.nc [--ipopt SECONDS]
python benchmarks/gaps.py DATA/rts-gmlc.nc --days 32 --bound-only [--group-size N]
"""

import argparse
import resource
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import gridlayers as gl

HOURS = range(7, 8784, 549)


def timed(solve: Callable[[], Any]) -> tuple[Any, float]:
    """A result and the CPU seconds it took."""
    start = time.process_time()
    return solve(), time.process_time() - start


def report(grid: gl.Grid, days: gl.ScenarioDataset, price: float, args: argparse.Namespace) -> None:
    """Print a table row for the bound, and one for each way of planning."""
    loss = gl.CostLoss() + price * gl.EmissionsLoss()
    bound, seconds = timed(
        partial(gl.lower_bound, grid, loss, scenarios=days, group_size=args.group_size)
    )
    name = f"lower_bound ({bound.method}, groups={bound.groups})"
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
    parser.add_argument("--days", type=int, help="so many evenly spaced days, not 16 hours")
    parser.add_argument("--prices", type=float, nargs="+", default=[0, 400], help="$/t")
    parser.add_argument("--group-size", type=int)
    parser.add_argument("--bound-only", action="store_true", help="leave gl.plan out")
    parser.add_argument("--ipopt", type=float, metavar="SECONDS", help="run Ipopt for so long")
    args = parser.parse_args()
    grid = gl.read(args.network)
    scenarios = gl.ScenarioDataset(grid, 24 if args.days else 1)
    chosen = np.linspace(0, len(scenarios) - 1, args.days).astype(int) if args.days else HOURS
    print("| $/t | Method | $/h | Gap | Above the bound | CPU s |\n|---|---|---|---|---|---|")
    for price in args.prices:
        report(grid, scenarios.select(chosen), price, args)
    print(f"\nPeak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20:.1f} GB")


if __name__ == "__main__":
    main()
