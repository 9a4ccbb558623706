"""``gl.to_pypsa``: a grid, with a plan's capacities built, as a PyPSA network."""

import re
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from gridlayers.errors import GridError
from gridlayers.grid.components import Assets, Dispatchable
from gridlayers.grid.grid import Grid
from gridlayers.grid.table import Array
from gridlayers.io.pypsa.export_branches import add_branches
from gridlayers.io.pypsa.export_carriers import Carriers, carriers
from gridlayers.io.pypsa.export_costs import add_fixed_cost, add_shedding, cost_curves, shed_loads
from gridlayers.io.pypsa.library import quiet_pypsa
from gridlayers.io.pypsa.reader import WEIGHTINGS
from gridlayers.io.pypsa.storage import STORE_ATTRIBUTES, UNIT_ATTRIBUTES
from gridlayers.io.pypsa.writer import add, asset_attributes, unused

if TYPE_CHECKING:
    import pypsa


def to_pypsa(grid: Grid, capacities: Mapping[str, Any] | None = None) -> "pypsa.Network":
    """A PyPSA network whose ``optimize()`` dispatches as the grid does over all its snapshots.

    Nothing in it is extendable. Lines have the reactance of their capacity, and unbuilt ones are
    inactive. Generators named ``"<load> shedding"`` stand for shedding. PyPSA's objective is the
    dispatch cost in $/h times ``grid.hours``.

    Args:
        grid: Any grid, wherever it came from.
        capacities: MW (MWh for stores) over all assets of a kind, as ``plan.capacities`` or a
            ``Capacities`` module gives them. Kinds left out keep their starting capacities.
    """
    if not isinstance(grid, Grid):
        raise GridError(f"grid must be a gl.Grid, not {type(grid).__name__}")
    sizes = _capacities(grid, {} if capacities is None else capacities)
    with quiet_pypsa() as library, np.errstate(divide="ignore", invalid="ignore"):
        network = library.Network(name=grid.name)
        labels = carriers(grid)
        [shedding] = unused(["load shedding"], labels.rates)
        rates = labels.rates | ({shedding: 0.0} if shed_loads(grid).any() else {})
        _add_snapshots(network, grid)
        add(network, "Carrier", list(rates), co2_emissions=list(rates.values()))
        _add_buses_and_loads(network, grid)
        _add_plants(network, grid, sizes, labels)
        add_shedding(network, grid, shedding)
        add_branches(network, grid, sizes["lines"])
        _add_storage(network, grid, sizes, labels)
        if grid.emissions_cap is not None:
            add(network, "GlobalConstraint", ["co2_limit"], sense="<=", constant=grid.emissions_cap)
    return network


def _capacities(grid: Grid, given: Mapping[str, Any]) -> dict[str, Array]:
    if not isinstance(given, Mapping):
        raise GridError(
            f"capacities must be a dict of tensors by kind, not {type(given).__name__}; "
            "pass plan.capacities, or call a Capacities module"
        )
    for kind in given.keys() - grid.assets.keys():
        raise GridError(f"capacities has {kind!r}; the kinds are {', '.join(grid.assets)}")
    return {
        kind: np.where(table.active, _capacity(table, given.get(kind, table.start)), table.capacity)
        for kind, table in grid.assets.items()
    }


def _capacity(table: Assets, given: Any) -> Array:
    if isinstance(given, pd.Series):
        given = given.reindex(table.name)
    elif hasattr(given, "detach"):
        given = given.detach().cpu().double()
    try:
        values = np.asarray(given, dtype=float)
    except (TypeError, ValueError) as error:
        raise GridError(f"capacities[{table.kind!r}] is not an array of numbers: {error}") from None
    if values.shape != (len(table),):
        raise GridError(
            f"capacities[{table.kind!r}] has shape {list(values.shape)}; expected [{len(table)}]"
        )
    table.refuse(~(values >= 0), "its capacity is negative, NaN or missing")
    table.refuse(np.isinf(values) & np.isfinite(table.start), "its capacity is infinite")
    return values


