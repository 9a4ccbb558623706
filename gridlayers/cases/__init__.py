"""Built-in grids that need no file."""

from gridlayers.cases.random_grid import synthetic
from gridlayers.cases.six_bus import garver

__all__ = ["garver", "synthetic"]
