"""The public names. Everything else in the package, but ``cases`` and ``plot``, is private."""

from gridlayers.errors import DispatchError, GridError, GridWarning
from gridlayers.grid.components import (
    Buses,
    Generators,
    Lines,
    Links,
    Loads,
    Snapshots,
    StorageUnits,
    Stores,
)
from gridlayers.grid.grid import Grid
from gridlayers.grid.scenarios import ScenarioDataset
from gridlayers.io.pypsa.export import to_pypsa
from gridlayers.io.read import read
from gridlayers.layer.custom import DispatchModel
from gridlayers.layer.dispatch import Dispatch
from gridlayers.layer.layer import DispatchLayer
from gridlayers.solvers.interface import Status

__all__ = [
    "Buses",
    "Dispatch",
    "DispatchError",
    "DispatchLayer",
    "DispatchModel",
    "Generators",
    "Grid",
    "GridError",
    "GridWarning",
    "Lines",
    "Links",
    "Loads",
    "ScenarioDataset",
    "Snapshots",
    "Status",
    "StorageUnits",
    "Stores",
    "read",
    "to_pypsa",
]
