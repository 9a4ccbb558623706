"""Running a solver in a thread, so that the caller can answer Ctrl-C and keep to a deadline."""

import atexit
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, wait
from typing import Any

# With fewer coefficients a solve is over too soon to be worth a thread.
THREAD_SIZE = 5_000
# Seconds for which a solver that has been told to stop is waited for: at once, and at exit.
_GRACE, _GRACE_AT_EXIT = 1.0, 5.0
_RUNNING = set[Future[Any]]()


def in_thread(solve: Callable[[], Any]) -> Future[Any]:
    """Start a solver that releases the GIL in a thread, so that this one still sees Ctrl-C."""
    future = Future[Any]()
    _RUNNING.add(future)
    future.add_done_callback(_RUNNING.discard)

    def run() -> None:
        try:
            future.set_result(solve())
        except BaseException as error:
            future.set_exception(error)

    # A solver left in the background must not keep the program from exiting.
    threading.Thread(target=run, daemon=True).start()
    return future


@atexit.register
def _let_solvers_end() -> None:
    """A solver that returns to Python while it shuts down would abort the process."""
    wait(_RUNNING.copy(), _GRACE_AT_EXIT)


def wait_for(future: Future[Any], stop: threading.Event, deadline: float) -> bool:
    """Wait for a solver, and say whether it has ended. Ctrl-C and the deadline set ``stop``.

    A solver that is slow to notice is left to end in the background.
    """
    try:
        while not future.done() and time.monotonic() < deadline + _GRACE:
            wait([future], 0.2)
    finally:
        stop.set()
        wait([future], _GRACE)
    return future.done()
