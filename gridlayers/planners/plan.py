"""``gl.plan``: from the user's arguments to a finished run."""

import dataclasses
import math
import time
import warnings
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any, Literal, get_args

import numpy as np
import torch

from gridlayers.bounds.bound import Bound
from gridlayers.errors import GridError, GridWarning
from gridlayers.expansion.convex import exactly_convex
from gridlayers.expansion.joint import JointMethod
from gridlayers.expansion.recourse import Recourse
from gridlayers.expansion.sensitivities import with_problem
from gridlayers.grid.grid import Grid
from gridlayers.grid.scenarios import ScenarioDataset
from gridlayers.grid.table import Array
from gridlayers.layer.custom import Device
from gridlayers.losses.algebra import LossLike, Target
from gridlayers.losses.targets import as_targets
from gridlayers.planners.certificate import Certificate
from gridlayers.planners.checkpoint import Checkpoint
from gridlayers.planners.choice import Request, descent_options
from gridlayers.planners.cuts import CutsPlanner
from gridlayers.planners.gradient.descent import Descent
from gridlayers.planners.gradient.rules import OptimizerLike, choose_rule
from gridlayers.planners.gradient.settings import Settings
from gridlayers.planners.joint import JointPlanner
from gridlayers.planners.method import GAP, Method
from gridlayers.planners.priced import best_start, relaxation
from gridlayers.planners.prices import with_prices
from gridlayers.planners.run import CONVEX, Run
from gridlayers.planners.targets.multipliers import MultiplierMethod
from gridlayers.planners.targets.report import unchanged, warned
from gridlayers.problem import files, ranks
from gridlayers.problem.advice import advised
from gridlayers.problem.decisions import Expand
from gridlayers.problem.lagrangian import Lagrangian
from gridlayers.problem.landscape import Landscape
from gridlayers.problem.options import check_number, check_whole, positive
from gridlayers.problem.problem import Problem
from gridlayers.problem.result import Plan
from gridlayers.solvers.choice import SolverName
from gridlayers.solvers.cutoff import time_limited

MethodName = Literal["auto", "joint", "cuts", "gradient"]
Start = Literal["current", "random", "relaxation"] | Mapping[str, Any] | Plan

# A random capacity is at most this many times its asset's scale above its lower bound.
_RANDOM_REACH = 10.0
# From the convex solution the descent needs only short steps, and short cycles.
_NEAR_LR, _NEAR_CYCLE = 0.05, 150
_PRICED_LR = 0.3


