"""The algebra of losses, and the losses on cost, emissions and shedding."""

import dataclasses
import math
import re
import warnings
from collections.abc import Callable, Iterable
from numbers import Real
from typing import Any, Literal

import torch
from torch import Tensor, nn

from gridlayers.errors import GridError, GridWarning
from gridlayers.grid.grid import Grid
from gridlayers.layer.dispatch import Dispatch, LazyTensors
from gridlayers.names import stable_name
from gridlayers.solvers.autograd.transforms import capturing, everywhere
from gridlayers.solvers.precision import PortableModule, moved

LossLike = Callable[[Dispatch], Tensor]
Portfolio = dict[str, tuple[str, ...]]


@stable_name
class Loss(PortableModule):
    """A function from a :class:`Dispatch` to one number. Losses add, subtract and scale.

    ``loss <= 6000`` and ``loss >= 0`` give a :class:`Target`.

    To write one, define :meth:`per_scenario`. Calling the loss then gives the batch's mean of
    weight times value; the solved scenarios share the weight of any that are not.

    Example:
        >>> import gridlayers as gl
        >>> class PeakPrice(gl.Loss):
        ...     def per_scenario(self, dispatch):
        ...         return dispatch.price.amax(dim=(-2, -1))
        >>> gl.CostLoss() + 10 * PeakPrice()
        CostLoss() + 10 * PeakPrice()
    """

    __array_ufunc__ = None  # makes a NumPy number on the left defer to the operators below

    def per_scenario(self, dispatch: Dispatch) -> Tensor:
        """The unweighted loss of each scenario, shaped like ``dispatch.cost``."""
        return FunctionLoss(self).per_scenario(dispatch)

    def forward(self, dispatch: Dispatch) -> Tensor:
        """The loss of the batch, a scalar."""
        if type(self).per_scenario is Loss.per_scenario:
            raise NotImplementedError(f"{type(self).__name__} must define per_scenario")
        return self._of_batch(self._values(dispatch), dispatch)

    def _values(self, dispatch: Dispatch) -> Tensor:
        """What :meth:`_reduce` needs of each scenario."""
        values = self.per_scenario(dispatch)
        if values.shape != dispatch.cost.shape:
            raise GridError(
                f"{type(self).__name__}.per_scenario gave shape {list(values.shape)}; "
                f"expected {list(dispatch.cost.shape)}, one value for each scenario"
            )
        return values

    def _reduce(self, values: Tensor, weight: Tensor) -> Tensor:
        """The loss of scenarios with these ``[B]`` values and weights."""
        return (weight * values).mean()

    def _of_batch(self, values: Tensor, dispatch: Dispatch) -> Tensor:
        weight, solved = dispatch.weight, dispatch.solved
        if not solved.ndim:
            values, weight, solved = values[None], weight[None], solved[None]
        if not capturing() and everywhere(solved):
            return self._reduce(values, weight)
        kept = weight * solved
        total = kept.sum()
        if not (capturing() or everywhere(total[None] > 0)):
            warnings.warn(
                "no scenario of the batch was solved, so its loss is zero and means nothing",
                GridWarning,
                stacklevel=2,
            )
        shared = kept * weight.sum() / total.where(total > 0, 1.0)
        return self._reduce(values.where(kept > 0, 0.0), shared.where(total > 0, 1.0))

    def _owned(self) -> Portfolio | None:
        """The assets of the investor whose loss this is; None for a planner's loss."""
        return None

    def __add__(self, other: "LossLike | int") -> "Loss":
        if isinstance(other, Real) and other == 0:  # where sum() starts
            return self
        return SumLoss([self, as_loss(other)]) if callable(other) else NotImplemented

    def __radd__(self, other: "LossLike | int") -> "Loss":
        return as_loss(other) + self if callable(other) else self.__add__(other)

    def __sub__(self, other: LossLike) -> "Loss":
        return self + -as_loss(other) if callable(other) else NotImplemented

    def __rsub__(self, other: "LossLike | int") -> "Loss":
        return (-self).__radd__(other)

    def __mul__(self, factor: float | Tensor) -> "Loss":
        return ScaledLoss(self, factor) if isinstance(factor, Real | Tensor) else NotImplemented

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> "Loss":
        return self * (1 / float(divisor)) if isinstance(divisor, Real) else NotImplemented

    def __neg__(self) -> "Loss":
        return self * -1.0

    def __le__(self, limit: float | Tensor) -> "Target":
        return Target(self, "<=", limit)

    def __ge__(self, limit: float | Tensor) -> "Target":
        return Target(self, ">=", limit)


