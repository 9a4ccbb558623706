"""``gridlayers adequacy``."""

from argparse import Namespace
from typing import Any

import numpy as np
import pandas as pd

from gridlayers.cli import inputs, report
from gridlayers.cli.console import Console, printable
from gridlayers.cli.outputs import Folder
from gridlayers.cli.report import counted, number
from gridlayers.cli.selection import choose_scenarios
from gridlayers.errors import GridError
from gridlayers.grid.grid import Grid
from gridlayers.grid.scenarios import outage_keys
from gridlayers.problem.windows import default_scenarios
from gridlayers.reliability.estimates import FIGURES, adequacy, capacity_credit

_KINDS = ("generators", "links", "lines")
_COLUMNS = {"kind", "name", "carrier", "outage_rate", "repair_time"}
_SHOWN = 20


def run(args: Namespace, console: Console) -> int:
    """Sample outages, print the tables and write them; return the exit code."""
    folder = Folder(args, ("summary.txt", "adequacy.csv", "credits.csv")) if args.out else None
    console.status(f"Reading {args.grid}")
    grid = inputs.load_grid(args)
    plan = inputs.saved_plan(args.plan, grid, args) if args.plan else None
    grid = _with_rates(grid, args)
    scenarios = choose_scenarios(grid, args, lambda: default_scenarios(grid, several=True))
    options: dict[str, Any] = {"samples": args.samples, "seed": args.seed}
    options |= {"scenarios": scenarios, "solver": args.solver or "auto"}
    console.status(f"Dispatching {args.samples:,} samples of outages")
    tables = {"adequacy": (found := adequacy(grid, plan, **options))}
    built = f"the plan in {printable(args.plan)}" if plan else "the starting capacities"
    parts = [
        f"{report.heading(scenarios)}\nExpected in {found.attrs['hours']:,g} h with {built}, "
        f"from {args.samples:,} samples of outages; +/- is one standard error",
        _by_bus(found),
    ]
    if args.credits and found["unserved_energy"].iloc[-1] > 0:
        console.status("Finding the capacity credits")
        tables["credits"] = capacity_credit(grid, plan, **options)
        parts.append(_credits(tables["credits"]))
    elif args.credits:
        parts.append("No load is lost, so no capacity has a credit")
    total = counted(len(scenarios) * args.samples, "scenario")
    summary = "\n\n".join([*parts, f"Dispatched {found.attrs['dispatched']:,} of {total}"])
    console.say(summary)
    if folder:
        folder.text("summary.txt", summary)
        for name, table in tables.items():
            folder.table(f"{name}.csv", table)
        console.say(folder.receipt())
    return 0


def _with_rates(grid: Grid, args: Namespace) -> Grid:
    """The flags hold for all generators of limited size, and then each row of the file in turn."""
    if args.outage_rate is not None:
        limited = np.isfinite(grid.generators.start)
        grid = grid.update("generators", limited, outage_rate=args.outage_rate)
    if args.repair_time is not None:
        grid = grid.update("generators", repair_time=args.repair_time)
    for line, row in enumerate(_rows(args.outages) if args.outages else (), start=1):
        given: dict[str, Any] = {key: value for key, value in row.items() if value}
        try:
            if (kind := given.pop("kind", "generators")) not in _KINDS:
                raise GridError(f"kind is {kind!r}; it must be one of {', '.join(_KINDS)}")
            name, carrier = given.pop("name", None), given.pop("carrier", None)
            grid = grid.update(kind, name, with_carrier=carrier, **given)
        except GridError as error:
            raise GridError(f"{args.outages}, row {line}: {error}") from None
    if not outage_keys(grid):
        raise GridError(f"nothing in {args.grid} can fail; give --outage-rate or --outages")
    return grid


def _rows(path: str) -> list[dict[Any, str]]:
    try:
        table = pd.read_csv(path, dtype=str, keep_default_na=False, skipinitialspace=True)
    except ValueError as error:
        raise GridError(f"cannot read {path} as CSV: {error}") from None
    if "outage_rate" not in table or not _COLUMNS.issuperset(table):
        raise GridError(
            f"{path} has the columns {', '.join(table)}; it needs outage_rate, and may have kind, "
            "name, carrier and repair_time"
        )
    return table.to_dict("records")


def _by_bus(table: pd.DataFrame) -> str:
    """The system, then the buses that lose most."""
    buses = table.iloc[:-1].query("unserved_energy > 0")
    shown = pd.concat([table.iloc[-1:], buses.nlargest(_SHOWN, "unserved_energy")])
    rows = [
        (str(bus), *(number(row[name + end], 2) for name in FIGURES for end in ("", "_error")))
        for bus, row in shown.iterrows()
    ]
    header = "Bus", "unserved MWh", "+/-", "hours short", "+/-", "days short", "+/-"
    more = f"\nand {counted(len(buses) - _SHOWN, 'more bus')}" * (len(buses) > _SHOWN)
    return report.table([header, *rows]) + more


def _credits(table: pd.DataFrame) -> str:
    groups = table.dropna().groupby(["kind", "carrier"], sort=False)["credit"]
    rows = [
        (f"{kind.replace('_', ' ')}, {carrier}".strip(", "), *(number(v, 3) for v in values))
        for (kind, carrier), *values in groups.agg(["min", "median", "max"]).itertuples()
    ]
    return report.table([("Capacity credit", "least", "median", "most"), *rows])
