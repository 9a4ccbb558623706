"""Earlier solutions by scenario, within a fixed amount of memory."""

import threading
from collections import OrderedDict

import numpy as np

from gridlayers.solvers.interface import Array

BUDGET_BYTES = 256 * 2**20


class WarmStarts:
    """Keeps the most recently solved scenarios' points, in single precision."""

    def __init__(self, size: int) -> None:
        self._room = BUDGET_BYTES // (4 * size + 256)
        self._points: OrderedDict[int, Array] = OrderedDict()
        self._lock = threading.Lock()

    def __len__(self) -> int:
        return len(self._points)

    def clear(self) -> None:
        """Forget every point."""
        with self._lock:
            self._points.clear()

    def recall(self, keys: Array, points: Array) -> Array:
        """Copy the known points into the rows of ``points``, and mark those rows."""
        known = np.zeros(len(keys), dtype=bool)
        with self._lock:
            for row, key in enumerate(keys.tolist()):
                if key in self._points:
                    points[row], known[row] = self._points[key], True
        return known

    def remember(self, keys: Array, points: Array, solved: Array) -> None:
        """Keep the solved rows of ``points``, dropping the oldest to make room."""
        with self._lock:
            for key, point, keep in zip(keys.tolist(), points, solved.tolist(), strict=True):
                self._points.pop(key, None)
                if keep:
                    self._points[key] = point.astype(np.float32)
                if len(self._points) > self._room:
                    self._points.popitem(last=False)
