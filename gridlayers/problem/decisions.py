"""The decision vector: the capacities that a plan may change, kind after kind."""

from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gridlayers.errors import GridError
from gridlayers.grid.components import Assets
from gridlayers.grid.grid import Grid
from gridlayers.grid.kinds import ASSET_KINDS, KINDS
from gridlayers.grid.table import Array
from gridlayers.problem.limits import Limits, limits_of

Expand = str | Iterable[str] | Mapping[str, str | Iterable[str] | None] | None

# A line of fewer MW carries nothing, yet limits the angle across it. It counts as unbuilt.
_SLIVER = 1e-3
# A store's natural size is the power near it held for this many hours.
_STORE_HOURS = 4.0


def free_assets(grid: Grid, expand: Expand) -> dict[str, Array]:
    """For each kind, a mask of the assets that a plan may change."""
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
    if KINDS[table.kind].unit == "MWh":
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


class Decisions:
    """The free assets of a grid. A vector with one capacity for each of them is called *sizes*.

    Attributes:
        free: By kind, a mask of the assets that may change.
        everything, rows: The starting capacities of all assets of those kinds, end to end, and
            the places of the free ones among them.
        start, lower, upper: MW (MWh for stores).
        scale: About how much each asset might add, so that steps can treat all assets alike.
        cost: $/h per MW.
        unit: The size of a whole unit; zero where divisible.
        removable: Which are lines that may be left unbuilt.
    """

    def __init__(self, grid: Grid, free: Mapping[str, Array]) -> None:
        self._grid = grid
        self.free, self._tables = dict(free), {kind: grid.assets[kind] for kind in free}
        self.everything = np.concatenate([table.start for table in self._tables.values()])
        self.rows = np.flatnonzero(np.concatenate(list(free.values())))
        self.start, self.lower, self.upper, self.unit = (
            self.flat({kind: getattr(table, name) for kind, table in self._tables.items()})
            for name in ("start", "lower", "upper", "unit_size")
        )
        self.cost = self.flat({kind: grid._hourly_capital_cost(kind) for kind in free})
        self.scale = self.flat({kind: _scales(grid, t) for kind, t in self._tables.items()})
        self.kinds = self.flat({kind: np.full(len(mask), kind) for kind, mask in free.items()})
        self.removable = (self.kinds == "lines") & (self.lower == 0)

    def __len__(self) -> int:
        return len(self.rows)

    @cached_property
    def limits(self) -> Limits:
        """The grid's linear limits on these assets."""
        return limits_of(self._grid, self.flat, self.scale)

    @cached_property
    def cheapness(self) -> Array:
        """How freely each asset should move, relative to its scale, for a step to cost little."""
        money = np.abs(self.cost) * self.scale
        return (money / (money.mean() or 1.0)).clip(min=1e-3) ** -0.5

    def allowed(self, sizes: Array) -> Array:
        """The sizes nearest to these that keep to their bounds and to the limits."""
        return self.projected(self.limits.nearest(sizes, self.lower, self.upper))

    def flat(self, by_kind: Mapping[str, Any]) -> Array:
        """The free assets' entries of ``{kind: [n]}``."""
        return np.concatenate([np.asarray(by_kind[k])[mask] for k, mask in self.free.items()])

    def capacities(self, sizes: Array | Tensor) -> dict[str, Tensor]:
        """Every asset's capacity by kind; differentiable in ``sizes``, which may be a batch."""
        sizes = sizes if isinstance(sizes, Tensor) else torch.tensor(sizes, dtype=torch.float64)
        fixed = torch.tensor(self.everything).expand(*sizes.shape[:-1], -1)
        joined = fixed.index_copy(-1, torch.tensor(self.rows), sizes)
        parts = joined.split([len(mask) for mask in self.free.values()], dim=-1)
        return {
            kind: part if mask.any() else part.detach()
            for (kind, mask), part in zip(self.free.items(), parts, strict=True)
        }

    def checked(self, capacities: Mapping[str, Any]) -> Array:
        """The sizes in a user's ``{kind: MW}``. Kinds left out are at their start."""
        found = {kind: table.start for kind, table in self._tables.items()}
        for kind, given in by_kind(capacities).items():
            table, free = self._tables[kind], self.free[kind]
            limits = (np.where(free, end, table.start) for end in (table.lower, table.upper))
            found[kind] = within_limits(kind, table.noun, table.name, given, *limits)
        return self.flat(found).clip(self.lower, self.upper)

    def projected(self, sizes: Array) -> Array:
        """``sizes`` within their bounds, and without slivers of lines."""
        sizes = sizes.clip(self.lower, self.upper)
        return np.where(self.removable & (sizes < _SLIVER), 0.0, sizes)

    def snapped(self, sizes: Array, noise: Array | float = 1e-4) -> Array:
        """A solver's sizes, at their lower bounds wherever they are within ``noise`` of them."""
        return self.projected(np.where(sizes < self.lower + noise, self.lower, sizes))

    def investment(self, sizes: Array) -> float:
        """$/h of capital cost for the capacity above the start."""
        return float(self.cost @ (sizes - self.start))

    def describe(self, asset: int) -> str:
        """A free asset's kind and name, for messages."""
        rows = self.flat({kind: np.arange(len(mask)) for kind, mask in self.free.items()})
        return self._tables[self.kinds[asset]].describe(rows[asset])


def by_kind(capacities: Any) -> Mapping[str, Any]:
    """``capacities``, if it is a dict whose keys are kinds of asset."""
    if not isinstance(capacities, Mapping):
        raise GridError(
            f"capacities must be a dict by kind, such as plan.capacities, "
            f"not {type(capacities).__name__}"
        )
    for kind in capacities.keys() - set(ASSET_KINDS):
        raise GridError(f"capacities has {kind!r}; the kinds are {', '.join(ASSET_KINDS)}")
    return capacities


def within_limits(
    kind: str, noun: str, names: Sequence[str], given: Any, lower: Array, upper: Array
) -> Array:
    """A user's capacities for all assets of one kind, or an error that names the one at fault."""
    try:
        values = np.array(given.tolist() if isinstance(given, Tensor) else given, dtype=float)
    except (TypeError, ValueError) as error:
        raise GridError(f"capacities[{kind!r}] is not an array of numbers: {error}") from None
    if values.shape != lower.shape:
        raise GridError(
            f"capacities[{kind!r}] has shape {list(values.shape)}; expected [{len(names)}]"
        )
    # The tolerance admits single precision, and another solver's answer.
    good = np.isclose(values, values.clip(lower, upper), rtol=1e-6, atol=1e-5)
    good &= np.isfinite(values) | np.isinf(lower)
    for row in np.flatnonzero(~good).tolist():
        low, high = lower[row], upper[row]
        rule = f"fixed at {low:g}" if low == high else f"limited to [{low:g}, {high:g}]"
        raise GridError(f"{noun} {names[row]!r} is given {values[row]:g}, but is {rule}")
    return values