@stable_name
class Target:
    """A limit on a loss over all scenarios, in the market as it is. ``loss <= limit`` makes one.

    Args:
        loss: A :class:`Loss`, or any function of a dispatch.
        sense, limit: ``"<="`` or ``">="``, and a number in the loss's unit.

    Example:
        >>> import gridlayers as gl
        >>> gl.EmissionsLoss() <= 6000
        EmissionsLoss() <= 6000
    """

    def __init__(self, loss: LossLike, sense: Literal["<=", ">="], limit: float | Tensor) -> None:
        if sense not in ("<=", ">="):
            raise GridError(f"sense is {sense!r}; it must be '<=' or '>='")
        number = limit.item() if isinstance(limit, Tensor) and limit.numel() == 1 else limit
        if not isinstance(number, Real) or not math.isfinite(number):
            raise GridError(
                f"a target's limit must be one finite number, not {limit!r}. To compare two "
                "losses, write first - second <= 0"
            )
        self.loss: Loss = as_loss(loss)
        self.sense: str = sense
        self.limit: float = float(number)

    @property
    def sign(self) -> int:
        """1 for an upper limit, and -1 for a lower one."""
        return 1 if self.sense == "<=" else -1

    def excess(self, value: Tensor) -> Tensor:
        """By how much a value of the loss misses the target; negative if there is room."""
        return self.sign * (value - self.limit)

    def __bool__(self) -> bool:
        # Python would otherwise drop the first half of low <= loss <= high without a word.
        raise GridError(
            f"the target {self!r} is neither true nor false. For a range, give two targets: "
            "[loss >= low, loss <= high]"
        )

    def __repr__(self) -> str:
        name = re.sub(r" at 0x[0-9a-f]+", "", repr(self.loss))
        return f"{name} {self.sense} {self.limit:.15g}"


@stable_name
class ScaledLoss(Loss):
    """A loss times a number, which may be a tensor or a parameter."""

    def __init__(self, loss: Loss, factor: float | Tensor) -> None:
        super().__init__()
        given = factor.cpu() if isinstance(factor, Tensor) else factor
        number = torch.as_tensor(given, dtype=torch.float64, device="cpu")
        if number.ndim or not number.isfinite():
            raise GridError(f"a loss can be scaled only by one finite number, not by {factor}")
        self.loss, self.factor = loss, factor if isinstance(factor, Tensor) else float(factor)

    def per_scenario(self, dispatch: Dispatch) -> Tensor:
        return self._scaled(self.loss.per_scenario(dispatch))

    def forward(self, dispatch: Dispatch) -> Tensor:
        return self._scaled(self.loss(dispatch))

    def _scaled(self, values: Tensor) -> Tensor:
        factor = self.factor
        return (moved(factor, values.device) if isinstance(factor, Tensor) else factor) * values

    def _number(self) -> float:
        return self.factor.item() if isinstance(self.factor, Tensor) else self.factor

    def __repr__(self) -> str:
        inner = f"({self.loss!r})" if isinstance(self.loss, SumLoss) else repr(self.loss)
        return f"{self._number():.15g} * {inner}"


@stable_name
class SumLoss(Loss):
    """A sum of losses."""

    def __init__(self, parts: Iterable[Loss]) -> None:
        super().__init__()
        nested = (part.parts if isinstance(part, SumLoss) else [part] for part in parts)
        self.parts: Any = nn.ModuleList(part for group in nested for part in group)

    def per_scenario(self, dispatch: Dispatch) -> Tensor:
        return torch.stack([part.per_scenario(dispatch) for part in self.parts]).sum(0)

    def forward(self, dispatch: Dispatch) -> Tensor:
        return torch.stack([part(dispatch) for part in self.parts]).sum()

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.parts))


@stable_name
class FunctionLoss(Loss):
    """Any function of a dispatch that gives one number, or one for each scenario."""

    def __init__(self, function: LossLike) -> None:
        super().__init__()
        self.function = function

    def _values(self, dispatch: Dispatch) -> Tensor:
        values = self.function(dispatch)
        if not isinstance(values, Tensor) or values.shape not in ((), dispatch.cost.shape):
            found = list(values.shape) if isinstance(values, Tensor) else type(values).__name__
            raise GridError(
                f"the loss {self!r} gave {found}; it must give a tensor of one number, "
                "or of one for each scenario"
            )
        return values

    def per_scenario(self, dispatch: Dispatch) -> Tensor:
        values = self._values(dispatch)
        if values.ndim or not dispatch.cost.ndim:
            return values
        rows = range(len(dispatch.cost))
        return torch.stack([self._values(_alone(dispatch, row)).reshape(()) for row in rows])

    def forward(self, dispatch: Dispatch) -> Tensor:
        values = self._values(dispatch)
        return self._of_batch(values, dispatch) if values.ndim else values

    def __repr__(self) -> str:
        return getattr(self.function, "__name__", type(self.function).__name__)


