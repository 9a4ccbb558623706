"""Makes a function of tensors an operator, if autograd and ``torch.func`` can already run it.

A graph then holds the function as one node, whatever it does inside. Each derivative is the same
operator with one more step in its ``steps``, so any order and any nesting of transforms work:

- ``["vjp", count, wrt, used]`` takes the function's ``count`` tensors and the gradients of its
  results ``used``, and gives those of its tensors ``wrt``.
- ``["jvp", count, wrt, used]`` takes the tensors, the tangents of ``wrt`` and the results ``used``,
  and gives their tangents.
- ``["vmap", dims]`` maps over those axes of the tensors.

The operator is pure: a derivative can always be had by calling the function again. To spare that,
its last result is a ticket, beside whose memory autograd's record of the call is kept.
"""

import json
import weakref
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cache, partial
from typing import Any

import torch
from torch import Tensor

from gridlayers.solvers.autograd.transforms import tracing

Function = Callable[..., Sequence[Tensor]]
Step = list[Any]

_DEFAULTS: tuple[Any, ...] = ("[]", None, "[]")  # which the dispatcher leaves out
_LIBRARY = torch.library.Library("gridlayers", "FRAGMENT")
_RECORDS: weakref.WeakKeyDictionary[Any, "_Record"] = weakref.WeakKeyDictionary()


@dataclass(frozen=True)
class _Call:
    """All arguments of an operator but its tensors. It records the call from those ``tracked``."""

    operator: Any
    options: tuple[Any, ...]
    steps: list[Step]
    tracked: list[int] = field(default_factory=list, compare=False)

    def then(self, *step: Any) -> "_Call":
        return replace(self, steps=[*self.steps, list(step)], tracked=[])

    def __call__(self, tensors: Sequence[Tensor], ticket: Tensor | None) -> list[Tensor]:
        steps, tracked = json.dumps(self.steps), json.dumps(self.tracked)
        return self.operator(list(tensors), *self.options, steps, ticket, tracked)


def define(name: str, options: Sequence[str], function: Function, fake: Function) -> Any:
    """Register ``torch.ops.gridlayers.<name>(tensors, *options)``, giving results and a ticket.

    Args:
        options: The types and names of the other arguments, as in a schema.
        function: Takes the options and then the tensors.
        fake: Takes the same, and gives empty tensors like the results.
    """
    ours = 'str steps="[]", Tensor? ticket=None, str tracked="[]"'
    schema = f"{name}(Tensor[] tensors, {', '.join(options)}, {ours}) -> Tensor[]"
    _LIBRARY.define(schema, tags=[torch.Tag.pt2_compliant_tag])
    operator = getattr(torch.ops.gridlayers, name).default

    def parsed(kernel: Callable[..., list[Tensor]]) -> Callable[..., list[Tensor]]:
        def call(tensors: list[Tensor], *arguments: Any) -> list[Tensor]:
            given, rest = arguments[: len(options)], arguments[len(options) :]
            steps, ticket, tracked = rest + _DEFAULTS[len(rest) :]
            what = _Call(operator, given, json.loads(steps), json.loads(tracked))
            return kernel(what, tensors, ticket)

        return call

    _LIBRARY.impl(name, parsed(partial(_run, function)), "CompositeExplicitAutograd")
    torch.library.register_fake(operator, parsed(partial(_shapes, fake)), lib=_LIBRARY)
    # register_autograd offers neither forward mode nor torch.func, so these are kernels of our own.
    for key in ("Autograd", "FuncTorchDynamicLayerFrontMode"):
        _LIBRARY.impl(name, parsed(_differentiable), key)
    return operator


def _differentiable(call: _Call, tensors: list[Tensor], ticket: Tensor | None) -> list[Tensor]:
    wanted = _marked([tensor.requires_grad for tensor in tensors])
    if wanted and torch.is_grad_enabled():
        return list(_Operator.apply(replace(call, tracked=wanted), ticket, *tensors))
    if tracing():
        return list(_Operator.apply(call, ticket, *tensors))
    return list(_Operator.forward(call, ticket, *tensors))


