"""Generators."""

import cvxpy as cp
from torch import Tensor

from gridlayers.layer.builder import Builder, Formula
from gridlayers.layer.devices.dispatchable import add_dispatchable
from gridlayers.layer.inputs import Inputs


def add_generators(model: Builder) -> None:
    """Add ``generation`` with its emissions."""
    generators = model.grid.generators
    if not len(generators):
        return
    generation = add_dispatchable(model, generators, "generation")
    model.inject(generators.bus, generation)

    @model.folded
    def rate(inputs: Inputs) -> Tensor:
        return model.per_hour(inputs["emission_rate"] * inputs["period_emissions_weight"], inputs)

    def total(name: str, rate: Formula) -> cp.Expression:
        return cp.sum(cp.multiply(model.parameter(name, rate), generation))

    model.emit("emission_rate", rate, total)
    model.emission_outputs["generators"] = lambda values, i: rate(i) * values["generation"]
