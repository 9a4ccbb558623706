"""``gl.plan_ipopt``: the non-convex strong-duality program, solved locally by Ipopt."""

import math
import threading
import time
from collections.abc import Iterable, Mapping
from functools import partial
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from gridlayers.bounds.formulation import Formulation, Setting, Sizes
from gridlayers.bounds.objective import elementary, formulate
from gridlayers.bounds.program import Affine, Program, Ranged, stack
from gridlayers.bounds.study import Study
from gridlayers.errors import require
from gridlayers.grid.grid import Grid
from gridlayers.grid.scenarios import ScenarioDataset
from gridlayers.grid.table import Array
from gridlayers.layer.custom import Device
from gridlayers.losses.algebra import LossLike
from gridlayers.planners.prices import with_prices
from gridlayers.problem.advice import advised
from gridlayers.problem.decisions import Expand
from gridlayers.problem.options import positive
from gridlayers.problem.problem import Problem
from gridlayers.problem.result import Plan
from gridlayers.solvers.external.background import in_thread, wait_for

# An interior-point method needs a wider interior than the relaxations do.
_ALLOWED_GAP = 1e-4
# How many of Ipopt's iterates are dispatched to find the best.
_EVALUATED = 16
# Ipopt stays inside its limits; it leaves up to this many MW of an asset that it does not want.
_SLIVER = 0.05
_OPTIONS = {"print_level": 0, "sb": "yes", "tol": 1e-6, "max_iter": 10_000}
_REASONS = {
    "Solve_Succeeded": "stationary",
    "Solved_To_Acceptable_Level": "stationary",
    "Maximum_WallTime_Exceeded": "time limit",
    "User_Requested_Stop": "time limit",
    "Maximum_Iterations_Exceeded": "step limit",
}


class _Bilinear(Program):
    """A program whose products are exact: it keeps ``(product, left, right)`` in ``products``."""

    def __init__(self) -> None:
        super().__init__()
        self.products: list[tuple[Affine, Affine, Affine]] = []

    def envelope(self, product: Affine, left: Ranged, right: Ranged) -> None:
        self.products.append((product, left.value, right.value))

    def square(self, root: Ranged) -> Affine:
        return self.product(root, root)


class _Iterate(NamedTuple):
    value: float
    sizes: Array

    @classmethod
    def at(cls, form: Formulation, point: Array) -> "_Iterate":
        return cls(float(form.program.objective.at(point)[0]), form.capacity.at(point))


def plan_ipopt(
    grid: Grid,
    loss: LossLike,
    *,
    scenarios: ScenarioDataset | None = None,
    expand: Expand = None,
    start: Mapping[str, Any] | None = None,
    time_limit: float | None = 600.0,
    devices: Iterable[Device] = (),
) -> Plan:
    """Plan with Ipopt on the strong-duality program: the baseline for gradient descent.

    Needs the ``ipopt`` extra. The program breaks the market's ties in the planner's favour and may
    be stopped while infeasible, so its iterates' capacities are dispatched by the real layer, and
    the best is returned. ``history`` holds Ipopt's own objective values. Ctrl-C returns the
    better of the start and the last iterate.

    Args:
        loss: As for ``gl.lower_bound``.
        grid, scenarios, expand, devices: As for ``gl.plan``.
        start: Capacities to start from, such as a bound's; by default the grid's.
        time_limit: Seconds that Ipopt may take; None for no limit.

    Returns:
        A :class:`Plan`.

    Example:
        >>> import gridlayers as gl
        >>> gas = gl.Generators("gas", bus="a", marginal_cost=50, extendable=True, capital_cost=10)
        >>> grid = gl.Grid(["a"], generators=gas, loads=gl.Loads("town", bus="a", demand=60))
        >>> round(gl.plan_ipopt(grid, gl.CostLoss()).capacities["generators"].item())
        60
    """
    casadi, seconds = require("casadi", "ipopt"), positive("time_limit", time_limit)
    elementary(loss)
    problem = Problem(grid, loss, scenarios, expand, devices=devices)
    study = Study(problem)
    study.require_exact("gl.plan_ipopt")
    first = (
        study.decisions.allowed(study.decisions.start)
        if start is None
        else study.decisions.checked(start)
    )
    if (study.box.low == study.box.high).all():
        return problem.plan(study.decisions.capacities(first), stop_reason="nothing to expand")
    market, program = study.market(problem.scenarios), _Bilinear()
    setting = Setting(study, market, study.box, dual_limit=math.inf, allowed_gap=_ALLOWED_GAP)
    form = formulate(setting, Sizes(program, study.box))
    point, stop = _first_point(form, program, first), threading.Event()
    found = [_Iterate.at(form, point)]
    solving = partial(_solve, casadi, form, program, point, seconds, found, stop)
    try:
        # Ipopt's own clock leaves out the time in which CasADi derives the Hessian.
        ended = wait_for(future := in_thread(solving), stop, time.monotonic() + seconds)
        status = future.result() if ended else "Maximum_WallTime_Exceeded"
        reason = _REASONS.get(status, f"Ipopt: {status.replace('_', ' ').lower()}")
    except KeyboardInterrupt:
        stop.set()
        reason = "interrupted"

    iterates, count = found.copy(), 2 if reason == "interrupted" else _EVALUATED
    chosen = np.unique(np.linspace(0, len(iterates) - 1, count).round().astype(int))
    candidates = [study.decisions.snapped(iterates[i].sizes, _SLIVER) for i in chosen]
    candidates.append(study.decisions.snapped(iterates[-1].sizes))
    plans = [study.decisions.capacities(study.decisions.allowed(sizes)) for sizes in candidates]
    best, figures = min(zip(plans, problem.evaluate(plans), strict=True), key=lambda pair: pair[1])
    history = [each.value for each in iterates]
    plan = problem.plan(best, figures=figures, stop_reason=reason, history=history)
    return advised(problem, with_prices(problem, plan))


