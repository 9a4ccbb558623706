"""Plans and dispatches as plain arrays and tables."""

from collections.abc import Callable, Iterable, Mapping
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import eye_array
from torch import Tensor

from gridlayers.errors import GridError
from gridlayers.grid.grid import Grid
from gridlayers.grid.kinds import KINDS
from gridlayers.grid.sectors import ELECTRICITY, in_tonnes, loads_by_sector, sectors
from gridlayers.grid.table import Array
from gridlayers.io.tables import capacity_table
from gridlayers.layer.dispatch import Dispatch
from gridlayers.plot.palettes import technologies
from gridlayers.problem.capacities import Capacities
from gridlayers.problem.result import Plan

Built = Plan | Capacities | Mapping[str, Any] | None
Items = int | Iterable[int] | None

# Changes below this many MW are a solver's dust.
DUST = 0.05


def expect(value: object, kind: type, name: str) -> None:
    """Refuse an argument of the wrong type."""
    if not isinstance(value, kind):
        raise GridError(f"{name} must be a gl.{kind.__name__}, not {type(value).__name__}")


def assets(grid: Grid, plan: Built) -> pd.DataFrame:
    """The capacity table, with each asset's technology and the numbers of its two buses."""
    expect(grid, Grid, "grid")
    sizes = plan() if isinstance(plan, Capacities) else getattr(plan, "capacities", plan)
    if not isinstance(sizes, Mapping | None):
        raise GridError(f"plan must be a gl.Plan or capacities by kind, not {type(plan).__name__}")
    table = capacity_table(grid, sizes or {})
    if isinstance(plan, Plan) and plan.to_pandas()["name"].tolist() != table["name"].tolist():
        raise GridError(f"the plan was made for {plan.grid_name!r}, which has other assets")
    table["technology"] = np.concatenate([technologies(grid, kind) for kind in grid.assets])
    for end, port in (("bus0", 0), ("bus1", -1)):
        names = [getattr(t, KINDS[kind].ports[port]) for kind, t in grid.assets.items()]
        table[end] = grid.buses.index(np.concatenate(names))
    return table


def buses(grid: Grid, carriers: str | Iterable[str] | None) -> Array:
    """A mask of the buses of some carriers. By default the electric ones, if there are any."""
    if carriers is None:
        sector = sectors(grid)
        choices = (ELECTRICITY, *loads_by_sector(grid), sector[0])
        return sector == next(name for name in choices if name in sector)
    wanted, present = (
        [carriers] if isinstance(carriers, str) else list(carriers),
        grid.buses.carrier,
    )
    if not wanted or not np.isin(wanted, present).all():
        raise GridError(
            f"bus_carrier is {carriers!r}; choose among {', '.join(np.unique(present))}"
        )
    return np.isin(present, wanted)


def counts_tonnes(grid: Grid, inside: Array) -> bool:
    """Whether the marked buses carry CO2, and no energy."""
    return bool(in_tonnes(grid.buses.carrier[inside]).all())


def link_feed(grid: Grid, inside: Array, attribute: Callable[[str], Array]) -> Array:
    """``[., links]``: what a MW of each link's flow feeds into the marked buses, less its draw."""
    links, ports = grid.links, grid.ports
    fed = attribute("link_efficiency") * inside[grid.buses.index(links.bus1)]
    fed = fed - attribute("link_intake") * inside[grid.buses.index(links.bus0)]
    of_link = eye_array(len(links), format="csr")[links.index(ports.link)]
    return fed + (attribute("port_efficiency") * inside[grid.buses.index(ports.bus)]) @ of_link


class Selection:
    """Some solved items of a dispatch's batch. Calling it takes them from a tensor."""

    def __init__(self, dispatch: Dispatch, items: Items) -> None:
        expect(dispatch, Dispatch, "dispatch")
        self._batched = dispatch.cost.ndim == 1
        solved = np.atleast_1d(dispatch.solved.numpy(force=True))
        rows = np.flatnonzero(solved) if items is None else _rows(items, len(solved))
        if not len(rows) or not solved[rows].all():
            raise GridError("a scenario that was not solved has nothing to draw")
        self.rows, self.periods = rows, dispatch.price.shape[-2]
        self.snapshots: list[str] | None = None
        if dispatch.scenario is not None:
            numbers = self(dispatch.scenario)[:, None] * self.periods + np.arange(self.periods)
            names = dispatch.grid.snapshots.name
            if numbers.min() >= 0 and numbers.max() < len(names):
                self.snapshots = [names[number] for number in numbers.ravel()]

    def __call__(self, tensor: Tensor) -> Array:
        values = tensor.numpy(force=True)
        return (values if self._batched else values[None])[self.rows]

    def flat(self, tensor: Tensor) -> Array:
        """A ``[B, T, n]`` tensor's chosen periods one after another, ``[periods, n]``."""
        return self(tensor).reshape(len(self.rows) * self.periods, tensor.shape[-1])


def _rows(items: Any, count: int) -> Array:
    given = items.tolist() if hasattr(items, "tolist") else items
    rows = list(given) if isinstance(given, Iterable) else [given]
    if not rows or not all(
        isinstance(row, Integral) and -count <= int(row) < count for row in rows
    ):
        raise GridError(f"items must be positions in the batch, from 0 to {count - 1}")
    return np.array(rows, dtype=int)
