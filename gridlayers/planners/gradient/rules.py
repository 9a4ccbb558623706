"""Step rules: how a gradient moves the capacities."""

from collections.abc import Callable, Iterable
from functools import partial
from statistics import fmean
from typing import Any

from torch import Tensor
from torch.optim import LBFGS, SGD, Adam, Optimizer

from gridlayers.errors import GridError
from gridlayers.grid.table import Array
from gridlayers.planners.gradient.settings import Settings
from gridlayers.problem.capacities import Box, freedom

OptimizerLike = str | type[Optimizer] | Callable[[Iterable[Tensor]], Optimizer] | None

# The share of its first step size that is left at the end of a cycle.
_LAST_SHARE = 0.003


class StepRule:
    """Steps with the optimiser that a factory makes, as a hand-written training loop would.

    Attributes:
        anneals: Whether the step size and the smoothing fall in cycles.
        unit: What the objective is divided by; set at the first step after each restart.
    """

    anneals = False

    def __init__(self, box: Box, make: Callable[[list[Tensor]], Any], name: str) -> None:
        self.box, self._make, self.name = box, make, name
        self.restart()

    def restart(self) -> None:
        """Forget all earlier steps."""
        self.optimizer, self.unit = self._make([self.box.change]), 0.0
        if not isinstance(self.optimizer, Optimizer):
            raise GridError(f"optimizer gave {self.optimizer!r}, not a torch.optim.Optimizer")
        self._first_rates = [group.get("lr", 0.0) for group in self.optimizer.param_groups]

    def pace(self, cycles: float) -> float:
        """Set the step size for this many cycles into the run; return its share of the first."""
        if not self.anneals:
            return 1.0
        # The first cycle's long steps find the region of an optimum; later ones refine it.
        cycle, progress = divmod(cycles, 1)
        share = (_LAST_SHARE + (1 - _LAST_SHARE) * (1 - progress) ** 2) / (1 + 4 * cycle)
        for group, first in zip(self.optimizer.param_groups, self._first_rates, strict=True):
            group["lr"] = first * share
        return share

    def offer(self, objective: float, gradient: Tensor, inward: Tensor) -> Tensor:
        """Give the optimiser a gradient in $/h per MW, and return the objective as it sees it."""
        # A line search must not count on moves that the projection will undo.
        used = inward if isinstance(self.optimizer, LBFGS) else gradient
        self.unit = self.unit or self._unit(inward * self.box.scale)
        self.box.change.grad = self._direction(used * self.box.scale, inward * self.box.scale)
        return gradient.new_tensor(objective / (self.unit or 1.0))

    def freedom(self) -> Array:
        """How freely the optimiser moves each asset, relative to its scale."""
        return freedom(self.box.mean_squares(self.optimizer))

    def _unit(self, inward: Tensor) -> float:
        return 1.0

    def _direction(self, gradient: Tensor, inward: Tensor) -> Tensor:
        return gradient / (self.unit or 1.0)

    def state_dict(self) -> dict[str, Any]:
        """What a checkpoint keeps."""
        return {"optimizer": self.optimizer.state_dict(), "unit": self.unit}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Continue from :meth:`state_dict`."""
        self.optimizer.load_state_dict(state["optimizer"])
        self.unit = state["unit"]


class _Scaled(StepRule):
    """Scales the objective so that the first gradient's largest entry is one, on any grid."""

    def _unit(self, inward: Tensor) -> float:
        return float(inward.abs().max())


class _Annealed(StepRule):
    """Divides each gradient by the mean length of the last ``window`` of them.

    Where load is shed the gradient is hundreds of times longer than elsewhere, and one such step
    would fill an optimiser's memory and halt it. With minibatches the window spans epochs, so that
    a rare day of shedding still outweighs the others.
    """

    anneals = True

    def __init__(
        self, box: Box, make: Callable[[list[Tensor]], Any], name: str, window: int
    ) -> None:
        self._window = window
        super().__init__(box, make, name)

    def restart(self) -> None:
        super().restart()
        self._lengths: list[float] = []

    def _direction(self, gradient: Tensor, inward: Tensor) -> Tensor:
        self._lengths = [*self._lengths, float(inward.norm())][-self._window :]
        return gradient / (fmean(self._lengths) or 1.0)

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {"lengths": self._lengths}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        self._lengths = state["lengths"]


class _Plain(StepRule):
    """Projected gradient descent in MW, with a constant step."""

    def __init__(self, box: Box, lr: float | None) -> None:
        super().__init__(box, lambda parameters: SGD(parameters, lr=lr or 1.0), f"descent, {lr}")
        self._given = lr is not None

    def _unit(self, inward: Tensor) -> float:
        """Unless the step is given, the first moves no asset by over a tenth of its scale."""
        return 1.0 if self._given else 10 * float((inward / self.box.scale**2).abs().max())

    def _direction(self, gradient: Tensor, inward: Tensor) -> Tensor:
        return gradient / self.box.scale**2 / (self.unit or 1.0)

    def freedom(self) -> Array:
        return 1 / self.box.scale.numpy()


def choose_rule(box: Box, optimizer: Any, lr: float | None, settings: Settings) -> StepRule:
    """The rule for ``gl.plan``'s ``optimizer`` and ``lr``."""
    window = 1 if settings.full_batch else max(2 * settings.scenarios // settings.batch_size, 10)
    if optimizer is None:
        # A step is in scales, and shorter where minibatches make it noisy. Gradients change by
        # orders of magnitude as shedding ends, so Adam's memory is short and its floor low.
        rate = lr or (1.0 if settings.full_batch else 0.3)
        adam = partial(Adam, lr=rate, betas=(0.9, 0.99), eps=1e-12)
        return _Annealed(box, adam, f"default, {rate}", window)
    if optimizer == "gradient_descent":
        return _Plain(box, lr)
    if optimizer is LBFGS:
        options: dict[str, Any] = {"lr": lr or 1.0, "max_iter": 5, "max_eval": 25}
        options["line_search_fn"] = "strong_wolfe"
        return _Scaled(box, lambda p: LBFGS(p, **options), f"LBFGS, {lr}")
    if isinstance(optimizer, type) and issubclass(optimizer, Optimizer):
        make: Any = optimizer
        return _Annealed(box, partial(make, lr=lr or 0.1), f"{optimizer.__name__}, {lr}", window)
    if not callable(optimizer):
        raise GridError(
            f"optimizer is {optimizer!r}; it must be None, 'gradient_descent', a torch.optim "
            "class, or a function from parameters to an optimiser"
        )
    if lr is not None:
        raise GridError("lr has no effect on an optimiser that a function makes; set it there")
    rule = StepRule(box, optimizer, "")
    rule.name = f"{type(rule.optimizer).__name__}, {rule.optimizer.defaults}"
    return rule
