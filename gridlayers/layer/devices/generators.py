"""Generators."""

import cvxpy as cp
import numpy as np
from torch import Tensor

from gridlayers.layer.builder import Builder, constant, picker
from gridlayers.layer.devices.dispatchable import add_dispatchable
from gridlayers.layer.inputs import Inputs


def add_generators(model: Builder) -> None:
    """Add ``generation`` with its costs and emissions."""
    generators = model.grid.generators
    if not len(generators):
        return
    generation = add_dispatchable(model, generators, "generation")
    model.inject(generators.bus, generation)
    if (generators.cost_steps[generators.active] > 0).any():
        _add_cost_steps(model, generation)

    def rate(inputs: Inputs) -> Tensor:
        return model.per_hour(inputs["emission_rate"] * inputs["period_emissions_weight"], inputs)

    model.emissions.append(cp.sum(cp.multiply(model.parameter("emission_rate", rate), generation)))
    model.emission_outputs.append(lambda values, i: (rate(i) * values["generation"]).sum((1, 2)))


def _add_cost_steps(model: Builder, generation: cp.Variable) -> None:
    """Charge each step of a piecewise-linear cost on the output above its break."""
    generators = model.grid.generators
    owner, step = np.nonzero(generators.cost_steps * generators.active[:, None])
    excess = model.variable("cost_excess", generators, owner)
    above = picker(owner, len(generators))(generation) - generators.cost_breaks[None, owner, step]
    model.constrain("cost_excess_min", excess >= 0, generators, owner)
    model.constrain("cost_excess_above_break", excess >= above, generators, owner)
    steps = constant(generators.cost_steps[owner, step])
    cost = model.parameter("cost_steps", lambda inputs: model.weighted(steps(inputs), inputs))
    model.costs.append(cp.sum(cp.multiply(cost, excess)))
