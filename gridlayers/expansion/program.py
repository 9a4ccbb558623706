"""The extensive form: some scenarios' dispatch and the capacities as one program, and its proofs.

All of it is read from the compiled model. A CVaR enters as Rockafellar and Uryasev write it, with a
threshold that links the scenarios and an excess over it in each.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from gridlayers.expansion.convex import ConvexProblem, DoesNotFit
from gridlayers.expansion.market import Canonical, Market, NotAffine
from gridlayers.grid.table import Array
from gridlayers.problem.ranks import Ranks
from gridlayers.solvers.checks.certificate import Certifier
from gridlayers.solvers.external.programs import QP, Result
from gridlayers.solvers.joint.periods import LINKING, with_periods
from gridlayers.solvers.joint.program import JointProgram

# A ray may break a row by this share of its length, times the share of its terms that it gains.
_RAY_ERROR = 1e-6
# The share of a sum that its rounding stays well below.
_ROUNDING = 1e-13
# A part of a proof is a trace if it is below this share of the largest, or of a cost.
_TRACE = 1e-5


class Proof(NamedTuple):
    """What checked multipliers show.

    Attributes:
        bound: $/h that no plan goes below; minus infinity if they show nothing. For a ray, a
            positive value shows that no plan is feasible.
        slope: Of the bound in each asset's size: its capital cost less what it earns, $/h per MW.
        y: ``[scenarios, rows]``, in the units of the layer's duals.
        limits: $/h for each of the limits on capacities.
    """

    bound: float
    slope: Array
    y: Array
    limits: Array


class Point(NamedTuple):
    """The variables and the multipliers of the expansion problem.

    Attributes:
        x, y: ``[scenarios, n]``: the compiled model's variables, and the $/h that a unit of each of
            its rows is worth to the whole objective.
        limits: The same for the limits on capacities.
        tails: The weight that the CVaRs add to each scenario's cost.
    """

    x: Array
    sizes: Array
    y: Array
    limits: Array
    tails: Array


class ExtensiveForm:
    """The program of this rank's scenarios.

    Its variables are in units of a typical load, and its costs in units of a typical price in one
    period. The linking variables are the sizes, the CVaRs' thresholds, and those of custom devices
    that belong to no period.

    Attributes:
        ranks: Those that share the scenarios. If there are too few of them, or if a device links
            a scenario's periods through a variable, each rank takes them all.
        model, positions: Those of the canonical form.
        unit: $/h that are negligible beside a typical load at a typical price.
        batch, inputs: Of this rank's scenarios.
    """

    def __init__(self, convex: ConvexProblem, canonical: Canonical) -> None:
        problem, model, count = convex.problem, canonical.model, len(convex.scenarios)
        self.model, self.positions, self._decisions = model, canonical.positions, problem.decisions
        self._pricing = pricing = convex.pricing
        stage = _stages(canonical)
        shared = problem.ranks.size <= count and (stage != LINKING).all()
        self.ranks = ranks = problem.ranks if shared else Ranks()
        self._mine = slice(count * ranks.rank // ranks.size, count * (ranks.rank + 1) // ranks.size)
        self.batch = batch = convex.scenarios.batch(range(count)[self._mine])
        try:
            market = canonical.market(batch, convex.capacities, self._decisions.upper)
        except NotAffine as error:
            raise DoesNotFit(error.cause) from None
        if market.C.nnz or (market.indicator >= 0).any():
            raise DoesNotFit("a custom device multiplies a variable by a capacity")
        q, P, self._constant = _priced(market, pricing.rates)
        if pricing.risks and any(ranks.gather(bool(P.any()))):
            raise DoesNotFit("a CVaR of quadratic costs is not a quadratic program")

        self.inputs, self._chance = market.inputs, problem.weight.numpy() / count
        self._power = model.typical_power
        self._price = _typical_price(convex, model.typical_price)
        self._q, self._P = q / self._price, P * self._power / self._price
        # The objective is the plan's, in $/h, times this.
        self._weight = count / (pricing.mean + sum(weight for weight, _ in pricing.risks))
        self._per_dollar = self._weight * model.periods / (self._price * self._power)
        self.unit = 1e-6 * self._price * self._power
        self._stage, self._rows = stage, len(market.b)
        self._dispatched = np.tile(stage != LINKING, market.scenarios)
        self.program = self._assembled(market)

    def _assembled(self, market: Market) -> JointProgram:
        decisions, pricing, leads = self._decisions, self._pricing, self.ranks.rank == 0
        count, periods, risks = market.scenarios, self.model.periods, len(pricing.risks)
        chance, own = self._chance[self._mine], self._dispatched
        weight = np.repeat(self._weight * pricing.mean * chance, len(self._stage))
        if self._P[~own].any():
            raise DoesNotFit("a custom device squares a variable that belongs to no period")

        # Each scenario's cost is at most the threshold plus its excess, which is not negative.
        # These rows are sums over the periods, so that their multipliers are of the order of one.
        costs, each = market.by_scenario(self._q), sp.eye_array(count * risks)
        costs = sp.vstack([costs[:0], *[costs] * risks])
        fixed = np.tile(periods * self._constant / (self._price * self._power), risks)
        thresholds = sp.kron(sp.eye_array(risks), np.full((count, 1), float(periods)))
        shares = [w / (1 - risk.level) * chance for w, risk in pricing.risks]
        normals, most = decisions.limits.normals, decisions.limits.most
        self._per_mw = 1 / np.abs(normals).max(axis=1, initial=0.0)
        limits = sp.csr_array(normals * self._per_mw[:, None])[: len(most) * leads]
        x = sp.vstack([market.A, costs, sp.csr_array((each.shape[0] + limits.shape[0], len(own)))])
        x.eliminate_zeros()
        excess = sp.vstack([sp.csr_array((self._rows, count * risks)), -each, -each])
        excess.resize(x.shape[0], count * risks)
        linking = sp.block_array(
            [[-market.B, None], [None, -thresholds], [None, 0 * thresholds], [limits, None]]
        )
        linking.eliminate_zeros()
        b = (
            market.b / self._power,
            -fixed,
            0 * fixed,
            (most * self._per_mw / self._power)[: limits.shape[0]],
        )
        x, unstaged = sp.csr_array(x), np.full(risks + int((~own).sum()), np.inf)
        cost = decisions.cost * self._power * self._per_dollar
        cost = np.append(cost, [self._weight * periods * w for w, _ in pricing.risks]) * leads
        firsts = np.arange(count) * periods
        return JointProgram(
            q=np.concatenate([(weight * self._q)[own], *(self._weight * s for s in shares)]),
            P=np.pad((weight * self._P)[own], (0, count * risks)),
            A=sp.hstack([x if own.all() else x[:, own], sp.csr_array(excess)], format="csr"),
            B=sp.hstack([sp.csr_array(linking), x[:, ~own]], format="csr"),
            b=np.concatenate(b),
            equality=np.pad(market.equality, (0, x.shape[0] - self._rows)),
            cost=np.append(cost, (weight * self._q)[~own]),
            lower=np.append(decisions.lower / self._power, -unstaged),
            upper=np.append(decisions.upper / self._power, unstaged),
            period=np.append(
                np.add.outer(firsts, self._stage).ravel()[own], np.tile(firsts, risks)
            ),
            scenarios=count,
            periods=periods,
            size=np.append(decisions.scale / self._power, np.ones(len(unstaged))),
        )

    @cached_property
    def _offset(self) -> float:
        """The $/h that the program's objective leaves out."""
        fixed = self._pricing.mean * self._chance[self._mine] @ self._constant
        return sum(self.ranks.gather(float(fixed))) - self._decisions.cost @ self._decisions.start

    def dollars(self, objective: float, difference: bool = False) -> float:
        """A value of the program's objective, or a ``difference`` of two, in $/h."""
        return objective / self._per_dollar + (0.0 if difference else float(self._offset))

    def sizes(self, c: Array) -> Array:
        """The MW of the free assets, from the linking variables."""
        return c[: len(self._decisions)] * self._power

    def dispatch(self, x: Array, c: Array) -> Array:
        """The compiled model's variables, ``[scenarios, n]``."""
        own, flat = self._dispatched, np.empty(len(self._dispatched))
        flat[own], flat[~own] = x[: own.sum()], c[len(c) - (~own).sum() :]
        return flat.reshape(-1, len(self._stage)) * self._power

    def in_dollars(self, x: Array, c: Array, y: Array) -> Point:
        """A point of the program, or a change in one, in the user's units."""
        count, unit = self.program.scenarios, self._power * self._per_dollar
        y, tails, _, limits = self._by_kind(y)
        duals, limits = y.reshape(count, -1) / unit, limits * self._per_mw / unit
        tails = tails.reshape(-1, count).sum(axis=0) / self._weight
        return Point(self.dispatch(x, c), self.sizes(c), duals, limits, tails)

    def _by_kind(self, y: Array) -> list[Array]:
        """The multipliers of the model's rows, the CVaRs' two kinds of rows, and the limits."""
        each = self.program.scenarios * len(self._pricing.risks)
        return np.split(y, self._rows + np.arange(3) * each)

    def transposed(self, gradient: Point) -> tuple[Array, Array, Array]:
        """The transpose of :meth:`in_dollars`."""
        x, own, risks = gradient.x.ravel(), self._dispatched, len(self._pricing.risks)
        tails, unit = np.tile(gradient.tails, risks) / self._weight, self._power * self._per_dollar
        y = gradient.y.ravel() / unit, tails, 0 * tails, gradient.limits * self._per_mw / unit
        c = np.concatenate([gradient.sizes, np.zeros(risks), x[~own]])
        return np.append(x[own], 0 * tails) * self._power, c * self._power, np.concatenate(y)

    def magnitude(self, x: Array, c: Array) -> float:
        """The objective's terms without their signs, $/h, which set its accuracy."""
        program, decisions = self.program, self._decisions
        terms = self.dollars(np.abs(program.q * x).sum() + program.P @ x**2 / 2, difference=True)
        terms += self._pricing.mean * self._chance[self._mine] @ np.abs(self._constant)
        added = np.abs(self.sizes(c) - decisions.start)
        return float(sum(self.ranks.gather(terms)) + np.abs(decisions.cost) @ added)

    def unused(self, x: Array, c: Array) -> Array:
        """The MW that can be taken from all assets at once, if the dispatch is to stay as it is."""
        program, B = self.program, sp.coo_array(self.program.B)
        room = np.where(program.equality, 0.0, program.b - program.A @ x - program.B @ c).clip(0)
        needs = (B.data < 0) | program.equality[B.row]
        row, column = B.row[needs], B.col[needs]
        spare = c - program.lower
        np.minimum.at(spare, column, room[row] / np.bincount(row, np.abs(B.data[needs]))[row])
        return self.sizes(np.min(self.ranks.gather(spare), axis=0))

    def is_ray(self, x: Array, c: Array) -> bool:
        """Whether any multiple of a direction can be added to a feasible point, at less cost."""
        program = self.program
        rows = program.A @ x + program.B @ c
        broken = [np.where(program.equality, np.abs(rows), rows), np.abs(x[program.P > 0])]
        broken += [c[np.isfinite(program.upper)], -c[np.isfinite(program.lower)]]
        terms = np.append(program.q * x, program.cost * c)
        worst, length = (
            np.concatenate(each).max(initial=0.0) for each in (broken, [abs(x), abs(c)])
        )
        shares = np.array(self.ranks.gather((terms.sum(), np.abs(terms).sum(), worst, length)))
        (cost, size), (worst, length) = shares[:, :2].sum(axis=0), shares[:, 2:].max(axis=0)
        return bool(-cost / (size or 1.0) * length * _RAY_ERROR > worst)

    @cached_property
    def _certifier(self) -> Certifier:
        """Of the model's own rows, in the dispatch and then the sizes."""
        program, rows, own = self.program, slice(self._rows), self._dispatched
        count, assets = len(own), len(self._decisions)
        parts = program.A[rows, : own.sum()], program.B[rows, len(program.cost) - (~own).sum() :]
        A = sp.hstack([*parts, program.B[rows, :assets]], format="csr")
        if not own.all():
            A = A[
                :, np.append(np.argsort(np.argsort(~own, kind="stable")), count + np.arange(assets))
            ]
        low, high = (
            np.append(np.full(count, sign * np.inf), ends[:assets])
            for sign, ends in ((-1, program.lower), (1, program.upper))
        )
        least = np.where(program.equality[rows], program.b[rows], -np.inf)
        return Certifier(QP(np.zeros(len(low)), A, least, program.b[rows], low, high))

    def proof(self, x: Array, c: Array, y: Array, ray: bool = False) -> Proof:
        """Check multipliers of the program's rows. All ranks must call this.

        Each rank's scenarios give a cut, which is a plane in the sizes. The bound is the least of
        their sum over the sizes that the bounds and limits allow.
        """
        decisions, count = self._decisions, self.program.scenarios
        duals, tails, _, limits = self._by_kind(y)
        point, duals = self.dispatch(x, c).ravel() / self._power, duals.reshape(count, -1)
        weight = np.zeros(count)
        if not ray:
            given, weight = self._weights(tails.reshape(-1, count) / self._weight)
            duals = duals * np.divide(weight, given, out=np.zeros(count), where=given > 0)[:, None]
        each = np.repeat(self._weight * weight, len(self._stage))
        # A convex cost lies above its tangent.
        curved, sizes = each * self._P * point, c[: len(decisions)]
        cost = np.pad(each * self._q + curved, (0, len(sizes)))
        kept = np.arange(len(sizes))
        if ray:
            duals, kept = self._without_traces(duals)
        result, slope = _result(np.append(point, sizes), duals.ravel()), np.zeros(len(sizes))
        constant, slope[kept] = self._certifier.cut(cost, result, len(point) + kept)
        if not ray and self.ranks.size == 1:
            # At the very optimum, rounding can make an unlimited asset seem to pay without end.
            # The check then gets nearly all of that asset's cost, and repairs the multipliers.
            charge = decisions.cost * self._power * self._per_dollar
            charge += (limits * self._per_mw) @ decisions.limits.normals
            endless = (charge + slope < 0) & (charge + slope > -_TRACE * np.abs(charge))
            if (endless := endless & np.isinf(decisions.upper)).any():
                slope, kept = _ROUNDING * np.abs(charge) - charge, np.flatnonzero(~endless)
                cost[len(point) :] = -slope * endless
                constant, slope[kept] = self._certifier.cut(cost, result, len(point) + kept)
        constant += float(self._per_dollar * (weight @ self._constant) - curved @ point / 2)
        shares = self.ranks.gather((constant, slope, limits))
        constant, slope = (np.sum([share[i] for share in shares], axis=0) for i in (0, 1))

        slope = slope / (self._power * self._per_dollar) + (0.0 if ray else decisions.cost)
        limits = shares[0][2] * self._per_mw / (self._power * self._per_dollar)
        normals, most = decisions.limits.normals, decisions.limits.most
        rows = sp.csr_array(normals), np.full(len(most), -np.inf), most
        allowed = Certifier(QP(slope, *rows, decisions.lower, decisions.upper))
        least = allowed.cut(slope, _result(self.sizes(c), limits), kept[:0]).constant
        bound = constant / self._per_dollar + least - (not ray) * decisions.cost @ decisions.start
        chance = self._chance[self._mine]
        duals = duals * (self._price / self._weight / np.where(chance > 0, chance, np.inf))[:, None]
        bound = -math.inf if math.isnan(bound) else float(bound)
        return Proof(bound, slope + limits @ normals, duals, limits)

    def _without_traces(self, y: Array) -> tuple[Array, Array]:
        """A ray without the scenarios that play no part in it, and the assets that do play one.

        An iterate's multipliers also pay for the costs, which leaves a trace of a slope on every
        asset. On an unlimited one that would void the proof, so the check must repair it.
        """
        largest = np.abs(y).max(axis=1, initial=0.0)
        trace = _TRACE * max(self.ranks.gather(largest.max(initial=0.0)))
        y = y * (largest > trace)[:, None]
        slope = y.ravel() @ self.program.B[: self._rows, : len(self._decisions)]
        return y, np.flatnonzero(np.abs(slope) > trace)

    def _weights(self, tails: Array) -> tuple[Array, Array]:
        """The weights that the multipliers give this rank's scenarios, and the nearest true ones.

        A CVaR is the greatest mean under weights that have a certain sum and certain limits, so any
        such mean is below it.
        """
        tails = np.hstack(self.ranks.gather(tails))
        given = self._pricing.mean * self._chance + tails.sum(axis=0)
        true = self._pricing.mean * self._chance
        for tail, (total, risk) in zip(tails, self._pricing.risks, strict=True):
            most = total * self._chance / (1 - risk.level)
            tail = tail.clip(0, most)
            if tail.sum() > total:
                tail = tail * total / tail.sum()
            elif (room := most - tail).any():
                # A scenario's multipliers grow with its weight, so a tiny weight should stay tiny.
                if np.minimum(room, tail).sum() > total - tail.sum():
                    room = np.minimum(room, tail)
                tail = tail + room * (total - tail.sum()) / room.sum()
            true = true + tail
        return given[self._mine], true[self._mine]


