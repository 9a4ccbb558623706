"""The mixed-integer program, in which McCormick's envelopes are exact.

Each asset's number of units is written in binary digits. The envelope of a digit times a bounded
form is that product itself, so the program's plans are dispatched as the market would, except that
it breaks ties in the planner's favour. Every plan it proposes is therefore dispatched by the real
layer, and one that falls short is excluded before solving again.
"""

import dataclasses
import math
import time
from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from gridlayers.bounds import tightening
from gridlayers.bounds.backends import HeldProgram
from gridlayers.bounds.duals import DualLimit
from gridlayers.bounds.formulation import Formulation, Setting, Sizes
from gridlayers.bounds.objective import follows_cost, formulate, needs_prices
from gridlayers.bounds.program import Affine, Program, Ranged
from gridlayers.bounds.ranges import Range
from gridlayers.errors import DispatchError, GridError
from gridlayers.grid.table import Array
from gridlayers.planners.integer.search import Search
from gridlayers.planners.integer.units import Units
from gridlayers.solvers.limits import usable

# Plans proposed without duals, and so without assumption, before the duals are brought in.
_PRIMAL_PROPOSALS = 3
# Wider than a relaxation's, so that branching never loses a plan to rounding.
_ALLOWED_GAP = 1e-4
# The most tightening.work spent before branching.
_WORK = 5e7
# The share by which HiGHS's bound is lowered. It must leave room for the default gap.
_MARGIN = 1e-7
_UNCHECKED = (
    "The bound rests on HiGHS's branch and bound, which leaves no dual solution to be checked."
)


class _Digits(Sizes):
    """Capacities in whole units, written in binary ``digits``, and divisible ones beside them."""

    def __init__(self, units: Units, box: Range) -> None:
        super().__init__(Program(), box)
        self.whole = units.whole
        counts = np.where(units.whole, np.rint((box.high - box.low) / units.size), 0)
        lengths = np.array([int(count).bit_length() for count in counts])
        owner = np.repeat(np.arange(len(counts)), lengths)
        place = np.arange(len(owner)) - (np.cumsum(lengths) - lengths)[owner]
        # The MW that each digit adds to each asset.
        self._worth = sp.csr_array(
            (units.size[owner] * 2.0**place, (owner, np.arange(len(owner)))),
            shape=(len(counts), len(owner)),
        )
        self.digits = self.program.variables(len(owner), 0.0, 1.0, integer=True)
        self.program.zero.append((self.extra.value - self.digits.mapped(self._worth))[self.whole])

    def times(self, owner: Array, factor: Ranged, built: Range | None = None) -> Affine:
        product, worth = super().times(owner, factor), sp.coo_array(self._worth[owner])
        count = worth.nnz
        digit = Ranged(self.digits[worth.col], np.zeros(count), np.ones(count))
        parts = self.program.product(digit, factor[worth.row])
        total = sp.csr_array((worth.data, (worth.row, np.arange(count))), shape=(len(owner), count))
        self.program.zero.append((product - parts.mapped(total))[self.whole[owner]])
        for limit, sign in zip(built or (), (1.0, -1.0), strict=False):
            at = np.flatnonzero(np.isfinite(limit[worth.row]))
            self.program.nonnegative.append(
                sign * (parts[at] - limit[worth.row[at]] * digit.value[at])
            )
        return product

    def other_than(self, point: Array) -> Affine:
        """An expression that is negative for just the units that a solution has."""
        on = self.digits.at(point) > 0.5
        return self.digits.dot(np.where(on, -1.0, 1.0)) + (on.sum() - 1.0)


