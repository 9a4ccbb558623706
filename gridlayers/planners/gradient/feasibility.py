"""Finds the way back when capacities leave a scenario without a dispatch."""

import math
from functools import cached_property

import cvxpy as cp
import numpy as np
import torch
from torch import Tensor

from gridlayers.grid.table import Array
from gridlayers.layer.custom import DispatchModel
from gridlayers.layer.dispatch import Dispatch
from gridlayers.losses.algebra import hourly_mean
from gridlayers.problem.landscape import Landscape, Point
from gridlayers.problem.problem import Problem

# An imbalance costs this many times the dearest marginal cost, so it is the last resort.
_PENALTY = 100.0
_ATTEMPTS = 30


def _allow_imbalance(model: DispatchModel) -> None:
    grid = model.grid
    plants = grid.generators
    price = _PENALTY * max(np.abs(plants.marginal_cost).max(initial=1.0), grid.shed_cost or 0.0)
    for name, sign in (("_deficit", 1), ("_surplus", -1)):
        power = cp.Variable((model.periods, len(grid.buses)), name=name)
        model.constrain(name, power >= 0)
        model.inject(grid.buses.name, sign * power)
        model.add_cost(price * power)


def _imbalance(dispatch: Dispatch) -> Tensor:
    return hourly_mean(dispatch.values["_deficit"] + dispatch.values["_surplus"], dispatch).sum(-1)


class Feasibility:
    """Measures infeasibility as the MW by which the buses would have to be out of balance."""

    def __init__(self, landscape: Landscape) -> None:
        self._landscape = landscape

    @cached_property
    def _elastic(self) -> Landscape:
        real = self._landscape.problem
        problem = Problem(
            real.grid,
            _imbalance,
            real.scenarios,
            real.expand,
            solver=real.solver,
            devices=(*real.devices, _allow_imbalance),
            ranks=real.ranks,
        )
        elastic = Landscape(problem)
        elastic.box.cost.zero_()
        return elastic

    def violation(self, sizes: Tensor, rows: Array) -> tuple[float, Tensor] | None:
        """The imbalance of these scenarios and its gradient; None if no capacity would help."""
        self._elastic.problem.layer.reset_warm_starts()
        imbalance, gradient, _ = self._elastic.slope(sizes, rows)
        useful = self._landscape.inward(sizes, gradient).abs().max() > 1e-9
        return (imbalance, gradient) if useful and 0 < imbalance < math.inf else None

    def restore(self, sizes: Tensor) -> Point:
        """Evaluate ``sizes``, or if they are infeasible a point near them that may not be."""
        landscape = self._landscape
        for attempt in range(_ATTEMPTS):
            point = landscape.survey(sizes)
            if math.isfinite(point.figures.objective):
                break
            violation = self.violation(sizes, landscape.unsolved)
            if violation is None:
                break
            # Polyak's step would just reach the linearised edge; go beyond it, ever more boldly.
            direction = landscape.inward(sizes, violation[1]) * landscape.box.scale**2
            length = violation[0] / float(direction @ violation[1]) * (1 + 0.02 * 1.3**attempt)
            sizes = landscape.projected(sizes - length * direction)
        return point

    def start_from(self, sizes: Tensor) -> Point:
        """A feasible point, near ``sizes`` if possible, or an error that says why none is."""
        landscape, point = self._landscape, self.restore(sizes)
        if math.isinf(point.figures.objective):
            steps = 4.0 ** torch.arange(-1, 6)
            larger = [landscape.projected(sizes + step * landscape.box.scale) for step in steps]
            point = landscape.best_of(larger)
            if math.isinf(point.figures.objective):
                error = landscape.problem.failure(landscape.capacities(larger[-1]))
                raise type(error)(
                    f"no capacities were found that make every scenario feasible. "
                    f"With the free assets built far out, {error}"
                )
        return point
