"""The digest that ties a saved plan to its grid. Released grids must keep theirs."""

import hashlib
from collections.abc import Iterable

import numpy as np

from gridlayers.grid.energy_limits import EnergyLimit
from gridlayers.grid.limits import CapacityLimit
from gridlayers.grid.profiles import blocks
from gridlayers.grid.table import Table


def fingerprint(
    numbers: tuple[float | None, ...],
    tables: Iterable[Table],
    limits: Iterable[CapacityLimit | EnergyLimit],
) -> str:
    """The SHA-256 of the names, and of every value that differs from its default.

    Leaving defaults out keeps saved plans valid when components gain new attributes.
    """
    digest = hashlib.sha256(repr(numbers).encode())
    for table in tables:
        if len(table):
            digest.update(repr((table.kind, table.name)).encode())
        for name, column in sorted(table.columns().items()):
            values = table.stored(name)
            if column.dtype is not float:
                if (values != column.default).any():
                    digest.update(repr((name, values.tolist())).encode())
            elif not all(map(column.is_default, blocks(values))):
                digest.update(name.encode())
                # Single precision forgives the last-digit noise of another machine's reader.
                for part in blocks(values):
                    rounded = np.where(np.isnan(part), np.nan, part + 0.0).astype("<f4")
                    digest.update(rounded.tobytes())
    for limit in limits:
        digest.update(limit._identity().encode())
    return digest.hexdigest()
