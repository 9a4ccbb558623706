"""PyPSA's links and processes, as one table of links and one of their further ports."""

from functools import reduce
from typing import Any

import numpy as np

from gridlayers.grid.components import Links, Ports
from gridlayers.grid.profiles import side_by_side, taken
from gridlayers.grid.table import Array
from gridlayers.io.pypsa.library import further_ports
from gridlayers.io.pypsa.read.assets import FINITE, bus_columns
from gridlayers.io.pypsa.read.plants import dispatchable
from gridlayers.io.pypsa.read.rows import Rows

# Added to the name of a process if a link has the same one.
PROCESS_SUFFIX = " (process)"
# What PyPSA calls the multiple of the flow that a port gets, before the port's number.
RATES = {"links": "efficiency", "processes": "rate"}


def read_links(
    links: Rows, processes: Rows, buses: Rows, relax_commitment: bool
) -> tuple[Links, Ports]:
    """Links, then processes. If all processes, or all further ports, are inactive, none is read."""
    columns = dispatchable(links, relax_commitment) | bus_columns(links, buses, "bus0", "bus1")
    columns |= links.columns(Links, efficiency="efficiency")
    ports = _ports(links, links.names, buses)
    if processes.active.any():
        columns |= {"intake": np.ones(len(links)), "process": np.zeros(len(links), dtype=bool)}
        more, used = _processes(processes, buses, relax_commitment), set(links.names)
        names = [name + PROCESS_SUFFIX * (name in used) for name in processes.names]
        columns = {k: side_by_side(v, more[k]) for k, v in columns.items() if k != "name"}
        columns["name"] = [*links.names, *names]
        ports += _ports(processes, names, buses)
    if not ports:
        return Links(**columns), Ports.empty()
    joined = {key: reduce(side_by_side, (part[key] for part in ports)) for key in ports[0]}
    return Links(**columns), Ports(**joined)


def _processes(rows: Rows, buses: Rows, relax_commitment: bool) -> dict[str, Any]:
    ends = [_buses(rows, buses, port) for port in (0, 1, *further_ports(rows.static))]
    some = reduce(lambda found, end: np.where(found == "", end, found), ends)
    rows.refuse(some == "", "it is at no bus", inactive=True)
    # A port without a bus moves nothing, wherever it is put.
    rates = [np.where(ends[i] != "", rows.number(f"rate{i}", FINITE), 0.0) for i in (0, 1)]
    return dispatchable(rows, relax_commitment) | {
        **{f"bus{i}": np.where(ends[i] != "", ends[i], some) for i in (0, 1)},
        "intake": 0.0 - rates[0],
        "efficiency": rates[1],
        "process": np.ones(len(rows), dtype=bool),
    }


def _buses(rows: Rows, buses: Rows, port: int) -> Array:
    return bus_columns(rows, buses, f"bus{port}", optional=True)[f"bus{port}"]


def _ports(rows: Rows, names: list[str], buses: Rows) -> list[dict[str, Any]]:
    """The columns of :class:`Ports`, for each port's number."""
    numbers, parts = further_ports(rows.static), []
    if not any((rows.active & (rows.text(f"bus{port}") != "")).any() for port in numbers):
        return []
    for port in numbers:
        bus, rate, delay = _buses(rows, buses, port), f"{RATES[rows.kind]}{port}", f"delay{port}"
        rows.declare(rate, 1.0)
        lag, at = np.nan_to_num(rows.unchecked(delay)), np.flatnonzero(bus != "")
        problem = f"{delay} is {{}}, which is not supported"
        rows.refuse((bus != "") & (lag != 0), problem, lag, remedy=rows.without(delay))
        if len(at):
            link = np.array(names)[at]
            efficiency = taken(rows.number(rate, FINITE, bus != ""), at)
            name = np.char.add(link, f" bus{port}")
            parts.append({"name": name, "link": link, "bus": bus[at], "efficiency": efficiency})
    return parts
