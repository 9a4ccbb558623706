"""Small grids, and the tools the layer's tests share."""

import numpy as np
import torch

import gridlayers as gl


def two_buses(demand=150.0, **changes):
    """Coal at $20 in the west, gas at $50 beside the town in the east, and a 100 MW line."""
    parts = {
        "generators": gl.Generators(
            ["coal", "gas"],
            bus=["west", "east"],
            capacity=[200, 100],
            marginal_cost=[20, 50],
            emission_rate=[1.0, 0.4],
        ),
        "loads": gl.Loads("town", bus="east", demand=demand),
        "lines": gl.Lines("tie", bus0="west", bus1="east", susceptance=1000, capacity=100),
    }
    return gl.Grid(["west", "east"], **(parts | changes))


def random_grid(seed, snapshots=12):
    """A meshed six-bus grid with every kind of device, feasible because it may shed and spill."""
    rng = np.random.default_rng(seed)
    buses = [f"bus {i}" for i in range(6)]
    ends = [(i, (i + 1) % 6) for i in range(6)] + [(0, 3), (1, 4)]

    def at(count):
        return rng.choice(buses, count)

    return gl.Grid(
        buses,
        generators=gl.Generators(
            range(7),
            bus=at(7),
            capacity=rng.uniform(30, 120, 7),
            marginal_cost=rng.uniform(-5, 90, 7),
            quadratic_cost=rng.uniform(0, 0.2, 7) * (rng.random(7) < 0.5),
            availability=rng.uniform(0, 1, (snapshots, 7)) * (rng.random((snapshots, 7)) < 0.9),
            ramp_up=np.where(rng.random(7) < 0.3, 0.3, np.inf),
            emission_rate=rng.uniform(0, 1, 7),
        ),
        loads=gl.Loads(range(4), bus=at(4), demand=rng.uniform(10, 90, (snapshots, 4))),
        lines=gl.Lines(
            range(8),
            bus0=[buses[i] for i, _ in ends],
            bus1=[buses[j] for _, j in ends],
            susceptance=rng.uniform(200, 3000, 8),
            capacity=rng.uniform(15, 70, 8),
        ),
        links=gl.Links(
            "link", bus0=buses[2], bus1=buses[5], capacity=20, efficiency=0.9, marginal_cost=1
        ),
        storage_units=gl.StorageUnits(
            "battery",
            bus=at(1),
            capacity=rng.uniform(5, 20),
            max_hours=2.3,
            charge_efficiency=0.9,
            discharge_efficiency=0.85,
            standing_loss=0.01,
            cyclic=True,
            inflow=rng.uniform(0, 2, (snapshots, 1)),
        ),
        stores=gl.Stores("tank", bus=at(1), capacity=rng.uniform(5, 20), standing_loss=0.02),
        snapshots=gl.Snapshots(range(snapshots), weight=rng.uniform(1, 3, snapshots), duration=1.5),
    )


def dispatch(grid, periods=1, capacities=None, **options):
    """Dispatch all of a grid's scenarios."""
    layer = gl.DispatchLayer(grid, periods, **options)
    return layer(gl.ScenarioDataset(grid, periods).batch(), capacities)


def starting(grid):
    """The starting capacities as leaves of the graph."""
    return {k: torch.tensor(t.start, requires_grad=True) for k, t in grid.assets.items() if len(t)}


def scattered(grid, seed, batch=()):
    """Random capacities: extendable assets up to 1 GW larger, and the others within a few per cent.

    Real files repeat ratings, so their own capacities often sit exactly on a kink.
    """
    rng, sizes = np.random.default_rng(seed), {}
    for kind, table in grid.assets.items():
        share = rng.uniform(0.01, 1, (*batch, len(table)))
        room = np.minimum(table.upper - table.lower, 1000)
        sizes[kind] = torch.tensor(table.lower * (1 + 0.05 * share) + share**2 * room)
    return {kind: size.requires_grad_() for kind, size in sizes.items() if size.numel()}


def values(tensor):
    return tensor.detach().flatten().tolist()
