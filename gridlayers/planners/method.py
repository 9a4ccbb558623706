"""What a run asks of a search, and what the two searches of a convex problem have in common."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import torch

from gridlayers.expansion.prices import Multipliers
from gridlayers.grid.table import Array
from gridlayers.planners.certificate import Certificate
from gridlayers.problem.landscape import Candidate
from gridlayers.problem.problem import Figures, Problem

GAP = 1e-3
_INTERVAL = 5


class Method(ABC):
    """A search that advances a step at a time, and whose state can be saved between steps.

    Attributes:
        best: The best plan so far; its objective is infinite if there is none.
        reason: Why it has stopped; None while it runs.
        steps: The most that it will take, if that is known.
        room_for_layer: Whether the layer may be built before it begins.
    """

    name: str
    best: Candidate
    history: list[float]
    reason: str | None
    steps: int | None
    room_for_layer = True

    @abstractmethod
    def options(self) -> dict[str, Any]:
        """All that decides its course, besides the problem and the start."""

    @abstractmethod
    def begin(self, sizes: Array) -> None:
        """Start from these capacities, which the plan will be no worse than."""

    @abstractmethod
    def advance(self) -> bool:
        """Take a step, and say whether a checkpoint is due."""

    @abstractmethod
    def wind_up(self, quickly: bool) -> None:
        """Make :attr:`best` as good as the steps so far allow, because no more will be taken."""

    @abstractmethod
    def state_dict(self) -> dict[str, Any]:
        """All that the rest of the run depends on. Every rank must call this."""

    @abstractmethod
    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Continue from :meth:`state_dict`."""

    @abstractmethod
    def reproduces(self) -> bool:
        """Whether the problem still gives the objective that the loaded state holds."""

    def standing(self) -> list[str]:
        """What a progress bar should say besides the best objective and the bound."""
        return []

    def targets(self) -> list[dict[str, Any]]:
        """The rows of ``Plan.targets`` for :attr:`best`."""
        return []


class ConvexMethod(Method):
    """A search that proves its own bound. Its plan is evaluated by the layer, as any other is.

    Args:
        steps: The most iterations or passes to make.
        interval: Those between checkpoints.
    """

    def __init__(
        self, problem: Problem, certificate: Certificate, steps: int | None, interval: int | None
    ) -> None:
        self._problem, self._certificate = problem, certificate
        self.steps, self._interval = steps, interval or _INTERVAL
        self._gap = GAP if certificate.gap is None else certificate.gap
        self.best = Candidate(torch.tensor(problem.decisions.start), Figures())
        self.history, self.reason = [], None
        certificate.wanted = False

    def options(self) -> dict[str, Any]:
        return {"steps": self.steps}

    @abstractmethod
    def multipliers(self) -> Multipliers | None:
        """The dual solution that proves the bound; None if there is none yet."""

    @property
    def _due(self) -> bool:
        return self.reason is not None or len(self.history) % self._interval == 0

    def _better(self, best: Candidate, sizes: Array) -> Candidate:
        """These capacities with the layer's figures, unless they are no better than ``best``."""
        problem, decisions = self._problem, self._problem.decisions
        unbuilt = decisions.allowed(decisions.start)
        if np.array_equal(sizes := decisions.allowed(sizes), decisions.start):
            figures = problem.baseline
        else:
            if any(np.array_equal(best.sizes, at) for at in (decisions.start, unbuilt)):
                problem.layer._forget_solutions()  # They were of a very different grid.
            (figures,) = problem.evaluate([decisions.capacities(sizes)])
        improves = figures.objective < best.figures.objective
        return Candidate(torch.tensor(sizes), figures) if improves else best
