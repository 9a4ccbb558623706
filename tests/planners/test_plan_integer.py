import dataclasses
import itertools

import numpy as np
import pytest

import gridlayers as gl
from gridlayers.bounds.backends import HeldProgram
from tests.bounds.grids import AWARE, meshed, objectives
from tests.bounds.test_lower_bound import one_bus
from tests.sweeps import sweep


def enumerated(grid, loss, scenarios=None):
    """The least objective of all whole-unit plans."""

    def sizes(table):
        limits = zip(table.lower, table.upper, table.unit_size, strict=True)
        steps = [np.arange(low, high + 1e-6, unit or 1) for low, high, unit in limits]
        return [np.array(each) for each in itertools.product(*steps)]

    plans = itertools.product(*map(sizes, grid.assets.values()))
    plans = [dict(zip(grid.assets, plan, strict=True)) for plan in plans]
    return objectives(grid, loss, plans, scenarios).min()


@pytest.mark.slow
@pytest.mark.parametrize("method", ["round", "exact"])
@pytest.mark.parametrize(("generation", "best"), [((150, 360, 600), 110), ((50, 165, 545), 200)])
def test_garvers_published_optima(method, generation, best):
    grid = gl.cases.garver(generation=generation)
    plan = gl.plan_integer(grid, 100 * gl.ShedLoss(), expand=["lines"], method=method)
    circuits = plan.capacities["lines"].numpy() / grid.lines.unit_size
    assert (circuits == circuits.round()).all()
    assert plan.investment_cost == pytest.approx(best)
    assert plan.objective == pytest.approx(best, abs=1e-3)
    assert plan.lower_bound <= plan.objective
    if method == "exact":
        assert plan.gap <= 1e-6 and plan.stop_reason == "optimal"
        assert ["branch and bound" in each for each in plan.assumptions] == [True]


@pytest.fixture
def no_search(monkeypatch):
    """Leave the finding of plans to the mixed-integer program."""
    monkeypatch.setattr("gridlayers.planners.integer.search.Search.improve", lambda *_, **__: None)


@pytest.mark.parametrize("seed", sweep(range(4)))
def test_exact_agrees_with_enumeration(seed, no_search):
    grid = meshed(seed, units=True)
    plan = gl.plan_integer(grid, AWARE, method="exact")
    assert plan.objective == pytest.approx(enumerated(grid, AWARE), rel=1e-6)
    assert plan.stop_reason == "optimal" and plan.gap <= 1e-6


@pytest.mark.slow
def test_exact_with_storage_quadratic_costs_and_profit(no_search):
    grid = meshed(7, snapshots=4, units=True).update("generators", "gas", quadratic_cost=0.05)
    battery = {"extendable": True, "max_capacity": 30, "unit_size": 10, "capital_cost": 3}
    grid = grid.add(gl.StorageUnits("battery", bus="c", cyclic=True, **battery))
    grid = grid.update("lines", ["ab", "ac", "ed"], extendable=False)
    days = gl.ScenarioDataset(grid, 2)
    for loss in (AWARE, gl.ProfitLoss(["gas", "wind"], storage_units="battery")):
        plan = gl.plan_integer(grid, loss, scenarios=days, method="exact")
        assert plan.objective == pytest.approx(enumerated(grid, loss, days), rel=1e-6, abs=1e-3)
        assert plan.stop_reason == "optimal"


@pytest.mark.parametrize("method", ["round", "exact"])
def test_divisible_assets_fit_around_unlimited_units(method):
    # Gas gives way to 30 MW of wind and 10 of solar; a second unit of wind would displace coal.
    grid = one_bus(unit_size=30, capital_cost=24)
    grid = grid.add(gl.Generators("solar", bus="bus", extendable=True, capital_cost=26))
    plan = gl.plan_integer(grid, gl.CostLoss(), method=method)
    assert plan.capacities["generators"][2] == 30
    assert plan.objective == pytest.approx(30 * 24 + 10 * 26 + 60 * 20, rel=1e-3)


