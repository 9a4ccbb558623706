"""Which side of an emissions-aware gap is loose: the plan, or the bound?

With all plants at one bus and no storage, the market runs them in merit order. A mixed-integer
program can state that exactly, and HiGHS finds the true optimum. Beside it stand gl.plan, and the
bound that large problems get, in which the planner chooses the dispatch.
"""

import itertools
import sys
from collections.abc import Sequence
from pathlib import Path

import cvxpy as cp
import numpy as np
import pandas as pd

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

import gridlayers as gl
from examples import study_tools as tools

FORMATS = {
    "Hours": "",
    **dict.fromkeys(("Bound ($/h)", "Optimum is over", "and under", "gl.plan"), ",.0f"),
    **dict.fromkeys(("Plan / optimum - 1, at most", "Plan / bound - 1"), ".2%"),
}


def one_bus(grid: gl.Grid, rows: np.ndarray) -> gl.Grid:
    """The grid's plants and total load in some snapshots, which stand for all its hours."""
    plants, shape = grid.generators, (len(grid.snapshots), len(grid.generators))
    kept = ("capacity", "extendable", "max_capacity", "capital_cost", "carrier")
    kept += ("marginal_cost", "emission_rate")
    return gl.Grid(
        ["all"],
        snapshots=gl.Snapshots(rows, weight=grid.hours / len(rows)),
        loads=gl.Loads("all", bus="all", demand=grid.loads.demand[rows].sum(axis=1)),
        generators=gl.Generators(
            plants.name,
            bus="all",
            availability=np.broadcast_to(plants.availability, shape)[rows],
            **{name: getattr(plants, name) for name in kept},
        ),
        shed_cost=float(grid.shed_cost),
    )


def optimum(grid: gl.Grid, weight: float, seconds: float, merit_order: bool) -> tuple[float, float]:
    """Limits on the least objective, with the market's dispatch or else the planner's."""
    plants, demand = grid.generators, grid.loads.demand[:, 0]
    size = cp.Variable(len(plants), bounds=[plants.lower, plants.upper])
    output = cp.Variable(plants.availability.shape, nonneg=True)
    room, shed = plants.availability @ cp.diag(size) - output, demand - cp.sum(output, axis=1)
    rules, cost = [room >= 0, shed >= 0], plants.marginal_cost
    rate = cost + weight * plants.emission_rate
    most = np.minimum(plants.availability * plants.upper, demand[:, None])
    earlier = np.ones(len(demand))
    for price in np.unique(cost) if merit_order else ():
        cheap, dear = cost <= price, cost > price
        if rate[cheap].max() > rate[dear].min(initial=grid.shed_cost):  # The planner would skip.
            full = cp.Variable(len(demand), boolean=True)
            spare = plants.availability[:, cheap] @ plants.upper[cheap]
            rules.append(cp.sum(room[:, cheap], axis=1) <= cp.multiply(spare, 1 - full))
            rules += [output[:, dear] <= cp.diag(full) @ most[:, dear], full <= earlier]
            rules.append(shed <= cp.multiply(demand, full))
            rules.append(
                output[:, cheap] >= cp.diag(full) @ (plants.availability * plants.lower)[:, cheap]
            )
            earlier = full
    investment = plants.capital_cost @ (size - plants.start) / grid.hours
    problem = cp.Problem(
        cp.Minimize(investment + cp.mean(output @ rate + grid.shed_cost * shed)), rules
    )
    problem.solve(cp.HIGHS, time_limit=seconds)
    info = problem.solver_stats.extra_stats
    slack = info.objective_function_value - info.mip_dual_bound if merit_order else 0.0
    return problem.value - slack, problem.value


def main(argv: Sequence[str] | None = None) -> pd.DataFrame:
    parser = tools.parser(__file__, __doc__)
    parser.add_argument("--hours", type=int, nargs="+", default=[8, 16, 24], help="at random")
    parser.add_argument("--samples", type=int, default=3, help="sets of hours of each size")
    parser.add_argument("--seconds", type=float, default=120, help="for each of HiGHS's solves")
    parser.add_argument("--emissions-weight", type=float, default=400, help="$/t")
    args = tools.parse(parser, argv, hours=[8], samples=1)
    source, weight = tools.load(args), args.emissions_weight
    table = tools.Table(args.out / "gaps.csv", FORMATS)
    for count, sample in itertools.product(args.hours, range(args.samples)):
        hours = tools.random_hours(source, count, [args.seed, count, sample])
        grid = one_bus(source, hours.indices)
        bound, _ = optimum(grid, weight, np.inf, merit_order=False)
        low, high = optimum(grid, weight, args.seconds, merit_order=True)
        found = gl.plan(grid, tools.emissions_aware(weight)).objective
        table.add(count, bound, low, high, found, found / max(low, bound) - 1, found / bound - 1)
    return table.frame


if __name__ == "__main__":
    main()
