"""What N-1 security costs: plan a grid's peak days with and without it.

python examples/secure_plan.py rts-gmlc.nc
"""

import sys
import warnings

import numpy as np

import gridlayers as gl

# At this price load is shed only where nothing else would do.
LAST_RESORT = 1e5


def peak_days(grid: gl.Grid, count: int) -> gl.ScenarioDataset:
    """The days of most load and those of most renewable energy, ``count`` of each."""
    days = gl.ScenarioDataset(grid, periods=24)
    return days.select(
        np.union1d(days.peak_load(count).indices, days.peak_renewable(count).indices)
    )


def dispatch(grid: gl.Grid, plan: gl.Plan, count: int) -> gl.Dispatch:
    """A plan's peak days on a grid."""
    return gl.DispatchLayer(grid, periods=24)(peak_days(grid, count).batch(), plan.capacities)


def main(grid: gl.Grid, count: int = 16, steps: int | None = None) -> dict[str, float]:
    secure = grid.update("lines", contingency=True)
    plain, guarded = (
        gl.plan(each, gl.CostLoss(), scenarios=peak_days(each, count), steps=steps, progress=True)
        for each in (grid, secure)
    )
    loading = gl.check_outages(dispatch(grid, plain, count))["loading"]
    redispatched = plain.investment_cost + gl.CostLoss()(dispatch(secure, plain, count)).item()
    figures = {
        "insecure plan ($/h)": plain.objective,
        "secure plan ($/h)": guarded.objective,
        "cost of security (%)": 100 * (guarded.objective / plain.objective - 1),
        "insecure plan, dispatched securely ($/h)": redispatched,
        "lines that an outage overloads in the insecure plan": (loading > 1.001).sum(),
        "worst loading there (%)": 100 * loading.max(),
    }
    for label, each, plan in (
        ("insecure plan as it is", grid, plain),
        ("insecure plan, to become secure", secure, plain),
        ("secure plan", secure, guarded),
    ):
        least = gl.ShedLoss()(dispatch(each.replace(shed_cost=LAST_RESORT), plan, count))
        figures[f"least load shed: {label} (mean MW)"] = least.item()
    for label, value in figures.items():
        print(f"{label:<60}{value:>z12,.1f}")
    return figures


if __name__ == "__main__":
    warnings.simplefilter("once")
    main(gl.read(sys.argv[1]) if sys.argv[1:] else gl.cases.synthetic(buses=12, days=40))
