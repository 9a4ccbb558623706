"""``gridlayers plan``."""

import os
from argparse import Namespace
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from gridlayers.cli import inputs, report
from gridlayers.cli.batches import dispatch_all
from gridlayers.cli.console import (
    BUILDING,
    FAILED,
    INTERRUPTED,
    Console,
    is_first_rank,
    printable,
    with_flags,
)
from gridlayers.cli.outputs import DISPATCH_FILES, OUTAGE_FILES, Folder
from gridlayers.cli.security import Outages
from gridlayers.cli.selection import choose_scenarios
from gridlayers.errors import GridError
from gridlayers.grid.grid import Grid
from gridlayers.grid.scenarios import ScenarioDataset
from gridlayers.grid.sectors import ELECTRICITY, power_unit
from gridlayers.io.pypsa.library import quiet_pypsa
from gridlayers.io.pypsa.write.export import to_pypsa
from gridlayers.losses.algebra import CostLoss, EmissionsLoss, Loss, ShedLoss, Target, market_loss
from gridlayers.losses.prices import ProfitLoss
from gridlayers.losses.risk import CVaRLoss
from gridlayers.losses.targets import InvestmentLoss
from gridlayers.planners.checkpoint import Checkpoint
from gridlayers.planners.choice import Choice, Request, descent_options
from gridlayers.planners.integer.planner import plan_integer
from gridlayers.planners.plan import Start, plan
from gridlayers.problem import ranks
from gridlayers.problem.result import Plan
from gridlayers.problem.summary import capital
from gridlayers.problem.windows import default_scenarios

_FILES = (
    *("plan.json", "summary.txt", "capacities.csv", "history.csv", "expanded.nc"),
    *("network.png", "capacity.png", "convergence.png", "pathway.csv", "pathway.png"),
    *("long_run_prices.csv", "limit_prices.csv", "targets.csv"),
    *DISPATCH_FILES,
    *OUTAGE_FILES,
)
_DESCENT = ("batch_size", "lr", "smoothing", "seed", "steps")
_STARTS = ("current", "random", "relaxation")
_TARGETS: dict[str, type[Loss]] = {
    "emissions": EmissionsLoss,
    "shed": ShedLoss,
    "cost": CostLoss,
    "investment": InvestmentLoss,
}


class _Job(NamedTuple):
    """All that can be refused before the long run."""

    folder: Folder | None
    grid: Grid
    scenarios: ScenarioDataset
    loss: Loss
    start: Start
    whole: bool  # Whether the scenarios are the joint method's default, which it then finds again.


def run(args: Namespace, console: Console) -> int:
    """Plan, print the summary and write the results; return the exit code."""
    try:
        # Ranks prepare together, so that rank 0 hears of a mistake on any of them.
        with ranks.join(not args.whole_units) as group:
            job = _prepare(args, console, group)
        introduction = f"{report.heading(job.scenarios)}\nMinimising {_objective(args)}\n"
        console.say(introduction)
        found = (_whole_units if args.whole_units else _divisible)(job, args, console)
    except ranks.PeerError as error:
        console.error(str(error))
        return FAILED
    if not is_first_rank():
        return 0
    summary = _summary(found, job.scenarios, args)
    if job.folder:
        summary = f"{summary}\n\n{report.price_caveat(found)}".rstrip()
        job.folder.write("plan.json", found.save)  # first: it is what took the time
        job.folder.text("summary.txt", f"{introduction}\n{summary}")
    console.say(summary)
    if job.folder:
        _write(job.folder, found, job, args, console)
        console.say(job.folder.receipt())
    if found.stop_reason != "interrupted":
        return 0 if found.targets["met"].all() else FAILED
    if args.checkpoint:
        console.say("To resume, repeat the command" + (" with --overwrite" if args.out else ""))
    return INTERRUPTED


