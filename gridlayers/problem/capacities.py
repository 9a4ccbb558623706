"""The capacities that a plan may change, as a module of scaled parameters."""

from collections.abc import Iterable, Mapping
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from gridlayers.errors import GridError
from gridlayers.grid.components import Assets
from gridlayers.grid.grid import Grid
from gridlayers.grid.kinds import ASSET_KINDS
from gridlayers.grid.table import Array
from gridlayers.names import stable_name

Expand = str | Iterable[str] | Mapping[str, str | Iterable[str] | None] | None

# A store's natural size is the power near it held for this many hours.
_STORE_HOURS = 4.0


def free_assets(grid: Grid, expand: Expand) -> dict[str, Array]:
    """For each of the five kinds, a mask of the assets that a plan may change."""
    if not isinstance(grid, Grid):
        raise GridError(f"expected a Grid, such as gl.read returns, not {type(grid).__name__}")
    if expand is None:
        expand = ASSET_KINDS
    if not isinstance(expand, Iterable):
        raise GridError(f"expand is {expand!r}; choose among {', '.join(ASSET_KINDS)}")
    if not isinstance(expand, Mapping):
        expand = dict.fromkeys([expand] if isinstance(expand, str) else expand)
    free = {kind: np.zeros(len(table), dtype=bool) for kind, table in grid.assets.items()}
    for kind, names in expand.items():
        if kind not in free:
            raise GridError(f"expand has {kind!r}; choose among {', '.join(ASSET_KINDS)}")
        table = grid.assets[kind]
        if names is None:
            free[kind] = table.expandable
        else:
            free[kind][table.index(names if isinstance(names, str) else list(names))] = True
            table.refuse(
                free[kind] & ~table.expandable, "expand names it, but it is not extendable"
            )
    return free


def _scales(grid: Grid, table: Assets) -> Array:
    """The MW that one unit of each asset's parameter stands for: about what it might add."""
    peaks = np.atleast_2d(np.abs(grid.loads.demand)).max(axis=0) * grid.loads.active
    at_bus = np.bincount(grid.buses.index(grid.loads.bus), peaks, len(grid.buses))
    total = at_bus.sum() or 100.0
    local = at_bus @ at_bus / total or total
    if table.kind == "stores":
        hours = max(_STORE_HOURS, float(grid.snapshots.duration.mean()))
        total, local = total * hours, local * hours
    start, lower, upper = (
        np.where(table.expandable, v, 0.0) for v in (table.start, table.lower, table.upper)
    )
    room = upper - lower
    natural = np.maximum.reduce(
        [np.minimum(room, total) / 20, start - lower, start.clip(max=total)]
    )
    return np.where(room > 0, np.minimum(room, np.maximum(natural, local)), 1.0)


@stable_name
class Box(nn.Module):
    """Assets in one vector. A free one's capacity is ``origin + scale * change``."""

    start: Tensor
    rows: Tensor
    origin: Tensor
    scale: Tensor
    lower: Tensor
    upper: Tensor
    cost: Tensor

    def __init__(self, grid: Grid, free: Mapping[str, Array]) -> None:
        super().__init__()
        tables, mask = [grid.assets[kind] for kind in free], np.concatenate(list(free.values()))
        start, lower, upper, cost = (
            np.concatenate([getattr(table, name) for table in tables])
            for name in ("start", "lower", "upper", "capital_cost")
        )
        scale = np.concatenate([_scales(grid, table) for table in tables])
        # The state dict holds all that turns the parameters into MW, and nothing else of the grid.
        self.register_buffer("origin", torch.tensor(start[mask]))
        self.register_buffer("scale", torch.tensor(scale[mask]))
        for name, values in {
            "start": start,
            "rows": np.flatnonzero(mask),
            "lower": lower[mask],
            "upper": upper[mask],
            "cost": cost[mask] / grid.hours,
        }.items():
            self.register_buffer(name, torch.tensor(values), persistent=False)
        self.change: Any = nn.Parameter(torch.zeros_like(self.scale)) if mask.any() else None

    def scaled(self, capacity: Tensor) -> Tensor:
        return (capacity - self.origin) / self.scale

    def free(self) -> Tensor:
        """The free assets' capacities, always within their bounds."""
        if not len(self.rows):
            return self.origin
        linear = torch.addcmul(self.origin, self.scale, self.change)
        change, exact = self.change.detach(), linear.detach().clamp(self.lower, self.upper)
        # Rounding must not leave a sliver of an unbuilt line, which would limit the angles.
        exact = torch.where(change <= self.scaled(self.lower), self.lower, exact)
        exact = torch.where(change >= self.scaled(self.upper), self.upper, exact)
        return exact + (linear - linear.detach())

    @torch.no_grad()
    def move_to(self, change: Tensor) -> None:
        """Set the parameters to the projection of ``change`` onto their bounds."""
        self.change.copy_(change.clamp(self.scaled(self.lower), self.scaled(self.upper)))

    def forward(self) -> Tensor:
        return self.start.index_copy(0, self.rows, self.free())

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *args: Any) -> None:
        if not len(self.rows):  # A state dict older than this kind of asset does not mention it.
            state = self.state_dict(prefix=prefix) | state
        super()._load_from_state_dict(state, prefix, *args)

    def extra_repr(self) -> str:
        return f"{len(self.rows)} of {len(self.start)} free"


