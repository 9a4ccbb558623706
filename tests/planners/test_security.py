"""Planning and bounding grids that must survive an outage."""

import itertools

import numpy as np
import pytest
import torch
from pytest import approx

import gridlayers as gl
from gridlayers.bounds import study
from gridlayers.planners.cuts import CutsPlanner
from gridlayers.planners.gradient.descent import Descent
from tests.layer.grids import random_grid
from tests.layer.test_security import twin
from tests.sweeps import sweep

pytestmark = pytest.mark.filterwarnings("ignore::gridlayers.GridWarning")
GREEN = gl.CostLoss() + 300 * gl.EmissionsLoss()


def meshed(seed, **changes):
    """Eight secure lines, and generators that can grow."""
    rng = np.random.default_rng(seed)
    grid = random_grid(seed, 4).update("lines", contingency=True).replace(**changes)
    costs = rng.uniform(5, 40, 7) * grid.hours
    return grid.update("generators", extendable=True, max_capacity=400, capital_cost=costs)


def free_lines(grid, cost=8.0):
    start = grid.lines.start
    limits = {"min_capacity": start, "max_capacity": 3 * start}
    return grid.update("lines", extendable=True, capital_cost=cost * grid.hours, **limits)


def without_outages(bound):
    return any("leaves out the limits after outages" in each for each in bound.assumptions)


@pytest.mark.parametrize("method", ["cuts", "joint"])
@pytest.mark.parametrize("shed_cost", [500.0, None])
def test_convex_methods_build_what_an_outage_needs_by_hand(shed_cost, method):
    # Only 100 MW can be imported securely, so the other 50 need gas at $5 for each MW.
    grid = twin().update("generators", "gas", capacity=0, extendable=True, capital_cost=5)
    plan = gl.plan(grid.replace(shed_cost=shed_cost), gl.CostLoss(), method=method)
    assert not plan.assumptions
    assert plan.capacities["generators"][1].item() == approx(50, rel=1e-4)
    assert plan.lower_bound == approx(2000 + 55 * 50, rel=1e-5) == plan.objective


@pytest.mark.parametrize("seed", sweep(range(3)))
def test_cuts_agree_with_one_program_that_holds_every_limit(seed):
    grid = meshed(seed)
    plan = gl.plan(grid, gl.CostLoss(), method="cuts")
    bound = gl.lower_bound(grid, gl.CostLoss())
    assert plan.objective == approx(bound.value, rel=1e-4) and not bound.assumptions
    insecure = gl.plan(grid.update("lines", contingency=False), gl.CostLoss())
    assert plan.lower_bound > 1.001 * insecure.objective


@pytest.mark.parametrize("shed_cost", [500.0, None])
def test_the_descent_doubles_both_lines_by_hand(shed_cost):
    # Each line alone must carry the town. The start is infeasible if no load may be shed.
    grid = free_lines(twin(capacity=[60, 70])).update("generators", "gas", capacity=20)
    plan = gl.plan(grid.replace(shed_cost=shed_cost), gl.CostLoss())
    assert plan.capacities["lines"].tolist() == approx([150, 150], rel=0.01)
    assert plan.objective == approx(3000 + 8 * 170, rel=2e-3)
    assert plan.lower_bound == approx(3000 + 8 * 20, rel=1e-3) and without_outages(plan)


