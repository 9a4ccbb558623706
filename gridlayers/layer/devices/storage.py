"""Storage units and stores. Both keep an energy level that a scenario's periods pass along."""

from functools import partial

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from gridlayers.grid.components import Storage
from gridlayers.grid.kinds import KINDS
from gridlayers.grid.table import Array
from gridlayers.layer.builder import Builder, Formula, constant, finite, picker, positive
from gridlayers.layer.checks import NOISE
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
        (level, "storage_max_hours"),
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
    _add_level(model, units, level, gain)
    model.inject(units.bus, discharge - charge)
    model.expressions["storage_power"] = discharge - charge
    model.outputs["storage_power"] = lambda values, _: values["discharge"] - values["charge"]


def _add_inflow(model: Builder) -> cp.Expression:
    """The MWh that inflow, less what is spilled, adds in each period."""
    units = model.grid.storage_units
    inflow = model.series(units, "storage_inflow")
    spill = model.variable("spill", units)
    model.regularise(spill, units.start)
    most = model.parameter("spill_max", lambda i: positive(inflow(i)))
    model.constrain("spill_min", spill >= 0, units)
    model.constrain("spill_max", spill <= most, units)
    arriving = model.parameter("inflow", lambda i: i["period_duration"] * inflow(i))
    return arriving - cp.multiply(_hours(model, "spill_hours", units), spill)


def _hours(model: Builder, name: str, table: Storage) -> cp.Parameter | Array:
    return model.parameter(name, lambda i: i["period_duration"].expand(-1, -1, len(table)))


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
    hours = _hours(model, "store_hours", stores)
    _add_level(model, stores, level, -cp.multiply(hours, power))
    model.inject(stores.bus, power)


def _add_level(model: Builder, table: Storage, level: cp.Variable, gain: cp.Expression) -> None:
    """Tie each period's level to the one before, and add the emissions of running it down."""
    name, prefix = level.name(), table.prefix
    begins = beginnings(model, table)
    first, initial = constant(begins), _initial(model, table)

    def kept(inputs: Inputs) -> Tensor:
        share = (1 - inputs[f"{prefix}standing_loss"]) ** inputs["period_duration"]
        share = share * inputs[f"{prefix}active"].detach() if model.spanning else share
        return share * inputs[f"{prefix}cyclic"].where(first(inputs), 1.0)

    carried = cp.multiply(model.parameter(f"{name}_kept", kept), _previous(level, begins))
    start = model.parameter(f"{name}_initial", initial)
    model.constrain(f"{name}_balance", level == carried + start + gain, table)
    _fix_level(model, table, level)

    if len(model.used(f"{prefix}emission_rate")):

        def rate(inputs: Inputs) -> Tensor:
            weight = model.pathway("period_investment_weight", inputs)
            return model.per_hour(inputs[f"{prefix}emission_rate"] * weight, inputs)

        model.emit(name, rate, partial(run_down, model, table))
        slope, held = _run_down(model, table, rate)
        model.emission_outputs[table.kind] = lambda values, i: held(i) + slope(i) * values[name]


def beginnings(model: Builder, table: Storage) -> Array:
    """``[T, n]``: where a level does not follow on from the period before."""
    begins = np.zeros((model.periods, len(table)), dtype=bool)
    if model.spanning:
        standing = model.grid._horizon.standing(table)
        begins[model.starts[1:]] = table.per_investment_period | (standing[1:] != standing[:-1])
    begins[0] = True
    return begins


def _previous(level: cp.Variable, begins: Array) -> cp.Expression:
    """The level a period earlier; at a beginning, the last one before the next beginning."""
    at = np.arange(begins.size) - 1
    firsts = np.flatnonzero(begins.ravel(order="F"))
    at[firsts] = np.append(firsts[1:], begins.size) - 1
    moved = sp.eye_array(begins.size, format="csr")[at] @ cp.vec(level, order="F")
    return cp.reshape(moved, level.shape, order="F")


def _initial(model: Builder, table: Storage) -> Formula:
    """The energy that storage which is not cyclic is given at each of its beginnings."""
    first = constant(beginnings(model, table))
    state = _state(model, table, f"{table.prefix}initial_state")
    return lambda inputs: state(inputs) * (1 - inputs[f"{table.prefix}cyclic"]) * first(inputs)


def _run_down(model: Builder, table: Storage, rate: Formula) -> tuple[Formula, Formula]:
    """``slope * level + held`` sums to ``rate`` times each period's fall in the level.

    The rate is steady within an investment period, so only the ends of those have a slope.
    """
    follows, initial = constant(~beginnings(model, table)), _initial(model, table)

    def counted(inputs: Inputs) -> Tensor:
        return (
            rate(inputs) * inputs[f"{table.prefix}active"] * (1 - inputs[f"{table.prefix}cyclic"])
        )

    def slope(inputs: Inputs) -> Tensor:
        value = counted(inputs)
        return (value * follows(inputs)).roll(-1, dims=1) - value

    return slope, lambda inputs: counted(inputs) * initial(inputs)


def run_down(model: Builder, table: Storage, name: str, rate: Formula) -> cp.Expression:
    """The sum of ``rate`` times the MWh by which storage that is not cyclic is run down."""
    slope, held = _run_down(model, table, rate)
    level = model.variables[KINDS[table.kind].results[1]].item
    ends = np.append(model.starts[1:], model.periods) - 1
    left = cp.multiply(model.parameter(f"{name}_rate", slope)[ends], level[ends])
    return cp.sum(model.parameter(f"{name}_held", held)[model.starts]) + cp.sum(left)


def _state(model: Builder, table: Storage, key: str) -> Formula:
    """A given level, zero where unset or inactive.

    A layer's own results can lie outside the limits by rounding. As inputs they are moved inside.
    """
    capacity = model.capacity(table, seeded=False)

    def state(inputs: Inputs) -> Tensor:
        level = inputs[key].nan_to_num() * inputs[f"{table.prefix}active"]
        if key not in model.reader.asked:
            return level
        given, size = level.detach(), capacity(inputs).detach()
        if table.kind == "stores":
            low, high = (inputs[f"store_{end}_level"].detach() * size for end in ("min", "max"))
        else:
            low, high = 0 * size, inputs["storage_max_hours"].detach() * size
        step = given.maximum(low).minimum(high) - given
        noise = NOISE + torch.finfo(torch.float32).eps * given.abs()
        return level + step.where(step.abs() <= noise, 0.0)

    return state


def _fix_level(model: Builder, table: Storage, level: cp.Variable) -> None:
    key, switch = f"{table.prefix}fixed_state", f"{table.prefix}active"
    columns = np.intersect1d(model.used(key, neutral=np.nan), np.flatnonzero(table.active))
    if len(columns):
        pick, name = picker(columns, len(table)), f"{level.name()}_fixed"
        state = _state(model, table, key)
        fixed = model.parameter(f"{name}_mask", lambda i: pick(finite(i[key]) * i[switch]))
        value = model.parameter(name, lambda inputs: pick(state(inputs)))
        model.constrain(name, cp.multiply(fixed, pick(level)) == value, table, columns)
