"""The rules that a batch's numbers must follow, and the repair of rounding noise.

On another device than the CPU every test and repair is carried out, and the host reads one flag for
them all. On the CPU, where a look costs nothing, most are skipped.
"""

import math
import warnings
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from gridlayers.errors import GridError, GridWarning
from gridlayers.grid.components import Assets
from gridlayers.grid.grid import Grid
from gridlayers.grid.table import Array, Column, Table
from gridlayers.solvers.autograd.constants import Constant

# A value this far beyond its range is taken to be at its edge. A dispatch's own results can be.
NOISE = 2e-6
RANGES = (
    ("min_output", "availability"),
    ("link_min_output", "link_availability"),
    ("store_min_level", "store_max_level"),
    ("min_energy", "max_energy"),
    ("line_min_angle", "line_max_angle"),
)


class _Fault(NamedTuple):
    """The tensors at fault, the entries that are, if any, and how to word that."""

    sources: list[str]
    bad: Tensor
    words: Callable[[Tensor], str]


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

    @cached_property
    def _masks(self) -> dict[str, Constant]:
        masks = {name: getattr(self, name) for name in ("unlimited", "sign", "nonzero", "zero")}
        return {name: Constant(mask) for name, mask in masks.items() if mask is not None}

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

    def denoised(self, values: Tensor) -> Tensor:
        """The values without their rounding noise; the same tensor if they surely have none."""
        column = self.column
        if column.dtype is bool:
            nearest = values.round()
        else:
            nearest = values.clamp(-math.inf if column.strict else column.low, column.high)
        noisy = (nearest != values) & ((nearest - values).abs() <= NOISE)
        return nearest.where(noisy, values) if maybe(noisy) else values

    def faults(self, values: Tensor) -> Iterator[tuple[Tensor, str]]:
        """For each part of the rule, the values that break it and its words."""
        column, masks = self.column, {k: mask.beside(values) for k, mask in self._masks.items()}
        if column.dtype is bool:
            yield (values != 0) & (values != 1), "it must be 0 or 1"
        else:
            good = values > column.low if column.strict else values >= column.low
            good &= values <= column.high
            good = good if column.infinite else good & values.isfinite()
            yield ~(good | values.isnan()) if column.unset else ~good, f"it must be {column.rule}"
        if self._some_unlimited or ("unlimited" in masks and not self.lapses):
            infinite, unlimited = values.isinf(), masks["unlimited"]
            bad = ~infinite & unlimited if self.lapses else infinite != unlimited
            yield bad, "it must be infinite always or never, and as it is in the grid"
        if "sign" in masks:
            bad = ~masks["sign"].isnan() & (values.sign() != masks["sign"])
            yield bad, "the capacity is infinite, so it must keep the sign that it has in the grid"
        if "nonzero" in masks:
            bad = masks["nonzero"] & (values == 0)
            yield bad, "to take a line out, use the input 'line_active'"
        if "zero" in masks:
            bad = masks["zero"] & (values != 0)
            yield bad, "the grid's other attributes do not let it be active"


def maybe(mask: Tensor) -> bool:
    """Whether a mask may mark anything, as far as can be told without waiting for a device."""
    return not mask.is_cpu or bool(mask.numpy().any())


def place(marked: Tensor, table: Table | None) -> str:
    """Where the first marked entry of a ``[B, T, n]`` tensor is, in words."""
    bad = marked.numpy(force=True)
    index = np.argwhere(bad)[0].tolist()
    if table is None:
        return f"at index {index}"
    row = index[-1] * len(table) // bad.shape[-1]  # A table of steps has several entries a row.
    sizes = zip(("batch item", "period"), index, bad.shape, strict=False)
    return ", ".join([f"for {table.describe(row)}", *(f"{n} {i}" for n, i, s in sizes if s > 1)])


