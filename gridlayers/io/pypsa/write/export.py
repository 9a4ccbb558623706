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
from gridlayers.io.pypsa.library import quiet_pypsa
from gridlayers.io.pypsa.read.outcomes import alone
from gridlayers.io.pypsa.read.reader import OF_PERIODS, WEIGHTINGS
from gridlayers.io.pypsa.read.storage import FLAGS, STORE_ATTRIBUTES, UNIT_ATTRIBUTES
from gridlayers.io.pypsa.source import restore
from gridlayers.io.pypsa.write.branches import write_branches
from gridlayers.io.pypsa.write.carriers import write_emissions
from gridlayers.io.pypsa.write.costs import (
    add_fixed_cost,
    add_shedding,
    shed_loads,
    with_price_in_costs,
)
from gridlayers.io.pypsa.write.limits import fill_carriers, write_expansion, write_operation
from gridlayers.io.pypsa.write.links import write_links
from gridlayers.io.pypsa.write.outcomes import joined
from gridlayers.io.pypsa.write.plants import write_generators
from gridlayers.io.pypsa.write.writer import Edits, Writer

if TYPE_CHECKING:
    import pypsa

_COMPONENTS = {
    "buses": "Bus",
    "generators": "Generator",
    "storage_units": "StorageUnit",
    "stores": "Store",
}


def to_pypsa(grid: Grid, capacities: Mapping[str, Any] | None = None) -> "pypsa.Network":
    """A PyPSA network whose ``optimize()`` dispatches as the grid does over all its snapshots.

    For a grid that was read from PyPSA it is that network, with the capacities and any edits to
    the grid applied. Nothing in it is extendable. Lines have the impedance of their capacity, and
    unbuilt ones are inactive. Generators named ``"<load> shedding"`` stand for shedding. PyPSA's
    objective is the dispatch cost in $/h times ``grid.hours``. With investment periods, solve it
    with ``multi_investment_periods=True``. Outcomes become PyPSA's scenarios. An
    ``emissions_price`` becomes part of the assets' costs, so the objective includes the payments.

    Args:
        grid: Any grid, wherever it came from.
        capacities: MW (MWh for stores) over all assets of a kind, as ``plan.capacities`` or a
            ``Capacities`` module gives them. Kinds left out keep their starting capacities.

    Returns:
        A new ``pypsa.Network``.

    Example:
        >>> import gridlayers as gl
        >>> network = gl.to_pypsa(gl.cases.garver().replace(shed_cost=None))
        >>> network.generators.p_nom.to_dict()
        {'gas': 150.0, 'coal': 360.0, 'clean': 600.0}
    """
    if not isinstance(grid, Grid):
        raise GridError(f"grid must be a gl.Grid, not {type(grid).__name__}")
    sizes = _capacities(grid, {} if capacities is None else capacities)
    grid, paid = with_price_in_costs(grid)
    with quiet_pypsa() as library, np.errstate(divide="ignore", invalid="ignore"):
        source = grid._source or {}
        if not grid.outcomes:
            return _network(library, grid, grid, sizes, source if "network" in source else {}, paid)
        sources = source.get("outcomes", {})
        other = next(iter(sources.values()), source)  # An outcome that is new starts from this.
        networks = {
            name: _network(library, alone(grid, name), grid, sizes, sources.get(name, other), paid)
            for name in grid.outcomes
        }
        return joined(networks, grid)