def _add_snapshots(network: Any, grid: Grid) -> None:
    names = grid.snapshots.name
    index = pd.Index(names)
    if all(re.fullmatch(r"0|-?[1-9]\d{0,17}", name) for name in names):
        index = index.astype(int)
    elif all(re.fullmatch(r"\d{4}-\d\d-\d\d([ T]\d\d:\d\d(:[\d.]+)?)?", name) for name in names):
        times = pd.to_datetime(index, format="ISO8601", errors="coerce")
        index = times if times.is_unique and not times.hasnans else index
    network.set_snapshots(index)
    weights = {theirs: getattr(grid.snapshots, ours) for ours, theirs in WEIGHTINGS.items()}
    network.snapshot_weightings = pd.DataFrame(weights, index=network.snapshots)


def _add_buses_and_loads(network: Any, grid: Grid) -> None:
    buses, loads = grid.buses, grid.loads
    add(
        network, "Bus", buses.name, x=buses.x, y=buses.y, v_nom=buses.voltage, carrier=buses.carrier
    )
    add(
        network,
        "Load",
        loads.name,
        bus=loads.bus,
        p_set=loads.demand,
        active=loads.active,
        # Read back, a load that has a shedding generator must not be shed a second time.
        sheddable=loads.sheddable & ~shed_loads(grid),
    )


def _add_plants(network: Any, grid: Grid, sizes: dict[str, Array], labels: Carriers) -> None:
    plants, links = grid.generators, grid.links
    attributes = _dispatchable(plants, sizes["generators"]) | {
        "bus": plants.bus,
        "carrier": labels.labels["generators"],
        "efficiency": labels.efficiency,
    }
    add(network, "Generator", plants.name, **attributes)
    curves, left_out = cost_curves(plants, sizes["generators"])
    if curves is not None:
        network.c.generators.piecewise["marginal_cost"] = curves.rename_axis(
            index="breakpoint", columns=["name", "attribute"]
        )
    ends = {"bus0": links.bus0, "bus1": links.bus1, "efficiency": links.efficiency}
    add(network, "Link", links.name, **_dispatchable(links, sizes["links"]), **ends)
    fixed = plants.fixed_cost @ plants.active + links.fixed_cost @ links.active
    add_fixed_cost(network, grid, float(fixed) + left_out)


def _dispatchable(table: Dispatchable, capacity: Array) -> dict[str, Any]:
    return asset_attributes(table, "p_nom", capacity) | {
        "p_max_pu": table.availability,
        "p_min_pu": table.min_output,
        "marginal_cost": table.marginal_cost,
        "marginal_cost_quadratic": table.quadratic_cost,
        "ramp_limit_up": np.where(np.isinf(table.ramp_up), np.nan, table.ramp_up),
        "ramp_limit_down": np.where(np.isinf(table.ramp_down), np.nan, table.ramp_down),
    }


def _add_storage(network: Any, grid: Grid, sizes: dict[str, Array], labels: Carriers) -> None:
    units, stores = grid.storage_units, grid.stores
    attributes = asset_attributes(units, "p_nom", sizes["storage_units"]) | {
        "bus": units.bus,
        "carrier": labels.labels["storage_units"],
        "p_min_pu": 0.0 - units.charge_availability,
        "cyclic_state_of_charge": units.cyclic,
        "state_of_charge_initial": units.initial_state,
        **{theirs: getattr(units, ours) for ours, theirs in UNIT_ATTRIBUTES.items()},
    }
    add(network, "StorageUnit", units.name, **attributes)
    attributes = asset_attributes(stores, "e_nom", sizes["stores"]) | {
        "bus": stores.bus,
        "carrier": labels.labels["stores"],
        "e_cyclic": stores.cyclic,
        "e_initial": stores.initial_state,
        **{theirs: getattr(stores, ours) for ours, theirs in STORE_ATTRIBUTES.items()},
    }
    add(network, "Store", stores.name, **attributes)
