"""Loads, and the shedding of them."""

import cvxpy as cp
import numpy as np

from gridlayers.layer.builder import Builder, constant, picker, positive


def add_loads(model: Builder) -> None:
    """Draw each load's demand, less the ``shed`` part, which is charged the shedding cost."""
    loads, shed_cost = model.grid.loads, model.grid.shed_cost
    active = np.flatnonzero(loads.active)
    if not len(active):
        return
    drawing = picker(active, len(loads))
    model.inject(loads.bus[active], -model.parameter("demand", lambda i: drawing(i["demand"])))

    columns = np.flatnonzero(loads.active & loads.sheddable)
    if shed_cost is None or not len(columns):
        return
    pick, cost = picker(columns, len(loads)), constant(np.full(len(columns), shed_cost))
    shed = model.variable("shed", loads, columns)
    model.regularise(shed, np.atleast_2d(loads.demand).max(axis=0)[columns])
    most = model.parameter("shed_max", lambda inputs: positive(pick(inputs["demand"])))
    model.constrain("shed_min", shed >= 0, loads, columns)
    model.constrain("shed_max", shed <= most, loads, columns)
    price = model.parameter("shed_cost", lambda inputs: model.weighted(cost(inputs), inputs))
    model.costs.append(cp.sum(cp.multiply(price, shed)))
    model.inject(loads.bus[columns], shed)
