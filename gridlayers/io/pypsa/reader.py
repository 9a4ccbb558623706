"""Turn a PyPSA network into a grid."""

import logging
from pathlib import Path
from typing import Any

import numpy as np

from gridlayers.errors import require
from gridlayers.grid import components as gc
from gridlayers.grid.grid import Grid


def _get(c: Any, attr: str) -> Any:
    values = c.static[attr].to_numpy()
    frame = c.dynamic.get(attr)
    if frame is None or frame.empty:
        return values
    values = np.tile(values, (len(frame), 1))
    values[:, c.static.index.get_indexer(frame.columns)] = frame.to_numpy()
    return values


def _pick(c: Any, **names: str) -> dict[str, Any]:
    return {ours: _get(c, theirs) for ours, theirs in names.items()}


def _asset(c: Any, nom: str) -> dict[str, Any]:
    return _pick(
        c,
        capacity=nom,
        extendable=f"{nom}_extendable",
        min_capacity=f"{nom}_min",
        max_capacity=f"{nom}_max",
        unit_size=f"{nom}_mod",
        active="active",
    ) | {
        "capital_cost": c.periodized_cost.to_numpy(),
        "carrier": c.static.get("carrier", ""),
    }


def _dispatchable(c: Any) -> dict[str, Any]:
    ramps = _pick(c, ramp_up="ramp_limit_up", ramp_down="ramp_limit_down")
    return (
        _asset(c, "p_nom")
        | {key: np.where(np.isnan(value), np.inf, value) for key, value in ramps.items()}
        | _pick(
            c,
            availability="p_max_pu",
            min_output="p_min_pu",
            marginal_cost="marginal_cost",
            quadratic_cost="marginal_cost_quadratic",
        )
    )


def read_pypsa(source: Any, *, shed_cost: float | None) -> Grid:
    """Read a netCDF file, a CSV folder or a ``Network``."""
    pypsa = require("pypsa", "pypsa")
    logging.getLogger("pypsa").setLevel(logging.ERROR)
    with pypsa.option_context("general.allow_network_requests", False):
        n = source.copy() if isinstance(source, pypsa.Network) else pypsa.Network(Path(source))
    n.calculate_dependent_values()
    c, weights = n.c, n.snapshot_weightings

    def co2(table: Any) -> Any:
        return table.static.carrier.map(c.carriers.static.co2_emissions).fillna(0).to_numpy(float)

    parts = []
    for table in (c.lines, c.transformers):
        static = table.static
        ac = static.bus0.map(c.buses.static.carrier) == "AC"
        part = _asset(table, "s_nom") | _pick(
            table, bus0="bus0", bus1="bus1", availability="s_max_pu"
        )
        part["susceptance"] = 1 / static.x_pu_eff.where(ac, static.r_pu_eff)
        part["transformer"] = table is c.transformers
        part["name"] = static.index
        parts.append({k: np.broadcast_to(v, len(static)) for k, v in part.items()})
    lines: Any = {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}
    if len(set(lines["name"])) < len(lines["name"]):
        lines["name"] = [*parts[0]["name"], *(f"Transformer {name}" for name in parts[1]["name"])]
    unbuilt = np.maximum(lines["capacity"], lines["min_capacity"] * lines["extendable"]) == 0
    lines["reference_capacity"] = np.where(unbuilt, 1000.0, np.nan)
    storage = {
        "bus": "bus",
        "marginal_cost": "marginal_cost",
        "quadratic_cost": "marginal_cost_quadratic",
        "holding_cost": "marginal_cost_storage",
        "standing_loss": "standing_loss",
    }
    caps = c.global_constraints.static.constant
    return Grid(
        gc.Buses(c.buses.names, **_pick(c.buses, x="x", y="y", voltage="v_nom", carrier="carrier")),
        loads=gc.Loads(c.loads.names, **_pick(c.loads, bus="bus", demand="p_set", active="active")),
        generators=gc.Generators(
            c.generators.names,
            bus=_get(c.generators, "bus"),
            emission_rate=co2(c.generators) / _get(c.generators, "efficiency"),
            **_dispatchable(c.generators),
        ),
        lines=gc.Lines(**lines),
        links=gc.Links(
            c.links.names,
            **_dispatchable(c.links),
            **_pick(c.links, bus0="bus0", bus1="bus1", efficiency="efficiency"),
        ),
        storage_units=gc.StorageUnits(
            c.storage_units.names,
            charge_availability=-_get(c.storage_units, "p_min_pu"),
            **_asset(c.storage_units, "p_nom"),
            **_pick(
                c.storage_units,
                **storage,
                cyclic="cyclic_state_of_charge",
                initial_state="state_of_charge_initial",
                fixed_state="state_of_charge_set",
                max_hours="max_hours",
                availability="p_max_pu",
                charge_efficiency="efficiency_store",
                discharge_efficiency="efficiency_dispatch",
                inflow="inflow",
                spill_cost="spill_cost",
            ),
        ),
        stores=gc.Stores(
            c.stores.names,
            **_asset(c.stores, "e_nom"),
            **_pick(
                c.stores,
                **storage,
                cyclic="e_cyclic",
                initial_state="e_initial",
                fixed_state="e_set",
                min_level="e_min_pu",
                max_level="e_max_pu",
            ),
        ),
        snapshots=gc.Snapshots(
            n.snapshots,
            weight=weights.objective,
            duration=weights.stores,
            emissions_weight=weights.generators,
        ),
        shed_cost=shed_cost,
        emissions_cap=float(caps.min()) if len(caps) else None,
        name=n.name,
    )