def _result(x: Array, y: Array) -> Result:
    """Multipliers that are positive at an upper limit, as a solver's result."""
    return Result("solved", x, (-y).clip(0), y.clip(0), np.zeros(len(x)), np.zeros(len(x)))


def _stages(canonical: Canonical) -> Array:
    """The period of each of a scenario's variables."""
    pattern = canonical.pattern
    if (pattern.stage >= 0).all() or canonical.model.periods == 1:
        return pattern.stage.clip(0)
    entries = np.ones(len(pattern.a_row)), (pattern.a_row, pattern.a_column)
    return with_periods(sp.csr_array(entries, (pattern.rows, pattern.variables)), pattern.stage)


def _priced(market: Market, rates: Array) -> tuple[Array, Array, Array]:
    """``q`` and ``P`` at the loss's rates, and each scenario's fixed part in $/h."""
    canonical, periods = market.canonical, market.canonical.model.periods
    q, constant = rates[0] * market.q, rates[0] * market.constant / periods
    if rates[1:].any():
        emitted, regardless = canonical.emissions(market.inputs)
        q += periods * (rates[1] * emitted + rates[2] * canonical.shed(market.inputs)).ravel()
        constant += rates[1] * regardless
    return q, rates[0] * market.P, constant


def _typical_price(convex: ConvexProblem, marginal: float) -> float:
    """$/MWh, of the order of the long-run prices."""
    rates, cost = np.abs(convex.pricing.rates), np.abs(convex.problem.decisions.cost)
    capital = float(np.median(cost[cost > 0])) if cost.any() else 0.0
    return (rates[0] * marginal + rates[1:].sum() + capital) or 1.0
