"""Each device against a hand calculation."""

import cvxpy as cp
import numpy as np
import pytest
from pytest import approx

import gridlayers as gl
from tests.layer.grids import dispatch, random_grid, two_buses, values

SOLVERS = ["auto", "torch", "piqp", "diffcp", "moreau"]


def near(expected):
    return approx(expected, abs=1e-3)


@pytest.mark.parametrize("solver", SOLVERS)
def test_congestion_separates_prices(solver):
    result = dispatch(two_buses(), solver=solver)
    assert values(result.generation) == near([100, 50])
    assert values(result.flow) == near([100])
    assert values(result.angle) == approx([0, -0.1], abs=1e-7)
    assert values(result.price) == near([20, 50])
    assert values(result.duals["flow_max"]) == near([30])
    assert values(result.duals["flow_min"]) == near([0])
    assert values(result.cost) == approx([4500], rel=1e-8)
    assert values(result.emissions) == near([120])
    assert result.status.tolist() == [gl.Status.SOLVED]


def test_shedding_is_charged_on_unserved_load():
    result = dispatch(two_buses(260.0))
    assert values(result.shed) == near([60])
    assert values(result.cost) == near([2000 + 5000 + 60 * 500])
    assert values(result.price) == near([20, 500])


def test_a_loop_pushes_a_price_above_every_marginal_cost():
    # A third of a's output and two thirds of b's cross b-c, so one more MW at c takes +2 a, -1 b.
    grid = gl.Grid(
        ["a", "b", "c"],
        generators=gl.Generators(["a", "b"], bus=["a", "b"], capacity=500, marginal_cost=[40, 10]),
        loads=gl.Loads("c", bus="c", demand=150),
        lines=gl.Lines(
            ["ab", "bc", "ac"],
            bus0=["a", "b", "a"],
            bus1=["b", "c", "c"],
            susceptance=1000,
            capacity=[500, 80, 500],
        ),
    )
    result = dispatch(grid)
    assert values(result.generation) == near([60, 90])
    assert values(result.price) == near([40, 10, 70])


def test_expanding_a_line_raises_its_susceptance_with_its_limit():
    lines = gl.Lines(["x", "y"], bus0="west", bus1="east", susceptance=1000, capacity=[40, 100])
    result = dispatch(two_buses(lines=lines), capacities={"lines": [80.0, 100.0]})
    assert values(result.flow) == near([80, 40])


def test_an_unbuilt_line_is_absent_and_a_nearly_unbuilt_one_limits_the_angle():
    lines = gl.Lines(["x", "y"], bus0="west", bus1="east", susceptance=1000, capacity=[40, 100])
    grid = two_buses(lines=lines)
    assert values(dispatch(grid, capacities={"lines": [0.0, 100.0]}).flow) == near([0, 100])
    assert values(dispatch(grid, capacities={"lines": [0.01, 100.0]}).flow) == near([0.01, 40])


def test_each_island_has_its_own_reference_angle():
    result = dispatch(two_buses(), capacities={"lines": [[0.0], [100.0]]})
    assert values(result.angle) == approx([0, 0, 0, -0.1], abs=1e-7)
    assert values(result.shed) == near([50, 0])
    assert values(result.price[0]) == approx([20, 500], abs=0.05)


def test_lossy_storage_shifts_energy():
    battery = gl.StorageUnits(
        "b", bus="east", capacity=30, max_hours=4, charge_efficiency=0.9, discharge_efficiency=0.8
    )
    result = dispatch(two_buses([40.0, 150.0], storage_units=battery), periods=2)
    assert values(result.storage_power) == near([-30, 21.6])
    assert values(result.state_of_charge) == near([27, 0])
    assert values(result.cost) == near([(70 * 20 + 100 * 20 + 28.4 * 50) / 2])


def test_a_lossy_link_delivers_less_than_it_takes():
    link = gl.Links("dc", bus0="west", bus1="east", capacity=100, efficiency=0.8, marginal_cost=2)
    result = dispatch(two_buses(60.0, lines=None, links=link))
    assert values(result.link_flow) == near([75])
    assert values(result.price) == near([20, 27.5])


def test_weights_change_the_mean_cost_and_leave_prices_per_mwh():
    snapshots = gl.Snapshots(["night", "day"], weight=[3, 1], emissions_weight=[6, 1])
    result = dispatch(two_buses([50.0, 150.0], snapshots=snapshots), periods=2)
    assert values(result.cost) == near([(3 * 1000 + 4500) / 4])
    assert values(result.emissions) == near([(6 * 50 + 120) / 4])
    assert values(result.price) == near([20, 20, 20, 50])


def test_the_emissions_caps_dual_is_the_carbon_price():
    result = dispatch(two_buses(80.0, emissions_cap=50.0))
    assert values(result.generation) == near([30, 50])
    assert values(result.duals["emissions_cap"]) == near([30 / 0.6])


def test_an_inactive_asset_takes_no_part_even_without_a_limit():
    spare = gl.Generators("free", bus="east", capacity=1, availability=np.inf, active=False)
    assert values(dispatch(two_buses().add(spare)).generation) == near([100, 50, 0])


def test_a_huge_capacity_does_not_cost_accuracy():
    backstop = gl.Generators("backstop", bus="east", capacity=1e9, marginal_cost=300)
    result = dispatch(two_buses(260.0).add(backstop))
    assert values(result.cost) == approx([2000 + 5000 + 60 * 300], rel=1e-8)


def test_the_problem_is_dpp_and_cvxpy_solves_it_to_the_same_cost():
    grid = random_grid(0)
    layer, batch = gl.DispatchLayer(grid, 4), gl.ScenarioDataset(grid, 4)[1]
    assert layer.problem.is_dpp()
    model = layer._compiled.model
    for parameter in layer.problem.parameters():
        value = model.value(parameter, model.reader.read(batch))[0]
        parameter.value = value.expand(parameter.shape).numpy()
    assert layer.problem.solve(cp.CLARABEL) / 4 == approx(layer(batch).cost.item(), rel=1e-5)
