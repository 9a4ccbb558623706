"""A forward and a backward pass of the expansion layer, beside cvxpylayers on the same program.

    python benchmarks/expansion_speed.py NETWORK --snapshots 100 200 [--solvers faer]

The problem is the network's first snapshots as one scenario, with lines fixed. cvxpylayers gets the
layer's own scaled matrices as constants, and the capital costs as its one parameter. Both sides
start cold, on one thread and in a process of their own, and differentiate the capacities by the
capital costs. Times are CPU seconds, and leave out the building of either layer.
"""

import argparse
import resource
import sys
import time
import warnings
from collections.abc import Callable
from concurrent.futures.process import BrokenProcessPool
from pathlib import Path
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import torch
from cvxpylayers.torch import CvxpyLayer

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

import gridlayers as gl
from benchmarks.measure import isolated, peak_gigabytes, real_grid
from benchmarks.planning import FIXED_LINES
from examples.study_tools import timed
from gridlayers.expansion.convex import exactly_convex
from gridlayers.expansion.program import ExtensiveForm
from gridlayers.problem.problem import Problem

STOCK: dict[str, tuple[str, dict[str, Any]]] = {
    "faer": ("MOREAU", {"solver": "ipm", "ipm_settings": {"direct_solve_method": "faer"}}),
    "qdldl": ("MOREAU", {"solver": "ipm", "ipm_settings": {"direct_solve_method": "qdldl"}}),
    "clarabel": ("DIFFCP", {"solve_method": "Clarabel"}),
    "scs": ("DIFFCP", {}),
}
# The forward pass, which gives the capacities and the objective; and what it is differentiated by.
Contender = tuple[Callable[[], tuple[torch.Tensor, float]], list[torch.Tensor]]


class Result(NamedTuple):
    build: float
    forward: float
    backward: float
    objective: float
    memory: float


def ours(scenarios: gl.ScenarioDataset) -> Contender:
    grid, batch = scenarios.grid, scenarios.batch()
    layer = gl.ExpansionLayer(grid, scenarios.periods, expand=FIXED_LINES, warm_start=False)
    costs = {k: torch.tensor(grid.assets[k].capital_cost, requires_grad=True) for k in FIXED_LINES}

    def forward() -> tuple[torch.Tensor, float]:
        built = layer(batch, capital_cost=costs)
        sizes = [built.capacities[kind][grid.assets[kind].expandable] for kind in FIXED_LINES]
        return torch.cat(sizes), built.objective.item()

    return forward, [*costs.values()]


def stock(name: str, scenarios: gl.ScenarioDataset) -> Contender:
    convex = exactly_convex(Problem(scenarios.grid, gl.CostLoss(), scenarios, FIXED_LINES))
    form = ExtensiveForm(convex, convex.canonical())
    program, (solver, options) = form.program, STOCK[name]
    if program.P.any():
        raise SystemExit("this benchmark is for linear costs")
    x, c, cost = (
        cp.Variable(len(program.q)),
        cp.Variable(len(program.cost)),
        cp.Parameter(len(program.cost)),
    )
    equal, less = program.equality, ~program.equality & np.isfinite(program.b)
    below, above = np.isfinite(program.lower), np.isfinite(program.upper)
    constraints = [
        program.A[equal] @ x + program.B[equal] @ c == program.b[equal],
        program.A[less] @ x + program.B[less] @ c <= program.b[less],
        c[below] >= program.lower[below],
        *([c[above] <= program.upper[above]] if above.any() else []),
    ]
    problem = cp.Problem(cp.Minimize(program.q @ x + cost @ c), constraints)
    layer = CvxpyLayer(problem, [cost], [x, c], solver, solver_args=options)
    leaf = torch.tensor(program.cost, requires_grad=True)

    def forward() -> tuple[torch.Tensor, float]:
        dispatch, sizes = layer(leaf)
        value = program.q @ dispatch.numpy(force=True) + program.cost @ sizes.numpy(force=True)
        return sizes, form.dollars(value)

    return forward, [leaf]


def measure(name: str, scenarios: gl.ScenarioDataset) -> Result:
    (forward, leaves), build = (
        timed(ours, scenarios) if name == "ours" else timed(stock, name, scenarios)
    )
    (sizes, objective), there = timed(forward)
    back = timed(torch.autograd.grad, sizes.sum(), leaves, allow_unused=True)[1]
    return Result(build, there, back, objective, peak_gigabytes())


def run(name: str, network: str, snapshots: int, limit: int) -> Result:
    warnings.simplefilter("ignore")
    measure(name, gl.ScenarioDataset(gl.cases.synthetic(3, 1), 2).select([0]))  # Loads the solver.
    scenarios = gl.ScenarioDataset(real_grid(network), snapshots).select([0])
    resource.setrlimit(resource.RLIMIT_CPU, (round(time.process_time()) + limit,) * 2)
    return measure(name, scenarios)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("network", help="a file in the data folder, such as planning/nigeria.nc")
    parser.add_argument("--snapshots", type=int, nargs="+", required=True)
    parser.add_argument("--solvers", nargs="*", choices=STOCK, default=list(STOCK))
    parser.add_argument("--limit", type=int, default=600, help="CPU seconds for each solver")
    args = parser.parse_args()
    print("| Snapshots | Solver | Forward, s | Backward, s | Its share | Both, over ours ", end="")
    print("| Objective's error | Build, s | Peak, GB |", "|---" * 9 + "|", sep="\n")
    for snapshots in args.snapshots:
        for name in ("ours", *args.solvers):
            try:
                found = isolated(1, run, name, args.network, snapshots, args.limit)
            except BrokenProcessPool:
                if name == "ours":
                    raise
                print(
                    f"| {snapshots} | {name} | over {args.limit} s, or out of memory |", flush=True
                )
                continue
            if name == "ours":
                own = found
            print(
                f"| {snapshots} | {name} | {found.forward:.3g} | {found.backward:.3g} "
                f"| {found.backward / found.forward:.1%} "
                f"| {(found.forward + found.backward) / (own.forward + own.backward):.1f} "
                f"| {abs(found.objective / own.objective - 1):.0e} "
                f"| {found.build:.1f} | {found.memory:.1f} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
