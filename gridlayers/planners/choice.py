"""``gl.plan``: from the user's arguments to a descent, and from the descent to a plan."""

import contextlib
import math
import warnings
from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor
from tqdm.auto import tqdm

from gridlayers.bounds.bound import Bound, lower_bound
from gridlayers.bounds.objective import elementary
from gridlayers.errors import GridError, GridWarning
from gridlayers.grid.grid import Grid
from gridlayers.grid.scenarios import ScenarioDataset
from gridlayers.layer.custom import Device
from gridlayers.losses.algebra import LossLike
from gridlayers.planners.checkpoint import Checkpoint, describe_run
from gridlayers.planners.gradient.descent import Descent
from gridlayers.planners.gradient.rules import OptimizerLike, choose_rule
from gridlayers.planners.gradient.settings import Settings
from gridlayers.problem import files, ranks
from gridlayers.problem.decisions import Expand
from gridlayers.problem.landscape import Landscape
from gridlayers.problem.options import check_number, check_whole
from gridlayers.problem.problem import Problem
from gridlayers.problem.result import Plan

Start = Literal["current", "random", "relaxation"] | Mapping[str, Any] | Plan

# A random capacity is at most this many times its asset's scale above its lower bound.
_RANDOM_REACH = 10.0


def plan(
    grid: Grid,
    loss: LossLike,
    *,
    scenarios: ScenarioDataset | None = None,
    expand: Expand = None,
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
    solver: Literal["auto", "piqp", "diffcp", "moreau"] = "auto",
    devices: Iterable[Device] = (),
    distributed: bool = True,
) -> Plan:
    """Find capacities that minimise investment plus ``loss``, by projected gradient descent.

    The plan is never worse than its start. Ctrl-C returns the best plan so far.

    Args:
        loss: A :class:`Loss`, or any function of a :class:`Dispatch`.
        scenarios: By default all snapshots: one at a time, in days if the grid has storage or
            ramps, or all together if it has seasonal storage or an emissions cap.
        expand: As for :class:`Capacities`. Under a profit loss only the owner's assets are free.
        steps: The most steps to take.
        batch_size: Scenarios per step; by default all, unless that is much work.
        seed: For minibatches and random starts.
        start: ``"current"``, the best of ``samples`` ``"random"`` points, the solution of the
            ``"relaxation"``, a plan, or ``{kind: MW}``.
        optimizer: By default Adam, with steps that shrink in cycles. Or ``"gradient_descent"``,
            a ``torch.optim`` class, or a function from parameters to an optimiser.
        lr: The optimiser's first step size.
        smoothing: As for :class:`DispatchLayer`; chosen to suit the loss by default.
        tolerance, patience: Stop when the best objective gains less than this share in this many
            steps; by default in one cycle, or in 100 steps if the optimiser has no cycles.
        bound: True to compute a lower bound and report the gap; or a bound already known.
        gap: Stop within this share of the bound, which is computed unless it is given.
        checkpoint: A file to write every ``checkpoint_every`` steps, and to resume from.
        progress: Show a progress bar.
        solver, devices: As for :class:`DispatchLayer`.
        distributed: Share the scenarios among the ranks of a ``torch.distributed`` job, which
            must then all make the same call.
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

    with ranks.join(distributed) as group, torch.inference_mode(False), torch.enable_grad():
        problem = Problem(
            grid, loss, scenarios, expand, solver=solver, devices=devices, ranks=group
        )
        certificate = _Certificate(problem, bound, gap is not None or start == "relaxation")
        if not len(problem.decisions):
            warnings.warn("no asset is free, so nothing is built", GridWarning, stacklevel=2)
            return problem.plan(problem.start, stop_reason="nothing to expand")
        settings = Settings.resolve(
            problem,
            steps=steps,
            batch_size=batch_size,
            seed=seed,
            smoothing=smoothing,
            tolerance=tolerance or 0.0,
            patience=patience,
            checkpoint_every=checkpoint_every,
        )
        landscape = Landscape(problem)
        rule = choose_rule(landscape.box, optimizer, lr, settings)
        run = _Run(Descent(landscape, rule, settings), certificate, checkpoint)
        run.begin(start, samples, gap)
        return run.finish(progress and group.rank == 0)


class _Certificate:
    """The lower bound, given or computed once. Rank 0 computes it for all."""

    def __init__(self, problem: Problem, given: Any, needed: bool) -> None:
        self._problem, self.wanted = problem, needed or given is True
        self.value: float | None = None
        self.assumptions: tuple[str, ...] = ()
        self.capacities: Mapping[str, Any] | None = None
        if given is not None and not isinstance(given, bool):
            self._take(given)
        elif self.wanted:
            elementary(problem.loss)  # refuses a loss that has no bound before any work is done

    def _take(self, bound: Any) -> None:
        value = getattr(bound, "value", bound)
        if not isinstance(value, Real) or math.isnan(value):
            raise GridError(f"bound is {bound!r}; give True, a number, or what lower_bound returns")
        self.value, self.assumptions = float(value), tuple(getattr(bound, "assumptions", ()))
        self.capacities = getattr(bound, "capacities", None)

    def compute(self, known: Mapping[str, Any] | None = None) -> None:
        problem, found = self._problem, None
        if problem.ranks.rank == 0:
            found = lower_bound(
                problem.grid,
                problem.loss,
                scenarios=problem.scenarios,
                expand=problem.expand,
                devices=problem.devices,
                known=known,
            )
        self._take(problem.ranks.gather(found)[0])


class _Run:
    """A descent with its start, checkpoints, progress bar and interruption."""

    def __init__(
        self, descent: Descent, certificate: _Certificate, path: files.PathLike | None
    ) -> None:
        self._descent, self._certificate, self._path = descent, certificate, path
        self._landscape, self._problem = descent.landscape, descent.landscape.problem
        self._checkpoint: Checkpoint | None = None

    def begin(self, start: Any, samples: int, gap: float | None) -> None:
        """Resume from the checkpoint, or else start as asked."""
        descent, certificate, problem = self._descent, self._certificate, self._problem
        if isinstance(start, str):
            if start not in ("current", "random", "relaxation"):
                raise GridError(
                    f"start is {start!r}; it must be 'current', 'random', 'relaxation', a plan, "
                    "or capacities by kind"
                )
            label = f"{samples} random" if start == "random" else start
        else:
            start = self._landscape.sizes(getattr(start, "capacities", start))
            label = files.digest(start.float().tolist())
        run = describe_run(descent, label)
        self._check_ranks(run | {"grid": problem.grid.fingerprint, "gap": gap})
        if (gap is not None and certificate.value is None) or (
            label == "relaxation" and certificate.capacities is None
        ):
            certificate.compute()
        descent.bound, descent.gap = certificate.value, gap
        problem.baseline  # noqa: B018  (cached now, so that making a plan needs no other rank)
        if self._path is not None:
            self._checkpoint = Checkpoint(self._path, descent, run | {"gap": gap})
        if not (self._checkpoint and self._checkpoint.resume()):
            descent.begin(self._first_point(start, samples))
            self._save()

    def _check_ranks(self, run: dict[str, Any]) -> None:
        runs = self._problem.ranks.gather(run)
        if differing := [key for key in run if any(other[key] != run[key] for other in runs)]:
            raise GridError(
                f"the ranks called gl.plan with different {', '.join(differing)}; pass "
                "distributed=False to make a separate plan on each"
            )

    def _first_point(self, start: str | Tensor, samples: int) -> Tensor:
        landscape, box = self._landscape, self._landscape.box
        if isinstance(start, Tensor):
            return start
        if start == "current":
            return box.origin
        if start == "relaxation":
            candidates = [landscape.sizes(self._certificate.capacities or {})]
        else:
            reach = torch.minimum(box.upper - box.lower, _RANDOM_REACH * box.scale)
            shares = np.random.default_rng(self._descent.settings.seed).random(
                (samples, len(reach))
            )
            candidates = [landscape.projected(box.lower + reach * s) for s in torch.tensor(shares)]
        return landscape.best_of(candidates).sizes if len(candidates) > 1 else candidates[0]

    def finish(self, progress: bool) -> Plan:
        """Descend, and return the best plan."""
        descent, certificate = self._descent, self._certificate
        try:
            self._descend(progress)
            if certificate.wanted and certificate.value is None:
                certificate.compute(known=self._landscape.capacities(descent.best.sizes))
        except (KeyboardInterrupt, SystemError) as error:
            if not _is_interrupt(error):
                raise
            alone = self._problem.ranks.size == 1
            self._problem.ranks.leave(KeyboardInterrupt())
            if alone and descent.reason is None and not descent.settings.full_batch:
                with contextlib.suppress(KeyboardInterrupt):  # a second Ctrl-C skips this
                    descent.review()
            descent.reason = "interrupted"
        return self._plan()

    def _descend(self, progress: bool) -> None:
        descent, total = self._descent, self._descent.settings.steps
        done = len(descent.history)
        with tqdm(
            total=total, initial=done, desc="Planning", unit="step", disable=not progress
        ) as bar:

            def on_step() -> None:
                bar.set_postfix_str(
                    f"best {descent.best.figures.objective:,.1f} $/h", refresh=False
                )
                bar.update()

            descent.run(on_step, self._save)
            bar.total = bar.n

    def _save(self) -> None:
        if self._checkpoint:
            self._checkpoint.save(self._plan())

    def _plan(self) -> Plan:
        descent = self._descent
        return self._problem.plan(
            self._landscape.capacities(descent.best.sizes),
            figures=descent.best.figures,
            history=descent.history,
            stop_reason=descent.reason or "interrupted",
            lower_bound=self._certificate.value,
            assumptions=self._certificate.assumptions,
        )


def _is_interrupt(error: BaseException | None) -> bool:
    """Ctrl-C inside a compiled function arrives as the cause of a SystemError."""
    while isinstance(error, SystemError):
        error = error.__cause__
    return isinstance(error, KeyboardInterrupt)
