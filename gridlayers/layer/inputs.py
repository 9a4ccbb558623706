"""A batch and a set of capacities, checked against the grid and made float64 CPU tensors."""

import warnings
from collections.abc import Iterable, Iterator, Mapping, Set
from dataclasses import dataclass, field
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
from gridlayers.layer.checks import NOISE, RANGES, Rule, place, warn_of_surprises
from gridlayers.layer.reading import Reading
from gridlayers.solvers.autograd.transforms import outside

# Limits that the model can drop for single periods or scenarios.
_LAPSING = (
    *("ramp_up", "ramp_down", "min_angle", "max_angle", "shed_cost", "emissions_cap"),
    *("emergency_rating", "outage_size"),
)
# The names that errors give the capacities.
_CAPACITIES = {kind: f"capacities[{kind!r}]" for kind in ASSET_KINDS}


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
        self._tensors = {key: _plain(values) for key, values in self._defaults.items()}
        self._start = {kind: _plain(t.start[None, None]) for kind, t in self.wired.assets.items()}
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
        self._tensors[key] = _plain(values[None, None])

    def first_window(self) -> Inputs:
        """The grid's own first scenario at its starting capacities."""
        window = {key: _plain(values[None, : self.periods]) for key, values in self.carried.items()}
        form = _plain(np.ones(1)), None, None, 1, False, torch.float64, torch.device("cpu")
        return Inputs(self._tensors | window, self._start, {}, *form)

    def warn_of_surprises(self) -> None:
        """Warn of the grid's own values that may not do what they seem to."""
        values = {key: np.atleast_2d(a.values)[None] for key, a in self.attributes.items()}
        warn_of_surprises(self.wired, values, values)

    def read(
        self,
        batch: Mapping[str, Any],
        capacities: Mapping[str, Any] | None = None,
        extras: Mapping[str, Extra] | None = None,
        mask: bool = False,
    ) -> Inputs:
        """Check a batch. With ``mask``, an invalid sample is marked instead of refused."""
        if not isinstance(batch, Mapping):
            raise GridError(
                f"the batch must be a dict like a dataset's items, not {type(batch).__name__}"
            )
        if capacities is not None and not isinstance(capacities, Mapping):
            raise GridError(
                "capacities must be a dict of tensors by kind; call a Capacities module to get one"
            )
        extras, capacities = extras or {}, capacities or {}
        if not self._read.issuperset(batch):
            self._warn_of_unread(batch, extras)
        reading = Reading()
        given = {}
        for key in self.carried:
            if key in batch or key not in self._defaults:
                value = batch[key] if key in batch else self._windows(key, batch)
                given[key] = self._attribute(reading, key, value)
        keys = list(given)
        scenario = reading.numbers(batch["scenario"]) if "scenario" in batch else None
        for kind, value in capacities.items():
            if kind not in self._start:
                raise GridError(f"capacities has {kind!r}; the kinds are {', '.join(self._start)}")
            name = _CAPACITIES[kind]
            given[name] = reading.static(name, value, self._start[kind].shape[2:], counts=False)
        for key, extra in extras.items():
            if key not in batch and extra.default is None:
                raise GridError(f"the batch has no {key!r}, and that parameter has no value")
            given[f"the parameter {key}"] = reading.take(
                key, batch.get(key, extra.default), extra.shape
            )
        if "weight" in batch:
            given["weight"] = reading.take("weight", batch["weight"], (), counts=False)

        rules = self.rules | {f"the parameter {key}": extra.rule for key, extra in extras.items()}
        tiny = self._tiny.difference(capacities)
        invalid = self._repair(given, rules, reading.per_scenario() if mask else None, tiny)
        values = self._tensors | {key: given[key] for key in keys}
        if self._same_weights and "period_emissions_weight" not in batch:
            values["period_emissions_weight"] = values["period_weight"]
        size = reading.size or 1
        return Inputs(
            values,
            self._start | {kind: given[_CAPACITIES[kind]] for kind in capacities},
            {key: given[f"the parameter {key}"] for key in extras},
            _each(given["weight"] if "weight" in given else _plain(np.ones(1)), size),
            None if scenario is None else _each(scenario, size),
            None if invalid is None else _each(invalid, size),
            size,
            reading.size is not None,
            reading.dtype,
            reading.device,
            tiny,
        )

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
        for message in self._advice[keys]:
            warnings.warn(message, GridWarning, stacklevel=2)

    def _windows(self, key: str, batch: Mapping[str, Any]) -> Tensor:
        """The grid's own series in the numbered scenarios."""
        if key not in self.asked or "scenario" not in batch:
            remedy = "; give it, or the 'scenario' numbers" * (key in self.asked)
            raise GridError(f"the batch has no {key!r}, which varies in time on this grid{remedy}")
        values, periods = self.carried[key], self.periods

        def windows(numbers: Array) -> list[Array]:
            if ((numbers < 0) | (numbers >= len(values) // periods)).any():
                raise GridError(f"the batch has no {key!r}, and a scenario that the grid has not")
            return [values[numbers[:, None] * periods + np.arange(periods)]]

        (found,) = outside(windows, Reading().numbers(batch["scenario"]))
        return found if len(found) > 1 else found[0]  # One number may have had no batch axis.

    def _attribute(self, reading: Reading, key: str, value: Any) -> Tensor:
        _, _, values, shape = self.attributes[key]
        if shape is not None:
            return reading.static(key, value, shape)
        return reading.series(key, value, self.periods, values.shape[-1], steady=values.ndim == 1)

    def _repair(
        self,
        given: dict[str, Tensor],
        rules: Mapping[str, Rule],
        maskable: set[str] | None,
        tiny: set[str],
    ) -> Tensor | None:
        """Put repaired tensors in ``given``, with their gradients; return the invalid samples.

        The kinds in which a given capacity is tiny are added to ``tiny``.
        """
        if not given:
            return None

        def screen(*values: Array) -> list[Array | None]:
            arrays = dict(zip(given, values, strict=True))
            invalid = self._screen(arrays, rules, maskable)
            for kind, name in _CAPACITIES.items():
                if name in arrays and _has_tiny(arrays[name]):
                    tiny.add(kind)
            pairs = zip(arrays.values(), values, strict=True)
            return [invalid, *[None if new is old else new for new, old in pairs]]

        invalid, *repairs = outside(screen, *given.values())
        for (name, tensor), repaired in zip(list(given.items()), repairs, strict=True):
            if repaired is not None:
                given[name] = repaired + (tensor - tensor.detach()).where(tensor.isfinite(), 0.0)
        return invalid

    def _screen(
        self, given: dict[str, Array], rules: Mapping[str, Rule], maskable: set[str] | None
    ) -> Array | None:
        """Put repaired arrays in ``given``, and return the invalid samples, if there are any."""
        faults = []
        for name, values in given.items():
            rule = rules[name]
            if values.size and not rule.plainly_met(values):
                values = given[name] = rule.denoised(values)
                for bad, words in rule.faults(values):
                    if bad.any():
                        message = f"{name} is {values[bad][0]} {place(bad, rule.table)}; {words}"
                        faults.append(([name], bad, message))
        faults += self._uncross(given)
        invalid = np.zeros(max(map(len, given.values())), dtype=bool) if faults else None
        for sources, bad, message in faults:
            if maskable is None or (len(bad) == 1 and maskable.isdisjoint(sources)):
                raise GridError(message)
            assert invalid is not None
            invalid |= bad.reshape(len(bad), -1).any(axis=1)
            warnings.warn(f"{message}. Such samples are masked", GridWarning, stacklevel=2)
            for name in given.keys() & sources:
                rows = invalid.reshape(-1, *[1] * (given[name].ndim - 1))
                given[name] = np.where(rows, rules[name].stand_in, given[name])
        warn_of_surprises(self.wired, self._defaults | given, given)
        return invalid

    def _uncross(self, given: dict[str, Array]) -> list[tuple[list[str], Array, str]]:
        """Close ranges that only noise has crossed, and return the faults of the others."""
        faults = []
        for low, high in RANGES:
            if low in given or high in given:
                lower, upper = (given[k] if k in given else self._defaults[k] for k in (low, high))
                if (crossed := lower > upper).any():
                    table = self.wired.assets[self.attributes[low].table.kind]  # type: ignore[union-attr]
                    slight = crossed & (lower <= upper + NOISE)
                    if slight.any():
                        moved, to = (high, lower) if high in given else (low, upper)
                        given[moved] = np.where(slight, to, given[moved])
                    if (bad := crossed & ~slight & (table.upper > 0)).any():
                        message = f"{high!r} is below {low!r} {place(bad, table)}"
                        faults.append(([low, high], bad, message))
        return faults


def _has_tiny(capacity: Array) -> bool:
    return capacity.size > 0 and capacity.item(capacity.argmin()) < LEAST_LIMIT


def _each(tensor: Tensor, size: int) -> Tensor:
    return tensor if tensor.shape[0] == size else tensor.expand(size)


def _steady(values: Array) -> bool:
    return np.array_equal(values, np.broadcast_to(values[0], values.shape), equal_nan=True)


def _plain(values: Array) -> Tensor:
    with torch.inference_mode(False):
        return torch.tensor(values, dtype=torch.float64, device="cpu")
