"""``gridlayers compile``: compile the solver now, so that no later run waits for it."""

import argparse

import torch

from gridlayers import cases
from gridlayers.cli.console import FAILED, Console
from gridlayers.grid.scenarios import ScenarioDataset
from gridlayers.layer.layer import DispatchLayer
from gridlayers.solvers.kernel import store
from gridlayers.solvers.kernel.batch import lane_width
from gridlayers.solvers.kernel.lanes import WIDEST


def run(args: argparse.Namespace, console: Console) -> int:
    """Take a forward and backward pass of a small grid at each width; the code fits any grid."""
    console.shows_log = False  # It would recommend this command.
    console.status("Compiling the solver")
    grid = cases.synthetic(buses=4, days=1)
    layer, hours = DispatchLayer(grid), ScenarioDataset(grid)
    capacities = {"generators": torch.tensor(grid.generators.start, requires_grad=True)}
    for size in sorted({lane_width(size) for size in range(1, WIDEST + 1)}):
        for result in ("cost", "emissions"):  # The cost's gradient takes a way of its own.
            getattr(layer(hours.batch(range(size)), capacities), result).sum().backward()
    if None in store.files:
        tried = " or ".join(map(str, store.folders()))
        console.error(f"cannot write to {tried}; set NUMBA_CACHE_DIR to a folder with room")
        return FAILED
    used = dict.fromkeys(str(path.parent) for path in store.files if path)
    console.say(f"The solver is compiled for the CPU {store.cpu_name()!r}, in {' and '.join(used)}")
    return 0
