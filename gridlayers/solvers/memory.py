"""The process's memory: how much there is, and giving back what is no longer used."""

import contextlib
import ctypes
import gc
import math
import os
from pathlib import Path


def memory() -> float:
    """The bytes that this process may use, as far as the system tells; otherwise infinite."""
    limits = [math.inf]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        ranks_here = int(os.environ.get("LOCAL_WORLD_SIZE", "1"))
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / ranks_here)
        for name in ("memory.max", "memory/memory.limit_in_bytes"):  # A container's.
            with contextlib.suppress(ValueError, OSError):
                limits.append(int(Path("/sys/fs/cgroup", name).read_text()) / ranks_here)
    with contextlib.suppress(ImportError):
        import resource

        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    return min(limit for limit in limits if limit > 0)


def give_back() -> None:
    """Return freed memory to the system. The GNU C library would keep blocks below 32 MB."""
    gc.collect()
    with contextlib.suppress(AttributeError, OSError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)