def plan(
    grid: Grid,
    loss: LossLike,
    *,
    subject_to: Target | Iterable[Target] = (),
    scenarios: ScenarioDataset | None = None,
    expand: Expand = None,
    method: MethodName = "auto",
    time_limit: float | None = None,
    steps: int | None = None,
    batch_size: int | None = None,
    seed: int = 0,
    start: Start = "current",
    samples: int = 8,
    optimizer: OptimizerLike = None,
    lr: float | None = None,
    smoothing: float | None = None,
    tolerance: float = 1e-3,
    patience: int | None = None,
    bound: bool | float | Bound | None = False,
    gap: float | None = None,
    checkpoint: files.PathLike | None = None,
    checkpoint_every: int | None = None,
    progress: bool = False,
    solver: SolverName = "auto",
    devices: Iterable[Device] = (),
    distributed: bool = True,
) -> Plan:
    """Find capacities that minimise investment plus ``loss``.

    The plan is never worse than its start. Ctrl-C returns the best plan so far. For cost plus
    weighted emissions or shedding, the default descent starts from the plan for a market that pays
    those weights, or from the least-cost plan if that is better, and reports its gap.

    Args:
        grid: Its extendable assets are sized, at their capital costs.
        loss: A :class:`Loss`, or any function of a :class:`Dispatch`, in $/h.
        subject_to: Targets, such as ``[gl.EmissionsLoss() <= 6000]``, for the outcome in the market
            as it is. If no plan is found that meets them, the nearest comes with a warning.
        scenarios: By default the grid's whole horizon. The cuts and the descent divide one that is
            too large for them into windows, and a warning says what that changed.
        expand: As for :class:`Capacities`. Under a profit loss only the owner's assets are free.
        method: ``"joint"`` and ``"cuts"`` prove how near their plan is to the optimum, but need a
            convex problem: cost alone (plus ``p * EmissionsLoss()`` at an ``emissions_price`` of
            ``p``), and no free line in a loop unless its reactance is fixed.
            ``"gradient"`` is projected gradient descent, for any problem. ``"auto"`` takes the
            quicker of the first two where it can, unless ``steps`` or one of the descent's own
            options, from ``batch_size`` to ``patience``, differs from its default.
        time_limit: Seconds, set-up included, after which no further step is begun. Work under way
            is abandoned after twice as long, or 15 s more; with no plan by then, that is an error.
        steps: The most steps, iterations of the joint method, or passes of the cuts.
        batch_size: Scenarios per step; by default all on small problems, and on large ones as
            many as make a short step.
        seed: For minibatches and random starts.
        start: ``"current"``, ``"random"``, the solution of the ``"relaxation"``, a plan, or
            ``{kind: MW}``.
        samples: A random start is the best of this many points.
        optimizer: By default Adam, with steps that shrink in cycles. Or ``"gradient_descent"``,
            a ``torch.optim`` class, or a function from parameters to an optimiser.
        lr: The optimiser's first step size.
        smoothing: As for :class:`DispatchLayer`; chosen to suit the loss by default.
        tolerance, patience: Stop when the best objective gains less than this share in this many
            steps; by default in one cycle, or in 100 steps if the optimiser has no cycles.
        bound: True to compute a lower bound and report the gap; or a bound already known.
        gap: Stop once ``(objective - bound) / |objective|`` is this small. The bound is computed
            unless it is given. On a convex problem the default is 0.001.
        checkpoint, checkpoint_every: A file to resume from, and the steps between writes to it.
        progress: Show a progress bar.
        solver, devices: As for :class:`DispatchLayer`.
        distributed: Share the scenarios among the ranks of a ``torch.distributed`` job, which
            must then all make the same call.

    Returns:
        A :class:`Plan`: the capacities in MW, and their exact objective in $/h.

    Example:
        >>> import gridlayers as gl
        >>> gas = gl.Generators("gas", bus="a", marginal_cost=50, extendable=True, capital_cost=10)
        >>> grid = gl.Grid(["a"], generators=gas, loads=gl.Loads("town", bus="a", demand=60))
        >>> plan = gl.plan(grid, gl.CostLoss())
        >>> round(plan.capacities["generators"].item()), round(plan.objective)
        (60, 3600)
    """
    for name, value, least in (
        ("steps", steps, 0),
        ("batch_size", batch_size, 1),
        ("seed", "None" if seed is None else seed, 0),
        ("samples", samples or 0, 1),
        ("patience", patience, 1),
        ("checkpoint_every", checkpoint_every, 1),
    ):
        check_whole(name, value, least)
    check_number("lr", lr, positive=True)
    for name, number in (("smoothing", smoothing), ("tolerance", tolerance), ("gap", gap)):
        check_number(name, number)

    if method not in get_args(MethodName):
        raise GridError(f"method is {method!r}; it must be 'auto', 'joint', 'cuts' or 'gradient'")
    if isinstance(start, str) and start not in ("current", "random", "relaxation"):
        raise GridError(
            f"start is {start!r}; it must be 'current', 'random', 'relaxation', a plan, "
            "or capacities by kind"
        )
    targets = as_targets(subject_to)
    deadline = time.monotonic() + positive("time_limit", time_limit)
    descent: dict[str, Any] = {"batch_size": batch_size, "seed": seed, "smoothing": smoothing}
    descent |= {"tolerance": tolerance, "patience": patience}
    options = descent_options(
        **descent,
        optimizer=optimizer,
        lr=lr,
        samples=samples,
        start=start,
        solver=solver,
        steps=steps,
    )

    with (
        time_limited(deadline, time_limit),
        ranks.join(distributed) as group,
        torch.inference_mode(False),
        torch.enable_grad(),
    ):
        saved = Checkpoint(checkpoint, group)
        arguments = {"expand": expand, "solver": solver, "devices": tuple(devices), "ranks": group}
        request = Request(grid, loss, scenarios, method, options, saved, targets, **arguments)
        choice = request.choose()
        problem = choice.problem
        certificate = Certificate(problem, bound, gap, deadline)
        if not len(problem.decisions):
            warnings.warn("no asset is free, so nothing is built", GridWarning, stacklevel=2)
            found = problem.plan(problem.start, stop_reason="nothing to expand")
            if targets:
                return warned(unchanged(Lagrangian(problem, targets), found), problem)
            return with_prices(problem, found)
        label, first_point = _start(problem, certificate, start, samples, seed)
        search: Method
        if isinstance(choice.solver, JointMethod):
            search = JointPlanner(choice.solver, certificate, steps, checkpoint_every)
        elif isinstance(choice.solver, Recourse):
            search = CutsPlanner(choice.solver, certificate, steps, checkpoint_every)
        elif targets:
            descent |= {"steps": steps, "checkpoint_every": checkpoint_every}
            lagrangian = Lagrangian(problem, targets)
            search = MultiplierMethod(lagrangian, certificate, optimizer, lr, descent, deadline)
            if gap is not None or math.isfinite(deadline):
                certificate.complete()
        else:
            cycle, free_hand = None, method == "auto" and not options
            convex = CONVEX if label == "current" else f"{CONVEX} or {label}"
            priced = relaxation(problem) if free_hand else None
            if priced is not None and priced.follows_cost and label != "current":
                priced = None  # The market needs no other prices, so the user's start is enough.
            # A checkpoint from before there was such a start goes on as it began.
            if priced is not None and saved.saved.get("start", convex) == convex:
                label, given = convex, first_point()
                first_point = partial(best_start, problem, priced, certificate, given, deadline)
                certificate.enough = GAP if gap is None else gap
                lr, cycle = _NEAR_LR if priced.follows_cost else _PRICED_LR, _NEAR_CYCLE
            descent |= {"steps": steps, "cycle": cycle, "checkpoint_every": checkpoint_every}
            search = _descent(problem, certificate, optimizer, lr, descent)
            if gap is not None or math.isfinite(deadline):  # Afterwards would be too late.
                certificate.complete()
        run = Run(problem, search, certificate, saved, choice.why)
        run.begin(label, first_point)
        found = run.finish(deadline, progress)
    if targets:
        return advised(problem, warned(found, problem))
    if method == "auto" and options and steps != 0 and found.lower_bound is None:
        found = _without_proof(problem, found, next(iter(options)))
    return advised(problem, with_prices(problem, with_problem(found, problem)))


