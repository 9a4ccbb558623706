"""Moves tensors to and from devices that have no float64, such as Apple's. They get float32."""

from collections.abc import Callable
from functools import partial
from typing import Self

import torch
from torch import Tensor, nn


def has_float64(device: torch.device) -> bool:
    """Whether a device can compute in double precision."""
    if device.type not in ("cpu", "cuda"):
        try:
            torch.ones(1, dtype=torch.float64, device=device)
        except (TypeError, RuntimeError):
            return False
    return True


def moved(tensor: Tensor, device: torch.device, dtype: torch.dtype | None = None) -> Tensor:
    """``tensor.to(device, dtype)``, in float32 where float64 is not to be had.

    It takes two steps, so that neither the tensor nor its gradient is float64 on such a device.
    """
    dtype = dtype or tensor.dtype
    if dtype == torch.float64 and not has_float64(device):
        dtype = torch.float32
    if tensor.dtype == torch.float64:
        return tensor.to(dtype).to(device)
    return tensor.to(device).to(dtype)


def converted(convert: Callable[[Tensor], Tensor], tensor: Tensor) -> Tensor:
    """``convert(tensor)``, from float32 if that leads to a device without float64."""
    if tensor.dtype == torch.float64:
        target = convert(tensor.new_empty(0, dtype=torch.float32)).device
        tensor = tensor if has_float64(target) else tensor.float()
    return convert(tensor)


class PortableModule(nn.Module):
    """A module whose float64 tensors become float32 when it moves to a device without float64."""

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        return super()._apply(partial(converted, fn), recurse)
