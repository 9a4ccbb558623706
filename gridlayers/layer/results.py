"""Reads a :class:`Dispatch` out of the solver's flat vectors."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
import torch
from torch import Tensor

from gridlayers.grid.kinds import RESULTS
from gridlayers.grid.table import Array
from gridlayers.layer.builder import Named
from gridlayers.layer.dispatch import Dispatch, LazyTensors
from gridlayers.layer.inputs import Inputs
from gridlayers.layer.model import Model
from gridlayers.solvers.autograd.constants import Constant
from gridlayers.solvers.autograd.transforms import tracing
from gridlayers.solvers.interface import Status
from gridlayers.solvers.precision import moved

_LATER = (*RESULTS, "emissions")


class _Field:
    """Where a variable or a dual lies in a flat vector, and which of a table's rows it covers."""

    def __init__(self, named: Named, positions: Mapping[int, Array]) -> None:
        at = positions[named.item.id]
        # It is a run of the vector, in column-major order.
        self.shape, self._run = at.shape, (int(at.flat[0]) if at.size else 0, at.size)
        self._axes = (0, *range(at.ndim, 0, -1)) if sum(n > 1 for n in at.shape) > 1 else None
        self.width = len(named.table or ())
        whole = named.columns is None or named.columns.tolist() == list(range(self.width))
        self.columns = None if whole else Constant(named.columns, torch.int64)

    def read(self, flat: Tensor) -> Tensor:
        """The field in each row, as a tensor of its own."""
        values = flat.narrow(1, *self._run)
        if self._axes is None:
            values = values.reshape(flat.shape[0], *self.shape)
        else:
            values = values.reshape(flat.shape[0], *self.shape[::-1]).permute(self._axes)
        if self.columns is None:
            return values.clone(memory_format=torch.contiguous_format)
        zeros = values.new_zeros(*values.shape[:-1], self.width)
        return zeros.index_add(-1, self.columns.beside(flat), values)


class ResultReader:
    """Knows where each named quantity of a model lies."""

    def __init__(self, model: Model, positions: Mapping[int, Array]) -> None:
        self._model = model
        self._primal = {name: _Field(named, positions) for name, named in model.variables.items()}
        self._dual = {name: _Field(named, positions) for name, named in model.constraints.items()}
        self._pairs = Constant(np.stack(np.divmod(model.pairs, len(model.grid.lines)), axis=1))

    def shapes(self) -> dict[tuple[str, str], tuple[int, ...]]:
        """Those of one scenario's ``values`` and ``duals``, by that word and their name."""
        return {
            (group, name): field.shape
            if field.columns is None
            else (*field.shape[:-1], field.width)
            for group, fields in (("values", self._primal), ("duals", self._dual))
            for name, field in fields.items()
        }

    def variables(self, x: Tensor) -> Mapping[str, Tensor]:
        """The model's variables by name, as the solver left them."""
        return LazyTensors(self._primal, lambda name: self._primal[name].read(x))

    def duals(self, y: Tensor) -> Mapping[str, Tensor]:
        """The multipliers of its constraints by name, in the same way."""
        return LazyTensors(self._dual, lambda name: self._dual[name].read(y))

    def read(
        self,
        x: Tensor,
        y: Tensor,
        objective: Tensor,
        status: Tensor,
        inputs: Inputs,
        masked: bool,
        lazy: bool,
        centre: Callable[[], Sequence[Tensor]] | None = None,
    ) -> Dispatch:
        """Name the parts of a solution, in the caller's dtype, device and batch shape.

        Every result is a tensor of its own. If ``masked``, some scenario is unsolved.
        Under smoothing, ``centre`` gives the ``x`` and ``y`` at which derivatives are taken.
        """
        model, size, periods = self._model, inputs.size, self._model.periods
        primal, duals = self._primal, self._dual
        converts = inputs.dtype != x.dtype or inputs.device != x.device

        def returned(tensor: Tensor, copy: bool = False) -> Tensor:
            if converts:
                dtype = inputs.dtype if tensor.is_floating_point() else tensor.dtype
                tensor = moved(tensor, inputs.device, dtype)
            tensor = tensor.clone() if copy else tensor
            return tensor if inputs.batched else tensor[0]

        def result(tensor: Tensor) -> Tensor:
            if masked:
                blank = (status > Status.FALLBACK).view(-1, *[1] * (tensor.ndim - 1))
                tensor = tensor.masked_fill(blank, 0.0)
            return returned(tensor)

        def at(name: str, x: Tensor, y: Tensor) -> Tensor:
            values = self.variables(x)
            if name == "emissions":
                return model.emitted(values, inputs)
            if name == "price":
                return model.price(duals["balance"].read(y), inputs)
            if name in model.outputs:
                return model.outputs[name](values, inputs)
            if name in primal:
                return primal[name].read(x)
            return x.new_zeros(size, periods, len(getattr(model.grid, RESULTS[name])))

        def quantity(name: str) -> Tensor:
            value = at(name, x, y)
            if centre is None or name in primal:
                return value
            # A flow is a susceptance times an angle. The two parts of its derivative can cancel,
            # which they do only if both are taken at the same point.
            direct = at(name, x.detach(), y.detach())
            if not (direct.requires_grad or tracing()):
                return value
            shift = at(name, *centre()) - direct
            return value + (shift - shift.detach())

        def attribute(key: str) -> Tensor:
            return returned(inputs[key].expand(size, periods, -1), copy=True)

        def capacity(kind: str) -> Tensor:
            sizes = inputs.capacities[kind][:, 0].squeeze(0)
            return moved(sizes.clone(), inputs.device, inputs.dtype)

        cost, payments = objective, None
        if model.priced:
            # Only the sum is then an optimal value. The payments' gradient takes the adjoint.
            paid = model.payments(self.variables(x), inputs)
            cost = objective - sum(each.sum(1) for each in paid.values())
            payments = {kind: result(each) for kind, each in paid.items()}
        return Dispatch._of(
            LazyTensors(_LATER, lambda name: result(quantity(name))),
            lazy,
            cost=result(cost),
            status=returned(status, copy=masked),
            weight=returned(inputs.weight.contiguous()),
            scenario=None if inputs.scenario is None else returned(inputs.scenario.contiguous()),
            duals=LazyTensors(duals, lambda name: result(duals[name].read(y))),
            values=LazyTensors(primal, lambda name: result(primal[name].read(x))),
            inputs=LazyTensors(inputs.attributes, attribute),
            capacities=LazyTensors(inputs.capacities, capacity),
            grid=model.reader.grid,
            outage_pairs=None if model.security is None else self._pairs.on(inputs.device).clone(),
            asset_payments=payments,
        )
