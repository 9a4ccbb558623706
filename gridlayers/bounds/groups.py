"""An oracle of cuts from the relaxations of groups of scenarios, for any loss that has one.

Each group's program has a copy of the capacities. Left free, the copies give a first bound. Tied to
a trial point, their multipliers give a cut on the group's loss, as in Benders' decomposition. The
tie is a penalty, so that a point at which a group has no dispatch gives a cut too.
"""

import copy
import dataclasses
import math
from typing import NamedTuple

import numpy as np

from gridlayers.bounds.backends import Checked, solve
from gridlayers.bounds.duals import DualLimit
from gridlayers.bounds.formulation import Formulation, Setting
from gridlayers.bounds.objective import formulate
from gridlayers.bounds.relaxation import Effort, Method, Relaxation
from gridlayers.bounds.study import Study
from gridlayers.expansion.cutting import Response
from gridlayers.grid.scenarios import ScenarioDataset
from gridlayers.grid.table import Array
from gridlayers.problem.ranks import Ranks
from gridlayers.solvers.level.model import Cuts

# The groups' cuts are summed into at most this many a pass.
_CUTS = 48
# A MW's distance from the trial point costs this many times the most that it should be worth.
_TIE = 10.0
# Formulations are kept from pass to pass up to so many coefficients, and built again beyond that.
_KEPT = 2e6


class _Group(NamedTuple):
    """Some scenarios, their share of the weight, and the relaxation that suits them."""

    scenarios: ScenarioDataset
    share: float
    setting: Setting
    kept: Formulation | None

    @property
    def form(self) -> Formulation:
        return self.kept or formulate(self.setting)


class WaitAndSeeBound(NamedTuple):
    """What the groups give with capacities of their own.

    Attributes:
        value, sizes: Weighted means. The value is a bound.
        size: The number of coefficients in their programs.
        with_duals: Whether any program holds the market's duals.
        dual_limit: The least that any program assumes; infinite if none does.
        cutoff: The least objective of the real plans met, which only a single group evaluates.
    """

    value: float
    sizes: Array
    size: int
    with_duals: bool
    dual_limit: float
    cutoff: float


