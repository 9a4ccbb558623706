"""The oracle of the cuts: a loss over all scenarios, and a cut on each group of them."""

import math
from typing import Any

import numpy as np
import torch

from gridlayers.expansion.convex import ConvexProblem
from gridlayers.expansion.cutting import Contribution, Response
from gridlayers.expansion.scenario_cuts import ScenarioCuts, Solved
from gridlayers.grid.table import Array
from gridlayers.losses.algebra import Loss
from gridlayers.solvers.level.elastic import RelaxedRows
from gridlayers.solvers.level.model import ROUNDING, Cuts

# Scenarios are summed into at most this many groups. More give a closer model and a larger one.
_GROUPS = 48
# A broken constraint first costs this many times the dearest marginal cost, and each raise
# multiplies that by as much again. A higher start saves passes on grids of few assets, but its
# steep cuts cost more on those of many.
_PENALTY = 10.0
# On a scenario of so many variables the fallback solver takes as long as dozens of passes, and the
# point at which the kernel stalled gives a true cut too. So the fallback is skipped there, for at
# most so many passes in a row.
_LARGE, _MOST_STALLS = 50_000, 3


class Recourse:
    """An oracle of cuts for a convex problem.

    The groups are those of the mean, then one for each CVaR. A loss without a mean would let the
    scenarios outside its tail break constraints for nothing, so there a last group pays the
    penalty on them.

    Attributes:
        assumptions: What a bound from these cuts should say of itself.
    """

    def __init__(self, convex: ConvexProblem) -> None:
        problem, pricing = convex.problem, convex.pricing
        self.problem, self._pricing = problem, pricing
        relaxed = RelaxedRows.ONE_SIDED if problem.grid.shed_cost is None else RelaxedRows.NONE
        self._scenarios = ScenarioCuts(convex, relaxed)
        self.assumptions = convex.assumptions
        count = len(problem.scenarios)
        self._probability = problem.weight.numpy() / count
        self._means = min(count, _GROUPS)
        self._group = np.arange(count) * self._means // count
        self.groups = self._means + len(pricing.risks) + (not pricing.mean)
        self._stalls = _MOST_STALLS  # The first pass must have a value.
        self._penalty = _PENALTY * self._scenarios.dearest(pricing.rates)

    @property
    def is_convex(self) -> bool:
        """Whether the cuts hold; a custom device can make it otherwise."""
        return self._scenarios.is_convex

    @property
    def penalty(self) -> float:
        """The price of a broken constraint. The cuts hold whatever it is."""
        return self._penalty

    def raise_penalty(self) -> None:
        """Make broken constraints dearer."""
        self._penalty *= _PENALTY

    def __call__(self, sizes: Array) -> Response:
        """Dispatch every scenario at these capacities."""
        probability, pricing, rows = self._probability, self._pricing, np.arange(len(self._group))
        allow_fallback = self._scenarios.pattern.variables < _LARGE or self._stalls >= _MOST_STALLS
        solved = self._scenarios.solve(sizes, rows, pricing.rates, self._penalty, allow_fallback)
        self._stalls = self._stalls + 1 if np.isinf(solved.value).any() else 0

        # Each part is some scenarios' cuts, the group that each goes to and its weight there.
        parts = [(solved, rows, self._group, pricing.mean * probability)]
        for group, (weight, risk) in enumerate(pricing.risks, self._means):
            parts.append(
                (solved, rows, np.full(len(rows), group), weight * self._tail(risk, solved))
            )
        weights = np.sum([part[-1] for part in parts], axis=0)
        violation = float(weights @ solved.broken)
        if not pricing.mean and len(broken := np.flatnonzero(solved.broken)):
            least, last = self._scenarios.violation(sizes, broken), self.groups - 1
            violation += float(probability[broken] @ least.broken)
            charged = self._penalty * probability[broken]
            parts.append((least, broken, np.full(len(broken), last), charged))

        heights, slopes = np.zeros(self.groups), np.zeros((self.groups, len(sizes)))
        for cuts, _, groups, share in parts:
            # A weight of zero makes even a missing cut count for nothing.
            np.add.at(heights, groups, share * np.where(share > 0, cuts.height, 0.0))
            np.add.at(slopes, groups, share[:, None] * cuts.slope)
        slopes = self._without_traces(heights, slopes)
        valued = bool(np.isfinite(solved.value).all())
        return Response(
            value=float(weights @ solved.value) if valued else math.inf,
            violation=violation,
            feasible=valued and not solved.broken.any(),
            cuts=Cuts(heights - slopes @ sizes, slopes),
            figures=tuple((probability @ solved.figures).tolist()),
            magnitude=float(weights @ solved.magnitude),
            contributions=tuple(
                Contribution(at, groups, share / probability[at], cuts.prices)
                for cuts, at, groups, share in parts
            ),
        )

    def _tail(self, risk: Loss, solved: Solved) -> Array:
        """The scenarios' weights in a CVaR. It is the greatest such mean, so each gives a cut."""
        values = torch.tensor(solved.value + self._penalty * solved.broken).nan_to_num(0, 0)
        with torch.enable_grad():
            loss = risk._reduce(values.requires_grad_(), self.problem.weight)
            return torch.autograd.grad(loss, values)[0].numpy()

    def _without_traces(self, heights: Array, slopes: Array) -> Array:
        """Solvers leave a trace of a slope on a free, idle asset, which no maximum would bound."""
        decisions = self.problem.decisions
        worth = np.abs(np.nan_to_num(heights, neginf=0.0))[:, None] / decisions.scale
        trace = ROUNDING * np.maximum(worth, self._scenarios.model.typical_price / self.groups)
        return np.where((np.abs(slopes) < trace) & (decisions.cost <= 0), 0.0, slopes)

    def state_dict(self) -> dict[str, Any]:
        """All that the next response depends on, besides the sizes and the watchlist."""
        relaxed = int(self._scenarios.relaxed)
        return {"penalty": self._penalty, "give": relaxed, "stalls": self._stalls}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Continue from :meth:`state_dict`."""
        self._penalty, self._stalls = state["penalty"], state.get("stalls", _MOST_STALLS)
        self._scenarios.relaxed = RelaxedRows(state["give"])
