"""Attributes that differ between scenarios, and limits that count nothing."""

import numpy as np
import pandas as pd
import pytest

import gridlayers as gl
from tests.io.pypsa_helpers import dispatch, optimize, pypsa
from tests.sweeps import sweep


def town(demand):
    n = pypsa.Network()
    n.add("Bus", "b")
    n.add("Load", "d", bus="b", p_set=demand)
    n.add("Generator", "dear", bus="b", p_nom=200, marginal_cost=100)
    return n


@pytest.mark.parametrize(
    ("other", "built"),
    sweep([((60, 0.5), [20, 30]), ((np.inf, 0.0), [20, 20]), ((10, 1.5), [10, 25])]),
)
def test_growth_takes_the_least_of_each_number(other, built):
    n = town(100)
    n.set_snapshots(pd.MultiIndex.from_product([[2030, 2040], [0]]))
    n.add("Carrier", "wind", max_growth=20, max_relative_growth=1.5)
    wind = {"bus": "b", "carrier": "wind", "p_nom_extendable": True, "capital_cost": 10}
    n.add("Generator", ["early", "late"], build_year=[2030, 2040], **wind)
    n.set_scenarios({"x": 0.5, "y": 0.5})
    columns = ["max_growth", "max_relative_growth"]
    n.c.carriers.static.loc[("y", "wind"), columns] = other
    grid = gl.read(n, shed_cost=None)
    planned = gl.plan(grid, gl.CostLoss()).capacities["generators"]
    assert planned[1:].tolist() == pytest.approx(built, rel=2e-3)
    back = gl.to_pypsa(grid).c.carriers.static
    assert back.loc[[("x", "wind"), ("y", "wind")], columns].to_numpy().tolist() == [
        [20, 1.5],
        list(other),
    ]


@pytest.mark.parametrize("kind", sweep(["Store", "StorageUnit"]))
def test_a_limit_counts_each_scenarios_rate_for_stored_fuel(kind):
    """Of 6 t, the oil plant must emit 2 or 1. That leaves the store 4 or 10 MWh."""
    n = town(20)
    n.add("Carrier", "oil", co2_emissions=1.0)
    n.add("Generator", "oil", bus="b", carrier="oil", p_nom=1, p_min_pu=1, efficiency=0.5)
    full = {"e_nom": 50, "e_initial": 50}
    full = full if kind == "Store" else {"p_nom": 50, "state_of_charge_initial": 50}
    n.add(kind, "tank", bus="b", carrier="oil", **full)
    n.add("GlobalConstraint", "cap", sense="<=", constant=6)
    n.set_scenarios({"x": 0.25, "y": 0.75})
    n.c.carriers.static.loc[("y", "oil"), "co2_emissions"] = 0.5
    with pytest.warns(gl.GridWarning, match="'tank' emits differently"):
        grid = gl.read(n, shed_cost=None)
    expected = 100 * (0.25 * (19 - 4) + 0.75 * (19 - 10))
    assert gl.plan(grid, gl.CostLoss()).objective == pytest.approx(expected, rel=1e-4)
    back = gl.to_pypsa(grid)
    assert optimize(back) == pytest.approx(expected)
    assert back.c.carriers.static["co2_emissions"].xs("oil", level="name").tolist() == [1, 0.5]


@pytest.mark.parametrize("idle", sweep(["inactive plant", "cyclic store", "nothing"]))
def test_a_negative_cap_that_counts_nothing_is_dropped(idle):
    n = town(30)
    n.add("Carrier", "oil", co2_emissions=1.0)
    if idle == "inactive plant":
        n.add("Generator", "oil", bus="b", carrier="oil", p_nom=50, active=False)
    elif idle == "cyclic store":
        n.add("Store", "tank", bus="b", carrier="oil", e_nom=50, e_cyclic=True)
    n.add("GlobalConstraint", ["below", "above"], sense="<=", constant=[-5, 7])
    with pytest.warns(gl.GridWarning, match="'below'.*limits nothing"):
        grid = gl.read(n, shed_cost=None)
    assert grid.emissions_cap == 7
    assert dispatch(grid).cost.item() == pytest.approx(3000) == optimize(n)


def test_a_negative_cap_that_counts_something_stays():
    n = town(30)
    n.add("Carrier", "capture", co2_emissions=-1.0)
    n.add("Generator", "capture", bus="b", carrier="capture", p_nom=50, marginal_cost=200)
    n.add("GlobalConstraint", "cap", sense="<=", constant=-5)
    assert dispatch(gl.read(n, shed_cost=None)).cost.item() == pytest.approx(25 * 100 + 5 * 200)
