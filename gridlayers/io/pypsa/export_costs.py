"""Costs for which PyPSA has no plain attribute: shedding, cost steps and fixed costs."""

from typing import Any

import numpy as np
import pandas as pd

from gridlayers.grid.components import Generators
from gridlayers.grid.grid import Grid
from gridlayers.grid.profiles import anywhere
from gridlayers.grid.table import Array
from gridlayers.io.pypsa.writer import add, unused


def shed_loads(grid: Grid) -> Array:
    """Which loads get a generator that stands for shedding them."""
    loads = grid.loads
    return (
        loads.active & loads.sheddable & anywhere(loads.demand > 0) & (grid.shed_cost is not None)
    )


def add_shedding(network: Any, grid: Grid) -> None:
    """Add, after the grid's own generators, one for each load, limited to that load's demand."""
    loads, rows = grid.loads, np.flatnonzero(shed_loads(grid))
    if not len(rows):
        return
    carriers = network.c.carriers.static
    [carrier] = unused(["load shedding"], [*carriers.index, *grid.generators.carrier])
    add(network, "Carrier", [carrier])
    if "color" in carriers and (carriers["color"] != "").any():  # PyPSA's plots want all or none
        network.c.carriers.static.loc[carrier, "color"] = "black"
    demand = np.maximum(loads.demand[..., rows], 0)
    peak = np.atleast_2d(demand).max(axis=0)
    add(
        network,
        "Generator",
        unused((f"{loads.name[row]} shedding" for row in rows), grid.generators.name),
        bus=loads.bus[rows],
        carrier=carrier,
        p_nom=peak,
        p_nom_opt=peak,
        p_max_pu=demand / peak,
        marginal_cost=grid.shed_cost,
    )


def add_fixed_cost(network: Any, grid: Grid, cost: float) -> None:
    """Charge ``cost`` $/h on a must-run link that leaves and enters one bus, so moves no power."""
    if cost:
        bus, names = grid.buses.name[0], unused(["fixed costs"], grid.links.name)
        add(network, "Link", names, bus0=bus, bus1=bus, p_nom=1, p_min_pu=1, marginal_cost=cost)


def cost_curves(
    plants: Generators, capacity: Array, rows: Array
) -> tuple[pd.DataFrame | None, float]:
    """PyPSA's curves for the ``rows`` with cost steps, and the $/h that the curves leave out.

    A curve starts at a cost of zero at its first point, and replaces ``marginal_cost``.
    """
    stepped = rows & plants.active & (plants.cost_steps > 0).any(axis=1)
    if not stepped.any():
        return None, 0.0
    low = np.minimum(np.atleast_2d(plants.min_output).min(axis=0), 0)
    high = np.maximum(np.atleast_2d(plants.availability).max(axis=0), 1)
    marginal = np.atleast_2d(plants.marginal_cost)
    plants.refuse(
        stepped & (marginal != marginal[0]).any(axis=0),
        "PyPSA cannot combine cost_steps with a marginal_cost that varies in time",
    )
    plants.refuse(
        stepped & ~(np.isfinite(capacity) & np.isfinite(high - low)),
        "PyPSA needs a finite capacity, min_output and availability for cost_steps",
    )
    curves, left_out = {}, 0.0
    for row in np.flatnonzero(stepped):
        breaks, steps, size = plants.cost_breaks[row], plants.cost_steps[row], capacity[row]
        least = low[row] * size
        left_out += marginal[0, row] * least + steps @ np.maximum(least - breaks, 0)
        if size > 0:
            shares = breaks / size
            inner = np.unique(shares[(steps > 0) & (shares > low[row]) & (shares < high[row])])
            points = np.array([low[row], *inner, high[row]])
            slopes = marginal[0, row] + (points[:-1, None] >= shares) @ steps
            curves[plants.name[row]] = pd.DataFrame({"p_pu": points, "marginal_cost": [0, *slopes]})
    return (pd.concat(curves, axis=1) if curves else None), float(left_out)