def _alone(dispatch: Dispatch, row: int) -> Dispatch:
    """One scenario of a batch, as a batch of one with weight 1."""
    part, changes = slice(row, row + 1), dict[str, Any]()
    for field in dataclasses.fields(dispatch):
        value: Any = getattr(dispatch, field.name)
        if isinstance(value, Tensor):
            changes[field.name] = value[part]
        elif field.name == "capacities":
            changes[field.name] = {k: v[row] if v.ndim == 2 else v for k, v in value.items()}
        elif field.name != "grid" and value is not None:
            changes[field.name] = LazyTensors(value, lambda k, of=value: of[k][part])  # type: ignore[misc]
    changes["weight"] = dispatch.weight.new_ones(1)
    return dataclasses.replace(dispatch, **changes)


def as_loss(loss: Any) -> Loss:
    """``loss`` itself, or a plain function wrapped as a :class:`Loss`."""
    if isinstance(loss, type):
        raise GridError(f"the loss is the class {loss.__name__}; write {loss.__name__}() instead")
    if not callable(loss):
        raise GridError(
            f"the loss must be one such as gl.CostLoss(), or a function of a Dispatch, not {loss!r}"
        )
    return loss if isinstance(loss, Loss) else FunctionLoss(loss)


def terms(loss: LossLike) -> list[tuple[float, Loss]]:
    """A loss as a flat weighted sum of elementary losses, without those of weight zero."""
    loss = as_loss(loss)
    if isinstance(loss, SumLoss):
        return [term for part in loss.parts for term in terms(part)]
    if isinstance(loss, ScaledLoss):
        factor = loss._number()
        return [(factor * weight, part) for weight, part in terms(loss.loss) if factor]
    # A subclass with a forward of its own need not be a mean over scenarios.
    opaque = type(loss).forward not in (Loss.forward, FunctionLoss.forward)
    return [(1.0, FunctionLoss(loss) if opaque else loss)]


def owned(loss: LossLike) -> Portfolio | None:
    """The assets of the investor who minimises ``loss``; None unless it is all profit."""
    portfolio: Portfolio = {}
    for weight, term in terms(loss):
        assets = term._owned()
        if assets is None or weight < 0:
            return None
        for kind, names in assets.items():
            portfolio[kind] = (*portfolio.get(kind, ()), *names)
    return portfolio or None


def hourly_mean(values: Tensor, dispatch: Dispatch) -> Tensor:
    """``[B, T, n]`` values averaged over the hours that the periods stand for, ``[B, n]``."""
    weight = dispatch.inputs["period_weight"]
    return (values * weight).sum(-2) / weight.sum(-2)


@stable_name
class CostLoss(Loss):
    """The cost of the dispatch in $/h, with shedding and without payments for emissions.

    At an ``emissions_price`` of ``p`` the market minimises ``CostLoss() + p * EmissionsLoss()``,
    and it is for that loss that planning is convex.

    Example:
        >>> import gridlayers as gl
        >>> gas = gl.Generators("gas", bus="a", capacity=100, marginal_cost=50)
        >>> grid = gl.Grid(["a"], generators=gas, loads=gl.Loads("town", bus="a", demand=60))
        >>> round(gl.CostLoss()(gl.DispatchLayer(grid)({})).item())
        3000
    """

    def per_scenario(self, dispatch: Dispatch) -> Tensor:
        return dispatch.cost


@stable_name
class EmissionsLoss(Loss):
    """Emissions in t/h; scale it by a weight in $/t.

    That changes how a dispatch is judged. The grid's ``emissions_price`` changes the dispatch.

    Example:
        >>> import gridlayers as gl
        >>> gas = gl.Generators("gas", bus="a", capacity=100, marginal_cost=50, emission_rate=0.4)
        >>> grid = gl.Grid(["a"], generators=gas, loads=gl.Loads("town", bus="a", demand=60))
        >>> round(gl.EmissionsLoss()(gl.DispatchLayer(grid)({})).item())
        24
    """

    def per_scenario(self, dispatch: Dispatch) -> Tensor:
        return dispatch.emissions


@stable_name
class ShedLoss(Loss):
    """Unserved load in MW, of all carriers together.

    Example:
        >>> import gridlayers as gl
        >>> gas = gl.Generators("gas", bus="a", capacity=100, marginal_cost=50)
        >>> grid = gl.Grid(["a"], generators=gas, loads=gl.Loads("town", bus="a", demand=130))
        >>> round(gl.ShedLoss()(gl.DispatchLayer(grid)({})).item())
        30
    """

    def per_scenario(self, dispatch: Dispatch) -> Tensor:
        return hourly_mean(dispatch.shed, dispatch).sum(-1)


def market_loss(grid: Grid) -> Loss:
    """What the grid's market minimises: the cost, and any payments for emissions."""
    price = grid.emissions_price
    return CostLoss() + price * EmissionsLoss() if price else CostLoss()