def _network(
    library: Any,
    grid: Grid,
    whole: Grid,
    sizes: dict[str, Array],
    source: dict[str, Any],
    paid: float,
) -> Any:
    """The network of a grid, which may be one outcome of the ``whole``.

    Args:
        paid: $/h for emissions that no asset's costs hold.
    """
    original = source.get("grid")
    network = restore(source["network"], library) if original else library.Network()
    if not original or grid.name != original.name:
        network.name = grid.name
    _write_snapshots(network, grid, original)
    writers = {
        kind: Writer(network, component, Edits(grid, original, kind))
        for kind, component in _COMPONENTS.items()
    }
    _write_buses(writers["buses"])
    _write_loads(Writer(network, "Load", Edits(grid, original, "loads")), whole)
    restated, fixed_cost = write_generators(writers["generators"], sizes["generators"])
    links = write_links(network, grid, original, sizes["links"])
    writers |= dict(zip(("links", "processes"), links, strict=False))
    writers["lines"] = write_branches(network, grid, sizes["lines"], Edits(grid, original, "lines"))
    _write_storage(writers["storage_units"], writers["stores"], sizes)
    write_emissions(network, grid, writers, restated)
    write_operation(network, grid, original)
    write_expansion(network, grid, original)
    add_shedding(network, grid, whole)
    add_fixed_cost(network, grid, fixed_cost, paid)
    fill_carriers(network)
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
    steps, dated = grid.snapshots, edits.dated
    if edits.new.any() or edits.redated:
        for component in network.components:
            component.dynamic.update({k: v.iloc[:, :0] for k, v in component.dynamic.items()})
        index = _labels(steps.name)
        if dated:
            years = steps.investment_period.astype(int)
            pairs = zip(years, steps.name, strict=True)
            labels = tuple(name.removeprefix(f"{year} ") for year, name in pairs)
            index = pd.MultiIndex.from_arrays([years, _labels(labels)])
        elif original and network.has_periods and not original.investment_periods:
            index = pd.MultiIndex.from_product([network.periods, index])
        network.set_snapshots(index)
    elif edits.original.name != steps.name:
        network.set_snapshots(network.snapshots[edits.original.index(steps.name)])
    weights = {theirs: getattr(steps, ours) for ours, theirs in WEIGHTINGS.items()}
    network.snapshot_weightings = network.snapshot_weightings.assign(**weights)
    if dated:
        starts, table = grid._horizon.starts, network.investment_period_weightings
        weights = {theirs: getattr(steps, ours)[starts] for ours, theirs in OF_PERIODS.items()}
        network.investment_period_weightings = table.reindex(network.periods).assign(**weights)


def _labels(names: tuple[str, ...]) -> pd.Index:
    """Snapshots as whole numbers or times, if that is what their names are."""
    index = pd.Index(names)
    if all(re.fullmatch(r"0|-?[1-9]\d{0,17}", name) for name in names):
        return index.astype(int)
    if all(re.fullmatch(r"\d{4}-\d\d-\d\d([ T]\d\d:\d\d(:[\d.]+)?)?", name) for name in names):
        times = pd.to_datetime(index, format="ISO8601", errors="coerce")
        return times if times.nunique() == index.nunique() and not times.hasnans else index
    return index


def _write_buses(writer: Writer) -> None:
    buses, shunts = writer.table, writer.network.c.shunt_impedances.static
    writer.copy(voltage="v_nom", carrier="carrier")
    writer.write(writer.changed("x", "y"), x=np.nan_to_num(buses.x), y=np.nan_to_num(buses.y))
    if len(stranded := shunts.index[~shunts["bus"].isin(buses.name)]):
        writer.network.remove("ShuntImpedance", stranded)


def _write_loads(writer: Writer, grid: Grid) -> None:
    loads, static = writer.table, writer.component.static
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
    for writer in (units, stores):
        table, (cyclic, initial) = writer.table, FLAGS[writer.table.kind]
        writer.copy(bus="bus", cyclic=cyclic, initial_state=initial)
        if writer.network.has_periods:
            apart = table.per_investment_period | (not writer.edits.dated)
            flags = {f"{cyclic}_per_period": apart & table.cyclic, cyclic: table.cyclic}
            flags[f"{initial}_per_period"] = apart & ~table.cyclic
            edited = writer.changed("cyclic", "emission_rate", "per_investment_period")
            writer.write(edited | writer.edits.redated, **flags)
