"""``gridlayers inspect``."""

from argparse import Namespace

import numpy as np
import pandas as pd
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from gridlayers.cli import inputs, report
from gridlayers.cli.console import Console, printable
from gridlayers.cli.outputs import Folder
from gridlayers.cli.report import counted, number
from gridlayers.grid.grid import Grid
from gridlayers.grid.kinds import KINDS
from gridlayers.problem.windows import default_periods

_FILES = ("summary.txt", "assets.csv", "network.png", "capacity.png")


def run(args: Namespace, console: Console) -> int:
    """Read the grid, which checks it, and describe it; return the exit code."""
    folder = Folder(args, _FILES) if args.out else None
    console.status(f"Reading {args.grid}")
    grid = inputs.load_grid(args)
    assets = _assets(grid)
    summary = f"{_overview(grid)}\n\n{_technologies(assets[assets['active']])}"
    console.say(summary)
    if folder:
        console.status("Writing tables and figures")
        folder.text("summary.txt", summary)
        folder.table("assets.csv", assets)
        folder.figure("network", grid)
        folder.figure("capacity", grid)
        console.say(folder.receipt())
    return 0


def _assets(grid: Grid) -> pd.DataFrame:
    parts = [
        pd.DataFrame(
            {
                "kind": kind,
                "name": np.array(table.name, dtype=str),
                "carrier": table.carrier,
                "unit": KINDS[kind].unit,
                "active": table.active,
                "extendable": table.expandable,
                "start": table.start,
                "min_capacity": table.lower,
                "max_capacity": table.upper,
                "unit_size": table.unit_size,
                "annual_cost": grid._hourly_capital_cost(kind) * report.HOURS_A_YEAR,
            }
        )
        for kind, table in grid.assets.items()
    ]
    return pd.concat(parts, ignore_index=True)


def _islands(grid: Grid, size: str) -> int:
    """The groups of buses that no line or link joins, at its ``"start"`` or ``"upper"`` size."""
    ends = tuple(
        grid.buses.index(
            np.concatenate(
                [getattr(t, end)[getattr(t, size) > 0] for t in (grid.lines, grid.links)]
            )
        )
        for end in ("bus0", "bus1")
    )
    graph = coo_array((np.ones(len(ends[0])), ends), shape=(len(grid.buses),) * 2)
    return int(connected_components(graph, directed=False)[0])


def _network(grid: Grid) -> str:
    now, least = _islands(grid, "start"), _islands(grid, "upper")
    joined = f", which expansion can join into {least:,}" if least < now else ""
    return f"{counted(len(grid.buses), 'bus')} in {counted(now, 'island')}{joined}"


def _overview(grid: Grid) -> str:
    names, periods = grid.snapshots.name, default_periods(grid)
    demand = np.broadcast_to(grid.loads.demand.clip(0) @ grid.loads.active, len(names))
    mean = np.average(demand, weights=grid.snapshots.weight)
    span = f", from {names[0]} to {names[-1]}" if len(names) > 1 else ""
    shedding = "forbidden" if grid.shed_cost is None else f"{grid.shed_cost:,g} $/MWh"
    rates = np.atleast_2d(grid.generators.emission_rate)
    cap = "no cap" if grid.emissions_cap is None else f"cap {number(grid.emissions_cap, 0)} t"
    rows = {
        "Network": _network(grid),
        "Snapshots": f"{len(names):,}{span}, standing for {grid.hours:,g} h",
        "Scenarios": f"{len(names) // periods:,} at the default --periods {periods}",
        "Demand": f"{counted(len(grid.loads), 'load')}, mean {number(mean)} MW, "
        f"peak {number(demand.max())} MW",
        "Shedding": shedding,
        "Emissions": f"from {counted(int(rates.any(axis=0).sum()), 'generator')}, {cap}",
    }
    lines = [grid.name, "", *(f"{label:<12}{text}" for label, text in rows.items())]
    return "\n".join(map(printable, lines))


def _technologies(assets: pd.DataFrame) -> str:
    def total(sizes: pd.Series, unit: str) -> str:
        return f"{number(sizes.sum(), 0)} {unit:<3}" if np.isfinite(sizes).all() else "no limit    "

    rows = [("Assets", "number", "capacity    ", "extendable", "up to    ")]
    for (kind, carrier, unit), group in assets.groupby(["kind", "carrier", "unit"], sort=False):
        free = int(group["extendable"].sum())
        label = kind.replace("_", " ") + (f", {carrier}" if carrier else "")
        most = total(group["max_capacity"], unit) if free else ""
        rows.append((label, f"{len(group):,}", total(group["start"], unit), f"{free:,}", most))
    return report.table(rows)
