"""Losses that depend on prices: an investor's profit, and what consumers pay."""

import dataclasses
import math
from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gridlayers.errors import GridError
from gridlayers.grid.kinds import KINDS
from gridlayers.grid.table import Array
from gridlayers.layer.attributes import attributes
from gridlayers.layer.costs import running_cost
from gridlayers.layer.dispatch import Dispatch
from gridlayers.losses.algebra import Loss, Portfolio, hourly_mean
from gridlayers.names import stable_name
from gridlayers.solvers.autograd.transforms import everywhere
from gridlayers.solvers.precision import moved

Names = str | Iterable[str]


def _names(given: Names, what: str) -> tuple[str, ...]:
    if not isinstance(given, Iterable):
        raise GridError(f"{what} is {given!r}; give a name or a list of names")
    names = (given,) if isinstance(given, str) else tuple(map(str, given))
    if len(set(names)) < len(names):
        raise GridError(f"{what} has {max(names, key=names.count)!r} more than once")
    return names


def _attribute(dispatch: Dispatch, key: str) -> Tensor:
    """An attribute as dispatched. An older pickle of a dispatch holds only the series."""
    if key in dispatch.inputs:
        return dispatch.inputs[key]
    return dispatch.cost.new_tensor(attributes(dispatch.grid)[key].values)


def _price_at(dispatch: Dispatch, buses: Array | str) -> Tensor:
    return dispatch.price[..., dispatch.grid.buses.index(buses)]


@stable_name
@dataclasses.dataclass(frozen=True, kw_only=True)
class Contract:
    """A sale at a fixed price, settled against the market price, for a :class:`ProfitLoss`.

    Give either ``power`` and ``bus``, or a ``generator``.

    Attributes:
        price: $/MWh.
        power: A steady amount in MW; negative to buy.
        bus: Whose market price it is settled against; by default the generator's.
        generator, share: It sells this share, from 0 to 1, of whatever that generator produces.

    Example:
        >>> import gridlayers as gl
        >>> gl.ProfitLoss("wind", contracts=gl.Contract(price=45, generator="wind", share=0.5))
        ProfitLoss(generators=['wind'], contracts=[Contract(price=45, ...)])
    """

    price: float
    power: float | None = None
    bus: str | None = None
    generator: str | None = None
    share: float = 1.0

    def __post_init__(self) -> None:
        steady = self.power is not None
        if steady == (self.generator is not None) or (steady and self.bus is None):
            raise GridError("a contract needs either power and bus, or a generator")
        for name in ("price", "share", *["power"] * steady):
            value = getattr(self, name)
            if not (isinstance(value, Real) and math.isfinite(value)):
                raise GridError(f"the contract's {name} is {value!r}; it must be a finite number")
        if not 0 <= self.share <= 1 or (steady and self.share != 1):
            raise GridError("a contract's share is a part of a generator's output, from 0 to 1")

    def _settlement(self, dispatch: Dispatch) -> Tensor:
        """$/h paid to the seller, ``[B, T, 1]``."""
        if self.generator is None:
            return (self.price - _price_at(dispatch, str(self.bus))) * (self.power or 0.0)
        plants = dispatch.grid.generators
        row = plants.index(str(self.generator))
        market = _price_at(dispatch, plants.bus[row] if self.bus is None else str(self.bus))
        return (self.price - market) * self.share * dispatch.generation[..., row]


