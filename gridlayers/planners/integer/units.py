"""The capacities that whole units allow."""

import contextlib

import numpy as np

from gridlayers.bounds.ranges import Range
from gridlayers.bounds.study import Study
from gridlayers.errors import GridError
from gridlayers.grid.table import Array

# A limit this close to a whole number of units counts as that number.
_ROUNDING = 1e-7


class Units:
    """A study's assets that come in units.

    Attributes:
        whole: Which free assets do.
        box: The limits of all free assets, moved inwards to whole numbers of units.
    """

    def __init__(self, study: Study) -> None:
        self.study, self.whole = study, study.decisions.unit > 0
        if not self.whole.any():
            raise GridError(
                "no asset that may be expanded has a unit_size. Give one with grid.update, equal "
                "to max_capacity for an asset that is built or not; or use gl.plan"
            )
        self.size = np.where(self.whole, study.decisions.unit, 1.0)
        self.box = self.inside(study.box)
        for asset in np.flatnonzero(self.box.low > self.box.high)[:1]:
            raise GridError(
                f"{study.decisions.describe(asset)}: no multiple of its unit_size, "
                f"{self.size[asset]:g}, lies between {study.box.low[asset]:g} and "
                f"{study.box.high[asset]:g}"
            )

    def inside(self, box: Range) -> Range:
        """The widest box within ``box`` whose limits are whole numbers of units."""
        low = np.ceil(box.low / self.size - _ROUNDING) * self.size + 0.0
        high = np.floor(box.high / self.size + _ROUNDING) * self.size
        return Range(np.where(self.whole, low, box.low), np.where(self.whole, high, box.high))

    def rounded(self, sizes: Array, shift: Array | float = 0.5) -> Array:
        """Whole units, rounding up where the fraction is at least ``1 - shift``."""
        whole = np.floor(sizes / self.size + shift) * self.size
        return self.fitted(np.clip(np.where(self.whole, whole, sizes), *self.box))

    def fitted(self, sizes: Array) -> Array:
        """The same units, with the divisible assets moved to keep the grid's limits if they can."""
        limits = self.study.decisions.limits
        if limits.broken(sizes) and not self.whole.all():
            with contextlib.suppress(GridError):
                return limits.nearest(
                    sizes, *(np.where(self.whole, sizes, end) for end in self.box)
                )
        return sizes

    def moved(self, sizes: Array, steps: Array) -> Array:
        """The capacities with ``steps`` more units, as far as the box allows."""
        return self.rounded(sizes + steps * self.size * self.whole)
