"""A few scenarios that stand for many, learned by how well the plan for them does on all."""

import math
from collections.abc import Iterable, Mapping

import numpy as np
import torch
from scipy.cluster.vq import kmeans2
from torch import Tensor

from gridlayers.errors import GridError
from gridlayers.expansion.layer import ExpansionLayer
from gridlayers.grid.scenarios import ScenarioDataset
from gridlayers.grid.table import Array
from gridlayers.layer.custom import Device
from gridlayers.losses.algebra import market_loss
from gridlayers.problem.decisions import Expand
from gridlayers.problem.landscape import Landscape
from gridlayers.problem.options import check_whole
from gridlayers.problem.problem import Problem

# Adam's first step in the logarithms of the shares. Each scenario begins with this much of a share
# in the other clusters' blends, beside one in its own.
_STEP, _OUTSIDE = 0.5, 0.01


def representative_days(
    scenarios: ScenarioDataset,
    count: int,
    *,
    expand: Expand = None,
    devices: Iterable[Device] = (),
    steps: int = 30,
    seed: int = 0,
) -> dict[str, Tensor]:
    """A few weighted days whose least-cost plan does well on all of ``scenarios``.

    Each is a blend of the real ones, and begins near a centre of k-means. A step plans for the few,
    dispatches all with that plan, and moves the blends and weights down the gradient of its total
    cost. The best that it met are returned.

    Args:
        scenarios: Days, or windows of any other length. Their grid must be able to shed load.
        count: How many to make.
        expand, devices: As for :class:`ExpansionLayer`.
        steps: Of Adam. With none, the result is the centres of k-means.
        seed: Of k-means.

    Returns:
        A batch for either layer, whose ``"weight"`` averages 1.

    Example:
        >>> import gridlayers as gl
        >>> days = gl.ScenarioDataset(gl.cases.synthetic(buses=3, days=4), periods=24)
        >>> gl.representative_days(days, 2, expand="generators", steps=2)["demand"].shape
        torch.Size([2, 24, 3])
    """
    _check(scenarios, count, steps, seed)
    grid, devices = scenarios.grid, tuple(devices)
    with torch.inference_mode(False), torch.enable_grad(), torch.device("cpu"):
        layer = ExpansionLayer(grid, scenarios.periods, expand=expand, devices=devices)
        problem = Problem(grid, market_loss(grid), scenarios, layer.expand, devices=devices)
        real, landscape = _Blends(scenarios.batch()), Landscape(problem)
        members = torch.tensor(real.clusters(count, seed))
        best, least = real.blended(members, members @ real.weight), math.inf
        shares = (members + _OUTSIDE).log().requires_grad_()
        weights = (members @ real.weight).log().requires_grad_()
        optimizer = torch.optim.Adam([shares, weights], _STEP, betas=(0.7, 0.9))
        for step in range(steps):
            few = real.blended(shares.exp(), weights.exp())
            sizes = torch.cat([*layer(few).capacities.values()])[problem.decisions.rows]
            slope = landscape.slope(sizes.detach(), np.arange(len(scenarios)))
            if math.isinf(slope.objective):
                raise problem.failure(landscape.capacities(sizes.detach()))
            if slope.objective < least:
                best, least = {key: value.detach() for key, value in few.items()}, slope.objective
            optimizer.zero_grad()
            sizes.backward(slope.gradient)
            optimizer.param_groups[0]["lr"] = _STEP * (1 - step / steps)
            optimizer.step()
    return best


def _check(scenarios: ScenarioDataset, count: int, steps: int, seed: int) -> None:
    if not isinstance(scenarios, ScenarioDataset):
        raise GridError(f"scenarios must be a gl.ScenarioDataset, not {type(scenarios).__name__}")
    for name, value, least in ("count", count, 1), ("steps", steps, 0), ("seed", seed, 0):
        check_whole(name, "None" if value is None else value, least)
    if scenarios.grid.investment_periods:
        raise GridError("days of different investment periods cannot be blended")
    if scenarios.grid.shed_cost is None:
        raise GridError(
            "a plan for a few days may fall short on the others, so give the grid a shed_cost"
        )


class _Blends:
    """Weighted means of a batch's scenarios."""

    def __init__(self, batch: Mapping[str, Tensor]) -> None:
        self.weight, self._first, self._changes = batch["weight"], {}, {}
        for key in sorted(batch.keys() - {"weight", "scenario"}):
            values, first = batch[key], batch[key][0]
            same = values.isclose(first, 0, 0, equal_nan=True)
            self._first[key], self._changes[key] = first, (values - first).masked_fill(same, 0)
            if not self._changes[key].isfinite().all():
                raise GridError(f"{key} is finite in some scenarios only, so they have no blend")

    def blended(self, shares: Tensor, weights: Tensor) -> dict[str, Tensor]:
        """The batch with ``[count, scenarios]`` shares and ``[count]`` weights, in any unit."""
        shares = shares * self.weight / (shares @ self.weight)[:, None]
        few = {k: v + torch.tensordot(shares, self._changes[k], 1) for k, v in self._first.items()}
        return few | {"weight": weights / weights.mean()}

    def clusters(self, count: int, seed: int) -> Array:
        """``[count, scenarios]``, one where k-means puts each. Every series counts alike."""
        parts = [each.flatten(1) - each.flatten(1).mean(0) for each in self._changes.values()]
        points = torch.cat([each / each.norm().clamp(min=1e-300) for each in parts], 1).numpy()
        if (distinct := len(np.unique(points, axis=0))) < count:
            raise GridError(f"count is {count}, but only {distinct} of the scenarios differ")
        labels = kmeans2(points, count, 30, minit="++", seed=seed)[1]
        return (labels == np.unique(labels)[:, None]).astype(np.float64)
