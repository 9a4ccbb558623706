"""What the studies share: their arguments, grids, clock, tables and figures."""

from __future__ import annotations

import argparse
import os
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import gridlayers as gl

_DEFAULT_NETWORK = "rts-gmlc.nc in $GRIDLAYERS_DATA, or else a synthetic grid"


def parser(script: str, about: str, network: str = _DEFAULT_NETWORK) -> argparse.ArgumentParser:
    """The arguments that every study takes."""
    found = argparse.ArgumentParser(
        description=about, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    found.add_argument("network", nargs="?", help=f"a PyPSA file (default: {network})")
    found.add_argument("--quick", action="store_true", help="a small run, to see that it works")
    found.add_argument("--seed", type=int, default=0)
    found.add_argument(
        "--out",
        type=Path,
        default=Path("results", Path(script).stem),
        help="(default: %(default)s)",
    )
    return found


def parse(
    arguments: argparse.ArgumentParser, argv: Sequence[str] | None, **quick: Any
) -> argparse.Namespace:
    """Parse, with the ``quick`` values as defaults under ``--quick``."""
    if arguments.parse_args(argv).quick:
        arguments.set_defaults(**quick)
    return arguments.parse_args(argv)


def network_path(args: argparse.Namespace) -> Path | None:
    """The file given; else, for a full run, the RTS-GMLC case if a data folder is named."""
    if args.network:
        return Path(args.network)
    folder = os.environ.get("GRIDLAYERS_DATA")
    return Path(folder, "rts-gmlc.nc") if folder and not args.quick else None


def synthetic(args: argparse.Namespace) -> gl.Grid:
    """The grid that stands in when there is no file."""
    return gl.cases.synthetic(6, 6) if args.quick else gl.cases.synthetic(100, 365)


def load(args: argparse.Namespace) -> gl.Grid:
    """The study's grid, which may shed load at the paper's price."""
    path = network_path(args)
    grid = (synthetic(args) if path is None else gl.read(path)).replace(shed_cost=500)
    print(f"{grid}\n", flush=True)
    return grid


def emissions_aware(weight: float) -> gl.Loss:
    """Dispatch cost plus ``weight`` $/t."""
    return gl.CostLoss() + weight * gl.EmissionsLoss() if weight else gl.CostLoss()


def seen_and_unseen(grid: gl.Grid, count: int, random: np.random.Generator) -> list[dict[str, Any]]:
    """Two batches of so many random snapshots, with none in common."""
    hours = gl.ScenarioDataset(grid)
    if 2 * count > len(hours):
        raise SystemExit(f"--hours must leave as many unseen, so it is at most {len(hours) // 2}")
    order = random.permutation(len(hours))
    return [hours.select(part).batch() for part in (order[:count], order[-count:])]


def random_hours(grid: gl.Grid, count: int, seed: Sequence[int]) -> gl.ScenarioDataset:
    """So many different snapshots, or all if there are fewer, each a scenario of its own."""
    hours = gl.ScenarioDataset(grid)
    return hours.select(np.sort(np.random.default_rng(seed).permutation(len(hours))[:count]))


def peaks(days: gl.ScenarioDataset, count: int) -> gl.ScenarioDataset:
    """The days of most load and those of most renewable energy, ``count`` of each."""
    chosen = days.peak_load(count).indices, days.peak_renewable(count).indices
    return days.select(np.flatnonzero(np.isin(days.indices, np.union1d(*chosen))))


def evaluate(
    scenarios: gl.ScenarioDataset, loss: gl.Loss, capacities: Mapping[str, Any]
) -> gl.Plan:
    """The exact figures of some capacities, which is a plan of no steps from them."""
    return gl.plan(scenarios.grid, loss, scenarios=scenarios, start=capacities, steps=0)


def warm_up() -> None:
    """Load the compiled solver, so that the first measurement does not pay for it."""
    grid = gl.cases.synthetic(3, 1).replace(shed_cost=500)
    for count in (1, 4, 8):
        gl.plan(grid, gl.CostLoss(), scenarios=random_hours(grid, count, [0]), steps=2)


def timed(work: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[Any, float]:
    """A call's result and its CPU seconds, with those of the child processes that it ran."""

    def clock() -> float:
        return time.process_time() + sum(os.times()[2:4])

    start = clock()
    return work(*arguments, **options), clock() - start


class Table:
    """Prints Markdown rows as they are measured, and keeps them in a CSV file.

    Args:
        formats: Each column's heading and format.
    """

    def __init__(self, path: Path, formats: Mapping[str, str]) -> None:
        self._path, self._formats, self._rows = path, formats, []
        path.parent.mkdir(parents=True, exist_ok=True)
        print(f"\n| {' | '.join(formats)} |\n|{'---|' * len(formats)}", flush=True)

    def add(self, *values: Any) -> None:
        self._rows.append(values)
        cells = [
            "" if value is None else format(value, spec)
            for value, spec in zip(values, self._formats.values(), strict=True)
        ]
        print(f"| {' | '.join(cells)} |", flush=True)
        self.frame.to_csv(self._path, index=False)

    @property
    def frame(self) -> pd.DataFrame:
        return pd.DataFrame(self._rows, columns=list(self._formats))


def panels(rows: int, columns: int, size: tuple[float, float], **options: Any) -> Any:
    """A ``[rows, columns]`` array of axes, each ``size`` inches, on a figure with no window."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(columns * size[0], rows * size[1]), dpi=110, layout="constrained")
    return figure.subplots(rows, columns, squeeze=False, **options)


def save(axes: Any, path: Path) -> None:
    """Write the figure that holds ``axes``."""
    path.parent.mkdir(parents=True, exist_ok=True)
    axes.flat[0].figure.savefig(path)
    print(f"Wrote {path}", file=sys.stderr)