def _first_point(form: Formulation, program: _Bilinear, sizes: Array) -> Array:
    """Some capacities with the layer's dispatch and duals for them."""
    study, point = form.setting.study, np.zeros(program.width)
    x, y = study.dispatched(study.problem.scenarios, sizes)
    market = form.setting.market
    # The dual of a row that was divided by its capacity has grown by as much.
    built = np.append(np.where(study.box.low > 0, sizes, 1.0)[market.owner], 1.0)[market.indicator]
    y *= np.where(market.indicator < 0, 1.0, np.abs(market.indicator_scale)) * built
    for variables, values in ((form.capacity, sizes - study.box.low), (form.x, x), (form.y, y)):
        point[variables.matrix.indices] = values
    for product, left, right in program.products:
        point[product.matrix.indices] = left.at(point) * right.at(point)
    return point


def _solve(
    casadi: ModuleType,
    form: Formulation,
    program: _Bilinear,
    point: Array,
    seconds: float,
    iterates: list[_Iterate],
    stop: threading.Event,
) -> str:
    """Append to ``iterates`` until Ipopt ends or ``stop`` is set, and return Ipopt's status."""
    variables = casadi.MX.sym("variables", program.width)

    def symbolic(vector: Affine) -> Any:
        matrix = sp.csc_matrix(vector.widened(program.width))
        matrix.sum_duplicates()
        return casadi.DM(matrix) @ variables + casadi.DM(vector.offset.copy())

    product, left, right = (symbolic(stack(list(v))) for v in zip(*program.products, strict=True))
    zero = casadi.vertcat(symbolic(stack(program.zero)), product - left * right)
    rows = casadi.vertcat(zero, symbolic(stack(program.nonnegative)))

    class Recorder(casadi.Callback):  # type: ignore[name-defined]
        def get_n_in(self) -> int:
            return int(casadi.nlpsol_n_out())

        def get_sparsity_in(self, index: int) -> Any:
            wanted = casadi.nlpsol_out(index) == "x"
            return casadi.Sparsity.dense(program.width) if wanted else casadi.Sparsity(0, 0)

        def eval(self, arguments: list[Any]) -> list[int]:
            iterates.append(_Iterate.at(form, arguments[0].full().ravel()))
            return [int(stop.is_set())]

    recorder = Recorder()
    recorder.construct("recorder", {})
    options = _OPTIONS | {"max_wall_time": min(seconds, 1e20)}
    solver = casadi.nlpsol(
        "planner",
        "ipopt",
        {"x": variables, "f": symbolic(program.objective), "g": rows},
        {"ipopt": options, "print_time": False, "iteration_callback": recorder},
    )
    upper = np.where(np.arange(rows.numel()) < zero.numel(), 0.0, np.inf)
    if stop.is_set():
        return "User_Requested_Stop"
    solver(x0=point, lbx=program.low, ubx=program.high, lbg=0.0, ubg=upper)
    return str(solver.stats()["return_status"])
