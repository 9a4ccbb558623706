"""The loss of a forecast that a schedule is made on, and that is then corrected at a price."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor, nn

from gridlayers.errors import DispatchError, GridError
from gridlayers.grid.grid import Grid
from gridlayers.grid.kinds import KINDS
from gridlayers.grid.table import Array
from gridlayers.layer.builder import picker
from gridlayers.layer.custom import DispatchModel
from gridlayers.layer.layer import DispatchLayer
from gridlayers.learning.batches import (
    Batch,
    Reduction,
    as_call,
    check_forecast,
    check_reduction,
    on_device,
    read_forecast,
    reduced,
    valid,
)
from gridlayers.learning.eager import eager
from gridlayers.learning.equations import check_layer
from gridlayers.names import stable_name

_SCHEDULED = ("generators", "links", "storage_units", "stores")


@stable_name
class TwoStageLoss(nn.Module):
    """The $/h paid in the end, when assets are scheduled on a forecast and then redispatched.

    The layer first dispatches the forecast. A second dispatch meets the truth under the same
    constraints, and pays a premium for each MWh by which an asset leaves its schedule. The loss is
    the cost of that dispatch, with the premiums and any payments for emissions.

    Args:
        layer: The :class:`DispatchLayer` that makes the schedule. Its ``smoothing`` applies there.
        up_cost, down_cost: The premiums in $/MWh for more and for less output, on top of the
            change in running cost; infinite where an asset cannot move that way. Each is one number
            or one for each generator, or a dict of those by kind of asset. Kinds that are left out
            move for free.
        reduction: As for :class:`RegretLoss`.

    Example:
        >>> import gridlayers as gl
        >>> gas = gl.Generators("gas", bus="a", capacity=200, marginal_cost=50)
        >>> grid = gl.Grid(["a"], generators=gas, loads=gl.Loads("town", bus="a", demand=100))
        >>> loss = gl.TwoStageLoss(gl.DispatchLayer(grid), up_cost=30, down_cost=5)
        >>> [round(loss({"demand": [mw]}, {"demand": [100]}).item()) for mw in (90, 100, 110)]
        [5300, 5000, 5050]
    """

    _redispatch: DispatchLayer

    def __init__(
        self, layer: DispatchLayer, up_cost: Any, down_cost: Any, reduction: Reduction = "mean"
    ) -> None:
        super().__init__()
        self.layer, self.reduction = check_layer(layer), check_reduction(reduction)
        self._up = _premiums("up_cost", up_cost, layer.grid)
        self._down = _premiums("down_cost", down_cost, layer.grid)
        self._prepare()

    def _prepare(self) -> None:
        layer, self._corrections = self.layer, []
        for kind in _SCHEDULED:
            up, down = self._up[kind], self._down[kind]
            if len(rows := np.flatnonzero((up + down > 0) & layer.grid.assets[kind].active)):
                self._corrections.append(_Correction(KINDS[kind].results[0], rows, up, down))
        if not self._corrections:
            raise GridError("up_cost and down_cost are all zero, so no forecast would matter")
        # Not a child of the module: it is built again, so that no pickle names a private class.
        self.__dict__["_redispatch"] = DispatchLayer(
            layer.grid,
            layer.periods,
            inputs=layer.inputs,
            solver=layer.solver,
            warm_start=layer.warm_start,
            devices=(*layer.devices, *self._corrections),
        )

    @eager
    def forward(self, predicted: Batch, batch: Batch, capacities: Batch | None = None) -> Tensor:
        """The loss of ``predicted`` inputs, by batch key. The ``batch`` holds the true ones."""
        model = self.layer._current().model
        check_forecast(model, predicted, batch)
        truth, guess = read_forecast(self.layer, predicted, batch, capacities)
        self._redispatch.on_failure = self.layer.on_failure
        try:
            planned = self.layer(*as_call(model, guess, {*batch, *predicted}, capacities))
        except DispatchError as error:
            raise DispatchError(f"on the forecast, {error}") from None
        actual, sizes = as_call(model, truth, batch, capacities)
        actual |= {each.key: getattr(planned, each.result) for each in self._corrections}
        try:
            corrected = self._redispatch(actual, sizes)
        except DispatchError as error:
            raise DispatchError(f"when the schedule is corrected, {error}") from None
        cost = on_device(guess, corrected.cost + corrected.emissions_payment)
        solved = valid(on_device(guess, planned.solved & corrected.solved), guess)
        return reduced(cost, solved, guess, self.reduction)

    def __getstate__(self) -> dict[str, Any]:
        derived = ("_redispatch", "_corrections")
        return {key: value for key, value in super().__getstate__().items() if key not in derived}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._prepare()

    def extra_repr(self) -> str:
        return f"reduction={self.reduction!r}"


def _premiums(name: str, given: Any, grid: Grid) -> dict[str, Array]:
    """One premium for each asset, by kind."""
    found = {kind: np.zeros(len(grid.assets[kind])) for kind in _SCHEDULED}
    for kind, value in (given if isinstance(given, Mapping) else {"generators": given}).items():
        if kind not in found:
            raise GridError(f"{name} has {kind!r}; the kinds are {', '.join(_SCHEDULED)}")
        if isinstance(value, Tensor) and value.requires_grad and torch.is_grad_enabled():
            raise GridError(f"{name} is a constant of the loss, and can have no gradient")
        try:
            found[kind][:] = value.cpu() if isinstance(value, Tensor) else value
        except (TypeError, ValueError):
            count = len(found[kind])
            raise GridError(
                f"{name} must be one number, or one for each of {count} {kind}"
            ) from None
        problem = f"its {name} is {{}}; it must be zero or more"
        grid.assets[kind].refuse(~(found[kind] >= 0), problem, found[kind])
    return found


@dataclass(frozen=True, eq=False)
class _Correction:
    """A device that charges for leaving the schedule of one ``result``, in some of its ``rows``."""

    result: str
    rows: Array
    up: Array
    down: Array

    @property
    def key(self) -> str:
        return f"_scheduled_{self.result}"

    def __call__(self, model: DispatchModel) -> None:
        power = model.expressions[self.result]
        change = picker(self.rows, power.shape[1])(power - cp.Parameter(power.shape, name=self.key))
        for way, sign, premium in (("up", 1, self.up), ("down", -1, self.down)):
            premium = premium[self.rows]
            if len(able := np.flatnonzero(np.isfinite(premium))):
                moved = cp.Variable((model.periods, len(able)), name=f"_{self.result}_{way}")
                model.constrain(f"{moved.name()}_min", moved >= 0)
                model.add_cost(moved @ premium[able])
                change -= sign * moved @ sp.eye_array(len(self.rows), format="csr")[able]
        model.constrain(f"the schedule of {self.result}", change == 0)
