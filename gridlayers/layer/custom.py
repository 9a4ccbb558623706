"""What a custom device sees of the dispatch model."""

from collections.abc import Callable, Mapping, Sequence
from types import MappingProxyType

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.binary_operators import BinaryOperator

from gridlayers.errors import GridError
from gridlayers.grid.components import Assets
from gridlayers.grid.grid import Grid
from gridlayers.grid.table import Array
from gridlayers.layer.builder import Builder, Named, picker
from gridlayers.names import stable_name

_CAPACITY = "_capacity"


@stable_name
class DispatchModel:
    """The dispatch problem under construction, as passed to each of a layer's ``devices``.

    A device is a function that writes cvxpy. Each ``cp.Variable`` it names appears in
    ``Dispatch.values``; each ``cp.Parameter`` it names is read from the batch under that name, or
    else takes its ``value``. Its variables get the same tie-breaker as the built-in ones.

    Example:
        >>> import gridlayers as gl
        >>> def cap_coal(model):
        ...     model.constrain("coal", model.expressions["generation"][:, 1] <= 100)
        >>> dispatch = gl.DispatchLayer(gl.cases.garver(), devices=[cap_coal])({})
        >>> round(dispatch.generation[0, 1].item()), round(dispatch.duals["coal"].item())
        (100, 480)
    """

    def __init__(self, builder: Builder) -> None:
        self._builder = builder

    @property
    def grid(self) -> Grid:
        """The grid being dispatched."""
        return self._builder.reader.grid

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

    def capacity(self, kind: str, names: str | Sequence[str] | None = None) -> cp.Expression:
        """The capacities being dispatched: a scalar for one name, else ``[n]``; all by default.

        They may be added to a constraint or an injection, but may not multiply a variable.
        """
        builder, (table, rows) = self._builder, self._assets(kind, names)
        table.refuse(
            np.isin(np.arange(len(table)), rows) & np.isinf(table.start),
            "its capacity is infinite, so a device cannot use it",
        )
        if builder.spanning:
            table.refuse(
                np.isin(np.arange(len(table)), rows)
                & ~builder.grid._horizon.standing(table).all(0),
                "it is in service for only part of a scenario, so it has no one capacity for a "
                "device; use scenarios that lie within an investment period",
            )
        sizes, pick = builder.capacity(table, seeded=kind != "lines"), picker(rows, len(table))
        parameter = builder.parameter(_CAPACITY, lambda i: pick(sizes(i)), nonneg=True)
        assert isinstance(parameter, cp.Parameter)
        return parameter[0, 0] if isinstance(names, str) else parameter[0]

    def claim(self, kind: str, names: str | Sequence[str]) -> cp.Expression:
        """Take over assets of the grid, and return their :meth:`capacity`.

        Their built-in model stands idle, so the capacity means what the device makes of it. It is
        sized, paid for and reported like any other.
        """
        builder, (table, rows) = self._builder, self._assets(kind, names)
        if kind == "lines":
            raise GridError("a device cannot claim a line; make the asset a link")
        chosen = np.isin(np.arange(len(table)), rows)
        claimed = builder.claimed.get(kind, np.zeros(len(table), dtype=bool))
        table.refuse(chosen & claimed, "a device has already claimed it")
        table.refuse(chosen & builder.unbounded[kind], "a device cannot claim an unlimited asset")
        builder.claimed[kind] = chosen | claimed
        builder.idle(kind, chosen)
        builder.reader.note(f"{table.prefix}claimed", chosen | claimed)
        return self.capacity(kind, names)

    def _assets(self, kind: str, names: str | Sequence[str] | None) -> tuple[Assets, Array]:
        assets = self._builder.grid.assets
        if kind not in assets:
            raise GridError(f"{kind!r} is not a kind of asset; use {', '.join(assets)}")
        table = assets[kind]
        rows = np.arange(len(table)) if names is None else table.index(names)
        if not len(rows):
            raise GridError(f"no {table.noun} is selected")
        return table, rows

    def constrain(self, name: str, constraint: cp.Constraint) -> None:
        """Add a constraint, whose duals appear as ``Dispatch.duals[name]``."""
        if not isinstance(constraint, cp.Constraint):
            raise GridError(f"{name!r} is a {type(constraint).__name__}, not a cvxpy constraint")
        if not constraint.is_dpp():
            raise GridError(
                f"the constraint {name!r} is not DPP: it must be convex, and may not multiply two "
                "parameters (line flows already contain one, the susceptance)"
            )
        _refuse_products(f"the constraint {name!r}", *constraint.args)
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
        _refuse_products("the injected power", power)
        self._builder.inject(buses, power)

    def add_cost(self, cost: cp.Expression) -> None:
        """Add a convex cost in $/h, ``[periods]`` or ``[periods, k]``, to ``Dispatch.cost``."""
        builder, cost = self._builder, self._per_period("a cost", cost)
        if not (cost.is_convex() and cost.is_dpp()):
            raise GridError("a cost must be convex and DPP")
        if _has_capacity(cost):
            raise GridError("a cost may not depend on a capacity; give the asset a capital_cost")
        if "period_weight" in builder.reader.carried:
            name = f"_cost_{len(builder.costs)}"
            share = builder.parameter(name, builder.period_share, nonneg=True)
            if cost.parameters():  # A second parameter as a factor would break the DPP rules.
                bound = cp.Variable(cost.shape, name=name)
                builder.variables[name] = Named(bound)  # It is money, and takes no tie-breaker.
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


def without_needless_seeds(model: DispatchModel) -> None:
    """A device that gives no seed capacity to the assets which no plan can build.

    Nobody asks for their gradient, and their narrow limits are what a solver finds hardest.
    """
    builder = model._builder
    for kind, table in builder.grid.assets.items():
        if kind != "lines" and (never := table.active & (table.upper == 0)).any():
            builder.idle(kind, never)


def _has_capacity(expression: cp.Expression) -> bool:
    return any(parameter.name() == _CAPACITY for parameter in expression.parameters())


def _refuse_products(what: str, *expressions: cp.Expression) -> None:
    """Planners and bounds rely on a cost that is convex in these capacities."""
    for expression in filter(_has_capacity, expressions):
        if isinstance(expression, BinaryOperator) and any(
            _has_capacity(one) and other.variables()
            for one, other in (expression.args, expression.args[::-1])
        ):
            raise GridError(
                f"{what} multiplies a variable by a capacity; use MW in place of shares"
            )
        _refuse_products(what, *expression.args)


Device = Callable[[DispatchModel], object]
