"""From arguments to a grid, its scenarios and a saved plan."""

import os
from argparse import Namespace
from pathlib import Path

from gridlayers import cases
from gridlayers.errors import GridError
from gridlayers.grid.arguments import DEFAULT_SHED_COST
from gridlayers.grid.grid import Grid
from gridlayers.io.read import MATPOWER_SUFFIXES, read
from gridlayers.problem.result import Plan, load_plan

_SYNTHETIC_OPTIONS = ("buses", "days", "seed")


def source_path(source: str) -> Path | None:
    """The file or folder that GRID names; None for a built-in grid.

    A built-in name wins, so that ``--out garver`` does not change what ``garver`` means.
    """
    built_in = source == "garver" or source.partition(":")[0] == "synthetic"
    return None if built_in else Path(os.path.expanduser(source))


def is_pypsa(source: str) -> bool:
    """Whether GRID names a PyPSA network."""
    path = source_path(source)
    return path is not None and (path.is_dir() or path.suffix.lower() not in MATPOWER_SUFFIXES)


def load_grid(args: Namespace) -> Grid:
    """The grid that the arguments name."""
    grid = _read(args)
    if not getattr(args, "secure", False):
        return grid
    if not grid.lines.active.any():
        raise GridError(f"--secure guards against outages of lines, and {args.grid} has none")
    return grid.update("lines", contingency=True)


def _read(args: Namespace) -> Grid:
    path, shed_cost = source_path(args.grid), getattr(args, "shed_cost", DEFAULT_SHED_COST)
    if path is None:
        grid = cases.garver() if args.grid == "garver" else _synthetic(args.grid)
        return grid.replace(shed_cost=shed_cost)
    if args.grid == path.stem and not os.path.exists(path):
        raise GridError(f"{path} is no file, folder or built-in grid (garver, synthetic)")
    return read(
        args.grid,
        shed_cost=shed_cost,
        relax_commitment=args.relax_commitment,
        encoding=args.encoding,
        ignore=args.ignore,
    )


def _synthetic(source: str) -> Grid:
    options = {}
    for option in filter(None, source.partition(":")[2].split(",")):
        name, _, value = option.partition("=")
        if name not in _SYNTHETIC_OPTIONS or not value.isdecimal():
            raise GridError(
                f"{option!r} is not understood; write synthetic:buses=100,days=16,seed=1"
            )
        options[name] = int(value)
    return cases.synthetic(**options)


def saved_plan(source: str, grid: Grid) -> Plan:
    """The plan in a file, or in a folder that ``--out`` wrote; with ``--secure`` or without."""
    path = Path(os.path.expanduser(source))
    path = path / "plan.json" if path.is_dir() else path
    made_for = load_plan(path).fingerprint
    alike = (grid.update("lines", contingency=secure) for secure in (False, True))
    if made_for != grid.fingerprint and len(grid.lines):
        grid = next((each for each in alike if each.fingerprint == made_for), grid)
    return load_plan(path, grid)
