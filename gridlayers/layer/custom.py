"""What a custom device sees of the dispatch model."""

from collections.abc import Callable, Mapping, Sequence
from types import MappingProxyType

import cvxpy as cp
import numpy as np

from gridlayers.errors import GridError
from gridlayers.grid.grid import Grid
from gridlayers.layer.builder import Builder
from gridlayers.names import stable_name


@stable_name
class DispatchModel:
    """The dispatch problem under construction, as passed to each of a layer's ``devices``.

    A device is a function that writes cvxpy. Each ``cp.Variable`` it names appears in
    ``Dispatch.values``; each ``cp.Parameter`` it names is read from the batch under that name, or
    else takes its ``value``.
    """

    def __init__(self, builder: Builder) -> None:
        self._builder = builder

    @property
    def grid(self) -> Grid:
        """The grid being dispatched."""
        return self._builder.grid

    @property
    def periods(self) -> int:
        """The length of the time axis."""
        return self._builder.periods

    @property
    def expressions(self) -> Mapping[str, cp.Expression]:
        """The built-in quantities (``"generation"``, ``"flow"``, ...), each ``[periods, n]``."""
        variables = {
            name: named.item if named.columns is None else named.item @ named.spread()
            for name, named in self._builder.variables.items()
        }
        return MappingProxyType(variables | self._builder.expressions)

    def constrain(self, name: str, constraint: cp.Constraint) -> None:
        """Add a constraint, whose duals appear as ``Dispatch.duals[name]``."""
        if not isinstance(constraint, cp.Constraint):
            raise GridError(f"{name!r} is a {type(constraint).__name__}, not a cvxpy constraint")
        if not constraint.is_dpp():
            raise GridError(
                f"the constraint {name!r} is not DPP: it must be convex, and may not multiply two "
                "parameters (line flows already contain one, the susceptance)"
            )
        self._builder.constrain(name, constraint, None)

    def inject(self, bus: str | Sequence[str], power: cp.Expression) -> None:
        """Feed MW into the grid: ``[periods]`` at one bus, or ``[periods, k]`` at ``k`` buses."""
        buses = [bus] if isinstance(bus, str) else list(bus)
        power = self._per_period("the injected power", power)
        if power.shape[1] != len(buses) or not power.is_affine():
            raise GridError(
                f"the injected power must be affine with one column per bus; it has shape "
                f"{list(power.shape)} for {len(buses)} buses"
            )
        self._builder.inject(buses, power)

    def add_cost(self, cost: cp.Expression) -> None:
        """Add a convex cost in $/h, ``[periods]`` or ``[periods, k]``, to ``Dispatch.cost``."""
        builder, cost = self._builder, self._per_period("a cost", cost)
        if not (cost.is_convex() and cost.is_dpp()):
            raise GridError("a cost must be convex and DPP")
        if "period_weight" in builder.reader.carried:
            name = f"_cost_{len(builder.costs)}"
            share = builder.parameter(name, builder.period_share, nonneg=True)
            if cost.parameters():  # A second parameter as a factor would break the DPP rules.
                bound = cp.Variable(cost.shape)
                builder.constrain(name, cost == bound if cost.is_affine() else cost <= bound, None)
                cost = bound
            cost = cp.multiply(share @ np.ones((1, cost.shape[1])), cost)
        builder.costs.append(cp.sum(cost))

    def _per_period(self, what: str, value: cp.Expression) -> cp.Expression:
        value = cp.Expression.cast_to_const(value)
        if value.ndim not in (1, 2) or value.shape[0] != self.periods:
            raise GridError(
                f"{what} has shape {list(value.shape)}; its first axis must be the "
                f"{self.periods} periods"
            )
        return cp.reshape(value, (self.periods, value.size // self.periods), order="F")


Device = Callable[[DispatchModel], object]
