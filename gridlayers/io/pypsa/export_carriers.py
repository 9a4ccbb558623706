"""Emission rates as PyPSA holds them: a rate for each carrier, over a generator's efficiency."""

from typing import NamedTuple

import numpy as np

from gridlayers.grid.grid import Grid
from gridlayers.grid.table import Array
from gridlayers.io.pypsa.writer import unused

_UNLABELLED = "unlabelled"


class Carriers(NamedTuple):
    """Tonnes per MWh by carrier, each emitter's carrier by kind, and generators' efficiencies."""

    rates: dict[str, float]
    labels: dict[str, list[str]]
    efficiency: Array


def carriers(grid: Grid) -> Carriers:
    """Rates and efficiencies that give every component its own emission rate."""
    plants = grid.generators
    size = np.abs(np.atleast_2d(plants.emission_rate))
    emits = size.any(axis=0)
    names = np.where(emits & (plants.carrier == ""), _UNLABELLED, plants.carrier)
    # The cleanest emitter of each carrier gets an efficiency of one, and the others less.
    cleanest = np.where(size > 0, size, np.inf).argmin(axis=0)
    least = np.atleast_2d(plants.emission_rate)[cleanest, np.arange(len(plants))]
    rates = {str(name): 0.0 for name in names}
    for row in sorted(np.flatnonzero(emits), key=lambda row: -abs(least[row])):
        rates[str(names[row])] = float(least[row])
    fuel = np.array([rates[name] for name in names])
    efficiency = np.where(fuel == 0, 1.0, fuel / plants.emission_rate)
    labels = {"generators": names.tolist()}
    rates[""] = 0.0
    for table in (grid.storage_units, grid.stores):
        given = table.carrier
        if table is grid.stores:
            given = np.where(given == "", grid.buses.carrier[grid.buses.index(table.bus)], given)
        rows = zip(given.tolist(), table.emission_rate.tolist(), table.cyclic, strict=True)
        labels[table.kind] = [
            name if cyclic else _carrier_with(rate, name, rates) for name, rate, cyclic in rows
        ]
    others = (grid.buses, grid.lines, grid.links, grid.storage_units, grid.stores)
    for name in np.unique(np.concatenate([table.carrier for table in others])):
        rates.setdefault(str(name), 0.0)
    del rates[""]
    return Carriers(rates, labels, efficiency)


def _carrier_with(rate: float, name: str, rates: dict[str, float]) -> str:
    """Storage has no efficiency to scale its carrier's rate, so it may need its own carrier."""
    if rates.setdefault(name, rate) == rate:
        return name
    clashing = [other for other, value in rates.items() if value != rate]
    [own] = unused([f"{name or _UNLABELLED} ({rate:g} t/MWh)"], clashing)
    rates[own] = rate
    return own
