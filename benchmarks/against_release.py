"""CPU time of a forward and backward pass beside that of an earlier commit, on one thread.

    python benchmarks/against_release.py [--commit 4cc6a66] [--work hours hour days 100 1000 year]

Every solve starts cold. The earlier code comes from ``git archive``, and compiles its own kernel.
"""

import argparse
import io
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from measure import EMISSIONS_WEIGHT, isolated, midway, real_grid, seconds, spread

import gridlayers as gl

ROOT = Path(__file__).resolve().parents[1]
# A label; a file, or a synthetic grid's buses and days; the scenarios; and their periods.
WORK = {
    "hours": ("32 RTS hours", "rts-gmlc.nc", 32, 1),
    "hour": ("1 RTS hour", "rts-gmlc.nc", 1, 1),
    "days": ("16 RTS days", "rts-gmlc.nc", 16, 24),
    "100": ("32 hours of 100 synthetic buses", (100, 2), 32, 1),
    "1000": ("32 hours of 1,000 synthetic buses", (1000, 2), 32, 1),
    "year": ("france-50, 365 periods", "france-50.nc", 1, 365),
}
LOSSES = ("cost", "cost and emissions")


class Result(NamedTuple):
    """CPU seconds to build the layer and of a step for each loss, and the answers."""

    build: float
    steps: list[float]
    iterations: float
    cost: np.ndarray


def run(root: Path, work: str) -> Result:
    """Time the code in ``root``, which must be the one imported."""
    if not Path(gl.__file__).is_relative_to(root):
        raise RuntimeError(f"imported {gl.__file__} instead of the code in {root}")
    _, source, count, periods = WORK[work]
    grid = real_grid(source) if isinstance(source, str) else gl.cases.synthetic(*source)
    scenarios, capacities = gl.ScenarioDataset(grid, periods), midway(grid)
    batch = scenarios.batch(spread(count, len(scenarios)))
    # A small layer first, so that imports and compilation are not timed.
    small = gl.cases.synthetic(10, 2)
    sample = gl.ScenarioDataset(small).batch(range(count))
    gl.DispatchLayer(small)(sample, midway(small)).emissions.sum().backward()
    start = time.process_time()
    layer = gl.DispatchLayer(grid, periods, warm_start=False)
    build, cost = time.process_time() - start, np.zeros(count)

    def step(emissions: bool) -> None:
        result = layer(batch, capacities)
        loss = result.cost + EMISSIONS_WEIGHT * result.emissions if emissions else result.cost
        torch.autograd.grad(loss.mean(), list(capacities.values()))
        cost[:] = result.cost.detach().numpy()

    steps = [seconds(lambda e=e: step(e), 2.0, time.process_time) for e in (False, True)]
    return Result(build, steps, layer.statistics.iterations / layer.statistics.scenarios, cost)


def measured(root: Path, work: str) -> Result:
    """Run in a new process, which inherits this one's import path."""
    sys.path.insert(0, str(root))
    try:
        return isolated(1, run, root, work)
    finally:
        sys.path.pop(0)


def compare(earlier: Path, works: list[str]) -> None:
    """Print the table."""
    print("| Work | What | Before, ms | Now, ms | Ratio | Iterations | Cost differs by |")
    print("|---|---|---|---|---|---|---|")
    results = {}
    for work in works:
        old, new = results[work] = measured(earlier, work), measured(ROOT, work)
        difference = np.abs(new.cost - old.cost).max() / np.abs(old.cost).max()
        notes = f"{old.iterations:.0f}, {new.iterations:.0f} | {difference:.0e}"
        times = zip(
            (*LOSSES, "build"), (*old.steps, old.build), (*new.steps, new.build), strict=True
        )
        for what, before, now in times:
            row = f"{what} | {1e3 * before:,.1f} | {1e3 * now:,.1f} | {before / now:.1f}"
            print(
                f"| {WORK[work][0]} | {row} | {notes if what != 'build' else ' | '} |", flush=True
            )
    if "100" in results and "1000" in results:
        for index, loss in enumerate(LOSSES):
            pairs = zip(results["100"], results["1000"], strict=True)
            before, now = (large.steps[index] / small.steps[index] for small, large in pairs)
            print(f"\nTen times the buses, {loss}: {now:.1f} times as long; before, {before:.1f}.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--commit", default="4cc6a66")
    parser.add_argument("--folder", type=Path, help="an unpacked copy, to use instead")
    parser.add_argument("--work", nargs="+", choices=WORK, default=list(WORK))
    options = parser.parse_args()
    if options.folder:
        return compare(options.folder.resolve(), options.work)
    command = ["git", "archive", options.commit, "gridlayers"]
    archive = subprocess.run(command, cwd=ROOT, stdout=subprocess.PIPE, check=True).stdout
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive)) as tar:
        tar.extractall(folder, filter="data")
        compare(Path(folder), options.work)


if __name__ == "__main__":
    main()
