"""Which buses carry electricity, and which something else that must not be added to it."""

import re

import numpy as np

from gridlayers.grid.arguments import DEFAULT_SHED_COST
from gridlayers.grid.grid import Grid
from gridlayers.grid.kinds import KINDS
from gridlayers.grid.table import Array

ELECTRICITY = "electricity"
_ELECTRIC = re.compile(
    r"|(hv|mv|lv)?(ac|dc)|(low|medium|high) voltage|el|elec|electric(ity)?|power"
)
_CARBON = re.compile(r"\b(co2|carbon)(\b|_)")


def sectors(grid: Grid) -> Array:
    """Each bus's carrier, with ``"electricity"`` for all the electric ones.

    A carrier is electric if its name says so, or if a line ends at one of its buses.
    """
    carrier, lines = grid.buses.carrier, grid.lines
    wired = set(carrier[grid.buses.index(np.concatenate([lines.bus0, lines.bus1]))].tolist())
    named = [name for name in set(carrier.tolist()) if _ELECTRIC.fullmatch(name.strip().lower())]
    return np.where(np.isin(carrier, [*wired, *named]), ELECTRICITY, carrier)


def sectors_at(grid: Grid, buses: Array) -> Array:
    """The :func:`sectors` of the named buses."""
    return sectors(grid)[grid.buses.index(buses)]


def in_tonnes(carriers: Array) -> Array:
    """Which of these carriers of buses are CO2, and so no energy."""
    names = [name for name in set(carriers.tolist()) if _CARBON.search(name.lower())]
    return np.isin(carriers, names)


def homes(grid: Grid, kind: str) -> Array:
    """The sector in which each asset's capacity is measured; for a branch, that of ``bus0``."""
    return sectors_at(grid, getattr(grid.assets[kind], KINDS[kind].ports[0]))


def units(grid: Grid, kind: str) -> Array:
    """The unit of each asset's capacity."""
    unit = str(KINDS[kind].unit)
    return np.where(in_tonnes(homes(grid, kind)), {"MW": "t/h", "MWh": "t"}[unit], unit)


def power_unit(sector: str) -> str:
    """What a sector's flows are measured in."""
    return "t/h" if _CARBON.search(sector.lower()) else "MW"


def technology_label(kind: str, carrier: str, sector: str) -> str:
    """Such as "generators, wind", or "links, boiler (gas)" for one that is measured in gas."""
    label = kind.replace("_", " ") + (f", {carrier}" if carrier else "")
    return label if sector in (ELECTRICITY, carrier) else f"{label} ({sector})"


def loads_by_sector(grid: Grid) -> dict[str, Array]:
    """A mask of the active loads of each sector that has any: electricity first, and CO2 last."""
    sector, active = sectors_at(grid, grid.loads.bus), grid.loads.active
    names = np.unique(sector[active])
    order = np.lexsort((names != ELECTRICITY, in_tonnes(names)))
    return {str(name): active & (sector == name) for name in names[order]} or {ELECTRICITY: active}


def main_loads(grid: Grid) -> Array:
    """A mask of the active electric loads or, if there are none, of those of one other sector."""
    return next(iter(loads_by_sector(grid).values()))


def joined_buses(grid: Grid, size: str | None = None) -> tuple[Array, Array]:
    """The pairs of buses that lines, links and ports join, if their ``size`` is above zero."""
    lines, links, owner = grid.lines, grid.links, grid.links.index(grid.ports.link)
    first = np.concatenate([lines.bus0, links.bus0, links.bus0[owner]])
    second = np.concatenate([lines.bus1, links.bus1, grid.ports.bus])
    if size is not None:
        sizes = getattr(links, size)
        there = np.concatenate([getattr(lines, size), sizes, sizes[owner]]) > 0
        first, second = first[there], second[there]
    return grid.buses.index(first), grid.buses.index(second)


def sheddable(grid: Grid) -> Array:
    """Which loads may be shed. The default price is one of energy, so not those of CO2."""
    loads = grid.loads
    if grid.shed_cost is not DEFAULT_SHED_COST:
        return loads.sheddable
    return loads.sheddable & ~in_tonnes(grid.buses.carrier)[grid.buses.index(loads.bus)]
