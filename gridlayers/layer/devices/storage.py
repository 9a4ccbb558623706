"""Storage units and stores. Both keep an energy level that a scenario's periods pass along."""

from collections.abc import Mapping

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from gridlayers.grid.components import Storage
from gridlayers.layer.builder import Builder, constant, picker, positive
from gridlayers.layer.inputs import Inputs


def add_storage_units(model: Builder) -> None:
    """Add ``charge``, ``discharge``, ``spill`` and ``state_of_charge``."""
    units = model.grid.storage_units
    if not len(units):
        return
    charge, discharge = model.variable("charge", units), model.variable("discharge", units)
    level = model.variable("state_of_charge", units)
    for variable, share in (
        (charge, "storage_charge_availability"),
        (discharge, "storage_availability"),
        (level, units.max_hours),
    ):
        model.constrain(f"{variable.name()}_min", variable >= 0, units)
        model.limit(f"{variable.name()}_max", variable, units, share, upper=True)
    model.regularise(charge, units.start)
    model.regularise(discharge, units.start)
    hours = np.clip(units.max_hours, 1, 1e6)
    model.regularise(level, np.maximum(units.start, model.typical_power) * hours, 1 / model.periods)

    stored = model.parameter(
        "stored", lambda i: i["period_duration"] * i["storage_charge_efficiency"]
    )
    drawn = model.parameter(
        "drawn", lambda i: i["period_duration"] / i["storage_discharge_efficiency"]
    )
    gain = cp.multiply(stored, charge) - cp.multiply(drawn, discharge)
    if len(model.used("storage_inflow")):
        gain += _add_inflow(model)
    _add_level(model, units, level, gain, discharge)
    model.inject(units.bus, discharge - charge)
    model.expressions["storage_power"] = discharge - charge
    model.outputs["storage_power"] = lambda values, _: values["discharge"] - values["charge"]


def _add_inflow(model: Builder) -> cp.Expression:
    """The MWh that inflow, less what is spilled, adds in each period."""
    units = model.grid.storage_units
    active = constant(units.active)
    spill = model.variable("spill", units)
    model.regularise(spill, units.start)
    most = model.parameter("spill_max", lambda i: positive(i["storage_inflow"] * active(i)))
    model.constrain("spill_min", spill >= 0, units)
    model.constrain("spill_max", spill <= most, units)
    model.charge("storage_spill_cost", spill)
    hours = model.parameter("spill_hours", lambda i: i["period_duration"] * active(i))
    inflow = model.parameter(
        "inflow", lambda i: i["period_duration"] * active(i) * i["storage_inflow"]
    )
    return inflow - cp.multiply(hours, spill)


def add_stores(model: Builder) -> None:
    """Add ``store_power`` and ``store_energy``."""
    stores = model.grid.stores
    if not len(stores):
        return
    power, level = model.variable("store_power", stores), model.variable("store_energy", stores)
    model.limit("store_energy_min", level, stores, "store_min_level", upper=False)
    model.limit("store_energy_max", level, stores, "store_max_level", upper=True)
    size = np.maximum(stores.start, model.typical_power * model.grid.snapshots.duration.sum())
    model.regularise(level, size, 1 / model.periods)
    model.regularise(power, stores.start)
    each = constant(np.ones(len(stores)))
    hours = model.parameter("store_hours", lambda inputs: inputs["period_duration"] * each(inputs))
    _add_level(model, stores, level, -cp.multiply(hours, power), power)
    model.inject(stores.bus, power)


def _add_level(
    model: Builder, table: Storage, level: cp.Variable, gain: cp.Expression, output: cp.Variable
) -> None:
    """Tie each period's level to the one before, and add the costs and emissions of storing."""
    name, prefix, periods = level.name(), table.prefix, model.periods
    first = np.arange(periods)[:, None] == 0
    inherits = torch.tensor(~first | table.cyclic)
    initial = np.where(table.active & ~table.cyclic, table.initial_state, 0.0)

    def kept(inputs: Inputs) -> Tensor:
        share = (1 - inputs[f"{prefix}standing_loss"]) ** inputs["period_duration"]
        return share * inherits.to(share.device)

    previous = sp.eye_array(periods, format="csr")[np.arange(periods) - 1] @ level
    carried = cp.multiply(model.parameter(f"{name}_kept", kept), previous) + first * initial
    model.constrain(f"{name}_balance", level == carried + gain, table)
    model.charge(f"{prefix}marginal_cost", output)
    model.charge(f"{prefix}quadratic_cost", output, square=True)
    model.charge(f"{prefix}holding_cost", level)
    _fix_level(model, table, level)

    rate = np.where(table.active & ~table.cyclic, table.emission_rate, 0.0)
    if rate.any():
        tonnes, start = constant(rate), constant(initial)

        def hourly(inputs: Inputs) -> Tensor:
            return model.per_hour(tonnes(inputs), inputs)

        def emissions(values: Mapping[str, Tensor], inputs: Inputs) -> Tensor:
            return (hourly(inputs) * (start(inputs) - values[name][:, -1:])).sum((1, 2))

        model.emissions.append(model.parameter(f"{name}_rate", hourly)[-1] @ (initial - level[-1]))
        model.emission_outputs.append(emissions)


def _fix_level(model: Builder, table: Storage, level: cp.Variable) -> None:
    key = f"{table.prefix}fixed_state"
    columns = np.intersect1d(model.used(key, neutral=np.nan), np.flatnonzero(table.active))
    if len(columns):
        pick, name = picker(columns, len(table)), f"{level.name()}_fixed"
        varies = key in model.reader.carried
        fixed = model.parameter(
            f"{name}_mask", lambda i: pick(i[key]).isfinite().double(), varies=varies
        )
        value = model.parameter(name, lambda inputs: pick(inputs[key]).nan_to_num())
        model.constrain(name, cp.multiply(fixed, pick(level)) == value, table, columns)
