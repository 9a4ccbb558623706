"""``gridlayers inspect``."""

from argparse import Namespace

import numpy as np
import pandas as pd

from gridlayers.cli import inputs, report
from gridlayers.cli.console import Console, printable
from gridlayers.cli.outputs import Folder
from gridlayers.cli.report import counted, number
from gridlayers.grid.energy_limits import EMISSIONS
from gridlayers.grid.graph import islands
from gridlayers.grid.grid import Grid
from gridlayers.grid.sectors import (
    ELECTRICITY,
    homes,
    joined_buses,
    loads_by_sector,
    power_unit,
    sectors_at,
    technology_label,
    units,
)
from gridlayers.grid.table import Array
from gridlayers.io.notices import listed
from gridlayers.problem.windows import default_periods

_FILES = ("summary.txt", "assets.csv", "network.png", "capacity.png", "pathway.png")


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
        if grid.investment_periods:
            folder.figure("pathway", grid)
        console.say(folder.receipt())
    return 0


def _assets(grid: Grid) -> pd.DataFrame:
    # Capital costs are those of one investment period, of one outcome.
    hours = grid.snapshots.weight[: grid._horizon.length].sum() / len(grid._horizon.starts)
    parts = [
        pd.DataFrame(
            {
                "kind": kind,
                "name": np.array(table.name, dtype=str),
                "carrier": table.carrier,
                "unit": units(grid, kind),
                "active": table.active,
                "extendable": table.expandable,
                "start": table.start,
                "min_capacity": table.lower,
                "max_capacity": table.upper,
                "unit_size": table.unit_size,
                "annual_cost": table.capital_cost * report.HOURS_A_YEAR / hours,
                "sector": homes(grid, kind),
            }
        )
        for kind, table in grid.assets.items()
    ]
    return pd.concat(parts, ignore_index=True)


def _islands(grid: Grid, size: str) -> int:
    """The groups of buses that no line or link joins, at its ``"start"`` or ``"upper"`` size."""
    return len(np.unique(islands(len(grid.buses), *joined_buses(grid, size))))


def _network(grid: Grid) -> str:
    now, least = _islands(grid, "start"), _islands(grid, "upper")
    joined = f", which expansion can join into {least:,}" if least < now else ""
    return f"{counted(len(grid.buses), 'bus')} in {counted(now, 'island')}{joined}"


def _demand(grid: Grid, sector: str, loads: Array) -> str:
    demand = np.broadcast_to(grid.loads.demand.clip(0) @ loads, len(grid.snapshots))
    mean, unit = np.average(demand, weights=grid._horizon.hours), power_unit(sector)
    count = counted(int(np.sum(sectors_at(grid, grid.loads.bus) == sector)), "load")
    of = "" if list(loads_by_sector(grid)) == [ELECTRICITY] else f" of {sector}"
    return f"{count}{of}, mean {number(mean)} {unit}, peak {number(demand.max())} {unit}"


def _overview(grid: Grid) -> str:
    names, periods = grid.snapshots.name, default_periods(grid)
    span = f", from {names[0]} to {names[-1]}" if len(names) > 1 else ""
    shedding = "forbidden" if grid.shed_cost is None else f"{grid.shed_cost:,g} $/MWh"
    rates = np.atleast_2d(grid.generators.emission_rate)
    cap = "no cap" if grid.emissions_cap is None else f"cap {number(grid.emissions_cap, 0)} t"
    if any(limit.weights == EMISSIONS for limit in grid.energy_limits):
        cap = "see the limits" if grid.emissions_cap is None else cap
    cap += f", priced at {grid.emissions_price:,g} $/t" * bool(grid.emissions_price)
    plants = grid.generators
    budgets = int(np.sum(np.isfinite(plants.min_energy) | np.isfinite(plants.max_energy)))
    on_energy = [repr(limit.name) for limit in grid.energy_limits]
    on_energy += [f"the energy of {counted(budgets, 'generator')}"] * (budgets > 0)
    on_capacity = [repr(limit.name) for limit in grid.limits]
    rows = [
        ("Network", _network(grid)),
        ("Snapshots", f"{len(names):,}{span}, standing for {grid.hours:,g} h"),
        ("Pathway", ", ".join(map(str, grid.investment_periods))),
        ("Outcomes", listed([f"{name} ({p:.3g})" for name, p in grid.outcomes.items()])),
        ("Scenarios", f"{len(names) // periods:,} at the default --periods {periods}"),
        *(("Demand", _demand(grid, *each)) for each in loads_by_sector(grid).items()),
        ("Shedding", shedding),
        ("Emissions", f"from {counted(int(rates.any(axis=0).sum()), 'generator')}, {cap}"),
        ("Limits", listed(on_energy) and f"on operation: {listed(on_energy)}"),
        ("Limits", listed(on_capacity) and f"on expansion: {listed(on_capacity)}"),
    ]
    lines = [grid.name, "", *(f"{label:<12}{text}" for label, text in rows if text)]
    return "\n".join(map(printable, lines))


def _technologies(assets: pd.DataFrame) -> str:
    def total(sizes: pd.Series, unit: str) -> str:
        return f"{number(sizes.sum(), 0)} {unit:<3}" if np.isfinite(sizes).all() else "no limit    "

    rows = [("Assets", "number", "capacity    ", "extendable", "up to    ")]
    for (*key, unit), group in assets.groupby(["kind", "carrier", "sector", "unit"], sort=False):
        free = int(group["extendable"].sum())
        label = technology_label(*key)
        most = total(group["max_capacity"], unit) if free else ""
        rows.append((label, f"{len(group):,}", total(group["start"], unit), f"{free:,}", most))
    return report.table(rows)
