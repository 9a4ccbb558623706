"""What running an asset costs. The dispatch minimises these terms, and profit subtracts them."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import cvxpy as cp
import numpy as np
from torch import Tensor

from gridlayers.grid.components import Assets
from gridlayers.layer.builder import Builder, picker


class Charge(NamedTuple):
    """An attribute of the asset times a variable of the model, or times its square."""

    attribute: str
    variable: str
    squared: bool = False


def _of_output(variable: str) -> list[Charge]:
    return [Charge("marginal_cost", variable), Charge("quadratic_cost", variable, squared=True)]


CHARGES = {
    "generators": _of_output("generation"),
    "links": _of_output("link_flow"),
    "storage_units": [
        *_of_output("discharge"),
        Charge("holding_cost", "state_of_charge"),
        Charge("spill_cost", "spill"),
    ],
    "stores": [*_of_output("store_power"), Charge("holding_cost", "store_energy")],
}


def add_costs(model: Builder) -> None:
    """Add the costs of all assets to the objective."""
    for kind, charges in CHARGES.items():
        table = model.grid.assets[kind]
        for attribute, variable, squared in charges:
            if variable in model.variables:
                model.charge(table.prefix + attribute, model.variables[variable].item, squared)
        key = f"{table.prefix}fixed_cost"
        if hasattr(table, "fixed_cost") and len(model.used(key)):
            _add_fixed(model, table, key)
    _add_steps(model)


def _add_fixed(model: Builder, table: Assets, key: str) -> None:
    cost = model.series(table, key)
    fixed = (lambda i: model.weighted(cost(i), i)) if model.spanning else cost
    model.costs.append(cp.sum(model.parameter(key, fixed)))


def _add_steps(model: Builder) -> None:
    """Charge each step of a piecewise-linear cost on the output above its break."""
    generators = model.grid.generators
    steps = generators.cost_steps.shape[1]
    entries = model.used("cost_steps")
    entries = entries[generators.active[entries // max(steps, 1)]]
    if not len(entries):
        return
    owner, pick = entries // steps, picker(entries, generators.cost_steps.size)
    of_owner = picker(owner, len(generators))
    excess = model.variable("cost_excess", generators, owner)
    if "cost_steps" in model.reader.carried or model.switchable(generators):
        model.regularise(excess, generators.start[owner])  # Nothing else holds a free step down.
    breaks = model.parameter("cost_breaks", lambda inputs: pick(inputs["cost_breaks"]))
    above = of_owner(model.variables["generation"].item) - breaks
    model.constrain("cost_excess_min", excess >= 0, generators, owner)
    model.constrain("cost_excess_above_break", excess >= above, generators, owner)
    cost = model.parameter(
        "cost_steps", lambda i: model.weighted(pick(i["cost_steps"]) * of_owner(i["active"]), i)
    )
    model.costs.append(cp.sum(cp.multiply(cost, excess)))


def running_cost(
    table: Assets, values: Mapping[str, Tensor], attribute: Callable[[str], Tensor]
) -> Tensor:
    """Each asset's cost in $/h, ``[..., T, n]``, at a solution's ``values``.

    ``attribute`` gives the table's attributes by name, with steps flattened.
    """
    terms = [
        attribute(name) * (values[variable] ** 2 if squared else values[variable])
        for name, variable, squared in CHARGES[table.kind]
        if variable in values
    ]
    if hasattr(table, "fixed_cost"):
        terms.append(attribute("fixed_cost") * attribute("active"))
    if np.size(getattr(table, "cost_steps", ())):
        breaks, steps = (
            attribute(name).unflatten(-1, (len(table), -1))
            for name in ("cost_breaks", "cost_steps")
        )
        excess = (values["generation"][..., None] - breaks).relu()
        terms.append((steps * excess).sum(-1) * attribute("active"))
    return sum(terms[1:], terms[0])
