"""Where rounding noise ends. The readers mend what lies within it, and refuse what lies beyond."""

import numpy as np

from gridlayers.grid.table import Array

# A number may miss a limit by this much, or by this share of a limit that is above 1.
NOISE = 1e-6
# Printed points are rounded, which can dent a convex curve by this share of its largest cost.
DENT = 1e-3


def barely_above(value: Array | float, limit: Array | float) -> Array:
    """Mark the values that exceed their limit, but only by noise."""
    with np.errstate(invalid="ignore"):
        margin = NOISE * np.maximum(np.abs(limit), 1)
        return np.isfinite(limit) & (value > limit) & (value - limit <= margin)
