"""A batch and a set of capacities, checked against the grid and made float64 tensors."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gridlayers.errors import GridError
from gridlayers.grid.grid import Grid
from gridlayers.grid.scenarios import scenario_data
from gridlayers.grid.table import Array, Column, Table

_WEIGHT = Column(low=0, strict=True)
_SHARE = Column(low=0)
_NUMBER = Column()
_CAPACITY = Column(low=0, infinite=True)
_RANGES = (
    ("min_output", "availability"),
    ("link_min_output", "link_availability"),
    ("store_min_level", "store_max_level"),
)


class Inputs(Mapping[str, Tensor]):
    """Everything a dispatch depends on. ``inputs[key]`` broadcasts to ``[B, T, n]``.

    Attributes:
        capacities: MW by kind, ``[1, 1, n]`` or ``[B, 1, n]``.
        extras: The values of a custom device's parameters, ``[1, ...]`` or ``[B, ...]``.
        weight, scenario: ``[B]``; the scenario numbers are None unless the batch gave them.
        batched: Whether the caller gave a batch axis.
        dtype, device: Those that results are returned in.
    """

    def __init__(
        self,
        series: dict[str, Tensor],
        capacities: dict[str, Tensor],
        extras: dict[str, Tensor],
        weight: Tensor,
        scenario: Tensor | None,
        batched: bool,
        dtype: torch.dtype,
        device: torch.device,
    ) -> None:
        self._series, self.capacities, self.extras = series, capacities, extras
        self.weight, self.scenario = weight, scenario
        self.batched, self.dtype, self.device = batched, dtype, device

    @property
    def size(self) -> int:
        """The number of scenarios."""
        return len(self.weight)

    def __getitem__(self, key: str) -> Tensor:
        return self._series[key]

    def __iter__(self) -> Iterator[str]:
        return iter(self._series)

    def __len__(self) -> int:
        return len(self._series)


class InputReader:
    """Turns what a user passes to the layer into :class:`Inputs`, or says what is wrong with it."""

    def __init__(self, grid: Grid, periods: int) -> None:
        self.grid, self.periods = grid, periods
        self.carried, self.constant = scenario_data(grid)
        with torch.inference_mode(False):
            self._constants = {key: _plain(values) for key, values in self.constant.items()}
            self._start = {kind: _plain(table.start) for kind, table in grid.assets.items()}
        self._unlimited: dict[str, Array] = {
            key: np.isinf(np.atleast_2d(values)).all(axis=0)
            for key, (_, column, values) in grid.series.items()
            if column.infinite
        }
        self._unlimited |= {kind: np.isinf(table.start) for kind, table in grid.assets.items()}

    def first_window(self) -> Inputs:
        """The grid's own first scenario at its starting capacities."""
        return self.read({key: v[: self.periods].copy() for key, v in self.carried.items()})

    def read(
        self,
        batch: Mapping[str, Any],
        capacities: Mapping[str, Any] | None = None,
        extras: Mapping[str, tuple[tuple[int, ...], Array | None]] | None = None,
        solve_on_device: bool = False,
    ) -> Inputs:
        """Check a batch. ``extras`` gives each custom parameter's shape and default value."""
        if not isinstance(batch, Mapping):
            raise GridError(
                f"the batch must be a dict like a dataset's items, not {type(batch).__name__}"
            )
        if capacities is not None and not isinstance(capacities, Mapping):
            raise GridError(
                "capacities must be a dict of tensors by kind; call a Capacities module to get one"
            )
        for key in self.constant.keys() & batch.keys():
            raise GridError(
                f"the batch has {key!r}, which this grid holds constant; give the grid that "
                "attribute as a time series to make it an input of the layer"
            )
        reading = _Reading()
        series = {key: self._series(reading, key, batch) for key in self.carried}
        sizes = {kind: self._capacity(reading, kind, v) for kind, v in (capacities or {}).items()}
        custom = {}
        for key, (shape, default) in (extras or {}).items():
            if key not in batch and default is None:
                raise GridError(f"the batch has no {key!r}, and that parameter has no value")
            custom[key] = reading.take(key, batch.get(key, default), shape, key in batch)
            _check(key, custom[key], _NUMBER)
        weight = reading.take("weight", batch.get("weight", 1.0), (), counts=False)
        _check("weight", weight, _SHARE)
        scenario = None
        if "scenario" in batch:
            scenario = reading.take("scenario", batch["scenario"], (), counts=False).long().cpu()
        self._check_ranges(series)

        place = reading.device if solve_on_device else torch.device("cpu")
        size = reading.size or 1
        return Inputs(
            _moved(self._constants | series, place),
            _moved(self._start | sizes, place),
            _moved(custom, place),
            weight.expand(size),
            None if scenario is None else scenario.expand(size),
            reading.size is not None,
            reading.dtype,
            reading.device,
        )

    def _series(self, reading: "_Reading", key: str, batch: Mapping[str, Any]) -> Tensor:
        values = self.carried[key]
        if key not in batch and len(values) > self.periods and (values != values[0]).any():
            raise GridError(f"the batch has no {key!r}, which varies in time on this grid")
        given = batch[key] if key in batch else values[: self.periods]
        tensor = reading.take(key, given, (self.periods, values.shape[1]), key in batch)
        if key in self.grid.series:
            table, column, _ = self.grid.series[key]
            _check(key, tensor, column, table, self._unlimited.get(key), "ramp" in key)
        else:
            _check(key, tensor, _SHARE if key == "period_emissions_weight" else _WEIGHT)
        return tensor

    def _capacity(self, reading: "_Reading", kind: str, value: Any) -> Tensor:
        if kind not in self._start:
            raise GridError(f"capacities has {kind!r}; the kinds are {', '.join(self._start)}")
        table, name = getattr(self.grid, kind), f"capacities[{kind!r}]"
        tensor = reading.take(name, value, (len(table),), counts=False).unsqueeze(1)
        _check(name, tensor, _CAPACITY, table, self._unlimited[kind])
        return tensor

    def _check_ranges(self, series: dict[str, Tensor]) -> None:
        for low, high in _RANGES:
            if low in series or high in series:
                lower, upper = (_array((self._constants | series)[key]) for key in (low, high))
                if (crossed := lower > upper).any():
                    table = getattr(self.grid, self.grid.series[low].table.kind)
                    if (crossed := crossed & (table.upper > 0)).any():
                        raise GridError(f"{high!r} is below {low!r} {_place(crossed, table)}")


