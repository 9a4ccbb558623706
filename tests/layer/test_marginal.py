import numpy as np
import pytest
import torch

import gridlayers as gl
from tests.planners.grids import two_towns


def test_each_side_of_a_full_line_has_its_own_marginal_plant():
    grid = two_towns()
    layer, scenarios = gl.DispatchLayer(grid), gl.ScenarioDataset(grid)
    with torch.inference_mode():
        rates = gl.marginal_emissions(layer, scenarios.batch())
    expected = [[1, 0.4], [1, 0.4], [1, 0.4], [1, 0]]  # the last hour sheds in the east
    assert rates[:, 0].numpy() == pytest.approx(np.array(expected), abs=1e-5)
    wide = gl.marginal_emissions(layer, scenarios[0], {"lines": [150.0]})
    assert wide.numpy() == pytest.approx(np.ones((1, 2)), abs=1e-5)


def differences(grid, periods, scenario, places, step=1e-2):
    """Central differences of the tonnes emitted, by a load added at (period, bus)."""
    names = [f"probe {bus}" for bus in grid.buses.name]
    probed = grid.add(gl.Loads(names, bus=grid.buses.name, demand=0, sheddable=False))
    batch = gl.ScenarioDataset(probed, periods).batch([scenario] * 2 * len(places))
    hours = grid.snapshots.weight[scenario * periods :][:periods]
    for row, (period, bus) in enumerate(places):
        for side, sign in enumerate((1, -1)):
            change = sign * step / hours[period]
            batch["demand"][2 * row + side, period, len(grid.loads) + bus] = change
    tonnes = gl.DispatchLayer(probed, periods)(batch).emissions.numpy() * hours.sum()
    return (tonnes[::2] - tonnes[1::2]) / (2 * step)


def test_storage_and_uneven_weights_match_finite_differences():
    grid = two_towns(snapshots=gl.Snapshots(range(4), weight=[1, 2, 4, 1])).add(
        gl.StorageUnits("battery", bus="east", capacity=60, charge_efficiency=0.8)
    )
    rates = gl.marginal_emissions(gl.DispatchLayer(grid, 4), gl.ScenarioDataset(grid, 4)[0])
    expected = differences(grid, 4, 0, list(np.ndindex(4, 2)))
    assert rates.flatten().numpy() == pytest.approx(expected, abs=1e-3)


def test_every_rts_bus_matches_finite_differences(rts):
    layer, hours = gl.DispatchLayer(rts), gl.ScenarioDataset(rts).batch(range(7, 8784, 549))
    every = gl.marginal_emissions(layer, hours)[:, 0]
    varied = every.std(dim=1).argmax()
    rates, hour = every[varied], int(hours["scenario"][varied])
    assert len(set(rts.loads.bus)) < len(rates) and rates.std() > 0.01
    expected = differences(rts, 1, hour, [(0, bus) for bus in range(73)])
    assert rates.numpy() == pytest.approx(expected, abs=1e-3)
