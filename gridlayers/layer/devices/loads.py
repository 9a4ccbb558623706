"""Loads, and the shedding of them."""

import cvxpy as cp
import numpy as np
from torch import Tensor

from gridlayers.layer.builder import Builder, picker, positive
from gridlayers.layer.inputs import Inputs


def add_loads(model: Builder) -> None:
    """Draw each load's demand, less the ``shed`` part, which is charged the shedding cost."""
    loads, carried = model.grid.loads, model.reader.carried
    active = np.flatnonzero(loads.active)
    if not len(active):
        return
    switched = model.series(loads, "demand")
    demand = switched if model.switchable(loads) else lambda inputs: inputs["demand"]
    drawing = picker(active, len(loads))
    model.inject(loads.bus[active], -model.parameter("demand", lambda i: drawing(demand(i))))

    columns = np.intersect1d(active, model.used("load_sheddable"))
    if not len(columns) or (model.grid.shed_cost is None and "shed_cost" not in carried):
        return
    pick = picker(columns, len(loads))

    def most(inputs: Inputs) -> Tensor:
        value = positive(pick(demand(inputs)))
        value = value * pick(inputs["load_sheddable"]) if "load_sheddable" in carried else value
        return value * inputs["shed_cost"].isfinite() if "shed_cost" in carried else value

    def price(inputs: Inputs) -> Tensor:
        cost = inputs["shed_cost"].nan_to_num(posinf=0.0).expand(-1, -1, len(columns))
        return model.weighted(cost, inputs)

    shed = model.variable("shed", loads, columns)
    model.regularise(shed, np.atleast_2d(loads.demand).max(axis=0)[columns])
    model.constrain("shed_min", shed >= 0, loads, columns)
    model.constrain("shed_max", shed <= model.parameter("shed_max", most), loads, columns)
    model.costs.append(cp.sum(cp.multiply(model.parameter("shed_cost", price), shed)))
    model.inject(loads.bus[columns], shed)
