"""The rules that a batch's numbers must follow, and the repair of rounding noise."""

import math
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from gridlayers.errors import GridWarning
from gridlayers.grid.grid import Grid
from gridlayers.grid.table import Array, Column, Table

# A value this far beyond its range is taken to be at its edge. A dispatch's own results can be.
NOISE = 2e-6
RANGES = (
    ("min_output", "availability"),
    ("link_min_output", "link_availability"),
    ("store_min_level", "store_max_level"),
    ("min_energy", "max_energy"),
    ("line_min_angle", "line_max_angle"),
)


@dataclass
class Rule:
    """What one tensor may hold. The masks and ``sign`` have an entry for each component.

    Attributes:
        stand_in: Valid values, which are dispatched in place of a masked sample's.
        unlimited: Where the model has no constraint, so that a finite value would be ignored.
        lapses: Whether other values may be infinite too.
        sign: The sign that a share of an infinite capacity must keep; NaN for the others.
        nonzero, zero: Where the value may not be zero, and where it must be.
    """

    column: Column
    stand_in: Array | float
    table: Table | None = None
    unlimited: Array | None = None
    lapses: bool = False
    sign: Array | None = None
    nonzero: Array | None = None
    zero: Array | None = None

    def __post_init__(self) -> None:
        self._some_unlimited = self.unlimited is not None and self.unlimited.any()

    def plainly_met(self, values: Array) -> bool:
        """A quick test that ordinary values pass."""
        column = self.column
        if column.dtype is bool or self._some_unlimited:
            return False
        if self.sign is not None or self.nonzero is not None:
            return False
        low, high = values.item(values.argmin()), values.item(values.argmax())
        in_range = low > column.low or (low == column.low and not column.strict)
        return in_range and high <= column.high and math.isfinite(low + high)

    def denoised(self, values: Array) -> Array:
        """The values without their rounding noise; the same array if they have none."""
        column = self.column
        if column.dtype is bool:
            nearest = np.round(values)
        else:
            nearest = values.clip(-np.inf if column.strict else column.low, column.high)
        noisy = (nearest != values) & np.isclose(nearest, values, rtol=0, atol=NOISE)
        return np.where(noisy, nearest, values) if noisy.any() else values

    def faults(self, values: Array) -> Iterator[tuple[Array, str]]:
        """For each part of the rule, the values that break it and its words."""
        if self.column.dtype is bool:
            yield (values != 0) & (values != 1), "it must be 0 or 1"
        else:
            yield self.column.violations(values), f"it must be {self.column.rule}"
        if self.unlimited is not None:
            infinite = np.isinf(values)
            bad = ~infinite & self.unlimited if self.lapses else infinite != self.unlimited
            yield bad, "it must be infinite always or never, and as it is in the grid"
        if self.sign is not None:
            bad = ~np.isnan(self.sign) & (np.sign(values) != self.sign)
            yield bad, "the capacity is infinite, so it must keep the sign that it has in the grid"
        if self.nonzero is not None:
            yield self.nonzero & (values == 0), "to take a line out, use the input 'line_active'"
        if self.zero is not None:
            yield self.zero & (values != 0), "the grid's other attributes do not let it be active"


def place(bad: Array, table: Table | None) -> str:
    """Where the first marked entry of a ``[B, T, n]`` array is, in words."""
    index = np.argwhere(bad)[0].tolist()
    if table is None:
        return f"at index {index}"
    row = index[-1] * len(table) // bad.shape[-1]  # A table of steps has several entries a row.
    sizes = zip(("batch item", "period"), index, bad.shape, strict=False)
    return ", ".join([f"for {table.describe(row)}", *(f"{n} {i}" for n, i, s in sizes if s > 1)])


def warn_of_surprises(
    grid: Grid, values: Mapping[str, Array], changed: Mapping[str, Array]
) -> None:
    """Warn where the ``changed`` ones among the values may not do what they seem to."""
    if "line_availability" in changed:
        lines = grid.lines
        closed = (values["line_availability"] == 0) & (values["line_active"] != 0)
        if (closed := closed & (lines.upper > 0)).any():
            warnings.warn(
                f"the availability is zero {place(closed, lines)}. As in PyPSA, that is no "
                "outage: the line holds the angles at its ends together, which also stops flows "
                "on the lines around it. For an outage, use active=False or the input "
                "'line_active'",
                GridWarning,
                stacklevel=2,
            )
    if "link_efficiency" in changed or "link_min_output" in changed:
        both_ways = (values["link_min_output"] < 0) & (values["link_availability"] > 0)
        lossy = both_ways & (values["link_efficiency"] != values["link_intake"])
        # With further ports, the efficiencies convert between units as often as they lose energy.
        lossy = lossy & (grid.links.upper > 0) & ~np.isin(grid.links.name, grid.ports.link)
        if lossy.any():
            warnings.warn(
                f"the efficiency is not 1 {place(lossy, grid.links)}, which runs both ways. As in "
                "PyPSA, what it loses in one direction it gains in the other, so it makes "
                "energy. For losses both ways, use two one-way links",
                GridWarning,
                stacklevel=2,
            )
