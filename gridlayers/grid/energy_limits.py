"""Linear limits on how assets run over the horizon."""

import dataclasses
import hashlib
import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from gridlayers.errors import GridError
from gridlayers.grid.components import Assets, Snapshots
from gridlayers.grid.limits import check_ends
from gridlayers.grid.table import Array
from gridlayers.names import stable_name

EMISSIONS = "emissions"
_KINDS = ("generators", "links", "storage_units", "stores")


@stable_name
@dataclasses.dataclass(frozen=True, eq=False)
class EnergyLimit:
    """A limit on a weighted sum of energies over all snapshots, which the market must keep to.

    A generator or link counts with its output in MWh, each snapshot for its ``emissions_weight``
    times its ``years``. Storage that is not cyclic counts with the MWh by which it is run down.
    Scenarios get their share of the limit by their hours. Its multipliers, in $ per unit of the
    sum, are ``dispatch.duals["limit_<name>_min"]`` and ``["limit_<name>_max"]``.

    Attributes:
        name: For messages and multipliers.
        weights: By kind, ``{name: weight}``, a number for all its assets, or one for each. In the
            first form, the weight of a generator or link may be ``[snapshots]``. Or
            ``"emissions"``, for the tonnes that the grid emits.
        minimum, maximum: Of the sum.
        investment_period: The year of the only investment period that counts.
        outcome: The only outcome in which it holds; by default it holds in each.

    Example:
        >>> import gridlayers as gl
        >>> plants = gl.Generators(["coal", "gas"], bus="a", capacity=100, marginal_cost=[20, 50])
        >>> grid = gl.Grid(["a"], generators=plants, loads=gl.Loads("town", bus="a", demand=80))
        >>> grid = grid.add(gl.EnergyLimit("fuel", {"generators": {"coal": 2.5}}, maximum=100))
        >>> dispatch = gl.DispatchLayer(grid)({})
        >>> round(dispatch.duals["limit_fuel_max"].item(), 2)
        12.0
    """

    name: str
    weights: Any
    _: dataclasses.KW_ONLY
    minimum: float = -math.inf
    maximum: float = math.inf
    investment_period: int | None = None
    outcome: str | None = None

    def __post_init__(self) -> None:
        check_ends(self.name, self.minimum, self.maximum)

    def _named(self, assets: Mapping[str, Assets], snapshots: Snapshots) -> "EnergyLimit":
        """The same, checked, with weights by asset name."""
        for name in ("investment_period", "outcome"):
            value = getattr(self, name)
            if value is not None and value not in getattr(snapshots, name).tolist():
                raise GridError(f"the limit {self.name!r}: no snapshot has the {name} {value!r}")
        if isinstance(self.weights, str) and self.weights == EMISSIONS:
            return self
        if not isinstance(self.weights, Mapping) or self.weights.keys() - set(_KINDS):
            raise GridError(
                f"the weights of the limit {self.name!r} must be {EMISSIONS!r}, or a dict whose "
                f"keys are among {', '.join(_KINDS)}"
            )
        named = {}
        for kind in (kind for kind in _KINDS if kind in self.weights):
            try:
                found = dict(_weights(assets[kind], self.weights[kind], len(snapshots)))
            except (TypeError, ValueError) as error:
                raise GridError(
                    f"the limit {self.name!r}: cannot read its {kind}: {error}"
                ) from None
            if found:
                named[kind] = found
        if not named:
            raise GridError(f"the limit {self.name!r} has no weight other than zero")
        return dataclasses.replace(self, weights=named)

    def _terms(self) -> list[tuple[str, str, Any]]:
        """The kind, name and weight of each asset that is named."""
        weights = {} if isinstance(self.weights, str) else self.weights
        return [(kind, name, w) for kind in weights for name, w in weights[kind].items()]

    def _holds(self, snapshots: Snapshots) -> Array:
        """Which snapshots count."""
        holds = np.ones(len(snapshots), dtype=bool)
        for name in ("investment_period", "outcome"):
            if getattr(self, name) is not None:
                holds &= getattr(snapshots, name) == getattr(self, name)
        return holds

    def _identity(self) -> str:
        """What a fingerprint takes of it, in single precision."""
        terms = [
            (kind, name, hashlib.sha256(np.asarray(weight, "<f4").tobytes()).hexdigest())
            for kind, name, weight in self._terms()
        ]
        ends = [float(np.float32(end)) for end in (self.minimum, self.maximum)]
        year = None if self.investment_period is None else int(self.investment_period)
        return repr((self.name, terms, ends, year, self.outcome and str(self.outcome)))

    def _lengthened(self, times: int) -> "EnergyLimit":
        """The limit for a grid of so many times the hours."""
        return dataclasses.replace(self, minimum=self.minimum * times, maximum=self.maximum * times)


def _weights(table: Assets, given: Any, snapshots: int) -> Iterator[tuple[str, Any]]:
    """The weights other than zero, each a number unless it varies in time."""
    if not hasattr(given, "keys"):
        given = dict(zip(table.name, np.broadcast_to(given, len(table)), strict=True))
    keys = list(given.keys())
    for row, key in sorted(zip(table.index(keys).tolist(), keys, strict=True)):
        weight = np.array(given[key], dtype=float)
        shapes = [(), (snapshots,)] if table.kind in _KINDS[:2] else [()]
        if weight.shape not in shapes or not np.isfinite(weight).all():
            series = f", or {snapshots} of them" * (len(shapes) > 1)
            raise ValueError(f"the weight of {key!r} must be a finite number{series}")
        if weight.any():
            weight.flags.writeable = False
            yield table.name[row], weight if np.ptp(weight) else float(weight.flat[0])
