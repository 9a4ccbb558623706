"""A batch and a set of capacities, checked against the grid and made float64 tensors."""

import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Set
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from gridlayers.errors import GridError, GridWarning
from gridlayers.grid.components import LEAST_LIMIT
from gridlayers.grid.grid import Grid
from gridlayers.grid.kinds import ASSET_KINDS
from gridlayers.grid.profiles import anywhere
from gridlayers.grid.table import Array, Column
from gridlayers.layer.attributes import advice, attributes, checked_inputs, switched_on
from gridlayers.layer.checks import RANGES, Rule, Screen, Surprises
from gridlayers.layer.reading import Reading
from gridlayers.solvers.autograd.constants import Constant
from gridlayers.solvers.autograd.transforms import outside
from gridlayers.solvers.precision import has_float64

# Limits that the model can drop for single periods or scenarios.
_LAPSING = (
    *("ramp_up", "ramp_down", "min_angle", "max_angle", "shed_cost", "emissions_cap"),
    *("emergency_rating", "outage_size"),
)
# The names that errors give the capacities.
_CAPACITIES = {kind: f"capacities[{kind!r}]" for kind in ASSET_KINDS}
_CPU, _ONE = torch.device("cpu"), Constant(np.ones(1))


class Extra(NamedTuple):
    """A custom device's parameter."""

    shape: tuple[int, ...]
    default: Array | None
    rule: Rule


@dataclass(eq=False)
class Inputs(Mapping[str, Tensor]):
    """Everything a dispatch depends on. ``inputs[key]`` broadcasts to ``[B, T, n]``.

    No tensor shares memory with one of the caller's.

    Attributes:
        capacities: MW by kind, ``[1, 1, n]`` or ``[B, 1, n]``.
        extras: The values of a custom device's parameters, ``[1, ...]`` or ``[B, ...]``.
        weight, scenario: ``[B]``; the scenario numbers are None unless the batch gave them.
        invalid: The masked samples, which hold stand-in values; None if there are none.
        batched: Whether the caller gave a batch axis.
        dtype, device: Those that results are returned in.
        tiny: The kinds in which some capacity may be below ``LEAST_LIMIT``, and so
            perhaps below the seed. The formulas spare the others their tests for that.
        memo: What formulas have already worked out from these inputs.
    """

    attributes: dict[str, Tensor]
    capacities: dict[str, Tensor]
    extras: dict[str, Tensor]
    weight: Tensor
    scenario: Tensor | None
    invalid: Tensor | None
    size: int
    batched: bool
    dtype: torch.dtype
    device: torch.device
    tiny: Set[str] = frozenset(ASSET_KINDS)
    memo: dict[object, Any] = field(default_factory=dict)

    @cached_property
    def place(self) -> torch.device:
        """The device that these tensors are on, and that the call works on."""
        return self.weight.device

    def __getitem__(self, key: str) -> Tensor:
        return self.attributes[key]

    def __iter__(self) -> Iterator[str]:
        return iter(self.attributes)

    def __len__(self) -> int:
        return len(self.attributes)


