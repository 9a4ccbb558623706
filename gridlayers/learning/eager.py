"""Keeps calls that read their tensors' values out of captured graphs."""

from collections.abc import Callable
from functools import wraps
from typing import ParamSpec, TypeVar

import torch

from gridlayers.solvers.autograd.transforms import capturing

P = ParamSpec("P")
T = TypeVar("T")


def eager(function: Callable[P, T]) -> Callable[P, T]:
    """The function, run between two graphs by ``torch.compile`` and refused by other tracers."""

    @wraps(function)
    def called(*args: P.args, **kwargs: P.kwargs) -> T:
        if torch.compiler.is_dynamo_compiling():
            return torch.compiler.disable(function)(*args, **kwargs)
        if capturing():
            from torch.fx.experimental.proxy_tensor import get_proxy_mode

            if torch.jit.is_tracing() or get_proxy_mode() is not None:
                raise NotImplementedError(
                    f"{function.__qualname__} cannot be traced or exported, since the graph would "
                    "keep this call's numbers; torch.compile without fullgraph works"
                )
        return function(*args, **kwargs)

    return called
