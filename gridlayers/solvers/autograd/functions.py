"""A :class:`Run` as functions of autograd's.

The objective's gradient is a product of ``x`` and ``y``, so autograd differentiates it again
through those. A loss of ``x`` and ``y`` has the gradient :class:`_Adjoint`, whose derivative is
:class:`_Tangents` in the upstream gradient, and :class:`_Curvature` in the parameters. Those two
are linear in a change of the parameters, and have no other derivative.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils._python_dispatch import is_in_torch_dispatch_mode

from gridlayers.solvers.autograd.run import Changes, Run
from gridlayers.solvers.autograd.transforms import (
    ByScenario,
    outside,
    tracing,
)
from gridlayers.solvers.interface import Status


class Solution(NamedTuple):
    """What :meth:`Run.solve` returns, with gradients."""

    x: Tensor
    y: Tensor
    objective: Tensor
    status: Tensor
    rows: Tensor

    def centre(self, run: Run) -> Sequence[Tensor]:
        """The ``x`` and ``y`` at which derivatives are taken, without a gradient."""
        return outside(lambda rows: run.centre(rows.numpy()), self.rows)


def solve(
    run: Run, values: Sequence[Tensor], weight: Tensor, keys: Tensor | None, invalid: Tensor | None
) -> Solution:
    """Solve for the batch of ``weight``, at these ``values`` of the parameters."""
    function = _Solve if tracing() else _QuickSolve
    return Solution(*function.apply(run, weight, keys, invalid, *values))


def _save(ctx: Any, run: Run, *tensors: Tensor | None) -> None:
    ctx.run = run
    ctx.save_for_backward(*tensors)
    ctx.save_for_forward(*tensors)
    ctx.set_materialize_grads(False)


def _given(tensors: Changes) -> tuple[bool, ...]:
    return tuple([tensor is not None for tensor in tensors])


def _refuse_capture() -> None:
    if is_in_torch_dispatch_mode():
        from torch.fx.experimental.proxy_tensor import get_proxy_mode

        if get_proxy_mode() is not None:
            raise NotImplementedError(
                "a graph can hold the dispatch layer's backward pass only with its forward pass"
            )


class _Solve(ByScenario):
    @staticmethod
    def forward(*args: Any) -> tuple[Tensor, ...]:
        run, weight, keys, invalid, *values = args
        return run.solve(values, weight.shape[0], keys, invalid)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        x, y, _, status, rows = output
        _save(ctx, inputs[0], x, y, status, rows, *inputs[4:])

    @staticmethod
    def backward(ctx: Any, *upstream: Any) -> tuple[Any, ...]:
        return _backward(ctx, ctx.saved_tensors, *upstream[:3])

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> tuple[Any, ...]:
        run, changes, (x, y, status, rows, *_) = ctx.run, tangents[4:], ctx.saved_tensors
        if not any(_given(changes)):  # Only the weights move.
            return torch.zeros_like(x), torch.zeros_like(y), x.new_zeros(len(x)), None, None
        slopes = run.envelope(_given(changes), x, y, (status <= Status.FALLBACK).to(x.dtype))
        pairs = zip(slopes, changes, strict=True)
        objective = sum((s * c).reshape(len(x), -1).sum(dim=1) for s, c in pairs if c is not None)
        return *_Tangents.at(run, rows, x, *changes), objective, None, None


class _QuickSolve(torch.autograd.Function):
    """The same for reverse mode alone, which is quicker to apply."""

    @staticmethod
    def forward(ctx: Any, *args: Any) -> tuple[Tensor, ...]:
        output = _Solve.forward(*args)
        ctx.run, ctx.kept = args[0], output[3:] + args[4:]
        ctx.save_for_backward(*output[:2])
        ctx.set_materialize_grads(False)
        return output

    @staticmethod
    def backward(ctx: Any, *upstream: Any) -> tuple[Any, ...]:
        return _backward(ctx, ctx.saved_tensors + ctx.kept, *upstream[:3])


def _backward(ctx: Any, saved: Any, dx: Any, dy: Any, d_objective: Any) -> tuple[Any, ...]:
    if dx is None and dy is None and d_objective is None:
        return (None,) * len(ctx.needs_input_grad)
    _refuse_capture()
    run, needed, (x, y, status, rows) = ctx.run, ctx.needs_input_grad[4:], saved[:4]
    if not (torch.is_grad_enabled() or tracing()):  # No one can differentiate this.
        return None, None, None, None, *_Adjoint.call(run, needed, rows, x, dx, dy, d_objective)
    parts = []
    if d_objective is not None:
        scale = d_objective if run.all_solved else d_objective * (status <= Status.FALLBACK)
        parts.append(run.envelope(needed, x, y, scale))
    if dx is not None or dy is not None:
        parts.append(_Adjoint.call(run, needed, rows, x, dx, dy, None))
        parts.append(_Bend.call(run, needed, rows, x, dx, dy, *saved[4:]))
    each = zip(*parts, strict=True)
    return None, None, None, None, *(None if a is None else sum(rest, a) for a, *rest in each)


class _Adjoint(ByScenario):
    """The parameters' gradients, as a linear function of the upstream ones."""

    @staticmethod
    def forward(*args: Any) -> tuple[Any, ...]:
        run, needed, rows, _, *upstream = args
        return tuple(run.backward(needed, rows.numpy(), *upstream))

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.needed = inputs[1]
        _save(ctx, inputs[0], *inputs[2:4])

    @staticmethod
    def backward(ctx: Any, *changes: Any) -> tuple[Any, ...]:
        wanted = ctx.needs_input_grad[4:6]
        if not (any(wanted) and any(_given(changes))):
            return (None,) * 7
        moves = _Tangents.at(ctx.run, *ctx.saved_tensors, *changes)
        dx, dy = (move if want else None for move, want in zip(moves, wanted, strict=True))
        return None, None, None, None, dx, dy, None

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> tuple[Any, ...]:
        (rows, x), (dx, dy) = ctx.saved_tensors, tangents[4:6]
        if dx is None and dy is None:
            return _zeros(ctx.run, ctx.needed, x)
        return _Adjoint.call(ctx.run, ctx.needed, rows, x, dx, dy, None)


