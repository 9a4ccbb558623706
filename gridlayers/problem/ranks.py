"""The processes that share one plan under ``torch.distributed``."""

import contextlib
import functools
import itertools
import os
import signal
import threading
import time
from collections.abc import Iterator
from datetime import timedelta
from typing import Any, NamedTuple

import torch.distributed as dist

from gridlayers.solvers.cutoff import OutOfTime, expire

_GROUPS = itertools.count()


class PeerError(RuntimeError):
    """Another rank failed or went away."""


class _Failure(NamedTuple):
    """Why a rank has left. Ctrl-C and the time limit ``stop`` the others in the same way."""

    message: str
    stop: type[BaseException] | None


class Ranks:
    """A gloo group, or by default this process alone.

    :meth:`gather` is the only collective, so a failing rank can always answer the call that the
    others are waiting in, and tell them why.
    """

    def __init__(self, group: Any = None) -> None:
        self._group = group
        self.rank: int = 0 if group is None else group.rank()
        self.size: int = 1 if group is None else group.size()

    def gather(self, value: Any) -> list[Any]:
        """Every rank's ``value``, in order of rank."""
        if self._group is None:
            return [value]
        with _interrupts_deferred() as interrupts:
            values = self._exchange(value)
        for rank, other in enumerate(values):
            if isinstance(other, _Failure):
                self._group = None
                if other.stop is OutOfTime:
                    expire()  # Alone, this rank would take its share of the scenarios for all.
                if other.stop:
                    raise other.stop
                raise PeerError(f"rank {rank} failed: {other.message}")
        if interrupts:
            signal.raise_signal(signal.SIGINT)
        return values

    def past(self, deadline: float) -> bool:
        """Whether any rank's ``time.monotonic()`` has passed its deadline; all get one answer."""
        return any(self.gather(time.monotonic() >= deadline))

    def leave(self, error: BaseException) -> None:
        """Tell the other ranks that this one stops because of ``error``."""
        stop = next((k for k in (KeyboardInterrupt, OutOfTime) if isinstance(error, k)), None)
        failure = _Failure(f"{type(error).__name__}: {error}", stop)
        if self._group is not None:
            with contextlib.suppress(PeerError), _interrupts_deferred():
                self._exchange(failure)
        self._group = None

    def _exchange(self, value: Any) -> list[Any]:
        values: list[Any] = [None] * self.size
        try:
            dist.all_gather_object(values, value, group=self._group)
        except RuntimeError as error:
            self._group = None
            raise PeerError(f"rank {self.rank} lost contact with another rank: {error}") from None
        return values


@contextlib.contextmanager
def _interrupts_deferred() -> Iterator[list[int]]:
    """Note Ctrl-C instead of raising it: an exchange cut short leaves the ranks out of step."""
    received: list[int] = []
    previous = signal.getsignal(signal.SIGINT)
    if threading.current_thread() is not threading.main_thread() or previous is None:
        yield received
        return
    signal.signal(signal.SIGINT, lambda number, _: received.append(number))
    try:
        yield received
    finally:
        signal.signal(signal.SIGINT, previous)


@functools.cache
def _meeting_point() -> tuple[Any, int, int]:
    return next(dist.rendezvous("env://"))


def _users_timeout() -> timedelta | None:
    """That of the default group, which PyTorch shows only through its back ends' options."""
    world: Any = dist.group.WORLD
    for device in world._device_types:
        with contextlib.suppress(AttributeError, RuntimeError):
            return world._get_backend(device).options._timeout
    return None


@contextlib.contextmanager
def _gloo_group() -> Iterator[Any]:
    """A gloo group of all the job's ranks, removed again on exit; None outside such a job."""
    if not dist.is_available():
        yield None
    elif dist.is_initialized():
        # A group of our own keeps the user's collectives in step whatever happens here.
        alone = dist.get_world_size() == 1
        group = None if alone else dist.new_group(backend="gloo", timeout=_users_timeout())
        try:
            yield group
        finally:
            if group is not None:
                dist.destroy_process_group(group)
    elif os.environ.get("WORLD_SIZE", "1") != "1" and {"RANK", "MASTER_ADDR"} <= set(os.environ):
        store, rank, size = _meeting_point()
        # The store outlives a group, so each needs keys of its own.
        store = dist.PrefixStore(f"gridlayers/{next(_GROUPS)}", store)
        dist.init_process_group("gloo", store=store, rank=rank, world_size=size)
        try:
            yield dist.group.WORLD
        finally:
            dist.destroy_process_group()
    else:
        yield None


@contextlib.contextmanager
def join(distributed: bool) -> Iterator[Ranks]:
    """The ranks of the job. An exception on one of them is raised on all."""
    with _gloo_group() if distributed else contextlib.nullcontext() as group:
        ranks = Ranks(group)
        try:
            yield ranks
        except BaseException as error:
            ranks.leave(error)
            raise
        # A rank that fails after the last exchange must still find the others listening.
        ranks.gather(None)
