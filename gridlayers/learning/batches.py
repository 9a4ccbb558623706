"""Turns checked inputs back into a batch, and values by scenario into a loss."""

from collections.abc import Collection, Mapping
from dataclasses import fields, replace
from types import SimpleNamespace
from typing import Any, Literal, cast

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from gridlayers.errors import GridError
from gridlayers.layer.dispatch import Dispatch
from gridlayers.layer.inputs import Extra, Inputs
from gridlayers.layer.layer import DispatchLayer
from gridlayers.layer.model import Model
from gridlayers.losses.algebra import Loss
from gridlayers.solvers.precision import moved

Reduction = Literal["mean", "sum", "none"]
Batch = Mapping[str, Any]


def as_call(
    model: Model, inputs: Inputs, keys: Collection[str], kinds: Collection[str] | None
) -> tuple[dict[str, Tensor], dict[str, Tensor]]:
    """The inputs that a caller gave as ``keys`` and ``kinds``, in float64 with all their axes."""
    reader, batch = model.reader, {"weight": inputs.weight}
    for key in reader.carried:
        if key in keys:
            series = reader.attributes[key].shape is None
            batch[key] = inputs[key].expand(-1, model.periods, -1) if series else inputs[key]
    batch |= {key: inputs.extras[key] for key in model.extras}
    if inputs.scenario is not None:
        batch["scenario"] = inputs.scenario
    return batch, {kind: inputs.capacities[kind] for kind in kinds or ()}


def repeated(tensor: Tensor, size: int, copies: int) -> Tensor:
    """A batch of ``size``, or one value for all of it, so many times over."""
    return tensor.expand(copies, size, *tensor.shape[1:]).flatten(0, 1)


def tiled(inputs: Inputs, size: int, copies: int, changes: Mapping[str, Tensor]) -> Inputs:
    """Copies of a batch of ``size`` end to end, with ``changes`` that are as long as all."""

    def each(tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
        kept = {k: v if len(v) == 1 else repeated(v, size, copies) for k, v in tensors.items()}
        return kept | {key: value for key, value in changes.items() if key in kept}

    return replace(
        inputs,
        attributes=each(inputs.attributes),
        capacities=each(inputs.capacities),
        extras=each(inputs.extras),
        weight=repeated(inputs.weight, size, copies),
        scenario=None if inputs.scenario is None else repeated(inputs.scenario, size, copies),
        invalid=None,
        size=size * copies,
        memo={},
    )


def valid(solved: Tensor, inputs: Inputs) -> Tensor:
    """``solved``, without the samples that were masked when they were read."""
    return solved if inputs.invalid is None else solved & ~inputs.invalid.to(solved.device)


def returned(tensor: Tensor, inputs: Inputs) -> Tensor:
    """``[B, ...]`` values in the caller's dtype, device and batch shape."""
    tensor = moved(tensor, inputs.device, inputs.dtype)
    return tensor if inputs.batched else tensor[0]


def check_reduction(reduction: Reduction) -> Reduction:
    """The argument, if it names a reduction."""
    if reduction not in ("mean", "sum", "none"):
        raise GridError(f"reduction is {reduction!r}; it must be 'mean', 'sum' or 'none'")
    return reduction


def reduced(values: Tensor, solved: Tensor, inputs: Inputs, reduction: Reduction) -> Tensor:
    """The loss of ``[B]`` values, which are weighted and masked as a :class:`Loss` does it."""
    values = values.where(solved, 0.0)
    if reduction == "none":
        return returned(values, inputs)
    scenarios = SimpleNamespace(weight=inputs.weight.to(values.device), solved=solved)
    mean = Loss()._of_batch(values, cast(Dispatch, scenarios))
    return moved(mean * len(values) if reduction == "sum" else mean, inputs.device, inputs.dtype)


def check_forecast(model: Model, predicted: Any, batch: Any) -> None:
    """Refuse predictions that the layer would not read."""
    if not isinstance(batch, Mapping):
        raise GridError(
            f"the batch must be a dict like a dataset's items, not {type(batch).__name__}"
        )
    if not isinstance(predicted, Mapping) or not predicted:
        raise GridError(
            "give the predictions as a dict by batch key, such as {'marginal_cost': costs}"
        )
    for key in predicted:
        if key not in model.reader.carried and key not in model.extras:
            known = ", ".join([*model.reader.carried, *model.extras])
            remedy = f"it reads {known}"
            if key in model.reader.attributes:
                remedy = f"build it with inputs=[{key!r}]"
            raise GridError(f"{key!r} is predicted, but the layer does not read it; {remedy}")


def read(
    layer: DispatchLayer, batch: Batch, capacities: Batch | None, more: Mapping[str, Extra]
) -> Inputs:
    """A call's inputs as the layer would read them, with ``more`` parameters of the batch."""
    (model, cone, _), mask = layer._current(), layer.on_failure == "mask"
    return model.reader.read(batch, capacities, {**model.extras, **more}, mask, cone.solver.runs_on)


def read_forecast(
    layer: DispatchLayer, predicted: Batch, batch: Batch, capacities: Batch | None
) -> tuple[Inputs, Inputs]:
    """The true inputs and the predicted ones, with one batch size and one set of masked samples."""
    guess = read(layer, {**batch, **predicted}, capacities, {})
    truth = _moved(read(layer, batch, capacities, {}), guess.place)
    size, batched = max(truth.size, guess.size), truth.batched or guess.batched
    if {truth.size, guess.size} - {1, size}:
        raise GridError(f"{guess.size} scenarios are predicted, but the batch has {truth.size}")
    marks = [each.invalid.expand(size) for each in (truth, guess) if each.invalid is not None]
    shared: dict[str, Any] = {
        "batched": batched,
        "invalid": marks[0] | marks[-1] if marks else None,
    }
    truth, guess = (replace(tiled(each, size, 1, {}), **shared) for each in (truth, guess))
    return truth, guess


def _moved(inputs: Inputs, place: torch.device) -> Inputs:
    """The truth may come from a dataset on the CPU, and the predictions from another device."""
    if inputs.place == place:
        return inputs
    tensors = {f.name: getattr(inputs, f.name) for f in fields(inputs) if f.name != "memo"}
    return replace(inputs, **tree_map_only(Tensor, lambda each: each.to(place), tensors), memo={})


def on_device(inputs: Inputs, tensor: Tensor) -> Tensor:
    """A layer's result where checked inputs are kept."""
    dtype = torch.float64 if tensor.is_floating_point() else tensor.dtype
    return moved(tensor, inputs.place, dtype)
