"""A synthetic grid of any size. Every figure in it is invented."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.spatial import Delaunay

from gridlayers.cases.weather import Weather
from gridlayers.errors import GridError
from gridlayers.grid.components import Buses, Generators, Lines, Loads, Snapshots, StorageUnits
from gridlayers.grid.grid import Grid
from gridlayers.grid.table import Array

_SPACING_KM = 80.0
_MEAN_LOAD = 100.0  # MW per bus
_LINES_PER_BUS = 2.2
_BATTERIES_PER_BUS = 0.2


class _Technology(NamedTuple):
    sites: float  # share of the buses that have one
    fleet: float  # starting MW per MW of mean load
    marginal_cost: float  # $/MWh
    emission_rate: float  # t/MWh
    annual_cost: float  # $ per MW and year
    headroom: float  # MW that a plan may add at each site


# The firm fleet, 1.15 times the mean load, falls short of the peak on a calm summer evening.
_TECHNOLOGIES = {
    "wind": _Technology(1.0, 0.25, 0.5, 0.0, 125_000, 250),
    "solar": _Technology(1.0, 0.20, 0.1, 0.0, 70_000, 250),
    "gas": _Technology(0.6, 0.45, 42.0, 0.37, 105_000, 200),
    "peaker": _Technology(0.7, 0.20, 85.0, 0.55, 65_000, 150),
    "coal": _Technology(0.35, 0.38, 26.0, 0.95, 0, 0),
    "nuclear": _Technology(0.15, 0.12, 10.0, 0.0, 0, 0),
}


def synthetic(buses: int = 20, days: int = 8, seed: int = 0) -> Grid:
    """A synthetic planar grid with wind, solar, thermal plants and batteries, short of capacity.

    It has about 2.2 lines and 3.8 generators per bus. Lines, batteries and all generators but
    coal and nuclear are extendable within finite bounds.

    Args:
        buses: At least 3.
        days: Days of 24 hourly snapshots, spread evenly over a year. Capital costs are scaled to
            these hours. The network and the fleet do not depend on ``days``.
        seed: Seeds every random choice.

    Returns:
        A :class:`Grid`.

    Example:
        >>> import gridlayers as gl
        >>> grid = gl.cases.synthetic(buses=10, days=2)
        >>> len(grid.lines), len(grid.snapshots)
        (22, 48)
    """
    limits = (("buses", buses, 3), ("days", days, 1), ("seed", seed, 0))
    for name, value, least in limits:
        if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
            raise GridError(f"{name} is {value!r}; it must be a whole number of at least {least}")
    rng, weather_rng = np.random.default_rng(seed).spawn(2)
    position = _positions(buses, rng)
    names = np.array([f"bus {number}" for number in range(buses)])
    weather = Weather(position, days, weather_rng)
    load = _shares(buses, rng) * _MEAN_LOAD * buses
    years = days / 365
    times = np.datetime64("2030-01-01T00:00:00") + 3600 * (24 * weather.day + weather.hour).ravel()
    return Grid(
        Buses(names, x=position[:, 0], y=position[:, 1], voltage=230.0),
        loads=Loads(_named("load", np.arange(buses)), bus=names, demand=load * weather.demand()),
        generators=_generators(names, weather, years, rng),
        lines=_lines(names, position, years, rng),
        storage_units=_batteries(names, years, rng),
        snapshots=Snapshots([str(time).replace("T", " ") for time in times]),
        name=f"synthetic-{buses}",
    )


def _named(prefix: str, sites: Array) -> list[str]:
    return [f"{prefix} {site}" for site in sites]


def _shares(count: int, rng: np.random.Generator) -> Array:
    """Uneven positive numbers that sum to 1."""
    size = np.exp(0.5 * np.clip(rng.normal(size=count), -2, 2))
    return size / size.sum()


def _sites(buses: int, share: float, rng: np.random.Generator) -> Array:
    return np.sort(rng.choice(buses, max(1, round(share * buses)), replace=False))


def _positions(buses: int, rng: np.random.Generator) -> Array:
    """``[buses, 2]`` km: a shaken square lattice, so that no two buses nearly coincide."""
    cells = np.column_stack(np.divmod(np.arange(buses), int(np.ceil(np.sqrt(buses)))))
    return _SPACING_KM * (cells + rng.uniform(0.15, 0.85, (buses, 2)))


def _corridors(position: Array) -> Array:
    """``[lines, 2]`` buses: a spanning tree and the shortest other edges of a triangulation.

    A grid too small to have that many planar edges gets parallel lines.
    """
    buses = len(position)
    triangles = Delaunay(position).simplices
    edges = np.unique(np.sort(triangles[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2)), axis=0)
    length = _lengths(position, edges)
    tree = minimum_spanning_tree(coo_array((length, edges.T), shape=(buses, buses))).tocsr()
    outside_tree = np.asarray((tree + tree.T)[edges[:, 0], edges[:, 1]]).ravel() == 0
    preferred = np.lexsort((length, outside_tree))
    return edges[np.sort(np.resize(preferred, round(_LINES_PER_BUS * buses)))]


def _lengths(position: Array, edges: Array) -> Array:
    return np.linalg.norm(position[edges[:, 0]] - position[edges[:, 1]], axis=1)


def _lines(names: Array, position: Array, years: float, rng: np.random.Generator) -> Lines:
    edges = _corridors(position)
    km = _lengths(position, edges)
    capacity = np.round(rng.uniform(0.2, 0.6, len(edges)) * _MEAN_LOAD)
    # A line of typical length reaches its limit at an angle of about 0.15 radians.
    angle_at_limit = 0.15 * np.sqrt(km / _SPACING_KM)
    return Lines(
        _named("line", np.arange(len(edges))),
        bus0=names[edges[:, 0]],
        bus1=names[edges[:, 1]],
        carrier="AC",
        capacity=capacity,
        susceptance=capacity / angle_at_limit,
        extendable=True,
        max_capacity=10 * capacity,
        capital_cost=150.0 * km * years,
    )


def _generators(
    names: Array, weather: Weather, years: float, rng: np.random.Generator
) -> Generators:
    buses = len(names)
    profiles = {"wind": weather.wind(), "solar": weather.solar()}
    labels, parts = [], []
    for carrier, technology in _TECHNOLOGIES.items():
        sites = _sites(buses, technology.sites, rng)
        count = len(sites)
        share = _shares(count, rng)
        if carrier in profiles:
            # Half of the renewable sites are candidates that start unbuilt.
            share[rng.permutation(count)[: count // 2]] = 0
        capacity = np.round(share / share.sum() * technology.fleet * _MEAN_LOAD * buses)
        firm = np.ones((len(weather.day), count))
        labels += _named(carrier, sites)
        parts.append(
            {
                "bus": names[sites],
                "carrier": np.full(count, carrier),
                "capacity": capacity,
                "availability": profiles[carrier][:, sites] if carrier in profiles else firm,
                "marginal_cost": technology.marginal_cost * rng.uniform(0.85, 1.15, count),
                "emission_rate": technology.emission_rate * rng.uniform(0.95, 1.05, count),
                "extendable": np.full(count, technology.headroom > 0),
                "max_capacity": capacity + technology.headroom,
                "capital_cost": technology.annual_cost * years * rng.uniform(0.9, 1.1, count),
            }
        )
    columns = {key: np.concatenate([part[key] for part in parts], axis=-1) for key in parts[0]}
    return Generators(labels, **columns)


def _batteries(names: Array, years: float, rng: np.random.Generator) -> StorageUnits:
    sites = _sites(len(names), max(_BATTERIES_PER_BUS, 2 / len(names)), rng)
    return StorageUnits(
        _named("battery", sites),
        bus=names[sites],
        carrier="battery",
        capacity=np.where(np.arange(len(sites)) % 2, 0.0, 20.0),
        max_hours=4.0,
        charge_efficiency=0.95,
        discharge_efficiency=0.95,
        cyclic=True,
        extendable=True,
        max_capacity=300.0,
        capital_cost=75_000 * years * rng.uniform(0.9, 1.1, len(sites)),
    )