class Groups:
    """A problem's scenarios, split at random into ``count`` groups that the ranks share."""

    # Unused, since the tie's penalty is part of the value.
    penalty = 0.0

    def __init__(self, study: Study, count: int) -> None:
        problem = study.problem
        self._ranks, self._count, self.groups = problem.ranks, count, min(count, _CUTS)
        # A rank works on its groups alone, and meets the others once a pass.
        self.study = copy.copy(study)
        self.study.problem = copy.copy(problem)
        self.study.problem.ranks = Ranks()
        self._mine: dict[int, _Group] = {}
        self._first: Cuts | None = None

    def raise_penalty(self) -> None:
        """Never asked for, since no response has a violation."""

    def apart(
        self, method: Method, limit: DualLimit, known: list[Array], effort: Effort
    ) -> WaitAndSeeBound:
        """Solve each group's relaxation by itself. The oracle's next answer is those cuts."""
        problem, ranks, parts, cuts = self.study.problem, self._ranks, [], {}
        # A random split makes each group resemble the whole, whatever the scenarios' order.
        order = np.random.default_rng(0).permutation(len(problem.scenarios))
        split = np.array_split(order, self._count)
        for number in range(ranks.rank, self._count, ranks.size):
            rows = split[number]
            share = float(problem.weight[rows].sum()) / len(order)
            scenarios = problem.scenarios.select(np.sort(rows))
            relaxation = Relaxation(self.study, scenarios, known, effort, self._count == 1)
            value, sizes, form, solution = relaxation.solve(method, limit)
            size, dual_limit = form.program.size, form.setting.dual_limit
            kept = form if size * max(self._count // ranks.size, 1) <= _KEPT else None
            self._mine[number] = _Group(scenarios, share, form.setting, kept)
            if self._count > 1:
                cuts[number] = share * self._cut(form, solution)
            assumed = dual_limit if dual_limit and len(form.assumed) else math.inf
            with_duals, cutoff = dual_limit is not None, relaxation.cutoff
            parts.append(
                WaitAndSeeBound(share * value, share * sizes, size, with_duals, assumed, cutoff)
            )
        self._first = self._summed(cuts)
        columns = zip(*(part for share in ranks.gather(parts) for part in share), strict=True)
        values, means, counts, duals, limits, cutoffs = columns
        sizes = np.sum(means, axis=0)
        return WaitAndSeeBound(
            sum(values), sizes, sum(counts), any(duals), min(limits), min(cutoffs)
        )

    def check(self, limit: DualLimit, sizes: Array) -> None:
        """Compare the duals of a plan with the limit, and agree on it among the ranks."""
        for group in self._mine.values():
            if group.setting.dual_limit is not None:
                limit.check(group.form, group.scenarios, [sizes])
        seen = self._ranks.gather((limit.value, limit.largest))
        limit.value, limit.largest = map(max, zip(*seen, strict=True))

    def __call__(self, sizes: Array) -> Response:
        """Solve each group's relaxation with its capacities tied to ``sizes``."""
        if self._first is not None:
            first, self._first = self._first, None
            return Response(math.inf, 0.0, False, first)
        loss, cuts = 0.0, {}
        for number, group in self._mine.items():
            value, cut = self._tied(group, sizes)
            loss, cuts[number] = loss + group.share * value, group.share * cut
        loss = sum(self._ranks.gather(loss))
        return Response(loss, 0.0, math.isfinite(loss), self._summed(cuts))

    def _tied(self, group: _Group, sizes: Array) -> tuple[float, Array]:
        """The group's loss with the penalty, and its cut."""
        form, decisions = group.form, self.study.decisions
        program, first = copy.copy(form.program), form.program.width
        above, below = (program.variables(len(sizes), low=0.0) for _ in range(2))
        program.zero = [form.capacity - sizes - above + below, *program.zero]
        # A group that alone needs an asset has to pay for all of it.
        price = np.abs(decisions.cost) + self.study.canonical.model.typical_price
        program.objective += (above + below).dot(_TIE * price / max(group.share, 1e-4))
        solution = solve(program, allow_fallback=not form.ordered)
        if solution.proof is None:
            return math.inf, self._cut(form, solution)
        certifier, result = solution.proof
        loss = program.objective.at(result.x)[0] - decisions.investment(sizes)
        # Without the tie's multipliers, the rest are multipliers of the group's own program.
        yl, yu, zl, zu = (part.copy() for part in (result.yl, result.yu, result.zl, result.zu))
        yl[: len(sizes)] = yu[: len(sizes)] = zl[first:] = zu[first:] = 0.0
        untied = dataclasses.replace(result, yl=yl, yu=yu, zl=zl, zu=zu)
        return loss, self._cut(form, dataclasses.replace(solution, proof=(certifier, untied)))

    def _cut(self, form: Formulation, solution: Checked) -> Array:
        """The offset and then the slopes of a checked cut on a program's loss."""
        decisions, objective = self.study.decisions, form.program.objective
        if solution.proof is None:
            return np.append(-np.inf, np.zeros(len(decisions)))
        certifier, result = solution.proof
        cost = objective.widened(len(result.x)).toarray()[0]
        constant, slope = certifier.cut(cost, result, form.capacity.matrix.indices)
        offset = constant + objective.offset[0] - slope @ form.setting.box.low
        return np.append(offset + decisions.cost @ decisions.start, slope - decisions.cost)

    def _summed(self, cuts: dict[int, Array]) -> Cuts:
        """Every rank's cuts, by the number of their group."""
        total = np.zeros((self.groups, 1 + len(self.study.decisions)))
        for share in self._ranks.gather(cuts):
            for number, cut in share.items():
                total[number % self.groups] += cut
        return Cuts(total[:, 0], total[:, 1:])
