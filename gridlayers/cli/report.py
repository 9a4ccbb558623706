"""The pieces of a summary."""

from collections.abc import Iterable, Sequence

import numpy as np

from gridlayers.cli.console import printable
from gridlayers.grid.scenarios import ScenarioDataset
from gridlayers.grid.sectors import ELECTRICITY, loads_by_sector, power_unit
from gridlayers.problem.result import Plan

HOURS_A_YEAR = 8760
_AMBIGUOUS = (
    "Dispatch prices at a plan are ambiguous: planned capacities sit where prices step, so an\n"
    "almost equal plan can give very different ones. For a convex problem, use the long-run\n"
    "prices: long_run_prices.csv from gridlayers plan --out, or plan.long_run_prices in Python"
)


def number(value: float, digits: int = 1) -> str:
    """A figure with thousands marked, and never "-0.0"."""
    return f"{round(float(value), digits) + 0.0:,.{digits}f}"


def counted(count: int, noun: str) -> str:
    """Such as "1 bus" or "1,024 lines"."""
    plural = "" if count == 1 else "es" if noun.endswith("s") else "s"
    return f"{count:,} {noun}{plural}"


def table(rows: Iterable[Sequence[str]]) -> str:
    """Cells in columns: the first aligned left, and the others right."""
    cells = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join(
        "   ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip()
        for row in cells
    )


def heading(scenarios: ScenarioDataset) -> str:
    """The grid's name and size, and which of its scenarios are used."""
    grid, periods = scenarios.grid, scenarios.periods
    total = len(grid.snapshots) // periods
    some = f"{len(scenarios):,} of " if len(scenarios) < total else ""
    return (
        f"{printable(grid.name)}: {counted(len(grid.buses), 'bus')}, "
        f"{some}{counted(total, 'scenario')} of {counted(periods, 'snapshot')}"
        + ", secure against outages"
        * grid.lines.secure
    )


def mean_demand(scenarios: ScenarioDataset) -> dict[str, float]:
    """MW of each sector over the scenarios' hours. A negative load is supply, not demand."""
    grid, periods = scenarios.grid, scenarios.periods
    rows = (scenarios.indices[:, None] * periods + np.arange(periods)).ravel()
    found, demand = {}, grid.loads.demand.clip(0)
    for sector, loads in loads_by_sector(grid).items():
        total = np.broadcast_to(demand @ loads, len(grid.snapshots))
        found[sector] = float(np.average(total[rows], weights=grid._horizon.hours[rows]))
    return {sector: mean for sector, mean in found.items() if mean} or {ELECTRICITY: 0.0}


def sole_energy(demand: dict[str, float]) -> float | None:
    """The demand, if it is all for one form of energy. Only then can costs be put per MWh of it."""
    (sector, mean), *others = demand.items()
    return None if others or power_unit(sector) != "MW" else mean


def per_energy(rate: float, power: float, digits: int = 2) -> str:
    """A rate per hour as a figure per MWh of ``power`` MW."""
    return number(rate / power, digits) if power > 1e-3 else "-"


def price_caveat(plan: Plan | None) -> str:
    """What goes with dispatch prices at this plan; nothing if no capacity was optimised."""
    return "" if plan is None or plan.stop_reason == "nothing to expand" else _AMBIGUOUS


def solver_line(solver: str, dispatches: int, fallbacks: int) -> str:
    """How much work the solver did, and how often another had to finish it."""
    helped = f"{fallbacks:,} ({fallbacks / dispatches:.2%})" if fallbacks else "none"
    return f"Solver {solver}: {counted(dispatches, 'scenario')} solved, {helped} by a fallback"
