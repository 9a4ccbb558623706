"""A test of convergence for an objective with kinks, where the gradient never vanishes.

Where the objective is convex, the tangent at each recent step lies below it. The greatest of those
tangents, a *bundle* model, then shows the most that any nearby point can gain on the best one.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from gridlayers.grid.table import Array
from gridlayers.planners.gradient.feasibility import Feasibility
from gridlayers.problem.decisions import Decisions
from gridlayers.solvers.external import QP, solve_highs

# The tangents kept. Every pair of them is compared, and a checkpoint holds them all.
_LENGTH = 50


class Least(NamedTuple):
    """The model's least value, where it lies, and the rows whose tangents hold it up."""

    value: float
    sizes: Array
    support: Array


class Bundle:
    """The last exact evaluations. Each of the ``rows`` is an objective, sizes and a gradient."""

    def __init__(self, decisions: Decisions) -> None:
        self._decisions = decisions
        self.rows: Any = np.zeros((0, 1 + 2 * len(decisions)))

    def add(self, objective: float, sizes: Array, gradient: Array) -> None:
        """Take one more, and drop the oldest if there are too many."""
        self.rows = np.vstack([self.rows, np.r_[objective, sizes, gradient]])[-_LENGTH:]

    def take_unbuilt(self, rows: Array) -> Array:
        """Remove those of ``rows`` at which some asset is unbuilt, and return their sizes."""
        points = self.rows[rows, 1 : 1 + len(self._decisions)]
        unbuilt = ((points == 0) & (self._decisions.upper > 0)).any(axis=1)
        self.rows = np.delete(self.rows, rows[unbuilt], axis=0)
        return points[unbuilt]

    def least(self, centre: Array, edge: Feasibility, error: float) -> Least | None:
        """The model's least value within one scale of ``centre``, and where it lies.

        None if some tangent is more than ``error`` above an evaluation, so that there is no model.
        """
        decisions, scale = self._decisions, self._decisions.scale
        values, (points, gradients) = self.rows[:, 0], np.split(self.rows[:, 1:], 2, axis=1)
        heights = values + ((centre - points) * gradients).sum(axis=1)
        if (
            not len(values)
            or (heights + (points - centre) @ gradients.T > values[:, None] + error).any()
        ):
            return None
        # The variables are the step in scales, and the model's rise in units of the error.
        top, count, (normals, most) = heights.max(), len(centre), edge.rows(1e-7)
        A = np.block(
            [
                [gradients * scale / error, -np.ones((len(values), 1))],
                [normals * scale, np.zeros((len(most), 1))],
            ]
        )
        b = np.append((top - heights) / error, most - normals @ centre)
        low = np.append(((decisions.lower - centre) / scale).clip(min=-1), -np.inf)
        high = np.append(((decisions.upper - centre) / scale).clip(max=1), np.inf)
        cost = 1.0 * (np.arange(count + 1) == count)
        found = solve_highs(QP(cost, sp.csr_array(A), np.full(len(b), -np.inf), b, low, high))
        if found.outcome != "solved":
            return None
        at = decisions.snapped(centre + scale * found.x[:count], 1e-8 * scale)
        support = np.flatnonzero(found.yu[: len(values)] > 0)
        return Least(float(top + error * found.x[count]), at, support)
