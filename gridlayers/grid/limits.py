"""Linear limits on the capacities that a plan may choose."""

import dataclasses
import math
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np

from gridlayers.errors import GridError
from gridlayers.grid.components import Assets
from gridlayers.grid.table import Array
from gridlayers.names import stable_name


def check_ends(name: str, low: Any, high: Any) -> None:
    """Refuse a limit's minimum and maximum if they allow nothing, or everything."""
    numbers = isinstance(low, Real) and isinstance(high, Real)
    if not (numbers and low <= high and low < math.inf and high > -math.inf):
        raise GridError(f"the limit {name!r} has minimum {low!r} and maximum {high!r}")
    if math.isinf(low) and math.isinf(high):
        raise GridError(f"the limit {name!r} needs a minimum or a maximum")


@stable_name
@dataclasses.dataclass(frozen=True)
class CapacityLimit:
    """A limit on a weighted sum of capacities, such as a budget. Add it with ``grid.add``.

    Attributes:
        name: For messages.
        weights: By kind, ``{name: weight}``, a number for all its assets, or one for each; so
            ``{"generators": {"north": 1, "south": 1}}`` sums the MW at two sites. Or
            ``"capital_cost"``, for that of every asset.
        minimum, maximum: Of the sum. Assets that are not extendable count at their capacity.
        added: Count only the change from the starting capacities.

    Example:
        >>> import gridlayers as gl
        >>> budget = gl.CapacityLimit("budget", "capital_cost", maximum=50, added=True)
        >>> grid = gl.cases.garver().add(budget)
        >>> round(gl.plan(grid, gl.CostLoss(), steps=20).investment_cost)
        50
    """

    name: str
    weights: Any
    _: dataclasses.KW_ONLY
    minimum: float = -math.inf
    maximum: float = math.inf
    added: bool = False

    def __post_init__(self) -> None:
        check_ends(self.name, self.minimum, self.maximum)

    def _named(self, assets: Mapping[str, Assets]) -> "CapacityLimit":
        """The same with weights by asset name, which later edits of the grid leave valid."""
        if isinstance(self.weights, str) and self.weights == "capital_cost":
            return self
        if not isinstance(self.weights, Mapping) or self.weights.keys() - assets.keys():
            raise GridError(
                f"the weights of the limit {self.name!r} must be 'capital_cost', or a dict whose "
                f"keys are among {', '.join(assets)}"
            )
        named = {}
        for kind, values in self._arrays(assets).items():
            if len(rows := np.flatnonzero(values)):
                named[kind] = {assets[kind].name[row]: float(values[row]) for row in rows.tolist()}
        return dataclasses.replace(self, weights=named)

    def _arrays(self, assets: Mapping[str, Assets]) -> dict[str, Array]:
        """Every asset's weight, by kind."""
        arrays = {}
        for kind, table in assets.items():
            given = (
                table.capital_cost if isinstance(self.weights, str) else self.weights.get(kind, 0)
            )
            values = arrays[kind] = np.zeros(len(table))
            try:
                if hasattr(given, "keys"):
                    values[table.index(list(given.keys()))] = [given[k] for k in given.keys()]  # noqa: SIM118
                else:
                    values[:] = given
            except (TypeError, ValueError) as error:
                raise GridError(
                    f"the limit {self.name!r}: cannot read its {kind}: {error}"
                ) from None
            table.refuse(~np.isfinite(values), f"its weight in {self.name!r} is not finite")
            table.refuse(
                np.isinf(table.start) & (values != 0) & (not self.added),
                f"its capacity is infinite, so the limit {self.name!r} cannot count it",
            )
        return arrays

    def _identity(self) -> str:
        """What a fingerprint takes of it, in single precision."""
        weights = {} if isinstance(self.weights, str) else self.weights
        terms = [(k, n, float(np.float32(w))) for k in weights for n, w in weights[k].items()]
        ends = [float(np.float32(end)) for end in (self.minimum, self.maximum)]
        return repr((self.name, isinstance(self.weights, str), terms, ends, bool(self.added)))

    def _lengthened(self, times: int) -> "CapacityLimit":
        """The limit for a grid of so many times the hours, over which capital costs grow."""
        if not isinstance(self.weights, str):
            return self
        return dataclasses.replace(self, minimum=self.minimum * times, maximum=self.maximum * times)
