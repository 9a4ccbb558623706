"""How the joint method grows with the horizon, and what a second thread and a second rank give.

The horizons are synthetic: the first 876 snapshots of ``nigeria.nc``, repeated. Every row runs in
processes of its own. Imports are left out.
"""

import os
import socket
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

import gridlayers as gl
from benchmarks.against_pypsa import pypsa_offline
from benchmarks.measure import isolated, real_grid, spread, worker
from benchmarks.planning import DATA, FIXED_LINES, YEARS, in_dispatches, show, warm_up

LENGTH, DAYS = 876, 32


def repeated(times: int) -> gl.Grid:
    """Nigeria with its first snapshots so many times over, which together stand for its year."""
    with pypsa_offline() as pypsa:
        source = pypsa.Network(DATA / YEARS["nigeria"])
        network, rows = source.copy(), np.tile(np.arange(LENGTH), times)
        network.set_snapshots(pd.date_range("2030", periods=len(rows), freq="h"))
        weights = source.snapshot_weightings.to_numpy()[rows]
        network.snapshot_weightings.loc[:, :] = weights
        network.snapshot_weightings[["objective", "generators"]] *= len(source.snapshots) / len(
            rows
        )
        for component in source.components:
            for name, series in component.dynamic.items():
                if not series.empty:
                    repeats = series.iloc[rows].set_axis(network.snapshots)
                    network.c[component.name].dynamic[name] = repeats
        return gl.read(network, shed_cost=None)


def elapsed(grid: gl.Grid, days: int | None, environment: dict[str, str]) -> float:
    """The wall seconds of a plan by the joint method, of some days or of the whole horizon."""
    warm_up()
    os.environ.update(environment)
    scenarios = gl.ScenarioDataset(grid, 24).select(spread(days, 366)) if days else None
    start = time.perf_counter()
    gl.plan(grid, gl.CostLoss(), scenarios=scenarios, expand=FIXED_LINES, method="joint")
    return time.perf_counter() - start


def on_two_ranks(grid: gl.Grid) -> float:
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = str(free.getsockname()[1])
    job = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": port, "WORLD_SIZE": "2"}
    with worker(1) as first, worker(1) as second:
        ranks = [
            pool.submit(elapsed, grid, DAYS, job | {"RANK": str(rank)})
            for rank, pool in enumerate((first, second))
        ]
        return min(rank.result() for rank in ranks)  # The first to arrive waits for the other.


def main() -> None:
    for times in (1, 2, 10):
        show(f"{times * LENGTH:,} snapshots", *isolated(1, in_dispatches, repeated(times)))
    grid = gl.read(DATA / YEARS["nigeria"], shed_cost=None)
    one, two = (isolated(threads, elapsed, grid, None, {}) for threads in (1, 2))
    print(f"nigeria.nc: {one:.1f} s on one thread, {two:.1f} s on two", flush=True)
    one, two = isolated(1, elapsed, real_grid(), DAYS, {}), on_two_ranks(real_grid())
    print(f"RTS, {DAYS} days: {one:.1f} s on one rank, {two:.1f} s on two")


if __name__ == "__main__":
    main()
