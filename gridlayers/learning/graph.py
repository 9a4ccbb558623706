"""A grid's graph as tensors, by PyTorch Geometric's conventions."""

import copy
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from gridlayers.errors import GridError
from gridlayers.grid.grid import Grid
from gridlayers.grid.kinds import KINDS
from gridlayers.grid.table import Array
from gridlayers.layer.checks import NOISE
from gridlayers.layer.security.factors import Wiring
from gridlayers.names import stable_name

_OF_ASSETS = ("capacity", "unlimited", "active")
_OF_PLANTS = (*_OF_ASSETS, "availability", "min_output", "marginal_cost", "quadratic_cost")
_OF_STORAGE = (*_OF_ASSETS, "marginal_cost", "standing_loss", "cyclic", "initial_state")
_FEATURES = {
    "loads": ("demand", "sheddable", "active"),
    "generators": (*_OF_PLANTS, "emission_rate"),
    "lines": (*_OF_ASSETS, "availability", "susceptance", "coupler", "phase_shift"),
    "links": (*_OF_PLANTS, "efficiency"),
    "storage_units": (*_OF_STORAGE, "max_hours", "charge_efficiency", "discharge_efficiency"),
    "stores": (*_OF_STORAGE, "min_level", "max_level"),
    "ports": ("efficiency",),
}
_OF_BUSES = {
    "demand": ("loads", "demand"),
    "generator_capacity": ("generators", "capacity"),
    "storage_capacity": ("storage_units", "capacity"),
    "store_capacity": ("stores", "capacity"),
}
_OF_EDGES = ("capacity", "unlimited", "susceptance", "coupler", "efficiency", "link", "direction")


