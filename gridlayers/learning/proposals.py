"""The cost and the violations of a proposed dispatch."""

import weakref
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gridlayers.errors import GridError
from gridlayers.grid.kinds import RESULTS
from gridlayers.grid.table import Column
from gridlayers.layer.builder import Named
from gridlayers.layer.checks import Rule
from gridlayers.layer.dispatch import Dispatch
from gridlayers.layer.energy import BUDGETS, dual_names
from gridlayers.layer.inputs import Extra, Inputs
from gridlayers.layer.layer import DispatchLayer
from gridlayers.layer.model import Model
from gridlayers.learning.batches import Batch, read, returned
from gridlayers.learning.eager import eager
from gridlayers.learning.equations import (
    Equations,
    Values,
    decided,
    epigraphs,
    equations_of,
    narrowed,
)
from gridlayers.learning.states import Stage, stages
from gridlayers.solvers.interface import Status

_STAGES: weakref.WeakKeyDictionary[DispatchLayer, dict[frozenset[str], list[Stage]]]
_STAGES = weakref.WeakKeyDictionary()
# Constraints that are the model's own devices, and no limits on a dispatch.
_INTERNAL = ("cost_excess_", "seed_flow_", "outage_flow_")


@eager
def evaluate_dispatch(
    layer: DispatchLayer, proposal: Batch, batch: Batch, capacities: Batch | None = None
) -> tuple[Dispatch, dict[str, Tensor]]:
    """What a proposed dispatch would cost, and which limits it breaks. Nothing is optimised.

    Angles, flows and storage levels follow from the proposal by the model's equalities, and so do
    a custom device's variables where it has equalities for them. Any other decision that is left
    out is zero. Each island's imbalance falls on its first bus. Everything is differentiable.

    Args:
        layer: The :class:`DispatchLayer` whose model the proposal is held to.
        proposal: ``[B, T, n]`` tensors by name: ``"generation"``, ``"storage_power"``,
            ``"link_flow"``, ``"shed"``, or anything else in ``Dispatch.values``.
        batch, capacities: As for a call of the layer.

    Returns:
        The :class:`Dispatch`, whose prices and duals are NaN, and by how much it breaks each
        constraint. These are named and shaped like the duals, and are zero where it holds.

    Example:
        >>> import gridlayers as gl
        >>> plants = gl.Generators(["coal", "gas"], bus="a", capacity=100, marginal_cost=[20, 50])
        >>> grid = gl.Grid(["a"], generators=plants, loads=gl.Loads("town", bus="a", demand=150))
        >>> proposal = {"generation": [[110, 30]]}
        >>> dispatch, violations = gl.evaluate_dispatch(gl.DispatchLayer(grid), proposal, {})
        >>> dispatch.cost.item(), violations["generation_max"].tolist()
        (3700.0, [[10.0, 0.0]])
    """
    equations = equations_of(layer)
    inputs, given = read_proposal(layer, proposal, batch, capacities)
    values = completed(layer, given, inputs)
    status = torch.zeros_like(inputs.weight, dtype=torch.int64)
    dispatch = as_dispatch(equations, values, inputs, status, layer.on_failure == "mask")
    violations = _violations(equations, values, inputs)
    for name, amount in violations.items():
        amount = amount.expand(inputs.size, *amount.shape[1:])
        if inputs.invalid is not None:
            amount = amount.masked_fill(inputs.invalid.view(-1, *[1] * (amount.ndim - 1)), 0.0)
        violations[name] = returned(amount.contiguous(), inputs)
    return dispatch, violations