@pytest.mark.filterwarnings("error")
def test_the_plan_that_is_rounded_gives_no_warning():
    plan = gl.plan_integer(one_bus(unit_size=30, capital_cost=24), gl.CostLoss())
    assert plan.capacities["generators"][2] == 30


def test_round_takes_any_loss_and_then_has_no_bound():
    grid = one_bus(unit_size=25, max_capacity=100, capital_cost=1)
    plan = gl.plan_integer(grid, lambda dispatch: (dispatch.emissions - 48) ** 2)
    assert plan.capacities["generators"][2] == 50 and plan.gap is None


@pytest.mark.parametrize("method", ["round", "exact"])
def test_a_grid_that_must_be_expanded_to_be_feasible(method):
    grid = one_bus(unit_size=25, max_capacity=100, capital_cost=50).replace(shed_cost=None)
    plan = gl.plan_integer(grid.update("loads", demand=190), gl.CostLoss(), method=method)
    assert plan.capacities["generators"][2] == 50


def test_a_time_limit_gives_a_plan_and_a_valid_gap():
    grid = meshed(0, units=True)
    plan = gl.plan_integer(grid, AWARE, method="exact", time_limit=1e-9)
    assert plan.stop_reason == "time limit"
    assert plan.lower_bound < enumerated(grid, AWARE) <= plan.objective * (1 + 1e-9)


def interrupt(*_, **__):
    raise KeyboardInterrupt


def test_ctrl_c_in_the_first_relaxation_returns_the_start(monkeypatch):
    monkeypatch.setattr("gridlayers.solvers.external.highs.Highs.solve", interrupt)
    plan = gl.plan_integer(meshed(0, units=True), AWARE)
    assert (plan.stop_reason, plan.lower_bound) == ("interrupted", None)
    assert plan.objective == pytest.approx(plan.baseline["objective"])


def test_a_false_bound_from_branching_is_raised(monkeypatch):
    branch = HeldProgram._branch

    def overstated(self, deadline):
        solution = branch(self, deadline)
        return dataclasses.replace(solution, bound=1.5 * solution.bound)

    monkeypatch.setattr(HeldProgram, "_branch", overstated)
    with pytest.raises(gl.DispatchError, match="above a plan"):
        gl.plan_integer(meshed(0, units=True), AWARE, method="exact")


def test_a_huge_maximum_is_as_good_as_none():
    grid = one_bus(unit_size=30, capital_cost=24, max_capacity=1e20)
    plan = gl.plan_integer(grid, gl.CostLoss(), method="exact")
    assert plan.objective == pytest.approx(30 * 24 + 10 * 30 + 60 * 20)
    assert plan.stop_reason == "optimal"


def test_ctrl_c_while_branching_returns_the_best_plan_so_far(monkeypatch):
    monkeypatch.setattr(HeldProgram, "_branch", interrupt)
    grid = meshed(0, units=True)
    plan = gl.plan_integer(grid, AWARE, method="exact")
    assert plan.stop_reason == "interrupted"
    assert plan.lower_bound < plan.objective < plan.baseline["objective"]


@pytest.mark.parametrize(
    ("wind", "loss", "options", "message"),
    [
        ({}, AWARE, {}, "no asset .* has a unit_size"),
        ({"unit_size": 10, "min_capacity": 3, "max_capacity": 7}, AWARE, {}, "'wind': no multiple"),
        ({"unit_size": 10}, AWARE, {"method": "best"}, "method is 'best'"),
        ({"unit_size": 10}, AWARE, {"gap": -1}, "gap is -1"),
        ({"unit_size": 10}, AWARE, {"time_limit": 0}, "time_limit is 0"),
        ({"unit_size": 10}, gl.PaymentLoss(), {"method": "exact"}, "cannot be bounded"),
    ],
)
def test_bad_input_is_named(wind, loss, options, message):
    with pytest.raises(gl.GridError, match=message):
        gl.plan_integer(one_bus(**wind), loss, **options)
