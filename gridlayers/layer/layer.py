"""The dispatch layer."""

import math
import threading
import warnings
from collections.abc import Iterable, Mapping
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any, Literal, NamedTuple

import cvxpy as cp
import numpy as np
import torch
from torch import Tensor, nn

from gridlayers.errors import DispatchError, GridError, GridWarning
from gridlayers.grid.components import Assets
from gridlayers.grid.grid import Grid
from gridlayers.grid.scenarios import check_periods
from gridlayers.layer.compiled import compile_model
from gridlayers.layer.custom import Device
from gridlayers.layer.diagnosis import diagnose
from gridlayers.layer.dispatch import Dispatch
from gridlayers.layer.inputs import Inputs
from gridlayers.layer.model import Model
from gridlayers.layer.operator import Handle, digest_of
from gridlayers.layer.results import ResultReader
from gridlayers.layer.security.watchlist import NO_PAIRS, Watchlist
from gridlayers.names import stable_name
from gridlayers.solvers.autograd.frontend import ConeLayer
from gridlayers.solvers.autograd.functions import solve
from gridlayers.solvers.autograd.run import Run
from gridlayers.solvers.autograd.transforms import (
    capturing,
    outside,
    tracing,
    transforming,
    untransformed,
)
from gridlayers.solvers.choice import SolverName
from gridlayers.solvers.interface import NARROW, AccuracyError, Statistics, Status
from gridlayers.solvers.quadratic import QuadraticSolver

_REBUILDING = threading.RLock()


class _Compiled(NamedTuple):
    """What is derived from the constructor's arguments, and rebuilt instead of being pickled."""

    model: Model
    cone_layer: ConeLayer
    results: ResultReader


