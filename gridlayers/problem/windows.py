"""The scenarios that a plan is made for."""

import warnings

import numpy as np

from gridlayers.errors import GridError, GridWarning
from gridlayers.grid.components import Storage
from gridlayers.grid.grid import Grid
from gridlayers.grid.scenarios import ScenarioDataset, scenario_data
from gridlayers.grid.table import Array

# The most periods times components in one default scenario: where something seasonal depends on
# its length, and where only daily storage or ramps do.
_SEASONAL_WORK, _DAILY_WORK = 500_000, 150_000
# The solver takes this many scenarios at once, so cut windows are that much shorter.
_LANES = 8


class CutHorizon(ScenarioDataset):
    """The default scenarios of a grid whose snapshots depend on one another across windows.

    Attributes:
        source: The user's grid. In ``grid``, its storage is made fit for the windows.
        note: What that changed, in words.
    """

    def __init__(self, source: Grid, periods: int, why: str) -> None:
        count = len(source.snapshots) // periods
        grid, changes = _windowed(source, periods)
        super().__init__(grid, periods)
        self.source = source
        self.note = (
            f"{why}, so its {len(source.snapshots):,} snapshots are cut into {count} independent "
            f"windows of {periods}, and all figures and bounds are for those: "
            f"{'; '.join(changes)}. Pass scenarios=gl.ScenarioDataset(grid, periods) to choose "
            "other windows"
        )
        warnings.warn(self.note, GridWarning, stacklevel=2)

    def _warn_about_storage(self) -> None:
        """The note says more."""


def components(grid: Grid) -> int:
    """The number of buses, loads and assets: a measure of the work to dispatch one period."""
    return len(grid.buses) + len(grid.loads) + sum(map(len, grid.assets.values()))


def _ramps(grid: Grid) -> bool:
    return any(
        (np.isfinite(limit) & table.active).any()
        for table in (grid.generators, grid.links)
        for limit in (table.ramp_up, table.ramp_down)
    )


def _budgeted(grid: Grid) -> bool:
    """Whether a generator has a limit on its energy."""
    plants = grid.generators
    limited = np.isfinite(plants.min_energy) | np.isfinite(plants.max_energy)
    return bool((limited & plants.active).any())


def is_seasonal(grid: Grid) -> bool:
    """Whether something ties snapshots together over more than a day."""
    units = grid.storage_units
    carries_over = (
        (units.max_hours > 24)
        | (~units.cyclic & (units.initial_state != 0))
        | np.isfinite(np.atleast_2d(units.fixed_state)).any(axis=0)
    )
    stored = (carries_over & (units.upper > 0)).any() or (grid.stores.upper > 0).any()
    return bool(stored or grid.emissions_cap is not None or grid.energy_limits or _budgeted(grid))


def _coupled(grid: Grid) -> bool:
    return is_seasonal(grid) or _ramps(grid) or bool((grid.storage_units.upper > 0).any())


def _exact(grid: Grid) -> int:
    """The length of the shortest scenarios that cut none of the ties between snapshots."""
    horizon = grid._horizon
    stored = any(
        (
            (table.upper > 0) & ~table.per_investment_period & (horizon.standing(table).sum(0) > 1)
        ).any()
        for table in (grid.storage_units, grid.stores)
    )
    shared = _budgeted(grid) or any(each.investment_period is None for each in grid.energy_limits)
    return horizon.length if stored or shared or np.ptp(horizon.sizes) else int(horizon.sizes[0])


def _day(grid: Grid) -> int:
    """Storage needs a few periods to be of any use, however long each is."""
    periods = max(round(24 / float(grid.snapshots.duration.mean())), 4)
    return min(periods, int(grid._horizon.sizes.min()))


