"""What the expansion layer returns."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from gridlayers.expansion.market import Canonical
from gridlayers.grid.graph import islands
from gridlayers.layer.dispatch import Dispatch
from gridlayers.layer.inputs import Inputs
from gridlayers.layer.model import Model
from gridlayers.layer.results import ResultReader
from gridlayers.names import stable_name
from gridlayers.solvers.interface import Status


@stable_name
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Expansion:
    """The least-cost build for a batch of scenarios, and its dispatch.

    With several problems in a call, every tensor has their axis first, and ``dispatch`` is a tuple.
    An unsolved problem (see ``on_failure``) holds zeros.

    Attributes:
        capacities: MW (MWh for stores) of every asset, by kind.
        objective: $/h: the capital cost above the grid's starting capacities, plus the weighted
            mean of what the market minimises. Its gradient is exact; all others are smoothed.
        bound: $/h that no build goes below, from checked multipliers. It has no gradient.
        dispatch: A :class:`Dispatch`, whose prices and duals are those of the expansion problem.
        long_run_prices: Its prices, $/MWh, ``[B, T, buses]``.
        limit_prices: By the labels of ``Plan.limit_prices``, and in its units.
        smoothed_capacities: Those of the central point, of which the derivatives are exact. None
            unless something in the call required a gradient.
        status: A :class:`Status`.

    Example:
        >>> import gridlayers as gl
        >>> gas = gl.Generators("gas", bus="a", marginal_cost=50, extendable=True, capital_cost=10)
        >>> grid = gl.Grid(["a"], generators=gas, loads=gl.Loads("town", bus="a", demand=60))
        >>> built = gl.ExpansionLayer(grid)({})
        >>> round(built.objective.item()), round(built.long_run_prices.item())
        (3600, 60)
    """

    capacities: Mapping[str, Tensor]
    objective: Tensor
    bound: Tensor
    dispatch: Any
    long_run_prices: Tensor
    limit_prices: Mapping[str, Tensor]
    smoothed_capacities: Mapping[str, Tensor] | None
    status: Tensor

    @property
    def solved(self) -> Tensor:
        """Which problems have a solution."""
        return self.status <= Status.FALLBACK

    @classmethod
    def _stacked(cls, parts: Sequence[Self]) -> Self:
        def stack(values: list[Any]) -> Any:
            if isinstance(values[0], Mapping):
                return {key: stack([each[key] for each in values]) for key in values[0]}
            if isinstance(values[0], Tensor) and len({each.shape for each in values}) == 1:
                return torch.stack(values)
            return None if values[0] is None else tuple(values)

        return cls(*(stack([getattr(p, f.name) for p in parts]) for f in dataclasses.fields(cls)))

    def __repr__(self) -> str:
        return f"Expansion(objective={self.objective.tolist()}, status={self.status.tolist()})"


def dispatch_of(
    canonical: Canonical, inputs: Inputs, x: Tensor, y: Tensor, status: Status
) -> Dispatch:
    """Name the parts of a solution whose multipliers ``y`` are those of the whole objective."""
    model, cone, size = canonical.model, canonical.cone, inputs.size
    # A scenario of no weight has no price.
    weight = inputs.weight.where(inputs.weight > 0, torch.inf)[:, None]
    duals = y * (size * model.periods) / weight
    stacked = cone.stack([model.value(each, inputs) for each in cone.inputs], size)
    P, q, _ = (part.tocoo() for part in cone.vectors(cone.matrix))
    squares = x[:, torch.tensor(canonical.pattern.p_row)].square() / 2
    cost = x.new_zeros(size)
    for entries, factors in (P, squares), (q, torch.cat([x, x.new_ones(size, 1)], dim=1)):
        row, column = (torch.tensor(at, dtype=torch.int64) for at in entries.coords)
        cost = cost + torch.tensor(entries.data) @ (factors.T[row] * stacked[column])
    statuses, masked = torch.full((size,), int(status)), status > Status.FALLBACK
    reader = ResultReader(model, canonical.positions)
    return reader.read(x, duals, cost / model.periods, statuses, inputs, masked, lazy=True)


def referenced_angles(model: Model, values: Mapping[str, Tensor], inputs: Inputs) -> Tensor:
    """The angles from the first bus of each island, which the pure model leaves open."""
    angle, lines, buses = values["angle"], model.grid.lines, model.grid.buses
    active = inputs["line_active"].numpy(force=True) > 0
    kinds, which = np.unique(active.reshape(-1, len(lines)), axis=0, return_inverse=True)
    first = np.empty((len(kinds), len(buses)), dtype=np.int64)
    for row, built in zip(first, kinds, strict=True):
        part = islands(len(buses), buses.index(lines.bus0)[built], buses.index(lines.bus1)[built])
        row[:] = np.unique(part, return_index=True)[1][part]
    reference = torch.tensor(first[which.ravel()]).view(*active.shape[:2], -1)
    return angle - angle.gather(2, reference.expand_as(angle))
