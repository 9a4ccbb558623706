"""``gl.read``: choose the reader that a source needs."""

import os
import re
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from gridlayers.errors import GridError
from gridlayers.grid.arguments import DEFAULT_SHED_COST, checked_number
from gridlayers.grid.grid import Grid
from gridlayers.io.matpower import read_matpower
from gridlayers.io.pypsa.formats.load import OPENERS
from gridlayers.io.pypsa.read.reader import Reading, read_pypsa

if TYPE_CHECKING:
    import pypsa

MATPOWER_SUFFIXES = (".m", ".mat")
_SOURCES = (
    "a PyPSA .nc, .h5 or .xlsx file, CSV folder or Network, "
    "or a MATPOWER .m or .mat file or dictionary"
)
_SIGNATURES = (b"\x89HDF", b"CDF")


def read(
    source: "str | os.PathLike[str] | pypsa.Network | Mapping[str, Any]",
    *,
    shed_cost: float | None = DEFAULT_SHED_COST,
    emissions_price: float = 0.0,
    relax_commitment: bool = False,
    encoding: str | None = None,
    ignore: str | Sequence[str] = (),
    fixed_reactance: bool = False,
) -> Grid:
    """Read a grid that dispatches as it does in the tool it came from.

    Args:
        source: A PyPSA netCDF, HDF5 or Excel file, CSV folder or ``Network`` (which is left
            unchanged), or a MATPOWER case as a ``.m`` or ``.mat`` file or a dictionary. Only local
            files are read.
        shed_cost: $/MWh of unserved load; ``None`` forbids shedding.
        emissions_price: $/t that emitters pay, on top of the source's marginal costs.
        relax_commitment: Read PyPSA's committable units as free to run anywhere from zero to
            full output, which never costs more than committing them. Without it they are refused.
        encoding: The code page of text files that are not Unicode, such as ``"cp1251"``.
        ignore: What to read the source without: PyPSA's components (``"processes"``,
            ``"links:chp"``) or attributes (``"links.delay"``), or MATPOWER's fields
            (``"reserves"``). A refusal says what to write.
        fixed_reactance: Keep the reactance of each line and transformer as its capacity grows, as
            PyPSA does; see :meth:`Grid.with_fixed_reactance`. By default it falls in proportion.

    Raises:
        GridError: The source is damaged, or holds something that would change the answer and
            that the model lacks. The message names the file, component and attribute.

    Returns:
        A :class:`Grid`.

    Example:
        >>> import gridlayers as gl
        >>> gl.read(gl.to_pypsa(gl.cases.garver())).lines
        Lines(15: '1-2', '1-3', '1-4', '1-5', ...)
    """
    shared: dict[str, Any] = {
        "shed_cost": shed_cost,
        "encoding": _encoding(encoding),
        "ignore": _ignored(ignore),
    }
    if not isinstance(fixed_reactance, bool | np.bool_):
        raise GridError(f"fixed_reactance must be True or False, not {fixed_reactance!r:.50}")
    price = checked_number("emissions_price", emissions_price, low=0)
    grid = _read(source, Reading(relax_commitment, fixed_reactance), shared)
    grid = grid.replace(emissions_price=price) if price else grid
    return grid.with_fixed_reactance() if fixed_reactance else grid


def _read(source: object, reading: Reading, shared: dict[str, Any]) -> Grid:
    # Whoever holds a Network has imported PyPSA; nobody else needs to.
    if isinstance(source, getattr(sys.modules.get("pypsa"), "Network", ())):
        return read_pypsa(source, reading, **shared)
    if isinstance(source, Mapping):
        return read_matpower(source, **shared)
    path = _local_path(source)
    try:
        if path.is_file() and path.suffix.lower() in MATPOWER_SUFFIXES:
            return read_matpower(path, **shared)
        if not path.is_dir():
            _expect_network(path)
        return read_pypsa(path, reading, **shared)
    except OSError as error:
        raise GridError(f"{path}: {error.strerror or error}") from None


def _encoding(name: str | None) -> str | None:
    try:
        if name is not None:
            "".encode(name)
    except (LookupError, TypeError):
        raise GridError(f"{name!r} is no known encoding; cp1251 and shift_jis are two") from None
    return name


def _ignored(ignore: object) -> list[str]:
    entries = list(ignore) if isinstance(ignore, list | tuple | set) else [ignore]
    if not all(isinstance(entry, str) for entry in entries):
        raise GridError(f"ignore must be a name or a list of names, not {ignore!r:.50}")
    return list(map(str, entries))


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


def _expect_network(path: Path) -> None:
    if not path.is_file():
        raise GridError(f"{path} is neither a file nor a folder")
    if path.suffix.lower() == ".csv":
        raise GridError(f"{path}: a .csv file is not read directly; pass the folder that holds it")
    with path.open("rb") as file:
        head = file.read(4)
    if not (head.startswith(_SIGNATURES) or (head and path.suffix.lower() in OPENERS)):
        problem = "is not a netCDF file" if head else "is empty"
        raise GridError(f"{path} {problem}: expected {_SOURCES}")
