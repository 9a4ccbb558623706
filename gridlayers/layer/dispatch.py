"""The result of a dispatch."""

import dataclasses
import os
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import torch
from torch import Tensor
from torch.utils import _pytree

from gridlayers.grid.grid import Grid
from gridlayers.grid.kinds import RESULTS
from gridlayers.layer.energy import shadow_prices
from gridlayers.names import stable_name
from gridlayers.solvers.interface import Status
from gridlayers.solvers.precision import converted

if TYPE_CHECKING:
    import pandas as pd

_TABLES = (*RESULTS, "cost", "emissions", "status")


class LazyTensors(Mapping[str, Tensor]):
    """A read-only dict whose tensors are made when first asked for."""

    def __init__(self, names: Collection[str], make: Callable[[str], Tensor]) -> None:
        self._names, self._make = names, make
        self._tracking = torch.is_grad_enabled()
        self._made: dict[str, Tensor] = {}

    def __getitem__(self, name: str) -> Tensor:
        if name not in self._made:
            if name not in self._names:
                raise KeyError(f"{name!r} is not one of {', '.join(self._names)}")
            if torch.is_grad_enabled() and self._tracking:
                return self._made.setdefault(name, self._make(name))
            # A first look under no_grad must not cut the cached tensor off from the graph.
            with torch.inference_mode(False), torch.set_grad_enabled(self._tracking):
                self._made[name] = self._make(name)
        return self._made[name]

    def __contains__(self, name: object) -> bool:
        return name in self._names

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (dict(self),)

    def __repr__(self) -> str:
        return f"<tensors {', '.join(self._names)}>"


