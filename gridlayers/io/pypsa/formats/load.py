"""Have PyPSA load a file, noting first what its importer would paper over."""

import json
import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from gridlayers.errors import GridError, require
from gridlayers.grid.table import Array
from gridlayers.io.notices import warn
from gridlayers.io.pypsa.formats.folder import open_folder
from gridlayers.io.pypsa.formats.hdf import open_hdf
from gridlayers.io.pypsa.formats.layout import UNKNOWN, Contents, Layout
from gridlayers.io.pypsa.formats.netcdf import open_netcdf
from gridlayers.io.pypsa.formats.workbook import open_workbook

# The components whose static attribute was blank or NaN, by list name and attribute.
Gaps = dict[tuple[str, str], Array]
_WEIGHTINGS = ["objective", "stores", "generators"]
# The formats that are known by their suffix. Any other file is netCDF.
OPENERS = dict.fromkeys((".h5", ".hdf5"), open_hdf) | dict.fromkeys(
    (".xls", ".xlsx", ".xlsm", ".xlsb"), open_workbook
)


def opened(path: Path, layout: Layout, encoding: str | None) -> list[Contents]:
    """What a file or CSV folder holds: once, or for each scenario, which only netCDF can have."""
    if path.is_dir():
        return [open_folder(path, layout, encoding)]
    opener = OPENERS.get(path.suffix.lower())
    return [opener(path, layout)] if opener else open_netcdf(path, layout)


def load(contents: Contents, layout: Layout, network: Any, ignore: Sequence[str]) -> Gaps:
    """Fill the empty ``network`` with the inputs."""
    if UNKNOWN not in ignore:
        layout.refuse_newer(contents.labels.get("pypsa_version", "0"), contents.unknown)
    name = contents.labels.get("name")
    try:
        attributes = {"network_name": name} if name else {}
        dataset = require("xarray", "pypsa").Dataset(contents.variables, attrs=attributes)
        if not dataset.sizes.get("buses_i"):
            raise GridError("it holds no buses")
        _refuse_repeats(dataset)
        gaps = contents.blank_labels | _fill_gaps(dataset, layout)
        network.import_from_netcdf(dataset)
    except GridError:
        raise
    except (ValueError, TypeError, LookupError, NotImplementedError) as error:
        raise GridError(f"PyPSA cannot load it: {error}") from error
    weightings = network.snapshot_weightings
    if absent := [title for title in _WEIGHTINGS if title not in weightings]:
        warn(f"the snapshots have no {' or '.join(absent)} weighting, so that is 1 throughout")
        network.snapshot_weightings = weightings.reindex(columns=_WEIGHTINGS, fill_value=1.0)
    # A constraint on primary energy may name any column of the carriers.
    named, carriers = (
        set(network.c.global_constraints.static["carrier_attribute"]),
        network.c.carriers,
    )
    for kind, title, data in contents.own:
        if kind == "carriers" and title in named and isinstance(data, pd.Series):
            carriers.static[title] = data.reindex(carriers.static.index)
    return gaps


def add_own_data(network: Any, contents: Contents) -> None:
    """Add what only the export needs. None of it can stop a network from being read."""
    shapes = {}
    for kind, title, data in contents.own:
        component = network.c[kind]
        if kind == "shapes":
            shapes[title] = data
        elif isinstance(data, pd.Series):
            component.static[title] = data.reindex(component.static.index)
        elif len(data) == len(network.snapshots):
            component.dynamic[title] = data.set_axis(network.snapshots)
    for what in ("meta", "crs", "shapes"):
        try:
            if what == "meta":
                network.meta = json.loads(contents.labels.get(what, "{}"))
            elif what == "crs":
                network.crs = json.loads(contents.labels.get(what, "{}")).get("_crs", network.crs)
            elif "geometry" in shapes:
                network.add("Shape", shapes["geometry"].index, **shapes)
        except Exception as error:  # json, pyproj and shapely each have errors of their own
            warn(f"the network's {what} cannot be read, so exports will lack it: {error!s:.200}")


def _refuse_repeats(dataset: Any) -> None:
    axes = {name: dataset[name].to_numpy() for name in dataset.coords if name.endswith("_i")}
    if "snapshots_period" not in dataset and "snapshots" in dataset.coords:
        axes["snapshots"] = dataset.get("snapshots_snapshot", dataset["snapshots"]).to_numpy()
    for axis, names in axes.items():
        for name, count in Counter(map(str, pd.Index(names))).most_common(1):
            if count > 1:
                place = axis.removesuffix("_i").replace("_t_", ", series ")
                raise GridError(f"{place}: the name {name!r} appears more than once; rename one")


def _fill_gaps(dataset: Any, layout: Layout) -> Gaps:
    """Put defaults for NaN, as PyPSA would, but keep a record for the warning."""
    gaps = {}
    for list_name, inputs in layout.inputs.items():
        further = (re.fullmatch(rf"{list_name}_((efficiency|rate)\d+)", name) for name in dataset)
        defaults = {match[1]: 1.0 for match in further if match} | inputs.default.to_dict()
        for attribute, default in defaults.items():
            variable = f"{list_name}_{attribute}"
            if variable not in dataset or layout.type_of(list_name, attribute) is str:
                continue
            if dataset[variable].dtype.kind not in "biuf":
                raise GridError(
                    f"{list_name}: {attribute} holds text where numbers belong; correct it"
                )
            missing = np.isnan(dataset[variable].to_numpy())
            if missing.any() and not pd.isna(default):
                gaps[list_name, attribute] = dataset[f"{list_name}_i"].to_numpy()[missing]
                dataset[variable] = dataset[variable].fillna(float(default))
    return gaps