class _Reading:
    """The batch size, dtype and device that the tensors of one call agree on."""

    def __init__(self) -> None:
        self.size: int | None = None
        self.device = torch.device("cpu")
        self._dtype: torch.dtype | None = None
        self._sized_by = ""

    @property
    def dtype(self) -> torch.dtype:
        return self._dtype or torch.float64

    def take(self, name: str, value: Any, shape: tuple[int, ...], counts: bool) -> Tensor:
        """``value`` as float64 with a batch axis. If it ``counts``, it decides the result dtype."""
        if not isinstance(value, Tensor):
            try:
                value, counts = torch.from_numpy(np.array(value, dtype=np.float64)), False
            except (TypeError, ValueError, RuntimeError) as error:
                raise GridError(f"{name} is not an array of numbers: {error}") from None
        if value.is_complex():
            raise GridError(f"{name} is complex")
        if counts and value.is_floating_point():
            self._dtype = torch.promote_types(self._dtype or value.dtype, value.dtype)
        if value.device.type != "cpu":
            self.device = value.device
        if value.shape == shape:
            return value.to(torch.float64)[None]
        if value.ndim != len(shape) + 1 or value.shape[1:] != shape or not len(value):
            raise GridError(
                f"{name} has shape {list(value.shape)}; expected {list(shape)}, "
                "or that with a non-empty batch axis first"
            )
        if self.size in (None, 1):
            self.size, self._sized_by = len(value), name
        elif len(value) not in (1, self.size):
            raise GridError(
                f"{name} has {len(value)} scenarios, but {self._sized_by} has {self.size}"
            )
        return value.to(torch.float64)


def _plain(values: Array) -> Tensor:
    return torch.tensor(values, dtype=torch.float64, device="cpu")[None, None]


def _array(tensor: Tensor) -> Array:
    return tensor.numpy(force=True)


def _moved(tensors: dict[str, Tensor], device: torch.device) -> dict[str, Tensor]:
    return {key: t if t.device == device else t.to(device) for key, t in tensors.items()}


def _check(
    name: str,
    tensor: Tensor,
    column: Column,
    table: Table | None = None,
    unlimited: Array | None = None,
    may_lapse: bool = False,
) -> None:
    """Check values against a column's rule, and that they are infinite just where ``unlimited``.

    The model has no constraint for an unlimited component, so a finite value would be ignored.
    """
    values = _array(tensor)
    if not values.size:
        return
    low, high = float(values.min()), float(values.max())
    in_range = low > column.low or (low == column.low and not column.strict)
    limited = unlimited is None or not unlimited.any()
    if in_range and high <= column.high and math.isfinite(low + high) and limited:
        return
    bad, problem = column.violations(values), f"it must be {column.rule}"
    if not bad.any() and unlimited is not None:
        bad = ~np.isinf(values) & unlimited if may_lapse else np.isinf(values) != unlimited
        problem = "a limit must be infinite always or never, and as it is in the grid"
    if bad.any():
        raise GridError(f"{name} is {values[bad][0]} {_place(bad, table)}; {problem}")


def _place(bad: Array, table: Table | None) -> str:
    index = np.argwhere(bad)[0].tolist()
    if table is None:
        return f"at index {index}"
    sizes = zip(("batch item", "period"), index, bad.shape, strict=False)
    return ", ".join(
        [f"for {table.describe(index[-1])}", *(f"{n} {i}" for n, i, s in sizes if s > 1)]
    )