@stable_name
class Capacities(nn.Module):
    """The capacities of a grid's assets, with a parameter for each one that may be expanded.

    Calling it gives ``{kind: tensor}`` over all assets of all five kinds, in MW (MWh for stores).
    The parameters start at zero and are scaled so that one learning rate suits them all: 0.05 for
    Adam. The output never leaves the bounds, and its gradient does not vanish at them.

    Args:
        expand: Some of ``"generators"``, ``"lines"``, ``"links"``, ``"storage_units"`` and
            ``"stores"`` (all by default), or ``{kind: names}`` to pick single assets.
    """

    def __init__(self, grid: Grid, expand: Expand = None) -> None:
        super().__init__()
        free = free_assets(grid, expand)
        self._names = {kind: (table.noun, table.name) for kind, table in grid.assets.items()}
        for kind in ASSET_KINDS:
            self.add_module(kind, Box(grid, {kind: free[kind]}))

    def _kinds(self) -> dict[str, Box]:
        # Not every kind: a pickled module may be older than some.
        return {kind: getattr(self, kind) for kind in self._names}

    def forward(self) -> dict[str, Tensor]:
        """Every asset's capacity, by kind."""
        return {kind: part() for kind, part in self._kinds().items()}

    def investment_cost(self) -> Tensor:
        """$/h of capital cost for the capacity above the starting values."""
        parts = self._kinds().values()
        costs = [p.cost @ (p.free() - p.start[p.rows]) for p in parts if p.change is not None]
        return sum(costs, self._kinds()["lines"].cost.new_zeros(()))

    def clamp_(self) -> Self:
        """Project the parameters onto their bounds; call it after each optimiser step."""
        for part in self._kinds().values():
            if part.change is not None:
                part.move_to(part.change)
        return self

    @torch.no_grad()
    def set_(self, capacities: Mapping[str, Any]) -> Self:
        """Take ``{kind: MW}`` over all assets of a kind; kinds left out stay as they are.

        Values must lie within their bounds, and those of fixed assets must be the grid's.
        """
        if not isinstance(capacities, Mapping):
            raise GridError(
                f"capacities must be a dict by kind, such as plan.capacities, "
                f"not {type(capacities).__name__}"
            )
        unknown_here = {kind for kind in ASSET_KINDS if kind not in self._names}
        checked = {
            kind: self._checked(kind, values)
            for kind, values in capacities.items()
            if kind not in unknown_here
        }
        for kind, values in checked.items():
            part = self._kinds()[kind]
            if part.change is not None:
                part.move_to(part.scaled(values[part.rows]))
        return self

    def _checked(self, kind: str, given: Any) -> Tensor:
        if kind not in ASSET_KINDS:
            raise GridError(f"capacities has {kind!r}; the kinds are {', '.join(ASSET_KINDS)}")
        part, (noun, names) = self._kinds()[kind], self._names[kind]
        try:
            values = given if isinstance(given, Tensor) else torch.tensor(np.array(given, float))
        except (TypeError, ValueError) as error:
            raise GridError(f"capacities[{kind!r}] is not an array of numbers: {error}") from None
        values = values.to(part.start)
        if values.shape != part.start.shape:
            raise GridError(
                f"capacities[{kind!r}] has shape {list(values.shape)}; expected [{len(names)}]"
            )
        lower, upper = (part.start.index_copy(0, part.rows, b) for b in (part.lower, part.upper))
        # The tolerance admits single precision, and another solver's answer.
        good = torch.isclose(values, values.clamp(lower, upper), rtol=1e-6, atol=1e-5)
        good[part.rows] &= values[part.rows].isfinite()
        if not good.all():
            row = int(good.int().argmin())
            low, high = float(lower[row]), float(upper[row])
            rule = f"fixed at {low:g}" if low == high else f"limited to [{low:g}, {high:g}]"
            raise GridError(f"{noun} {names[row]!r} is given {values[row]:g}, but is {rule}")
        return values
