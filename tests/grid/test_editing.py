import numpy as np
import pandas as pd
import pytest

import gridlayers as gl


@pytest.mark.parametrize(
    ("selection", "expected"),
    [
        ({}, [1, 1, 1]),
        ({"names": "gas"}, [0, 1, 0]),
        ({"names": np.array([True, True, False])}, [1, 1, 0]),
        ({"with_carrier": "coal"}, [1, 0, 1]),
        ({"with_carrier": ["coal", "gas"]}, [1, 1, 1]),
        ({"names": ["gas", "coal 2"], "with_carrier": "coal"}, [0, 0, 1]),
    ],
)
def test_update_changes_the_selection_and_nothing_else(hour, selection, expected):
    grid = hour.update("generators", **selection, emission_rate=1)
    assert grid.generators.emission_rate.tolist() == expected
    assert not hour.generators.emission_rate.any()
    assert grid.update("generators", emission_rate=0).fingerprint == hour.fingerprint


def test_values_follow_the_order_of_the_names(hour):
    grid = hour.update("generators", ["coal 2", "coal 1"], capacity=[1, 2], carrier="brown coal")
    assert grid.generators.name == hour.generators.name
    assert grid.generators.capacity.tolist() == [2, 50, 1]
    assert grid.generators.carrier.tolist() == ["brown coal", "gas", "brown coal"]
    assert gl.cases.garver().update("buses", 6, x=9).buses.x[5] == 9


def test_profiles_lengthen_a_grid_of_one_snapshot(hour):
    grid = hour.update("loads", demand=pd.DataFrame({"mill": [1, 2, 3], "town": [4, 5, 6]}))
    grid = grid.update("generators", with_carrier="coal", availability=[[0.1], [0.2], [0.3]])
    batch = gl.ScenarioDataset(grid).batch()
    assert batch["demand"][:, 0].tolist() == [[4, 1], [5, 2], [6, 3]]
    assert batch["availability"][2, 0].tolist() == [0.3, 1, 0.3]


def test_lengthening_keeps_costs_per_hour(hour):
    grid = hour.replace(emissions_cap=10, snapshots=gl.Snapshots("peak", weight=2))
    grid = grid.update("generators", marginal_cost=[[20, 40, 25]])
    longer = grid.update("generators", "gas", availability=[1, 0.5, 0, 1], capital_cost=80)
    assert (longer.hours, longer.emissions_cap) == (8, 40)
    assert (longer.generators.capital_cost / longer.hours).tolist() == [1.5, 10, 1.5]
    assert longer.generators.marginal_cost.tolist() == [20, 40, 25]


def test_add_joins_tables_of_different_shapes(hour):
    grid = hour.add(
        gl.Generators("wind", bus="coast", availability=[0.2, 0.9], capital_cost=7),
        gl.Buses("coast"),
        gl.Generators("oil", bus="north", cost_breaks=[[5, 9]], cost_steps=[[1, 2]]),
        gl.StorageUnits("battery", bus="coast"),
    )
    generators = grid.generators
    assert generators.name == ("coal 1", "gas", "coal 2", "wind", "oil")
    assert generators.availability.tolist() == [[1, 1, 1, 0.2, 1], [1, 1, 1, 0.9, 1]]
    assert generators.cost_steps.tolist() == [[0, 0]] * 4 + [[1, 2]]
    assert generators.capital_cost.tolist() == [6, 4, 6, 7, 0]
    assert grid.storage_units.name == ("battery",)


def test_stress_by_hand(hour):
    grid = hour.add(gl.StorageUnits("battery", bus="north", capacity=10))
    grid = grid.update("generators", extendable=True, min_capacity=[100, 0, 0], max_capacity=100)
    stressed = grid.stress()
    assert stressed.loads.demand.tolist() == [90, 30]
    assert stressed.generators.start.tolist() == [80, 40, 24]
    assert stressed.generators.upper.tolist() == [80, 100, 100]
    assert stressed.lines.start.tolist() == [40]
    assert stressed.storage_units.start.tolist() == [10]
    assert grid.stress(capacity=3).generators.start.tolist() == [300, 150, 90]


def test_stress_keeps_susceptances_and_whole_circuits():
    before, after = gl.cases.garver().lines, gl.cases.garver().stress().lines
    for measure in (
        lambda x: x.susceptance * x.start / x.reference,
        lambda x: x.start / x.unit_size,
    ):
        np.testing.assert_allclose(measure(after), measure(before))


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda g: g.update("gens", capacity=1), "'gens' is not a kind"),
        (lambda g: g.update("generators", "oil", capacity=1), "no generator named 'oil'"),
        (lambda g: g.update("generators", ["gas", "gas"], capacity=1), "more than once"),
        (lambda g: g.update("generators", [], capacity=1), "no generator is selected"),
        (lambda g: g.update("generators", [True], capacity=1), "mask has 1 entries for 3"),
        (lambda g: g.update("generators", with_carrier="Coal", capacity=1), "carrier 'Coal'"),
        (lambda g: g.update("loads", with_carrier="coal", demand=1), "no load has the carrier"),
        (lambda g: g.update("generators", emissions_rate=1), "did you mean 'emission_rate'"),
        (lambda g: g.update("generators", "gas", capacity=-1), "'gas': capacity is -1"),
        (lambda g: g.update("lines", bus0="west"), "no such bus"),
        (
            lambda g: g.update("loads", "town", demand=[1, 2]).update(
                "loads", "mill", demand=[1] * 3
            ),
            "demand covers 3 snapshots, but the grid has 2",
        ),
        (lambda g: g.add(gl.Buses("north")), "'north' appears more than once"),
        (lambda g: g.add(gl.Snapshots("noon")), "not Snapshots"),
        (lambda g: g.stress(load=np.nan), "load is nan"),
        (lambda g: g.stress(capacity=0), "capacity is 0"),
    ],
)
def test_bad_edits_are_named(hour, edit, message):
    with pytest.raises(gl.GridError, match=message):
        edit(hour)
