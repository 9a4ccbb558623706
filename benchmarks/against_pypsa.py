"""A cost-only plan beside PyPSA's iterative transmission expansion.

Both read one file that holds only the chosen snapshots, and may shed load at the same cost. Both
plans are then dispatched with the reactances of the lines they built. Each planner runs in a
process of its own, so that its peak memory, imports included, can be measured.
"""

# Evaluating the annotations would load PyTorch into PyPSA's process too.
from __future__ import annotations

import argparse
import logging
import multiprocessing
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

import gridlayers as gl
from examples import study_tools as tools
from gridlayers.errors import require

SHED_COST = 500.0
# Each kind of asset: PyPSA's tables, and the name of its capacity there.
TABLES = {
    "generators": (["generators"], "p_nom"),
    "lines": (["lines", "transformers"], "s_nom"),
    "links": (["links"], "p_nom"),
    "storage_units": (["storage_units"], "p_nom"),
    "stores": (["stores"], "e_nom"),
}
FORMATS = {
    **dict.fromkeys(("Snapshots", "Planner"), ""),
    **dict.fromkeys(("Objective ($/h)", "Investment ($/h)"), ",.0f"),
    **{"Unserved (MW)": "z.1f", "CPU s": ".1f", "Peak GB": ".2f"},
}
Sizes = dict[str, np.ndarray]


@contextmanager
def pypsa_offline() -> Iterator[Any]:
    """PyPSA, without its log or its check for new releases."""
    logging.disable(logging.WARNING)
    try:
        with warnings.catch_warnings():
            for category in (DeprecationWarning, FutureWarning):
                warnings.simplefilter("ignore", category)
            pypsa = require("pypsa", "pypsa")
            with pypsa.option_context("general.allow_network_requests", False):
                yield pypsa
    finally:
        logging.disable(logging.NOTSET)


def as_network(grid: gl.Grid) -> Any:
    """A synthetic grid as a PyPSA network in which the same assets are extendable."""
    network = gl.to_pypsa(grid.replace(shed_cost=None))
    network.loads["sheddable"] = True
    for kind, ([name, *_], size) in TABLES.items():
        ours, theirs = grid.assets[kind], network.c[name].static
        theirs[f"{size}_extendable"], theirs["capital_cost"] = ours.expandable, ours.capital_cost
        theirs[f"{size}_min"], theirs[f"{size}_max"] = ours.lower, ours.upper
    return network


def write_cut(network: Any, rows: np.ndarray, storage: bool, path: Path) -> None:
    """Write the network with only these snapshots, which then stand for all of its hours."""
    cut = network.copy(snapshots=network.snapshots[rows])
    for column in ("objective", "generators"):
        weights = cut.snapshot_weightings[column]
        cut.snapshot_weightings[column] *= network.snapshot_weightings[column].sum() / weights.sum()
    if not storage:
        cut.remove("StorageUnit", cut.storage_units.index)
        cut.remove("Store", cut.stores.index)
    cut.export_to_netcdf(path)


def scenarios_of(path: Path) -> gl.ScenarioDataset:
    """The file's snapshots: all together, as in PyPSA, if anything ties them to one another."""
    grid = gl.read(path, shed_cost=SHED_COST)
    ramps = [(t.ramp_up, t.ramp_down) for t in (grid.generators, grid.links)]
    tied = len(grid.storage_units) or len(grid.stores) or grid.emissions_cap is not None
    tied = tied or any(np.isfinite(limit).any() for pair in ramps for limit in pair)
    return gl.ScenarioDataset(grid, len(grid.snapshots) if tied else 1)


def plan_with_gridlayers(path: Path, steps: int | None) -> tuple[Sizes, float]:
    scenarios = scenarios_of(path)
    tools.warm_up()
    options = {"scenarios": scenarios, "steps": steps}
    plan, seconds = tools.timed(gl.plan, scenarios.grid, gl.CostLoss(), **options)
    return {kind: sizes.numpy() for kind, sizes in plan.capacities.items()}, seconds


def add_shedding(network: Any) -> None:
    """Give each load a generator that stands for shedding it."""
    loads = network.loads
    demand = network.get_switchable_as_dense("Load", "p_set").clip(lower=0) * loads["active"]
    peak = demand.max().clip(lower=1)
    shedding = {"p_nom": peak, "p_max_pu": demand / peak, "marginal_cost": SHED_COST}
    network.add("Generator", loads.index, suffix=" unserved", bus=loads["bus"], **shedding)