class _Operator(torch.autograd.Function):
    @staticmethod
    def forward(call: Any, ticket: Tensor | None, *tensors: Tensor) -> tuple[Tensor, ...]:
        with torch._C._AutoDispatchBelowAutograd():
            return tuple(call(tensors, ticket))

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        (call, _, *tensors), (*results, ticket) = inputs, output
        ctx.call, ctx.count = call, len(tensors)
        ctx.mark_non_differentiable(ticket, *(r for r in results if not r.is_floating_point()))
        ctx.save_for_backward(ticket, *tensors)
        ctx.save_for_forward(ticket, *tensors, *results)
        ctx.set_materialize_grads(False)

    @staticmethod
    def backward(ctx: Any, *upstream: Any) -> tuple[Any, ...]:
        (ticket, *tensors), wrt = ctx.saved_tensors, _marked(ctx.needs_input_grad[2:])
        used, found = _marked([each is not None for each in upstream[:-1]]), {}
        if used and wrt:
            call = ctx.call.then("vjp", ctx.count, wrt, used)
            found = dict(zip(wrt, call(tensors + _at(upstream, used), ticket), strict=False))
        return None, None, *map(found.get, range(ctx.count))

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> tuple[Any, ...]:
        (ticket, *saved), wrt = ctx.saved_tensors, _marked([t is not None for t in tangents[2:]])
        tensors, results = saved[: ctx.count], saved[ctx.count :]
        used = _marked([result.is_floating_point() for result in results])
        given = _at(tangents[2:], wrt) + [result.detach() for result in _at(results, used)]
        moves = ctx.call.then("jvp", ctx.count, wrt, used)(tensors + given, ticket)
        return *map(dict(zip(used, moves, strict=False)).get, range(len(results))), None

    @staticmethod
    def vmap(info: Any, in_dims: Any, call: Any, _: Any, *tensors: Tensor) -> tuple[Any, Any]:
        outputs = call.then("vmap", list(in_dims[2:]))(tensors, None)
        return tuple(outputs), (*[0] * (len(outputs) - 1), None)


def _marked(marks: Sequence[bool]) -> list[int]:
    return [i for i, mark in enumerate(marks) if mark]


def _at(items: Sequence[Any], positions: Sequence[int]) -> list[Any]:
    return [items[i] for i in positions]


def _shapes(fake: Function, call: _Call, tensors: list[Tensor], ticket: Any) -> list[Tensor]:
    def results(steps: list[Step], tensors: Sequence[Tensor]) -> Sequence[Tensor]:
        if not steps:
            return fake(*call.options, *tensors)
        if steps[-1][0] == "vmap":
            pairs = list(zip(tensors, steps[-1][1], strict=True))
            count = next(tensor.shape[dim] for tensor, dim in pairs if dim is not None)
            each = [tensor if dim is None else tensor.select(dim, 0) for tensor, dim in pairs]
            return [result.new_empty(count, *result.shape) for result in results(steps[:-1], each)]
        kind, count, wrt, _ = steps[-1]
        like = _at(tensors, wrt) if kind == "vjp" else tensors[count + len(wrt) :]
        return [tensor.new_empty(tensor.shape) for tensor in like]

    return [*results(call.steps, tensors), _ticket()]


def _ticket() -> Tensor:
    return torch.zeros(1, dtype=torch.uint8, device="cpu")


