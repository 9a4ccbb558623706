"""Which buses the built lines connect, in each scenario."""

import warnings
from collections.abc import Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor

from gridlayers.errors import GridError, GridWarning
from gridlayers.layer.builder import Builder, once
from gridlayers.layer.inputs import Inputs
from gridlayers.solvers.autograd.constants import Constant
from gridlayers.solvers.autograd.transforms import outside


def first_buses(count: int, head: Tensor, tail: Tensor, joined: Tensor) -> Tensor:
    """The first bus of each bus's island, for each row of a mask of the lines that are ``joined``.

    Each round hooks trees to their lowest neighbours and flattens them, so there are few.
    """
    first = torch.arange(count, device=joined.device).expand(len(joined), count)
    while True:
        ends = first.index_select(1, head), first.index_select(1, tail)
        low, high = ends[0].minimum(ends[1]), ends[0].maximum(ends[1])
        if not (joined & (low != high)).any():
            return first
        first = first.scatter_reduce(1, high, low.where(joined, high), "amin")
        for _ in range(count.bit_length()):
            first = first.gather(1, first)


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
        self._count, rigid = len(buses), np.isinf(self._lines.reference)
        self._ends = [Constant(end, torch.int64) for end in self.ends]
        self._rigid, self._active = Constant(rigid), Constant(self._lines.active)
        self._weight = model.typical_price * model.typical_power
        standing = model.grid._horizon.standing(self._lines) & self._lines.active
        self._last = self._find(torch.tensor(standing & (rigid | (self._lines.lower > 0))))
        self.may_join = (self._last[2].numpy() * standing).any(axis=0)
        self._unseeded = Constant(~self.may_join)
        # Lines come and go only where an investment period starts.
        self._starts = Constant(model.starts, torch.int64)
        within = model.starts.searchsorted(np.arange(model.periods), "right") - 1
        self._within = Constant(within, torch.int64)
        self.at = once(self._at)
        self._whole = None
        if not model.switchable(self._lines):
            masks = self._find(torch.tensor(self._lines.active[None]))[1:]
            self._whole = [Constant(mask[None].numpy()) for mask in masks]

    def _find(self, built: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """``built`` and the masks of ``at``, with a row for each of its rows."""
        head, tail = (end.beside(built) for end in self._ends)
        first = first_buses(self._count, head, tail, built)
        reference = first == torch.arange(self._count, device=built.device)
        apart = first.index_select(1, head) != first.index_select(1, tail)
        between = self._active.beside(built) & apart
        return built, self._weight * reference.double(), between.double()

    def _at(self, inputs: Inputs) -> Sequence[Tensor]:
        if self._whole and "lines" not in inputs.tiny:
            return [mask.on(inputs.place) for mask in self._whole]
        capacity = inputs.capacities["lines"]
        masks = partial(self._masks, capacity.requires_grad)
        return outside(masks, capacity, inputs["line_active"])

    def _masks(self, differentiated: bool, capacity: Tensor, active: Tensor) -> list[Tensor]:
        first, within = active, self._within.beside(active)
        if active.shape[1] > 1:
            first = active.index_select(1, self._starts.beside(active))
            if (first.index_select(1, within) != active).any():
                raise GridError(
                    "'line_active' may change only from one investment period to the next"
                )
        built = ((first > 0) & (self._rigid.beside(active) | (capacity > 0))).flatten(0, 1)
        found = self._last
        if found[0].device != built.device or not found[0].equal(built):
            with torch.inference_mode(False):
                found = self._last = self._find(built.clone())
        masks = [mask.unflatten(0, (-1, first.shape[1])) for mask in found[1:]]
        if first.shape[1] > 1:
            masks = [mask.index_select(1, within) for mask in masks]
        if differentiated:
            unseeded = (masks[1] * active * self._unseeded.beside(active)).sum(dim=(0, 1))
            if unseeded.any():
                warnings.warn(
                    f"{self._lines.describe(int(unseeded.sign().argmax()))} is at zero, below its "
                    "least capacity, and splits the grid, so its own gradient is meaningless; make "
                    "it extendable with min_capacity=0 to get the one-sided derivative",
                    GridWarning,
                    stacklevel=2,
                )
        return masks
