"""What generators and links share: limits, ramps and costs on one controlled flow of power."""

import cvxpy as cp
import numpy as np
from torch import Tensor

from gridlayers.grid.components import Dispatchable
from gridlayers.layer.builder import Builder, constant, picker
from gridlayers.layer.inputs import Inputs


def add_dispatchable(model: Builder, table: Dispatchable, name: str) -> cp.Variable:
    """Add the variable ``name``, held between ``min_output`` and ``availability``."""
    power = model.variable(name, table)
    model.regularise(power, table.start)
    model.limit(f"{name}_min", power, table, f"{table.prefix}min_output", upper=False)
    model.limit(f"{name}_max", power, table, f"{table.prefix}availability", upper=True)
    model.charge(f"{table.prefix}marginal_cost", power)
    model.charge(f"{table.prefix}quadratic_cost", power, square=True)
    if fixed := float(table.fixed_cost @ table.active):
        model.costs.append(cp.Constant(model.periods * fixed))
    if model.periods > 1:
        change = power[1:] - power[:-1]
        _limit_ramp(model, table, f"{name}_ramp_up", f"{table.prefix}ramp_up", change)
        _limit_ramp(model, table, f"{name}_ramp_down", f"{table.prefix}ramp_down", -change)
    return power


def _limit_ramp(
    model: Builder, table: Dispatchable, name: str, key: str, change: cp.Expression
) -> None:
    columns = np.intersect1d(model.limited(table, key), np.flatnonzero(table.active))
    if not len(columns):
        return
    # Where a limit lapses for some snapshots, a ramp wider than the whole range stands in.
    span = np.atleast_2d(table.availability).max(axis=0) - np.atleast_2d(table.min_output).min(
        axis=0
    )
    lapsed = constant(2 * np.maximum(span[columns], 1))
    capacity, pick = model.capacity(table), picker(columns, len(table))

    def ramp(inputs: Inputs) -> Tensor:
        share = pick(inputs[key])
        return share.where(share.isfinite(), lapsed(inputs)) * pick(capacity(inputs))

    model.constrain(name, pick(change) <= model.parameter(name, ramp)[1:], table, columns)
