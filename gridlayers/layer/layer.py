"""The dispatch layer."""

import math
import warnings
from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any, Literal, NamedTuple

import cvxpy as cp
import numpy as np
import torch
from torch import Tensor, nn

from gridlayers.errors import DispatchError, GridError, GridWarning
from gridlayers.grid.grid import Grid
from gridlayers.grid.scenarios import check_periods
from gridlayers.layer.custom import Device
from gridlayers.layer.diagnosis import diagnose
from gridlayers.layer.dispatch import Dispatch
from gridlayers.layer.inputs import Inputs
from gridlayers.layer.model import Model
from gridlayers.layer.results import ResultReader
from gridlayers.names import stable_name
from gridlayers.solvers.choice import choose_solver
from gridlayers.solvers.frontend import ConeLayer
from gridlayers.solvers.interface import NARROW, AccuracyError, Call, Statistics, Status
from gridlayers.solvers.quadratic import QuadraticSolver

# The share of the typical price by which the regulariser may move a marginal cost.
_MOST_DISTORTION = 0.01


class _Compiled(NamedTuple):
    """What is derived from the constructor's arguments, and rebuilt instead of being pickled."""

    model: Model
    cone_layer: ConeLayer
    results: ResultReader


@stable_name
class DispatchLayer(nn.Module):
    """The market's least-cost dispatch, differentiable in the capacities and the scenario data.

    Args:
        grid: The grid to dispatch.
        periods: Snapshots per scenario.
        solver: ``"auto"`` (the batched interior-point solver, with PIQP and Clarabel behind it),
            ``"piqp"``, ``"diffcp"`` or ``"moreau"``. A model that is not a quadratic program goes
            from ``"auto"`` to ``"diffcp"``.
        smoothing: Take gradients as if each asset answered gradually to prices within this share
            of the grid's typical marginal cost. Values stay exact. It may be changed later.
        warm_start: Start from the last solution for the same ``batch["scenario"]``.
        devices: Functions that add to the model; see :class:`DispatchModel`.
        on_failure: ``"raise"`` a :class:`DispatchError` for a scenario with no solution, or
            ``"mask"`` it: its results and gradients are zero and its ``status`` says why.
    """

    def __init__(
        self,
        grid: Grid,
        periods: int = 1,
        *,
        solver: Literal["auto", "piqp", "diffcp", "moreau"] = "auto",
        smoothing: float = 0.0,
        warm_start: bool = True,
        devices: Iterable[Device] = (),
        on_failure: Literal["raise", "mask"] = "raise",
    ) -> None:
        super().__init__()
        if not isinstance(grid, Grid):
            raise GridError(f"expected a Grid, such as gl.read returns, not {type(grid).__name__}")
        if on_failure not in ("raise", "mask"):
            raise GridError(f"on_failure is {on_failure!r}; it must be 'raise' or 'mask'")
        self.grid, self.periods = grid, check_periods(grid, periods)
        self.solver, self.warm_start, self.on_failure = solver, warm_start, on_failure
        self.devices = tuple(devices)
        self._compiled = self._build()
        self.smoothing = smoothing

    def _build(self) -> _Compiled:
        # The model keeps tensors, which must be ordinary ones wherever the layer is built.
        with torch.inference_mode(False), torch.device("cpu"):
            model = Model(self.grid, self.periods, self.devices)
            solver = choose_solver(self.solver, model.without_squares, self.warm_start)
            cone_layer = ConeLayer(model.without_squares, model.squares, solver, self.periods)
            return _Compiled(model, cone_layer, ResultReader(model, cone_layer.positions))

    @property
    def problem(self) -> cp.Problem:
        """The DPP problem. Its objective is ``periods`` times the cost in $/h, regularised."""
        return self._compiled.model.problem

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
        solver = self._compiled.cone_layer.solver
        if value > 0 and not (isinstance(solver, QuadraticSolver) and solver.kernel):
            raise GridError(
                "smoothing needs solver='auto' or 'piqp', linear constraints, "
                "and costs that are sums of linear and squared terms"
            )
        self._smoothing = float(value)

    def reset_warm_starts(self) -> None:
        """Forget earlier solutions, so that what follows is bit for bit as on a new layer."""
        if isinstance(solver := self._compiled.cone_layer.solver, QuadraticSolver):
            solver.warm_starts.clear()

    def forward(
        self, batch: Mapping[str, Any], capacities: Mapping[str, Any] | None = None
    ) -> Dispatch:
        """Dispatch a batch of scenarios.

        Args:
            batch: Items of a :class:`ScenarioDataset`, collated or single. A tensor without the
                batch axis, or with one of length 1, applies to every scenario.
            capacities: ``{kind: MW}``, each ``[n]`` or ``[B, n]``. Kinds left out keep their
                starting capacities.
        """
        if torch.compiler.is_compiling():
            return torch.compiler.disable(self._dispatch)(batch, capacities)
        return self._dispatch(batch, capacities)

    def _dispatch(self, batch: Mapping[str, Any], capacities: Mapping[str, Any] | None) -> Dispatch:
        if torch._C._are_functorch_transforms_active():
            raise NotImplementedError(
                "the dispatch layer does not run under torch.func; use torch.autograd, and pass "
                "batched tensors in place of vmap"
            )
        model, cone_layer, results = self._compiled
        inputs = model.reader.read(
            batch, capacities, model.extras, cone_layer.solver.runs_on_device
        )
        if not isinstance(cone_layer.solver, QuadraticSolver):
            self._warn_if_unbuilt(inputs)
        stacked = cone_layer.stack([model.value(p, inputs) for p in cone_layer.inputs], inputs.size)
        keys = None if inputs.scenario is None else inputs.scenario.numpy()
        call = Call(keys, self._smoothing * model.typical_price)
        x, y, objective = cone_layer(stacked, call, partial(self._gradient_error, inputs))
        # The regulariser would give even an unbounded market a finite, meaningless answer.
        runaway = cone_layer.penalty_slope(x) > _MOST_DISTORTION * model.typical_price
        if runaway.any():
            call.status[runaway] = Status.FAILED
            cone_layer.solver.count(unsolved=runaway)
        unsolved = np.flatnonzero(call.status > Status.FALLBACK)
        if len(unsolved) and self.on_failure == "raise":
            raise self._failure(inputs, stacked, unsolved.tolist(), call)
        return results.read(x, y, objective, call.status, inputs)

    def _warn_if_unbuilt(self, inputs: Inputs) -> None:
        for kind, capacity in inputs.capacities.items():
            table = self.grid.assets[kind]
            unbuilt = (capacity.numpy(force=True) < NARROW).any(axis=(0, 1)) & table.active
            if unbuilt.any() and capacity.requires_grad and torch.is_grad_enabled():
                warnings.warn(
                    f"{table.describe(int(unbuilt.argmax()))} is unbuilt, and there a conic "
                    "solver's gradient may not be the one-sided derivative; start it at 0.01 MW",
                    GridWarning,
                    stacklevel=2,
                )

    def _name(self, inputs: Inputs, row: int) -> str:
        if inputs.scenario is None:
            return f"scenario {row} of the batch"
        number, names = int(inputs.scenario[row]), self.grid.snapshots.name
        known = 0 <= number * self.periods < len(names)
        start = f"from snapshot {names[number * self.periods]!r}, " if known else ""
        return f"scenario {number} ({start}item {row} of the batch)"

    def _failure(
        self, inputs: Inputs, stacked: Tensor, rows: list[int], call: Call
    ) -> DispatchError:
        model, cone_layer, _ = self._compiled
        data = cone_layer.data(stacked[:, rows[:1]].detach().cpu())[2][0].numpy()
        cause = diagnose(model, cone_layer.positions, cone_layer.solver.pattern, data)
        if cause is not None:
            problem = f"is infeasible: {cause}"
        elif call.status[rows[0]] == Status.INFEASIBLE:
            problem = "is infeasible, and a short search among its linear limits found no cause"
        else:
            problem = (
                f"could not be solved accurately with solver={self.solver!r}: it is unbounded "
                "(look for unlimited assets that earn money), very badly scaled, or thousands "
                "of times larger than the grid the layer was built for"
            )
        others = f". The batch has {len(rows) - 1} more unsolved" if len(rows) > 1 else ""
        return DispatchError(f"{self._name(inputs, rows[0])} {problem}{others}")

    def _gradient_error(self, inputs: Inputs, error: AccuracyError) -> DispatchError:
        return DispatchError(f"{self._name(inputs, error.index)} has no accurate gradient: {error}")

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in super().__getstate__().items() if key != "_compiled"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._compiled = self._build()

    def extra_repr(self) -> str:
        smoothing = f", smoothing={self.smoothing:g}" if self.smoothing else ""
        return f"{self.grid!r}, periods={self.periods}, solver={self.solver!r}{smoothing}"
