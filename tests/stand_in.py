"""A stand-in for a GPU, which computes on the CPU and records what crosses to and from it.

    @isolated
    def test_something():
        with stand_in(float64=False) as gpu:
            torch.ones(3, device=gpu.device).sum().item()
        assert len(gpu.reads) == 1

Like CUDA, it refuses ``numpy()``, and operations that mix its tensors with the CPU's other than
scalars and indices. It says nothing of speed, of streams, or of which operations a real device has.

PyTorch cannot unregister a device, nor take a new one after a backward pass. So a test that uses
this one runs in another process, which all such tests share.
"""

import importlib
import multiprocessing
import traceback
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cache, partial, wraps
from pathlib import Path
from typing import NamedTuple

import pytest
import torch
from torch.utils import _pytree as pytree
from torch.utils import backend_registration

aten = torch.ops.aten
_SET_UP = getattr(backend_registration, "_setup_privateuseone_for_python_backend", None)
_CPU = torch.device("cpu")
_INDEXING = (aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_)
_FILLING = (aten.fill_, aten.masked_fill, aten.masked_fill_, aten.index_fill, aten.index_fill_)
_FACTORIES = "empty empty_strided arange eye linspace logspace tril_indices triu_indices randperm"
# The host waits for these, since it needs a number from the device: a value, or the result's size.
_WAITING = {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape}


class Crossing(NamedTuple):
    """What was done, to how many numbers, and the line outside PyTorch that asked for it."""

    operation: str
    size: int
    line: str


@dataclass
class StandIn:
    """The device, and the record of its traffic.

    Attributes:
        reads: Whatever makes the host wait: copies to it, ``item``, ``bool``, ``tolist``,
            ``nonzero``, indexing by a mask, and the checks of ``torch.linalg``.
        writes: Copies to the device, those of indices included.
    """

    device: torch.device
    float64: bool
    reads: list[Crossing] = field(default_factory=list)
    writes: list[Crossing] = field(default_factory=list)

    def clear(self):
        self.reads.clear()
        self.writes.clear()


_active: list[StandIn] = []


@contextmanager
def stand_in(float64=True):
    """Gives a :class:`StandIn`. Without ``float64`` it refuses that dtype, as Apple's MPS does."""
    _register()
    _active.append(StandIn(torch.device("standin", 0), float64))
    try:
        yield _active[-1]
    finally:
        _active.pop()


def isolated(test):
    """Marks a test as slow, and runs it in the stand-in's process. Its arguments are pickled."""
    if _SET_UP is None:
        return pytest.mark.skip("this PyTorch cannot take a device written in Python")(test)

    @wraps(test)
    def elsewhere(**arguments):
        try:
            _process().submit(_run, test.__module__, test.__name__, arguments).result()
        except BrokenProcessPool:
            _process.cache_clear()
            raise

    return pytest.mark.slow(elsewhere)


@cache
def _process():
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _register)


def _run(module, name, arguments):
    try:
        getattr(importlib.import_module(module), name).__wrapped__(**arguments)
    except pytest.fail.Exception as failure:  # which cannot be pickled
        raise AssertionError(str(failure)) from failure


def _record(kind, operation, size):
    ours = (str(Path(torch.__file__).parent), __file__)
    frames = traceback.walk_stack(None)
    frame, line = next(
        (each for each in frames if not each[0].f_code.co_filename.startswith(ours)), (None, 0)
    )
    where = f"{Path(frame.f_code.co_filename).name}:{line}" if frame else "autograd"
    for each in _active:
        getattr(each, kind).append(Crossing(operation, size, where))


def _refuse(error):
    """Raise. An error inside one of PyTorch's own backward steps would abort, so that waits."""

    def throw():
        raise error

    if torch._C._current_graph_task_id() < 0:
        throw()
    torch.autograd.Variable._execution_engine.queue_callback(throw)


def _check_dtype(dtype):
    if dtype in (torch.float64, torch.complex128) and _active and not _active[-1].float64:
        _refuse(TypeError(f"the stand-in device does not support {dtype}"))


