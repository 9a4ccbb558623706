"""Time one forward and backward pass beside other differentiable solvers, all on one problem.

    python benchmarks/solvers.py [--threads 1] [--work hours days coupled] [--skip diffcp]

Every solve starts cold. Errors are relative to the "piqp" row. The stock rows are plain
cvxpylayers on ``layer.problem``, with the same inputs and the same loss.
"""

import argparse
import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import torch
from cvxpylayers.torch import CvxpyLayer
from measure import (
    gradient,
    isolated,
    layer_step,
    midway,
    peak_gigabytes,
    real_grid,
    seconds,
    spread,
)

import gridlayers as gl
from gridlayers.layer.costs import CHARGES, running_cost
from gridlayers.layer.model import Model

# A file, its scenarios, and their periods. The coupled one has hydrogen, batteries and reservoirs.
WORK = {
    "hours": ("rts-gmlc.nc", 32, 1),
    "days": ("rts-gmlc.nc", 16, 24),
    "coupled": ("france-50.nc", 8, 5),
    "hour": ("rts-gmlc.nc", 1, 1),
    "day": ("rts-gmlc.nc", 1, 24),
    "four-days": ("rts-gmlc.nc", 4, 24),
}
STOCK: dict[str, tuple[str, dict[str, Any]]] = {
    # Moreau's default picks an active-set method that returns zeros on the hourly problem.
    "moreau": ("MOREAU", {"solver": "ipm"}),
    "diffcp": ("DIFFCP", {"solve_method": "Clarabel"}),
}
Step = Callable[[], tuple[torch.Tensor, torch.Tensor]]


class Result(NamedTuple):
    """One row of the table."""

    seconds: float
    build: float
    memory: float
    cost: np.ndarray
    gradient: np.ndarray


def stock_step(name: str, grid: gl.Grid, periods: int, batch: dict[str, torch.Tensor]) -> Step:
    """Build the stock layer on the dispatch problem."""
    model, capacities = Model(grid, periods), midway(grid)
    # cvxpylayers drops a plain x >= 0 on its way to Moreau; a multiple of it gets through.
    constraints = [
        2 * c.expr <= 1e-12
        if isinstance(c, cp.constraints.Inequality) and not c.parameters()
        else c
        for c in model.problem.constraints
    ]
    problem = cp.Problem(model.problem.objective, constraints)
    outputs = [named.item for named in model.variables.values()]
    solver, options = STOCK[name]
    layer = CvxpyLayer(problem, problem.parameters(), outputs, solver, solver_args=options)
    if name == "diffcp":
        threads = torch.get_num_threads()
        options = {"n_jobs_forward": threads, "n_jobs_backward": threads}

    def step() -> tuple[torch.Tensor, torch.Tensor]:
        inputs = model.reader.read(batch, capacities)
        values = [
            model.value(p, inputs).expand(inputs.size, *p.shape) for p in problem.parameters()
        ]
        solution = layer(*values, solver_args=options if name == "diffcp" else None)
        named = dict(zip(model.variables, solution, strict=True))
        share, cost = model.period_share(inputs), grid.shed_cost * named["shed"].sum(-1)
        for table in (grid.assets[kind] for kind in CHARGES if len(grid.assets[kind])):
            each = running_cost(table, named, lambda key, t=table: inputs[t.prefix + key])
            cost = cost + each.sum(-1)
        cost, emissions = (cost * share[..., 0]).sum(1), model.emitted(named, inputs)
        return cost / periods, gradient(cost / periods, emissions, capacities)

    return step


def run(name: str, grid: gl.Grid, count: int, periods: int) -> Result:
    """Build one contender and time it."""
    warnings.filterwarnings("ignore", ".*cannot carry energy")  # The windows are short on purpose.
    scenarios = gl.ScenarioDataset(grid, periods)
    batch = scenarios.batch(spread(count, len(scenarios)))
    start = time.perf_counter()
    if name in STOCK:
        step = stock_step(name, grid, periods, batch)
    else:
        solver: Any = name
        layer, sizes = (
            gl.DispatchLayer(grid, periods, solver=solver, warm_start=False),
            midway(grid),
        )

        def step() -> tuple[torch.Tensor, torch.Tensor]:
            return layer_step(layer, batch, sizes)

    build = time.perf_counter() - start
    cost, slope = step()
    first = time.perf_counter() - start - build
    # diffcp keeps nothing between calls, so a long first call is as good a measure as any.
    each = first if name == "diffcp" and first > 10 else seconds(step)
    return Result(each, build, peak_gigabytes(), cost.detach().numpy(), slope.numpy())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--threads", type=int, default=1)
    parser.add_argument("--work", nargs="+", choices=WORK, default=["hours", "days", "coupled"])
    parser.add_argument("--skip", nargs="+", choices=STOCK, default=[])
    options = parser.parse_args()
    print(f"{options.threads} thread(s)\n")
    print("| Work | Solver | Step, s | Ratio | Cost error | Gradient error | Build, s | Peak, GB |")
    print("|---|---|---|---|---|---|---|---|")
    for work in options.work:
        file, count, periods = WORK[work]
        grid = real_grid(file)
        skipped = options.skip + ["diffcp"] * (periods > 1)  # It would take many minutes.
        names = [name for name in ("auto", "torch", "piqp", *STOCK) if name not in skipped]
        results = {
            name: isolated(options.threads, run, name, grid, count, periods) for name in names
        }
        exact = results["piqp"]
        for name, result in results.items():
            cost = np.linalg.norm(result.cost - exact.cost) / np.linalg.norm(exact.cost)
            slope = np.linalg.norm(result.gradient - exact.gradient) / np.linalg.norm(
                exact.gradient
            )
            print(
                f"| {grid.name}, {count} x {periods} | {'stock ' * (name in STOCK)}{name} "
                f"| {result.seconds:.3g} | {result.seconds / results['auto'].seconds:.1f} "
                f"| {cost:.0e} | {slope:.0e} | {result.build:.1f} | {result.memory:.1f} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
