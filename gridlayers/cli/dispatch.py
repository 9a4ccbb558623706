"""``gridlayers dispatch``."""

from argparse import Namespace

import numpy as np
import pandas as pd
from torch import Tensor

from gridlayers.cli import inputs, report
from gridlayers.cli.batches import dispatch_all
from gridlayers.cli.console import Console, printable
from gridlayers.cli.outputs import DISPATCH_FILES, OUTAGE_FILES, Folder
from gridlayers.cli.report import number, per_energy
from gridlayers.cli.security import Outages
from gridlayers.cli.selection import choose_scenarios
from gridlayers.grid.sectors import ELECTRICITY, homes, power_unit, sectors
from gridlayers.grid.table import Array
from gridlayers.layer.dispatch import Dispatch
from gridlayers.layer.energy import shadow_prices
from gridlayers.losses.algebra import hourly_mean
from gridlayers.problem.result import Plan
from gridlayers.solvers.interface import Status

_FIGURES = ("Mean demand", "Unserved load", "Price, by demand", "Lowest price", "Highest price")
_UNITS = {"MW": "MW, $/MWh", "t/h": "t/h, $/t"}
# By whether this dispatch has --fixed-reactance.
_OTHER_PHYSICS = {
    False: "\nIt was made with --fixed-reactance; here a line's reactance falls as it grows",
    True: "\nIt was made without --fixed-reactance; here every line keeps its reactance",
}


def run(args: Namespace, console: Console) -> int:
    """Dispatch, print the summary and write the results; return the exit code."""
    folder = Folder(args, ("summary.txt", *DISPATCH_FILES, *OUTAGE_FILES)) if args.out else None
    console.status(f"Reading {args.grid}")
    grid = inputs.load_grid(args)
    plan = inputs.saved_plan(args.plan, grid, args) if args.plan else None
    scenarios, solver = choose_scenarios(grid, args), args.solver or "auto"
    dispatch, binding = dispatch_all(
        scenarios, plan.capacities if plan else None, solver, console, args.check_outages
    )
    outages = Outages(dispatch, binding, every_line=args.check_outages)

    built = f"the plan in {printable(args.plan)}" if plan else "the starting capacities"
    if plan and not inputs.is_made_for(plan, grid):
        built += _OTHER_PHYSICS[args.fixed_reactance]
    if plan and plan.emissions_price != grid.emissions_price:
        built += (
            f"\nIt was made with --carbon-price {plan.emissions_price:g}; "
            f"here the price is {grid.emissions_price:g}"
        )
    fallbacks = int((dispatch.status == Status.FALLBACK).sum())
    parts = (
        f"{report.heading(scenarios)}\nDispatched with {built}",
        _totals(dispatch, report.mean_demand(scenarios), plan),
        _generation(dispatch),
        *outages.summary(),
        _limits(dispatch),
        report.price_caveat(plan),
        report.solver_line(solver, len(scenarios), fallbacks),
    )
    summary = "\n\n".join(filter(None, parts))
    console.say(summary)
    if folder:
        console.status("Writing tables and figures")
        folder.text("summary.txt", summary)
        folder.dispatch(dispatch, report.price_caveat(plan))
        outages.write(folder)
        console.say(folder.receipt())
    return 0


def _mean(values: Tensor, dispatch: Dispatch) -> Array:
    """``[B]`` or ``[B, T, n]`` values averaged over the hours that they stand for."""
    each = hourly_mean(values, dispatch) if values.ndim == 3 else values
    return np.average(each.numpy(), axis=0, weights=dispatch.weight.numpy())


