"""The names under which classes are pickled, which must outlive any move of a module."""

import importlib
import sys
from types import ModuleType
from typing import Any, TypeVar

C = TypeVar("C", bound=type)

# Not public, but found inside the losses and capacities that users pickle.
INTERNAL = ("Box", "FunctionLoss", "ScaledLoss", "Statistics", "SumLoss")
# Modules that released pickles name, by the namespace in which their contents are now found.
_MOVED = {
    "gridlayers": (
        *("planning", "planning.capacities", "planning.frontier", "planning.losses"),
        *("planning.marginal", "planning.market", "planning.plan", "planning.result"),
        *("planning.risk", "integer", "integer.plan", "bounds.ipopt"),
        "io.pypsa.export",
    ),
    "gridlayers.cases": ("cases._garver", "cases._synthetic"),
    "gridlayers.plot": tuple(
        f"plot._{name}" for name in ("capacity", "curves", "network", "prices", "stack")
    ),
}


def stable_name(cls: C) -> C:
    """Name a class ``gridlayers.<name>``, wherever it is defined."""
    cls.__module__ = "gridlayers"
    return cls


class _Moved(ModuleType):
    """Stands for a module that is gone, and looks its names up in ``home``."""

    def __init__(self, name: str, home: str) -> None:
        super().__init__(name)
        self._home = home

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):  # Tools probe every loaded module, which must not load PyTorch.
            raise AttributeError(name)
        return getattr(importlib.import_module(self._home), name)


def keep_old_modules() -> None:
    """Let ``pickle`` find what it knows under a released module's name."""
    for home, modules in _MOVED.items():
        for module in modules:
            sys.modules[f"gridlayers.{module}"] = _Moved(f"gridlayers.{module}", home)
