"""``gl.lower_bound``."""

import math
import time
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Literal, get_args

import numpy as np
from torch import Tensor

from gridlayers.bounds.duals import DualLimit
from gridlayers.bounds.objective import needs_prices
from gridlayers.bounds.relaxation import Effort, Method, Relaxation
from gridlayers.bounds.study import Study
from gridlayers.errors import GridError
from gridlayers.grid.grid import Grid
from gridlayers.grid.scenarios import ScenarioDataset
from gridlayers.layer.custom import Device
from gridlayers.losses.algebra import LossLike
from gridlayers.names import stable_name
from gridlayers.problem.decisions import Expand
from gridlayers.problem.options import check_whole, positive
from gridlayers.problem.problem import Problem
from gridlayers.problem.result import relative_gap

# By default, one program holds at most this many rows of the dispatch model.
_GROUP_ROWS = 32_000


@stable_name
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Bound:
    """An objective that no plan goes below.

    Attributes:
        value: Investment plus loss, $/h.
        capacities: The relaxation's solution, MW of every asset by kind: a start for ``gl.plan``.
        method: ``"primal"`` or ``"duality"``.
        assumptions: What the value rests on, in sentences; empty if it holds unconditionally.
        dual_limit, largest_dual: The limit assumed of the duals and the largest one seen, $/MWh;
            None if no limit is assumed.
        groups: How many programs the scenarios were split among.
    """

    value: float
    capacities: dict[str, Tensor]
    method: Literal["primal", "duality"]
    assumptions: tuple[str, ...]
    dual_limit: float | None
    largest_dual: float | None
    groups: int

    def gap(self, objective: float) -> float:
        """``(objective - value) / |objective|``: the most that a plan could be improved by."""
        return relative_gap(float(objective), self.value)

    def __repr__(self) -> str:
        return (
            f"Bound(value={self.value:.8g}, method={self.method!r}, "
            f"assumptions={self.assumptions!r})"
        )


def lower_bound(
    grid: Grid,
    loss: LossLike,
    *,
    scenarios: ScenarioDataset | None = None,
    expand: Expand = None,
    method: Method = "auto",
    known: Mapping[str, Any] | None = None,
    dual_limit: float | None = None,
    tighten: int | None = None,
    time_limit: float | None = None,
    group_size: int | None = None,
    devices: Iterable[Device] = (),
) -> Bound:
    """Bound from below the objective of every plan, by a convex relaxation.

    Args:
        loss: A weighted sum of the cost, emissions, shed and profit losses, or its CVaR.
        scenarios, expand, devices: As for ``gl.plan``.
        method: ``"primal"`` lets the planner dispatch, and assumes nothing. ``"duality"`` adds
            the market's optimality through its duals, which it assumes to be limited. ``"auto"``
            uses the second for profit, and on small problems where it gives a higher value.
        known: The capacities of a good plan. Its objective sharpens the tightening, and its duals
            are checked against the limit.
        dual_limit: $/MWh; by default ten times the largest dual or marginal cost seen.
        tighten: Rounds of bound tightening; by default as many as suit the problem's size.
        time_limit: Seconds after which tightening stops. The relaxation is still solved.
        group_size: The most scenarios in one program. Each group chooses its own capacities, so
            smaller groups are quicker and give a lower value. By default it suits the grid's size.

    Raises:
        GridError: The loss cannot be bounded, or a dual exceeds the given ``dual_limit``.
        DispatchError: No plan gives every scenario a dispatch.
    """
    if method not in get_args(Method):
        raise GridError(f"method is {method!r}; it must be 'auto', 'primal' or 'duality'")
    if needs_prices(loss) and method == "primal":
        raise GridError("a profit depends on prices, which method='primal' does not have")
    check_whole("tighten", tighten, 0)
    check_whole("group_size", group_size, 1)
    limit = DualLimit(dual_limit)
    effort = Effort(tighten, time.monotonic() + positive("time_limit", time_limit))
    problem = Problem(grid, loss, scenarios, expand, devices=devices)
    study = Study(problem)
    plans = [] if known is None else [study.decisions.checked(known)]

    count, with_duals = len(problem.scenarios), method == "duality" or needs_prices(loss)
    fitting = _GROUP_ROWS // (study.canonical.pattern.rows * (2 if with_duals else 1))
    groups = math.ceil(count / (group_size or max(fitting, 1)))
    value, sizes, limits, used = 0.0, np.zeros(len(study.decisions.start)), [], False
    # A random split makes each group resemble the whole, whatever the scenarios' order.
    for rows in np.array_split(np.random.default_rng(0).permutation(count), groups):
        share = float(problem.weight[rows].sum()) / count
        part = problem.scenarios.select(np.sort(rows))
        relaxation = Relaxation(study, part, plans, effort, groups == 1)
        found = relaxation.solve(method, limit)
        study.refuse_above(study.lowered(found.value), relaxation.cutoff)
        value, sizes = value + share * found.value, sizes + share * found.sizes
        used |= found.form.setting.dual_limit is not None
        limits += [limit.value] if len(found.form.assumed) else []

    limit.value = min(limits, default=math.inf)
    assumed = math.isfinite(limit.value)
    return Bound(
        value=study.lowered(value),
        capacities=study.decisions.capacities(study.decisions.snapped(sizes)),
        method="duality" if used else "primal",
        assumptions=limit.assumptions,
        dual_limit=limit.value if assumed else None,
        largest_dual=limit.largest if assumed else None,
        groups=groups,
    )
