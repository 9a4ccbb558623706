import numpy as np
import pytest
import torch
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

import gridlayers as gl


@pytest.mark.parametrize(
    ("options", "circuits", "published"),
    [
        ({}, {"3-5": 1, "4-6": 3}, 110),
        ({"generation": (50, 165, 545)}, {"2-6": 4, "3-5": 1, "4-6": 2}, 200),
    ],
)
def test_garvers_published_plans_serve_all_load_with_no_circuit_to_spare(
    options, circuits, published
):
    grid = gl.cases.garver(**options)
    lines, layer = grid.lines, gl.DispatchLayer(grid)

    def added(circuits):
        return np.array([circuits.get(name, 0) for name in lines.name]) * lines.unit_size

    def shed(circuits):
        capacity = torch.tensor(lines.start + added(circuits))
        return layer(gl.ScenarioDataset(grid).batch(), {"lines": capacity}).shed.sum()

    assert lines.capital_cost @ added(circuits) / grid.hours == pytest.approx(published)
    assert (lines.start + added(circuits) <= lines.upper).all()
    assert shed(circuits) < 1e-4
    for name, count in circuits.items():
        assert shed(circuits | {name: count - 1}) > 1


def test_garver_expands_only_lines():
    grid = gl.cases.garver()
    assert (len(grid.lines), np.count_nonzero(grid.lines.start)) == (15, 6)
    assert [kind for kind, assets in grid.assets.items() if assets.expandable.any()] == ["lines"]


@pytest.mark.parametrize("buses", [3, 4, 7, 20, 101, 2000])
def test_a_synthetic_grid_is_connected_sparse_and_bounded(buses):
    grid = gl.cases.synthetic(buses, days=1, seed=buses)
    ends = (grid.buses.index(grid.lines.bus0), grid.buses.index(grid.lines.bus1))
    graph = coo_array((np.ones(len(grid.lines)), ends), shape=(buses, buses))
    assert connected_components(graph, directed=False)[0] == 1
    assert len(grid.lines) / buses == pytest.approx(2.2, abs=0.2)
    assert len(grid.generators) / buses == pytest.approx(3.8, abs=0.25)
    assert 0 < np.count_nonzero(grid.storage_units.start) < len(grid.storage_units)
    assert all(np.isfinite(assets.upper).all() for assets in grid.assets.values())
    assert "synthetic" in grid.name


def test_no_synthetic_lines_cross():
    grid = gl.cases.synthetic(60, days=1)
    place = grid.buses.x + 1j * grid.buses.y
    a, b = place[grid.buses.index(grid.lines.bus0)], place[grid.buses.index(grid.lines.bus1)]
    left_of_a, left_of_b = (((end[:, None] - a) * np.conj(b - a)).imag.round(6) for end in (a, b))
    straddles = left_of_a * left_of_b < 0
    assert not (straddles & straddles.T).any()


def test_synthetic_profiles_have_days_and_seasons():
    generators = gl.cases.synthetic(days=365).generators
    solar, wind = (
        generators.availability[:, generators.carrier == name].mean(axis=1).reshape(365, 24)
        for name in ("solar", "wind")
    )
    winter, summer = np.r_[:60, 335:365], np.r_[150:240]
    assert not solar[:, 0].any() and solar[:, 12].all()
    assert solar[summer].mean() > 1.5 * solar[winter].mean()
    assert wind[winter].mean() > 1.2 * wind[summer].mean()


def test_days_change_the_hours_but_not_the_network_or_its_hourly_costs():
    few, many = gl.cases.synthetic(days=4), gl.cases.synthetic(days=12)
    assert [name[5:7] for name in many.snapshots.name[::24]] == [f"{m:02}" for m in range(1, 13)]
    for kind, assets in few.assets.items():
        np.testing.assert_array_equal(assets.start, many.assets[kind].start)
        np.testing.assert_allclose(3 * assets.capital_cost, many.assets[kind].capital_cost)


def test_the_seed_decides_the_grid():
    prints = [gl.cases.synthetic(5, 1, seed).fingerprint for seed in (0, 0, 1)]
    assert prints[0] == prints[1] != prints[2]


def test_every_kind_of_synthetic_asset_is_worth_building_somewhere():
    grid = gl.cases.synthetic()
    kinds = ("generators", "lines", "storage_units")
    capacities = {kind: torch.tensor(grid.assets[kind].start, requires_grad=True) for kind in kinds}
    dispatch = gl.DispatchLayer(grid, 24)(gl.ScenarioDataset(grid, 24).batch(), capacities)
    dispatch.cost.mean().backward()
    for kind, capacity in capacities.items():
        assets = grid.assets[kind]
        pays = -capacity.grad.numpy() > assets.capital_cost / grid.hours
        assert (pays & assets.expandable).any(), kind


@pytest.mark.parametrize("options", [{"buses": 2}, {"buses": 5.5}, {"days": 0}, {"seed": -1}])
def test_bad_synthetic_arguments_are_named(options):
    with pytest.raises(gl.GridError, match=f"{next(iter(options))} is"):
        gl.cases.synthetic(**options)
