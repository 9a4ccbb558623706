"""PyPSA's storage units and stores."""

from typing import Any

import numpy as np

from gridlayers.grid.components import StorageUnits, Stores
from gridlayers.grid.table import Array, Column
from gridlayers.io.pypsa.read.assets import FINITE, asset_columns, bus_columns, ordered_shares
from gridlayers.io.pypsa.read.rows import Rows

# Our names and PyPSA's, for the attributes that differ in nothing else.
_SHARED = {
    "marginal_cost": "marginal_cost",
    "quadratic_cost": "marginal_cost_quadratic",
    "holding_cost": "marginal_cost_storage",
    "standing_loss": "standing_loss",
}
UNIT_ATTRIBUTES = _SHARED | {
    "fixed_state": "state_of_charge_set",
    "max_hours": "max_hours",
    "availability": "p_max_pu",
    "charge_efficiency": "efficiency_store",
    "discharge_efficiency": "efficiency_dispatch",
    "inflow": "inflow",
    "spill_cost": "spill_cost",
}
STORE_ATTRIBUTES = _SHARED | {
    "fixed_state": "e_set",
    "min_level": "e_min_pu",
    "max_level": "e_max_pu",
}
# PyPSA's names for cyclic and initial_state.
FLAGS = {
    "storage_units": ("cyclic_state_of_charge", "state_of_charge_initial"),
    "stores": ("e_cyclic", "e_initial"),
}


def read_storage_units(rows: Rows, buses: Rows, emission_rate: Array) -> StorageUnits:
    """Storage units whose carrier emits ``emission_rate`` tonnes per MWh."""
    return StorageUnits(
        **asset_columns(rows, "p_nom"),
        **bus_columns(rows, buses, "bus"),
        **rows.columns(StorageUnits, **UNIT_ATTRIBUTES),
        **_boundary(rows, emission_rate),
        charge_availability=0.0 - rows.number("p_min_pu", Column(high=0, infinite=True)),
    )


def read_stores(rows: Rows, buses: Rows, emission_rate: Array) -> Stores:
    """Stores whose carrier emits ``emission_rate`` tonnes per MWh."""
    columns = asset_columns(rows, "e_nom") | rows.columns(Stores, **STORE_ATTRIBUTES)
    columns["max_level"] = ordered_shares(
        rows, columns, columns["min_level"], columns["max_level"], "e"
    )
    rows.refuse(
        np.isinf(columns["capacity"]) & ~columns["extendable"] & (columns["min_level"] > 0),
        "e_nom is infinite, so e_min_pu demands infinite energy",
    )
    return Stores(
        **columns,
        **bus_columns(rows, buses, "bus"),
        **_boundary(rows, emission_rate),
    )


def counted(rows: Rows, rate: Array) -> Array:
    """A rate for running storage down, with zero where PyPSA does not count that."""
    cyclic = FLAGS[rows.kind][0]
    rate = np.where(rows.flag(cyclic), 0.0, rate)
    if rows.periods:
        rows.refuse(
            rows.flag(f"{cyclic}_per_period") & (rate != 0),
            f"its carrier emits or is limited, so set {cyclic} as well as {cyclic}_per_period",
        )
    return rate


def _boundary(rows: Rows, rate: Array) -> dict[str, Any]:
    """How the state of charge begins, and the emissions from running it down."""
    cyclic_name, initial_name = FLAGS[rows.kind]
    cyclic, columns = rows.flag(cyclic_name), {"emission_rate": counted(rows, rate)}
    if rows.periods:
        cycles, restarts = (rows.flag(f"{name}_per_period") for name in FLAGS[rows.kind])
        cyclic = cycles | (cyclic & ~restarts)
        columns["per_investment_period"] = (cycles | restarts) & (len(rows.periods) > 1)
    return columns | {"cyclic": cyclic, "initial_state": rows.number(initial_name, FINITE, ~cyclic)}
