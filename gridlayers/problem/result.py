"""A finished plan: its figures, its table, its summary and its file."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from gridlayers.errors import GridError
from gridlayers.grid.grid import Grid
from gridlayers.grid.kinds import ASSET_KINDS
from gridlayers.io.tables import write_csv
from gridlayers.names import stable_name
from gridlayers.problem import files
from gridlayers.problem.prices import LongRunPrices
from gridlayers.problem.summary import by_investment_period, summarise


def relative_gap(objective: float, bound: float) -> float:
    """How far ``objective`` lies above ``bound``, as a share of its own size."""
    if objective <= bound:
        return 0.0
    return (objective - bound) / abs(objective) if 0 < abs(objective) < math.inf else math.inf


def exceeds(bound: float, objective: float) -> bool:
    """Whether ``bound`` lies above a plan's objective by more than a solver's error."""
    return bound > objective + 1e-6 * (abs(objective) + 1)


@stable_name
@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Plan:
    """What to build. ``print(plan)`` summarises it.

    Figures are exact, weighted means over all the scenarios planned for.

    Attributes:
        capacities: MW (MWh for stores) of every asset, by kind.
        objective: Investment plus loss, $/h.
        investment_cost: $/h.
        cost, emissions, shed: Of the dispatch: $/h, t/h and MW unserved, of all carriers together.
        emissions_price: The grid's, $/t. The cost leaves out the :attr:`emissions_payment`.
        baseline: ``objective``, ``cost``, ``emissions`` and ``shed`` with nothing built; None if
            the grid cannot be dispatched so.
        history: The objective at each step; with minibatches, an estimate of it. The joint
            method's iterates need not be feasible, so theirs can lie below the bound. With
            targets it is the augmented Lagrangian.
        stop_reason: Why the search ended.
        lower_bound: No plan that meets the targets has a lower objective, $/h; None if no bound
            was computed, or a target is missed.
        assumptions: What the bound rests on, in sentences; empty if it holds unconditionally.
        dispatches, fallbacks: Scenarios that this process solved for the plan, and how many of
            them needed a slower solver.
        grid_name, fingerprint: Those of the grid.
        method: ``"joint"``, ``"cuts"`` or ``"gradient"`` for a plan that ``gl.plan`` made;
            otherwise None.
        method_reason: Why that method was taken.
        notes: The warnings that bear on what the plan means, in sentences.

    Example:
        >>> import gridlayers as gl
        >>> gas = gl.Generators("gas", bus="a", marginal_cost=50, extendable=True, capital_cost=10)
        >>> grid = gl.Grid(["a"], generators=gas, loads=gl.Loads("town", bus="a", demand=60))
        >>> gl.plan(grid, gl.CostLoss()).to_pandas()[["name", "added", "investment"]].round(1)
          name  added  investment
        0  gas   60.0       600.0
    """

    capacities: dict[str, Tensor]
    objective: float
    investment_cost: float
    cost: float
    emissions: float
    shed: float
    baseline: dict[str, float] | None
    history: list[float]
    stop_reason: str
    lower_bound: float | None
    assumptions: tuple[str, ...]
    dispatches: int
    fallbacks: int
    grid_name: str
    fingerprint: str
    # The columns of to_pandas(), kept so that a loaded plan needs no grid.
    _table: dict[str, list[Any]]
    # A field that is added needs a default, which is what older files are read with.
    method: str | None = None
    notes: tuple[str, ...] = ()
    # More columns, for the summary: see Problem.plan.
    _limits: dict[str, list[Any]] = dataclasses.field(default_factory=dict)
    # By investment period, which assets are in service.
    _in_service: dict[int, list[bool]] = dataclasses.field(default_factory=dict)
    # Unless all load is electric: what each sector sheds, with nothing built and as planned.
    _unserved: dict[str, list[float]] = dataclasses.field(default_factory=dict)
    method_reason: str | None = None
    _prices: LongRunPrices = dataclasses.field(default_factory=LongRunPrices)
    emissions_price: float = 0.0
    # The convex problem as plain data, from which expansion/sensitivities.py poses it again.
    _posed: dict[str, Any] = dataclasses.field(default_factory=dict)
    # The rows of the table of targets.
    _targets: list[dict[str, Any]] = dataclasses.field(default_factory=list)
    # This needs the grid, so it is not saved.
    _sensitivities: Callable[[float | None], pd.DataFrame] | None = None

    def __post_init__(self) -> None:
        # A plan saved before a kind of asset existed has none of that kind.
        none = torch.zeros(0, dtype=torch.float64)
        by_kind = {kind: self.capacities.get(kind, none) for kind in ASSET_KINDS}
        object.__setattr__(self, "capacities", by_kind)
        if isinstance(self._prices, dict):
            object.__setattr__(self, "_prices", LongRunPrices(self._prices))

    def __getstate__(self) -> dict[str, Any]:
        state = {name: value for name, value in vars(self).items() if name != "_sensitivities"}
        return state | {"_prices": self._prices.saved()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        type(self).__init__(self, **state)

    @property
    def gap(self) -> float | None:
        """``(objective - lower_bound) / |objective|``; None without a bound."""
        return None if self.lower_bound is None else relative_gap(self.objective, self.lower_bound)

    @property
    def targets(self) -> pd.DataFrame:
        """A row for each target: its ``limit``, ``value``, ``multiplier``, and if it is ``met``.

        A multiplier estimates the $/h that easing the limit by one unit would save. It is NaN
        unless all targets are met.
        """
        columns = ["target", "limit", "value", "multiplier", "met"]
        return pd.DataFrame(self._targets, columns=columns).set_index("target")

    @property
    def emissions_payment(self) -> float:
        """$/h that emitters pay at the grid's ``emissions_price``."""
        return self.emissions_price * self.emissions

    @property
    def long_run_prices(self) -> pd.DataFrame:
        """The multipliers of the expansion problem in $/MWh, as snapshots by buses.

        At these prices every asset that is built inside its bounds just recovers its cost, to about
        the plan's gap. A dispatch at the planned capacities sits on steps of the supply curve, so
        its own prices are ambiguous. If the plan's method did not find the multipliers, the first
        read solves for them.

        Raises:
            GridError: The problem is not convex.
        """
        return self._prices.table()

    @property
    def limit_prices(self) -> pd.Series:
        """What easing each limit by one unit would save, from the same multipliers.

        ``"emissions_cap"`` is the carbon price in $/t, beyond any ``emissions_price``. An energy
        limit has ``"<name> max"`` or ``"<name> min"``, in $ per unit of it. So has a capacity
        limit, in $/h per unit.
        """
        return self._prices.limits()

    def sensitivities(self, smoothing: float | None = None) -> pd.DataFrame:
        """How the total cost and each free asset's capacity answer to each assumption.

        The rows are every free asset's capital cost, each generator's marginal cost, each load's
        mean demand in MW, and the limits, all in the grid's units. The column ``"total cost"`` is
        exact, in $/h. The others are in MW, and smoothed as in :class:`ExpansionLayer`. This
        solves the problem again. Under a CVaR, the total cost is the objective with that risk.

        Raises:
            GridError: The problem is not convex, or the plan was loaded without its grid.
        """
        if self._sensitivities is None:
            raise GridError(
                "sensitivities need the grid: take a plan from gl.plan, or from "
                "gl.load_plan(path, grid)"
            )
        return self._sensitivities(smoothing)

    def to_pandas(self) -> pd.DataFrame:
        """A row per asset: kind, name, carrier, unit, start, planned, added, investment ($/h)."""
        return pd.DataFrame(self._table)

    def by_investment_period(self) -> pd.DataFrame:
        """The capacity in service: a row for each technology, and a column for each period's year.

        Rows are labelled by kind, carrier, sector (the carrier of the buses) and unit, which as a
        rule is MW or MWh. So ``plan.by_investment_period().loc["generators", 2040]`` is the MW of
        each kind of plant in 2040.
        """
        if not self._in_service:
            raise GridError("the plan's grid has no investment periods; use to_pandas()")
        return by_investment_period(self)

    def to_csv(self, path: files.PathLike) -> None:
        """Write :meth:`to_pandas`'s table."""
        write_csv(self.to_pandas(), path)

    def save(self, path: files.PathLike) -> None:
        """Write the plan, atomically, for :func:`load_plan`."""
        files.write(path, "plan", plan_content(self))

    def summary(self) -> str:
        """The plan's figures beside those of building nothing, and what it changes."""
        return summarise(self)

    __str__ = summary

    def __repr__(self) -> str:
        return (
            f"Plan({self.grid_name!r}, objective={self.objective:.8g}, "
            f"investment_cost={self.investment_cost:.8g}, stop_reason={self.stop_reason!r})"
        )


def plan_content(plan: Plan) -> dict[str, Any]:
    """What a file holds of a plan."""
    return {name.lstrip("_"): value for name, value in plan.__getstate__().items()}


def check_fingerprint(path: files.PathLike, name: str, fingerprint: str, grid: Grid) -> None:
    """Refuse a file that was made for another grid."""
    if fingerprint != grid.fingerprint:
        raise GridError(
            f"{path} was made for another grid ({name!r}): its fingerprint differs from "
            f"that of {grid.name!r}. Any change to the data or to shed_cost changes it"
        )


def plan_from(path: files.PathLike, content: Any) -> Plan:
    """The plan that :func:`plan_content` described; fields newer than the file take defaults."""
    try:
        keys = {field.name: field.name.lstrip("_") for field in dataclasses.fields(Plan)}
        del keys["_sensitivities"]
        plan = Plan(**{name: content[key] for name, key in keys.items() if key in content})
        if torch.cat([plan.capacities[k] for k in ASSET_KINDS]).tolist() != plan._table["planned"]:
            raise ValueError("its capacities and its table disagree")
    except (AttributeError, KeyError, TypeError, ValueError, RuntimeError) as error:
        raise GridError(f"{path} is corrupt: it holds no whole plan ({error})") from None
    return plan
