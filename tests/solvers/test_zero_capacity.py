"""The slope at zero capacity beside empty, full and lossless storage."""

import numpy as np
import pytest
import torch

import gridlayers as gl
from tests.sweeps import sweep

KINDS = ("generators", "links", "lines", "storage_units", "stores")
STATES = ("empty", "full", "lossless")


def beside_storage(seed):
    """A home with storage, and one unbuilt asset, whose kind is returned.

    Every 30 seeds meet each kind with each state of both a store and a storage unit.
    """
    random, kind = np.random.default_rng(seed), KINDS[seed % 5]
    condition, is_store = STATES[seed // 5 % 3], seed // 15 % 2
    periods, size = random.choice([2, 4, 24]), 10 ** random.uniform(0, 4)
    night = random.permutation(np.arange(periods) % 2).astype(float)
    sun = (1 - night) * random.uniform(0.2, 1, periods)
    # New storage needs something to store, and the other kinds something to displace.
    surplus = kind.startswith("stor") or random.random() < 0.2
    grid = gl.Grid(
        ["home", "far"],
        loads=gl.Loads("night", bus="home", demand=size * night * random.uniform(0.5, 1, periods)),
        generators=gl.Generators(
            ["sun", "far sun", "peaker"],
            bus=["home", "far", "home"],
            capacity=size * np.array([0.3 * surplus, 1, random.choice([0, 0.2, 2])]),
            availability=np.stack([sun, sun, night], axis=1),
            marginal_cost=[0, 20, 90],
        ),
    )
    volume = size * 10 ** random.uniform(-2, 0 if surplus else 3)
    lossless = condition == "lossless"
    state = {
        "bus": "home",
        "cyclic": condition != "full" and bool(random.integers(2)),
        "initial_state": volume * {"empty": 0, "full": 1, "lossless": random.random()}[condition],
        "standing_loss": 0 if lossless else random.choice([0, 0.02]),
    }
    if is_store:
        grid = grid.add(gl.Stores("tank", capacity=volume, **state))
    else:
        efficiency = 1 if lossless else random.choice([1, 0.9])
        state |= {"max_hours": volume / size, "charge_efficiency": efficiency}
        grid = grid.add(gl.StorageUnits("battery", capacity=size, **state))
    table, columns = {
        "generators": (gl.Generators, {"bus": "home", "availability": sun[:, None]}),
        "links": (gl.Links, {"bus0": "far", "bus1": "home", "efficiency": 0.9}),
        "lines": (
            gl.Lines,
            {"bus0": "far", "bus1": "home", "susceptance": 1000, "reference_capacity": 100},
        ),
        "storage_units": (gl.StorageUnits, {"bus": "home", "max_hours": 2, "cyclic": True}),
        "stores": (gl.Stores, {"bus": "home", "cyclic": True}),
    }[kind]
    return grid.add(table("new", capacity=0, extendable=True, **columns)), kind


@pytest.mark.parametrize("solver", ["auto", "torch", "piqp"])
@pytest.mark.parametrize("seed", sweep(range(150), 10))
def test_the_slope_at_zero_is_a_forward_difference(seed, solver):
    grid, kind = beside_storage(seed)
    periods = len(grid.snapshots)
    layer, batch = (
        gl.DispatchLayer(grid, periods, solver=solver),
        gl.ScenarioDataset(grid, periods).batch(),
    )
    step = torch.zeros(len(grid.assets[kind]), dtype=torch.float64)
    # The difference must stand out from the error of a cost, which grows with the load.
    step[-1] = length = max(1e-3, 1e-5 * grid.loads.demand.max())
    start = torch.tensor(grid.assets[kind].start, requires_grad=True)
    with torch.no_grad():
        near, far = (layer(batch, {kind: start + k * step}).cost.item() for k in (1, 2))
    layer.reset_warm_starts()
    result = layer(batch, {kind: start})
    # The cost's gradient comes from the duals, and that of the same sum by hand from the adjoint.
    fuel = result.generation @ torch.tensor(grid.generators.marginal_cost, dtype=torch.float64)
    for cost in (result.cost, (fuel + grid.shed_cost * result.shed.sum(-1)).mean()):
        (slope,) = torch.autograd.grad(cost.sum(), start, retain_graph=True)
        assert slope[-1].item() == pytest.approx((far - near) / length, rel=1e-3, abs=1e-2)
    if solver == "auto":
        assert layer.statistics.fallbacks == 0
