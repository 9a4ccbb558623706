"""Have PyPSA load a file, noting first what its importer would paper over."""

from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from gridlayers.errors import GridError
from gridlayers.grid.table import Array
from gridlayers.io.pypsa.folder import open_folder
from gridlayers.io.pypsa.layout import Layout
from gridlayers.io.pypsa.netcdf import open_netcdf

# Which rows of a static attribute were blank or NaN, by list name and attribute.
Gaps = dict[tuple[str, str], Array]


def load(path: Path, network: Any) -> Gaps:
    """Fill the empty ``network`` from a netCDF file or CSV folder."""
    layout = Layout(network)
    dataset = open_folder(path, layout) if path.is_dir() else open_netcdf(path, layout)
    if not dataset.sizes.get("buses_i"):
        raise GridError("it holds no buses")
    _refuse_repeats(dataset)
    gaps = _fill_gaps(dataset, layout)
    # PyPSA sets any other attribute of the file on the network, whatever its name.
    name = dataset.attrs.get("network_name")
    dataset.attrs = {"network_name": str(name)} if name else {}
    try:
        network.import_from_netcdf(dataset)
    except (ValueError, TypeError, LookupError, NotImplementedError) as error:
        raise GridError(f"PyPSA cannot load it: {error}") from error
    return gaps


def _refuse_repeats(dataset: Any) -> None:
    axes = {name: dataset[name].to_numpy() for name in dataset.coords if name.endswith("_i")}
    if "snapshots_period" not in dataset and "snapshots" in dataset.coords:
        axes["snapshots"] = dataset.get("snapshots_snapshot", dataset["snapshots"]).to_numpy()
    for axis, names in axes.items():
        for name, count in Counter(map(str, pd.Index(names))).most_common(1):
            if count > 1:
                place = axis.removesuffix("_i").replace("_t_", ", series ")
                raise GridError(f"{place}: the name {name!r} appears more than once")


def _fill_gaps(dataset: Any, layout: Layout) -> Gaps:
    """Put defaults for NaN, as PyPSA would, but keep a record so that they can be refused."""
    gaps = {}
    for list_name, inputs in layout.inputs.items():
        for attribute, default in inputs.default.items():
            variable = f"{list_name}_{attribute}"
            if variable not in dataset or layout.type_of(list_name, attribute) is str:
                continue
            if dataset[variable].dtype.kind not in "biuf":
                raise GridError(f"{list_name}: {attribute} holds text where numbers belong")
            missing = np.isnan(dataset[variable].to_numpy())
            if missing.any() and not pd.isna(default):
                gaps[list_name, attribute] = missing
                dataset[variable] = dataset[variable].fillna(float(default))
    return gaps
