"""The planning problem as one program in the capacities, the dispatch and its duals.

With ``eta = low + extra``, the only non-convex terms are products of ``extra`` with a linear form
of the dispatch ``x`` or of the duals ``y``. :class:`Sizes` decides what stands for them.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from gridlayers.bounds import ranges
from gridlayers.bounds.market import Market
from gridlayers.bounds.program import Affine, Program, Ranged
from gridlayers.bounds.ranges import Range
from gridlayers.bounds.study import Study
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


class Factor(NamedTuple):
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
        self.factors: dict[str, Factor] = {}
        self.ordered = False
        self._moves = box.high > box.low
        self._live = np.flatnonzero(self._moves[market.owner])
        self._optional = np.flatnonzero(market.conditional_on((box.low == 0) & self._moves))
        self._absent = market.conditional_on(box.high == 0)
        self._b = market.b + market.B @ box.low
        self._A = market.A + market.C @ sp.diags_array(box.low[market.owner]) @ market.F

        # Fixing the anchors, whose stationarity the rest implies, spares the solvers a null space.
        self._free = ~np.isin(np.arange(len(market.q)), ranges.anchors(market))
        reach = np.where(self._free, np.inf, 0.0)
        self.x = self.program.variables(len(market.q), -reach, reach)
        self._add_factor("dispatch", self.x, ranges.variable_range(market, box))
        self.curved = np.flatnonzero(market.P)
        self.squares = Affine.constant(np.zeros(0))
        if len(self.curved):
            self.squares = self.program.square(self.factor("dispatch", self.curved))
        halved = market.by_scenario(market.P[self.curved] / 2, self.curved, len(market.q))
        self._quadratic = self.squares.mapped(halved)
        self.cost = self.x.mapped(market.by_scenario(market.q)) + self._quadratic
        self._add_primal()
        if setting.ceiling is not None:
            self.program.nonnegative.append(setting.ceiling - self.cost)
        if setting.dual_limit is not None:
            self._add_dual(setting.dual_limit)

    def _add_factor(self, name: str, value: Affine, known: Range) -> None:
        known = known.within(self.setting.limits.get(name, known))
        self.factors[name] = Factor(Ranged(value, *known), np.zeros(len(value), dtype=bool))

    def factor(self, name: str, at: Array) -> Ranged:
        """Some entries of a factor, for use in a product."""
        self.factors[name].used[at] = True
        return self.factors[name].ranged[at]

    def _add_primal(self) -> None:
        market, live, optional = self.setting.market, self._live, self._optional
        extra = self.sizes.extra.value
        self._add_factor(
            "form", self.x.mapped(market.F), ranges.form_range(market, self.setting.box)
        )
        built = Range(*(limit[live] for limit in ranges.built_range(market)))
        terms = self.sizes.times(market.owner[live], self.factor("form", live), built)
        slack = self._b + extra.mapped(market.B) - self.x.mapped(self._A)
        self.slack = slack = slack - terms.mapped(market.C[:, live])
        kept = ~self._absent
        kept[optional] = False
        self.program.zero.append(slack[market.equality])
        self.program.nonnegative.append(slack[kept & ~market.equality])
        # The row of an asset that may stay unbuilt is multiplied by its capacity again.
        term, sign = market.indicator[optional], np.sign(market.indicator_scale[optional])
        self.program.nonnegative.append(
            market.b[optional] * extra[market.owner[term]]
            - sign * terms[np.searchsorted(live, term)]
        )

    def _add_dual(self, limit: float) -> None:
        """Stationarity, and a duality gap ``q'x + x'Px + b(eta)'y`` of at most zero.

        Stationarity includes the layer's regulariser, so the layer's own solution is feasible.
        """
        market, sizes, live = self.setting.market, self.sizes, self._live
        low = np.where(market.equality, -np.inf, 0.0)
        self.y = self.program.variables(len(low), low, np.where(self._absent, 0.0, np.inf))
        # A sliver of a line limits the angle across it, at a price per MW that has no limit.
        unlimited = market.conditional_on(~sizes.whole)
        self._add_factor(
            "dual", self.y, Range(np.maximum(low, -limit), np.where(unlimited, np.inf, limit))
        )
        optional = self._optional
        scaled = sizes.times(
            market.owner[market.indicator[optional]], self.factor("dual", optional)
        )
        y = self.y + (scaled - self.y[optional]).mapped(_scatter(optional, len(low)))

        columns = sp.csr_array(market.C.T)
        duals = self.factors["dual"]
        duals.used[columns[live].indices] = True
        known = Range(duals.ranged.low, duals.ranged.high).mapped(columns)
        self._add_factor("dual form", self.y.mapped(columns), known)
        terms = sizes.times(market.owner[live], self.factor("dual form", live))
        slope = (market.P + market.regulariser) * self.x + market.q
        stationarity = slope + y.mapped(self._A.T) + terms.mapped(market.F[live].T)
        self.program.zero.append(stationarity[self._free])

        B = sp.coo_array(market.B)
        moves = self._moves[B.col] & (B.data != 0)
        products = sizes.times(B.col[moves], self.factor("dual", B.row[moves]))
        self.rents = self._b * y + (B.data[moves] * products).mapped(
            _scatter(B.row[moves], len(low))
        )
        total = self.rents.mapped(market.by_scenario(np.ones(len(low))))
        model = self.setting.study.canonical.model
        typical = model.typical_price * model.typical_power * model.periods
        self.gap = self.cost + self._quadratic + total - self.setting.allowed_gap * typical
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
