"""Open a PyPSA netCDF file: sizes first, from its header, then all but the results."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from gridlayers.errors import GridError, require
from gridlayers.io import limits
from gridlayers.io.pypsa.formats.layout import Contents, Layout

_AXES = ("snapshots", "investment_periods", "breakpoint", "scenario")


def open_netcdf(path: Path, layout: Layout) -> list[Contents]:
    """The file's inputs and the user's own data, for each scenario. Results are not loaded."""
    # The netCDF library would fetch a name that looks like a URL; an absolute path never does.
    path = path.resolve()
    try:
        with require("netCDF4", "pypsa").Dataset(path) as header:
            unknown: list[str] = []
            unwanted = _unwanted(header, layout, unknown)
            # The netCDF library reads zeros past the end of a classic file, where SciPy raises.
            engine = "scipy" if header.data_model.startswith("NETCDF3") else "netcdf4"
        xarray = require("xarray", "pypsa")
        dataset = xarray.load_dataset(path, engine=engine, drop_variables=unwanted)
        return [
            _filled(Contents(unknown=list(unknown), scenario=scenario), part, layout)
            for scenario, part in _scenarios(dataset)
        ]
    except (GridError, PermissionError):
        raise
    except (OSError, RuntimeError, ValueError, TypeError, LookupError, AttributeError) as error:
        cause = getattr(error, "strerror", None) or error
        raise GridError(f"the file is truncated or damaged ({cause})") from None


def _scenarios(dataset: Any) -> Iterator[tuple[tuple[str, float] | None, Any]]:
    """Each scenario's name and weight, and its part of the data."""
    if "scenario_weight" not in dataset:
        yield None, dataset
        return
    for at, weight in enumerate(dataset["scenario_weight"].to_numpy().tolist()):
        part = dataset.drop_vars("scenario_weight").isel(scenario=at, drop=True)
        # PyPSA pads a series that only other scenarios have.
        for name in [name for name in part if part[name].dims == ("snapshots", f"{name}_i")]:
            part = part.dropna(f"{name}_i", how="all", subset=[name])
        yield (str(dataset["scenario"].to_numpy()[at]), weight), part


def _filled(contents: Contents, dataset: Any, layout: Layout) -> Contents:
    for label in ("network_name", "network_pypsa_version", "meta", "crs"):
        if label in dataset.attrs:
            contents.labels[label.removeprefix("network_")] = str(dataset.attrs[label])
    for name, variable in dataset.variables.items():
        kind, attribute = _split(name, layout)
        own = kind is not None and not layout.type_of(kind, attribute.removeprefix("t_"))
        if not kind or not own or attribute.startswith("pw_"):
            contents.variables[name] = variable
        elif variable.dims == (f"{kind}_i",) and f"{kind}_i" in dataset:
            columns = {} if attribute == "i" else {attribute: variable.to_numpy()}
            contents.add_static(layout, kind, dataset[f"{kind}_i"].to_numpy(), columns)
        elif variable.dims == ("snapshots", f"{name}_i"):
            names = dataset[f"{name}_i"].to_numpy()
            contents.add_series(layout, kind, attribute[2:], names, variable.to_numpy())
        elif attribute.endswith("_i") and layout.type_of(kind, attribute[2:-2]):
            contents.variables[name] = variable
    return contents


def _unwanted(header: Any, layout: Layout, unknown: list[str]) -> list[str]:
    """Check the header, note the ``unknown`` variables, and list those not to be loaded."""
    if "buses_i" not in header.variables:
        raise GridError("it holds no buses, so it is not a PyPSA network")
    for name, dimension in header.dimensions.items():
        if name == "snapshots":
            limits.check_size(name, len(dimension), limits.MAX_SNAPSHOTS, "snapshots")
        elif name == "scenario":
            limits.check_size(name, len(dimension), limits.MAX_SCENARIOS, "scenarios")
        else:
            limits.check_size(name, len(dimension), limits.MAX_COMPONENTS, "components")
    wanted = set()
    for name in header.variables:
        list_name, attribute = _split(name, layout)
        if list_name is None:
            if name.startswith(_AXES):
                wanted.add(name)
            else:
                unknown.append(name)
        elif list_name != "sub_networks":
            if attribute.startswith("t_"):
                attribute = attribute.removeprefix("t_").removesuffix("_i")
            if attribute == "control" or not layout.is_result(list_name, attribute):
                wanted.add(name)
    values = sum(math.prod(header.variables[name].shape) for name in wanted)
    limits.check_size("its inputs", values, limits.MAX_VALUES, "values")
    return [name for name in header.variables if name not in wanted]


def _split(variable: str, layout: Layout) -> tuple[str | None, str]:
    for list_name in layout.components:
        if variable.startswith(f"{list_name}_"):
            return list_name, variable.removeprefix(f"{list_name}_")
    return None, variable
