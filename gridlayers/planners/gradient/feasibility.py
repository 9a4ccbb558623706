"""The edge of the feasible capacities, learnt from the points that were found to lie beyond it.

The least amount ``V`` by which a scenario's constraints must be broken is convex in the capacities
while susceptances are fixed. So each infeasible point gives a *feasibility cut*,
``V + gradient @ step <= 0``, that every feasible point obeys. Steps are projected onto these cuts.
"""

import contextlib
import math
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gridlayers.errors import GridError
from gridlayers.expansion.convex import ConvexProblem, Pricing, growing_lines
from gridlayers.expansion.scenario_cuts import ScenarioCuts
from gridlayers.grid.table import Array
from gridlayers.problem.landscape import Candidate, Landscape
from gridlayers.problem.limits import Limits
from gridlayers.solvers.level.elastic import RelaxedRows

# Cuts taken from one point, and kept in all. Every step is projected onto them, which this bounds.
_NEW_CUTS, _MOST_CUTS = 8, 200
# A point is kept inside the cuts by this share of its last move, and by so many scales at least.
_INSIDE, _LEAST_INSIDE = 0.1, 1e-6
# A repair goes beyond its cuts by this share of their depth, times this factor at each attempt. The
# last of so many attempts thus goes thousands of times as far as the depth.
_FIRST_OVERSHOOT, _GROWTH, _ATTEMPTS = 0.2, 1.5, 30


class Feasibility:
    """The cuts ``normals @ sizes <= limits``, which measure distance in the assets' scales.

    Attributes:
        tangent: Which cuts are only tangents, because the susceptances that they assume change.
    """

    def __init__(self, landscape: Landscape) -> None:
        self._landscape, self._decisions = landscape, landscape.problem.decisions
        self.normals = np.zeros((0, len(self._decisions)))
        self.limits, self.tangent = np.zeros(0), np.zeros(0, dtype=bool)

    @cached_property
    def _oracles(self) -> dict[bool, ScenarioCuts]:
        """By whether they give tangents. The transport model's cuts always hold, so go first."""
        problem, oracles = self._landscape.problem, {}
        has_variable_susceptance, no_loss = growing_lines(problem)[0].any(), Pricing(np.zeros(3))
        # A device may read the flows of the lines that transport would replace.
        if not (has_variable_susceptance and problem.devices):
            oracles[False] = ScenarioCuts(ConvexProblem(problem, no_loss), RelaxedRows.ONE_SIDED)
        if has_variable_susceptance:
            oracles[True] = ScenarioCuts(
                ConvexProblem(problem, no_loss, relax=False), RelaxedRows.ALL
            )
        return oracles

    def learn(self, sizes: Tensor, rows: Array) -> float:
        """Cut off a point at which these scenarios have no dispatch.

        Returns how far outside it lies, in scales; zero if no capacity is to blame.
        """
        at = sizes.numpy()
        for tangent, oracle in self._oracles.items():
            solved = oracle.violation(at, rows)
            inward = self._landscape.inward(sizes, torch.from_numpy(solved.slope)).numpy()
            useful = (solved.broken > 0) & (np.abs(inward).max(axis=1) > 1e-9)
            length = np.linalg.norm(solved.slope[useful] * self._decisions.scale, axis=1)
            depth = solved.broken[useful] / length
            if len(deepest := np.argsort(-depth, kind="stable")[:_NEW_CUTS]):
                normals = (solved.slope[useful] / length[:, None])[deepest]
                self.normals = np.vstack([self.normals, normals])
                self.limits = np.append(self.limits, normals @ at - depth[deepest])
                self.tangent = np.append(self.tangent, [tangent] * len(deepest))
                self._keep(np.arange(len(self.limits))[-_MOST_CUTS:])
                return float(depth.max())
        return 0.0

    def _keep(self, which: Array) -> None:
        self.normals, self.limits = self.normals[which], self.limits[which]
        self.tangent = self.tangent[which]

    def forget_tangents(self) -> None:
        """Drop the cuts that held only near where they were found."""
        self._keep(~self.tangent)

    def rows(self, inside: float) -> tuple[Array, Array]:
        """The grid's own limits, then the cuts moved so many scales inwards."""
        own = self._decisions.limits
        return np.vstack([own.normals, self.normals]), np.append(own.most, self.limits - inside)

    def projected(self, sizes: Tensor, moved: float, freedom: Array | float = 1.0) -> Tensor:
        """The nearest point inside the bounds, the grid's limits and the cuts.

        Args:
            moved: The length of the step that led here, in scales.
            freedom: How freely each asset moves, relative to its scale.
        """
        decisions, at = self._decisions, sizes.numpy(force=True)
        for inside in (_INSIDE * moved + _LEAST_INSIDE, _LEAST_INSIDE, 0.0):
            normals, most = self.rows(inside)
            edge = Limits(("",) * len(most), normals, most, decisions.scale)
            with contextlib.suppress(GridError):
                found = edge.nearest(at, decisions.lower, decisions.upper, freedom)
                return torch.from_numpy(decisions.projected(found))
        self.forget_tangents()
        return torch.from_numpy(decisions.allowed(at))

    def restore(self, sizes: Tensor) -> Candidate:
        """Evaluate ``sizes``, or if they are infeasible a point near them that may not be."""
        landscape, freedom, depth = self._landscape, self._decisions.cheapness, 0.0
        for attempt in range(_ATTEMPTS):
            point = landscape.survey(sizes)
            if math.isfinite(point.figures.objective) or not len(landscape.unsolved):
                break
            # No cut is found so near the edge that only the solver fails. Keep the last depth then.
            depth = self.learn(sizes, landscape.unsolved) or depth
            # The cuts lie outside the true edge, so go beyond them, further each time.
            beyond = depth * _FIRST_OVERSHOOT * _GROWTH**attempt
            before, sizes = sizes, self.projected(sizes, beyond, freedom)
            if torch.equal(before, sizes) and not depth:
                break
        return point

    def start_from(self, sizes: Tensor) -> Candidate:
        """A feasible point, near ``sizes`` if possible, or an error that says why none is."""
        landscape, decisions = self._landscape, self._decisions
        point = nearest = self.restore(torch.from_numpy(decisions.allowed(sizes.numpy())))
        if math.isinf(point.figures.objective):
            # More of everything, from a quarter of each asset's scale to a thousand times it.
            larger = [sizes.numpy() + 4.0**step * decisions.scale for step in range(-1, 6)]
            point = landscape.best_of([torch.from_numpy(decisions.allowed(at)) for at in larger])
            if math.isinf(point.figures.objective):
                raise landscape.problem.infeasibility(nearest.sizes.numpy())
        return point

    def state_dict(self) -> dict[str, Any]:
        """What a checkpoint keeps."""
        return {"normals": self.normals, "limits": self.limits, "tangent": self.tangent}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Continue from :meth:`state_dict`."""
        self.normals, self.limits = state["normals"], state["limits"]
        self.tangent = state["tangent"]
