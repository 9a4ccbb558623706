"""The limit that envelopes assume of the duals, checked against those the layer gives."""

import math
from collections.abc import Iterable

import numpy as np

from gridlayers.bounds.formulation import Formulation
from gridlayers.errors import DispatchError, GridError
from gridlayers.grid.scenarios import ScenarioDataset
from gridlayers.grid.table import Array
from gridlayers.problem.options import positive

# A limit of our own choosing is this many times the largest dual or cost coefficient seen.
_HEADROOM = 10.0
# No limit suits a problem that is itself infeasible, so the limit is raised only so many times.
_MOST_WIDENINGS = 4


class DualLimit:
    """A limit in $/MWh: the user's, which must hold, or ours, which rises as duals are seen.

    Attributes:
        value: The limit.
        largest: The largest dual seen.
    """

    def __init__(self, given: float | None) -> None:
        self._given, self._widenings = given is not None, 0
        self.value, self.largest = 0.0 if given is None else positive("dual_limit", given), 0.0

    def check(self, form: Formulation, scenarios: ScenarioDataset, plans: Iterable[Array]) -> None:
        """Dispatch some plans and compare their duals with the limit."""
        study, market = form.setting.study, form.setting.market
        for sizes in plans if len(form.assumed) else ():
            self.largest = max(self.largest, form.largest(study.dispatched(scenarios, sizes)[1]))
        if self._given and self.largest > self.value:
            raise GridError(
                f"dual_limit is {self.value:g} $/MWh, but a dispatch of this grid has a dual of "
                f"{self.largest:.6g}, so the bound would not be valid; raise it or leave it out"
            )
        if not self._given and self.value <= 2 * self.largest:
            scale = max(self.largest, np.abs(market.q).max(), study.canonical.model.typical_price)
            self.value = float(f"{_HEADROOM * scale:.2g}")

    def widen(self) -> None:
        """Raise the limit, because no plan at all keeps to it."""
        self._widenings += 1
        if self._given or self._widenings > _MOST_WIDENINGS:
            raise DispatchError(
                f"no plan gives every scenario a dispatch with duals within {self.value:g} $/MWh"
            )
        self.value *= _HEADROOM

    @property
    def assumptions(self) -> tuple[str, ...]:
        """The assumption in words."""
        if math.isinf(self.value):
            return ()
        return (
            f"The best plan's prices and capacity rents are assumed to lie within "
            f"{self.value:,g} $/MWh; the largest seen is {self.largest:,.6g}.",
        )
