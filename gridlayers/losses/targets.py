"""Targets in an objective: investment as a loss, and the augmented Lagrangian."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gridlayers.errors import GridError
from gridlayers.layer.dispatch import Dispatch
from gridlayers.losses.algebra import Loss, Target
from gridlayers.names import stable_name
from gridlayers.solvers.precision import PortableModule

# Missing a target by a tenth of its size first moves its multiplier by about its own size.
STIFFNESS = 10.0
# A training loop takes this share of the multipliers' step at each of its own, so that the
# capacities have time to answer.
_DUAL_STEP = 0.02


@stable_name
class InvestmentLoss(Loss):
    """The capital cost of the capacities above the grid's starting ones, in $/h.

    It is for targets, such as a budget. ``gl.plan`` counts investment in its objective anyway.

    Example:
        >>> import gridlayers as gl
        >>> gas = gl.Generators("gas", bus="a", marginal_cost=50, extendable=True, capital_cost=10)
        >>> grid = gl.Grid(["a"], generators=gas, loads=gl.Loads("town", bus="a", demand=60))
        >>> round(gl.InvestmentLoss()(gl.DispatchLayer(grid)({}, {"generators": [70.0]})).item())
        700
    """

    def per_scenario(self, dispatch: Dispatch) -> Tensor:
        grid, total = dispatch.grid, torch.zeros_like(dispatch.cost)
        for kind, table in grid.assets.items():
            if len(rows := np.flatnonzero(table.expandable & np.isfinite(table.start))):
                added = dispatch.capacities[kind][..., rows] - total.new_tensor(table.start[rows])
                total = total + added @ total.new_tensor(grid._hourly_capital_cost(kind)[rows])
        return total


def as_targets(given: Any) -> tuple[Target, ...]:
    """One target or several, or an error that shows how to write one."""
    several = isinstance(given, Iterable) and not isinstance(given, str)
    targets = tuple(given) if several else () if given is None else (given,)
    for each in targets:
        if not isinstance(each, Target):
            raise GridError(f"{each!r} is no target; write one such as gl.EmissionsLoss() <= 6000")
    return targets


def augmentation(excess: Tensor, multipliers: Tensor, penalties: Tensor) -> Tensor:
    """What Rockafellar's augmented Lagrangian adds to an objective, for ``excess <= 0``.

    With ``g``, ``m`` and ``r`` for the arguments, it is ``(max(m + r g, 0)^2 - m^2) / (2 r)``.
    """
    held = torch.maximum(excess, -multipliers / penalties)
    return (held * (multipliers + penalties * held / 2)).sum()


@stable_name
class AugmentedLagrangian(PortableModule):
    """Holds a training loop to targets. Minimise ``lagrangian(objective, dispatch)``.

    In training mode each call also moves the multipliers, as batch normalisation moves its means.
    The targets are met as the learning rate falls to zero.

    Args:
        targets: Such as ``[gl.EmissionsLoss() <= 6000]``.

    Attributes:
        multipliers: For each target, what easing it by one unit would take off the objective.

    Example:
        >>> import gridlayers as gl
        >>> grid = gl.cases.garver()
        >>> capacities, layer = gl.Capacities(grid), gl.DispatchLayer(grid)
        >>> lagrangian = gl.AugmentedLagrangian([gl.ShedLoss() <= 10])
        >>> dispatch = layer({}, capacities())
        >>> lagrangian(capacities.investment_cost() + dispatch.cost, dispatch).backward()
        >>> bool(lagrangian.multipliers > 0)
        True
    """

    multipliers: Tensor
    scales: Tensor

    def __init__(self, targets: Target | Iterable[Target]) -> None:
        super().__init__()
        self.targets = as_targets(targets)
        if not self.targets:
            raise GridError("give at least one target, such as gl.EmissionsLoss() <= 6000")
        self.losses = torch.nn.ModuleList(target.loss for target in self.targets)
        sizes = torch.tensor([abs(target.limit) for target in self.targets], dtype=torch.float64)
        self.register_buffer("multipliers", torch.zeros_like(sizes))
        self.register_buffer("scales", sizes)

    def forward(self, objective: Tensor, dispatch: Dispatch) -> Tensor:
        """``objective``, one number, plus the terms of the targets on this dispatch."""
        if objective.numel() != 1:
            raise GridError(f"the objective has shape {list(objective.shape)}; give one number")
        excess = torch.stack([each.excess(each.loss(dispatch)) for each in self.targets])
        with torch.no_grad():
            # A limit of zero has no size, so it takes that of the first miss.
            self.scales.copy_(self.scales.where(self.scales > 0, excess.relu().to(self.scales)))
            scales, multipliers = self.scales.to(excess), self.multipliers.to(excess, copy=True)
            size = objective.abs().where(objective != 0, 1.0).reshape(())
            penalties = STIFFNESS * size / scales.where(scales > 0, 1.0) ** 2
            if self.training:
                self.multipliers.copy_((multipliers + _DUAL_STEP * penalties * excess).relu())
        return objective + augmentation(excess, multipliers, penalties)

    def extra_repr(self) -> str:
        return ", ".join(map(repr, self.targets))
