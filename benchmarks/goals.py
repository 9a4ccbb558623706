"""Plans for weighted emissions and for targets, beside simpler plans. Times are CPU seconds.

python benchmarks/goals.py weights [NETWORK ...]   # by default every planning network that emits
python benchmarks/goals.py targets [NETWORK ...]   # by default rts-peak and europe-20

A network is a file in the data's planning folder, or rts-peak, rts-hours or synthetic.
"""

import argparse
import sys
import warnings
from pathlib import Path
from typing import Any

import numpy as np

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

import gridlayers as gl
from benchmarks.gaps import chosen
from benchmarks.measure import data_folder, real_grid
from examples.study_tools import timed

COST, EMISSIONS = gl.CostLoss(), gl.EmissionsLoss()


def case(name: str) -> tuple[gl.Grid, dict[str, Any]]:
    """A grid, and the arguments that choose its scenarios."""
    if name == "synthetic":
        return gl.cases.synthetic(buses=5, days=1), {}
    if name.startswith("rts-"):
        return (grid := real_grid()), {"scenarios": chosen(grid, name.removeprefix("rts-"))}
    return real_grid(f"planning/{name}.nc"), {}


def row(*cells: Any) -> None:
    """Print a row of a Markdown table."""
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def weights(names: list[str], prices: list[float]) -> None:
    """The default plan beside the priced plan, the least-cost plan and a descent from the start."""
    row("Network", "$/t", "Default", "Gap", "s", "Priced", "s", "Least cost", "From the start", "s")
    row(*["---"] * 10)
    for name in names:
        grid, options = case(name)
        cheapest = gl.plan(grid, COST, **options)
        if not (cheapest.emissions or (cheapest.baseline or {}).get("emissions")):
            continue
        for price in prices:
            loss, taxed = COST + price * EMISSIONS, grid.replace(emissions_price=price)
            default, seconds = timed(gl.plan, grid, loss, **options)
            same = {
                key: gl.ScenarioDataset(taxed, days.periods).select(days.indices)
                for key, days in options.items()
            }
            priced, solve = timed(gl.plan, taxed, loss, **same)
            judged = [
                f"{gl.plan(grid, loss, start=each, steps=0, **options).objective:,.0f}"
                for each in (priced, cheapest)
            ]
            plain, descent = timed(gl.plan, grid, loss, method="gradient", **options)
            gap = "none" if default.gap is None else f"{default.gap:.2%}"
            cells = f"{default.objective:,.0f}", gap, f"{seconds:.1f}", judged[0], f"{solve:.1f}"
            row(name, price, *cells, judged[1], f"{plain.objective:,.0f}", f"{descent:.1f}")


def targets(names: list[str], points: int) -> None:
    """Each target beside the cheapest plan that meets it on a frontier of so many weights."""
    header = "Network", "Share", "Value / limit", "$/h", "Gap", "$/t", "Stopped", "Steps", "s"
    row(*header, "Frontier's $/h", "One weighted plan, s")
    row(*["---"] * 11)
    for name in names:
        grid, options = case(name)
        most = gl.plan(grid, COST, **options).emissions
        fine = np.geomspace(5, 2000, points)
        front = gl.frontier(grid, fine, **options).to_pandas() if points else None
        _, weighted = timed(gl.plan, grid, COST + 100 * EMISSIONS, **options)
        for share in (0.9, 0.7, 0.5):
            limit = share * most
            target = gl.EmissionsLoss() <= limit
            plan, seconds = timed(gl.plan, grid, COST, subject_to=target, **options)
            best = np.nan if front is None else front.cost[front.emissions <= limit].min()
            row(
                *(name, share, f"{plan.emissions / limit:.6f}", f"{plan.objective:,.0f}"),
                "none" if plan.gap is None else f"{plan.gap:.2%}",
                *(f"{plan.targets.multiplier.item():.1f}", plan.stop_reason, len(plan.history)),
                *(f"{seconds:.1f}", f"{best:,.0f}", f"{weighted:.1f}"),
            )


def main() -> None:
    """Print one of the two tables."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=("weights", "targets"))
    parser.add_argument("networks", nargs="*")
    parser.add_argument("--prices", type=float, nargs="+", default=[100, 400])
    parser.add_argument("--points", type=int, default=24, help="of the frontier; 0 for none")
    args = parser.parse_args()
    warnings.simplefilter("ignore", gl.GridWarning)
    gl.plan(gl.cases.synthetic(buses=5, days=1), COST, steps=1)  # loads the solver
    if args.table == "targets":
        targets(args.networks or ["rts-peak", "europe-20"], args.points)
    else:
        files = sorted((data_folder() / "planning").glob("*.nc"))
        weights(args.networks or [path.stem for path in files], args.prices)


if __name__ == "__main__":
    main()
