"""Built-in grids that need no file."""

from gridlayers.cases._garver import garver
from gridlayers.cases._synthetic import synthetic

__all__ = ["garver", "synthetic"]
