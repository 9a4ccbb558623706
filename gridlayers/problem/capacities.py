"""The capacities that a plan may change, as a module of scaled parameters."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from gridlayers.grid.grid import Grid
from gridlayers.grid.kinds import ASSET_KINDS
from gridlayers.grid.table import Array
from gridlayers.names import stable_name
from gridlayers.problem.decisions import Decisions, Expand, by_kind, free_assets, within_limits
from gridlayers.problem.limits import Limits
from gridlayers.solvers.precision import PortableModule, moved


@stable_name
class Box(PortableModule):
    """Assets in one vector. A free one's capacity is ``origin + scale * change``."""

    start: Tensor
    rows: Tensor
    origin: Tensor
    scale: Tensor
    lower: Tensor
    upper: Tensor
    cost: Tensor

    def __init__(self, decisions: Decisions) -> None:
        super().__init__()
        # The state dict holds all that turns the parameters into MW, and nothing else of the grid.
        self.register_buffer("origin", _buffer(decisions.start))
        self.register_buffer("scale", _buffer(decisions.scale))
        self.register_buffer("start", _buffer(decisions.everything), persistent=False)
        for name in ("rows", "lower", "upper", "cost"):
            self.register_buffer(name, _buffer(getattr(decisions, name)), persistent=False)
        self.change: Any = nn.Parameter(torch.zeros_like(self.scale)) if len(decisions) else None

    def scaled(self, capacity: Tensor) -> Tensor:
        return (capacity - self.origin) / self.scale

    def free(self) -> Tensor:
        """The free assets' capacities, always within their bounds."""
        if not len(self.rows):
            return self.origin
        linear = torch.addcmul(self.origin, self.scale, self.change)
        change, exact = self.change.detach(), linear.detach().clamp(self.lower, self.upper)
        # Rounding must not leave a sliver of an unbuilt line, which would limit the angles.
        exact = torch.where(change <= self.scaled(self.lower), self.lower, exact)
        exact = torch.where(change >= self.scaled(self.upper), self.upper, exact)
        return exact + (linear - linear.detach())

    @torch.no_grad()
    def move_to(self, change: Tensor) -> None:
        """Set the parameters to the projection of ``change`` onto their bounds."""
        self.change.copy_(change.clamp(self.scaled(self.lower), self.scaled(self.upper)))

    def unclamped(self) -> Array:
        """The capacities that the parameters ask for, whatever their bounds."""
        return (self.origin + self.scale * self.change).cpu().double().numpy(force=True)

    def mean_squares(self, optimizer: torch.optim.Optimizer | None) -> Array:
        """The mean squared gradients by whose roots Adam and its kin divide steps; or ones."""
        state = {} if optimizer is None else optimizer.state.get(self.change, {})
        for key in state.keys() & {"exp_avg_sq", "square_avg", "sum"}:
            return state[key].cpu().double().numpy(force=True)
        return np.ones(len(self.rows))

    def forward(self) -> Tensor:
        return self.start.index_copy(0, self.rows, self.free())

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *args: Any) -> None:
        if not len(self.rows):  # A state dict older than this kind of asset does not mention it.
            state = self.state_dict(prefix=prefix) | state
        super()._load_from_state_dict(state, prefix, *args)

    def extra_repr(self) -> str:
        return f"{len(self.rows)} of {len(self.start)} free"


def _buffer(values: Array) -> Tensor:
    return moved(torch.tensor(values, device="cpu"), torch.get_default_device())


def freedom(mean_squares: Array) -> Array:
    """How freely an optimiser moves each parameter.

    A projection must measure distance the same way, or the two settle beside the optimum.
    """
    return (mean_squares / (mean_squares.max() or 1.0)).clip(min=1e-12) ** -0.25


