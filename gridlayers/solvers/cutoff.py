"""The time at which work that is under way is abandoned.

A planner begins no step after its time limit. That alone bounds nothing, because compiling a large
model, or a single solve of it, may take many times the limit. So all long work calls :func:`check`,
which raises once the limit has been overrun by a margin. Times are those of ``time.monotonic()``.
"""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from numba.core import event

from gridlayers.errors import GridError

# The margin is the limit itself, and at least this many seconds, so that a short limit still gives
# a plan on an ordinary grid.
LEAST_MARGIN = 15.0

_CUTOFF = ContextVar[Callable[[], float]]("cutoff", default=lambda: math.inf)


class OutOfTime(BaseException):
    """Abandons the work. Like Ctrl-C, it must pass the handlers that try another way."""


class TimeLimitError(GridError):
    """The time ran out before there was any result to return."""


@contextmanager
def time_limited(deadline: float, time_limit: float | None, result: str = "plan") -> Iterator[None]:
    """Abandon work some time after ``deadline``, at which the user's ``time_limit`` ends.

    The time in which numba compiles the solver, once on each machine, is added to the margin.
    ``result`` is what the error says was not found, if nothing inside catches :class:`OutOfTime`.
    """
    if time_limit is None or math.isinf(deadline):
        yield
        return
    margin, compiling = max(time_limit, LEAST_MARGIN), event.TimingListener()
    outer, own = _CUTOFF.get(), deadline + margin
    token = _CUTOFF.set(lambda: min(outer(), own + (compiling.duration if compiling.done else 0)))
    try:
        with event.install_listener("numba:compile", compiling):
            yield
    except OutOfTime:
        raise TimeLimitError(
            f"time_limit is {time_limit:g} s, and after {time_limit + margin:g} s there was still "
            f"no {result} to return. Raise time_limit, or use fewer or shorter scenarios"
        ) from None
    finally:
        _CUTOFF.reset(token)


def check() -> None:
    """Raise :class:`OutOfTime` if the cutoff has passed."""
    if time.monotonic() >= _CUTOFF.get()():
        raise OutOfTime


def expire() -> None:
    """End the time limit that is in force, if there is one, because another process's has ended."""
    if math.isfinite(_CUTOFF.get()()):
        _CUTOFF.set(lambda: -math.inf)


def sooner(deadline: float) -> float:
    """The earlier of ``deadline`` and the cutoff, for a solver that watches the clock itself.

    Such a solver calls :func:`check` once it has stopped, so that no one takes that for a failure.
    """
    check()
    return min(deadline, _CUTOFF.get()())
