"""The registry of component kinds. Whatever runs over every kind reads it here."""

from typing import NamedTuple

from gridlayers.grid.components import (
    Buses,
    Generators,
    Lines,
    Links,
    Loads,
    Ports,
    StorageUnits,
    Stores,
)
from gridlayers.grid.table import Table


class Kind(NamedTuple):
    """What the rest of the library knows of one kind of component.

    Attributes:
        ports: The attributes that name its buses.
        results: The fields of a ``Dispatch`` that have a column for each component.
        unit: That of its capacity; None if it has no capacity, and so is no asset.
    """

    table: type[Table]
    ports: tuple[str, ...]
    results: tuple[str, ...]
    unit: str | None = None


# The order is that of fingerprints and saved plans, so a new kind goes last.
KINDS = {
    kind.table.kind: kind
    for kind in (
        Kind(Buses, (), ("angle", "price")),
        Kind(Loads, ("bus",), ("shed",)),
        Kind(Generators, ("bus",), ("generation",), "MW"),
        Kind(Lines, ("bus0", "bus1"), ("flow",), "MW"),
        Kind(Links, ("bus0", "bus1"), ("link_flow",), "MW"),
        Kind(StorageUnits, ("bus",), ("storage_power", "state_of_charge"), "MW"),
        Kind(Stores, ("bus",), ("store_power", "store_energy"), "MWh"),
        Kind(Ports, ("bus",), ()),
    )
}
ASSET_KINDS = tuple(name for name, kind in KINDS.items() if kind.unit)
# The kind of component that each result has columns for.
RESULTS = {result: name for name, kind in KINDS.items() for result in kind.results}
