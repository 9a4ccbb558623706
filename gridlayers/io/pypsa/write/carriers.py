"""Emissions as PyPSA holds them: a rate for each carrier, over a generator's efficiency."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from gridlayers.grid.grid import Grid
from gridlayers.grid.table import Array
from gridlayers.io.pypsa.write.writer import Writer, add, unused

_UNLABELLED = "unlabelled"


def write_emissions(
    network: Any, grid: Grid, writers: Mapping[str, Writer], restated: Array
) -> None:
    """Give each new or edited emitter a carrier, and an efficiency, that yield its own rate."""
    stores, buses = grid.stores, grid.buses
    at = buses.index(stores.bus)
    labels = {kind: getattr(grid, kind).carrier for kind in ("generators", "storage_units")}
    labels["stores"] = np.where(stores.carrier == "", buses.carrier[at], stores.carrier)
    rows = {kind: writers[kind].changed("carrier", "emission_rate") for kind in labels}
    rows["generators"] |= restated
    rows["storage_units"] |= writers["storage_units"].changed("cyclic")
    rows["stores"] |= writers["stores"].changed("cyclic")
    moved = writers["stores"].changed("bus") | writers["buses"].changed("carrier")[at]
    rows["stores"] |= moved & (stores.carrier == "")

    listed = network.c.carriers.static["co2_emissions"]
    # The user's rates stay. So does a rate of zero on which an unedited component relies.
    rates = {str(name): 0.0 for kind in labels for name in labels[kind][~rows[kind]]}
    rates |= listed[listed != 0].to_dict() | {"": 0.0}
    _write_generators(writers["generators"], rows["generators"], rates)
    for kind in ("storage_units", "stores"):
        table, names = getattr(grid, kind), labels[kind].astype(object)
        for row in np.flatnonzero(rows[kind] & ~table.cyclic):
            names[row] = _carrier_with(float(table.emission_rate[row]), names[row], rates)
        writers[kind].write(rows[kind], carrier=names)

    used = (w.static("carrier")[w.changed("carrier")] for w in writers.values())
    wanted = {name for names in used for name in names if isinstance(name, str)}
    wanted |= {name for name, rate in rates.items() if rate}
    add(network, "Carrier", sorted(wanted - {"", *listed.index}))
    static = network.c.carriers.static
    static["co2_emissions"] = [float(rates.get(name, 0.0)) for name in static.index]


def _write_generators(writer: Writer, rows: Array, rates: dict[str, float]) -> None:
    if not rows.any():
        return
    plants = writer.table
    size = np.abs(np.atleast_2d(plants.emission_rate))
    emits = np.flatnonzero(rows & size.any(axis=0))
    cleanest = np.where(size > 0, size, np.inf).argmin(axis=0)
    least = np.atleast_2d(plants.emission_rate)[cleanest, np.arange(len(plants))]
    names, clean = plants.carrier.astype(object), [name for name in rates if not rates[name]]
    # The cleanest emitter of a carrier that has no rate gets an efficiency of one, the others less.
    for row in sorted(emits, key=lambda row: abs(least[row])):
        if names[row] in clean:
            [names[row]] = unused(
                [f"{names[row]} (emitting)" if names[row] else _UNLABELLED], clean
            )
        rates.setdefault(names[row], float(least[row]))
    for name in names[rows]:
        rates.setdefault(name, 0.0)
    fuel = np.array([rates[name] for name in names])
    writer.write(rows, carrier=names)
    writer.write(rows & (fuel != 0), efficiency=fuel / plants.emission_rate)


def _carrier_with(rate: float, name: str, rates: dict[str, float]) -> str:
    """Storage has no efficiency to scale its carrier's rate, so it may need its own carrier."""
    if rates.setdefault(name, rate) == rate:
        return name
    clashing = [other for other, value in rates.items() if value != rate]
    [own] = unused([f"{name or _UNLABELLED} ({rate:g} t/MWh)"], clashing)
    rates[own] = rate
    return own
