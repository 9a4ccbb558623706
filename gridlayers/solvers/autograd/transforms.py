"""Lets code that needs real numbers run under ``torch.func``, whose tensors have none.

Scenarios are independent, so mapping over batches of them is the same as taking one longer batch.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.utils._python_dispatch import is_in_torch_dispatch_mode

T = TypeVar("T")
transforming = torch._C._are_functorch_transforms_active


def tracing() -> bool:
    """Whether a tensor can have a derivative that ``requires_grad`` does not show."""
    return transforming() or torch.autograd.forward_ad._current_level >= 0


def capturing() -> bool:
    """Whether operations may be going into a graph, which would keep any number read from them."""
    return torch.compiler.is_compiling() or is_in_torch_dispatch_mode() or torch.jit.is_tracing()


class ByScenario(torch.autograd.Function):
    """A function whose tensors, in and out, have a first axis of scenarios or of length one."""

    @classmethod
    def vmap(cls, info: Any, in_dims: Sequence[Any], *args: Any) -> tuple[Any, Any]:
        moved = {
            i: arg[None] if dim is None else arg.movedim(dim, 0)
            for i, (arg, dim) in enumerate(zip(args, in_dims, strict=True))
            if isinstance(arg, Tensor)
        }
        outputs = cls._folded(info.batch_size, args, moved)
        return outputs, tuple(None if output is None else 0 for output in outputs)

    @classmethod
    def _folded(cls, count: int, args: Sequence[Any], moved: dict[int, Tensor]) -> tuple[Any, ...]:
        lead = (count, max(tensor.shape[1] for tensor in moved.values()))
        flat = {i: t.expand(*lead, *t.shape[2:]).flatten(0, 1) for i, t in moved.items()}
        outputs = cls.apply(*(flat.get(i, arg) for i, arg in enumerate(args)))
        return tuple(None if output is None else output.unflatten(0, lead) for output in outputs)

    @classmethod
    def call(cls, *args: Any) -> tuple[Any, ...]:
        """``apply``, also for the older batched tensors of ``jacobian(vectorize=True)``."""
        is_batched = torch._C._functorch.is_legacy_batchedtensor
        batched = [arg for arg in args if isinstance(arg, Tensor) and is_batched(arg)]
        if not batched:
            return cls.apply(*args) if torch.is_grad_enabled() or tracing() else cls.forward(*args)
        torch._C._vmapmode_increment_nesting()
        level = torch._C._vmapmode_decrement_nesting()
        count = len(torch._remove_batch_dim(batched[0], level, 1, 0))
        moved = {
            i: torch._remove_batch_dim(arg, level, count, 0)
            for i, arg in enumerate(args)
            if isinstance(arg, Tensor)
        }
        outputs = cls._folded(count, args, moved)
        return tuple(None if t is None else torch._add_batch_dim(t, 0, level) for t in outputs)


class _Outside(ByScenario):
    @staticmethod
    def forward(*args: Any) -> Any:
        return tuple(args[0](*args[1:]))

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.mark_non_differentiable(*(tensor for tensor in output if tensor is not None))


def outside(function: Callable[..., Sequence[Tensor | None]], *tensors: Tensor) -> Sequence[Any]:
    """Call a function of tensors by scenario, which may read them. Its results have no gradient."""
    if not tracing():
        with torch.no_grad():
            return function(*tensors)
    detached = [tensor.detach() for tensor in tensors]
    return _Outside.apply(function, *detached) if transforming() else function(*detached)


def untransformed(make: Callable[[], T]) -> T:
    """Call ``make`` so that its tensors are ordinary ones, which may be kept for later calls."""
    made = []

    def call(unused: Tensor) -> list[Tensor]:
        with torch.inference_mode(False):
            made.append(make())
        return [unused.clone()]

    outside(call, torch.zeros(1, device="cpu"))
    return made[0]


def everywhere(mask: Tensor) -> bool:
    """Whether a ``[B]`` mask is all true, in every batch of any enclosing ``vmap``."""
    if not transforming():
        return bool(mask.all())
    found = []

    def look(values: Tensor) -> list[Tensor]:
        found.append(bool(values.all()))
        return [values.clone()]

    outside(look, mask)
    return found[0]
