"""CPU time of a forward and backward pass beside that of an earlier commit, on one thread.

    python benchmarks/against_release.py [--commit 4cc6a66] [--work hours hour days 100 1000 year]

Every solve starts cold. The earlier code comes from ``git archive``, and compiles its own kernel.
Each version has a process, and they take turns, so that both meet the same machine.
"""

import argparse
import io
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import torch
from measure import EMISSIONS_WEIGHT, layer_step, midway, real_grid, seconds, spread, worker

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
TURN = 0.05  # CPU seconds


class Subject:
    """The layer that this process times."""

    layer: gl.DispatchLayer

    @classmethod
    def build(cls, root: Path, work: str) -> float:
        """Build it from the code in ``root``, which must be the one imported; return the time."""
        if not Path(gl.__file__).is_relative_to(root):
            raise RuntimeError(f"imported {gl.__file__} instead of the code in {root}")
        _, source, count, periods = WORK[work]
        grid = real_grid(source) if isinstance(source, str) else gl.cases.synthetic(*source)
        scenarios, cls.capacities = gl.ScenarioDataset(grid, periods), midway(grid)
        cls.batch = scenarios.batch(spread(count, len(scenarios)))
        # A small layer first, so that imports and compilation are not timed.
        small = gl.cases.synthetic(10, 2)
        layer_step(
            gl.DispatchLayer(small), gl.ScenarioDataset(small).batch(range(count)), midway(small)
        )
        start = time.process_time()
        cls.layer = gl.DispatchLayer(grid, periods, warm_start=False)
        return time.process_time() - start

    @classmethod
    def step(cls, emissions: bool) -> None:
        """One forward and backward pass."""
        result = cls.layer(cls.batch, cls.capacities)
        loss = result.cost + EMISSIONS_WEIGHT * result.emissions if emissions else result.cost
        torch.autograd.grad(loss.mean(), list(cls.capacities.values()))
        cls.cost = result.cost

    @classmethod
    def turn(cls, emissions: bool) -> float:
        """The CPU seconds of a step."""
        return seconds(lambda: cls.step(emissions), TURN, time.process_time)

    @classmethod
    def answers(cls) -> tuple[np.ndarray, float]:
        """The last costs, and the mean iterations."""
        counts = cls.layer.statistics
        return cls.cost.detach().numpy(), counts.iterations / counts.scenarios


def started(root: Path) -> ProcessPoolExecutor:
    """A process for the code in ``root``. It inherits this one's import path."""
    sys.path.insert(0, str(root))
    try:
        process = worker(1)
        process.submit(int).result()
        return process
    finally:
        sys.path.pop(0)


def compare(earlier: Path, works: list[str], budget: float) -> None:
    """Print the table. Times are medians over the turns, and so are their ratios."""
    print("| Work | What | Before, ms | Now, ms | Ratio | Iterations | Cost differs by |")
    print("|---|---|---|---|---|---|---|")
    with started(earlier) as before, started(ROOT) as now:

        def both(function: Callable[..., Any], *arguments: Any) -> list[Any]:
            return [side.submit(function, *arguments).result() for side in (before, now)]

        for work in works:
            sides = zip((before, now), (earlier, ROOT), strict=True)
            builds = [side.submit(Subject.build, root, work).result() for side, root in sides]
            times = {"build": np.array([builds])}
            for loss in LOSSES:
                turns: list[list[float]] = []
                while np.maximum(turns, TURN).sum() < budget:
                    turns.append(both(Subject.turn, loss != "cost"))
                times[loss] = np.array(turns)
            (old, was), (new, are) = both(Subject.answers)
            notes = f"{was:.0f}, {are:.0f} | {np.abs(new - old).max() / np.abs(old).max():.0e}"
            for what, pairs in times.items():
                (slow, fast), ratio = np.median(pairs, axis=0), np.median(np.divide(*pairs.T))
                row = f"{what} | {1e3 * slow:,.2f} | {1e3 * fast:,.2f} | {ratio:.2f}"
                print(f"| {WORK[work][0]} | {row} | {notes} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--commit", default="4cc6a66")
    parser.add_argument("--folder", type=Path, help="an unpacked copy, to use instead")
    parser.add_argument("--work", nargs="+", choices=WORK, default=list(WORK))
    parser.add_argument("--seconds", type=float, default=6.0, help="to spend on each row")
    options = parser.parse_args()
    if options.folder:
        return compare(options.folder.resolve(), options.work, options.seconds)
    command = ["git", "archive", options.commit, "gridlayers"]
    archive = subprocess.run(command, cwd=ROOT, stdout=subprocess.PIPE, check=True).stdout
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive)) as tar:
        tar.extractall(folder, filter="data")
        compare(Path(folder), options.work, options.seconds)


if __name__ == "__main__":
    main()
