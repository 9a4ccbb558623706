"""Bad input and scenarios with no solution."""

import numpy as np
import pytest
import torch
from pytest import approx

import gridlayers as gl
from tests.layer.grids import dispatch, starting, two_buses, values

NAN, INF = float("nan"), float("inf")


@pytest.fixture(scope="module")
def layer():
    return gl.DispatchLayer(two_buses([100.0, 120.0, 150.0]))


@pytest.mark.parametrize(
    ("changes", "capacities", "message"),
    [
        (
            {"demand": torch.tensor([[[1.0]], [[NAN]], [[1.0]]])},
            None,
            "demand is nan for load 'town', batch item 1",
        ),
        ({"marginal_cost": [[INF, 1.0]]}, None, "marginal_cost is inf for generator 'coal'"),
        (
            {"availability": [[1.0, -0.1]]},
            None,
            "'availability' is below 'min_output' for generator 'gas'",
        ),
        (
            {"availability": [[1.0, INF]]},
            None,
            "availability is inf for generator 'gas'.*as it is in the grid",
        ),
        ({"demand": torch.ones(3, 2, 1)}, None, r"demand has shape \[3, 2, 1\]; expected \[1, 1\]"),
        ({"demand": torch.ones(0, 1, 1)}, None, "non-empty"),
        (
            {"availability": torch.ones(2, 1, 2)},
            None,
            "availability has 2 scenarios, but demand has 3",
        ),
        ({"demand": "lots"}, None, "demand is not an array of numbers"),
        ({"weight": torch.tensor([1.0, -1.0, 1.0])}, None, "weight is -1.0"),
        (
            {},
            {"generators": [1.0, -2.0]},
            r"capacities\['generators'\] is -2.0 for generator 'gas'",
        ),
        ({}, {"lines": [NAN]}, r"capacities\['lines'\] is nan for line 'tie'"),
        ({}, {"lines": [1.0, 2.0]}, r"capacities\['lines'\] has shape \[2\]"),
        ({}, {"batteries": [1.0]}, "'batteries'; the kinds are generators"),
    ],
)
def test_bad_input_is_named(layer, changes, capacities, message):
    with pytest.raises(gl.GridError, match=message):
        layer(gl.ScenarioDataset(layer.grid).batch() | changes, capacities)


def test_arguments_of_the_wrong_kind(layer):
    scenarios = gl.ScenarioDataset(layer.grid)
    with pytest.raises(gl.GridError, match="no 'demand'"):
        layer({})
    with pytest.raises(gl.GridError, match="must be a dict"):
        layer(scenarios)
    with pytest.raises(gl.GridError, match="call a Capacities module"):
        layer(scenarios[0], gl.Capacities(layer.grid))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"periods": 2}, "periods is 2"),
        ({"solver": "gurobi"}, "solver is 'gurobi'"),
        ({"smoothing": -1.0}, "smoothing is -1.0"),
        ({"smoothing": 0.1, "solver": "diffcp"}, "smoothing needs"),
        ({"on_failure": "skip"}, "on_failure is 'skip'"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(gl.GridError, match=message):
        gl.DispatchLayer(two_buses(), **options)


@pytest.mark.parametrize("solver", ["auto", "torch", "piqp", "diffcp", "moreau"])
def test_a_shortage_names_the_scenario_and_the_amount(solver):
    grid = two_buses([100.0, 230.0], shed_cost=None)
    with pytest.raises(gl.DispatchError, match=r"scenario 1 .*infeasible.*'east' is 30 MW short"):
        dispatch(grid, solver=solver)


@pytest.mark.parametrize(
    ("grid", "message"),
    [
        (two_buses(50.0).update("generators", min_output=[0.0, 0.9]), "40 MW of must-run output"),
        (two_buses(shed_cost=None, emissions_cap=80.0), "exceed it by 10 t/h"),
        (
            two_buses(
                storage_units=gl.StorageUnits(
                    "b", bus="east", capacity=5, max_hours=4, fixed_state=8
                )
            ),
            "storage unit 'b' cannot reach its fixed state of charge, by 3 MWh",
        ),
    ],
)
def test_other_causes(grid, message):
    with pytest.raises(gl.DispatchError, match=message):
        dispatch(grid)


def test_an_unbounded_market_is_not_called_infeasible():
    money_pump = gl.Generators(
        ["buy", "sell"], bus="east", capacity=np.inf, min_output=-1, marginal_cost=[10, 20]
    )
    with pytest.raises(gl.DispatchError, match="unbounded"):
        dispatch(two_buses().add(money_pump))


@pytest.mark.parametrize("solver", ["auto", "torch", "piqp", "diffcp", "moreau"])
def test_a_masked_scenario_leaves_the_others_usable(solver):
    grid = two_buses([150.0, 230.0, 50.0], shed_cost=None)
    capacities = starting(grid)
    result = dispatch(grid, 1, capacities, solver=solver, on_failure="mask")
    assert result.status.tolist() == [gl.Status.SOLVED, gl.Status.INFEASIBLE, gl.Status.SOLVED]
    assert result.solved.tolist() == [True, False, True]
    assert values(result.cost) == approx([4500, 0, 1000])
    # The square root's slope is infinite at the masked scenario's zero.
    (result.cost.sum() + 0 * result.emissions.sqrt().sum()).backward()
    assert capacities["lines"].grad.item() == approx(-30, rel=1e-4)
    assert capacities["generators"].grad.isfinite().all()
