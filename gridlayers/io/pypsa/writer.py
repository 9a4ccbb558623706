"""Adding a grid's tables to a PyPSA network."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from gridlayers.grid.components import Assets
from gridlayers.grid.table import Array


def add(network: Any, component: str, names: Sequence[str], **attributes: Any) -> None:
    """Add components. Of a ``[snapshots, n]`` value, only the columns that vary become series."""
    if not len(names):
        return
    static, series = {}, {}
    for attribute, given in attributes.items():
        values = np.asarray(given)
        if values.ndim == 2:
            same = (values == values[0]) | (np.isnan(values) & np.isnan(values[0]))
            varies = ~same.all(axis=0)
            if varies.any():
                columns = pd.Index(np.array(names, dtype=object)[varies], name="name")
                series[attribute] = pd.DataFrame(values[:, varies], network.snapshots, columns)
            default = float(network.c[component].defaults.default[attribute])
            values = np.where(varies, default, values[0])
        static[attribute] = np.broadcast_to(values, len(names)).tolist()
    network.add(component, list(names), **static)
    dynamic = network.c[component].dynamic
    for attribute, frame in series.items():
        earlier = dynamic[attribute]
        dynamic[attribute] = pd.concat([earlier, frame], axis=1) if earlier.size else frame


def asset_attributes(table: Assets, nominal: str, capacity: Array) -> dict[str, Any]:
    """A fixed ``capacity``, with the bounds and costs it would have if made extendable again."""
    return {
        nominal: capacity,
        f"{nominal}_min": np.where(table.expandable, table.lower, 0.0),
        f"{nominal}_max": table.max_capacity,
        f"{nominal}_mod": table.unit_size,
        "capital_cost": table.capital_cost,
        "carrier": table.carrier,
        "active": table.active,
    }


def unused(wanted: Iterable[str], taken: Iterable[str]) -> list[str]:
    """The wanted names, each with a number added if it is already taken."""
    seen, names = set(taken), []
    for stem in wanted:
        name, count = stem, 1
        while name in seen:
            count += 1
            name = f"{stem} {count}"
        seen.add(name)
        names.append(name)
    return names
