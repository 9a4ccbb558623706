"""``gl.lower_bound``."""

import dataclasses
import math
import time
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, get_args

import numpy as np
from torch import Tensor

from gridlayers.bounds.duals import DualLimit
from gridlayers.bounds.groups import Groups
from gridlayers.bounds.objective import follows_cost, needs_prices
from gridlayers.bounds.relaxation import Effort, Method
from gridlayers.bounds.study import Study
from gridlayers.errors import GridError
from gridlayers.expansion.convex import ConvexProblem, growing_lines, pricing
from gridlayers.expansion.cutting import CuttingPlanes
from gridlayers.expansion.solve import solve_convex
from gridlayers.grid.grid import Grid
from gridlayers.grid.scenarios import ScenarioDataset
from gridlayers.grid.table import Array
from gridlayers.layer.custom import Device
from gridlayers.losses.algebra import LossLike
from gridlayers.names import stable_name
from gridlayers.problem.decisions import Expand
from gridlayers.problem.options import check_whole, positive
from gridlayers.problem.problem import Problem
from gridlayers.problem.ranks import join
from gridlayers.problem.result import relative_gap
from gridlayers.problem.windows import CutHorizon
from gridlayers.solvers.cutoff import OutOfTime, time_limited

IN_WINDOWS = "The horizon is cut into"
# By default a group of scenarios, solved as one program, has at most so many dispatch rows.
_GROUP_ROWS = 32_000
# Up to so many groups are quick to solve, so they are tried even after cuts have given a bound.
_FEW_GROUPS = 4
# Beyond so many free assets cuts need hundreds of passes, so those few groups become one.
_MANY_ASSETS = 1000
# The relative gaps to which a relaxation is solved by cuts on scenarios, and on groups.
_GAP, _GROUPS_GAP = 1e-4, 1e-5
# Without a time limit, the passes over groups solve programs of about so many coefficients in all.
_GROUPS_WORK, _LEAST_PASSES, _MOST_PASSES = 3e6, 4, 100


