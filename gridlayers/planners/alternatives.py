"""Near-optimal plans: modelling to generate alternatives."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from gridlayers.errors import GridError
from gridlayers.grid.grid import Grid
from gridlayers.grid.scenarios import ScenarioDataset
from gridlayers.grid.sectors import homes, technology_label, units
from gridlayers.grid.table import Array
from gridlayers.layer.custom import Device
from gridlayers.losses.algebra import LossLike, market_loss
from gridlayers.names import stable_name
from gridlayers.planners.extremes import Extremes
from gridlayers.problem.decisions import Expand, by_kind, free_assets
from gridlayers.problem.options import check_number, check_whole
from gridlayers.problem.problem import Problem, compares_scenarios
from gridlayers.problem.result import Plan
from gridlayers.problem.windows import uncut_periods
from gridlayers.solvers.choice import SolverName

# An end is exact if its bound is within this share of it, or of the optimum if that is greater.
# A group counts as having at least the second share of its natural size.
_EXACT, _SMALL = 2e-3, 0.01
# Plans are alike if they differ by less than this share of the ranges.
_ALIKE = 0.01


@stable_name
@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Alternatives:
    """Plans whose objective is within a budget, and how far they let each group's capacity vary.

    Attributes:
        slack, budget: The share by which they may cost more than the optimum, and that in $/h.
        plans: By name: the ``"optimum"``, and then those such as ``"least wind"`` or ``"plan 1"``.
        capacities: A row for each of the plans: its ``objective``, and each group's capacity.
        ranges: A row for each group: its ``unit``, and its ``least``, ``optimum`` and ``most``
            capacity in the plans found. No plan within the budget has less than ``lower_bound`` or
            more than ``upper_bound``. It is ``exact`` if both are met to 0.2%, the first
            of them as a share of the optimum.

    Example:
        >>> import gridlayers as gl
        >>> gas = gl.Generators("gas", bus="a", extendable=True, capital_cost=10, carrier="gas")
        >>> grid = gl.Grid(["a"], generators=gas, loads=gl.Loads("town", bus="a", demand=60))
        >>> gl.alternatives(grid, 0.1).capacities["gas"].round(1).to_dict()
        {'optimum': 60.0, 'least gas': 59.9, 'most gas': 66.0}
    """

    slack: float
    budget: float
    plans: dict[str, Plan]
    capacities: pd.DataFrame
    ranges: pd.DataFrame


def alternatives(
    grid: Grid,
    slack: float = 0.05,
    *,
    groups: Iterable[str] | Mapping[str, Any] | None = None,
    count: int | None = None,
    seed: int = 0,
    loss: LossLike | None = None,
    scenarios: ScenarioDataset | None = None,
    expand: Expand = None,
    solver: SolverName = "auto",
    devices: Iterable[Device] = (),
) -> Alternatives:
    """Find the least and the most capacity of each group among the plans near the least cost.

    Every plan is dispatched, and keeps to the budget. On a convex problem the ranges are proved.
    On any other they are those that the descent found, and the true ones may be wider.

    Args:
        grid, expand, solver, devices: As for :func:`plan`.
        slack: The share by which a plan's objective may exceed the least.
        groups: Carriers, or ``{label: carriers}``, or ``{label: {kind: names}}``. By default each
            technology that has free assets, unless some of them cost nothing and have no limit.
        count: Return up to this many plans that lie far apart, in place of each group's two.
        seed: For the directions in which those are sought.
        loss: By default what the market minimises: the cost, and any payments for emissions.
        scenarios: By default the whole horizon.

    Returns:
        The :class:`Alternatives`.

    Example:
        >>> import gridlayers as gl
        >>> plants = gl.Generators(
        ...     ["gas", "wind"], bus="a", carrier=["gas", "wind"], extendable=True,
        ...     capital_cost=[10, 60], marginal_cost=[40, 0],
        ... )
        >>> grid = gl.Grid(["a"], generators=plants, loads=gl.Loads("town", bus="a", demand=100))
        >>> gl.alternatives(grid, 0.05).ranges[["least", "most"]].round().values
        array([[ 75., 125.],
               [  0.,  25.]])
    """
    check_number("slack", "None" if slack is None else slack, positive=True)
    check_whole("count", count, 1)
    check_whole("seed", "None" if seed is None else seed, 0)
    if not any(mask.any() for mask in free_assets(grid, expand).values()):
        raise GridError("no asset is free, so there are no alternatives")
    loss = market_loss(grid) if loss is None else loss
    if scenarios is None and not compares_scenarios(loss):
        scenarios = ScenarioDataset(grid, uncut_periods(grid))
    problem = Problem(grid, loss, scenarios, expand, solver=solver, devices=devices)
    members, unit = _groups(problem, groups)
    decisions, masks = problem.decisions, np.array(list(members.values()))
    rows = masks[:, decisions.rows].astype(float)
    fixed = np.where(masks, decisions.everything, 0.0).sum(axis=1) - rows @ decisions.start

    search = Extremes(problem, slack)
    plans, bounds = {"optimum": search.optimum}, np.zeros((2, len(rows)))
    small, spare = _SMALL * rows @ decisions.scale, search.budget - search.optimum.objective
    built = np.maximum(rows @ decisions.flat(search.optimum.capacities), small)
    for at, (label, row) in enumerate(zip(members, rows, strict=True)):
        # However cheap a group is, doing without it must weigh as much as the money to spare.
        cost = _rate(decisions.cost, row)
        for side, (name, rate) in enumerate(
            (("least", max(cost, spare / built[at])), ("most", -cost))
        ):
            plans[f"{name} {label}"], bound = search.least(rate * row)
            bounds[side, at] = bound / rate + fixed[at]

    def totals() -> pd.DataFrame:
        sizes = np.array([decisions.flat(each.capacities) for each in plans.values()])
        return pd.DataFrame(sizes @ rows.T + fixed, pd.Index(plans, name="plan"), list(members))

    width = np.maximum(np.ptp(totals().to_numpy(), axis=0), small)
    for number, direction in enumerate(_directions(len(rows), count or 0, seed)):
        weights = (direction / width) @ rows
        if weights.any():
            size = np.abs(weights) @ decisions.scale / ((weights != 0) @ decisions.scale)
            plans[str(number)] = search.least(weights * _rate(decisions.cost, weights) / size)[0]
    table = totals()
    least, most = table.min(), table.max()
    sizes = np.maximum([table.loc["optimum"], most], small)
    ranges = {"unit": unit, "least": least, "optimum": table.loc["optimum"], "most": most}
    ranges |= {"lower_bound": bounds[0], "upper_bound": bounds[1]}
    ranges["exact"] = (np.abs(bounds - [least, most]) <= _EXACT * sizes).all(axis=0)
    table.insert(0, "objective", [each.objective for each in plans.values()])
    if count is not None:
        table = table.iloc[_far_apart(table.to_numpy()[:, 1:] / width, count)]
        names = ["optimum", *(f"plan {number}" for number in range(1, len(table)))]
        plans = {name: plans[old] for name, old in zip(names, table.index, strict=True)}
        table.index = pd.Index(names, name="plan")
    return Alternatives(
        slack=slack,
        budget=search.budget,
        plans=plans,
        capacities=table,
        ranges=pd.DataFrame(ranges).rename_axis("group"),
    )


def _rate(cost: Array, weights: Array) -> float:
    """A typical capital cost of the weighted assets, or else of all; $/h per MW."""
    positive = (cost[(cost > 0) & among] for among in (weights != 0, True))
    return next((float(np.median(some)) for some in positive if len(some)), 1.0)


def _groups(problem: Problem, groups: Any) -> tuple[dict[str, Array], list[str]]:
    """Each group as a mask of all assets, kind after kind; and the units of their capacities."""
    grid, decisions = problem.grid, problem.decisions
    tables = grid.assets.values()
    kind = np.concatenate([np.full(len(table), table.kind) for table in tables])
    carrier = np.concatenate([table.carrier for table in tables])
    unit, home = (np.concatenate([f(grid, k) for k in grid.assets]) for f in (units, homes))
    free, endless = np.zeros((2, len(kind)), dtype=bool)
    # An asset that is never in service is not paid for, and has no effect.
    serves = np.concatenate([grid._horizon.standing(table).any(axis=0) for table in tables])
    free[decisions.rows] = decisions.lower < decisions.upper
    endless[decisions.rows] = (decisions.cost <= 0) & np.isinf(decisions.upper)
    counted = serves & np.isfinite(decisions.everything)

    def chosen(given: Any) -> Array:
        if isinstance(given, Mapping):
            mask = np.zeros(len(kind), dtype=bool)
            for key, names in by_kind(given).items():
                mask[np.flatnonzero(kind == key)[grid.assets[key].index(names)]] = True
            return mask
        wanted = (
            list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
        )
        for missing in (name for name in wanted if name not in carrier.tolist()):
            known = sorted(set(carrier[free].tolist()))
            raise GridError(f"no asset has the carrier {missing!r}; the free ones have {known}")
        return np.isin(carrier, wanted)

    if groups is None:
        label = np.array(list(map(technology_label, kind, carrier, home)))
        members = {}
        for first in np.flatnonzero(free & counted):
            own = (label == label[first]) & counted
            short = carrier[first] and (label[carrier == carrier[first]] == label[first]).all()
            if not (own & endless).any():
                members[str(carrier[first] if short else label[first])] = own
    else:
        if not isinstance(groups, Mapping):
            several = isinstance(groups, Iterable) and not isinstance(groups, str)
            groups = {name: name for name in (groups if several else [groups])}
        members = {str(label): chosen(given) & counted for label, given in groups.items()}
    if not members or "objective" in members:
        raise GridError("give some groups of assets with a capital cost, none named 'objective'")
    for name, own in members.items():
        if not (own & free).any():
            raise GridError(f"the group {name!r} has no asset that is free to change")
        if len(found := sorted(set(unit[own].tolist()))) > 1:
            raise GridError(f"the group {name!r} adds {' to '.join(found)}; give {{kind: names}}")
        for asset in np.flatnonzero((own & endless)[decisions.rows]).tolist():
            raise GridError(
                f"the group {name!r} has no most, since {decisions.describe(asset)} has neither a "
                "capital_cost nor a max_capacity"
            )
    return members, [str(unit[own][0]) for own in members.values()]


def _directions(size: int, count: int, seed: int) -> Array:
    """Unit vectors far from one another and from the axes, out of many random ones."""
    pool = np.random.default_rng(seed).normal(size=(50 * count, size))
    pool /= np.linalg.norm(pool, axis=1, keepdims=True)
    points = np.vstack([np.eye(size), -np.eye(size), pool])
    return points[_far_apart(points, count, given=2 * size)[2 * size :]]


def _far_apart(points: Array, count: int, given: int = 1) -> list[int]:
    """The first ``given`` points, and up to ``count`` more, each the furthest from those before."""
    taken = list(range(given))
    distance = np.min([np.linalg.norm(points - points[each], axis=1) for each in taken], axis=0)
    while len(taken) < given + count and distance.max() > _ALIKE:
        taken.append(int(distance.argmax()))
        distance = np.minimum(distance, np.linalg.norm(points - points[taken[-1]], axis=1))
    return taken