class OnDevice(torch.Tensor):
    """A tensor on the stand-in. Reading ``held``, the CPU tensor behind it, is not recorded."""

    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, held):
        _check_dtype(held.dtype)
        layout, device = (held.shape, held.stride(), held.storage_offset()), "standin:0"
        tensor = cls._make_wrapper_subclass(cls, *layout, dtype=held.dtype, device=device)
        tensor.held = held
        return tensor

    def __repr__(self):
        return f"OnDevice({self.held})"

    @property
    def data(self):
        return torch.Tensor.data.__get__(self)

    @data.setter
    def data(self, other):
        torch.Tensor.data.__set__(self, other)
        self.held = other.held

    def numpy(self, *, force=False):
        if not force:
            raise TypeError("copy the stand-in's tensor to the CPU first")
        return self.detach().cpu().numpy()

    def tolist(self):
        _record("reads", "tolist", self.numel())
        return self.held.tolist()

    @classmethod
    def __torch_dispatch__(cls, op, types, args, kwargs=None):
        kwargs = dict(kwargs or {})
        if op is aten.copy_.default:
            return _copy(args[1], args[0])
        _check_devices(op, args, kwargs)
        _record_waiting(op, args)
        leaves = kwargs.get("device") == _CPU
        if leaves and op is aten._to_copy.default:
            _check_dtype(kwargs.get("dtype"))  # MPS converts before it copies.
            _record("reads", "copy", args[0].numel())
        if kwargs.get("device") is not None:
            kwargs["device"] = _CPU
        given = {id(t.held): t for t in pytree.tree_leaves((args, kwargs)) if isinstance(t, cls)}
        plain, options = pytree.tree_map_only(cls, lambda t: t.held, (args, kwargs))
        result = op(*plain, **options)

        def wrapped(held):
            if not op._schema.is_mutable or id(held) not in given:
                return cls(held)
            tensor = given[id(held)]
            if (tensor.shape, tensor.stride()) != (held.shape, held.stride()):
                tensor.data = cls(held)
            return tensor

        return result if leaves else pytree.tree_map_only(torch.Tensor, wrapped, result)


def _on_host(tree):
    tensors = (leaf for leaf in pytree.tree_leaves(tree) if isinstance(leaf, torch.Tensor))
    return [tensor for tensor in tensors if not isinstance(tensor, OnDevice)]


def _check_devices(op, args, kwargs):
    if op.overloadpacket in _INDEXING:
        strays = _on_host(args[0]) + [t for t in _on_host(args[2:]) if t.ndim]
        for index in _on_host(args[1]):
            _record("writes", "index", index.numel())
    elif torch.Tag.pointwise in op.tags or op.overloadpacket in _FILLING:
        written = _on_host(kwargs.get("out", args[0])) if op._schema.is_mutable else []
        strays = written + [t for t in _on_host((args, kwargs)) if t.ndim]
    elif op is aten._has_compatible_shallow_copy_type.default:
        strays = []
    else:
        strays = _on_host((args, kwargs))
    if strays:
        _refuse(RuntimeError(f"{op} expected all tensors to be on the same device, but found two"))


def _record_waiting(op, args):
    if op.overloadpacket in _INDEXING:
        # Putting one number where a mask says is a masked fill, which needs no count.
        fills = len(args) > 2 and len(args[1]) == 1 and _on_host(args[2])
        for index in () if fills else args[1]:
            if isinstance(index, OnDevice) and index.dtype == torch.bool:
                _record("reads", "mask", 1)
    elif _WAITING.intersection(op.tags) or op is aten._linalg_check_errors.default:
        scalar = op is aten._local_scalar_dense.default
        _record("reads", "item" if scalar else op.overloadpacket.__name__, 1)


def _copy(source, target, non_blocking=False):
    sent, received = isinstance(source, OnDevice), isinstance(target, OnDevice)
    if sent and not received:
        _check_dtype(target.dtype)
        _record("reads", "copy", source.numel())
    elif received and not sent:
        _record("writes", "copy", source.numel())
    (target.held if received else target).copy_(source.held if sent else source)
    return target


def _make(op, *args, **kwargs):
    return OnDevice(op(*args, **kwargs | {"device": _CPU}))


@cache
def _register():
    _SET_UP("standin")
    library = torch.library.Library("aten", "IMPL")
    for name in _FACTORIES.split():
        packet = getattr(aten, name)
        for op in (getattr(packet, overload) for overload in packet.overloads()):
            arguments = {argument.name: str(argument.type) for argument in op._schema.arguments}
            if "device" in arguments and "Tensor" not in arguments.values():
                library.impl(op, partial(_make, op), "PrivateUse1")
    library.impl("_copy_from", _copy, "PrivateUse1")  # torch.tensor bypasses the subclass.
    return library
