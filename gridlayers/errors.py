"""The exceptions and warnings that gridlayers raises."""

import importlib
from types import ModuleType

from gridlayers.names import stable_name


@stable_name
class GridError(ValueError):
    """Bad input: a file, a grid, a batch or a set of capacities. The message names the place.

    Example:
        >>> import gridlayers as gl
        >>> gl.Generators("coal", bus="a", capacity=-1)
        Traceback (most recent call last):
        gridlayers.GridError: generator 'coal': capacity is -1.0; it must be a number, at least 0
    """


@stable_name
class DispatchError(RuntimeError):
    """A scenario is infeasible, or no solver reached the required accuracy on it.

    Example:
        >>> import gridlayers as gl
        >>> gl.DispatchLayer(gl.cases.garver().replace(shed_cost=None))({})
        Traceback (most recent call last):
        gridlayers.DispatchError: scenario 0 of the batch is infeasible: ...
    """


@stable_name
class GridWarning(UserWarning):
    """The input is usable, but the result may not mean what the user expects.

    Example:
        >>> import gridlayers as gl
        >>> import warnings
        >>> with warnings.catch_warnings(action="error", category=gl.GridWarning):
        ...     gl.ScenarioDataset(gl.cases.synthetic(days=1), periods=10)
        Traceback (most recent call last):
        gridlayers.GridWarning: the last 4 of 24 snapshots do not fill a scenario ...
    """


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
