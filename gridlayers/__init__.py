"""Differentiable electricity-market dispatch for PyTorch, and grid planning by gradient descent.

Names load on first use, so that ``gridlayers --help`` does not wait for PyTorch.
"""

import importlib
from typing import TYPE_CHECKING, Any

from gridlayers import names as _names

if TYPE_CHECKING:
    from gridlayers.api import *  # noqa: F403

__version__ = "0.1.0"

_names.keep_old_modules()


def __getattr__(name: str) -> Any:
    if name in ("cases", "plot"):
        return importlib.import_module(f"gridlayers.{name}")
    if name == "__all__" or not name.startswith("_"):
        api = importlib.import_module("gridlayers.api")
        if name == "__all__" or name in api.__all__ or name in _names.INTERNAL:
            return globals().setdefault(name, getattr(api, name))
    raise AttributeError(f"module 'gridlayers' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*__getattr__("__all__"), "cases", "plot"})
