"""Which buses the built lines connect, in each scenario."""

import warnings
from functools import partial

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from gridlayers.errors import GridWarning
from gridlayers.grid.table import Array
from gridlayers.layer.builder import Builder, once
from gridlayers.layer.inputs import Inputs
from gridlayers.solvers.transforms import outside


class Islands:
    """Finds the islands, again only when other lines are built or switched on.

    Attributes:
        ends: The positions of the lines' two buses.
        may_join: The lines that a plan can leave unbuilt between two islands.
        at: For inputs, masks ``[., 1, n]`` of each island's first bus and of lines between islands.
    """

    def __init__(self, model: Builder) -> None:
        self._lines, buses = model.grid.lines, model.grid.buses
        self.ends = buses.index(self._lines.bus0), buses.index(self._lines.bus1)
        self._count, self._rigid = len(buses), np.isinf(self._lines.reference)
        self._last = self._find(
            (self._lines.active & (self._rigid | (self._lines.lower > 0)))[None]
        )
        self.may_join = self._last[2][0, 0] > 0
        self.at = once(self._at)

    def _find(self, built: Array) -> tuple[Array, Array, Array]:
        """``built`` and the masks of ``at``, from one graph that holds all its rows."""
        (first, second), count = self.ends, self._count
        row, line = np.nonzero(built)
        edges = (np.ones(len(row)), (row * count + first[line], row * count + second[line]))
        graph = sp.csr_array(edges, shape=(len(built) * count,) * 2)
        island = connected_components(graph, directed=False)[1].reshape(-1, count)
        reference = np.zeros(island.shape)
        reference.flat[np.unique(island, return_index=True)[1]] = 1.0
        between = self._lines.active & (island[:, first] != island[:, second])
        return built, reference[:, None], between[:, None].astype(np.float64)

    def _at(self, inputs: Inputs) -> tuple[Tensor, ...]:
        capacity = inputs.capacities["lines"]
        return outside(
            partial(self._masks, capacity.requires_grad), capacity, inputs["line_active"]
        )

    def _masks(self, differentiated: bool, capacity: Array, active: Array) -> tuple[Array, Array]:
        built, found = (active * (self._rigid | (capacity > 0)))[:, 0] > 0, self._last
        if built.shape != found[0].shape or (built != found[0]).any():
            found = self._last = self._find(built)
        if differentiated and found[2].any():
            unseeded = (found[2] * active).any(axis=(0, 1)) & ~self.may_join
            if unseeded.any():
                warnings.warn(
                    f"{self._lines.describe(int(unseeded.argmax()))} is at zero, below its least "
                    "capacity, and splits the grid, so its own gradient is meaningless; make it "
                    "extendable with min_capacity=0 to get the one-sided derivative",
                    GridWarning,
                    stacklevel=2,
                )
        return found[1], found[2]
