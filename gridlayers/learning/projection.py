"""The feasible dispatch nearest to a proposed one: the layer's model with another objective."""

import weakref
from collections.abc import Mapping
from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from gridlayers.errors import GridError
from gridlayers.layer.builder import Builder, Named
from gridlayers.layer.custom import DispatchModel
from gridlayers.layer.dispatch import Dispatch
from gridlayers.layer.layer import DispatchLayer
from gridlayers.learning.batches import Batch, as_call, on_device
from gridlayers.learning.eager import eager
from gridlayers.learning.equations import decided, epigraphs, equations_of
from gridlayers.learning.proposals import as_dispatch, read_proposal
from gridlayers.solvers.autograd.frontend import Square

_PROJECTORS: weakref.WeakKeyDictionary[DispatchLayer, dict[tuple[int, ...], DispatchLayer]]
_PROJECTORS = weakref.WeakKeyDictionary()
# A MW is shed only if serving it would move some plant by this many peak loads from its proposal.
_LAST_RESORT = 10.0
# Stands for storage_power among the positions of the proposed variables.
_NET_STORAGE = -1


@eager
def project_dispatch(
    layer: DispatchLayer, proposal: Batch, batch: Batch, capacities: Batch | None = None
) -> Dispatch:
    """The feasible dispatch nearest to a proposed one, differentiable in the proposal.

    It minimises the sum of squared differences from the proposal, subject to all of the layer's
    constraints. What is left out of the proposal is free, whatever it costs, except that load is
    shed only as a last resort. The first call with a new set of names builds a model.

    Args:
        layer: The :class:`DispatchLayer` whose constraints, solver and ``on_failure`` are used.
        proposal: As for :func:`evaluate_dispatch`.
        batch, capacities: As for a call of the layer.

    Returns:
        A :class:`Dispatch` with its true ``cost``. No market cleared it, so its prices and duals
        are NaN.

    Example:
        >>> import gridlayers as gl
        >>> plants = gl.Generators(["coal", "gas"], bus="a", capacity=100, marginal_cost=[20, 50])
        >>> grid = gl.Grid(["a"], generators=plants, loads=gl.Loads("town", bus="a", demand=150))
        >>> dispatch = gl.project_dispatch(gl.DispatchLayer(grid), {"generation": [[90, 40]]}, {})
        >>> dispatch.generation.round().tolist(), round(dispatch.cost.item())
        ([[100.0, 50.0]], 4500)
    """
    equations = equations_of(layer)
    inputs, given = read_proposal(layer, proposal, batch, capacities)
    if not given:
        raise GridError(f"the grid has no {' or '.join(proposal)} to decide")
    order = {name: at for at, name in enumerate(decided(equations.model))}
    targets = {order.get(name, _NET_STORAGE): value for name, value in given.items()}
    projector = _projector(layer, targets)
    checked, sizes = as_call(equations.model, inputs, batch, capacities)
    found = projector(checked | {_key(at): value for at, value in targets.items()}, sizes)
    solution = equations.solution(found.values, projector)
    values = {name: on_device(inputs, value) for name, value in solution.items()}
    status = on_device(inputs, found.status)
    return as_dispatch(equations, values, inputs, status, layer.on_failure == "mask")


def _key(position: int) -> str:
    return f"_proposed_{position}"


def _projector(layer: DispatchLayer, targets: Mapping[int, object]) -> DispatchLayer:
    known, positions = _PROJECTORS.setdefault(layer, {}), tuple(sorted(targets))
    if positions not in known:
        known[positions] = DispatchLayer(
            layer.grid,
            layer.periods,
            inputs=layer.inputs,
            solver=layer.solver,
            warm_start=layer.warm_start,
            devices=(*layer.devices, _Distance(positions)),
        )
    known[positions].on_failure = layer.on_failure
    return known[positions]


@dataclass(frozen=True)
class _Distance:
    """The last device, which replaces the costs by the distance of some variables from a proposal.

    Variables are given by their ``positions`` in :func:`decided`.
    """

    positions: tuple[int, ...]

    def __call__(self, model: DispatchModel) -> None:
        builder = model._builder
        added = _remove_costs(builder)
        variables = [builder.variables[name].item for name in decided(builder)]
        # At a typical size the distance has a typical price, which the tie-breakers are meant for.
        weight = builder.typical_price / builder.typical_power
        targets = [_net_storage(builder) if at < 0 else variables[at] for at in self.positions]
        ids = {variable.id for variable in targets}
        builder.squares[:] = [
            s for s in builder.squares if s.size is None or s.variable.id not in ids
        ]
        for at, variable in zip(self.positions, targets, strict=True):
            proposed = cp.Parameter(variable.shape, name=_key(at))
            builder.squares.append(Square(variable, np.full(variable.shape, weight / 2)))
            builder.costs.append(-weight * cp.sum(cp.multiply(proposed, variable)))
        for variable in (each for each in added if each.id not in ids):
            builder.regularise(variable, builder.typical_power)
            builder.costs.append(0 * cp.sum(variable))  # It may have been in the costs alone.
        if (shed := builder.variables.get("shed")) and shed.item.id not in ids:
            peak = max(builder._peak, builder.typical_power)
            builder.costs.append(_LAST_RESORT * peak * weight * cp.sum(shed.item))


def _remove_costs(builder: Builder) -> list[cp.Variable]:
    """Leave only constraints and tie-breakers. Names the devices' variables, and returns them."""
    parts = [*builder.costs, *builder.injections, *(c.item for c in builder.constraints.values())]
    known = {named.item.id for named in builder.variables.values()}
    added = {v.id: v for part in parts for v in part.variables() if v.id not in known}
    builder.variables |= {variable.name(): Named(variable) for variable in added.values()}
    gone = set()
    for name, constraint in epigraphs(builder).items():
        gone.add(builder.variables.pop(name).item.id)
        builder.constraints.pop(constraint)
        builder.constraints.pop(f"{name}_min", None)
    builder.costs.clear()
    builder.squares[:] = [s for s in builder.squares if s.penalty and s.variable.id not in gone]
    return list(added.values())


def _net_storage(builder: Builder) -> cp.Variable:
    """A variable equal to ``storage_power``, since the kernel squares only single variables."""
    units = builder.grid.storage_units
    net = builder.variable("_storage_power", units)
    builder.constrain("_storage_power", net == builder.expressions["storage_power"], units)
    return net
