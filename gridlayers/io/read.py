"""``gl.read``: choose the reader that a source needs."""

from pathlib import Path
from typing import Any

from gridlayers.grid.grid import Grid


def read(source: Any, *, shed_cost: float | None = 500.0) -> Grid:
    """Read a PyPSA network or a MATPOWER case."""
    if isinstance(source, str | Path) and Path(source).suffix.lower() == ".m":
        from gridlayers.io.matpower import read_matpower

        return read_matpower(Path(source), shed_cost=shed_cost)
    from gridlayers.io.pypsa.reader import read_pypsa

    return read_pypsa(source, shed_cost=shed_cost)