def _totals(dispatch: Dispatch, demand: dict[str, float], plan: Plan | None) -> str:
    """With several sectors, only what is common to them; otherwise the one's figures too."""
    grid, energy = dispatch.grid, report.sole_energy(demand)
    cost, emissions = (float(_mean(rate, dispatch)) for rate in (dispatch.cost, dispatch.emissions))
    shed = float(_mean(dispatch.shed, dispatch).sum())
    rows = [("Investment ($/h)", number(plan.investment_cost))] if plan else []
    rows.append(("Dispatch cost ($/h)", number(cost)))
    if energy is not None:
        rows.append(("Dispatch cost ($/MWh)", per_energy(cost, energy)))
    if not (emissions or grid.generators.emission_rate.any()):
        rows.append(("Emissions", "no rates given"))
    else:
        rows.append(("Emissions (t/h)", number(emissions)))
        if energy is not None:
            rows.append(
                ("Emissions (kg/MWh served)", per_energy(1000 * emissions, energy - shed, 1))
            )
    if grid.emissions_price:
        paid = float(_mean(dispatch.emissions_payment, dispatch))
        rows.append((f"Paid at {grid.emissions_price:,g} $/t ($/h)", number(paid)))
    names = list(dict.fromkeys([*demand, *sectors(grid).tolist()]))
    columns = [_sector(dispatch, name, demand.get(name, 0.0)) for name in names]
    if names == [ELECTRICITY]:
        units = ("MW", "MW", "$/MWh", "$/MWh", "$/MWh")
        own = [(f"{a} ({b})", c) for a, b, c in zip(_FIGURES, units, columns[0], strict=True)]
        return report.table([*own[:2], *rows, *own[2:]])
    labels = [f"{name} ({_UNITS[power_unit(name)]})" for name in names]
    by_sector = [(label, *column) for label, column in zip(labels, columns, strict=True)]
    return f"{report.table(rows)}\n\n{report.table([('Sector', *_FIGURES), *by_sector])}"


def _sector(dispatch: Dispatch, name: str, demand: float) -> list[str]:
    """One sector's :data:`_FIGURES`."""
    grid = dispatch.grid
    inside, at = sectors(grid) == name, grid.buses.index(grid.loads.bus)
    loads, prices = inside[at] & grid.loads.active, dispatch.price[..., inside]
    paid = _mean(dispatch.price[..., at] * dispatch.inputs["demand"].clamp(min=0), dispatch) @ loads
    ends = (prices.min(), prices.max()) if inside.any() else ()
    return [
        number(demand),
        number(float(_mean(dispatch.shed, dispatch) @ loads)),
        per_energy(float(paid), demand),
        *([number(float(price), 2) for price in ends] or ["-", "-"]),
    ]


def _generation(dispatch: Dispatch) -> str:
    """A table for each sector that has generators."""
    grid, tables = dispatch.grid, []
    output, sector = pd.Series(_mean(dispatch.generation, dispatch)), homes(grid, "generators")
    hours = float(dispatch.inputs["period_weight"].sum())
    if grid.outcomes and dispatch.scenario is not None:  # Only one of them comes true.
        by_scenario = grid._horizon.hours.reshape(-1, dispatch.price.shape[-2]).sum(axis=1)
        hours = float(by_scenario[dispatch.scenario.numpy()].sum())
    for name in sorted(set(sector.tolist()), key=lambda name: (name != ELECTRICITY, name)):
        own, unit = sector == name, power_unit(name)
        by_carrier = output[own].groupby(grid.generators.carrier[own]).sum()
        total = max(by_carrier.clip(lower=0).sum(), 1e-3)  # Less is a solver's noise.
        rows = [
            (
                str(carrier) or "generators",
                number(power),
                number(power * hours, 0),
                f"{number(100 * power / total)}%",
            )
            for carrier, power in by_carrier.sort_values(ascending=False).items()
        ]
        title = "Generation" if name == ELECTRICITY else f"Supply of {name}"
        header = (
            title,
            f"mean {unit}",
            f"{'MWh' if unit == 'MW' else 't'} in {hours:,g} h",
            "share",
        )
        tables.append(report.table([header, *rows]))
    return "\n\n".join(tables)


def _limits(dispatch: Dispatch) -> str:
    prices = shadow_prices(dispatch.grid, dispatch.duals)
    rows = [(label, number(float(price.max()), 2)) for label, price in prices.items()]
    return report.table([("Limit", "highest price ($ per unit)"), *rows]) if rows else ""