def _windows(grid: Grid, work: int) -> list[int]:
    """The lengths from a day up that divide the horizon, within so much work."""
    longest, whole = max(work // components(grid), 24), _exact(grid)
    lengths = range(_day(grid), longest + 1)
    return [n for n in lengths if whole % n == 0 and grid._horizon.fits(n)]


def _otherwise(grid: Grid) -> int:
    """The length if none divides the horizon. Only an undivided one can have some left over."""
    return _exact(grid) if grid._horizon.is_divided else _day(grid)


def daily_periods(grid: Grid) -> int:
    """The shortest useful scenarios: a snapshot, a day, or for seasonal storage the horizon.

    Checkpoints in format 1 had these by default, so the rule must not change.
    """
    if not _coupled(grid):
        return 1
    windows, whole = _windows(grid, _SEASONAL_WORK), _exact(grid)
    return (
        whole if is_seasonal(grid) and whole in windows else min(windows, default=_otherwise(grid))
    )


def uncut_periods(grid: Grid) -> int:
    """The length of the shortest scenarios that give the same result as the whole horizon."""
    return _exact(grid) if _coupled(grid) else 1


def default_periods(grid: Grid, ranked: bool = False) -> int:
    """The whole horizon if its snapshots depend on one another, or as much as is affordable.

    Where scenarios are ``ranked`` by a measure of risk, each outcome is one.
    """
    if len(grid.outcomes) > 1 and (ranked or grid.risk_preference):
        return grid._horizon.length
    if not _coupled(grid):
        return 1
    if is_seasonal(grid):
        return max(_windows(grid, _SEASONAL_WORK), default=_otherwise(grid))
    if _exact(grid) in _windows(grid, _DAILY_WORK):
        return _exact(grid)
    days = [n for n in _windows(grid, _DAILY_WORK // _LANES) if n % _day(grid) == 0]
    return max(days, default=daily_periods(grid))


def default_scenarios(grid: Grid, several: bool = False, ranked: bool = False) -> ScenarioDataset:
    """All of the grid's snapshots; in days if ``several`` scenarios are needed, or are ``ranked``.

    A stochastic grid has several as it is.
    """
    several = (several or ranked) and len(grid.outcomes) < 2
    periods = daily_periods(grid) if several else default_periods(grid, ranked)
    whole = periods >= _exact(grid) or (
        2 * periods > len(grid.snapshots) and not grid._horizon.is_divided
    )
    if whole or not _coupled(grid):
        return ScenarioDataset(grid, periods)
    why = "this run needs several scenarios" if several else "the grid is too large to solve whole"
    return CutHorizon(grid, periods, why)


def _lifespan(grid: Grid, table: Storage, values: Array) -> Array:
    """The sum of a value of each snapshot over the time that one initial state has to last."""
    horizon = grid._horizon
    standing = horizon.standing(table)
    total = np.add.reduceat(values[: horizon.length], horizon.starts) @ standing
    total = total / np.where(table.per_investment_period, standing.sum(axis=0).clip(1), 1)
    return np.where(total > 0, total, 1.0)


def _drawn_on(grid: Grid) -> Array:
    """The names of the buses from which something can take power."""
    links, ports = grid.links, grid.ports
    backward = np.atleast_2d(links.min_output).min(axis=0) < 0
    outlets = [grid.loads.bus, grid.lines.bus0, grid.lines.bus1]
    for buses, rate, reverses in (
        (links.bus0, -links.intake, backward),
        (links.bus1, links.efficiency, backward),
        (ports.bus, ports.efficiency, backward[links.index(ports.link)]),
    ):
        outlets.append(buses[reverses | (np.atleast_2d(rate).min(axis=0) < 0)])
    return np.concatenate(outlets)


def _counted(grid: Grid, table: Storage) -> Array:
    """The storage whose running down, or filling, a limit or the emissions count."""
    named = [n for each in grid.energy_limits for kind, n, _ in each._terms() if kind == table.kind]
    return (table.emission_rate != 0) | np.isin(table.name, named)


def _windowed(grid: Grid, periods: int) -> tuple[Grid, list[str]]:
    """The grid with storage that is neither emptied nor refilled by each window of ``periods``."""
    units, stores, changes = grid.storage_units, grid.stores, []
    if (units.upper > 0).any() or (stores.upper > 0).any():
        changes.append("storage carries no energy from one window to the next")
    whole = (grid._horizon.sizes == periods).all()  # Each window is an investment period.
    loose, empty = (
        ~table.cyclic & (table.upper > 0) & ~(table.per_investment_period & whole)
        for table in (units, stores)
    )
    each = np.ones(len(grid.snapshots))
    if (fuel := loose & _counted(grid, units)).any():
        count = (_lifespan(grid, units, each) // periods).clip(1)
        grid = grid.update("storage_units", fuel, initial_state=(units.initial_state / count)[fuel])
    if (loose := loose & ~fuel).any():  # The initial energy flows in evenly instead.
        hours = _lifespan(grid, units, grid.snapshots.duration)
        inflow = units.inflow + units.initial_state.clip(0) / hours
        grid = grid.update("storage_units", loose, cyclic=True, inflow=inflow[..., loose])
    floor = np.atleast_2d(stores.min_level).max(axis=0).clip(0) * stores.start.clip(max=1e30)
    stock = empty & (stores.initial_state > floor)
    if stock.any():
        count = (_lifespan(grid, stores, each) // periods).clip(1)
        share = floor + (stores.initial_state - floor) / count
        grid = grid.update("stores", stock, initial_state=share[stock])
    # A store that nothing draws on is there to be filled, so cannot end as it began.
    empty &= ~stock & np.isin(stores.bus, _drawn_on(grid)) & ~_counted(grid, stores)
    if empty.any():
        grid = grid.update("stores", empty, cyclic=True)
    if loose.any() or empty.any():
        changes.append("storage that is not cyclic ends each window as it began it")
    if stock.any() or units.initial_state[loose | fuel].any():
        changes.append("initial energy is shared among the windows")
    if _ramps(grid):
        changes.append("ramp limits do not hold between windows")
    if grid.emissions_cap is not None:
        changes.append("each window must meet its share of the emissions cap")
    if grid.energy_limits or _budgeted(grid):
        changes.append("each window must meet its share of every limit on energy")
    return grid, changes


def resolve_scenarios(
    grid: Grid, scenarios: ScenarioDataset | None, ranked: bool = False
) -> ScenarioDataset:
    """``scenarios``, checked against the grid, or else the default ones."""
    if scenarios is None:
        return default_scenarios(grid, ranked=ranked)
    if not isinstance(scenarios, ScenarioDataset):
        raise GridError(
            f"scenarios must be a gl.ScenarioDataset, not {type(scenarios).__name__}; "
            "its select method picks some"
        )
    if grid not in (scenarios.grid, getattr(scenarios, "source", None)):
        _compare(grid, scenarios.grid)
    return scenarios


def same_windows(scenarios: ScenarioDataset, grid: Grid) -> ScenarioDataset:
    """The same scenarios of an edited grid, without repeating the warnings about them."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", GridWarning)
        return scenarios._on(grid)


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
