"""The objective as a function of one vector: the free assets' capacities."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from gridlayers.errors import DispatchError, GridError
from gridlayers.grid.table import Array
from gridlayers.problem.capacities import Box
from gridlayers.problem.problem import Figures, Problem


class Candidate(NamedTuple):
    """The free assets' capacities, and what they achieve on all scenarios."""

    sizes: Tensor
    figures: Figures


class Slope(NamedTuple):
    """The objective and its gradient ($/h per MW) as a batch of scenarios estimates them.

    Attributes:
        values: The batch's :meth:`Problem.values`. If any is NaN, the objective is infinite.
    """

    objective: float
    gradient: Tensor
    values: Tensor


class Landscape:
    """Values and gradients of a problem's objective.

    Attributes:
        box: The free assets of all kinds.
        removable: Which of them are lines that may be left unbuilt.
        latest: The latest values of every scenario. A CVaR compares a minibatch with them.
        unsolved: The scenarios that the last survey found infeasible.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, self.box = problem, Box(problem.decisions)
        self.capacities = problem.decisions.capacities
        self.removable = torch.from_numpy(problem.decisions.removable)
        self.compares_scenarios = problem.compares_scenarios
        self.latest = torch.zeros(len(problem.weight), len(problem.terms) + 3, dtype=torch.float64)
        self.unsolved = np.arange(0)

    def projected(self, sizes: Tensor) -> Tensor:
        """``sizes`` within their bounds, and without slivers of lines."""
        return torch.from_numpy(self.problem.decisions.projected(sizes.numpy(force=True)))

    def inward(self, sizes: Tensor, gradient: Tensor) -> Tensor:
        """The gradient without the parts that would lead a descent out of the bounds."""
        blocked = torch.where(gradient > 0, sizes <= self.box.lower, sizes >= self.box.upper)
        return gradient.masked_fill(blocked, 0.0)

    def best_of(self, candidates: list[Tensor]) -> Candidate:
        """The candidate with the least exact objective; the first of equals."""
        figures = self.problem.evaluate([self.capacities(sizes) for sizes in candidates])
        return min(map(Candidate, candidates, figures), key=lambda point: point.figures.objective)

    def survey(self, sizes: Tensor) -> Candidate:
        """Evaluate ``sizes`` exactly, and keep the scenarios' values."""
        capacities = self.capacities(sizes)
        unchanged = torch.equal(sizes, self.box.origin)
        values = (
            self.problem.start_values if unchanged else next(self.problem.tabulate([capacities]))
        )
        self.latest = torch.where(values.isnan(), self.latest, values)
        self.unsolved = np.flatnonzero(values.isnan().any(dim=1))
        return Candidate(sizes, self.problem.figures(capacities, values))

    def slope(self, sizes: Tensor, rows: Array) -> Slope:
        """Dispatch the scenarios in ``rows``, a piece at a time, and differentiate."""
        problem, leaf = self.problem, sizes.detach().requires_grad_()
        pieces = problem.own_pieces(len(rows))

        def values_of(piece: slice) -> Tensor:
            batch = problem.scenarios.batch(rows[piece])
            return problem.values(problem.layer(batch, self.capacities(leaf)))

        kept: list[Tensor] = []
        if self.compares_scenarios:
            # Each scenario's weight in the gradient depends on the values of all the others.
            with torch.set_grad_enabled(len(pieces) == 1):
                kept = [values_of(piece) for piece in pieces]
            values = problem.joined(kept)
            self.latest[rows] = torch.where(values.isnan(), self.latest[rows], values)
        sensitivities, found = self._sensitivities(rows), []
        gradient, failure = torch.zeros_like(sizes), ""
        for index, piece in enumerate(pieces):
            if len(kept) > 1 and not sensitivities[piece].any():
                found.append(kept[index])
                continue
            values = kept[0] if len(kept) == 1 else values_of(piece)
            found.append(values.detach())
            try:
                gradient += self._backward(values, leaf, sensitivities[piece], rows[piece])
            except DispatchError as error:
                failure = str(error)
        return self._combined(sizes, rows, self._summed(gradient, failure), problem.joined(found))

    def _backward(self, values: Tensor, leaf: Tensor, sensitivities: Tensor, rows: Array) -> Tensor:
        if values.requires_grad:
            return torch.autograd.grad(values, leaf, sensitivities, materialize_grads=True)[0]
        if self.problem.terms and self._dispatch_has_gradient(leaf, rows):
            raise GridError(
                f"the loss {self.problem.loss!r} has no gradient; compute it from the dispatch "
                "with torch operations, without detach, item or numpy"
            )
        return torch.zeros_like(leaf)

    def _summed(self, gradient: Tensor, failure: str) -> Tensor:
        """The ranks' gradients and that of investment. One rank's failure is raised on all."""
        parts, failures = zip(*self.problem.ranks.gather((gradient.numpy(), failure)), strict=True)
        if any(failures):
            raise DispatchError(max(failures))
        # Rounding hides the order of the sum, so that any number of ranks takes the same steps.
        return (self.box.cost + torch.from_numpy(np.sum(parts, axis=0))).float().double()

    def _dispatch_has_gradient(self, sizes: Tensor, rows: Array) -> bool:
        """False where no free asset enters the model, as with a line that has no limit."""
        capacities = self.capacities(sizes.detach().requires_grad_())
        return self.problem.layer(self.problem.scenarios.batch(rows), capacities).cost.requires_grad

    def _sensitivities(self, rows: Array) -> Tensor:
        """The derivative of the loss by each of the batch's values, unbiased over batches."""
        if self.compares_scenarios:
            values, weight = self.latest.clone(), self.problem.weight
        else:
            values, weight = self.latest[rows], self.problem.weight[rows]
        loss = self.problem.reduce(values.requires_grad_(), weight) + 0 * values.sum()
        (slopes,) = torch.autograd.grad(loss, values)
        return slopes[rows] * len(values) / len(rows) if self.compares_scenarios else slopes

    def _combined(self, sizes: Tensor, rows: Array, total: Tensor, values: Tensor) -> Slope:
        problem = self.problem
        if values.isnan().any():
            return Slope(math.inf, total, values)
        if not total.isfinite().all():
            raise GridError(f"the gradient of the loss {problem.loss!r} is not finite")
        if self.compares_scenarios:
            loss = problem.reduce(self.latest, problem.weight)
        else:
            loss = problem.reduce(values, problem.weight[rows])
        return Slope(float(self.box.cost @ (sizes - self.box.origin) + loss), total, values)