def read_proposal(
    layer: DispatchLayer, proposal: Batch, batch: Batch, capacities: Batch | None
) -> tuple[Inputs, Values]:
    """The checked inputs, and the proposal with the columns that the model's variables have."""
    equations = equations_of(layer)
    model, extras, tensors = equations.model, {}, {}
    if not isinstance(proposal, Mapping) or not proposal:
        raise GridError("give the proposal as a dict of tensors, such as {'generation': power}")
    if "storage_power" in proposal and not {"charge", "discharge"}.isdisjoint(proposal):
        raise GridError("propose either 'storage_power', or 'charge' and 'discharge'")
    for name, value in proposal.items():
        if (named := _proposed(model, name)) is None:
            continue
        shape = named.item.shape if named.table is None else (model.periods, len(named.table))
        if named.table is not None and model.periods == 1:
            value = _with_period(value)
        extras[_key(name)], tensors[_key(name)] = Extra(shape, None, Rule(Column(), 0.0)), value
    both = {**batch, **tensors} if isinstance(batch, Mapping) else batch
    inputs, given = read(layer, both, capacities, extras), {}
    for name in proposal:
        if (named := _proposed(model, name)) is not None:
            given[name] = narrowed(named, inputs.extras[_key(name)])
    return inputs, given


def _key(name: str) -> str:
    return f"proposal[{name!r}]"


def _with_period(value: Any) -> Any:
    """A layer of one period also takes ``[n]`` and ``[B, n]``."""
    try:
        value = value if isinstance(value, Tensor) else np.array(value, dtype=np.float64)
    except (TypeError, ValueError):
        return value  # The reader says what is wrong with it.
    return value[..., None, :] if value.ndim == 1 or (value.ndim == 2 and len(value) > 1) else value


def _proposed(model: Model, name: str) -> Named | None:
    """The variable whose shape a proposal has; None for one that has nothing to decide."""
    if name in epigraphs(model) or (name == "seed_flow" and name in model.variables):
        return None
    if name in model.variables:
        return model.variables[name]
    if name == "storage_power" and "charge" in model.variables:
        return model.variables["charge"]
    if name in RESULTS and not len(getattr(model.grid, RESULTS[name])):
        return None
    known = [each for each in decided(model) if each != "seed_flow"]
    known += ["storage_power"] * ("charge" in known)
    why = "flows follow from the rest" if name == "flow" else "the model has no such decision"
    raise GridError(f"the proposal has {name!r}, but {why}; it may have {', '.join(known)}")


def completed(layer: DispatchLayer, given: Values, inputs: Inputs) -> Values:
    """The values of all the model's variables."""
    equations, values = equations_of(layer), dict(given)
    if (power := values.pop("storage_power", None)) is not None:
        discharge = power.clamp(min=0.0)
        values |= {"discharge": discharge, "charge": discharge - power}
    known, names = _STAGES.setdefault(layer, {}), frozenset(values)
    if names not in known:
        known[names] = stages(equations, names)
    for stage in known[names]:
        values |= stage(values, inputs)
    point, variables = equations.at(values, inputs), equations.model.variables
    return {name: point.value(named.item) for name, named in variables.items()}


def as_dispatch(
    equations: Equations, values: Values, inputs: Inputs, status: Tensor, masked: bool
) -> Dispatch:
    """The results at some values of the variables, as if the solver had found those."""
    x, y = equations.flat(equations.tightened(values, inputs), inputs)
    if inputs.invalid is not None:
        status = status.masked_fill(inputs.invalid, int(Status.FAILED))
    objective = equations.objective(values, inputs)
    return equations.results.read(x, y, objective, status, inputs, masked, lazy=False)


def _violations(equations: Equations, values: Values, inputs: Inputs) -> Values:
    model, found = equations.model, {}
    point = equations.at(values, inputs)
    limits = (name for limit in model.grid.energy_limits for name in dual_names(limit))
    # These are scaled like the objective, which sums hourly rates over the periods.
    summed = {"emissions_cap", *BUDGETS, *limits}
    for name, named in model.constraints.items():
        if not name.startswith(_INTERNAL) and name not in epigraphs(model):
            amount = point.violation(name, named.item)
            if named.table is not None and named.columns is not None:
                wide = amount.new_zeros(*amount.shape[:-1], len(named.table))
                amount = wide.index_add(-1, torch.tensor(named.columns, device=wide.device), amount)
            found[name] = amount / model.periods if name in summed else amount
    for name, bounds in equations.bounds.items():
        parts = [point.violation(name, each) for each in bounds]
        found[f"{name}_bounds"] = sum(parts[1:], parts[0])
    if model.security is not None:
        found["outage_flow"] = model.security.overloads(values, inputs)
    return found