class Surprises:
    """Warns of values that may not do what they seem to."""

    KEYS = (
        *("line_availability", "line_active", "link_min_output", "link_availability"),
        *("link_efficiency", "link_intake"),
    )

    def __init__(self, grid: Grid) -> None:
        self._grid, self._lines = grid, Constant(grid.lines.upper > 0)
        # With further ports, the efficiencies convert between units as often as they lose energy.
        self._links = Constant((grid.links.upper > 0) & ~np.isin(grid.links.name, grid.ports.link))

    def warn(self, values: Mapping[str, Tensor], changed: Collection[str]) -> None:
        """Look at the ``changed`` ones among the values, which hold at least :attr:`KEYS`."""
        if "line_availability" in changed:
            closed = (values["line_availability"] == 0) & (values["line_active"] != 0)
            if (closed := closed & self._lines.beside(closed)).any():
                warnings.warn(
                    f"the availability is zero {place(closed, self._grid.lines)}. As in PyPSA, "
                    "that is no outage: the line holds the angles at its ends together, which also "
                    "stops flows on the lines around it. For an outage, use active=False or the "
                    "input 'line_active'",
                    GridWarning,
                    stacklevel=2,
                )
        if "link_efficiency" in changed or "link_min_output" in changed:
            both_ways = (values["link_min_output"] < 0) & (values["link_availability"] > 0)
            lossy = both_ways & (values["link_efficiency"] != values["link_intake"])
            if (lossy := lossy & self._links.beside(lossy)).any():
                warnings.warn(
                    f"the efficiency is not 1 {place(lossy, self._grid.links)}, which runs both "
                    "ways. As in PyPSA, what it loses in one direction it gains in the other, so "
                    "it makes energy. For losses both ways, use two one-way links",
                    GridWarning,
                    stacklevel=2,
                )


class Screen:
    """Checks and repairs the tensors of a call.

    Args:
        ranges: For each pair in :data:`RANGES`, its table.
    """

    def __init__(self, grid: Grid, ranges: Mapping[tuple[str, str], Assets]) -> None:
        self.surprises = Surprises(grid)
        self._ranges = {pair: (table, Constant(table.upper > 0)) for pair, table in ranges.items()}

    def __call__(
        self,
        given: dict[str, Tensor],
        defaults: dict[str, Tensor],
        rules: Mapping[str, Rule],
        maskable: set[str] | None,
        arrays: Mapping[str, Array],
    ) -> Tensor | None:
        """Put repaired tensors in ``given``, and return the invalid samples, if there are any.

        A fault is refused, unless it lies in some samples of a ``maskable`` tensor. On the CPU,
        ``arrays`` has the same values as ``given`` and ``defaults``, for the quick tests.
        """
        suspects: list[_Fault] = []
        for name, values in given.items():
            rule = rules[name]
            if not (arrays and (not arrays[name].size or rule.plainly_met(arrays[name]))):
                values = given[name] = rule.denoised(values)
                suspects += [
                    _Fault([name], bad, partial(_broken, name, values, rule.table, words))
                    for bad, words in rule.faults(values)
                    if maybe(bad)
                ]
        suspects += self._uncross(given, defaults, arrays)
        invalid = None
        if suspects and torch.stack([fault.bad.any() for fault in suspects]).any():
            invalid = suspects[0].bad.new_zeros(max(map(len, given.values())))
            for sources, bad, words in (fault for fault in suspects if fault.bad.any()):
                if maskable is None or (len(bad) == 1 and maskable.isdisjoint(sources)):
                    raise GridError(words(bad))
                invalid |= bad.reshape(len(bad), -1).any(dim=1)
                warnings.warn(f"{words(bad)}. Such samples are masked", GridWarning, stacklevel=2)
                for name in given.keys() & sources:
                    rows = invalid.reshape(-1, *[1] * (given[name].ndim - 1))
                    stand_in = Constant(rules[name].stand_in, torch.float64).beside(rows)
                    given[name] = stand_in.where(rows, given[name])
        if not given.keys().isdisjoint(Surprises.KEYS):
            self.surprises.warn(defaults | given, given)
        return invalid

    def _uncross(
        self, given: dict[str, Tensor], defaults: dict[str, Tensor], arrays: Mapping[str, Array]
    ) -> Iterator[_Fault]:
        """Close ranges that only noise has crossed, and give the faults of the others."""
        for (low, high), (table, can_exist) in self._ranges.items():
            if low not in given and high not in given:
                continue
            if arrays and not np.count_nonzero(arrays[low] > arrays[high]):
                continue
            lower, upper = (given[k] if k in given else defaults[k] for k in (low, high))
            crossed = lower > upper
            if maybe(slight := crossed & (lower <= upper + NOISE)):
                moved, to = (high, lower) if high in given else (low, upper)
                given[moved] = to.where(slight, given[moved])
            bad = crossed & ~slight & can_exist.beside(crossed)
            yield _Fault([low, high], bad, partial(_crossed, low, high, table))


def _broken(name: str, values: Tensor, table: Table | None, words: str, bad: Tensor) -> str:
    return f"{name} is {values[bad][0].item()} {place(bad, table)}; {words}"


def _crossed(low: str, high: str, table: Table, bad: Tensor) -> str:
    return f"{high!r} is below {low!r} {place(bad, table)}"
