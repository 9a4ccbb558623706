"""Which buses the built lines connect, in each scenario."""

import warnings
from functools import partial

import numpy as np
import torch
from torch import Tensor

from gridlayers.errors import GridError, GridWarning
from gridlayers.grid.graph import islands
from gridlayers.grid.table import Array
from gridlayers.layer.builder import Builder, once
from gridlayers.layer.inputs import Inputs
from gridlayers.solvers.autograd.transforms import outside


class Islands:
    """Finds the islands, again only when other lines are built or switched on.

    Attributes:
        ends: The positions of the lines' two buses.
        may_join: The lines that a plan can leave unbuilt between two islands.
        at: For inputs, two tensors ``[., ., n]``: the weight of a penalty on the angle of each
            island's first bus, and a mask of the lines between islands.
    """

    def __init__(self, model: Builder) -> None:
        self._lines, buses = model.grid.lines, model.grid.buses
        self.ends = buses.index(self._lines.bus0), buses.index(self._lines.bus1)
        self._count, self._rigid = len(buses), np.isinf(self._lines.reference)
        self._weight = model.typical_price * model.typical_power
        standing = model.grid._horizon.standing(self._lines) & self._lines.active
        self._last = self._find(standing & (self._rigid | (self._lines.lower > 0)))
        self.may_join = (self._last[2][:, 0] * standing).any(axis=0)
        # Lines come and go only where an investment period starts.
        self._starts, self._sizes = model.starts, np.diff(model.starts, append=model.periods)
        self.at = once(self._at)
        self._whole = None
        if not model.switchable(self._lines):
            self._whole = tuple(map(torch.from_numpy, self._find(self._lines.active[None])[1:]))

    def _find(self, built: Array) -> tuple[Array, Array, Array]:
        """``built`` and the masks of ``at``, from one graph that holds all its rows."""
        (first, second), count = self.ends, self._count
        row, line = np.nonzero(built)
        ends = row * count + first[line], row * count + second[line]
        island = islands(len(built) * count, *ends).reshape(-1, count)
        reference = np.zeros(island.shape)
        reference.flat[np.unique(island, return_index=True)[1]] = self._weight
        between = self._lines.active & (island[:, first] != island[:, second])
        return built, reference[:, None], between[:, None].astype(np.float64)

    def _at(self, inputs: Inputs) -> tuple[Tensor, ...]:
        if self._whole and "lines" not in inputs.tiny:
            return self._whole
        capacity = inputs.capacities["lines"]
        masks = partial(self._masks, capacity.requires_grad)
        return outside(masks, capacity, inputs["line_active"])

    def _masks(self, differentiated: bool, capacity: Array, active: Array) -> tuple[Array, Array]:
        sizes = self._sizes if active.shape[1] > 1 else self._sizes[:1]
        first = active[:, self._starts[: len(sizes)]]
        if active.shape[1] > 1 and (first.repeat(sizes, axis=1) != active).any():
            raise GridError("'line_active' may change only from one investment period to the next")
        built = (first * (self._rigid | (capacity > 0)) > 0).reshape(-1, len(self._lines))
        found = self._last
        if built.shape != found[0].shape or (built != found[0]).any():
            found = self._last = self._find(built)
        reference, between = found[1:]
        if len(sizes) > 1:
            reference, between = (
                mask.reshape(-1, len(sizes), mask.shape[-1]).repeat(sizes, axis=1)
                for mask in found[1:]
            )
        if differentiated and between.any():
            unseeded = (between * active).any(axis=(0, 1)) & ~self.may_join
            if unseeded.any():
                warnings.warn(
                    f"{self._lines.describe(int(unseeded.argmax()))} is at zero, below its least "
                    "capacity, and splits the grid, so its own gradient is meaningless; make it "
                    "extendable with min_capacity=0 to get the one-sided derivative",
                    GridWarning,
                    stacklevel=2,
                )
        return reference, between
