"""Limits so large that they are a user's way to write "none".

They would ruin a program's scaling, and an interior-point method would start half way to them.
Leaving one out only relaxes a program. So a bound stays true, while a solution must be checked.
"""

from typing import Any

import numpy as np

from gridlayers.solvers.interface import Array

# A limit of this size, in MW or in the program's own units, is huge.
HUGE = 1e9
# A dispatch is first tried without the limits that are this many times its largest demand.
_REMOTE = 1e5


def usable(limit: Array, huge: float = HUGE) -> Array:
    """Which limits are not huge, so that an inequality may be built on them."""
    return np.abs(limit) < huge


def without_huge(low: Array, high: Array, huge: float = HUGE) -> tuple[Array, Array]:
    """Lower and upper limits, with infinity for the huge ones. Those that exclude zero stay."""
    return (
        np.where(usable(low, huge) | (low > 0) | (low == high), low, -np.inf),
        np.where(usable(high, huge) | (high < 0) | (low == high), high, np.inf),
    )


def huge_beside(demand: Any) -> Any:
    """From where a dispatch's limits are huge, given its largest demand (array or tensor)."""
    return _REMOTE * demand.clip(min=1.0)