@stable_name
class ProfitLoss(Loss):
    """Minus a portfolio's operating profit in $/h: market revenue and contracts, less its costs.

    Those include what it pays at the grid's ``emissions_price``. Given this loss, ``gl.plan``
    expands, and pays for, only the portfolio's own assets.

    Args:
        generators, storage_units, stores: The names of the assets owned.
        contracts: Its fixed-price sales.
        marginal_cost: The owner's true costs in $/MWh, where those dispatched are only its bids:
            a number, or a last axis over the assets owned, in the order above. It broadcasts to
            ``[B, T, assets]``, and may be a tensor or a parameter.

    Example:
        >>> import gridlayers as gl
        >>> plants = gl.Generators(["coal", "gas"], bus="a", capacity=100, marginal_cost=[20, 50])
        >>> grid = gl.Grid(["a"], generators=plants, loads=gl.Loads("town", bus="a", demand=150))
        >>> round(gl.ProfitLoss("coal")(gl.DispatchLayer(grid)({})).item())
        -3000
    """

    def __init__(
        self,
        generators: Names = (),
        *,
        storage_units: Names = (),
        stores: Names = (),
        contracts: Contract | Iterable[Contract] = (),
        marginal_cost: Any = None,
    ) -> None:
        super().__init__()
        self.generators = _names(generators, "generators")
        self.storage_units = _names(storage_units, "storage_units")
        self.stores = _names(stores, "stores")
        self.contracts = tuple(contracts) if isinstance(contracts, Iterable) else (contracts,)
        if not self._owned():
            raise GridError("name the generators, storage_units or stores whose profit counts")
        for contract in self.contracts:
            if not isinstance(contract, Contract):
                raise GridError(f"contracts must be gl.Contract objects, not {contract!r}")
            if contract.generator is not None and str(contract.generator) not in self.generators:
                raise GridError(f"a contract sells {contract.generator!r}, which is not owned")
        cost = None if marginal_cost is None else self._checked(marginal_cost)
        if cost is None or isinstance(cost, torch.nn.Parameter):
            self.marginal_cost: Tensor | None = cost
        else:
            self.register_buffer("marginal_cost", cost, persistent=False)

    def _checked(self, given: Any) -> Tensor:
        count = sum(map(len, self._owned().values()))
        try:
            cost = given if isinstance(given, Tensor) else torch.from_numpy(np.array(given, float))
        except (TypeError, ValueError) as error:
            raise GridError(f"marginal_cost is not an array of numbers: {error}") from None
        if cost.shape[-1:] not in ((), (count,)) or not everywhere(cost.isfinite().reshape(-1)):
            raise GridError(
                f"marginal_cost must be finite: one number, or one for each of {count} assets owned"
            )
        return cost

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if not hasattr(self, "marginal_cost"):  # pickled before it existed
            self.marginal_cost = None

    def _owned(self) -> Portfolio:
        kinds = ("generators", "storage_units", "stores")
        return {kind: getattr(self, kind) for kind in kinds if getattr(self, kind)}

    def per_scenario(self, dispatch: Dispatch) -> Tensor:
        parts = [contract._settlement(dispatch) for contract in self.contracts]
        first = 0
        for kind, names in self._owned().items():
            cost, rows = self.marginal_cost, dispatch.grid.assets[kind].index(names)
            if cost is not None:
                cost = cost[..., first : first + len(rows)] if cost.ndim else cost
            parts.append(_profit(dispatch, kind, rows, cost))
            first += len(rows)
        return -hourly_mean(torch.cat(parts, dim=-1), dispatch).sum(-1)

    def extra_repr(self) -> str:
        shown: dict[str, Any] = self._owned() | (
            {"contracts": self.contracts} if self.contracts else {}
        )
        if self.marginal_cost is not None:
            shown["marginal_cost"] = self.marginal_cost.flatten().tolist()
        return ", ".join(f"{key}={list(values)}" for key, values in shown.items())


def _profit(dispatch: Dispatch, kind: str, rows: Array, true_cost: Tensor | None) -> Tensor:
    """$/h earned by some assets of one kind, ``[B, T, rows]``."""
    table: Any = dispatch.grid.assets[kind]
    claimed = dispatch.inputs.get(f"{table.prefix}claimed")
    if claimed is not None and not everywhere(claimed[..., rows].reshape(-1) == 0):
        raise GridError(
            f"a custom device has claimed one of the {kind} owned, so only it knows what that "
            "earns; write the profit from dispatch.values and dispatch.price"
        )

    def attribute(name: str) -> Tensor:
        values = _attribute(dispatch, table.prefix + name)
        if name != "marginal_cost" or true_cost is None:
            return values
        shape = values[..., rows].shape
        try:
            cost = moved(true_cost, values.device, values.dtype).expand(shape)
        except RuntimeError:
            raise GridError(
                f"marginal_cost has shape {list(true_cost.shape)}, which does not fit {list(shape)}"
            ) from None
        return torch.zeros_like(values).index_copy(-1, torch.as_tensor(rows).to(cost.device), cost)

    power = getattr(dispatch, KINDS[kind].results[0])[..., rows]
    cost = running_cost(table, dispatch.values, attribute)[..., rows]
    if (paid := (dispatch.asset_payments or {}).get(kind)) is not None:
        cost = cost + paid[..., None, rows]
    return _price_at(dispatch, table.bus[rows]) * power - cost


