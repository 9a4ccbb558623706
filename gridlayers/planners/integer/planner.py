"""``gl.plan_integer``."""

import math
import time
import warnings
from collections.abc import Callable, Iterable
from functools import partial
from numbers import Real
from typing import Literal

import numpy as np

from gridlayers.bounds.bound import Bound, bound_problem
from gridlayers.bounds.duals import DualLimit
from gridlayers.bounds.objective import elementary, needs_prices
from gridlayers.bounds.relaxation import Method
from gridlayers.bounds.study import Study
from gridlayers.errors import GridError, GridWarning
from gridlayers.grid.grid import Grid
from gridlayers.grid.scenarios import ScenarioDataset
from gridlayers.grid.table import Array
from gridlayers.layer.custom import Device
from gridlayers.losses.algebra import LossLike
from gridlayers.planners.integer.exact import Prover
from gridlayers.planners.integer.search import Search
from gridlayers.planners.integer.units import Units
from gridlayers.planners.plan import plan
from gridlayers.problem.advice import advised
from gridlayers.problem.decisions import Expand
from gridlayers.problem.options import check_whole, positive
from gridlayers.problem.problem import Problem
from gridlayers.problem.result import Plan
from gridlayers.problem.windows import same_windows
from gridlayers.solvers.cutoff import OutOfTime, TimeLimitError, time_limited

Descend = Callable[[Array, Array], Array]

# The share of the time limit after which the first relaxation adds no more cuts.
_RELAXATION_SHARE = 0.25


def plan_integer(
    grid: Grid,
    loss: LossLike,
    *,
    scenarios: ScenarioDataset | None = None,
    expand: Expand = None,
    method: Literal["round", "exact"] = "round",
    seed: int = 0,
    steps: int | None = 150,
    time_limit: float | None = 600.0,
    gap: float = 1e-6,
    dual_limit: float | None = None,
    devices: Iterable[Device] = (),
) -> Plan:
    """Plan with each asset that has a ``unit_size`` at a multiple of it. Others stay divisible.

    The plan carries a ``lower_bound`` and a ``gap`` whenever the loss can be bounded. Ctrl-C
    returns the best plan so far, if there is one.

    Args:
        grid, loss, scenarios, expand, devices: As for ``gl.plan``.
        method: ``"round"`` rounds continuous plans at random, then adds, drops and swaps units
            while that helps; it takes any loss. ``"exact"`` solves the mixed-integer program with
            HiGHS; it takes the losses that ``gl.lower_bound`` does.
        seed: For the rounding and the search.
        steps: Of each gradient descent: the one that is rounded, and those that fit the divisible
            assets to the units. None lets ``gl.plan`` choose.
        time_limit: Seconds, set-up included, after which the search or the branching stops with
            the best plan so far; None for no limit. Work under way ends as in ``gl.plan``.
        gap: The ``(objective - bound) / |objective|`` at which ``"exact"`` stops.
        dual_limit: As for ``gl.lower_bound``.

    Returns:
        A :class:`Plan`.

    Example:
        >>> import gridlayers as gl
        >>> plan = gl.plan_integer(gl.cases.garver(), 100 * gl.ShedLoss(), method="exact")
        >>> round(plan.investment_cost)
        110
    """
    if method not in ("round", "exact"):
        raise GridError(f"method is {method!r}; it must be 'round' or 'exact'")
    if not (isinstance(gap, Real) and 0 <= gap < math.inf):
        raise GridError(f"gap is {gap!r}; it must be a finite number of at least 0")
    check_whole("seed", "None" if seed is None else seed, 0)
    check_whole("steps", steps, 0)
    seconds, limit = positive("time_limit", time_limit), DualLimit(dual_limit)
    deadline = time.monotonic() + seconds
    if method == "exact":
        elementary(loss)
    with time_limited(deadline, time_limit):
        problem = Problem(grid, loss, scenarios, expand, devices=devices)
        study = Study(problem)
        search = Search(Units(study), seed, deadline)

        descend = partial(_descended, study, seed=seed, steps=steps, deadline=deadline)
        prover = Prover(search, gap, limit, lambda: _polish(search, descend))
        search.begin()
        relaxed = None
        try:
            relaxed = _relaxed(study, dual_limit, time.monotonic() + _RELAXATION_SHARE * seconds)
            fractional = [] if relaxed is None else [study.decisions.flat(relaxed.capacities)]
            if method == "round":
                reason = _round(search, fractional, descend)
            else:
                search.improve(search.roundings(fractional), thorough=False)
                reason = prover.run()
        except (KeyboardInterrupt, OutOfTime) as error:
            if math.isinf(search.value):
                raise
            reason = "time limit" if isinstance(error, OutOfTime) else "interrupted"
    bound, assumptions = prover.bound, prover.assumptions
    if relaxed is not None and relaxed.value > bound:
        bound, assumptions = relaxed.value, relaxed.assumptions
    if math.isfinite(bound):
        study.refuse_above(bound, search.value)
    found = problem.plan(
        study.decisions.capacities(search.best),
        figures=search.figures,
        stop_reason=reason,
        history=search.history,
        lower_bound=bound if math.isfinite(bound) else None,
        assumptions=assumptions,
    )
    return advised(problem, found)