class Prover:
    """Raises ``bound`` towards the search's best plan, which it improves on the way.

    Args:
        gap: The relative gap that counts as closed.
        polish: Improves the divisible capacities of the search's best plan.
    """

    def __init__(
        self, search: Search, gap: float, limit: DualLimit, polish: Callable[[], object]
    ) -> None:
        self._search, self._gap, self._limit, self._polish = search, gap, limit, polish
        self._units, self._study = search.units, search.units.study
        self._divisible = (~self._units.whole & (self._units.box.high > self._units.box.low)).any()
        self._proposed: list[Array] = []
        self.bound, self._assumed = -math.inf, self._study.assumptions

    @property
    def assumptions(self) -> tuple[str, ...]:
        """What ``bound`` rests on."""
        return (*self._assumed, _UNCHECKED) if math.isfinite(self.bound) else ()

    @property
    def closed(self) -> bool:
        """Whether the best plan is within the gap of the bound."""
        value = self._search.value
        above = self._study.lowered(value, _MARGIN) - self.bound
        return math.isfinite(value) and above <= self._gap * max(abs(value), 1.0)

    @property
    def _finished(self) -> bool:
        return self.closed or time.monotonic() > self._search.deadline

    def run(self) -> str:
        """Branch without the duals, then with them if that leaves a gap; say why it ended."""
        study, loss = self._study, self._study.problem.loss
        market = study.market(study.problem.scenarios)
        setting = Setting(study, market, self._units.box, allowed_gap=_ALLOWED_GAP)
        if needs_prices(loss):
            study.require_exact("method='exact' with a profit")
        duals = study.exact and not follows_cost(study.problem)
        if duals:
            setting = dataclasses.replace(setting, ceiling=tightening.cost_ceiling(setting))
        if not needs_prices(loss):
            setting = self._narrowed(setting)
            self._branch(self._formulate(setting), _PRIMAL_PROPOSALS if duals else math.inf)
            if self.bound == math.inf:
                study.refuse_above(self.bound, self._search.value)
                raise DispatchError(
                    "by HiGHS's branch and bound, no plan in whole units gives every scenario a "
                    "dispatch"
                )
        if duals and not self._finished:
            self._with_duals(setting)
        return "optimal" if self.closed else "time limit" if self._finished else "gap remains"

    def _with_duals(self, setting: Setting) -> None:
        limit, scenarios, proved = self._limit, self._study.problem.scenarios, self.bound
        sizes = Sizes(Program(), setting.box)
        sizes.whole = self._units.whole
        probe = formulate(dataclasses.replace(setting, dual_limit=1.0), sizes)
        limit.check(probe, scenarios, [self._units.box.low, self._search.best, *self._proposed])
        while True:
            assumed, self._proposed, self.bound = limit.value, [], proved
            self._assumed = limit.assumptions if len(probe.assumed) else ()
            narrow = self._narrowed(dataclasses.replace(setting, dual_limit=assumed))
            self._branch(self._formulate(narrow), math.inf)
            limit.check(probe, scenarios, [self._search.best, *self._proposed])
            if self.bound == math.inf:
                limit.widen()
            if limit.value == assumed:
                break
        self._assumed = limit.assumptions if self.bound > proved and len(probe.assumed) else ()

    def _narrowed(self, setting: Setting) -> Setting:
        """Tighten around the plans that could beat the best one, which also limits their units."""
        form, search = formulate(setting), self._search
        capacities_only = tightening.work(form, False) > _WORK
        unlimited = not usable(setting.box.high[self._units.whole]).all()
        if unlimited or tightening.work(form, capacities_only) <= _WORK:
            setting = tightening.narrowed(form, search.value, search.deadline, capacities_only)
        box = self._units.inside(setting.box)
        for asset in np.flatnonzero(~usable(box.high) & self._units.whole)[:1]:
            if not self._finished:
                raise GridError(
                    f"{self._study.decisions.describe(asset)}: nothing limits its number of units; "
                    "method='exact' needs it to have a max_capacity below 1e9 or a capital_cost"
                )
        return dataclasses.replace(setting, box=box)

    def _formulate(self, setting: Setting) -> tuple[Formulation, _Digits] | None:
        if self._finished:
            return None
        sizes = _Digits(self._units, setting.box)
        return formulate(setting, sizes), sizes

    def _branch(self, formulated: tuple[Formulation, _Digits] | None, proposals: float) -> None:
        """Solve, dispatch the solution's plan, exclude it, and go on while there is a gap."""
        if formulated is None:
            return
        (form, sizes), search = formulated, self._search
        highs, excluded = HeldProgram(form.program, self._gap / 2), math.inf
        while proposals > 0 and not self._finished:
            solution = highs.minimise(form.program.objective, search.deadline, rounds=1)
            # A plan has either been dispatched and excluded, or is still in the program.
            remaining = self._study.lowered(solution.bound, _MARGIN)
            self.bound = max(self.bound, min(remaining, excluded))
            if solution.point is None:
                return
            found = self._study.decisions.snapped(form.capacity.at(solution.point))
            self._proposed.append(self._units.rounded(found))
            (value,) = search.evaluate(self._proposed[-1:])
            if solution.outcome != "solved":
                return
            refined, proposals = highs.refine(solution.point), proposals - 1
            if not self._divisible:
                highs.require(sizes.other_than(solution.point))
                excluded = min(excluded, float(value))
            elif not refined:
                break
        if self._divisible and not self._finished:
            self._polish()
