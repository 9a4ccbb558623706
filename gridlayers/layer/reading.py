"""The shapes in which a batch's tensors may be given."""

import math
import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gridlayers.errors import GridError, GridWarning
from gridlayers.solvers.autograd.constants import Constant
from gridlayers.solvers.precision import has_float64

_CPU = torch.device("cpu")
_ZERO = Constant(np.zeros((1, 1, 1)))


class Reading:
    """Makes float64 copies of one call's tensors in one ``place``, each with a batch axis first.

    Attributes:
        size, device, dtype: What the tensors agree on; the size is None without a batch axis.
    """

    def __init__(self, place: torch.device = _CPU) -> None:
        self.place = place
        self._by_period: dict[str, tuple[int, ...]] = {}
        self.size: int | None = None
        self.device = _CPU
        self._dtype: torch.dtype | None = None
        self._sizes: dict[str, int] = {}

    @property
    def dtype(self) -> torch.dtype:
        # A cost of $65,520 would overflow half precision.
        wide = self._dtype in (None, torch.float64) and has_float64(self.device)
        return torch.float64 if wide else torch.float32

    def per_scenario(self) -> set[str]:
        """The names of the tensors that have a value for each scenario."""
        return {name for name, size in self._sizes.items() if size == self.size}

    def by_period(self, name: str, value: Any, shape: tuple[int, ...]) -> None:
        """Note a value whose ``shape`` begins with the periods, if it has no batch axis."""
        if (value.ndim if isinstance(value, Tensor) else np.ndim(value)) == len(shape):
            self._by_period[name] = shape

    def warn_of_other_readings(self, single: bool) -> None:
        """Warn where an axis of periods could as well be the batch's.

        The batch may be known to be a ``single`` scenario.
        """
        for name, shape in self._by_period.items():
            if shape[0] == 1 and self.size is None and not single:
                words = (
                    "so it is read as one period, and the results have no batch axis. For a batch "
                    f"of one give {[1, *shape]}, and for a single scenario {list(shape[1:])} or a "
                    "scalar 'scenario' number"
                )
            elif 1 < shape[0] == self.size:
                words = (
                    "and the batch has as many scenarios as periods. It is read as one series for "
                    f"all scenarios: to say so give {[1, *shape]}, and for values by scenario "
                    f"{[self.size, *shape]}"
                )
            else:
                continue
            warnings.warn(f"{name!r} has shape {list(shape)}, {words}", GridWarning, stacklevel=2)

    def note(self, values: Iterable[Any]) -> None:
        """Let the tensors among some values have their say in the dtype and the device."""
        for value in values:
            if isinstance(value, Tensor):
                self._tensor("", value.detach().flatten()[:0], True)

    def take(self, name: str, value: Any, shape: tuple[int, ...], counts: bool = True) -> Tensor:
        """A value of exactly this shape. If it ``counts``, it decides the results' dtype."""
        tensor = self._tensor(name, value, counts)
        tensor = tensor[None] if _is(tensor, shape) else self._batched(name, tensor, shape)
        return tensor.to(torch.float64, copy=True)

    def numbers(self, value: Any) -> Tensor:
        """The scenarios' numbers."""
        tensor = self._tensor("scenario", value, False)
        tensor = tensor[None] if not tensor.ndim else self._batched("scenario", tensor, ())
        return tensor.to(torch.int64, copy=True)

    def static(self, name: str, value: Any, shape: tuple[int, ...], counts: bool = True) -> Tensor:
        """A value that holds for a whole scenario, as ``[., 1, n]``."""
        tensor, count = self._tensor(name, value, counts), math.prod(shape)
        if not _is(tensor, shape):
            whole = tensor.ndim == 3 and tensor.shape[1:] == (1, count)
            tensor = self._batched(name, tensor, (1, count) if whole else shape)
            tensor = tensor.reshape(tensor.shape[0], 1, count)
        elif len(shape) > 1:
            tensor = tensor.flatten()
        return self._copy(tensor)

    def series(self, name: str, value: Any, periods: int, count: int, steady: bool) -> Tensor:
        """A value for each period. What is ``steady`` in the grid may be given once for all."""
        tensor, shape = self._tensor(name, value, True), (periods, count)
        once = steady or periods == 1
        if _is(tensor, shape):
            self._by_period[name] = shape
        elif not (once and _is(tensor, (count,))):
            if periods == 1 and tensor.shape[1:] == (count,):
                tensor = tensor[:, None]
            whole = once and tensor.shape[1:] == (1, count)
            tensor = self._batched(name, tensor, (1, count) if whole else shape)
        return self._copy(tensor)

    def _copy(self, tensor: Tensor) -> Tensor:
        """Copies, converts and adds the axes in one step of autograd's."""
        return tensor + _ZERO.on(self.place)

    def _tensor(self, name: str, value: Any, counts: bool) -> Tensor:
        if not isinstance(value, Tensor):
            try:
                return torch.from_numpy(np.array(value, dtype=np.float64)).to(self.place)
            except (TypeError, ValueError, RuntimeError) as error:
                raise GridError(f"{name} is not an array of numbers: {error}") from None
        dtype = value.dtype
        if dtype.is_complex:
            raise GridError(f"{name} is complex")
        if counts and dtype.is_floating_point and self._dtype != torch.float64:
            self._dtype = dtype
        if not value.is_cpu:
            self.device = value.device
        return value if value.device == self.place else value.to(self.place)

    def _batched(self, name: str, tensor: Tensor, shape: tuple[int, ...]) -> Tensor:
        found = tensor.shape
        if not found or found[1:] != shape or not found[0]:
            raise GridError(
                f"{name} has shape {list(found)}; expected {list(shape)}, "
                "or that with a non-empty batch axis first"
            )
        if self.size in (None, 1):
            self.size = found[0]
        elif found[0] not in (1, self.size):
            other = next(key for key, size in self._sizes.items() if size == self.size)
            raise GridError(f"{name} has {found[0]} scenarios, but {other} has {self.size}")
        self._sizes[name] = found[0]
        return tensor


class Shapes(Reading):
    """A reading of tensors that hold no values, and may have a symbolic batch size."""

    def _copy(self, tensor: Tensor) -> Tensor:
        return tensor

    def _tensor(self, name: str, value: Any, counts: bool) -> Tensor:
        if isinstance(value, Tensor):
            return super()._tensor(name, value, counts)
        return torch.empty(np.shape(value), device=_CPU)


def _is(tensor: Tensor, shape: tuple[int, ...]) -> bool:
    """The rank comes first, since comparing a symbolic size would put a condition on it."""
    return tensor.ndim == len(shape) and tensor.shape == shape