def _prepare(args: Namespace, console: Console, group: ranks.Ranks) -> _Job:
    args.checkpoint = args.checkpoint and os.path.expanduser(args.checkpoint)
    folder = Folder(args, _FILES) if args.out and is_first_rank() else None
    console.status(f"Reading {args.grid}")
    grid = inputs.load_grid(args)
    start: Any = args.start_from or "current"
    if start not in _STARTS:
        if not os.path.exists(os.path.expanduser(start)):
            raise GridError(
                f"--start-from {start} is no saved plan, nor one of {', '.join(_STARTS)}"
            )
        start = inputs.saved_plan(start, grid)
    saved = Checkpoint(args.checkpoint, group)
    if args.cvar_weight:
        grid = grid.replace(risk_preference=(args.cvar_level, args.cvar_weight))

    loss, choices = _loss(grid, args), list[Choice]()

    def default() -> ScenarioDataset | None:
        if args.whole_units:
            return default_scenarios(grid, ranked=True) if args.cvar_weight else None
        options = descent_options(start=start, **_given(args, "solver", *_DESCENT))
        arguments = {"expand": args.expand, "ranks": group}
        method, targets = args.method or "auto", _targets(args)
        request = Request(grid, loss, None, method, options, saved, targets, **arguments)
        choices.append(request.intended())
        return choices[0].problem.scenarios

    scenarios = choose_scenarios(grid, args, default)
    return _Job(folder, grid, scenarios, loss, start, any(c.method == "joint" for c in choices))


def _loss(grid: Grid, args: Namespace) -> Loss:
    terms = [
        loss if weight == 1 else weight * loss
        for weight, loss in (
            (args.cost_weight, market_loss(grid)),
            (args.emissions_weight, EmissionsLoss()),
            (args.shed_weight, ShedLoss()),
        )
        if weight
    ]
    if args.profit:
        terms.append(_profit(grid, args.profit))
    return CVaRLoss.preferred_by(grid, sum(terms[1:], terms[0]))


def _targets(args: Namespace) -> list[Target]:
    upper = [_TARGETS[name]() <= limit for name, limit in args.at_most or ()]
    return upper + [_TARGETS[name]() >= limit for name, limit in args.at_least or ()]


def _profit(grid: Grid, names: list[str]) -> ProfitLoss:
    owned: dict[str, Any] = {"generators": [], "storage_units": [], "stores": []}
    for name in dict.fromkeys(names):
        kinds = [kind for kind in owned if name in grid.assets[kind].name]
        if not kinds:
            raise GridError(f"--profit: no generator, storage unit or store is named {name!r}")
        for kind in kinds:
            owned[kind].append(name)
    return ProfitLoss(**owned)


def _objective(args: Namespace) -> str:
    cost = "dispatch cost"
    if args.carbon_price:
        cost = f"{cost} with carbon payments at {args.carbon_price:g} $/t"
    cost = cost if args.cost_weight == 1 else f"{args.cost_weight:g} x {cost}"
    terms = (
        (args.cost_weight, f" + {cost}"),
        (args.emissions_weight, f" + {args.emissions_weight:g} $/t of emissions"),
        (args.shed_weight, f" + {args.shed_weight:g} $/MWh of unserved load"),
        (args.profit, f" - the profit of {', '.join(args.profit or ())}"),
    )
    objective = "investment" + "".join(text for weight, text in terms if weight)
    if not args.cvar_weight:
        return objective
    return f"{objective}, with weight {args.cvar_weight:g} on the CVaR at level {args.cvar_level:g}"


def _given(args: Namespace, *names: str) -> dict[str, Any]:
    """The options that the user set; the library has the defaults of the others."""
    return {name: getattr(args, name) for name in names if getattr(args, name) is not None}


def _divisible(job: _Job, args: Namespace, console: Console) -> Plan:
    if args.checkpoint and os.path.exists(args.checkpoint):
        console.say(f"Resuming from {args.checkpoint}")
    bound_first = args.gap is not None or job.start == "relaxation"
    console.status("Computing the lower bound" if bound_first else BUILDING)
    options = _given(args, "expand", "method", "time_limit", "gap", "solver", *_DESCENT)
    return plan(
        job.grid,
        job.loss,
        subject_to=_targets(args),
        scenarios=None if job.whole else job.scenarios,
        start=job.start,
        bound=args.bound,
        checkpoint=args.checkpoint,
        progress=console.interactive,
        **options,
    )