def test_a_radial_corridor_of_circuits_is_not_taken_for_convex():
    grid = free_lines(twin(active=[True, False], outage_size=60))
    plan = gl.plan(grid, gl.CostLoss())
    assert plan.method == "gradient" and plan.capacities["lines"][0].item() == approx(210, rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("lines", ["few", "many", "free"])
@pytest.mark.parametrize("seed", range(2))
def test_bounds_stay_below_secure_plans(seed, lines, monkeypatch):
    grid = free_lines(meshed(seed)) if lines == "free" else meshed(seed)
    if lines == "many":
        monkeypatch.setattr(study, "_MOST_PAIRS", 10)
    bound = gl.lower_bound(grid, GREEN, tighten=0 if lines == "few" else None)
    plan = gl.plan(grid, GREEN, steps=60, start=bound.capacities)
    assert bound.value <= plan.objective and without_outages(bound) == (lines == "free")


def test_a_bound_does_not_assume_the_merit_order_that_an_outage_breaks():
    # Security forces clean gas to run. The market without it would burn coal alone.
    grid = free_lines(twin(), cost=1e4).update("generators", emission_rate=[1, 0])
    secure = 100 * (20 + 300) + 50 * 50
    assert gl.plan(grid, GREEN, steps=0).objective == approx(secure)
    assert gl.lower_bound(grid, GREEN).value <= secure
    assert gl.lower_bound(grid.update("lines", contingency=False), GREEN).value > secure


def test_what_needs_the_markets_duals_takes_fixed_lines_or_says_why_not():
    grid = twin().update("generators", "gas", extendable=True, min_capacity=60, capital_cost=5)
    grid = grid.update("generators", "gas", max_capacity=100)
    best = 100 * (20 + 300) + 50 * (50 + 120) - 5 * 40
    assert gl.lower_bound(grid, GREEN, method="duality").value == approx(best, rel=1e-3)
    assert gl.plan_ipopt(grid, GREEN).objective == approx(best, rel=1e-4)
    for call in (
        lambda: gl.plan_ipopt(free_lines(grid), GREEN),
        lambda: gl.lower_bound(free_lines(grid), GREEN, method="duality"),
        lambda: gl.lower_bound(free_lines(grid), gl.ProfitLoss("gas"), expand=["lines"]),
    ):
        with pytest.raises(gl.GridError, match="leave lines out of expand"):
            call()


@pytest.mark.parametrize("method", ["round", "exact"])
def test_whole_circuits_equal_the_best_of_all_plans(method):
    grid = twin(capacity=[50, 0], outage_size=50, unit_size=50, extendable=True, max_capacity=200)
    grid = grid.update("lines", capital_cost=[9, 7], min_capacity=[50, 0]).update(
        "generators", "gas", capacity=40
    )
    sizes = torch.tensor([*itertools.product(range(50, 201, 50), range(0, 201, 50))]).double()
    costs = (
        gl.DispatchLayer(grid)({}, {"lines": sizes}).cost
        + sizes @ torch.tensor([9.0, 7]).double()
        - 450
    )
    plan = gl.plan_integer(grid, gl.CostLoss(), method=method, steps=20)
    assert plan.objective == approx(costs.min().item(), rel=1e-6) == 3000 + 7 * 150
    assert plan.lower_bound <= plan.objective and (plan.stop_reason == "optimal") == (
        method == "exact"
    )


def test_a_plan_names_the_outages_that_it_leaves_out():
    grid = twin(capacity=[150, 0], extendable=[False, True], capital_cost=100)
    assert "left out: 'a'." in gl.plan(grid, gl.CostLoss(), steps=5).summary().replace("\n", " ")


@pytest.mark.slow
@pytest.mark.parametrize("method", [CutsPlanner, Descent])
def test_a_resumed_run_takes_the_same_steps(method, tmp_path, monkeypatch):
    grid = meshed(0) if method is CutsPlanner else free_lines(meshed(0))
    options = {"checkpoint_every": 2} | ({} if method is CutsPlanner else {"steps": 12})
    whole, advance = gl.plan(grid, gl.CostLoss(), **options), method.advance

    def interrupted(self):
        if len(self.history) == 5:
            raise KeyboardInterrupt
        return advance(self)

    with monkeypatch.context() as patch:
        patch.setattr(method, "advance", interrupted)
        gl.plan(grid, gl.CostLoss(), checkpoint=tmp_path / "run", **options)
    resumed = gl.plan(grid, gl.CostLoss(), checkpoint=tmp_path / "run", **options)
    assert len(whole.history) > 5 and resumed.history == whole.history


@pytest.mark.parametrize("periods", [1, 3])
def test_outages_follow_the_lines_of_each_investment_period(periods):
    # Line a stands alone, then with b, and last with b and c, which share its flow if it is lost.
    grid = twin(capacity=[140, 60], build_year=[2020, 2040]).add(
        gl.Lines("c", bus0="west", bus1="east", susceptance=600, capacity=60, build_year=2050)
    )
    grid = grid.replace(snapshots=gl.Snapshots(range(3), investment_period=[2030, 2040, 2050]))
    grid = grid.update("generators", "gas", capacity=0, extendable=True, capital_cost=5)
    scenarios = gl.ScenarioDataset(grid, periods)
    plan = gl.plan(grid, gl.CostLoss(), scenarios=scenarios)
    assert plan.objective == approx(5 * 90 + 50 * 150 - 30 * (140 + 60 + 120) / 3, rel=1e-5)
    assert "left out: 'a'." in plan.notes[-1]

    layer, sizes = gl.DispatchLayer(grid, periods), plan.capacities["lines"].requires_grad_()
    result = layer(scenarios.batch(), {"lines": sizes, "generators": [200, 100]})
    result.cost.mean().backward()
    assert sizes.grad.tolist() == approx([-10, -20, -10], abs=1e-3)
    assert gl.check_outages(result, "a")["loading"].tolist()[1:] == approx([1, 1], abs=1e-6)


@pytest.mark.slow
def test_garver_without_redispatch_costs_its_known_298_to_secure():
    grid = gl.cases.garver(generation=(50, 165, 545))
    grid = grid.update("lines", contingency=True, outage_size=grid.lines.unit_size)
    assert gl.plan_integer(grid, 100 * gl.ShedLoss()).objective == approx(298, abs=1e-2)
