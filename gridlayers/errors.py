"""The exceptions and warnings that gridlayers raises."""

import importlib
from types import ModuleType

from gridlayers.names import stable_name


@stable_name
class GridError(ValueError):
    """Bad input: a file, a grid, a batch or a set of capacities. The message names the place."""


@stable_name
class DispatchError(RuntimeError):
    """A scenario is infeasible, or no solver reached the required accuracy on it."""


@stable_name
class GridWarning(UserWarning):
    """The input is usable, but the result may not mean what the user expects."""


def require(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say which command installs it."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        if error.name != module.partition(".")[0]:
            raise
        raise ModuleNotFoundError(
            f"this needs {error.name}, which is not installed: in the gridlayers checkout run "
            f'pip install ".[{extra}]" (or, anywhere, pip install {error.name})',
            name=error.name,
        ) from None
