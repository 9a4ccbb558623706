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
from gridlayers.grid.table import Array
from gridlayers.layer.dispatch import Dispatch
from gridlayers.losses.algebra import hourly_mean
from gridlayers.problem.result import Plan
from gridlayers.solvers.interface import Status


def run(args: Namespace, console: Console) -> int:
    """Dispatch, print the summary and write the results; return the exit code."""
    folder = Folder(args, ("summary.txt", *DISPATCH_FILES, *OUTAGE_FILES)) if args.out else None
    console.status(f"Reading {args.grid}")
    grid = inputs.load_grid(args)
    plan = inputs.saved_plan(args.plan, grid) if args.plan else None
    scenarios, solver = choose_scenarios(grid, args), args.solver or "auto"
    dispatch, binding = dispatch_all(
        scenarios, plan.capacities if plan else None, solver, console, args.check_outages
    )
    outages = Outages(dispatch, binding, every_line=args.check_outages)

    built = f"the plan in {printable(args.plan)}" if plan else "the starting capacities"
    fallbacks = int((dispatch.status == Status.FALLBACK).sum())
    parts = (
        f"{report.heading(scenarios)}\nDispatched with {built}",
        _totals(dispatch, report.mean_demand(scenarios), plan),
        _generation(dispatch),
        *outages.summary(),
        report.solver_line(solver, len(scenarios), fallbacks),
    )
    summary = "\n\n".join(parts)
    console.say(summary)
    if folder:
        console.status("Writing tables and figures")
        folder.text("summary.txt", summary)
        folder.dispatch(dispatch)
        outages.write(folder)
        console.say(folder.receipt())
    return 0


def _mean(values: Tensor, dispatch: Dispatch) -> Array:
    """``[B]`` or ``[B, T, n]`` values averaged over the hours that they stand for."""
    each = hourly_mean(values, dispatch) if values.ndim == 3 else values
    return np.average(each.numpy(), axis=0, weights=dispatch.weight.numpy())


def _totals(dispatch: Dispatch, demand: float, plan: Plan | None) -> str:
    grid = dispatch.grid
    cost, emissions = (float(_mean(rate, dispatch)) for rate in (dispatch.cost, dispatch.emissions))
    shed = float(_mean(dispatch.shed, dispatch).sum())
    price = dispatch.price[..., grid.buses.index(grid.loads.bus)]
    paid = float(
        _mean(price * dispatch.inputs["demand"].clamp(min=0), dispatch) @ grid.loads.active
    )
    rows = [
        ("Mean demand (MW)", number(demand)),
        ("Unserved load (MW)", number(shed)),
        ("Dispatch cost ($/h)", number(cost)),
        ("Dispatch cost ($/MWh)", per_energy(cost, demand)),
        ("Emissions (t/h)", number(emissions)),
        ("Emissions (kg/MWh served)", per_energy(1000 * emissions, demand - shed, 1)),
        ("Price, by demand ($/MWh)", per_energy(paid, demand)),
        ("Lowest price ($/MWh)", number(float(dispatch.price.min()), 2)),
        ("Highest price ($/MWh)", number(float(dispatch.price.max()), 2)),
    ]
    if not (emissions or grid.generators.emission_rate.any()):
        rows[4:6] = [("Emissions", "no rates given")]
    if plan:
        rows.insert(2, ("Investment ($/h)", number(plan.investment_cost)))
    return report.table(rows)


def _generation(dispatch: Dispatch) -> str:
    output = pd.Series(_mean(dispatch.generation, dispatch))
    by_carrier = output.groupby(dispatch.grid.generators.carrier).sum().sort_values(ascending=False)
    hours = float(dispatch.inputs["period_weight"].sum())
    total = by_carrier.clip(lower=0).sum() or 1.0
    rows = [
        (
            str(carrier) or "generators",
            number(power),
            number(power * hours, 0),
            f"{number(100 * power / total)}%",
        )
        for carrier, power in by_carrier.items()
    ]
    return report.table([("Generation", "mean MW", f"MWh in {hours:,g} h", "share"), *rows])
