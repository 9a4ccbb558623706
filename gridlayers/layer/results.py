"""Reads a :class:`Dispatch` out of the solver's flat vectors."""

from collections.abc import Mapping

import torch
from torch import Tensor

from gridlayers.grid.kinds import RESULTS
from gridlayers.grid.table import Array
from gridlayers.layer.builder import Named
from gridlayers.layer.dispatch import Dispatch, LazyTensors
from gridlayers.layer.inputs import Inputs
from gridlayers.layer.model import Model
from gridlayers.solvers.interface import Status


class _Field:
    """Where a variable or a dual lies in a flat vector, and which of a table's rows it covers."""

    def __init__(self, named: Named, positions: Mapping[int, Array]) -> None:
        at = positions[named.item.id]
        self.shape, self.index = at.shape, torch.tensor(at.ravel())
        self.width = len(named.table or ())
        whole = named.columns is None or named.columns.tolist() == list(range(self.width))
        self.columns = None if whole else torch.tensor(named.columns)

    def shaped(self, flat: Tensor) -> Tensor:
        values = flat.reshape(len(flat), *self.shape)
        if self.columns is None:
            return values
        zeros = values.new_zeros(*values.shape[:-1], self.width)
        return zeros.index_add(-1, self.columns.to(flat.device), values)


class ResultReader:
    """Knows where each named quantity of a model lies."""

    def __init__(self, model: Model, positions: Mapping[int, Array]) -> None:
        self._model = model
        self._primal = {name: _Field(named, positions) for name, named in model.variables.items()}
        self._dual = {name: _Field(named, positions) for name, named in model.constraints.items()}
        self._order = torch.cat([field.index for field in self._primal.values()])
        self._sizes = [len(field.index) for field in self._primal.values()]

    def read(
        self, x: Tensor, y: Tensor, objective: Tensor, status: Array, inputs: Inputs
    ) -> Dispatch:
        """Name the parts of a solution, in the caller's dtype, device and batch shape."""
        model, size, periods = self._model, inputs.size, self._model.periods
        parts = x.index_select(1, self._order.to(x.device)).split(self._sizes, dim=1)
        values = {
            n: f.shaped(part) for (n, f), part in zip(self._primal.items(), parts, strict=True)
        }
        unsolved = torch.from_numpy(status > Status.FALLBACK)
        mask = unsolved.any().item()

        def returned(tensor: Tensor) -> Tensor:
            if tensor.is_floating_point():
                tensor = tensor.to(inputs.device, inputs.dtype)
            else:
                tensor = tensor.to(inputs.device)
            return tensor if inputs.batched else tensor[0]

        def result(tensor: Tensor) -> Tensor:
            if mask:
                blank = unsolved.to(tensor.device).view(-1, *[1] * (tensor.ndim - 1))
                tensor = tensor.masked_fill(blank, 0.0)
            return returned(tensor.contiguous())

        def quantity(name: str) -> Tensor:
            if name == "price":
                return model.price(dual("balance"), inputs)
            if name in model.outputs:
                return model.outputs[name](values, inputs)
            if name in values:
                return values[name]
            return x.new_zeros(size, periods, len(getattr(model.grid, RESULTS[name])))

        def dual(name: str) -> Tensor:
            field = self._dual[name]
            return field.shaped(y.index_select(1, field.index.to(y.device)))

        def capacity(kind: str) -> Tensor:
            return inputs.capacities[kind][:, 0].squeeze(0).to(inputs.device, inputs.dtype)

        return Dispatch(
            **{name: result(quantity(name)) for name in RESULTS},
            cost=result(objective / periods),
            emissions=result(model.emitted(values, inputs)),
            status=returned(torch.from_numpy(status)),
            weight=returned(inputs.weight),
            scenario=None if inputs.scenario is None else returned(inputs.scenario),
            duals=LazyTensors(self._dual, lambda name: result(dual(name))),
            values=LazyTensors(values, lambda name: result(values[name])),
            inputs=LazyTensors(inputs, lambda k: returned(inputs[k].expand(size, periods, -1))),
            capacities=LazyTensors(inputs.capacities, capacity),
            grid=model.grid,
        )
