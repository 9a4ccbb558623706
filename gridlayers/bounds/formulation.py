"""The planning problem as one program in the capacities, the dispatch and its duals.

In the notation of :class:`Market`, and with ``A(eta)`` and ``b(eta)`` for its rows at capacities
``eta``, a dispatch ``x`` is the market's if and only if there are duals ``y`` with

    A(eta) x <= b(eta)                 primal feasibility
    q + P x + A(eta)'y = 0,  y >= 0    stationarity
    q'x + x'Px + b(eta)'y <= 0         strong duality

The first line alone lets the planner dispatch. Write ``eta = low + extra``. The only non-convex
terms are then products of ``extra`` with a *factor*: a linear form of ``x`` or of ``y``.
:class:`Sizes` decides what stands for them: envelopes, binary digits or the products themselves.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from gridlayers.bounds import ranges
from gridlayers.bounds.program import Affine, Program, Ranged
from gridlayers.bounds.ranges import Range
from gridlayers.bounds.study import Study
from gridlayers.expansion.market import Market
from gridlayers.grid.table import Array


@dataclass(frozen=True)
class Setting:
    """What a formulation is built from.

    Attributes:
        box: Limits on the free capacities.
        limits: What tightening has proved of each of a formulation's ``factors``.
        ceiling: An objective that each scenario's dispatch never exceeds.
        dual_limit: None leaves the duals out, so that the planner dispatches directly.
        allowed_gap: The duality gap allowed in a period, as a share of a typical plant's hourly
            cost. It covers the layer's rounding, and leaves the constraint an interior.
        near: A dispatch at which the regulariser's part in the duality gap is made exact.
        merit_order: Whether to add the inequalities that the market's merit order implies.
    """

    study: Study
    market: Market
    box: Range
    limits: Mapping[str, Range] = field(default_factory=dict)
    ceiling: Array | None = None
    dual_limit: float | None = None
    allowed_gap: float = 1e-6
    near: Array | None = None
    merit_order: bool = False


class ProductFactor(NamedTuple):
    """A vector of which the ``used`` entries appear in products."""

    ranged: Ranged
    used: Array


class Sizes:
    """Divisible capacities, whose products are left to the program.

    Attributes:
        extra: MW above the lower limits.
        whole: Which assets come in whole units.
    """

    def __init__(self, program: Program, box: Range) -> None:
        self.program, width = program, box.high - box.low
        self.extra = Ranged(program.variables(len(width), 0.0, width), np.zeros(len(width)), width)
        self.whole = np.zeros(len(width), dtype=bool)

    def times(self, owner: Array, factor: Ranged, built: Range | None = None) -> Affine:
        """``extra[owner] * factor``. ``built`` limits the factor while the owner is built."""
        return self.program.product(self.extra[owner], factor)


class Formulation:
    """Dispatch feasibility, and with a ``dual_limit`` its optimality, as constraints of a program.

    Attributes:
        capacity, x: The free capacities and the dispatch.
        curved, squares: The entries of ``x`` that have a quadratic cost, and their squares.
        factors: What tightening may narrow, by name.
        cost: Each scenario's objective, without its constant.
        slack: Of each of the market's rows.
        ordered: Whether the program holds any inequalities of the merit order.
        y, rents: With duals, each row's dual and its product with the right-hand side.
        gap: With duals, each scenario's duality gap less what is allowed.
    """

    def __init__(self, setting: Setting, sizes: Sizes) -> None:
        self.setting, self.sizes, self.program = setting, sizes, sizes.program
        market, box = setting.market, setting.box
        self.capacity = sizes.extra.value + box.low
        self.factors: dict[str, ProductFactor] = {}
        self.ordered = False
        self._can_grow = box.high > box.low
        self._growing_terms = np.flatnonzero(self._can_grow[market.owner])
        # The indicator constraints of assets that may stay unbuilt, and of those that must.
        self._candidate_rows = np.flatnonzero(
            market.conditional_on((box.low == 0) & self._can_grow)
        )
        self._absent_rows = market.conditional_on(box.high == 0)
        self._A_low = market.A + market.C @ sp.diags_array(box.low[market.owner]) @ market.F
        self._b_low = market.b + market.B @ box.low

        self._add_dispatch()
        self._add_primal_feasibility()
        if setting.ceiling is not None:
            self.program.nonnegative.append(setting.ceiling - self.cost)
        if setting.dual_limit is not None:
            duals = self._add_duals(setting.dual_limit)
            self._add_stationarity(duals)
            self._add_strong_duality(duals)

    def _add_factor(self, name: str, value: Affine, known: Range) -> None:
        known = known.within(self.setting.limits.get(name, known))
        self.factors[name] = ProductFactor(Ranged(value, *known), np.zeros(len(value), dtype=bool))

    def factor(self, name: str, at: Array) -> Ranged:
        """Some entries of a factor, for use in a product."""
        self.factors[name].used[at] = True
        return self.factors[name].ranged[at]

    def _add_dispatch(self) -> None:
        """The variables ``x`` and their cost."""
        market, count = self.setting.market, len(self.setting.market.q)
        # Fixing the anchors, whose stationarity the rest implies, spares the solvers a null space.
        self._unanchored = ~np.isin(np.arange(count), ranges.anchors(market))
        reach = np.where(self._unanchored, np.inf, 0.0)
        self.x = self.program.variables(count, -reach, reach)
        self._add_factor("dispatch", self.x, ranges.variable_range(market, self.setting.box))
        self.curved = np.flatnonzero(market.P)
        self.squares = Affine.constant(np.zeros(0))
        if len(self.curved):
            self.squares = self.program.square(self.factor("dispatch", self.curved))
        halved = market.by_scenario(market.P[self.curved] / 2, self.curved, count)
        self._quadratic_cost = self.squares.mapped(halved)
        self.cost = self.x.mapped(market.by_scenario(market.q)) + self._quadratic_cost

    def _add_primal_feasibility(self) -> None:
        """``A(eta) x <= b(eta)``."""
        market, growing = self.setting.market, self._growing_terms
        extra, candidates = self.sizes.extra.value, self._candidate_rows
        forms = self.x.mapped(market.F)
        self._add_factor("form", forms, ranges.form_range(market, self.setting.box))
        built = Range(*(limit[growing] for limit in ranges.built_range(market)))
        products = self.sizes.times(market.owner[growing], self.factor("form", growing), built)
        left = self.x.mapped(self._A_low) + products.mapped(market.C[:, growing])
        self.slack = self._b_low + extra.mapped(market.B) - left

        always = ~self._absent_rows
        always[candidates] = False
        self.program.zero.append(self.slack[market.equality])
        self.program.nonnegative.append(self.slack[always & ~market.equality])
        # Multiplied by its capacity again, a candidate's row holds whether or not it is built.
        term, sign = market.indicator[candidates], np.sign(market.indicator_scale[candidates])
        limit = market.b[candidates] * extra[market.owner[term]]
        self.program.nonnegative.append(limit - sign * products[np.searchsorted(growing, term)])

    def _add_duals(self, limit: float) -> Affine:
        """The variables ``y``. Returns the duals of the market's rows as it stores them.

        A candidate's row has been multiplied by its capacity, and so must its dual be.
        """
        market, candidates = self.setting.market, self._candidate_rows
        low = np.where(market.equality, -np.inf, 0.0)
        self.y = self.program.variables(len(low), low, np.where(self._absent_rows, 0.0, np.inf))
        # A sliver of a line limits the angle across it, at a price per MW that has no limit.
        high = np.where(market.conditional_on(~self.sizes.whole), np.inf, limit)
        self._add_factor("dual", self.y, Range(np.maximum(low, -limit), high))
        owner = market.owner[market.indicator[candidates]]
        scaled = self.sizes.times(owner, self.factor("dual", candidates))
        return self.y + (scaled - self.y[candidates]).mapped(_scatter(candidates, len(low)))

    def _add_stationarity(self, duals: Affine) -> None:
        """``q + P x + A(eta)'y = 0``, with the layer's regulariser, so that its solution fits."""
        market, growing, factor = self.setting.market, self._growing_terms, self.factors["dual"]
        columns = sp.csr_array(market.C.T)
        factor.used[columns[growing].indices] = True
        known = Range(factor.ranged.low, factor.ranged.high).mapped(columns)
        self._add_factor("dual form", self.y.mapped(columns), known)
        products = self.sizes.times(market.owner[growing], self.factor("dual form", growing))
        gradient = (market.P + market.regulariser) * self.x + market.q
        residual = gradient + duals.mapped(self._A_low.T) + products.mapped(market.F[growing].T)
        self.program.zero.append(residual[self._unanchored])

    def _add_strong_duality(self, duals: Affine) -> None:
        """``q'x + x'Px + b(eta)'y <= 0``, but for the gap that is allowed."""
        market, model = self.setting.market, self.setting.study.canonical.model
        B = sp.coo_array(market.B)
        grows = self._can_grow[B.col] & (B.data != 0)
        products = self.sizes.times(B.col[grows], self.factor("dual", B.row[grows]))
        added = (B.data[grows] * products).mapped(_scatter(B.row[grows], len(duals)))
        self.rents = self._b_low * duals + added
        rents = self.rents.mapped(market.by_scenario(np.ones(len(duals))))
        typical = model.typical_price * model.typical_power * model.periods
        self.gap = self.cost + self._quadratic_cost + rents - self.setting.allowed_gap * typical
        self.program.nonnegative.append(-self.gap)
        if (near := self.setting.near) is not None:
            # The true gap also holds the regulariser times x**2, which is above zero and above
            # its tangents. Left out, it is money that the planner may spend as it likes.
            tangent = (2 * near * self.x - near**2).mapped(market.by_scenario(market.regulariser))
            self.program.nonnegative.append(-self.gap - tangent)

    @property
    def assumed(self) -> Array:
        """The rows whose duals the program assumes to lie within the limit."""
        if self.setting.dual_limit is None:
            return np.zeros(0, dtype=np.int64)
        limited = ~self.setting.market.conditional_on(~self.sizes.whole)
        return np.flatnonzero(self.factors["dual"].used & limited)

    def largest(self, duals: Array) -> float:
        """The largest of the layer's duals among those that are assumed to be limited."""
        market, rows = self.setting.market, self.assumed
        scale = np.where(market.indicator[rows] < 0, 1.0, market.indicator_scale[rows])
        return float(np.abs(duals[rows] * scale).max(initial=0.0))


def _scatter(rows: Array, count: int) -> sp.csr_array:
    """The matrix that adds each entry of a vector to its row of a longer one."""
    each = np.arange(len(rows))
    return sp.csr_array((np.ones(len(rows)), (rows, each)), shape=(count, len(rows)))