class _Bend(ByScenario):
    """Zeros to add to an :class:`_Adjoint`, whose derivative is its derivative in the parameters.

    Being apart, it is run, and refused, only if that derivative is really asked for.
    """

    @staticmethod
    def forward(*args: Any) -> tuple[Any, ...]:
        return _zeros(args[0], args[1], args[3])

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.needed = inputs[1]
        _save(ctx, inputs[0], *inputs[2:6])

    @staticmethod
    def backward(ctx: Any, *changes: Any) -> tuple[Any, ...]:
        needed = ctx.needs_input_grad[6:]
        if not (any(needed) and any(_given(changes))):
            return (None,) * len(ctx.needs_input_grad)
        # Second derivatives are symmetric.
        return *[None] * 6, *_Curvature.at(ctx.run, needed, *ctx.saved_tensors, *changes)

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> tuple[Any, ...]:
        if not any(_given(changes := tangents[6:])):
            return _zeros(ctx.run, ctx.needed, ctx.saved_tensors[1])
        return _Curvature.at(ctx.run, ctx.needed, *ctx.saved_tensors, *changes)


def _zeros(run: Run, needed: Sequence[bool], x: Tensor) -> tuple[Tensor | None, ...]:
    pairs = zip(run.layer.inputs, needed, strict=True)
    return tuple(x.new_zeros(len(x), *each.shape) if need else None for each, need in pairs)


class _Refusal(ByScenario):
    """Stands for tensors in which there is no derivative, so that asking for one raises."""

    @staticmethod
    def forward(*args: Any) -> tuple[Any, ...]:
        return (args[0].new_zeros(len(args[0])),)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.set_materialize_grads(False)

    @staticmethod
    def backward(ctx: Any, *upstream: Any) -> Any:
        return (None,) * len(ctx.needs_input_grad) if upstream[0] is None else _Refusal.jvp(ctx)

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> Any:
        raise NotImplementedError(
            "the dispatch layer has no second derivative of a forward-mode derivative, and no "
            "third derivative. Take the first in reverse mode, as torch.func.hessian does"
        )


class _Tangents(ByScenario):
    """How ``x`` and ``y`` move, as a linear function of the changes of the parameters."""

    @classmethod
    def at(cls, run: Run, rows: Tensor, x: Tensor, *changes: Tensor | None) -> tuple[Any, ...]:
        return cls.call(run, rows, *_Refusal.call(x), *changes)

    @staticmethod
    def forward(*args: Any) -> tuple[Any, ...]:
        run, rows, _, *changes = args
        return run.tangents(rows.numpy(), changes)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        _save(ctx, inputs[0], *inputs[1:3])

    @staticmethod
    def backward(ctx: Any, *upstream: Any) -> tuple[Any, ...]:
        if not any(_given(upstream)):
            return (None,) * len(ctx.needs_input_grad)
        (rows, refusal), needed = ctx.saved_tensors, ctx.needs_input_grad[3:]
        slopes = [None] * len(needed)
        if any(needed):
            slopes = [*_Adjoint.call(ctx.run, needed, rows, refusal, *upstream, None)]
        return None, None, refusal, *slopes

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> tuple[Any, ...]:
        return _Tangents.call(ctx.run, *ctx.saved_tensors, *tangents[3:])


class _Curvature(ByScenario):
    """How an :class:`_Adjoint` moves, in the same way."""

    @classmethod
    def at(cls, run: Run, needed: Any, rows: Tensor, *tensors: Tensor | None) -> tuple[Any, ...]:
        return cls.call(run, needed, rows, *_Refusal.call(*tensors[:3]), *tensors[1:])

    @staticmethod
    def forward(*args: Any) -> tuple[Any, ...]:
        run, needed, rows, _, dx, dy, *changes = args
        return tuple(run.curvature(needed, rows.numpy(), dx, dy, changes))

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.needed = inputs[1]
        _save(ctx, inputs[0], *inputs[2:6])

    @staticmethod
    def backward(ctx: Any, *changes: Any) -> tuple[Any, ...]:
        if not any(_given(changes)):
            return (None,) * len(ctx.needs_input_grad)
        needed = ctx.needs_input_grad[6:]
        slopes = [None] * len(needed)
        if any(needed):
            slopes = [*_Curvature.call(ctx.run, needed, *ctx.saved_tensors, *changes)]
        return None, None, None, ctx.saved_tensors[1], None, None, *slopes

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> tuple[Any, ...]:
        return _Curvature.call(ctx.run, ctx.needed, *ctx.saved_tensors, *tangents[6:])