@stable_name
class GridGraph:
    """A grid's buses and branches as tensors, for a graph network.

    The names are PyTorch Geometric's, so its ``Data(graph.x, graph.edge_index, graph.edge_attr)``
    takes them as they are. Features are in the grid's units and are all finite: a series is its
    mean over time, and an infinite value is zero.

    Args:
        grid: Any grid.
        capacities: ``{kind: MW}``, each ``[n]``, in place of the starting ones.
        dtype: That of features and operators; by default PyTorch's.

    Attributes:
        num_nodes: The number of buses.
        x: ``[buses, features]``, the demand and capacities at each bus.
        edge_index: ``[2, 2 * branches]``, sources and then targets. The branches are the active
            lines, links and links' ports, in that order; then come all of them reversed.
        edge_attr: ``[2 * branches, features]``.
        bus: By kind, each component's bus, ``[n]``. Lines and links have ``[2, n]``.
        features: By kind, ``[n, features]``.
        feature_names: The columns of ``"x"``, of ``"edge_attr"`` and of each kind's features.

    Example:
        >>> import gridlayers as gl
        >>> graph = gl.GridGraph(gl.cases.synthetic(buses=10, days=1))
        >>> graph.edge_index.shape, graph.ptdf().shape, graph.feature_names["x"][:2]
        (torch.Size([2, 44]), torch.Size([22, 10]), ('demand', 'generator_capacity'))
    """

    def __init__(
        self,
        grid: Grid,
        capacities: Mapping[str, Any] | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        if not isinstance(grid, Grid):
            raise GridError(f"expected a Grid, such as gl.read returns, not {type(grid).__name__}")
        self.grid, self.num_nodes, sizes = grid, len(grid.buses), _sizes(grid, capacities)
        columns = {
            kind: {name: _feature(getattr(grid, kind), name, sizes) for name in names}
            for kind, names in _FEATURES.items()
        }
        bus = {
            kind: np.stack(
                [grid.buses.index(getattr(getattr(grid, kind), p)) for p in KINDS[kind].ports]
            )
            for kind in _FEATURES
        }
        nodes = [
            np.bincount(
                bus[kind][0], columns[kind][name] * columns[kind]["active"], len(grid.buses)
            )
            for kind, name in _OF_BUSES.values()
        ]
        ends, edges = _edges(grid, bus, columns)

        def matrix(parts: Any) -> Tensor:
            return torch.tensor(
                np.column_stack(list(parts)), dtype=dtype or torch.get_default_dtype()
            )

        self._susceptance = columns["lines"]["susceptance"]
        self.x, self.edge_attr = matrix(nodes), matrix(edges)
        self.edge_index = torch.tensor(ends, dtype=torch.int64)
        self.bus = {k: torch.tensor(at, dtype=torch.int64).squeeze(0) for k, at in bus.items()}
        self.features = {kind: matrix(each.values()) for kind, each in columns.items()}
        self.feature_names = {"x": tuple(_OF_BUSES), "edge_attr": _OF_EDGES, **_FEATURES}

    def incidence(self, kind: str = "lines") -> Tensor:
        """The sparse ``[n, buses]`` matrix with 1 at each component's bus, and -1 at a ``bus1``."""
        bus = self._bus(kind)
        signs = self.x.new_tensor([1.0, -1.0])[: len(bus), None].expand_as(bus)
        rows = torch.arange(bus.shape[1], device=bus.device).expand_as(bus)
        at, shape = torch.stack([rows.flatten(), bus.flatten()]), (bus.shape[1], self.num_nodes)
        return torch.sparse_coo_tensor(at, signs.flatten(), shape, check_invariants=True).coalesce()

    def to_buses(self, kind: str, values: Tensor) -> Tensor:
        """``values @ incidence(kind)`` for any ``[..., n]`` values: their sum at each bus."""
        bus = self._bus(kind)
        if values.shape[-1:] != bus.shape[1:]:
            shape = list(values.shape)
            raise GridError(f"the values have shape {shape}, but there are {bus.shape[1]} {kind}")
        total = values.new_zeros(*values.shape[:-1], self.num_nodes).index_add(-1, bus[0], values)
        return total if len(bus) == 1 else total.index_add(-1, bus[1], -values)

    def ptdf(self) -> Tensor:
        """The dense ``[lines, buses]`` power transfer distribution factors.

        Each is a line's flow when a MW goes in at a bus, and out at the first bus of its island.
        Phase shifts add a constant to the flows, which these leave out.
        """
        factors = np.zeros((0, self.num_nodes))
        if len(self.grid.lines):
            wiring = Wiring(self.grid)
            closed = wiring.stiffness * self.grid.lines.active
            factors = wiring.network(self._susceptance + closed).transfer_factors()
        return torch.tensor(factors[:, : self.num_nodes], dtype=self.x.dtype, device=self.x.device)

    def to(self, *args: Any, **kwargs: Any) -> Self:
        """The graph on another device or in another dtype; takes what ``Tensor.to`` takes."""
        graph = copy.copy(self)
        graph.x, graph.edge_attr = (each.to(*args, **kwargs) for each in (self.x, self.edge_attr))
        graph.features = {kind: each.to(graph.x) for kind, each in self.features.items()}
        graph.edge_index = self.edge_index.to(graph.x.device)
        graph.bus = {kind: each.to(graph.x.device) for kind, each in self.bus.items()}
        return graph

    def _bus(self, kind: str) -> Tensor:
        if kind not in self.bus:
            raise GridError(f"{kind!r} is not a kind of component; use {', '.join(self.bus)}")
        return torch.atleast_2d(self.bus[kind])

    def __repr__(self) -> str:
        return f"GridGraph({self.grid.name!r}, buses={self.num_nodes}, edges={len(self.edge_attr)})"


def _sizes(grid: Grid, capacities: Mapping[str, Any] | None) -> dict[str, Array]:
    if not isinstance(capacities, Mapping | None):
        raise GridError("capacities must be a dict by kind; call a Capacities module to get one")
    sizes = {kind: table.start for kind, table in grid.assets.items()}
    for kind, value in (capacities or {}).items():
        if kind not in sizes:
            raise GridError(f"capacities has {kind!r}; the kinds are {', '.join(sizes)}")
        size = np.array(
            value.numpy(force=True) if isinstance(value, Tensor) else value, dtype=float
        )
        if size.shape != sizes[kind].shape or not (size >= -NOISE).all():
            count = len(sizes[kind])
            raise GridError(f"capacities[{kind!r}] must be {count} numbers, each zero or more")
        sizes[kind] = np.where(grid.assets[kind].active, size.clip(min=0.0), 0.0)
    return sizes


def _feature(table: Any, name: str, sizes: Mapping[str, Array]) -> Array:
    if name in ("capacity", "unlimited"):
        values = sizes[table.kind] if name == "capacity" else np.isinf(sizes[table.kind])
    elif name == "susceptance":
        built = _finite(sizes["lines"]) / table.reference + np.isinf(table.reference)
        values = _finite(table.susceptance) * built * table.active
    else:
        values = getattr(table, name)
    return np.atleast_2d(_finite(values)).mean(axis=0)


def _finite(values: Array) -> Array:
    return np.where(np.isfinite(values), values, 0.0)


def _edges(
    grid: Grid, bus: Mapping[str, Array], columns: Mapping[str, Mapping[str, Array]]
) -> tuple[Array, list[Array]]:
    """The ends and the features of the active branches, forwards and then backwards."""
    owner = grid.links.index(grid.ports.link)
    ports = {name: each[owner] for name, each in columns["links"].items()} | {**columns["ports"]}
    parts: list[dict[str, Any]] = [
        {**columns["lines"], "efficiency": 1.0},
        {**columns["links"], "link": 1.0},
        {**ports, "link": 1.0},
    ]
    ends = np.hstack([bus["lines"], bus["links"], [bus["links"][0, owner], bus["ports"][0]]])

    def joined(name: str) -> Array:
        return np.concatenate([part.get(name, 0.0) + 0 * part["active"] for part in parts])

    active = joined("active") > 0
    features = [np.tile(joined(name)[active], 2) for name in _OF_EDGES[:-1]]
    ends = ends[:, active]
    return np.hstack([ends, ends[::-1]]), [*features, np.repeat([1.0, -1.0], active.sum())]