@stable_name
class Capacities(nn.Module):
    """The capacities of a grid's assets, with a parameter for each one that may be expanded.

    Calling it gives ``{kind: tensor}`` over all assets of all five kinds, in MW (MWh for stores).
    The parameters start at zero and are scaled so that one learning rate suits them all: 0.05 for
    Adam. The output never leaves the bounds, and its gradient does not vanish at them.

    Args:
        grid: Its extendable assets get the parameters.
        expand: Some of ``"generators"``, ``"lines"``, ``"links"``, ``"storage_units"`` and
            ``"stores"`` (all by default), or ``{kind: names}`` to pick single assets.

    Example:
        >>> import gridlayers as gl
        >>> grid = gl.cases.garver()
        >>> capacities = gl.Capacities(grid)
        >>> cost = gl.DispatchLayer(grid)({}, capacities()).cost
        >>> (capacities.investment_cost() + cost).backward()
        >>> [parameter.grad.shape for parameter in capacities.parameters()]
        [torch.Size([15])]
    """

    # The fields of a Limits, as a plain tuple so that pickles name no class; empty without limits.
    _limits: tuple[Any, ...] = ()

    def __init__(self, grid: Grid, expand: Expand = None) -> None:
        super().__init__()
        free = free_assets(grid, expand)
        self._names = {kind: (table.noun, table.name) for kind, table in grid.assets.items()}
        for kind in ASSET_KINDS:
            self.add_module(kind, Box(Decisions(grid, {kind: free[kind]})))
        if grid.limits and (limits := Decisions(grid, free).limits).names:
            self._limits = tuple(limits)

    def _kinds(self) -> dict[str, Box]:
        # Not every kind: a pickled module may be older than some.
        return {kind: getattr(self, kind) for kind in self._names}

    def forward(self) -> dict[str, Tensor]:
        """Every asset's capacity, by kind."""
        return {kind: part() for kind, part in self._kinds().items()}

    def investment_cost(self) -> Tensor:
        """$/h of capital cost for the capacity above the starting values."""
        parts = self._kinds().values()
        costs = [p.cost @ (p.free() - p.start[p.rows]) for p in parts if p.change is not None]
        return sum(costs, self._kinds()["lines"].cost.new_zeros(()))

    def clamp_(self, optimizer: torch.optim.Optimizer | None = None) -> Self:
        """Project the parameters onto their bounds and the grid's limits; call it after each step.

        Args:
            optimizer: Give it if the grid has limits and it scales each parameter's steps, as Adam
                does. The projection then measures distance as it does, and both reach the optimum.
        """
        parts = [part for part in self._kinds().values() if part.change is not None]
        if not self._limits:
            for part in parts:
                part.move_to(part.change)
            return self
        lower, upper = (
            torch.cat([getattr(part, end) for part in parts]).cpu().double().numpy(force=True)
            for end in ("lower", "upper")
        )
        wanted = np.concatenate([part.unclamped() for part in parts])
        squares = np.concatenate([part.mean_squares(optimizer) for part in parts])
        sizes = Limits(*self._limits).nearest(wanted, lower, upper, freedom(squares))
        for part, own in zip(
            parts, torch.from_numpy(sizes).split([len(p.rows) for p in parts]), strict=True
        ):
            part.move_to(part.scaled(moved(own, part.scale.device, part.scale.dtype)))
        return self

    @torch.no_grad()
    def set_(self, capacities: Mapping[str, Any]) -> Self:
        """Take ``{kind: MW}`` over all assets of a kind; kinds left out stay as they are.

        Values must lie within their bounds, and those of fixed assets must be the grid's.
        """
        parts, checked = self._kinds(), {}
        for kind, given in by_kind(capacities).items():
            if part := parts.get(kind):
                ends = (part.start.index_copy(0, part.rows, b) for b in (part.lower, part.upper))
                limits = (end.numpy(force=True) for end in ends)
                checked[part] = within_limits(kind, *self._names[kind], given, *limits)
        for part, values in checked.items():
            if part.change is not None:
                part.move_to(part.scaled(part.start.new_tensor(values)[part.rows]))
        return self