@stable_name
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Bound:
    """An objective that no plan goes below.

    Attributes:
        value: Investment plus loss, $/h.
        capacities: The relaxation's solution, MW of every asset by kind: a start for ``gl.plan``.
        method: ``"primal"`` or ``"duality"``.
        assumptions: What the value rests on, and any limits that it leaves out, in sentences.
        dual_limit, largest_dual: The limit assumed of the duals and the largest one seen, $/MWh;
            None if no limit is assumed.
        groups: How many programs the scenarios were split among.

    Example:
        >>> import gridlayers as gl
        >>> gas = gl.Generators("gas", bus="a", marginal_cost=50, extendable=True, capital_cost=10)
        >>> grid = gl.Grid(["a"], generators=gas, loads=gl.Loads("town", bus="a", demand=60))
        >>> round(gl.lower_bound(grid, gl.CostLoss()).gap(4000), 3)
        0.1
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
    distributed: bool = False,
) -> Bound:
    """Bound from below the objective of every plan, by a convex relaxation.

    Args:
        grid: As for ``gl.plan``.
        loss: A weighted sum of the cost, emissions, shed and profit losses, or its CVaR.
        scenarios, expand, devices: As for ``gl.plan``.
        method: ``"primal"`` lets the planner dispatch, and assumes nothing. ``"duality"`` adds
            the market's optimality through its duals, which it assumes to be limited. ``"auto"``
            uses the second for profit, and on small problems where it gives a higher value.
        known: The capacities of a good plan. Its objective sharpens the tightening, and its duals
            are checked against the limit.
        dual_limit: $/MWh; by default ten times the largest dual or marginal cost seen.
        tighten: Rounds of bound tightening; by default as many as suit the problem's size.
        time_limit: Seconds, set-up included, after which tightening and cuts stop. A first bound
            may take twice as long, or 15 s more; with none by then, that is an error.
        group_size: The most scenarios in one program. Cuts make the groups share their capacities.
            By default a problem too large for one program is cut scenario by scenario, with its
            free lines relaxed to a transport model.
        distributed: Share the work among the ranks of ``torch.distributed``, all of which must
            then make this call.

    Returns:
        A :class:`Bound`, whose ``value`` is in $/h.

    Raises:
        GridError: The loss cannot be bounded, or a dual exceeds the given ``dual_limit``.
        DispatchError: No plan gives every scenario a dispatch, or the bound is above a real plan.

    Example:
        >>> import gridlayers as gl
        >>> gas = gl.Generators("gas", bus="a", marginal_cost=50, extendable=True, capital_cost=10)
        >>> grid = gl.Grid(["a"], generators=gas, loads=gl.Loads("town", bus="a", demand=60))
        >>> round(gl.lower_bound(grid, gl.CostLoss()).value)
        3600
    """
    if method not in get_args(Method):
        raise GridError(f"method is {method!r}; it must be 'auto', 'primal' or 'duality'")
    if needs_prices(loss) and method == "primal":
        raise GridError("a profit depends on prices, which method='primal' does not have")
    check_whole("tighten", tighten, 0)
    check_whole("group_size", group_size, 1)
    deadline = time.monotonic() + positive("time_limit", time_limit)
    with time_limited(deadline, time_limit, "bound"), join(distributed) as ranks:
        problem = Problem(grid, loss, scenarios, expand, devices=devices, ranks=ranks)
        bound = bound_problem(
            problem,
            known=[] if known is None else [problem.decisions.checked(known)],
            deadline=deadline,
            method=method,
            dual_limit=dual_limit,
            tighten=tighten,
            group_size=group_size,
            passes=None if time_limit is None else _MOST_PASSES,
        )
    if isinstance(problem.scenarios, CutHorizon):
        windows = (
            f"{IN_WINDOWS} {len(problem.scenarios)} independent windows. A plan "
            "dispatched over all of it at once may do better."
        )
        return dataclasses.replace(bound, assumptions=(*bound.assumptions, windows))
    return bound


def bound_problem(
    problem: Problem,
    known: Sequence[Array] = (),
    deadline: float = math.inf,
    *,
    method: Method = "auto",
    dual_limit: float | None = None,
    tighten: int | None = None,
    group_size: int | None = None,
    passes: int | None = None,
) -> Bound:
    """:func:`lower_bound` of a problem, which every one of its ranks must call.

    Args:
        known: The sizes of real plans, the best one last.
        deadline: A value of ``time.monotonic()``.
        passes: The most over groups of scenarios; by default as many as fit their size.
    """
    limit, study, count = DualLimit(dual_limit), Study(problem), len(problem.scenarios)
    with_duals = needs_prices(problem.loss) or method == "duality"
    if with_duals:
        study.require_exact("a bound on a profit, or by duality,")
    method = method if study.exact else "primal"
    rows = study.canonical.pattern.rows
    few, fitting = count * rows <= _FEW_GROUPS * _GROUP_ROWS, _GROUP_ROWS // rows
    if with_duals:
        fitting //= 2
    elif few and len(study.decisions) > _MANY_ASSETS:
        fitting = count
    groups, bounds = math.ceil(count / (group_size or max(fitting, 1))), []
    start, effort = known[-1] if known else study.decisions.start, Effort(tighten, deadline, passes)
    large = (count > fitting or not study.exact) and not (with_duals or group_size or tighten)
    if large and (by_cuts := _by_scenarios(study, start, deadline)):
        bounds, effort = [by_cuts], dataclasses.replace(effort, passes=0)
    # Envelopes and the merit order can be worth more than shared capacities, and few are quick.
    relaxed = not follows_cost(problem) or growing_lines(problem)[0].any()
    if not bounds or (few and relaxed and not problem.ranks.past(deadline)):
        try:
            bounds.append(_by_groups(study, groups, method, limit, list(known), effort))
        except OutOfTime as error:
            if not bounds:
                raise
            problem.ranks.leave(error)
            return bounds[0]
    bound = max(bounds, key=lambda each: each.value)
    study.refuse_above(bound.value, study.objectives(known).min(initial=math.inf))
    return bound


def _by_scenarios(study: Study, start: Array, deadline: float) -> Bound | None:
    """The convex problem's bound; None if there is no such problem, or no feasible point."""
    problem = study.problem
    if problem.devices and growing_lines(problem)[0].any():
        return None  # A device may read the flows of the lines that transport would replace.
    if (priced := pricing(problem)) is None:
        return None
    convex = ConvexProblem(problem, priced)
    found = solve_convex(convex, _GAP, start, deadline, need_bound=True)
    if found is None or math.isinf(found.bound):
        return None
    study.refuse_above(found.bound, found.objective)
    return _bound(study, found.bound, found.sizes, len(problem.scenarios), convex.assumptions)


def _by_groups(
    study: Study, count: int, method: Method, limit: DualLimit, known: list[Array], effort: Effort
) -> Bound:
    """The relaxations of ``count`` groups of scenarios, again if they assumed too low a limit."""
    groups = Groups(study, count)
    while True:
        apart = groups.apart(method, limit, known, effort)
        value, sizes = apart.value, study.decisions.snapped(apart.sizes)
        if count > 1 and len(sizes):
            planes = CuttingPlanes(groups, study.decisions, _GROUPS_GAP, sizes)
            planes.evaluate(sizes)
            passes = np.clip(_GROUPS_WORK // max(apart.size, 1), _LEAST_PASSES, _MOST_PASSES)
            passes = int(passes) if effort.passes is None else effort.passes
            planes.run(study.problem.ranks, effort.deadline, passes=passes)
            value, sizes = max(value, planes.bound), planes.centre.sizes
        if math.isinf(apart.dual_limit):
            break
        groups.check(limit, sizes)
        if limit.largest <= apart.dual_limit:
            break
    study.refuse_above(study.lowered(value), apart.cutoff)
    bound = _bound(study, study.lowered(value), sizes, count, study.assumptions)
    if math.isfinite(apart.dual_limit):
        limit.value = apart.dual_limit
        bound = dataclasses.replace(
            bound, assumptions=limit.assumptions, dual_limit=limit.value, largest_dual=limit.largest
        )
    return dataclasses.replace(bound, method="duality") if apart.with_duals else bound


def _bound(study: Study, value: float, sizes: Array, groups: int, said: tuple[str, ...]) -> Bound:
    """A bound that assumes nothing of the duals."""
    return Bound(
        value=float(value),
        capacities=study.decisions.capacities(study.decisions.snapped(sizes)),
        method="primal",
        assumptions=said,
        dual_limit=None,
        largest_dual=None,
        groups=groups,
    )
