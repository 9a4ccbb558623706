"""Losses for a network that predicts costs.

Write ``f(c, x)`` for what the market pays for the dispatch ``x`` at costs ``c``, and ``x(c)`` for
the dispatch that minimises that. Each loss is a difference of ``f`` between two dispatches, which
are solved for in one batch. ``f`` is the model's whole objective, so whatever is not predicted
stays in it as it is: quadratic costs, shedding, payments for emissions and the periods' weights.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from gridlayers.errors import DispatchError, GridError
from gridlayers.layer.costs import CHARGES
from gridlayers.layer.inputs import Inputs
from gridlayers.layer.layer import DispatchLayer
from gridlayers.layer.model import Model
from gridlayers.learning.batches import (
    Batch,
    Reduction,
    as_call,
    check_forecast,
    check_reduction,
    on_device,
    read_forecast,
    reduced,
    repeated,
    tiled,
    valid,
)
from gridlayers.learning.eager import eager
from gridlayers.learning.equations import Values, check_layer, epigraphs, equations_of
from gridlayers.learning.proposals import completed, read_proposal
from gridlayers.names import stable_name


def _cost_keys(model: Model) -> set[str]:
    """The inputs that are prices in the objective, and no part of what is feasible."""
    keys = {"cost_steps", "shed_cost", "emissions_price"}
    for kind, charges in CHARGES.items():
        prefix = model.grid.assets[kind].prefix
        keys |= {prefix + name for name in ("fixed_cost", *(each.attribute for each in charges))}
    if not model.extras:
        return keys
    limits = (c.item for name, c in model.constraints.items() if name not in epigraphs(model))
    return keys | (model.extras.keys() - {p.name() for each in limits for p in each.parameters()})


class _Case(NamedTuple):
    """One call of a loss. The costs are ``[B, ...]``, by key."""

    guess: Inputs
    true: Values
    predicted: Values
    keys: set[str]
    kinds: Batch | None


class _CostLoss(nn.Module):
    """What the losses for predicted costs share."""

    def __init__(self, layer: DispatchLayer, reduction: Reduction = "mean") -> None:
        super().__init__()
        self.layer, self.reduction = check_layer(layer), check_reduction(reduction)

    def _read(self, predicted: Batch, batch: Batch, capacities: Batch | None) -> _Case:
        equations = equations_of(self.layer)
        check_forecast(equations.model, predicted, batch)
        if others := sorted(predicted.keys() - _cost_keys(equations.model)):
            raise GridError(
                f"{type(self).__name__} is for predicted costs, but {others[0]!r} changes which "
                "dispatches are feasible; use gl.TwoStageLoss"
            )
        truth, guess = read_forecast(self.layer, predicted, batch, capacities)
        true, costs = ({k: _cost(each, k) for k in predicted} for each in (truth, guess))
        if "shed_cost" in true and not true["shed_cost"].isfinite().all():
            raise GridError("'shed_cost' is predicted, but the true one forbids shedding")
        return _Case(guess, true, costs, {*batch, *predicted}, capacities)

    def _solve(self, case: _Case, what: str, *costs: Values) -> tuple[Values, Tensor]:
        """The dispatches at each of some costs end to end, and the scenarios that have them all."""
        equations, size = equations_of(self.layer), case.guess.size
        joined = {}
        for key in case.predicted:
            shape = torch.broadcast_shapes(*(each[key].shape[1:] for each in costs))
            joined[key] = torch.cat([each[key].expand(-1, *shape) for each in costs])
        copies = len(joined[key]) // size
        inputs = tiled(case.guess, size, copies, joined)
        try:
            found = self.layer(*as_call(equations.model, inputs, case.keys, case.kinds))
        except DispatchError as error:
            raise DispatchError(f"{error}. That batch holds the {size} scenarios {what}") from None
        values = equations.solution(found.values, self.layer)
        solved = on_device(inputs, found.solved).reshape(copies, size).all(0)
        values = {name: on_device(inputs, value) for name, value in values.items()}
        return values, valid(solved, case.guess)

    def _gap(self, case: _Case, costs: Values, worse: Values, best: Values) -> Tensor:
        """``f(costs, worse) - f(costs, best)``, averaged over the copies of the batch."""
        equations, size = equations_of(self.layer), case.guess.size
        copies = len(next(iter(costs.values()))) // size
        inputs = tiled(case.guess, size, copies, costs)
        worse = {name: repeated(value, size, copies) for name, value in worse.items()}
        gap = equations.objective(worse, inputs) - equations.objective(best, inputs)
        return gap.reshape(copies, size).mean(0)

    def _check_range(self, costs: Values, what: str) -> None:
        """Refuse to dispatch at costs that the model cannot have."""
        model = equations_of(self.layer).model
        for key, value in costs.items():
            rule = model.extras[key].rule if key in model.extras else model.reader.rules[key]
            low, high = rule.column.low, rule.column.high
            if (low > -math.inf or high < math.inf) and not (
                (value >= low) & (value <= high)
            ).all():
                raise GridError(
                    f"{type(self).__name__} dispatches at {what}, but {key!r} must be "
                    f"{rule.column.rule}; predict a marginal cost that includes it, or use "
                    "gl.RegretLoss"
                )

    def extra_repr(self) -> str:
        return f"reduction={self.reduction!r}"


def _cost(inputs: Inputs, key: str) -> Tensor:
    return repeated(inputs.extras[key] if key in inputs.extras else inputs[key], inputs.size, 1)


def _part(values: Mapping[str, Tensor], rows: slice) -> Values:
    return {name: value[rows] for name, value in values.items()}


def _detached(values: Mapping[str, Tensor]) -> Values:
    return {name: value.detach() for name, value in values.items()}


@stable_name
class RegretLoss(_CostLoss):
    """The $/h lost by dispatching on predicted costs: ``f(c, x(predicted)) - f(c, x(c))``.

    ``f(c, x)`` is the cost of ``x``, with payments for emissions, at the true costs ``c``. Use it
    to judge a predictor. With linear costs it moves in steps, so to train on it give the layer some
    ``smoothing``, or use :class:`SPOPlusLoss`.

    Args:
        layer: The :class:`DispatchLayer` that decides.
        reduction: ``"mean"`` or ``"sum"`` of weight times value, in which the solved scenarios
            share the weight of masked ones; or ``"none"`` for each scenario's own value.

    Example:
        >>> import gridlayers as gl
        >>> plants = gl.Generators(["coal", "gas"], bus="a", capacity=100, marginal_cost=[20, 50])
        >>> grid = gl.Grid(["a"], generators=plants, loads=gl.Loads("town", bus="a", demand=150))
        >>> regret = gl.RegretLoss(gl.DispatchLayer(grid))
        >>> round(regret({"marginal_cost": [40, 30]}, {"marginal_cost": [20, 50]}).item())
        1500
    """

    @eager
    def forward(self, predicted: Batch, batch: Batch, capacities: Batch | None = None) -> Tensor:
        """The loss of ``predicted`` costs, by batch key. The ``batch`` holds the true ones."""
        case = self._read(predicted, batch, capacities)
        size, what = case.guess.size, "at the predicted costs, and then at the true ones"
        values, solved = self._solve(case, what, case.predicted, case.true)
        gap = self._gap(
            case, case.true, _part(values, slice(size)), _part(values, slice(size, None))
        )
        return reduced(gap, solved, case.guess, self.reduction)


@stable_name
class SPOPlusLoss(_CostLoss):
    """The SPO+ loss of Elmachtoub and Grigas, a convex upper bound on the regret, in $/h.

    With ``s = 2 * predicted - c`` it is ``f(s, x(c)) - f(s, x(s))``, in the terms of
    :class:`RegretLoss`. For a marginal cost in one period its gradient is ``2 * (x(c) - x(s))``.

    Args:
        layer, reduction: As for :class:`RegretLoss`.

    Example:
        >>> import gridlayers as gl, torch
        >>> plants = gl.Generators(["coal", "gas"], bus="a", capacity=100, marginal_cost=[20, 50])
        >>> grid = gl.Grid(["a"], generators=plants, loads=gl.Loads("town", bus="a", demand=150))
        >>> costs = torch.tensor([40.0, 30.0], requires_grad=True)
        >>> loss = gl.SPOPlusLoss(gl.DispatchLayer(grid))({"marginal_cost": costs}, {})
        >>> loss.backward()
        >>> round(loss.item()), costs.grad.round().tolist()
        (2500, [100.0, -100.0])
    """

    @eager
    def forward(self, predicted: Batch, batch: Batch, capacities: Batch | None = None) -> Tensor:
        """The loss of ``predicted`` costs, by batch key. The ``batch`` holds the true ones."""
        case = self._read(predicted, batch, capacities)
        size, what = case.guess.size, "twice the predicted costs less the true ones"
        shifted = {key: 2 * case.predicted[key] - true for key, true in case.true.items()}
        self._check_range(shifted, what)
        # At its own costs a dispatch is optimal, so how it moves with them has no effect.
        order = f"at {what}, and then at the true ones"
        values, solved = self._solve(case, order, _detached(shifted), case.true)
        gap = self._gap(case, shifted, _part(values, slice(size, None)), _part(values, slice(size)))
        return reduced(gap, solved, case.guess, self.reduction)


@stable_name
class FenchelYoungLoss(_CostLoss):
    """The perturbed Fenchel-Young loss of Berthet and others, in $/h.

    It is the mean of ``f(s, x(c)) - f(s, x(s))`` over samples ``s = predicted + sigma * noise``, in
    the terms of :class:`RegretLoss`. For a marginal cost in one period its gradient is ``x(c)``
    less the mean of ``x(s)``. It needs no true costs if the right dispatch has been observed.

    Args:
        layer, reduction: As for :class:`RegretLoss`.
        sigma: The standard deviation of the noise, in the costs' unit. PyTorch's global generator
            draws it for each scenario and each entry of the prediction.
        samples: The solves for each scenario.

    Example:
        >>> import gridlayers as gl
        >>> plants = gl.Generators(["coal", "gas"], bus="a", capacity=100)
        >>> grid = gl.Grid(["a"], generators=plants, loads=gl.Loads("town", bus="a", demand=150))
        >>> loss = gl.FenchelYoungLoss(gl.DispatchLayer(grid), sigma=1e-3)
        >>> seen = {"generation": [[100, 50]]}
        >>> round(loss({"marginal_cost": [40, 30]}, {}, observed=seen).item())
        500
    """

    def __init__(
        self,
        layer: DispatchLayer,
        sigma: float = 1.0,
        samples: int = 10,
        reduction: Reduction = "mean",
    ) -> None:
        super().__init__(layer, reduction)
        if not (isinstance(sigma, int | float | np.number) and 0 <= sigma < math.inf):
            raise GridError(f"sigma is {sigma!r}; it must be zero or a positive number")
        if not isinstance(samples, int | np.integer) or samples < 1:
            raise GridError(f"samples is {samples!r}; it must be a whole number of at least 1")
        self.sigma: float = float(sigma)
        self.samples: int = int(samples)

    @eager
    def forward(
        self,
        predicted: Batch,
        batch: Batch,
        capacities: Batch | None = None,
        *,
        observed: Batch | None = None,
    ) -> Tensor:
        """The loss of ``predicted`` costs, by batch key.

        The right dispatch is that at the ``batch``'s costs, or else the one ``observed``, which is
        given like a proposal to :func:`evaluate_dispatch`.
        """
        case = self._read(predicted, batch, capacities)
        if observed is not None:
            inputs, given = read_proposal(self.layer, observed, {**batch, **predicted}, capacities)
            case = case._replace(guess=inputs, predicted={k: _cost(inputs, k) for k in predicted})
        size, count, noisy = case.guess.size, case.guess.size * self.samples, {}
        for key, value in case.predicted.items():
            value = repeated(value, size, self.samples)
            noisy[key] = value + self.sigma * torch.randn_like(value)
        self._check_range(noisy, "the predicted costs plus noise")
        what = f"{self.samples} times at the predicted costs plus noise"
        if observed is None:
            what += ", and then at the true ones"
            values, solved = self._solve(case, what, _detached(noisy), case.true)
            right = _part(values, slice(count, None))
        else:
            values, solved = self._solve(case, what, _detached(noisy))
            right = completed(self.layer, given, inputs)
        gap = self._gap(case, noisy, right, _part(values, slice(count)))
        return reduced(gap, solved, case.guess, self.reduction)

    def extra_repr(self) -> str:
        return f"sigma={self.sigma:g}, samples={self.samples}, {super().extra_repr()}"