def _round(search: Search, fractional: list[Array], descend: Descend) -> str:
    """Round the continuous plans, search from the results, and say why the search ended."""
    start = search.units.study.decisions.start
    fractional = [*fractional, descend(np.ones(len(start), dtype=bool), start)]
    search.improve(search.roundings(fractional), thorough=True)
    if _polish(search, descend):
        search.improve([search.best], thorough=False)
    return search.interruption or "local optimum"


def _relaxed(study: Study, dual_limit: float | None, deadline: float) -> Bound | None:
    """The quickest bound on the continuous problem; None if its loss or devices allow none."""
    problem = study.problem
    try:
        prices = needs_prices(problem.loss)
        study.market(problem.scenarios.select([0]))
    except GridError:
        return None
    if prices and not study.exact:
        return None
    method: Method = "duality" if prices else "primal"
    return bound_problem(problem, (), deadline, method=method, dual_limit=dual_limit, tighten=0)


def _descended(
    study: Study, free: Array, start: Array, seed: int, steps: int | None, deadline: float
) -> Array:
    """The capacities that ``gl.plan`` reaches from ``start`` by changing the ``free`` ones."""
    problem, grid = study.problem, study.problem.grid
    sizes, held = study.decisions.capacities(start), study.decisions.capacities(1.0 * ~free)
    for kind, mask in problem.decisions.free.items():
        pinned = mask & (held[kind].numpy() > 0)
        if pinned.any():
            size = sizes[kind].numpy()[pinned]
            grid = grid.update(kind, pinned, **_pinned(grid, kind, pinned, size))  # type: ignore[arg-type]
    # Half of the time left, since the plan is still to be rounded or proved.
    seconds = max(deadline - time.monotonic(), 1e-9) / 2
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", GridWarning)  # They are about a plan that no user sees.
        try:
            found = plan(
                grid,
                problem.loss,
                scenarios=same_windows(problem.scenarios, grid),
                expand=problem.expand,
                time_limit=seconds if math.isfinite(seconds) else None,
                start=sizes,
                seed=seed,
                steps=steps,
                distributed=False,
                devices=problem.devices,
            )
        except TimeLimitError:
            return start
    if found.stop_reason == "interrupted":
        raise KeyboardInterrupt
    return np.where(free, study.decisions.flat(found.capacities), start)


def _pinned(grid: Grid, kind: str, rows: Array, size: Array) -> dict[str, Array]:
    """Attributes that hold some assets at a size."""
    # A line's reference capacity follows its starting capacity unless it is given.
    reference = {"reference_capacity": grid.lines.reference[rows]} if kind == "lines" else {}
    return {"min_capacity": size, "max_capacity": size, **reference}


def _polish(search: Search, descend: Descend) -> bool:
    """Fit the best plan's divisible capacities to its units, and say whether that helped."""
    units, before = search.units, search.value
    divisible = ~units.whole & (units.box.high > units.box.low)
    if divisible.any() and math.isfinite(before) and time.monotonic() < search.deadline:
        search.evaluate([descend(divisible, search.best)])
    return search.value < before
