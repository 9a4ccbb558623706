"""A grid's limits on capacities, as linear inequalities in the free assets' sizes."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from gridlayers.errors import GridError, GridWarning
from gridlayers.grid.grid import Grid
from gridlayers.grid.table import Array
from gridlayers.solvers.external.projection import nearest

# A limit may be passed by this share of its terms, which covers solvers and single precision.
_SLACK = 1e-6


class Limits(NamedTuple):
    """``normals @ sizes <= most``. Each row has unit length when sizes are counted in ``scale``."""

    names: tuple[str, ...]
    normals: Array
    most: Array
    scale: Array

    def broken(self, sizes: Array) -> list[str]:
        """The names of the limits that ``sizes`` do not keep to."""
        allowed = _SLACK * (np.abs(self.normals) @ (np.abs(sizes) + 1e-2 * self.scale))
        return [
            self.names[row] for row in np.flatnonzero(self.normals @ sizes - self.most > allowed)
        ]

    def nearest(
        self, sizes: Array, lower: Array, upper: Array, freedom: Array | float = 1.0
    ) -> Array:
        """The point of a box nearest to ``sizes`` that keeps to the limits.

        Args:
            freedom: How freely each asset moves, relative to its scale.
        """
        boxed = sizes.clip(lower, upper)
        if (self.normals @ boxed <= self.most).all():
            return boxed
        for unit in (self.scale * freedom, self.scale):  # Very uneven freedoms can defeat a solver.
            box = (lower - sizes) / unit, (upper - sizes) / unit
            step = nearest(self.normals * unit, self.most - self.normals @ sizes, *box)
            if step is not None:
                found = np.select(
                    [step <= box[0], step >= box[1]], [lower, upper], sizes + unit * step
                )
                if not self.broken(found):
                    return found
        if not self.broken(boxed):
            return boxed
        raise GridError(
            "no capacities between their min_capacity and max_capacity keep to all of the grid's "
            f"limits; see {self.broken(boxed)[0]!r}"
        )


def limits_of(grid: Grid, flat: Callable[[Mapping[str, Any]], Array], scale: Array) -> Limits:
    """The grid's limits on the assets that ``flat`` picks, while all others stay at their start."""
    names, normals, most = [], [], []
    start = {kind: np.nan_to_num(table.start, posinf=0.0) for kind, table in grid.assets.items()}
    for limit in grid.limits:
        weights = limit._arrays(grid.assets)
        now = 0.0 if limit.added else sum(weights[kind] @ start[kind] for kind in weights)
        row, error = flat(weights), _SLACK * abs(now)
        if length := np.linalg.norm(row * scale):
            for sign, end in ((1, limit.maximum), (-1, limit.minimum)):
                if np.isfinite(end):
                    names.append(limit.name)
                    normals.append(sign * row / length)
                    most.append(sign * (end - now + row @ flat(start)) / length)
        elif not limit.minimum - error <= now <= limit.maximum + error:
            warnings.warn(
                f"the limit {limit.name!r} is broken, and none of its assets is free to change",
                GridWarning,
                stacklevel=2,
            )
    return Limits(
        tuple(names), np.reshape(normals, (len(names), len(scale))), np.array(most), scale
    )
