"""Cost-only plans with lines fixed: gl.plan beside PyPSA and HiGHS.

Every row runs in a process of its own, on one thread. Times are CPU seconds from the network in
memory to the plan. Imports are left out: each side first plans a network of one bus.
"""

import argparse
import json
import sys
import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import torch

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

import gridlayers as gl
from benchmarks.against_pypsa import SHED_COST, TABLES, add_shedding, pypsa_offline, write_cut
from benchmarks.measure import data_folder, isolated, peak_gigabytes, spread
from examples.study_tools import timed

DATA = data_folder()
FIXED_LINES = [kind for kind in TABLES if kind != "lines"]
COMPARED = ["electric-vehicle", "power-to-gas", "europe-6", "model-energy", "europe-20"]
YEARS = {"nigeria": "planning/nigeria.nc", "france-50": "france-50.nc"}
# On those, each of PyPSA's solvers is stopped after so many times our time.
PATIENCE = 9


def one_bus(pypsa: Any) -> Any:
    network = pypsa.Network()
    network.add("Bus", "b")
    network.add("Load", "d", bus="b", p_set=1)
    network.add("Generator", "g", bus="b", p_nom_extendable=True, capital_cost=1, marginal_cost=1)
    return network


def warm_up() -> None:
    """Load all that a first plan imports, and the kernel for one scenario and for many."""
    warnings.simplefilter("ignore")
    with pypsa_offline() as pypsa:
        gl.plan(gl.read(one_bus(pypsa)), gl.CostLoss())
    grid = gl.cases.synthetic(3, 1)
    gl.DispatchLayer(grid)(gl.ScenarioDataset(grid).batch())


def ours(path: Path, shed_cost: float | None, periods: int | None) -> tuple[gl.Plan, float]:
    warm_up()
    with pypsa_offline() as pypsa:
        network = pypsa.Network(path)

    def plan() -> gl.Plan:
        grid = gl.read(network, shed_cost=shed_cost)
        scenarios = gl.ScenarioDataset(grid, periods) if periods else None
        return gl.plan(grid, gl.CostLoss(), scenarios=scenarios, expand=FIXED_LINES)

    return timed(plan)


def in_dispatches(grid: gl.Grid) -> tuple[gl.Plan, float, str]:
    """A plan and its time; and in words its memory, and that time in cold dispatches."""
    warm_up()
    plan, seconds = timed(gl.plan, grid, gl.CostLoss(), expand=FIXED_LINES)
    memory, whole = peak_gigabytes(), gl.ScenarioDataset(grid, len(grid.snapshots))
    layer = gl.DispatchLayer(grid, whole.periods, warm_start=False)
    each = np.median([timed(layer, whole.batch(), plan.capacities)[1] for _ in range(3)])
    return plan, seconds, f"{memory:.1f} GB, {seconds / each:.1f} dispatches of {each:.2f} s"


def theirs(path: Path, method: str, shed: bool, limit: float) -> tuple[float, float]:
    """PyPSA's optimum in our measure, NaN if the time limit came first; and its time."""
    options = {"threads": 1, "solver": method, "output_flag": False, "time_limit": limit}
    options |= {} if method == "simplex" else {"run_crossover": "off"}
    how = {"solver_options": options, "io_api": "direct", "include_objective_constant": False}
    with pypsa_offline() as pypsa:
        one_bus(pypsa).optimize(**how)
        network, built = pypsa.Network(path), 0.0
        for kind, (names, size) in TABLES.items():
            for table in (network.c[name].static for name in names):
                free = table[f"{size}_extendable"]
                start = table[size].clip(table[f"{size}_min"], table[f"{size}_max"])[free]
                if kind == "lines":
                    table.loc[free, size], table[f"{size}_extendable"] = start, False
                else:
                    built += float(start @ table["capital_cost"][free])
        if shed:
            add_shedding(network)
        (_, outcome), seconds = timed(lambda: network.optimize(**how))
    hours = network.snapshot_weightings["objective"].sum()
    return (network.objective - built) / hours if outcome == "optimal" else np.nan, seconds


def cold_pass(path: Path) -> float:
    """CPU seconds to dispatch every day once, with the gradient, from no warm start."""
    grid = gl.read(path)
    days, layer = gl.ScenarioDataset(grid, 24), gl.DispatchLayer(grid, 24, warm_start=False)
    capacities = gl.Capacities(grid, FIXED_LINES)

    def run(count: int) -> None:
        for batch in torch.utils.data.DataLoader(days.select(range(count)), batch_size=16):
            gl.CostLoss()(layer(batch, capacities())).backward()

    run(8)
    return timed(lambda: run(len(days)))[1]


def show(label: str, plan: gl.Plan, seconds: float, beside: str) -> None:
    print(
        f"{label}: {plan.objective:,.1f} $/h, bound {plan.lower_bound:,.1f}, gap {plan.gap:.3%}, "
        f"{len(plan.history)} steps of {plan.method!r}, {seconds:.2f} s; {beside}",
        flush=True,
    )


def against(path: Path, methods: list[str], shed: bool, limit: float) -> str:
    found = {method: isolated(1, theirs, path, method, shed, limit) for method in methods}
    return ", ".join(f"{m} {value:,.1f} $/h in {s:.2f} s" for m, (value, s) in found.items())


def main() -> None:
    optima = json.loads((DATA / "planning/optima.json").read_text())
    names = [name.removesuffix(".nc") for name in optima]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", default=[*names, "rts-days", "rts-year", *YEARS])
    parser.add_argument("--limit", type=float, default=600, help="seconds for each HiGHS solve")
    parser.add_argument("--peers", nargs="*", default=["simplex", "ipx", "hipo"], help="of HiGHS")
    args = parser.parse_args()
    rts = DATA / "rts-gmlc.nc"
    for row in args.rows:
        if row == "rts-year":
            plan, seconds = isolated(1, ours, rts, SHED_COST, 24)
            each = isolated(1, cold_pass, rts)
            show(
                "RTS, 366 days", plan, seconds, f"{seconds / each:.1f} cold passes of {each:.1f} s"
            )
        elif row in YEARS:
            path = DATA / YEARS[row]
            plan, seconds, beside = isolated(1, in_dispatches, gl.read(path, shed_cost=None))
            peer = against(path, args.peers, False, PATIENCE * seconds)
            show(row, plan, seconds, f"{beside}; PyPSA (nan if stopped): {peer}")
        elif row == "rts-days":
            hours = (24 * np.sort(spread(32, 366))[:, None] + np.arange(24)).ravel()
            with tempfile.TemporaryDirectory() as folder, pypsa_offline() as pypsa:
                write_cut(pypsa.Network(rts), hours, True, path := Path(folder, "days.nc"))
                result = isolated(1, ours, path, SHED_COST, 24)
                beside = against(path, args.peers[-1:], True, args.limit)
            show("RTS, 32 days", *result, f"PyPSA, with storage chained across days: {beside}")
        else:
            path = DATA / f"planning/{row}.nc"
            beside = f"optimum {optima[path.name]['optimum']:,.1f}"
            if row in COMPARED:
                beside += f"; PyPSA: {against(path, args.peers, False, args.limit)}"
            show(row, *isolated(1, ours, path, None, None), beside)


if __name__ == "__main__":
    main()
