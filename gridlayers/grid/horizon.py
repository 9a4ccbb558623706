"""How a grid's snapshots fall into outcomes, and those into investment periods."""

import numpy as np

from gridlayers.errors import GridError
from gridlayers.grid.components import Assets, Snapshots
from gridlayers.grid.table import Array

# What must be the same in every outcome.
_SHARED = (
    "weight",
    "duration",
    "emissions_weight",
    "investment_period",
    "investment_weight",
    "years",
)


class Horizon:
    """The snapshots' structure, checked.

    Attributes:
        outcomes: Their names; one empty name for a grid that is not stochastic.
        probabilities: Theirs, which sum to one.
        length: The snapshots in each outcome.
        starts, sizes: Of each investment period within an outcome; a grid without any has one.
        investment_periods: Their years; empty if there are none.
        hours: What each snapshot weighs in the objective.
    """

    def __init__(self, snapshots: Snapshots) -> None:
        self._snapshots = snapshots
        firsts = _runs(snapshots.outcome)
        self.outcomes: tuple[str, ...] = tuple(snapshots.outcome[firsts].tolist())
        self.length = len(snapshots) // len(firsts)
        uneven = (np.diff(firsts, append=len(snapshots)) != self.length).any()
        if uneven or len(set(self.outcomes)) < len(firsts):
            raise GridError(
                "snapshots: those of one outcome must come together, and every outcome must have "
                "as many"
            )
        self._constant("probability", firsts, "outcome")
        self.probabilities = snapshots.probability[firsts] / snapshots.probability[firsts].sum()
        for name in _SHARED if len(firsts) > 1 else ():
            values = getattr(snapshots, name)
            first = np.tile(values[: self.length], len(firsts))
            differs = (values != first) & ~(np.isnan(values) & np.isnan(first))
            snapshots.refuse(
                differs, f"{name} is {{}}, but {{}} in the first outcome", values, first
            )
        self.starts = self._investment_periods()
        self.sizes = np.diff(self.starts, append=self.length)
        years = snapshots.investment_period[self.starts]
        self.investment_periods: Array = years[~np.isnan(years)].astype(np.int64)
        chance = self.probabilities.repeat(self.length)
        self.hours = snapshots.weight * snapshots.investment_weight * chance

    def _investment_periods(self) -> Array:
        snapshots = self._snapshots
        year = snapshots.investment_period[: self.length]
        if np.isnan(year).all():
            for name in ("investment_weight", "years"):
                snapshots.refuse(
                    getattr(snapshots, name) != 1, f"{name} needs an investment_period"
                )
            return np.zeros(1, dtype=np.int64)
        snapshots.refuse(year % 1 != 0, "investment_period is {}; it must be a year", year)
        snapshots.refuse(np.diff(year, prepend=year[0]) < 0, "its investment_period goes back")
        starts = _runs(year)
        for name in ("investment_weight", "years"):
            self._constant(name, starts, "investment period", self.length)
        return starts

    def _constant(self, name: str, starts: Array, within: str, end: int | None = None) -> None:
        values = getattr(self._snapshots, name)[:end]
        first = values[starts].repeat(np.diff(starts, append=len(values)))
        problem = f"{name} is {{}}, but {{}} earlier in its {within}"
        self._snapshots.refuse(values != first, problem, values, first)

    @property
    def is_divided(self) -> bool:
        """Whether there are several outcomes or investment periods."""
        return len(self.outcomes) * len(self.starts) > 1

    def fits(self, periods: int) -> bool:
        """Whether each window of this length lies in one investment period, or is an outcome."""
        return not self.is_divided or periods == self.length or not (self.sizes % periods).any()

    def spans(self, periods: int) -> bool:
        """Whether a window of this length holds several investment periods."""
        return len(self.starts) > 1 and periods == self.length

    def standing(self, table: Assets) -> Array:
        """``[investment periods, n]``: which assets are built and not yet retired, if active."""
        if not len(self.investment_periods):
            return np.ones((1, len(table)), dtype=bool)
        year = self.investment_periods[:, None]
        return (table.build_year <= year) & (year < table.build_year + table.lifetime)

    def in_service(self, table: Assets) -> Array:
        """``[snapshots, n]``: which assets take part."""
        one = (self.standing(table) & table.active).repeat(self.sizes, axis=0)
        return np.tile(one, (len(self.outcomes), 1))

    def payments(self, table: Assets) -> Array:
        """How many times each asset's capital cost counts in the objective."""
        return self._snapshots.investment_weight[self.starts] @ self.standing(table)


def _runs(values: Array) -> Array:
    """Where each run of equal values begins."""
    return np.flatnonzero(np.append(True, values[1:] != values[:-1]))