def _consumption(dispatch: Dispatch) -> Tensor:
    """MW demanded by each load, ``[B, T, loads]``. A negative load is no consumer."""
    demand = dispatch.inputs["demand"]
    return demand * (demand >= 0) * _attribute(dispatch, "load_active")


@stable_name
class PaymentLoss(Loss):
    """What consumers pay in $/h: the price at each load's bus times the power it is served.

    Args:
        loads: The names of the loads that count; all by default.

    Example:
        >>> import gridlayers as gl
        >>> plants = gl.Generators(["coal", "gas"], bus="a", capacity=100, marginal_cost=[20, 50])
        >>> grid = gl.Grid(["a"], generators=plants, loads=gl.Loads("town", bus="a", demand=150))
        >>> round(gl.PaymentLoss()(gl.DispatchLayer(grid)({})).item())
        7500
    """

    def __init__(self, loads: Names | None = None) -> None:
        super().__init__()
        self.loads = None if loads is None else _names(loads, "loads")

    def per_scenario(self, dispatch: Dispatch) -> Tensor:
        loads = dispatch.grid.loads
        paid = _price_at(dispatch, loads.bus) * (_consumption(dispatch) - dispatch.shed)
        if self.loads is not None:
            paid = paid[..., loads.index(self.loads)]
        return hourly_mean(paid, dispatch).sum(-1)

    def extra_repr(self) -> str:
        return "" if self.loads is None else f"loads={list(self.loads)}"


@stable_name
class InequityLoss(Loss):
    """The gap in $/MWh between the dearest and the cheapest group of buses in each scenario.

    A group's price is its buses' mean over the scenario, weighted by demand, or their plain mean
    if the group has no demand.

    Args:
        groups: Two or more lists of bus names, or a dict of them.

    Example:
        >>> import gridlayers as gl
        >>> ends = ["west", "east"]
        >>> plants = gl.Generators(ends, bus=ends, capacity=100, marginal_cost=[20, 50])
        >>> grid = gl.Grid(ends, generators=plants, loads=gl.Loads(ends, bus=ends, demand=60))
        >>> round(gl.InequityLoss([["west"], ["east"]])(gl.DispatchLayer(grid)({})).item())
        30
    """

    def __init__(self, groups: Iterable[Names] | Mapping[str, Names]) -> None:
        super().__init__()
        given = groups.values() if isinstance(groups, Mapping) else groups
        self.groups = tuple(_names(group, "a group") for group in given)
        if isinstance(groups, str) or len(self.groups) < 2 or not all(self.groups):
            raise GridError("give two or more groups, each with at least one bus")

    def per_scenario(self, dispatch: Dispatch) -> Tensor:
        buses, demand = dispatch.grid.loads.bus, _consumption(dispatch)
        energy = hourly_mean(demand, dispatch)
        billed = hourly_mean(_price_at(dispatch, buses) * demand, dispatch)
        prices = []
        for group in self.groups:
            member = demand.new_tensor(np.isin(buses, group))
            total = energy @ member
            plain = hourly_mean(_price_at(dispatch, np.array(group)), dispatch).mean(-1)
            prices.append(
                torch.where(total > 0, billed @ member / total.where(total > 0, 1), plain)
            )
        by_group = torch.stack(prices)
        return by_group.amax(0) - by_group.amin(0)

    def extra_repr(self) -> str:
        return str([list(group) for group in self.groups])
