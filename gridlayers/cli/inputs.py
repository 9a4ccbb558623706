"""From arguments to a grid, its scenarios and a saved plan."""

import os
import warnings
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path

from gridlayers import cases
from gridlayers.errors import GridError, GridWarning
from gridlayers.grid.arguments import DEFAULT_SHED_COST
from gridlayers.grid.grid import Grid
from gridlayers.io.read import MATPOWER_SUFFIXES, read
from gridlayers.planners.loading import load_plan
from gridlayers.problem.result import Plan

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
    grid = _read(args, args.fixed_reactance)
    if args.carbon_price:
        grid = grid.replace(emissions_price=args.carbon_price)
        emitters = (grid.generators, grid.storage_units, grid.stores)
        if not any(table.emission_rate.any() for table in emitters):
            warnings.warn(
                f"nothing in {args.grid} has an emission rate, so --carbon-price changes nothing",
                GridWarning,
                stacklevel=2,
            )
    if not getattr(args, "secure", False):
        return grid
    if not grid.lines.active.any():
        raise GridError(f"--secure guards against outages of lines, and {args.grid} has none")
    return grid.update("lines", contingency=True)


def _read(args: Namespace, fixed_reactance: bool) -> Grid:
    path, shed_cost = source_path(args.grid), getattr(args, "shed_cost", DEFAULT_SHED_COST)
    if path is None:
        grid = cases.garver() if args.grid == "garver" else _synthetic(args.grid)
        grid = grid.replace(shed_cost=shed_cost)
        return grid.with_fixed_reactance() if fixed_reactance else grid
    if args.grid == path.stem and not os.path.exists(path):
        raise GridError(f"{path} is no file, folder or built-in grid (garver, synthetic)")
    return read(
        args.grid,
        shed_cost=shed_cost,
        relax_commitment=args.relax_commitment,
        encoding=args.encoding,
        ignore=args.ignore,
        fixed_reactance=fixed_reactance,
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


def saved_plan(source: str, grid: Grid, args: Namespace | None = None) -> Plan:
    """The plan in a file, or in a folder that ``--out`` wrote.

    It may have been made with or without ``--secure``, ``--carbon-price`` and
    ``--fixed-reactance``. Fixed reactances cannot be undone, so the grid without them is read again
    from ``args``.
    """
    path = Path(os.path.expanduser(source))
    path = path / "plan.json" if path.is_dir() else path
    made_for = load_plan(path)

    def candidates() -> Iterator[Grid]:
        yield grid
        yield grid.with_fixed_reactance()
        if args is not None and args.fixed_reactance:
            with warnings.catch_warnings(action="ignore", category=GridWarning):
                growing = _read(args, fixed_reactance=False)
            yield growing

    alike = (each for each in candidates() if is_made_for(made_for, each))
    return made_for if next(alike, None) else load_plan(path, grid)


def is_made_for(plan: Plan, grid: Grid) -> bool:
    """Whether the plan was made for this grid, whatever its ``--secure`` and ``--carbon-price``."""
    if plan.emissions_price != grid.emissions_price:
        grid = grid.replace(emissions_price=plan.emissions_price)
    if plan.fingerprint == grid.fingerprint:
        return True
    alike = (grid.update("lines", contingency=secure) for secure in (False, True))
    return len(grid.lines) > 0 and any(each.fingerprint == plan.fingerprint for each in alike)
