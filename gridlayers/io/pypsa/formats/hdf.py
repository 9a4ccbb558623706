"""Open a PyPSA HDF5 file, which is a pandas store with a table for each sheet."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from gridlayers.errors import GridError, require
from gridlayers.io import limits
from gridlayers.io.pypsa.formats.layout import Contents, Layout


def open_hdf(path: Path, layout: Layout) -> Contents:
    """The file's inputs and the user's own data. Results in time are not loaded."""
    require("tables", "hdf5")
    try:
        with pd.HDFStore(path, mode="r") as store:
            return _contents(store, layout)
    except (GridError, PermissionError):
        raise
    except (OSError, RuntimeError, ValueError, TypeError, LookupError, AttributeError) as error:
        cause = str(error).strip().rpartition("\n")[2]
        raise GridError(f"the file is truncated or damaged ({cause})") from None


def _contents(store: pd.HDFStore, layout: Layout) -> Contents:
    if "buses" not in store:
        raise GridError("it holds no table of buses, so it is not a PyPSA network")
    contents, wanted = Contents(), []
    for key in sorted(key.lstrip("/") for key in store):
        group, _, attribute = key.partition("/")
        kind = group[:-2] if attribute else group
        if key in ("meta", "crs"):
            contents.labels[key] = store[key].iloc[0]
        elif kind not in (*layout.components, "network", "snapshots", "investment_periods"):
            contents.unknown.append(key)
        elif kind != "sub_networks" and not (
            group.endswith("_t") and layout.is_result(kind, attribute)
        ):
            wanted.append((key, kind, attribute))
    size = sum(int(node.size_in_memory) for key, *_ in wanted for node in store.get_node(key))
    limits.check_size("its inputs", size // 8, limits.MAX_VALUES, "values")
    names: dict[str, Any] = {}
    # Sorted, a kind's static table comes before its series.
    for key, kind, attribute in wanted:
        table = store[key]
        if key == "network":
            row = table.reset_index().iloc[0]
            contents.labels |= {k: str(row[k]) for k in ("name", "pypsa_version") if k in row}
        elif kind not in layout.components:
            contents.variables[key] = (key, table.index.to_numpy())
            contents.variables |= {f"{key}_{k}": (key, v.to_numpy()) for k, v in table.items()}
        elif not attribute:
            names[kind] = np.array(table.pop("name").astype(str), dtype=object)
            columns = {str(title): column.to_numpy() for title, column in table.items()}
            contents.add_static(layout, kind, names[kind], columns)
        elif key.startswith(f"{kind}_p/"):
            curves = table.unstack(["name", "attribute"])
            contents.add_curves(kind, attribute, list(curves.columns), curves.to_numpy(dtype=float))
        else:
            at = table.columns.to_numpy(dtype=int)
            if (at < 0).any():  # how PyPSA writes a name that it cannot find
                raise GridError(f"{key} has a series for a component that does not exist")
            contents.add_series(layout, kind, attribute, names[kind][at], table.to_numpy())
    return contents
