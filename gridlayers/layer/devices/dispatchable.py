"""What generators and links share: limits and ramps on one controlled flow of power."""

import cvxpy as cp
import numpy as np
from torch import Tensor

from gridlayers.grid.components import Dispatchable
from gridlayers.layer.builder import Builder, constant, finite, picker
from gridlayers.layer.inputs import Inputs


def add_dispatchable(model: Builder, table: Dispatchable, name: str) -> cp.Variable:
    """Add the variable ``name``, held between ``min_output`` and ``availability``."""
    power = model.variable(name, table)
    model.regularise(power, table.start)
    model.limit(f"{name}_min", power, table, f"{table.prefix}min_output", upper=False)
    model.limit(f"{name}_max", power, table, f"{table.prefix}availability", upper=True)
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
    capacity, pick = model.capacity(table), picker(columns, len(table))
    switch = f"{table.prefix}active"
    dated = bool(model.grid.investment_periods) and model.switchable(table)
    change, lapses = pick(change), key in model.reader.carried or dated or model.spanning
    within = constant(~np.isin(np.arange(model.periods), model.starts[1:])[:, None])

    def holds(inputs: Inputs) -> Tensor:
        """There is no limit into a new investment period, nor on an asset out of service."""
        value = finite(pick(inputs[key])) * within(inputs)
        return value * pick(inputs[switch]).detach() if dated else value

    if lapses:  # Where there is no limit, the constraint reads 0 <= 1.
        change = cp.multiply(model.parameter(f"{name}_holds", holds)[1:], change)

    def ramp(inputs: Inputs) -> Tensor:
        share, size = pick(inputs[key]), pick(capacity(inputs))
        if not lapses:
            return share * size
        return (share.nan_to_num(posinf=0.0) * size).where(holds(inputs) > 0, 1.0)

    model.constrain(name, change <= model.parameter(name, ramp)[1:], table, columns)
