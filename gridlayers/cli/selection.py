"""From arguments to the scenarios that a command works on."""

from argparse import Namespace
from collections.abc import Callable

from gridlayers.errors import GridError
from gridlayers.grid.grid import Grid
from gridlayers.grid.scenarios import ScenarioDataset
from gridlayers.problem.windows import daily_periods, default_periods, default_scenarios


def choose_scenarios(
    grid: Grid, args: Namespace, default: Callable[[], ScenarioDataset | None] = lambda: None
) -> ScenarioDataset:
    """The union of the selections, in order of time; all scenarios if there is none."""
    if not (args.periods or args.scenarios or args.peak_load or args.peak_renewable):
        return default() or default_scenarios(grid)
    ranked = grid.risk_preference and len(grid.outcomes) > 1
    periods = args.periods or (default_periods if ranked else daily_periods)(grid)
    everything = ScenarioDataset(grid, periods)
    count = len(everything)
    has = f"with --periods {everything.periods} the grid has {count}"
    chosen: set[int] = set()
    for numbers in args.scenarios or ():
        if numbers[-1] >= count:
            raise GridError(f"there is no scenario {numbers[-1]}: {has}, numbered from 0")
        chosen.update(numbers)
    for flag, wanted, select in (
        ("--peak-load", args.peak_load, everything.peak_load),
        ("--peak-renewable", args.peak_renewable, everything.peak_renewable),
    ):
        if wanted and wanted > count:
            raise GridError(f"{flag} asks for {wanted} scenarios, but {has}")
        if wanted:
            chosen.update(select(wanted).indices.tolist())
    return everything.select(sorted(chosen)) if chosen else everything
