"""Costs for which PyPSA has no plain attribute: shedding, emissions, steps and fixed costs."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from gridlayers.grid.components import Generators
from gridlayers.grid.grid import Grid
from gridlayers.grid.profiles import anywhere
from gridlayers.grid.sectors import sheddable
from gridlayers.grid.table import Array
from gridlayers.io.pypsa.write.writer import add, unused


def shed_loads(grid: Grid) -> Array:
    """Which loads get a generator that stands for shedding them."""
    draws = grid.loads.active & anywhere(grid.loads.demand > 0)
    return draws & sheddable(grid) & (grid.shed_cost is not None)


def add_shedding(network: Any, grid: Grid, whole: Grid) -> None:
    """Add, after the grid's own generators, one for each load, limited to that load's demand.

    The grid may be one outcome of the ``whole``, all of which get the same generators.
    """
    loads, rows = grid.loads, np.flatnonzero(shed_loads(whole))
    if not len(rows):
        return
    carriers = network.c.carriers.static
    [carrier] = unused(["load shedding"], [*carriers.index, *grid.generators.carrier])
    add(network, "Carrier", [carrier])
    if "color" in carriers and (carriers["color"] != "").any():  # PyPSA's plots want all or none
        network.c.carriers.static.loc[carrier, "color"] = "black"
    demand = np.maximum(loads.demand[..., rows], 0)
    peak = np.atleast_2d(whole.loads.demand)[:, rows].max(axis=0)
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


def with_price_in_costs(grid: Grid) -> tuple[Grid, float]:
    """A grid without an ``emissions_price`` that dispatches alike, and the $/h that it leaves out.

    Generators pay in their marginal cost. Stored fuel is paid for in full where it is given, and
    what is left when its account ends is refunded as a holding cost in that snapshot.
    """
    if not (price := grid.emissions_price):
        return grid, 0.0
    steps, horizon, plants = grid.snapshots, grid._horizon, grid.generators
    counted = steps.emissions_weight / steps.weight
    paid = price * plants.emission_rate * (counted[:, None] if np.ptp(counted) else counted[0])
    plants = dataclasses.replace(plants, marginal_cost=plants.marginal_cost + paid)
    changes: dict[str, Any] = {"generators": plants}
    fixed, ends = 0.0, horizon.starts + horizon.sizes - 1
    for table in (grid.storage_units, grid.stores):
        standing = horizon.standing(table)
        # $ per MWh run down, by investment period.
        rate = price * table.emission_rate * (standing & table.active & ~table.cyclic)
        rate = rate * steps.investment_weight[ends, None]
        if not rate.any():
            continue
        follows = np.zeros_like(standing)
        follows[1:] = (standing[1:] == standing[:-1]) & ~table.per_investment_period
        fixed += float((rate * ~follows).sum(axis=0) @ table.initial_state) / grid.hours
        held = np.zeros((horizon.length, len(table)))
        held[ends] = np.roll(rate * follows, -1, axis=0) - rate
        held = np.tile(held, (len(horizon.outcomes), 1))
        held /= (steps.weight * steps.investment_weight)[:, None]
        changes[table.kind] = dataclasses.replace(table, holding_cost=table.holding_cost + held)
    return grid.replace(**changes, emissions_price=0.0), fixed


def add_fixed_cost(network: Any, grid: Grid, of_generators: Array, others: float) -> None:
    """Charge the fixed $/h on a must-run link that leaves and enters one bus, so moves no power."""
    horizon, links = grid._horizon, grid.links
    cost = horizon.in_service(grid.generators) @ of_generators
    cost = (cost + horizon.in_service(links) @ links.fixed_cost + others)[:, None]
    if cost.any():
        bus, names = grid.buses.name[0], unused(["fixed costs"], grid.links.name)
        add(network, "Link", names, bus0=bus, bus1=bus, p_nom=1, p_min_pu=1, marginal_cost=cost)


def cost_curves(
    plants: Generators, capacity: Array, rows: Array
) -> tuple[pd.DataFrame | None, Array]:
    """PyPSA's curves for the ``rows`` with cost steps, and the $/h that each leaves out.

    A curve starts at a cost of zero at its first point, and replaces ``marginal_cost``.
    """
    stepped = rows & plants.active & (plants.cost_steps > 0).any(axis=1)
    left_out = np.zeros(len(plants))
    if not stepped.any():
        return None, left_out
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
    curves = {}
    for row in np.flatnonzero(stepped):
        breaks, steps, size = plants.cost_breaks[row], plants.cost_steps[row], capacity[row]
        least = low[row] * size
        left_out[row] = marginal[0, row] * least + steps @ np.maximum(least - breaks, 0)
        if size > 0:
            shares = breaks / size
            inner = np.unique(shares[(steps > 0) & (shares > low[row]) & (shares < high[row])])
            points = np.array([low[row], *inner, high[row]])
            slopes = marginal[0, row] + (points[:-1, None] >= shares) @ steps
            curves[plants.name[row]] = pd.DataFrame({"p_pu": points, "marginal_cost": [0, *slopes]})
    return (pd.concat(curves, axis=1) if curves else None), left_out