def _run(function: Function, call: _Call, tensors: list[Tensor], ticket: Any) -> list[Tensor]:
    base, steps, issued = partial(function, *call.options), call.steps, _ticket()
    with _ordinary_dispatch(), torch.no_grad():
        tensors = [tensor.detach() for tensor in tensors]
        if call.tracked:
            record = _RECORDS[issued.untyped_storage()] = _Record(base, call, tensors)
            results = record.results
        elif ticket is None:
            results = _composed(base, steps)(*tensors)
        else:
            kind, count, wrt, used = steps[-1]
            before = replace(call, steps=steps[:-1], tracked=wrt), tensors[:count]
            known = _RECORDS.get(ticket.untyped_storage())
            if known is None or not known.serves(*before):
                known = _RECORDS[ticket.untyped_storage()] = _Record(base, *before)
            rest = tensors[count:]
            if kind == "vjp":  # A compiled graph gives zeros for results that the loss ignores.
                keep = _marked([bool(gradient.any()) for gradient in rest])
                used, rest = _at(used, keep), _at(rest, keep)
            results = _derivative(kind, partial(known.pull, wrt, used), len(wrt), rest)
        copies = [each.detach().clone(memory_format=torch.contiguous_format) for each in results]
    return [*copies, issued]


def _composed(function: Function, steps: list[Step]) -> Function:
    if not steps:
        return function
    inner = _composed(function, steps[:-1])
    if steps[-1][0] == "vmap":
        return torch.func.vmap(inner, tuple(steps[-1][1]))
    kind, count, wrt, used = steps[-1]

    def derived(*tensors: Tensor) -> Sequence[Tensor]:
        def chosen(*varied: Tensor) -> list[Tensor]:
            given = dict(enumerate(tensors[:count])) | dict(zip(wrt, varied, strict=True))
            return _at(inner(*given.values()), used)

        pull = torch.func.vjp(chosen, *_at(tensors, wrt))[1]
        return _derivative(kind, pull, len(wrt), tensors[count:])

    return derived


def _derivative(kind: str, pull: Function, count: int, rest: Sequence[Tensor]) -> Sequence[Tensor]:
    """Forward mode cannot be nested, so tangents come from the transpose of the backward pass."""
    if kind == "vjp":
        return pull(list(rest))
    zeros = [torch.zeros_like(result) for result in rest[count:]]
    return torch.func.vjp(pull, zeros)[1](tuple(rest[:count]))[0]


class _Record:
    """A call, with the graph from its ``tracked`` tensors to its results."""

    def __init__(self, function: Function, call: _Call, tensors: Sequence[Tensor]) -> None:
        self._call = call
        self._leaves = [t.clone().requires_grad_(i in call.tracked) for i, t in enumerate(tensors)]
        with torch.enable_grad():
            self.results = _composed(function, call.steps)(*self._leaves)

    def serves(self, call: _Call, tensors: Sequence[Tensor]) -> bool:
        """Whether this is that call. A compiler may put another ticket in the same memory."""
        return (
            call == self._call
            and set(self._call.tracked).issuperset(call.tracked)
            and all(map(_same, tensors, self._leaves))
        )

    def pull(self, wrt: list[int], used: list[int], upstream: list[Tensor]) -> Sequence[Tensor]:
        """The gradients of the tensors ``wrt``, from those of the results ``used``."""
        results, leaves = _at(self.results, used), _at(self._leaves, wrt)
        if not (live := _marked([result.requires_grad for result in results])):
            return tuple(map(torch.zeros_like, leaves))
        options = {"retain_graph": True, "create_graph": torch.is_grad_enabled()}
        results, upstream = _at(results, live), _at(upstream, live)
        return torch.autograd.grad(results, leaves, upstream, materialize_grads=True, **options)


def _same(one: Tensor, other: Tensor) -> bool:
    return one.shape == other.shape and (
        one.equal(other) or one.allclose(other, rtol=0, atol=0, equal_nan=True)
    )


@contextmanager
def _ordinary_dispatch() -> Iterator[None]:
    """Switch autograd and ``torch.func`` on again, which the dispatcher has off inside a kernel."""
    with torch.inference_mode(False), torch._C._ForceDispatchKeyGuard(*_keys_of_a_new_thread()):
        yield


@cache
def _keys_of_a_new_thread() -> list[Any]:
    getters = torch._C._dispatch_tls_local_include_set, torch._C._dispatch_tls_local_exclude_set
    with ThreadPoolExecutor(1) as thread:
        return [thread.submit(getter).result() for getter in getters]
