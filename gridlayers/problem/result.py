"""A finished plan: its figures, its table, its summary and its file."""

import dataclasses
import math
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

_EXPLANATIONS = {
    "stationary": "no direction within the bounds improves the objective",
    "stalled": "the best objective has stopped improving",
    "step limit": "more steps may improve the plan",
    "gap": "the plan is within the wanted gap of the lower bound",
    "interrupted": "this is the best plan found until then",
    "infeasible": "every further step left a scenario without a dispatch",
    "nothing to expand": "no asset of the chosen kinds is extendable",
}
_HOURS_A_YEAR = 8760


def relative_gap(objective: float, bound: float) -> float:
    """How far ``objective`` lies above ``bound``, as a share of its own size."""
    if objective <= bound:
        return 0.0
    return (objective - bound) / abs(objective) if 0 < abs(objective) < math.inf else math.inf


@stable_name
@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Plan:
    """What to build. ``print(plan)`` summarises it.

    Figures are exact, weighted means over all the scenarios planned for.

    Attributes:
        capacities: MW (MWh for stores) of every asset, by kind.
        objective: Investment plus loss, $/h.
        investment_cost: $/h.
        cost, emissions, shed: Of the dispatch: $/h, t/h and MW unserved.
        baseline: ``objective``, ``cost``, ``emissions`` and ``shed`` with nothing built; None if
            the grid cannot be dispatched so.
        history: The objective at each step; with minibatches, an estimate of it.
        stop_reason: Why the search ended.
        lower_bound: No plan has a lower objective, $/h; None if no bound was computed.
        assumptions: What the bound rests on, in sentences; empty if it holds unconditionally.
        dispatches, fallbacks: Scenarios that this process solved for the plan, and how many of
            them needed a slower solver.
        grid_name, fingerprint: Those of the grid.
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

    def __post_init__(self) -> None:
        # A plan saved before a kind of asset existed has none of that kind.
        none = torch.zeros(0, dtype=torch.float64)
        by_kind = {kind: self.capacities.get(kind, none) for kind in ASSET_KINDS}
        object.__setattr__(self, "capacities", by_kind)

    def __setstate__(self, state: dict[str, Any]) -> None:
        type(self).__init__(self, **state)

    @property
    def gap(self) -> float | None:
        """``(objective - lower_bound) / |objective|``; None without a bound."""
        return None if self.lower_bound is None else relative_gap(self.objective, self.lower_bound)

    def to_pandas(self) -> pd.DataFrame:
        """A row per asset: kind, name, carrier, unit, start, planned, added, investment ($/h)."""
        return pd.DataFrame(self._table)

    def to_csv(self, path: files.PathLike) -> None:
        """Write :meth:`to_pandas`'s table."""
        write_csv(self.to_pandas(), path)

    def save(self, path: files.PathLike) -> None:
        """Write the plan, atomically, for :func:`load_plan`."""
        files.write(path, "plan", plan_content(self))

    def summary(self) -> str:
        """The plan's figures beside those of building nothing, and what it builds."""
        lines = [f"Plan for {_printable(self.grid_name)}", "", *self._figures(), ""]
        lines += [*self._built(), ""]
        if self.lower_bound is not None:
            lines.append(f"Lower bound: {self.lower_bound:,.1f} $/h (gap {self.gap:.2%})")
            lines += [f"  {_printable(assumption)}" for assumption in self.assumptions]
        why = _EXPLANATIONS.get(self.stop_reason)
        steps = f" after {len(self.history)} steps" if self.history else ""
        lines.append(f"Stopped{steps}: {self.stop_reason}" + (f" ({why})" if why else ""))
        return "\n".join(lines)

    def _figures(self) -> list[str]:
        before = {"investment_cost": 0.0, **self.baseline} if self.baseline else {}
        lines = [f"{'':<20}{'nothing built':>15}{'planned':>15}"]
        for label, key in (
            ("Objective ($/h)", "objective"),
            ("Investment ($/h)", "investment_cost"),
            ("Dispatch cost ($/h)", "cost"),
            ("Emissions (t/h)", "emissions"),
            ("Unserved load (MW)", "shed"),
        ):
            old = _number(before[key]) if before else "infeasible"
            lines.append(f"{label:<20}{old:>15}{_number(getattr(self, key)):>15}")
        return lines

    def _built(self) -> list[str]:
        table = self.to_pandas()
        changed = table[table["added"].abs() >= 0.05]
        if changed.empty:
            return ["Nothing is built."]
        lines = [f"{'Built':<28}{'assets':>7}{'added':>16}{'M$/year':>12}"]
        for (kind, carrier, unit), rows in changed.groupby(["kind", "carrier", "unit"], sort=False):
            label = kind.replace("_", " ") + (f", {_printable(carrier)}" if carrier else "")
            yearly = rows["investment"].sum() * _HOURS_A_YEAR / 1e6
            added = f"{_number(rows['added'].sum()):>12} {unit:<3}"
            lines.append(f"{label:<28}{len(rows):>7}{added}{yearly:>12,.2f}")
        return lines

    __str__ = summary

    def __repr__(self) -> str:
        return (
            f"Plan({self.grid_name!r}, objective={self.objective:.8g}, "
            f"investment_cost={self.investment_cost:.8g}, stop_reason={self.stop_reason!r})"
        )


def _number(value: float) -> str:
    return f"{round(value, 1) + 0.0:,.1f}"


def _printable(text: str) -> str:
    """Names come from files, and must not steer the terminal."""
    return "".join(character if character.isprintable() else "?" for character in text)


def plan_content(plan: Plan) -> dict[str, Any]:
    """What a file holds of a plan."""
    return {field.name.lstrip("_"): getattr(plan, field.name) for field in dataclasses.fields(plan)}


def check_fingerprint(path: files.PathLike, plan: Plan, grid: Grid) -> None:
    """Refuse a file that was made for another grid."""
    if plan.fingerprint != grid.fingerprint:
        raise GridError(
            f"{path} was made for another grid ({plan.grid_name!r}): its fingerprint differs from "
            f"that of {grid.name!r}. Any change to the data or to shed_cost changes it"
        )


def plan_from(path: files.PathLike, content: Any) -> Plan:
    """The plan that :func:`plan_content` described; fields newer than the file take defaults."""
    try:
        keys = {field.name: field.name.lstrip("_") for field in dataclasses.fields(Plan)}
        plan = Plan(**{name: content[key] for name, key in keys.items() if key in content})
        if torch.cat([plan.capacities[k] for k in ASSET_KINDS]).tolist() != plan._table["planned"]:
            raise ValueError("its capacities and its table disagree")
    except (AttributeError, KeyError, TypeError, ValueError, RuntimeError) as error:
        raise GridError(f"{path} is corrupt: it holds no whole plan ({error})") from None
    return plan


def load_plan(path: files.PathLike, grid: Grid | None = None) -> Plan:
    """Read a saved plan, or the best plan in a checkpoint. Nothing in the file is executed.

    Args:
        grid: If given, a plan made for any other grid is refused.
    """
    kind, content = files.read(path, "plan", "checkpoint")
    plan = plan_from(path, content if kind == "plan" else content.get("plan"))
    if grid is not None:
        check_fingerprint(path, plan, grid)
    return plan
