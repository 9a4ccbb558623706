"""``gl.read``: choose the reader that a source needs."""

import os
import re
import sys
from pathlib import Path
from typing import TYPE_CHECKING

from gridlayers.errors import GridError
from gridlayers.grid.grid import DEFAULT_SHED_COST, Grid
from gridlayers.io.pypsa.reader import read_pypsa

if TYPE_CHECKING:
    import pypsa

_SOURCES = "a PyPSA netCDF file, a PyPSA CSV folder, a pypsa.Network or a MATPOWER .m file"
_SIGNATURES = (b"\x89HDF", b"CDF")
_THROUGH_PYPSA = "load it with pypsa.Network(path) and pass that"
_REMEDIES = {".csv": "pass the folder that holds it"} | dict.fromkeys(
    (".h5", ".xls", ".xlsx", ".xlsm", ".xlsb"), _THROUGH_PYPSA
)


def read(
    source: "str | os.PathLike[str] | pypsa.Network",
    *,
    shed_cost: float | None = DEFAULT_SHED_COST,
    relax_commitment: bool = False,
) -> Grid:
    """Read a grid that dispatches as it does in the tool it came from.

    Args:
        source: A PyPSA netCDF file, CSV folder or ``Network`` (which is left unchanged), or a
            MATPOWER ``.m`` case. Only local files are read.
        shed_cost: $/MWh of unserved load; ``None`` forbids shedding.
        relax_commitment: Read PyPSA's committable units as free to run anywhere from zero to
            full output, within their ramp limits, with no start-up or stand-by costs and no
            minimum up or down times. Without it they are refused.

    Raises:
        GridError: The source is damaged, or holds something that would change the answer and
            that the model lacks. The message names the file, component and attribute.
    """
    # Whoever holds a Network has imported PyPSA; nobody else needs to.
    if isinstance(source, getattr(sys.modules.get("pypsa"), "Network", ())):
        return read_pypsa(source, shed_cost=shed_cost, relax_commitment=relax_commitment)
    path = _local_path(source)
    try:
        if path.is_file() and path.suffix.lower() == ".m":
            from gridlayers.io.matpower import read_matpower

            return read_matpower(path, shed_cost=shed_cost)
        if not path.is_dir():
            _expect_netcdf(path)
        return read_pypsa(path, shed_cost=shed_cost, relax_commitment=relax_commitment)
    except OSError as error:
        raise GridError(f"{path}: {error.strerror or error}") from None


def _local_path(source: object) -> Path:
    if not isinstance(source, str | os.PathLike):
        raise GridError(f"cannot read a {type(source).__name__}: expected {_SOURCES}")
    text = os.fsdecode(source)
    if re.match(r"[A-Za-z][A-Za-z0-9+.-]+://", text):
        raise GridError(f"{text} is a URL, and only local files are read: download it first")
    path = Path(os.path.expanduser(text))
    if not text or not os.path.exists(path):
        raise GridError(f"{text or repr(text)}: there is no such file or folder")
    return path


def _expect_netcdf(path: Path) -> None:
    if not path.is_file():
        raise GridError(f"{path} is neither a file nor a folder")
    if remedy := _REMEDIES.get(path.suffix.lower()):
        raise GridError(f"{path}: a {path.suffix} file is not read directly; {remedy}")
    with path.open("rb") as file:
        head = file.read(4)
    if not head.startswith(_SIGNATURES):
        problem = "is not a netCDF file" if head else "is empty"
        raise GridError(f"{path} {problem}: expected {_SOURCES}")
