"""``gl.to_pypsa``: a grid, with a plan's capacities built, as a PyPSA network."""

import re
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from gridlayers.errors import GridError
from gridlayers.grid.components import Assets
from gridlayers.grid.grid import Grid
from gridlayers.grid.table import Array
from gridlayers.io.pypsa.export_branches import write_branches
from gridlayers.io.pypsa.export_carriers import write_cap, write_emissions
from gridlayers.io.pypsa.export_costs import add_fixed_cost, add_shedding, shed_loads
from gridlayers.io.pypsa.export_plants import write_generators, write_links
from gridlayers.io.pypsa.library import quiet_pypsa
from gridlayers.io.pypsa.reader import WEIGHTINGS
from gridlayers.io.pypsa.source import restore
from gridlayers.io.pypsa.storage import STORE_ATTRIBUTES, UNIT_ATTRIBUTES
from gridlayers.io.pypsa.writer import Edits, Writer

if TYPE_CHECKING:
    import pypsa

_COMPONENTS = {
    "buses": "Bus",
    "generators": "Generator",
    "links": "Link",
    "storage_units": "StorageUnit",
    "stores": "Store",
}


def to_pypsa(grid: Grid, capacities: Mapping[str, Any] | None = None) -> "pypsa.Network":
    """A PyPSA network whose ``optimize()`` dispatches as the grid does over all its snapshots.

    For a grid that was read from PyPSA it is that network, with the capacities and any edits to
    the grid applied. Nothing in it is extendable. Lines have the impedance of their capacity, and
    unbuilt ones are inactive. Generators named ``"<load> shedding"`` stand for shedding. PyPSA's
    objective is the dispatch cost in $/h times ``grid.hours``.

    Args:
        grid: Any grid, wherever it came from.
        capacities: MW (MWh for stores) over all assets of a kind, as ``plan.capacities`` or a
            ``Capacities`` module gives them. Kinds left out keep their starting capacities.
    """
    if not isinstance(grid, Grid):
        raise GridError(f"grid must be a gl.Grid, not {type(grid).__name__}")
    sizes = _capacities(grid, {} if capacities is None else capacities)
    with quiet_pypsa() as library, np.errstate(divide="ignore", invalid="ignore"):
        original = grid._source["grid"] if grid._source else None
        network = restore(grid._source["network"], library) if original else library.Network()
        if not original or grid.name != original.name:
            network.name = grid.name
        _write_snapshots(network, grid, original)
        writers = {
            kind: Writer(network, component, Edits(grid, original, kind))
            for kind, component in _COMPONENTS.items()
        }
        _write_buses(writers["buses"])
        _write_loads(Writer(network, "Load", Edits(grid, original, "loads")), grid)
        restated, fixed_cost = write_generators(writers["generators"], sizes["generators"])
        fixed_cost += write_links(writers["links"], sizes["links"])
        edits = Edits(grid, original, "lines")
        writers["lines"] = write_branches(network, grid, sizes["lines"], edits)
        _write_storage(writers["storage_units"], writers["stores"], sizes)
        write_emissions(network, grid, writers, restated)
        if grid.emissions_cap != (original.emissions_cap if original else None):
            write_cap(network, grid.emissions_cap)
        add_shedding(network, grid)
        add_fixed_cost(network, grid, fixed_cost)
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


def _write_snapshots(network: Any, grid: Grid, original: Grid | None) -> None:
    edits = Edits(grid, original, "snapshots")
    if edits.new.any():
        for component in network.components:
            component.dynamic.update({k: v.iloc[:, :0] for k, v in component.dynamic.items()})
        index = _labels(grid.snapshots.name)
        if network.has_periods:
            index = pd.MultiIndex.from_product([network.periods, index])
        network.set_snapshots(index)
    elif edits.original.name != grid.snapshots.name:
        network.set_snapshots(network.snapshots[edits.original.index(grid.snapshots.name)])
    weights = {theirs: getattr(grid.snapshots, ours) for ours, theirs in WEIGHTINGS.items()}
    network.snapshot_weightings = network.snapshot_weightings.assign(**weights)


def _labels(names: tuple[str, ...]) -> pd.Index:
    """Snapshots as whole numbers or times, if that is what their names are."""
    index = pd.Index(names)
    if all(re.fullmatch(r"0|-?[1-9]\d{0,17}", name) for name in names):
        return index.astype(int)
    if all(re.fullmatch(r"\d{4}-\d\d-\d\d([ T]\d\d:\d\d(:[\d.]+)?)?", name) for name in names):
        times = pd.to_datetime(index, format="ISO8601", errors="coerce")
        return times if times.is_unique and not times.hasnans else index
    return index


def _write_buses(writer: Writer) -> None:
    buses, shunts = writer.table, writer.network.c.shunt_impedances.static
    writer.copy(voltage="v_nom", carrier="carrier")
    writer.write(writer.changed("x", "y"), x=np.nan_to_num(buses.x), y=np.nan_to_num(buses.y))
    if len(stranded := shunts.index[~shunts["bus"].isin(buses.name)]):
        writer.network.remove("ShuntImpedance", stranded)


def _write_loads(writer: Writer, grid: Grid) -> None:
    loads, static = grid.loads, writer.component.static
    writer.copy(bus="bus", active="active")
    writer.write(writer.changed("demand"), p_set=loads.demand, sign=-1.0)
    # Read back, a load that has a shedding generator must not be shed a second time.
    sheddable = loads.sheddable & ~shed_loads(grid)
    if "sheddable" in static or not sheddable.all():
        static["sheddable"] = sheddable


def _write_storage(units: Writer, stores: Writer, sizes: dict[str, Array]) -> None:
    units.fix_capacity("p_nom", sizes["storage_units"])
    units.copy(**UNIT_ATTRIBUTES)
    units.write(
        units.changed("charge_availability"), p_min_pu=0.0 - units.table.charge_availability
    )
    stores.fix_capacity("e_nom", sizes["stores"])
    stores.copy(**STORE_ATTRIBUTES)
    for writer, cyclic, initial in (
        (units, "cyclic_state_of_charge", "state_of_charge_initial"),
        (stores, "e_cyclic", "e_initial"),
    ):
        writer.copy(bus="bus", cyclic=cyclic, initial_state=initial)
        if writer.network.has_periods:
            cycles = writer.table.cyclic
            flags = {f"{cyclic}_per_period": cycles, f"{initial}_per_period": ~cycles}
            writer.write(writer.changed("cyclic", "emission_rate"), **flags, **{cyclic: cycles})
