"""The dual solution of the expansion problem, recovered from the multipliers behind its cuts.

Each cut is the dual objective of some scenarios at feasible multipliers. The model's bound is a
convex combination of each group's cuts, so the same combination of those multipliers is feasible
for the dual of the whole problem, and has that bound as its value. By complementary slackness, what
the assets of a plan lose at these prices sums to no more than the plan's gap.
"""

from typing import Any, NamedTuple

import numpy as np

from gridlayers.expansion.cutting import Response, cut_model
from gridlayers.expansion.prices import Multipliers
from gridlayers.grid.table import Array
from gridlayers.problem.decisions import Decisions
from gridlayers.solvers.level.model import Cuts, Minimum

# So many multipliers are kept in memory (256 MB), and written to a checkpoint (a few MB of text).
_MOST_KEPT, _MOST_SAVED = 2**25, 2**17


class _PricedCut(NamedTuple):
    """A cut on one group, and the weighted multipliers of the scenarios in ``rows`` behind it."""

    group: int
    offset: float
    slope: Array
    rows: Array
    prices: dict[str, Array]

    @property
    def size(self) -> int:
        return sum(values.size for values in self.prices.values())


class CutPrices:
    """Cuts with their multipliers, in bounded memory.

    They are kept apart from the search's own cuts, so that dropping some never changes its course.
    """

    def __init__(self, decisions: Decisions, groups: int, scenarios: int) -> None:
        self._decisions, self._groups, self._scenarios = decisions, groups, scenarios
        self._cuts: list[_PricedCut] = []
        self._size = 0

    def add(self, response: Response) -> None:
        """Keep the cuts of a pass."""
        offsets, slopes = response.cuts
        for group in np.flatnonzero(np.isfinite(offsets) & np.isfinite(slopes).all(axis=1)):
            rows, prices = np.zeros(0, dtype=np.int64), {}
            for part in response.contributions:  # At most one of them has a share in the group.
                if len(at := np.flatnonzero((part.groups == group) & (part.weights > 0))):
                    rows = part.rows[at]
                    prices = {k: (part.weights[at] * v[at].T).T for k, v in part.prices.items()}
            cut = _PricedCut(int(group), float(offsets[group]), slopes[group], rows, prices)
            self._cuts.append(cut)
            self._size += cut.size
        if self._size > _MOST_KEPT:
            self._keep(self._compressed(_MOST_KEPT * 3 // 4))

    def solution(self) -> tuple[float, Multipliers] | None:
        """The objective that these cuts prove, and its multipliers; None if they prove none."""
        found, decisions = self._minimum(), self._decisions
        if found.point is None:
            return None
        _, prices = self._combined(self._cuts, found.weights)
        bound = found.bound - float(decisions.cost @ decisions.start)
        return bound, Multipliers(prices, found.limits)

    def _keep(self, cuts: list[_PricedCut]) -> None:
        self._cuts, self._size = cuts, sum(cut.size for cut in cuts)

    def _minimum(self) -> Minimum:
        if not self._cuts:
            return Minimum()
        groups, offsets, slopes = (np.array([cut[i] for cut in self._cuts]) for i in range(3))
        model = cut_model(self._decisions, self._groups)
        model.add(Cuts(offsets, slopes), groups)
        return model.minimum()

    def _combined(self, cuts: list[_PricedCut], weights: Array) -> tuple[Array, dict[str, Array]]:
        """The scenarios that have a share in a weighted sum of cuts, and all scenarios' prices."""
        shapes = {name: values.shape[1:] for cut in cuts for name, values in cut.prices.items()}
        total = {name: np.zeros((self._scenarios, *shape)) for name, shape in shapes.items()}
        used = np.zeros(self._scenarios, dtype=bool)
        for cut, weight in zip(cuts, weights, strict=True):
            if weight:
                used[cut.rows] = True
                for name, values in cut.prices.items():
                    total[name][cut.rows] += weight * values
        return np.flatnonzero(used), total

    def _compressed(self, most: int) -> list[_PricedCut]:
        """Cuts that prove the same bound with ``most`` multipliers, or with one cut a group.

        Each group's active cuts become their aggregate, as in a bundle method. Any room that is
        left goes to those cuts themselves, and then to the latest of the others.
        """
        if self._size <= most:
            return self._cuts
        found, cuts = self._minimum(), self._cuts
        weights = np.zeros(len(cuts)) if found.point is None else found.weights
        aggregates = []
        for group in sorted({cuts[at].group for at in np.flatnonzero(weights)}):
            active = [at for at in np.flatnonzero(weights) if cuts[at].group == group]
            share, members = weights[active], [cuts[at] for at in active]
            rows, prices = self._combined(members, share)
            offset, slope = (share @ np.array([cut[i] for cut in members]) for i in (1, 2))
            prices = {name: values[rows] for name, values in prices.items()}
            aggregates.append(_PricedCut(group, float(offset), slope, rows, prices))
        order = np.argsort(weights > 0, kind="stable")[::-1]
        room = most - sum(cut.size for cut in aggregates)
        fitting = order[np.cumsum([cuts[at].size for at in order]) <= room]
        return aggregates + [cuts[at] for at in np.sort(fitting)]

    def state_dict(self, finished: bool) -> list[Any]:
        """What a checkpoint keeps. Even one set of prices may be too large to write every time."""
        cuts = self._compressed(0 if finished and self._size > _MOST_SAVED else _MOST_SAVED)
        if not finished and sum(cut.size for cut in cuts) > _MOST_SAVED:
            return []
        return [list(cut) for cut in cuts]

    def load_state_dict(self, state: list[Any]) -> None:
        """Continue from :meth:`state_dict`."""
        self._keep([_PricedCut(*cut) for cut in state])