def _without_proof(problem: Problem, found: Plan, option: str) -> Plan:
    if isinstance(exactly_convex(problem), str):
        return found
    note = (
        f"the problem is convex, but {option} chose the descent, so the proof of how near the plan "
        "is to the optimum was given up"
    )
    return dataclasses.replace(found, notes=(*found.notes, note))


def _descent(
    problem: Problem, certificate: Certificate, optimizer: Any, lr: Any, options: dict[str, Any]
) -> Descent:
    settings, landscape = Settings.resolve(problem, **options), Landscape(problem)
    rule = choose_rule(landscape.box, optimizer, lr, settings)
    return Descent(landscape, rule, settings, certificate)


def _start(
    problem: Problem, certificate: Certificate, start: Any, samples: int, seed: int
) -> tuple[str, Callable[[], Array]]:
    """What a checkpoint calls the start, and a function that finds it."""
    decisions = problem.decisions
    if not isinstance(start, str):
        sizes = decisions.projected(decisions.checked(getattr(start, "capacities", start)))
        return files.digest(sizes.astype(np.float32).tolist()), lambda: sizes
    if start == "current":
        return start, lambda: decisions.start
    if start == "relaxation":
        return start, lambda: decisions.projected(certificate.relaxed())

    def best_random() -> Array:
        reach = np.minimum(decisions.upper - decisions.lower, _RANDOM_REACH * decisions.scale)
        shares = np.random.default_rng(int(seed)).random((samples, len(reach)))
        points = [decisions.allowed(decisions.lower + reach * share) for share in shares]
        return points[problem.objectives([decisions.capacities(at) for at in points]).argmin()]

    return f"{samples} random", best_random
