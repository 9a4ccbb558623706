"""The multipliers of the expansion problem, in the units and under the names that users know."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import torch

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
