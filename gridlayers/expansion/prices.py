"""The multipliers of the expansion problem, in the units and under the names that users know."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from gridlayers.grid.grid import Grid
from gridlayers.grid.table import Array
from gridlayers.layer.energy import shadow_prices
from gridlayers.layer.inputs import Inputs
from gridlayers.layer.model import Model
from gridlayers.layer.results import ResultReader


class Multipliers(NamedTuple):
    """A dual solution of the expansion problem.

    Attributes:
        scenarios: What :func:`priced` gives, for all scenarios in order. Each scenario's entries
            are multiplied by its weight in the loss over its probability, which is one for
            ``CostLoss()`` and more in the tail of a CVaR.
        limits: $/h for each row of the problem's ``decisions.limits``; none is negative.
    """

    scenarios: dict[str, Array]
    limits: Array


def priced(
    model: Model, positions: Mapping[int, Array], inputs: Inputs, y: Array
) -> dict[str, Array]:
    """From some scenarios' multipliers ``[B, rows]``, those that a plan reports.

    They are linear in ``y``: ``"price"`` in $/MWh, ``[B, T, buses]``, and a ``[B]`` under the label
    of each limit on energy or emissions.
    """
    duals = ResultReader(model, positions).duals(torch.from_numpy(np.ascontiguousarray(y)))
    found = {"price": model.price(duals["balance"], inputs), **shadow_prices(model.grid, duals)}
    return {name: values.numpy(force=True) for name, values in found.items()}


def mean_prices(
    grid: Grid, prices: Mapping[str, Tensor], weight: Tensor, series: Mapping[str, Tensor]
) -> dict[str, Tensor]:
    """Each limit's multipliers ``[B]`` as a weighted mean over the scenarios that count towards it.

    Args:
        series: The scenarios', which say where a generator is in service or a limit holds.
    """
    limits, found = [limit.name for limit in grid.energy_limits], {}
    for label, values in prices.items():
        (name, _, end), share = label.rpartition(" "), weight
        if end.endswith("_energy"):
            if "active" in series:
                share = share * series["active"][..., grid.generators.index([name])[0]].mean(dim=1)
        elif name in limits and "limit_holds" in series:
            share = share * series["limit_holds"][..., limits.index(name)].mean(dim=1)
        share = share / share.sum().where(share.any(), 1.0)
        found[label] = (share.to(values.dtype).to(values.device) * values).sum()
    return found
