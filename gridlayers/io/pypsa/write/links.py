"""A grid's links and ports as PyPSA's links and processes."""

from typing import Any

import numpy as np

from gridlayers.grid.grid import Grid
from gridlayers.grid.profiles import anywhere
from gridlayers.grid.table import Array
from gridlayers.io.pypsa.library import further_ports
from gridlayers.io.pypsa.read.links import PROCESS_SUFFIX, RATES
from gridlayers.io.pypsa.source import add_ports
from gridlayers.io.pypsa.write.plants import write_dispatch
from gridlayers.io.pypsa.write.writer import Edits, Writer


def write_links(network: Any, grid: Grid, original: Grid | None, capacity: Array) -> list[Writer]:
    """Write the links, and return the writers of PyPSA's links and of any processes."""
    links, edits = grid.links, Edits(grid, original, "links")
    # Only a process can take more or less than its flow from bus0.
    process = links.process | anywhere(links.intake != 1)
    names = [
        name.removesuffix(PROCESS_SUFFIX) if was else name
        for name, was in zip(
            links.name, process & edits.before(edits.original.process, False), strict=True
        )
    ]
    writers = [Writer(network, "Link", edits, names, ~process)]
    writers[0].copy(bus0="bus0", bus1="bus1", efficiency="efficiency")
    if process.any() or edits.original.process.any():
        writers.append(writer := Writer(network, "Process", edits, names, process))
        writer.write(writer.changed("bus0", "intake"), bus0=links.bus0, rate0=0.0 - links.intake)
        writer.write(writer.changed("bus1", "efficiency"), bus1=links.bus1, rate1=links.efficiency)
    none = np.zeros(len(links), dtype=bool)
    for writer, members in zip(writers, (~process, process), strict=False):
        writer.copy(carrier="carrier")
        write_dispatch(writer, capacity, none, none, none)
        _write_ports(writer, grid, Edits(grid, original, "ports"), members)
    return writers


def _write_ports(writer: Writer, grid: Grid, edits: Edits, members: Array) -> None:
    """Give each link of which a port has changed all of its ports afresh, from ``bus2`` on."""
    links, ports, before = grid.links, grid.ports, edits.original
    changed = edits.changed("link", "bus", "efficiency")
    left = ~np.isin(before.name, np.array(ports.name, dtype=str)[~changed])
    rows = members & (writer.new | np.isin(links.name, [*ports.link[changed], *before.link[left]]))
    owner, slot = links.index(ports.link), np.zeros(len(ports), dtype=np.int64)
    following = np.full(len(links), 2)
    for port, link in enumerate(owner.tolist()):
        slot[port], following[link] = following[link], following[link] + 1
    numbers = sorted({*further_ports(writer.component.static), *slot[rows[owner]].tolist()})
    if not rows.any() or not numbers:
        return
    add_ports(writer.network, writer.component, numbers)
    for number in numbers:
        here, bus = slot == number, np.full(len(links), "", dtype=object)
        rate = np.ones((*ports.efficiency.shape[:-1], len(links)))
        bus[owner[here]], rate[..., owner[here]] = ports.bus[here], ports.efficiency[..., here]
        title = f"{RATES[writer.component.list_name]}{number}"
        writer.write(rows, **{f"bus{number}": bus, title: rate, f"delay{number}": 0})
