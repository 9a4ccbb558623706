"""Garver's six-bus transmission planning problem (Garver 1970; Romero et al. 2002)."""

from collections.abc import Sequence

import numpy as np

from gridlayers.grid.components import Buses, Generators, Lines, Loads
from gridlayers.grid.grid import Grid

_BASE_MVA = 100.0
_MAX_CIRCUITS = 5

# Per circuit: reactance (per unit), MW and cost. Last, the circuits that exist.
_CORRIDORS = {
    "1-2": (0.40, 100, 40, 1),
    "1-3": (0.38, 100, 38, 0),
    "1-4": (0.60, 80, 60, 1),
    "1-5": (0.20, 100, 20, 1),
    "1-6": (0.68, 70, 68, 0),
    "2-3": (0.20, 100, 20, 1),
    "2-4": (0.40, 100, 40, 1),
    "2-5": (0.31, 100, 31, 0),
    "2-6": (0.30, 100, 30, 0),
    "3-4": (0.59, 82, 59, 0),
    "3-5": (0.20, 100, 20, 1),
    "3-6": (0.48, 100, 48, 0),
    "4-5": (0.63, 75, 63, 0),
    "4-6": (0.30, 100, 30, 0),
    "5-6": (0.61, 78, 61, 0),
}


def garver(*, generation: Sequence[float] = (150.0, 360.0, 600.0)) -> Grid:
    """Garver's six buses and 15 corridors, in one snapshot; bus 6 starts unconnected.

    Each corridor is one extendable line of up to five whole circuits, and a circuit costs its
    published figure in $/h. The cheapest circuits that serve all load cost 110. The fuel costs,
    emission rates and bus positions are ours, not Garver's.

    Args:
        generation: MW at buses 1, 3 and 6. ``(50, 165, 545)`` is the published variant without
            redispatch, whose cheapest circuits cost 200.

    Returns:
        A :class:`Grid`.

    Example:
        >>> import gridlayers as gl
        >>> gl.cases.garver()
        Grid('garver', buses=6, loads=5, generators=3, lines=15, snapshots=1)
    """
    reactance, rating, cost, built = np.array(list(_CORRIDORS.values())).T
    bus0, bus1 = zip(*(name.split("-") for name in _CORRIDORS), strict=True)
    return Grid(
        # No three buses are in line, so that all 15 corridors can be told apart in a drawing.
        Buses(range(1, 7), x=[4, 2.3, 0, 4, 1.5, 0.2], y=[3.6, 2.2, 2.6, 0, 4.2, 0.2]),
        loads=Loads(
            [f"load {bus}" for bus in "12345"], bus=list("12345"), demand=[80, 240, 40, 160, 240]
        ),
        generators=Generators(
            ["gas", "coal", "clean"],
            bus=["1", "3", "6"],
            carrier=["gas", "coal", "geothermal"],
            capacity=generation,
            marginal_cost=[40.0, 20.0, 30.0],
            emission_rate=[0.4, 1.0, 0.0],
        ),
        lines=Lines(
            list(_CORRIDORS),
            bus0=bus0,
            bus1=bus1,
            carrier="AC",
            susceptance=_BASE_MVA / reactance,
            reference_capacity=rating,
            capacity=built * rating,
            extendable=True,
            max_capacity=_MAX_CIRCUITS * rating,
            unit_size=rating,
            capital_cost=cost / rating,
        ),
        name="garver",
    )
