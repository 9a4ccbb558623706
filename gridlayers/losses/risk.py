"""Conditional value at risk across scenarios."""

from torch import Tensor

from gridlayers.errors import GridError
from gridlayers.grid.grid import Grid
from gridlayers.layer.dispatch import Dispatch
from gridlayers.losses.algebra import Loss, LossLike, Portfolio, as_loss, market_loss, owned
from gridlayers.names import stable_name


@stable_name
class CVaRLoss(Loss):
    """The mean of ``loss`` over the worst ``1 - level`` of the scenarios, counted by weight.

    Called on a batch, it ranks that batch's scenarios. ``gl.plan`` ranks all of its scenarios,
    whatever the batch size.

    Args:
        loss: Any loss or function of a dispatch. The result has its unit.
        level: From 0, which gives the mean, up to but not including 1.

    Example:
        >>> import gridlayers as gl
        >>> gas = gl.Generators("gas", bus="a", capacity=100, marginal_cost=50)
        >>> town = gl.Loads("town", bus="a", demand=[20, 40, 60, 80])
        >>> grid = gl.Grid(["a"], generators=gas, loads=town)
        >>> hours = gl.DispatchLayer(grid)(gl.ScenarioDataset(grid).batch())
        >>> round(gl.CVaRLoss(gl.CostLoss(), level=0.5)(hours).item())
        3500
    """

    def __init__(self, loss: LossLike, level: float = 0.95) -> None:
        super().__init__()
        if not (isinstance(level, int | float) and 0 <= level < 1):
            raise GridError(f"level is {level!r}; it must be at least 0 and below 1")
        self.loss, self.level = as_loss(loss), float(level)

    @classmethod
    def preferred_by(cls, grid: Grid, loss: LossLike | None = None) -> Loss:
        """``(1 - weight) * loss + weight * CVaRLoss(loss, level)``, by ``grid.risk_preference``.

        That is PyPSA's objective for a stochastic network. Without a preference it is ``loss``.

        Args:
            loss: By default the dispatch cost plus any payments for emissions, in $/h.

        Example:
            >>> import gridlayers as gl
            >>> gl.CVaRLoss.preferred_by(gl.Grid(["a"], risk_preference=(0.9, 0.25)))
            0.75 * CostLoss() + 0.25 * CVaRLoss(CostLoss(), level=0.9)
        """
        if not isinstance(grid, Grid):
            raise GridError(f"expected a Grid, such as gl.read returns, not {type(grid).__name__}")
        loss = market_loss(grid) if loss is None else as_loss(loss)
        level, weight = grid.risk_preference or (0.0, 0.0)
        return (1 - weight) * loss + weight * cls(loss, level) if weight else loss

    def per_scenario(self, dispatch: Dispatch) -> Tensor:
        raise GridError("a CVaR belongs to a set of scenarios; it has no value for each of them")

    def _values(self, dispatch: Dispatch) -> Tensor:
        return self.loss.per_scenario(dispatch)

    def _reduce(self, values: Tensor, weight: Tensor) -> Tensor:
        worst, order = values.sort(descending=True, stable=True)
        share = weight[order] / weight.sum() / (1 - self.level)
        reached = share.cumsum(0)
        return worst @ (reached.clamp(max=1) - (reached - share).clamp(max=1))

    def _owned(self) -> Portfolio | None:
        return owned(self.loss)

    def __repr__(self) -> str:
        return f"CVaRLoss({self.loss!r}, level={self.level!r})"
