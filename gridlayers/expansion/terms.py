"""The terms on which assets can be built in one call of the expansion layer, as tensors."""

import copy
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from gridlayers.errors import GridError
from gridlayers.grid.grid import Grid
from gridlayers.grid.table import Array
from gridlayers.layer.reading import Reading
from gridlayers.problem.decisions import Decisions
from gridlayers.problem.limits import Limits

_BY_ASSET = {"capital_cost": "capital_cost", "min_capacity": "lower", "max_capacity": "upper"}


class Terms(NamedTuple):
    """Of one problem's free assets, with ``normals @ sizes <= most`` for the limits on capacity.

    Attributes:
        cost: $/h per MW.
    """

    cost: Tensor
    lower: Tensor
    upper: Tensor
    normals: Tensor
    most: Tensor


class TermsReader:
    """Turns the layer's keyword arguments into :class:`Terms`, or says what is wrong with them.

    Attributes:
        labels: Of the rows of the limits: a limit's name, and ``max`` or ``min``.
    """

    def __init__(self, grid: Grid, decisions: Decisions, unchangeable: Array) -> None:
        """``unchangeable`` is a mask of the lines whose growth would not be convex."""
        self._grid, self._decisions, self._unchangeable = grid, decisions, unchangeable
        self._rows = [
            (limit, sign, end)
            for limit in grid.limits
            if limit.weights == "capital_cost" or decisions.flat(limit._arrays(grid.assets)).any()
            for sign, end in ((1, limit.maximum), (-1, limit.minimum))
            if math.isfinite(end)
        ]
        self.labels = [
            f"{limit.name} {'max' if sign > 0 else 'min'}" for limit, sign, _ in self._rows
        ]

    def read(
        self, reading: Reading, limits: Mapping[str, Any] | None, **by_asset: Any
    ) -> list[Terms]:
        """One for each problem. ``reading`` learns their number, dtype and device."""
        grid, decisions = self._grid, self._decisions
        cost, lower, upper = (self._by_asset(reading, key, by_asset[key]) for key in _BY_ASSET)
        ends = self._ends(reading, limits or {})
        free, start = torch.tensor(decisions.rows), torch.tensor(decisions.everything)
        hourly = decisions.flat({k: grid._horizon.payments(t) for k, t in grid.assets.items()})
        counted, problems = start.nan_to_num(posinf=0.0), []
        for number in range(reading.size or 1):
            price, low, high, *given = (v[number % len(v)] for v in (cost, lower, upper, *ends))
            normals, most = [price.new_zeros(0, len(free))], [price.new_zeros(0)]
            for (limit, sign, _), end in zip(self._rows, given, strict=True):
                weights = price
                if limit.weights != "capital_cost":
                    weights = torch.tensor(np.concatenate([*limit._arrays(grid.assets).values()]))
                others = weights[free] @ counted[free] - (not limit.added) * (weights @ counted)
                normals.append(sign * weights[None, free])
                most.append(sign * (end + others)[None])
            rate = price[free] * torch.tensor(hourly / grid.hours)
            problems.append(Terms(rate, low[free], high[free], torch.cat(normals), torch.cat(most)))
            self._check(problems[-1])
        return problems

    def _by_asset(self, reading: Reading, key: str, given: Any) -> Tensor:
        """``[problems or 1, all assets]``. An asset that is not free keeps the grid's value."""
        tables = self._grid.assets
        if not isinstance(given := {} if given is None else given, Mapping):
            raise GridError(f"{key} must be a dict by kind, not {type(given).__name__}")
        for kind in given.keys() - tables.keys():
            raise GridError(f"{key} has {kind!r}; the kinds are {', '.join(tables)}")
        parts = []
        for kind, table in tables.items():
            own = torch.tensor(getattr(table, _BY_ASSET[key]), dtype=torch.float64)[None]
            if kind in given:
                values = reading.take(f"{key}[{kind!r}]", given[kind], (len(table),))
                own = values.where(torch.tensor(self._decisions.free[kind]), own)
                bad = own.isnan() if key == "max_capacity" else ~own.isfinite()
                bad |= (own < 0) & (key != "capital_cost")
                bad = bad.any(dim=0).numpy() & self._decisions.free[kind]
                rule = "a number" if key == "capital_cost" else "a number, at least 0"
                table.refuse(bad, f"its {key} in this call must be {rule}")
            parts.append(own)
        count = max(map(len, parts))
        return torch.cat([part.expand(count, -1) for part in parts], dim=1)

    def _ends(self, reading: Reading, limits: Mapping[str, Any]) -> list[Tensor]:
        if not isinstance(limits, Mapping):
            raise GridError(f"limits must be a dict by label, not {type(limits).__name__}")
        for label in limits.keys() - set(self.labels):
            known = ", ".join(map(repr, self.labels)) or "none"
            raise GridError(
                f"limits has {label!r}; the limits on these capacities are {known}. One on energy "
                "or emissions goes in the batch, with inputs=['limit_max'] or ['emissions_cap']"
            )
        ends = [
            reading.take(f"limits[{label!r}]", limits.get(label, end), ())
            for label, (_, _, end) in zip(self.labels, self._rows, strict=True)
        ]
        for label, end in zip(self.labels, ends, strict=True):
            if not end.isfinite().all():
                raise GridError(f"limits[{label!r}] must be a finite number")
        return ends

    def _check(self, terms: Terms) -> None:
        decisions = self._decisions
        lower, upper = (end.numpy(force=True) for end in (terms.lower, terms.upper))
        for asset in np.flatnonzero(lower > upper).tolist():
            raise GridError(
                f"{decisions.describe(asset)}: its min_capacity, {lower[asset]:g}, is above its "
                f"max_capacity, {upper[asset]:g}"
            )
        lines = {kind: np.zeros(len(mask), dtype=bool) for kind, mask in decisions.free.items()}
        unchangeable = decisions.flat(lines | {"lines": self._unchangeable})
        for asset in np.flatnonzero(unchangeable & (lower < upper)).tolist():
            raise GridError(
                f"these bounds free {decisions.describe(asset)}, and the flows depend on its size; "
                "read the grid with fixed_reactance=True"
            )

    def decisions(self, terms: Terms) -> tuple[Decisions, Array]:
        """The free assets on these terms, and the factor by which each limit was divided."""
        decisions = copy.copy(self._decisions)
        cost, lower, upper, normals, most = (each.numpy(force=True).copy() for each in terms)
        decisions.cost, decisions.lower, decisions.upper = cost, lower, upper
        decisions.removable = (decisions.kinds == "lines") & (lower == 0)
        length = np.linalg.norm(normals * decisions.scale, axis=1)
        for row in np.flatnonzero(length == 0).tolist():
            raise GridError(f"the limit {self._rows[row][0].name!r} counts no asset that is free")
        names = tuple(limit.name for limit, _, _ in self._rows)
        decisions.limits = Limits(names, normals / length[:, None], most / length, decisions.scale)
        return decisions, length
