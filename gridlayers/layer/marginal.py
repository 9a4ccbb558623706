"""Locational marginal emissions."""

import weakref
from collections.abc import Mapping
from typing import Any

import cvxpy as cp
import numpy as np
import torch
from torch import Tensor

from gridlayers.errors import GridError
from gridlayers.layer.custom import DispatchModel
from gridlayers.layer.layer import DispatchLayer

_PROBE = "_extra_load"
_PROBED: weakref.WeakKeyDictionary[DispatchLayer, DispatchLayer] = weakref.WeakKeyDictionary()


def _extra_load(model: DispatchModel) -> None:
    """A load of zero at every bus, to differentiate by."""
    buses = model.grid.buses
    zero = np.zeros((model.periods, len(buses)))
    model.inject(buses.name, -cp.Parameter(zero.shape, name=_PROBE, value=zero))


def _probed(layer: DispatchLayer) -> DispatchLayer:
    if layer not in _PROBED:
        devices = (*layer.devices, _extra_load)
        _PROBED[layer] = DispatchLayer(
            layer.grid,
            layer.periods,
            inputs=layer.inputs,
            solver=layer.solver,
            warm_start=False,
            devices=devices,
        )
    probed = _PROBED[layer]
    probed.smoothing, probed.on_failure = layer.smoothing, layer.on_failure
    return probed


def marginal_emissions(
    layer: DispatchLayer, batch: Mapping[str, Any], capacities: Mapping[str, Any] | None = None
) -> Tensor:
    """The emissions that one more MWh of load would add, at each bus and period.

    One backward pass gives them all, for buses without a load too. They count the whole
    scenario's emissions, so include what storage and ramps shift to other periods.

    Args:
        layer: A :class:`DispatchLayer`.
        batch, capacities: As for a call of it.

    Returns:
        t/MWh, ``[B, T, buses]``, without a gradient.

    Example:
        >>> import gridlayers as gl
        >>> gas = gl.Generators("gas", bus="a", capacity=100, marginal_cost=50, emission_rate=0.4)
        >>> grid = gl.Grid(["a"], generators=gas, loads=gl.Loads("town", bus="a", demand=60))
        >>> round(gl.marginal_emissions(gl.DispatchLayer(grid), {}).item(), 3)
        0.4
    """
    if not isinstance(layer, DispatchLayer):
        raise GridError(f"expected a DispatchLayer, not {type(layer).__name__}")
    probed = _probed(layer)
    with torch.inference_mode(False), torch.enable_grad():
        model = probed._compiled.model
        inputs = model.reader.read(batch, capacities, model.extras, layer.on_failure == "mask")
        shape = (inputs.size,) * inputs.batched + (layer.periods, len(layer.grid.buses))
        load = torch.zeros(shape, dtype=inputs.dtype, device=inputs.device, requires_grad=True)
        sizes = None if capacities is None else _plain(capacities)
        dispatch = probed(_plain(batch) | {_PROBE: load}, sizes)
        if not dispatch.emissions.requires_grad:
            return load.detach()
        (slope,) = torch.autograd.grad(dispatch.emissions.sum(), load, materialize_grads=True)
    # Emissions are per hour of the scenario, and a MW in a period lasts for that period's hours.
    hours = dispatch.inputs["period_weight"]
    return slope * hours.sum(-2, keepdim=True) / hours


def _plain(tensors: Mapping[str, Any]) -> dict[str, Any]:
    """Copies that belong to no graph, and that autograd may use even under inference mode."""
    return {k: v.detach().clone() if isinstance(v, Tensor) else v for k, v in tensors.items()}
