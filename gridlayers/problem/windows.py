"""The scenarios that a plan is made for."""

import warnings

import numpy as np

from gridlayers.errors import GridError, GridWarning
from gridlayers.grid.grid import Grid
from gridlayers.grid.scenarios import ScenarioDataset, scenario_data

# The most periods times components that one default scenario may have.
_LARGEST_SCENARIO = 500_000


def components(grid: Grid) -> int:
    """The number of buses, loads and assets: a measure of the work to dispatch one period."""
    return len(grid.buses) + len(grid.loads) + sum(map(len, grid.assets.values()))


def default_periods(grid: Grid) -> int:
    """The shortest scenarios that keep what ties the grid's snapshots together.

    One snapshot if nothing does; a day for daily storage and ramps; and the whole horizon, if it
    is of a manageable size, for seasonal storage or an emissions cap.
    """
    units, stores, count = grid.storage_units, grid.stores, len(grid.snapshots)
    stored = units.upper > 0
    ramps = any(
        (np.isfinite(limit) & table.active).any()
        for table in (grid.generators, grid.links)
        for limit in (table.ramp_up, table.ramp_down)
    )
    carries_over = (
        (units.max_hours > 24)
        | (~units.cyclic & (units.initial_state != 0))
        | np.isfinite(np.atleast_2d(units.fixed_state)).any(axis=0)
    )
    seasonal = (stored & carries_over).any() or (stores.upper > 0).any()
    seasonal = seasonal or grid.emissions_cap is not None
    if not (seasonal or ramps or stored.any()):
        return 1
    longest = max(_LARGEST_SCENARIO // components(grid), 24)
    if seasonal and count <= longest:
        return count
    # Storage needs a few periods to be of any use, however long each is.
    day = min(max(round(24 / float(grid.snapshots.duration.mean())), 4), count)
    return next((periods for periods in range(day, longest + 1) if count % periods == 0), day)


def resolve_scenarios(grid: Grid, scenarios: ScenarioDataset | None) -> ScenarioDataset:
    """``scenarios``, checked against the grid, or by default all of the grid's snapshots."""
    if scenarios is None:
        return ScenarioDataset(grid, default_periods(grid))
    if not isinstance(scenarios, ScenarioDataset):
        raise GridError(
            f"scenarios must be a gl.ScenarioDataset, not {type(scenarios).__name__}; "
            "its select method picks some"
        )
    if scenarios.grid is not grid:
        _compare(grid, scenarios.grid)
    return scenarios


def same_windows(scenarios: ScenarioDataset, grid: Grid) -> ScenarioDataset:
    """The same scenarios of an edited grid, without repeating the warnings about them."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", GridWarning)
        return ScenarioDataset(grid, scenarios.periods).select(scenarios.indices)


def _compare(grid: Grid, source: Grid) -> None:
    ours, theirs = scenario_data(grid)[0], scenario_data(source)[0]
    tables = {grid.series[key].table.kind for key in ours.keys() & grid.series.keys()}
    if ours.keys() != theirs.keys() or any(
        getattr(grid, kind).name != getattr(source, kind).name for kind in tables
    ):
        raise GridError(
            f"the scenarios come from another grid ({source.name!r}), with other components or "
            "series; make them with gl.ScenarioDataset(grid)"
        )
    for key, values in ours.items():
        if not np.array_equal(values, theirs[key], equal_nan=True):
            warnings.warn(
                f"the scenarios come from a grid with another {key}, and theirs is the one used",
                GridWarning,
                stacklevel=2,
            )
            return