def plan_with_pypsa(
    path: Path, threshold: float, iterations: int, method: str
) -> tuple[Sizes, float]:
    with pypsa_offline() as pypsa:
        network = pypsa.Network(path)
        plants = network.generators.index
        add_shedding(network)
        _, seconds = tools.timed(
            network.optimize.optimize_transmission_expansion_iteratively,
            msq_threshold=threshold,
            max_iterations=iterations,
            solver_options={"threads": 1, "solver": method, "output_flag": False},
            io_api="direct",
            log_to_console=False,
        )
    sizes = {}
    for kind, (names, size) in TABLES.items():
        tables = pd.concat([network.c[name].static for name in names])
        sizes[kind] = (tables[f"{size}_opt"] * tables["active"]).to_numpy(dtype=float)
    sizes["generators"] = sizes["generators"][: len(plants)]
    return sizes, seconds


def with_peak_memory(planner: Callable[[], tuple[Sizes, float]]) -> tuple[Sizes, float, Any]:
    """A planner's result and this process's peak GB, where Linux tells it."""
    result, status = planner(), Path("/proc/self/status")
    # getrusage would report the peak of the parent that this process was forked from.
    lines = status.read_text().splitlines() if status.exists() else []
    peaks = [int(line.split()[1]) * 1024 / 1e9 for line in lines if line.startswith("VmHWM")]
    return *result, peaks[0] if peaks else None


def compare(label: str, path: Path, args: argparse.Namespace, table: tools.Table) -> None:
    planners = {"gl.plan": partial(plan_with_gridlayers, path, args.steps)}
    for threshold in args.thresholds:
        planners[f"PyPSA, threshold {threshold:g}"] = partial(
            plan_with_pypsa, path, threshold, args.iterations, args.highs
        )
    scenarios = scenarios_of(path)
    for name, planner in planners.items():
        if args.quick:
            sizes, seconds, memory = *planner(), None
        else:
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                sizes, seconds, memory = pool.submit(with_peak_memory, planner).result()
        plan = tools.evaluate(scenarios, gl.CostLoss(), sizes)
        table.add(label, name, plan.objective, plan.investment_cost, plan.shed, seconds, memory)


def main(argv: Sequence[str] | None = None) -> pd.DataFrame:
    parser = tools.parser(__file__, __doc__)
    add = parser.add_argument
    add("--hours", type=int, nargs="*", default=[96, 768], help="random snapshots, without storage")
    add("--windows", type=int, nargs="*", default=[72], help="snapshots round the peak, with it")
    add("--thresholds", type=float, nargs="+", default=[0.05], help="PyPSA's msq_threshold")
    add("--iterations", type=int, default=10, help="PyPSA's max_iterations")
    add("--highs", choices=("simplex", "ipx", "hipo"), default="hipo", help="PyPSA's LP method")
    add("--steps", type=int, help="of gradient descent (default: gl.plan's)")
    args = tools.parse(parser, argv, hours=[], windows=[12], steps=100, iterations=2)
    source = tools.network_path(args)
    with pypsa_offline() as pypsa:
        network = pypsa.Network(source) if source else as_network(tools.synthetic(args))
        load = network.get_switchable_as_dense("Load", "p_set").sum(axis=1).to_numpy()
    print(f"{network.name}: {len(network.buses)} buses, {len(load)} snapshots")

    cuts = {}
    for count in (min(count, len(load)) for count in args.hours):
        rows = np.sort(np.random.default_rng(args.seed).permutation(len(load))[:count])
        cuts[f"{count} at random, no storage"] = rows, False
    for count in (min(count, len(load)) for count in args.windows):
        first = np.clip(load.argmax() - count // 2, 0, len(load) - count)
        cuts[f"{count} round the peak, with storage"] = first + np.arange(count), True
    table = tools.Table(args.out / "plans.csv", FORMATS)
    for label, (rows, storage) in cuts.items():
        with tempfile.TemporaryDirectory() as folder:
            with pypsa_offline():
                write_cut(network, rows, storage, path := Path(folder, "network.nc"))
            compare(label, path, args, table)
    return table.frame


if __name__ == "__main__":
    main()
