"""Timing and memory for the speed benchmarks. Each measurement gets a process of its own."""

import multiprocessing
import os
import resource
import statistics
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import torch

import gridlayers as gl

T = TypeVar("T")
EMISSIONS_WEIGHT = 400.0


def data_folder() -> Path:
    """The folder of real networks that the tests use."""
    default = Path(__file__).resolve().parents[2] / "shared" / "data"
    return Path(os.environ.get("GRIDLAYERS_DATA", default))


def real_grid(name: str = "rts-gmlc.nc") -> gl.Grid:
    """A network from that folder."""
    return gl.read(data_folder() / name)


def worker(threads: int) -> ProcessPoolExecutor:
    """A new process whose libraries all use ``threads`` threads."""
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "RAYON_NUM_THREADS"):
        os.environ[name] = str(threads)
    return ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn"))


def isolated(threads: int, function: Callable[..., T], *arguments: Any) -> T:
    """Call a function in such a process."""
    with worker(threads) as pool:
        return pool.submit(function, *arguments).result()


def peak_gigabytes() -> float:
    """This process's peak resident memory, imports included."""
    if sys.platform == "linux":  # There ru_maxrss starts from the parent's peak.
        with open("/proc/self/status") as status:
            return next(int(line.split()[1]) for line in status if "VmHWM" in line) * 1024 / 1e9
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9


def seconds(
    step: Callable[[], object], budget: float = 4.0, clock: Callable[[], float] = time.perf_counter
) -> float:
    """The median time of a step that has run before, over as many runs as fit the budget."""
    times: list[float] = []
    while sum(times) < budget:
        start = clock()
        step()
        times.append(clock() - start)
    return statistics.median(times)


def midway(grid: gl.Grid) -> dict[str, torch.Tensor]:
    """Capacities as in mid-training: each extendable asset larger by a seeded 5 to 200 MW.

    None is at zero, where only some solvers give the one-sided derivative, and at extra cost.
    """
    rng = np.random.default_rng(0)
    sizes = {
        kind: np.minimum(table.start + rng.uniform(5, 200, len(table)), table.upper)
        for kind, table in grid.assets.items()
        if len(table)
    }
    return {kind: torch.tensor(size, requires_grad=True) for kind, size in sizes.items()}


def layer_step(
    layer: gl.DispatchLayer, batch: dict[str, torch.Tensor], capacities: dict[str, torch.Tensor]
) -> tuple[torch.Tensor, torch.Tensor]:
    """One forward and backward pass of the emissions-aware loss: the costs and the gradient."""
    dispatch = layer(batch, capacities)
    return dispatch.cost, gradient(dispatch.cost, dispatch.emissions, capacities)


def gradient(
    cost: torch.Tensor, emissions: torch.Tensor, capacities: dict[str, torch.Tensor]
) -> torch.Tensor:
    """The gradient of the emissions-aware loss with respect to all capacities."""
    loss = (cost + EMISSIONS_WEIGHT * emissions).mean()
    return torch.cat(torch.autograd.grad(loss, list(capacities.values())))


def spread(count: int, among: int) -> list[int]:
    """``count`` evenly spaced scenario numbers, offset so that hours fall all round the clock."""
    return [(7 + i * (among // count + 1)) % among for i in range(count)]
