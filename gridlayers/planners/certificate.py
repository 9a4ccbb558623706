"""The lower bound that a run reports: the user's, one that it proves on its way, or both."""

import math
from numbers import Real
from typing import Any

from gridlayers.bounds.bound import IN_WINDOWS, bound_problem
from gridlayers.bounds.objective import elementary
from gridlayers.errors import GridError
from gridlayers.grid.table import Array
from gridlayers.problem.problem import Problem
from gridlayers.problem.result import exceeds, relative_gap
from gridlayers.problem.windows import uncut_periods

Claim = tuple[float, tuple[str, ...]]


class Certificate:
    """The highest lower bound known.

    Args:
        given: ``gl.plan``'s ``bound``.
        deadline: When computing a bound must stop.

    Attributes:
        gap: The share of the bound within which the user wants the run to stop.
        enough: The gap at which a descent stops; the user's, unless a planner sets another.
        own: The best bound computed here, with its assumptions.
        wanted: Whether the relaxations of ``gl.lower_bound`` are still to be solved.
    """

    def __init__(self, problem: Problem, given: Any, gap: float | None, deadline: float) -> None:
        self._problem, self.gap, self._deadline = problem, gap, deadline
        self.enough = gap
        self._given: Claim = (-math.inf, ())
        self.own: Claim = (-math.inf, ())
        self._relaxed = getattr(given, "capacities", None)
        known = given is not None and not isinstance(given, bool)
        self.wanted = not known and (given is True or gap is not None)
        if known:
            value = getattr(given, "value", given)
            if not isinstance(value, Real) or math.isnan(value):
                raise GridError(
                    f"bound is {given!r}; give True, a number, or what lower_bound returns"
                )
            assumptions = tuple(getattr(given, "assumptions", ()))
            # A bound for windows says nothing of a plan for the whole horizon.
            windowed = any(each.startswith(IN_WINDOWS) for each in assumptions)
            if not windowed or problem.scenarios.periods < uncut_periods(problem.source):
                self._given = float(value), assumptions
        elif self.wanted:
            elementary(problem.loss)  # refuses a loss that has no bound before any work is done

    @property
    def value(self) -> float | None:
        """$/h; None if no bound is known."""
        value = max(self._given, self.own)[0]
        return value if value > -math.inf else None

    @property
    def assumptions(self) -> tuple[str, ...]:
        """What :attr:`value` rests on."""
        return max(self._given, self.own)[1]

    def restore(self, claim: Claim) -> None:
        """Take a bound that was computed for this problem, if it is higher."""
        self.own = max(self.own, claim)

    def within(self, objective: float, gap: float | None) -> bool:
        """Whether an objective is proved to be within ``gap`` of the best."""
        return (
            gap is not None
            and self.value is not None
            and relative_gap(objective, self.value) <= gap
        )

    def check(self, objective: float) -> None:
        """Refuse the user's bound if a plan is below it."""
        if exceeds(self._given[0], objective):
            raise GridError(
                f"bound is {self._given[0]:,.8g} $/h, but a plan reaches {objective:,.8g}, so it "
                "is no lower bound for this grid, loss, scenarios and free assets"
            )

    def complete(self, *known: Array) -> None:
        """Compute the bound if it is still wanted. ``known`` plans can sharpen it."""
        if self.wanted:
            found = bound_problem(self._problem, known=list(known), deadline=self._deadline)
            self.restore((float(found.value), found.assumptions))
            self._relaxed, self.wanted = found.capacities, False

    def relaxed(self) -> Array:
        """The solution of the relaxation, which is solved unless the given bound holds it."""
        self.wanted |= self._relaxed is None
        self.complete()
        return self._problem.decisions.checked(self._relaxed or {})
