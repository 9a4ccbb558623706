"""The pairs of an outage and a line that were found to need a limit."""

import threading
import warnings

import numpy as np

from gridlayers.errors import GridWarning
from gridlayers.grid.components import Lines
from gridlayers.grid.table import Array

NO_PAIRS = np.zeros(0, dtype=np.int64)
_MOST_NAMED = 20
_CHANGING = threading.Lock()


class Watchlist:
    """Shared by the models of one grid, each of which is built again when it has changed.

    Attributes:
        pairs: ``outage * lines + line``, sorted. A change replaces the array.
        spare: How many pairs near their limits to add whenever one is missing. That saves building
            the models again, and makes each solve slower.
    """

    spare = 0

    def __init__(self, pairs: Array = NO_PAIRS) -> None:
        self.pairs, self._named = pairs, set[int]()

    def add(self, pairs: Array) -> None:
        """Watch these too."""
        with _CHANGING:
            if not np.isin(pairs, self.pairs).all():
                self.pairs = np.union1d(self.pairs, pairs)

    def warn_of(self, lines: Lines, splits: Array) -> None:
        """Name those of the outages left out that have not been named before."""
        with _CHANGING:
            new = set(splits.nonzero()[0].tolist()) - self._named
            self._named |= new
        if new:
            warnings.warn(left_out(lines, np.array(sorted(new))), GridWarning, stacklevel=2)


def left_out(lines: Lines, rows: Array) -> str:
    """The sentence that names the outages which would split the grid."""
    names = ", ".join(repr(lines.name[row]) for row in rows[:_MOST_NAMED])
    more = f" and {len(rows) - _MOST_NAMED} more" * (len(rows) > _MOST_NAMED)
    return (
        f"losing one of these lines would split the grid, so their outages are left out: {names}"
        f"{more}. For a line of several circuits, give the outage_size of one"
    )