@stable_name
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Dispatch:
    """What the market does in each of ``B`` scenarios of ``T`` periods.

    Every floating-point tensor is differentiable. Unbatched input gives tensors without the ``B``
    axis. An unsolved scenario (see ``on_failure``) holds zeros. No tensor shares memory with the
    layer, the grid or the batch.

    Attributes:
        generation: MW, ``[B, T, generators]``.
        shed: MW unserved, ``[B, T, loads]``.
        flow: MW from ``bus0`` to ``bus1``, ``[B, T, lines]``.
        link_flow: MW leaving ``bus0`` (at an ``intake`` of 1), ``[B, T, links]``.
        angle: Radians, zero at the first bus of each island, ``[B, T, buses]``.
        price: $/MWh, positive when more load costs more, ``[B, T, buses]``.
        storage_power, state_of_charge: MW discharged (negative when charging) and MWh held at the
            end of each period, ``[B, T, storage units]``.
        store_power, store_energy: The same for stores.
        cost: $/h, with shedding, but without :attr:`emissions_payment` or regularisation, ``[B]``.
        emissions: t/h, ``[B]``.
        status: A :class:`Status` for each scenario, ``[B]``.
        weight: The scenarios' weights, ``[B]``.
        scenario: Their numbers, ``[B]``, if the batch gave them.
        duals: The multipliers of ``layer.problem`` by constraint name.
        values: Its variables by name, those of custom devices included.
        inputs: Every attribute of the grid as dispatched, ``[B, T, n]``, by batch key.
        capacities: The capacities dispatched, by kind.
        grid: The grid, for names and locations.
        outage_pairs: On a secure grid, the positions ``[n, 2]`` of the lost and the limited line
            in each of the duals ``outage_flow_min`` and ``outage_flow_max``.
        asset_payments: If emissions are priced, the $/h that each asset pays for its own:
            ``[B, n]`` for each kind that can emit.

    Example:
        >>> import gridlayers as gl
        >>> grid = gl.cases.synthetic(buses=5, days=3)
        >>> dispatch = gl.DispatchLayer(grid, 24)(gl.ScenarioDataset(grid, 24).batch())
        >>> dispatch.price.shape, dispatch.cost.shape
        (torch.Size([3, 24, 5]), torch.Size([3]))
    """

    generation: Tensor
    shed: Tensor
    flow: Tensor
    link_flow: Tensor
    angle: Tensor
    price: Tensor
    storage_power: Tensor
    state_of_charge: Tensor
    store_power: Tensor
    store_energy: Tensor
    cost: Tensor
    emissions: Tensor
    status: Tensor
    weight: Tensor
    scenario: Tensor | None
    duals: Mapping[str, Tensor]
    values: Mapping[str, Tensor]
    inputs: Mapping[str, Tensor]
    capacities: Mapping[str, Tensor]
    grid: Grid
    outage_pairs: Tensor | None = None
    asset_payments: Mapping[str, Tensor] | None = None

    @classmethod
    def _of(cls, later: Mapping[str, Tensor], lazy: bool, **fields: Any) -> Self:
        """A dispatch that, if ``lazy``, takes the fields in ``later`` only when they are read."""
        dispatch = object.__new__(cls)
        dispatch.__dict__.update(fields, **({"_later": later} if lazy else later))
        return dispatch

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Tensor:
            if name in self.__dict__.get("_later", ()):
                return self._later[name]
            raise AttributeError(f"'Dispatch' object has no attribute {name!r}")

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    def __dir__(self) -> list[str]:
        return sorted({*super().__dir__(), *self.__dataclass_fields__})

    def detach(self) -> Self:
        """The same results, cut off from the graph."""
        return self._mapped(Tensor.detach)

    def to(self, *args: Any, **kwargs: Any) -> Self:
        """The results on another device or in another dtype; takes what ``Tensor.to`` takes.

        ``status`` and ``scenario`` stay whole numbers. A device without float64 gets float32.
        """
        convert = partial(converted, lambda tensor: tensor.to(*args, **kwargs))
        device = convert(self.cost.detach()).device
        return self._mapped(lambda t: convert(t) if t.is_floating_point() else t.to(device))

    def _mapped(self, function: Callable[[Tensor], Tensor]) -> Self:
        return _pytree.tree_map_only(Tensor, function, self)

    @property
    def solved(self) -> Tensor:
        """Which scenarios have a solution, ``[B]``."""
        return self.status <= int(Status.FALLBACK)

    @property
    def emissions_payment(self) -> Tensor:
        """$/h paid at the ``emissions_price``, ``[B]``. The market minimises this plus ``cost``."""
        parts = (each.sum(-1) for each in (self.asset_payments or {}).values())
        return sum(parts, torch.zeros_like(self.cost))

    def to_pandas(self) -> dict[str, "pd.DataFrame"]:
        """A table per quantity, labelled by snapshot and component, and one of the scenarios.

        If the grid limits energy or emissions, ``"limits"`` has each scenario's multipliers.
        """
        from gridlayers.io.tables import dispatch_tables

        def batched(tensor: Tensor) -> Any:
            return (tensor if self.cost.ndim else tensor[None]).numpy(force=True)

        paid = [] if self.asset_payments is None else ["emissions_payment"]
        arrays = {name: batched(getattr(self, name)) for name in (*_TABLES, *paid)}
        scenario = None if self.scenario is None else batched(self.scenario)
        tables = dispatch_tables(self.grid, arrays, scenario)
        if prices := shadow_prices(self.grid, self.duals):
            columns = {label: batched(price) for label, price in prices.items()}
            tables["limits"] = tables["scenarios"][[]].assign(**columns)
        return tables

    def to_csv(self, folder: str | os.PathLike[str]) -> None:
        """Write each of :meth:`to_pandas`'s tables to ``folder`` as ``<name>.csv``."""
        from gridlayers.io.tables import write_csv

        Path(folder).mkdir(parents=True, exist_ok=True)
        for name, table in self.to_pandas().items():
            write_csv(table, Path(folder, f"{name}.csv"))

    def __repr__(self) -> str:
        return (
            f"Dispatch({self.grid.name!r}, scenarios={self.cost.numel()}, "
            f"periods={self.price.shape[-2]}, solved={int(self.solved.sum())})"
        )


def _flatten(dispatch: Dispatch) -> tuple[list[Any], tuple[list[str], Grid]]:
    fields = dispatch.__getstate__()
    grid = fields.pop("grid")
    parts = {
        k: dict(v) if isinstance(v, Mapping) else v for k, v in fields.items() if v is not None
    }
    return list(parts.values()), (list(parts), grid)


def _unflatten(parts: Iterable[Any], context: tuple[list[str], Grid]) -> Dispatch:
    names, grid = context
    fields: dict[str, Any] = {"scenario": None, **dict(zip(names, parts, strict=True))}
    return Dispatch(**fields, grid=grid)


# This also lets a function under torch.func return a whole dispatch.
_pytree.register_pytree_node(Dispatch, _flatten, _unflatten)
