"""A planning problem as the single-level programs see it."""

from collections.abc import Iterable
from functools import cached_property

import numpy as np
import torch

from gridlayers.bounds.ranges import Range
from gridlayers.errors import DispatchError, GridError
from gridlayers.expansion.convex import WITHOUT_OUTAGES
from gridlayers.expansion.market import Canonical, Market
from gridlayers.grid.scenarios import ScenarioDataset
from gridlayers.grid.table import Array
from gridlayers.layer.builder import SEED_CAPACITY
from gridlayers.layer.security.watchlist import NO_PAIRS
from gridlayers.problem.problem import Problem

# Periods dispatched in one call of the layer to read its solution, which bounds the memory.
_PERIODS_AT_ONCE = 256
# The layer's objective is accurate to this share of its terms.
_ACCURACY = 1e-6
# A program holds the limits after all outages if there are at most so many in a period.
_MOST_PAIRS = 1000


class Study:
    """A :class:`Problem` with its dispatch model in canonical form.

    Attributes:
        box: The limits of the problem's ``decisions``.
        exact: Whether the canonical form is the market's own problem. If not, it lacks the limits
            after outages. It is then a relaxation, and says nothing of what the market would do.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, self.decisions = problem, problem.decisions
        self.box = Range(self.decisions.lower, self.decisions.upper)
        lines = problem.grid.lines
        outages, limited = (
            np.flatnonzero(lines.contingency & lines.active),
            np.flatnonzero(lines.active),
        )
        # Outage factors are not affine in the capacities.
        fixed = not problem.free_lines.any()
        self.exact = not lines.secure or (fixed and len(outages) * len(limited) <= _MOST_PAIRS)
        self._pairs = NO_PAIRS
        if self.exact:  # The layer gets them too, so that its duals match.
            self._pairs = np.add.outer(outages * len(lines), limited).ravel()
            problem.watchlist.add(self._pairs)

    @property
    def assumptions(self) -> tuple[str, ...]:
        """What a bound from the canonical form should say of itself."""
        return () if self.exact else (WITHOUT_OUTAGES,)

    def require_exact(self, what: str) -> None:
        """Refuse ``what``, which needs the market's own problem, unless that is at hand."""
        if not self.exact:
            raise GridError(
                f"{what} needs the limits after all outages in one program. That takes fixed "
                f"lines, and at most {_MOST_PAIRS:,} pairs of an outage and a line; leave lines "
                "out of expand, or list fewer outages"
            )

    def objectives(self, candidates: Iterable[Array]) -> Array:
        """Each candidate's objective under the real dispatch layer; infinite if it has none."""
        return self.problem.objectives([self.decisions.capacities(sizes) for sizes in candidates])

    def lowered(self, bound: float, share: float = _ACCURACY) -> float:
        """A bound of the exact model, less what the layer's tolerances can take off a plan.

        The layer dispatches an unbuilt asset with a seed capacity, for which a plan does not pay.
        """
        seeded = (self.box.low < SEED_CAPACITY) & (self.decisions.kinds != "lines")
        unpaid = SEED_CAPACITY * float(np.abs(self.decisions.cost[seeded]).sum())
        return bound - share * abs(bound) - unpaid if np.isfinite(bound) else bound

    def refuse_above(self, bound: float, objective: float) -> None:
        """Raise if a real plan's objective shows a bound to be false."""
        model = self.canonical.model
        if bound - objective > _ACCURACY * (
            abs(objective) + model.typical_price * model.typical_power
        ):
            raise DispatchError(
                f"the lower bound of {bound:.9g} $/h is above a plan of {objective:.9g}, so one of "
                "them is wrong. Data that span many orders of magnitude can cause this; otherwise "
                "it is a fault in gridlayers"
            )

    @cached_property
    def canonical(self) -> Canonical:
        """The dispatch model in canonical form."""
        problem = self.problem
        return Canonical(problem.grid, problem.scenarios.periods, problem.devices, self._pairs)

    def market(self, scenarios: ScenarioDataset) -> Market:
        """The market of some of the problem's scenarios."""
        return self.canonical.market(
            scenarios.batch(), self.decisions.capacities, self.decisions.upper
        )

    def dispatched(self, scenarios: ScenarioDataset, sizes: Array) -> tuple[Array, Array]:
        """The layer's ``x`` and ``y`` in the scenarios' market; zero where unsolved."""
        canonical, count = self.canonical, len(scenarios)
        model, pattern = canonical.model, canonical.pattern
        x, y = np.zeros((count, pattern.variables)), np.zeros((count, pattern.rows))
        step = max(_PERIODS_AT_ONCE // scenarios.periods, 1)
        for first in range(0, count, step):
            rows = range(first, min(first + step, count))
            with torch.no_grad():
                dispatch = self.problem.layer(
                    scenarios.batch(rows), self.decisions.capacities(sizes)
                )
            for flat, items, found in (
                (x, model.variables, dispatch.values),
                (y, model.constraints, dispatch.duals),
            ):
                # A device's unnamed variables are named anew each time it is built.
                for name in items.keys() & found.keys():
                    named, values = items[name], found[name].numpy()
                    values = values if named.columns is None else values[..., named.columns]
                    at = canonical.positions[named.item.id].ravel()
                    flat[first : rows.stop, at] = values.reshape(len(rows), -1)
        return x.ravel(), y.ravel()
