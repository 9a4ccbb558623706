import pickle

import numpy as np
import pytest

import gridlayers as gl


def test_snapshots_follow_the_series(hour):
    assert repr(hour) == "Grid('grid', buses=2, loads=2, generators=3, lines=1, snapshots=1)"
    grid = gl.Grid("a", loads=gl.Loads("town", bus="a", demand=[1, 2, 3]))
    assert (grid.snapshots.name, grid.hours) == (("0", "1", "2"), 3)
    weighted = grid.replace(snapshots=gl.Snapshots(range(3), weight=[1, 2, 4]))
    assert weighted.hours == 7
    assert weighted.snapshots.emissions_weight.tolist() == [1, 2, 4]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"buses": ["north"]}, "load 'town': bus is 'south', and there is no such bus"),
        ({"links": gl.Links("dc", bus0="x", bus1="y")}, "link 'dc': bus0 is 'x'"),
        ({"buses": []}, "at least one bus"),
        ({"snapshots": gl.Snapshots([])}, "one snapshot"),
        ({"loads": gl.Buses("a")}, "loads must be a gl.Loads, not Buses"),
        ({"loads": gl.Loads("x", bus="north", demand=[1, 2])}, "demand covers 2 snapshots"),
        ({"shed_cost": -1}, "shed_cost is -1"),
        ({"shed_cost": False}, "shed_cost is False"),
        ({"shed_cost": "500"}, "shed_cost is '500'"),
        ({"emissions_cap": np.nan}, "emissions_cap is nan"),
    ],
)
def test_an_inconsistent_grid_is_refused(hour, changes, message):
    with pytest.raises(gl.GridError, match=message):
        hour.replace(**changes)


def test_the_fingerprint_ignores_labels_noise_and_spelt_out_defaults(hour):
    same = [
        pickle.loads(pickle.dumps(hour)),
        hour.replace(name="other"),
        hour.update("loads", demand=hour.loads.demand * (1 + 1e-14)),
        hour.update("generators", availability=1.0, quadratic_cost=-0.0),
    ]
    assert {grid.fingerprint for grid in same} == {hour.fingerprint}


def test_the_fingerprint_sees_every_change(hour):
    grids = [
        hour,
        hour.replace(shed_cost=None),
        hour.replace(emissions_cap=5),
        hour.replace(buses=["south", "north"]),
        hour.replace(snapshots=gl.Snapshots(["0"], weight=2)),
        hour.update("loads", "town", demand=60.001),
        hour.update("loads", "town", bus="north"),
        hour.update("generators", "gas", active=False),
        hour.update("generators", "gas", ramp_up=0.5),
        hour.update("generators", "gas", ramp_down=0.5),
        hour.update("generators", "gas", cost_breaks=[[10]], cost_steps=[[1]]),
        hour.update("lines", availability=0.5),
    ]
    assert len({grid.fingerprint for grid in grids}) == len(grids)


@pytest.mark.parametrize("demand", [70, [60, 70, 80]])
def test_an_edit_keeps_a_series_of_one_row_and_the_fingerprint_of_a_constant(demand):
    def edited(availability):
        tie = gl.Lines(
            "t", bus0="a", bus1="b", susceptance=1, capacity=1, availability=availability
        )
        grid = gl.Grid(["a", "b"], loads=gl.Loads("l", bus="a", demand=1), lines=tie)
        return grid.update("loads", demand=demand).add(gl.Generators("g", bus="b"))

    grid = pickle.loads(pickle.dumps(edited([[0.5]])))
    assert gl.ScenarioDataset(grid)[-1]["line_availability"].tolist() == [[0.5]]
    assert "line_availability" not in gl.ScenarioDataset(edited(0.5))[0]
    assert "line_availability" not in gl.ScenarioDataset(grid.update("lines", availability=1))[0]
    assert grid.fingerprint == edited(0.5).fingerprint
