"""Open a PyPSA netCDF file: sizes first, from its header, then only the inputs."""

import math
from pathlib import Path
from typing import Any

from gridlayers.errors import GridError, require
from gridlayers.io import limits
from gridlayers.io.pypsa.layout import IGNORED_LISTS, Layout

_AXES = ("snapshots", "investment_periods", "breakpoint")


def open_netcdf(path: Path, layout: Layout) -> Any:
    """The file's inputs as a dataset in memory. Results and users' own columns are not loaded."""
    # The netCDF library would fetch a name that looks like a URL; an absolute path never does.
    path = path.resolve()
    try:
        with require("netCDF4", "pypsa").Dataset(path) as header:
            unwanted = _unwanted(header, layout)
            # The netCDF library reads zeros past the end of a classic file, where SciPy raises.
            engine = "scipy" if header.data_model.startswith("NETCDF3") else "netcdf4"
        xarray = require("xarray", "pypsa")
        return xarray.load_dataset(path, engine=engine, drop_variables=unwanted)
    except (GridError, PermissionError):
        raise
    except (OSError, RuntimeError, ValueError, TypeError, LookupError, AttributeError) as error:
        cause = getattr(error, "strerror", None) or error
        raise GridError(f"the file is truncated or damaged ({cause})") from None


def _unwanted(header: Any, layout: Layout) -> list[str]:
    """Check the header, and list the variables that need not be loaded."""
    if "buses_i" not in header.variables:
        raise GridError("it holds no buses, so it is not a PyPSA network")
    if "scenario_weight" in header.variables:
        raise GridError("stochastic networks (n.scenarios) are not supported; pass one scenario")
    for name, dimension in header.dimensions.items():
        if name == "snapshots":
            limits.check_size(name, len(dimension), limits.MAX_SNAPSHOTS, "snapshots")
        else:
            limits.check_size(name, len(dimension), limits.MAX_COMPONENTS, "components")
    wanted, unknown = set(), []
    for name in header.variables:
        list_name, attribute = _split(name, layout)
        if list_name is None:
            if name.startswith(_AXES):
                wanted.add(name)
            else:
                unknown.append(name)
        elif list_name in IGNORED_LISTS:
            continue
        elif attribute == "i" or attribute.startswith("pw_"):
            wanted.add(name)
        else:
            if attribute.startswith("t_"):
                attribute = attribute.removeprefix("t_").removesuffix("_i")
            if layout.type_of(list_name, attribute):
                wanted.add(name)
            elif not layout.knows(list_name, attribute):
                unknown.append(name)
    layout.refuse_newer(str(getattr(header, "network_pypsa_version", "0")), unknown)
    values = sum(math.prod(header.variables[name].shape) for name in wanted)
    limits.check_size("its inputs", values, limits.MAX_VALUES, "values")
    return [name for name in header.variables if name not in wanted]


def _split(variable: str, layout: Layout) -> tuple[str | None, str]:
    for list_name in layout.components:
        if variable.startswith(f"{list_name}_"):
            return list_name, variable.removeprefix(f"{list_name}_")
    return None, variable