class InputReader:
    """Turns what a user passes to the layer into :class:`Inputs`, or says what is wrong with it.

    Attributes:
        asked: The attributes to read besides those that a dataset carries.
        wired: The grid with all components active that a batch can switch on.
        carried: The grid's values, ``[snapshots or 1, n]``, of all that a batch can set.
        constant: Its values, ``[n]``, of the rest.
        rules: What a batch's tensors must follow, by the name that errors give them.
    """

    def __init__(self, grid: Grid, periods: int, inputs: Iterable[str] = ()) -> None:
        self.grid, self.periods = grid, periods
        self.asked = checked_inputs(inputs, known := attributes(grid))
        self.wired = switched_on(grid, self.asked)
        self.attributes, wired = known, attributes(self.wired) if self.asked else known
        known["line_reference_capacity"] = wired["line_reference_capacity"]
        weights = grid.snapshots.weight, grid.snapshots.emissions_weight
        self._same_weights = "period_weight" in self.asked and np.array_equal(*weights)
        read = {*self.asked, *["period_emissions_weight"] * self._same_weights}
        self.carried = {
            key: np.atleast_2d(attribute.values)
            for key, attribute in known.items()
            if attribute.values.ndim == 2 or key in read
        }
        self.constant = {key: a.values for key, a in known.items() if key not in self.carried}
        self._defaults = {key: values[None, None] for key, values in self.constant.items()}
        for key, values in self.carried.items():
            if len(values) <= periods or _steady(values):
                self._defaults[key] = values[None, : periods if len(values) <= periods else 1]
        self._start = {kind: Constant(t.start[None, None]) for kind, t in self.wired.assets.items()}
        self._series = {
            key: Constant(values, torch.float64) for key, values in self.carried.items()
        }
        self._placed: dict[torch.device, tuple[dict[str, Tensor], dict[str, Tensor]]] = {}
        tables: Any = {pair: known[pair[0]].table for pair in RANGES}
        self._screen = Screen(self.wired, {k: self.wired.assets[t.kind] for k, t in tables.items()})
        self._tiny = {kind for kind, t in self.wired.assets.items() if _has_tiny(t.start)}
        self.rules = {key: self._rule(key, wired[key].values) for key in self.carried}
        self.rules["weight"] = Rule(Column(low=0), 1.0)
        for kind, table in self.wired.assets.items():
            self.rules[_CAPACITIES[kind]] = Rule(
                Column(low=0, infinite=True), table.start, table, np.isinf(table.start)
            )
        self._read = {*self.carried, "weight", "scenario"}
        self._advice: dict[tuple[Any, ...], list[str]] = {}

    def _rule(self, key: str, wired: Array) -> Rule:
        (table, column, _, _), values = self.attributes[key], self.carried[key]
        lapses = key.endswith(_LAPSING)
        free = not column.infinite or (lapses and key in self.asked)
        return Rule(
            column,
            values[: self.periods],
            table,
            unlimited=None if free else np.isinf(values).all(axis=0),
            lapses=lapses,
            nonzero=self.wired.lines.active if key == "line_susceptance" else None,
            zero=~anywhere(wired) if key.endswith("active") else None,
        )

    def note(self, key: str, values: Array) -> None:
        """Add a constant of the model's, ``[n]``, to all inputs."""
        self._defaults[key] = values[None, None]
        self._placed.clear()

    def _on(self, place: torch.device) -> tuple[dict[str, Tensor], dict[str, Tensor]]:
        """The attributes that need no batch, and the starting capacities."""
        if place not in self._placed:
            defaults = {k: Constant(v, torch.float64).on(place) for k, v in self._defaults.items()}
            self._placed[place] = defaults, {k: v.on(place) for k, v in self._start.items()}
        return self._placed[place]

    def defaults(self) -> Mapping[str, Tensor]:
        """The attributes that need no batch, on the CPU."""
        return self._on(_CPU)[0]

    def first_window(self) -> Inputs:
        """The grid's own first scenario at its starting capacities."""
        window = {key: _plain(values[None, : self.periods]) for key, values in self.carried.items()}
        defaults, start = self._on(_CPU)
        form = _ONE.on(_CPU), None, None, 1, False, torch.float64, _CPU
        return Inputs(defaults | window, start, {}, *form)

    def warn_of_surprises(self) -> None:
        """Warn of the grid's own values that may not do what they seem to."""
        values = {k: _plain(np.atleast_2d(self.attributes[k].values)[None]) for k in Surprises.KEYS}
        self._screen.surprises.warn(values, values)

    def read(
        self,
        batch: Mapping[str, Any],
        capacities: Mapping[str, Any] | None = None,
        extras: Mapping[str, Extra] | None = None,
        mask: bool = False,
        runs_on: Callable[[torch.device], bool] | None = None,
    ) -> Inputs:
        """Check a batch. With ``mask``, an invalid sample is marked instead of refused.

        The tensors stay on the caller's device if the solver ``runs_on`` it, or else go to the CPU.
        """
        check_mappings(batch, capacities)
        extras, capacities = extras or {}, capacities or {}
        if not self._read.issuperset(batch):
            self._warn_of_unread(batch, extras)
        reading = Reading(_place([*batch.values(), *capacities.values()], runs_on))
        given, scenario = self.shaped(reading, batch, capacities, extras)
        single = scenario is not None or "weight" in given
        reading.warn_of_other_readings(single)
        keys = [key for key in given if key in self.carried]
        for key in self.carried:
            if key not in batch and key not in self._defaults:
                given[key] = self._windows(key, scenario)
                keys.append(key)

        rules = self.rules | {f"the parameter {key}": extra.rule for key, extra in extras.items()}
        tiny, (defaults, start) = self._tiny.difference(capacities), self._on(reading.place)
        maskable = reading.per_scenario() if mask else None
        invalid = self._repair(given, defaults, rules, maskable, tiny)
        values = defaults | {key: given[key] for key in keys}
        if self._same_weights and "period_emissions_weight" not in batch:
            values["period_emissions_weight"] = values["period_weight"]
        size = reading.size or 1
        return Inputs(
            values,
            start | {kind: given[_CAPACITIES[kind]] for kind in capacities},
            {key: given[f"the parameter {key}"] for key in extras},
            _each(given["weight"] if "weight" in given else _ONE.on(reading.place).clone(), size),
            None if scenario is None else _each(scenario, size),
            None if invalid is None else _each(invalid, size),
            size,
            reading.size is not None,
            reading.dtype,
            reading.device,
            tiny,
        )

    def shaped(
        self,
        reading: Reading,
        batch: Mapping[str, Any],
        capacities: Mapping[str, Any],
        extras: Mapping[str, Extra],
    ) -> tuple[dict[str, Tensor], Tensor | None]:
        """A call's tensors by the names of their rules, and its scenarios. No value is read."""
        given = {k: self._attribute(reading, k, batch[k]) for k in self.carried if k in batch}
        scenario = reading.numbers(batch["scenario"]) if "scenario" in batch else None
        for kind, value in capacities.items():
            if kind not in self._start:
                raise GridError(f"capacities has {kind!r}; the kinds are {', '.join(self._start)}")
            name = _CAPACITIES[kind]
            given[name] = reading.static(name, value, self._start[kind].values.shape[2:], False)
        for key, extra in extras.items():
            if key not in batch and extra.default is None:
                raise GridError(f"the batch has no {key!r}, and that parameter has no value")
            given[f"the parameter {key}"] = reading.take(
                key, batch.get(key, extra.default), extra.shape
            )
            if key in batch and extra.shape[:1] == (self.periods,) and self.periods > 1:
                reading.by_period(key, batch[key], extra.shape)
        if "weight" in batch:
            given["weight"] = reading.take("weight", batch["weight"], (), counts=False)
        return given, scenario

    def _warn_of_unread(self, batch: Mapping[str, Any], extras: Mapping[str, Extra]) -> None:
        keys = tuple(batch)
        if keys not in self._advice:
            read = {*self._read, *extras}
            self._advice[keys] = [
                f"the batch has {key!r}, which the layer does not read: {words}"
                for key in keys
                if isinstance(key, str) and key not in read
                if (words := advice(key, self.attributes, sorted(read), keys))
            ]
            windows = "scenario" in batch and not self._defaults.keys() >= self.carried.keys()
            if not (self._advice[keys] or windows or (read - {"weight", "scenario"}) & {*keys}):
                self._advice[keys] = [
                    f"the layer reads nothing of a batch with the keys {list(keys)}; it would "
                    f"read {', '.join([*self.carried, *extras])}"
                ]
        for message in self._advice[keys]:
            warnings.warn(message, GridWarning, stacklevel=2)

    def _windows(self, key: str, scenario: Tensor | None) -> Tensor:
        """The grid's own series in the numbered scenarios."""
        if key not in self.asked or scenario is None:
            remedy = "; give it, or the 'scenario' numbers" * (key in self.asked)
            raise GridError(f"the batch has no {key!r}, which varies in time on this grid{remedy}")
        periods, values = self.periods, self._series[key].beside(scenario)

        def windows(numbers: Tensor) -> list[Tensor]:
            if ((numbers < 0) | (numbers >= len(values) // periods)).any():
                raise GridError(f"the batch has no {key!r}, and a scenario that the grid has not")
            return [
                values[numbers[:, None] * periods + torch.arange(periods, device=values.device)]
            ]

        return outside(windows, scenario)[0]

    def _attribute(self, reading: Reading, key: str, value: Any) -> Tensor:
        _, _, values, shape = self.attributes[key]
        if shape is not None:
            return reading.static(key, value, shape)
        return reading.series(key, value, self.periods, values.shape[-1], steady=values.ndim == 1)

    def _repair(
        self,
        given: dict[str, Tensor],
        defaults: dict[str, Tensor],
        rules: Mapping[str, Rule],
        maskable: set[str] | None,
        tiny: set[str],
    ) -> Tensor | None:
        """Put repaired tensors in ``given``, with their gradients; return the invalid samples.

        The kinds in which a given capacity is tiny are added to ``tiny``.
        """
        if not given:
            return None

        def screen(*values: Tensor) -> list[Tensor | None]:
            tensors = dict(zip(given, values, strict=True))
            arrays = {}
            if values[0].is_cpu:
                arrays = self._defaults | {name: each.numpy() for name, each in tensors.items()}
            invalid = self._screen(tensors, defaults, rules, maskable, arrays)
            for kind, name in _CAPACITIES.items():
                if name in given and (not arrays or invalid is not None or _has_tiny(arrays[name])):
                    tiny.add(kind)
            pairs = zip(tensors.values(), values, strict=True)
            return [invalid, *[None if new is old else new for new, old in pairs]]

        invalid, *repairs = outside(screen, *given.values())
        for (name, tensor), repaired in zip(list(given.items()), repairs, strict=True):
            if repaired is not None:
                given[name] = repaired + (tensor - tensor.detach()).where(tensor.isfinite(), 0.0)
        return invalid


def check_mappings(batch: object, capacities: object) -> None:
    """Refuse arguments of the layer that are no dicts."""
    if not isinstance(batch, Mapping):
        raise GridError(
            f"the batch must be a dict like a dataset's items, not {type(batch).__name__}"
        )
    if capacities is not None and not isinstance(capacities, Mapping):
        raise GridError(
            "capacities must be a dict of tensors by kind; call a Capacities module to get one"
        )


def _place(values: list[Any], runs_on: Callable[[torch.device], bool] | None) -> torch.device:
    """Where to work on a call with these values."""
    for value in reversed(values):
        if isinstance(value, Tensor) and not value.is_cpu:
            able = runs_on is not None and has_float64(value.device) and runs_on(value.device)
            return value.device if able else _CPU
    return _CPU


def _has_tiny(capacity: Array) -> bool:
    return capacity.size > 0 and capacity.item(capacity.argmin()) < LEAST_LIMIT


def _each(tensor: Tensor, size: int) -> Tensor:
    return tensor if tensor.shape[0] == size else tensor.expand(size)


def _steady(values: Array) -> bool:
    return np.array_equal(values, np.broadcast_to(values[0], values.shape), equal_nan=True)


def _plain(values: Array) -> Tensor:
    with torch.inference_mode(False):
        return torch.tensor(values, dtype=torch.float64, device="cpu")
