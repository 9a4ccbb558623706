import warnings

import pytest

import gridlayers as gl
from tests.planners.grids import screening

COST = gl.CostLoss()


def town(**options):
    """Old coal that is dearer to keep than gas is to build, and wind with a minimum."""
    plants = gl.Generators(
        ["coal", "gas", "wind", "oil"],
        bus="a",
        carrier=["coal", "gas", "wind", "oil"],
        capacity=[300, 0, 0, 30],
        min_capacity=[0, 0, 80, 10],
        max_capacity=[300, 500, 80, 10],
        availability=[1, 1, 0.5, 0],
        extendable=True,
        capital_cost=[40, 10, 50, 1],
        marginal_cost=[20, 20, 0, 0],
    )
    return gl.Grid(["a"], loads=gl.Loads("l", bus="a", demand=100), generators=plants, **options)


def sections(plan):
    parts = [part.splitlines() for part in plan.summary().split("\n\n")]
    return {part[0].strip().split("  ")[0]: [row.split() for row in part[1:]] for part in parts}


def test_built_retired_and_forced_capacity_stand_apart(tmp_path):
    plan = gl.plan(town(), COST)
    shown = sections(plan)
    assert shown["Built"] == [["generators,", "gas", "1", "60.0", "MW", "5.26"]]
    assert shown["Retired"] == [["generators,", "coal", "1", "300.0", "MW", "105.12"]]
    assert shown["Forced by a minimum"][0] == ["generators,", "wind", "1", "80.0", "MW", "35.04"]
    assert "4,000.0" in shown["Forced by a minimum"][1]
    assert shown["Retired by a maximum"][0][:4] == ["generators,", "oil", "1", "20.0"]
    assert ["Investment", "($/h)", "0.0", "600.0"] in shown["nothing built"]
    assert ["Retirement", "($/h)", "0.0", "-12,000.0"] in shown["nothing built"]
    plan.save(tmp_path / "plan.json")
    assert gl.load_plan(tmp_path / "plan.json").summary() == plan.summary()


def test_the_default_shed_cost_is_pointed_out_only_if_it_is_unchosen_and_matters():
    dear = {"capital_cost": 600}  # The last 20 MW run one hour of four.
    with pytest.warns(gl.GridWarning, match="leaves 5 MW unserved.*shed_cost=None"):
        plan = gl.plan(screening().update("generators", **dear), COST)
    assert "shed_cost=None" in plan.summary()
    with warnings.catch_warnings():
        warnings.simplefilter("error", gl.GridWarning)
        gl.plan(screening(shed_cost=500).update("generators", **dear), COST)
        gl.plan(screening(), COST)


def test_part_of_a_module_is_pointed_out():
    with pytest.warns(gl.GridWarning, match="'base' 1.6 units of 50; use gl.plan_integer"):
        gl.plan(screening().update("generators", unit_size=[50, 10]), COST)
    with warnings.catch_warnings():
        warnings.simplefilter("error", gl.GridWarning)
        gl.plan(screening().update("generators", unit_size=[40, 10]), COST)
