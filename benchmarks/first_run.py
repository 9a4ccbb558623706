"""Measure how long a new user waits for the solver to be compiled.

    python benchmarks/first_run.py [--root FOLDER]

A new process with an empty cache takes a forward and backward pass at each batch size, and a second
process does the same with the cache that the first has left. ``--root`` is another checkout to
measure. Times are CPU seconds, and leave out the imports.
"""

import argparse
import os
import sys
import tempfile
import time
from itertools import pairwise
from pathlib import Path

from measure import isolated, layer_step, midway

import gridlayers as gl

SIZES = (32, 1, 2, 3, 4, 5, 8, 100)


def first_steps() -> list[float]:
    """The time to build a layer, and that of its first step at each batch size."""
    grid = gl.cases.synthetic(buses=20, days=8)
    hours, capacities, times = gl.ScenarioDataset(grid), midway(grid), [time.process_time()]
    layer = gl.DispatchLayer(grid)
    times.append(time.process_time())
    for size in SIZES:
        layer_step(layer, hours.batch(range(size)), capacities)
        times.append(time.process_time())
    return [after - before for before, after in pairwise(times)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--root", type=Path, default=Path(__file__).resolve().parents[1])
    sys.path.insert(0, str(parser.parse_args().root))  # New processes start with this path.
    print(f"| Cache | Build | {' | '.join(f'Batch of {size}' for size in SIZES)} | All |")
    print("|---" * (len(SIZES) + 3) + "|")
    with tempfile.TemporaryDirectory() as folder:
        os.environ["NUMBA_CACHE_DIR"] = folder
        for cache in ("Empty", "Filled"):
            times = isolated(1, first_steps)
            print(f"| {cache}", *(f"| {each:.1f}" for each in [*times, sum(times)]), "|")


if __name__ == "__main__":
    main()