def _whole_units(job: _Job, args: Namespace, console: Console) -> Plan:
    console.status("Searching among whole units")
    return plan_integer(
        job.grid,
        job.loss,
        scenarios=job.scenarios,
        method="exact" if args.exact else "round",
        **_given(args, "expand", "steps", "seed", "time_limit", "gap"),
    )


def _summary(found: Plan, scenarios: ScenarioDataset, args: Namespace) -> str:
    solver = report.solver_line(args.solver or "auto", found.dispatches, found.fallbacks)
    summary, demands = f"{with_flags(found.summary())}\n{solver}", report.mean_demand(scenarios)
    demand = report.sole_energy(demands)
    if demand is None:  # What serves several sectors has no cost per MWh of any one.
        means = (
            f"{sector} {report.number(v)} {power_unit(sector)}" for sector, v in demands.items()
        )
        return f"{summary}\n\nMean demand: {printable(', '.join(means))}"
    money = capital(found)

    def column(new: float, kept: float, cost: float, emissions: float, shed: float) -> list[str]:
        rates = (new + money.forced, kept, cost, new + money.forced + kept + cost)
        costs = [report.per_energy(rate, demand) for rate in rates]
        return [*costs, report.per_energy(1000 * emissions, demand - shed, 1)]

    # Capacity that could be retired is a cost of keeping it, so that no total is negative.
    before = ["infeasible"] * 5
    if found.baseline:
        figures = (found.baseline[key] for key in ("cost", "emissions", "shed"))
        before = column(0.0, money.retirable, *figures)
    kept = money.retirable - money.retired
    after = column(money.built, kept, found.cost, found.emissions, found.shed)
    labels = [f"{label} ($/MWh)" for label in ("Investment", "Capacity kept", "Dispatch cost")]
    labels += ["Total cost ($/MWh)", "Emissions (kg/MWh served)"]
    rows = list(zip(labels, before, after, strict=True))
    if price := found.emissions_price:
        old = found.baseline and report.per_energy(price * found.baseline["emissions"], demand)
        new = report.per_energy(found.emissions_payment, demand)
        rows.append(("Carbon payments, not in the cost ($/MWh)", old or "infeasible", new))
    if not money.retirable:
        del rows[1]
    of = "".join(f" of {sector}" for sector in demands if sector != ELECTRICITY)
    header = (f"Mean demand {report.number(demand, 0)} MW{of}", "nothing built", "planned")
    return f"{summary}\n\n{report.table([header, *rows])}"


def _write(folder: Folder, found: Plan, job: _Job, args: Namespace, console: Console) -> None:
    grid, scenarios = job.grid, job.scenarios
    folder.table("capacities.csv", found.to_pandas())
    folder.table("history.csv", pd.DataFrame({"objective": found.history}).rename_axis("step"))
    if len(found.targets):
        folder.table("targets.csv", found.targets)
    if "missing" not in found._prices.saved():
        folder.table("long_run_prices.csv", found.long_run_prices)
        if len(found.limit_prices):
            folder.table("limit_prices.csv", found.limit_prices.to_frame())
    if inputs.is_pypsa(args.grid):
        console.status("Writing the expanded network")
        folder.write("expanded.nc", lambda path: _export(grid, found, path))
    dispatch, binding = dispatch_all(scenarios, found.capacities, args.solver or "auto", console)
    console.status("Writing tables and figures")
    folder.dispatch(dispatch, report.price_caveat(found))
    Outages(dispatch, binding).write(folder)
    folder.figure("network", grid, found)
    folder.figure("capacity", grid, found)
    folder.figure("convergence", found)
    if grid.investment_periods:
        folder.table("pathway.csv", found.by_investment_period())
        folder.figure("pathway", grid, found)


def _export(grid: Grid, found: Plan, path: Path) -> None:
    network = to_pypsa(grid, found.capacities)
    with quiet_pypsa():
        network.export_to_netcdf(path)