@stable_name
class DispatchLayer(nn.Module):
    """The market's least-cost dispatch, differentiable in the capacities and the scenario data.

    ``layer(batch, capacities)`` returns a :class:`Dispatch`; :meth:`forward` gives the shapes.

    Args:
        grid: The grid to dispatch.
        periods: Snapshots per scenario.
        inputs: Attributes to read from each batch besides a dataset's series, such as
            ``"line_susceptance"``, ``"storage_initial_state"`` or ``"emissions_price"``.
        solver: ``"auto"`` (the batched interior-point solver, with PIQP and Clarabel behind it),
            ``"torch"`` (on the inputs' device), ``"piqp"``, ``"diffcp"`` or ``"moreau"``. A model
            that is not a quadratic program goes from ``"auto"`` to ``"diffcp"``.
        smoothing: Take gradients as if each asset answered gradually to prices within this share
            of the grid's typical marginal cost. Values stay exact. It may be changed later.
        warm_start: Start from the last solution for the same ``batch["scenario"]``.
        devices: Functions that add to the model; see :class:`DispatchModel`.
        on_failure: ``"raise"`` a :class:`DispatchError` for a scenario with no solution, or
            ``"mask"`` it: its results and gradients are zero and its ``status`` says why. An
            invalid sample is then masked too, with a warning.

    Example:
        >>> import gridlayers as gl, torch
        >>> plants = gl.Generators(["coal", "gas"], bus="a", capacity=100, marginal_cost=[20, 50])
        >>> grid = gl.Grid(["a"], generators=plants, loads=gl.Loads("town", bus="a", demand=150))
        >>> demand = torch.tensor([[80.0], [150.0]], requires_grad=True)
        >>> gl.DispatchLayer(grid)({"demand": demand}).cost.sum().backward()
        >>> demand.grad.round().flatten().tolist()
        [20.0, 50.0]
    """

    inputs: tuple[str, ...] = ()  # for layers pickled without any

    def __init__(
        self,
        grid: Grid,
        periods: int = 1,
        *,
        inputs: Iterable[str] = (),
        solver: SolverName = "auto",
        smoothing: float = 0.0,
        warm_start: bool = True,
        devices: Iterable[Device] = (),
        on_failure: Literal["raise", "mask"] = "raise",
    ) -> None:
        super().__init__()
        check_arguments(grid, on_failure)
        self.grid, self.periods = grid, check_periods(grid, periods)
        self.solver, self.warm_start, self.on_failure = solver, warm_start, on_failure
        self.devices, self._watchlist = tuple(devices), Watchlist()
        self._compiled = untransformed(partial(self._build, inputs))
        self.inputs = self._compiled.model.reader.asked
        self.smoothing = smoothing
        self._register(None)
        self._compiled.model.reader.warn_of_surprises()

    def _build(self, inputs: Iterable[str]) -> _Compiled:
        model, cone_layer = compile_model(
            self.grid,
            self.periods,
            self.devices,
            self._watchlist.pairs,
            inputs=inputs,
            solver=str(self.solver),
            warm_start=self.warm_start,
        )
        with torch.inference_mode(False), torch.device("cpu"):
            return _Compiled(model, cone_layer, ResultReader(model, cone_layer.positions))

    def _register(self, digest: str | None) -> None:
        """Make the layer known to the operator. A copy keeps its original's digest."""
        model, cone_layer, _ = self._compiled
        options = self.inputs, str(self.solver), bool(self.warm_start)
        with torch.device("cpu"):
            self._handle = Handle(self, model, digest or digest_of(model, cone_layer, options))

    def _current(self) -> _Compiled:
        """The model with the limits of all watched pairs."""

        def rebuild() -> None:
            with _REBUILDING:
                if self._compiled.model.pairs is not self._watchlist.pairs:
                    compiled = self._build(self.inputs)
                    compiled.cone_layer.solver.statistics = self.statistics
                    self._compiled = compiled

        if self._compiled.model.pairs is not self._watchlist.pairs:
            untransformed(rebuild)
        return self._compiled

    @property
    def problem(self) -> cp.Problem:
        """The DPP problem. Its objective is ``periods`` times cost and payments, regularised.

        Of a secure grid's limits after outages, it has those found to matter so far.
        """
        return self._current().model.problem

    @property
    def statistics(self) -> Statistics:
        """Counts of scenarios, iterations, warm starts and fallbacks since the layer was built."""
        return self._compiled.cone_layer.solver.statistics

    @property
    def smoothing(self) -> float:
        """See the class's arguments."""
        return self._smoothing

    @smoothing.setter
    def smoothing(self, value: float) -> None:
        if not (math.isfinite(value) and value >= 0):
            raise GridError(f"smoothing is {value!r}; it must be zero or a positive number")
        if value > 0 and not self._compiled.cone_layer.solver.smooths:
            raise GridError(
                "smoothing needs solver='auto', 'torch' or 'piqp', linear constraints, "
                "and costs that are sums of linear and squared terms"
            )
        self._smoothing = float(value)

    def reset_warm_starts(self) -> None:
        """Forget earlier solutions, so that what follows is bit for bit as on a new layer."""
        self._watchlist.pairs = NO_PAIRS
        self._forget_solutions()

    def _forget_solutions(self) -> None:
        if isinstance(solver := self._compiled.cone_layer.solver, QuadraticSolver):
            solver.warm_starts.clear()

    def forward(
        self, batch: Mapping[str, Any], capacities: Mapping[str, Any] | None = None
    ) -> Dispatch:
        """Dispatch a batch of scenarios.

        Args:
            batch: Items of a :class:`ScenarioDataset`, collated or single. A tensor without the
                batch axis, or with one of length 1, applies to every scenario. With one period,
                ``[B, n]`` stands for ``[B, 1, n]``.
            capacities: ``{kind: MW}``, each ``[n]`` or ``[B, n]``. Kinds left out keep their
                starting capacities.

        Returns:
            A :class:`Dispatch` of the ``B`` scenarios.
        """
        if capturing():
            return self._handle.dispatch(self, batch, capacities)
        # A result made later would miss the transform that is active now.
        lazy = not tracing()
        return self._dispatch(batch, capacities, lazy, self._smoothing, self.on_failure == "mask")

    def _dispatch(
        self,
        batch: Mapping[str, Any],
        capacities: Mapping[str, Any] | None,
        lazy: bool,
        smoothing: float,
        mask: bool,
    ) -> Dispatch:
        with self._saving():
            while True:
                model, cone_layer, results = compiled = self._current()
                solver = cone_layer.solver
                inputs = model.reader.read(batch, capacities, model.extras, mask, solver.runs_on)
                if not solver.one_sided:
                    self._warn_if_unbuilt(inputs)
                run = Run(cone_layer, smoothing * model.typical_price, self._gradient_error)
                values = [model.value(parameter, inputs) for parameter in cone_layer.inputs]
                solution = solve(run, values, inputs.weight, inputs.scenario, inputs.invalid)
                x, y, objective, status, _ = solution
                if model.security is None or model.security.check(
                    results.variables(x), status <= Status.FALLBACK, inputs, self._watchlist
                ):
                    break
        masked = not run.all_solved
        if masked and not mask:
            raise self._failure(run, compiled)
        centre = partial(solution.centre, run) if run.barrier else None
        return results.read(x, y, objective, status, inputs, masked, lazy, centre)

    def _saving(self) -> AbstractContextManager[Any]:
        """Keep from activation checkpointing what a secure grid's solves save for autograd.

        It needs a second call to save the same, but that call has other limits and fewer solves.
        """
        if self._compiled.model.security is None or transforming():
            return nullcontext()
        return torch.autograd.graph.saved_tensors_hooks(Tensor.detach, lambda tensor: tensor)

    def _warn_if_unbuilt(self, inputs: Inputs) -> None:
        for kind, capacity in inputs.capacities.items():
            if capacity.requires_grad and torch.is_grad_enabled():
                outside(partial(_warn_if_unbuilt, self.grid.assets[kind]), capacity)

    def _name(self, keys: Tensor | None, row: int) -> str:
        if keys is None:
            return f"scenario {row} of the batch"
        number, names = int(keys[row]), self.grid.snapshots.name
        known = 0 <= number * self.periods < len(names)
        start = f"from snapshot {names[number * self.periods]!r}, " if known else ""
        return f"scenario {number} ({start}item {row} of the batch)"

    def _failure(self, run: Run, compiled: _Compiled) -> DispatchError:
        model, cone_layer, _ = compiled
        rows = np.flatnonzero(run.status > Status.FALLBACK).tolist()
        data = torch.as_tensor(cone_layer.vectors(run.data)[2][:, rows[0]], device="cpu").numpy()
        cause = diagnose(model, cone_layer.positions, cone_layer.solver.pattern, data)
        if cause is not None:
            problem = f"is infeasible: {cause}"
        elif run.status[rows[0]] == Status.INFEASIBLE:
            problem = "is infeasible, and a short search among its linear limits found no cause"
        else:
            problem = (
                f"could not be solved accurately with solver={self.solver!r}: it is unbounded "
                "(look for unlimited assets that earn money), or very badly scaled"
            )
        others = f". The batch has {len(rows) - 1} more unsolved" if len(rows) > 1 else ""
        return DispatchError(f"{self._name(run.keys, rows[0])} {problem}{others}")

    def _gradient_error(self, keys: Tensor | None, error: AccuracyError) -> DispatchError:
        return DispatchError(f"{self._name(keys, error.index)} has no accurate gradient: {error}")

    def __getstate__(self) -> dict[str, Any]:
        state = {key: value for key, value in super().__getstate__().items() if key != "_compiled"}
        return state | {
            "_watchlist": self._watchlist.pairs.tolist(),
            "_handle": self._handle.digest,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        pairs = np.array(state.get("_watchlist", ()), dtype=np.int64)
        super().__setstate__(state | {"_watchlist": Watchlist(pairs)})
        self._compiled = self._build(self.inputs)
        self._register(state.get("_handle"))

    def extra_repr(self) -> str:
        smoothing = f", smoothing={self.smoothing:g}" if self.smoothing else ""
        inputs = f", inputs={list(self.inputs)}" if self.inputs else ""
        return f"{self.grid!r}, periods={self.periods}, solver={self.solver!r}{smoothing}{inputs}"


def check_arguments(grid: Grid, on_failure: str) -> None:
    """Refuse wrong values of the arguments that every layer has."""
    if not isinstance(grid, Grid):
        raise GridError(f"expected a Grid, such as gl.read returns, not {type(grid).__name__}")
    if on_failure not in ("raise", "mask"):
        raise GridError(f"on_failure is {on_failure!r}; it must be 'raise' or 'mask'")


def _warn_if_unbuilt(table: Assets, capacity: Tensor) -> list[Tensor]:
    small = capacity < NARROW
    if small.any() and (unbuilt := small.numpy(force=True) & table.active).any():
        warnings.warn(
            f"{table.describe(int(unbuilt.any(axis=(0, 1)).argmax()))} is unbuilt, and there a "
            "conic solver's gradient may not be the one-sided derivative; start it at 0.01 MW",
            GridWarning,
            stacklevel=2,
        )
    return [small]
