import cvxpy as cp
import numpy as np
import pytest

import gridlayers as gl
from gridlayers.bounds import bound as module
from gridlayers.solvers.external.projection import nearest
from tests.bounds.grids import AWARE, around, every_device, meshed, objectives, sampled
from tests.bounds.test_lower_bound import PROFIT, Doubled, inside, one_bus

pytestmark = pytest.mark.filterwarnings("ignore:.*cannot carry energy:gridlayers.GridWarning")


@pytest.fixture
def large(monkeypatch):
    """No problem fits one program."""
    monkeypatch.setattr(module, "_GROUP_ROWS", 0)


def peaky():
    """Only the third hour needs wind, 40 MW of it, which then displaces gas in the others too."""
    grid = one_bus(capital_cost=50).replace(snapshots=gl.Snapshots(range(4)), shed_cost=None)
    grid = grid.update("generators", "wind", capital_cost=4 * 50)
    return grid.update("loads", demand=[[100], [110], [200], [120]])


PEAKY = 40 * 50 + 60 * 20 + (0 + 10 + 100 + 20) * 30 / 4


@pytest.mark.parametrize("group_size", [None, 1, 2])
def test_a_peak_is_paid_for_in_every_scenario(large, group_size):
    bound = gl.lower_bound(peaky(), gl.CostLoss(), group_size=group_size)
    assert PEAKY * (1 - 2e-4) <= bound.value <= PEAKY
    assert bound.capacities["generators"][2] == pytest.approx(40, abs=0.1)
    assert (bound.groups, bound.assumptions) == (4 // (group_size or 1), ())


def test_groups_reach_the_value_of_one_program():
    grid = meshed(5, snapshots=6)
    whole, split = (gl.lower_bound(grid, gl.CostLoss(), tighten=0, group_size=n) for n in (6, 2))
    hurried = gl.lower_bound(grid, gl.CostLoss(), group_size=2, time_limit=1e-9)
    assert (whole.groups, split.groups) == (1, 3)
    assert split.value == pytest.approx(whole.value, rel=3e-5)
    assert -np.inf < hurried.value < 0.999 * whole.value


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("loss", [AWARE, PROFIT], ids=["aware", "profit"])
def test_groups_with_duals_share_their_capacities_too(seed, loss):
    grid = meshed(seed, snapshots=3, candidates=False)
    grid = around(grid, inside(grid), 0.05)
    options = {"method": "duality", "tighten": 0, "dual_limit": 2000}
    whole, split = (gl.lower_bound(grid, loss, group_size=n, **options) for n in (3, 1))
    assert split.value == pytest.approx(whole.value, rel=1e-3)
    assert split.value <= objectives(grid, loss, sampled(grid, seed, 50)).min()
    assert split.method == "duality" and "2,000 $/MWh" in split.assumptions[0]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("group_size", [None, 1])
@pytest.mark.parametrize("loss", [AWARE, gl.CVaRLoss(AWARE, 0.3)], ids=["mean", "risk"])
def test_no_plan_is_below_the_cuts(large, seed, group_size, loss):
    grid = every_device(seed, quadratic=seed % 2)
    days = gl.ScenarioDataset(grid, 3)
    options = {"scenarios": days, "method": "primal", "tighten": 0}
    bound = gl.lower_bound(grid, loss, group_size=group_size, **options)
    # One program is a tighter relaxation, and neither emissions nor risk can lower the cost.
    cost, whole = (
        gl.lower_bound(grid, of, group_size=2, **options) for of in (gl.CostLoss(), loss)
    )
    least = objectives(grid, loss, [bound.capacities, *sampled(grid, seed, 40)], days).min()
    assert cost.value < bound.value <= whole.value * (1 + 1e-5) <= least


def test_a_device_that_reads_flows_keeps_the_lines(large):
    def toll(model):
        flow = cp.Variable(model.periods, name="tolled")
        model.constrain("meter", flow == model.expressions["flow"][:, 0])
        model.add_cost(-2 * flow)

    grid = meshed(1, candidates=False)
    bound = gl.lower_bound(grid, gl.CostLoss(), devices=[toll])
    whole = gl.lower_bound(grid, gl.CostLoss(), devices=[toll], group_size=2, tighten=0)
    assert bound.value == pytest.approx(whole.value, rel=3e-5)


def test_a_few_groups_keep_the_merit_order(monkeypatch):
    grid = one_bus(max_capacity=30, capital_cost=200).replace(snapshots=gl.Snapshots(range(2)))
    whole = gl.lower_bound(grid, AWARE, method="primal", tighten=0)
    monkeypatch.setattr(module, "_GROUP_ROWS", 1)
    monkeypatch.setattr(module, "_FEW_GROUPS", 1000)
    assert gl.lower_bound(grid, AWARE, method="primal").value == pytest.approx(whole.value)
    monkeypatch.setattr(module, "_FEW_GROUPS", 1)
    # Without it the planner runs gas alone beside the wind.
    assert gl.lower_bound(grid, AWARE).value == pytest.approx(30 * 100 + 70 * 190, rel=2e-4)


def test_a_horizon_that_was_cut_is_an_assumption(monkeypatch):
    monkeypatch.setattr("gridlayers.problem.windows._DAILY_WORK", 0)
    grid = one_bus(capital_cost=25 * 48).replace(snapshots=gl.Snapshots(range(48)))
    grid = grid.add(gl.StorageUnits("battery", bus="bus", capacity=10))
    with pytest.warns(gl.GridWarning, match="independent windows"):
        (assumption,) = gl.lower_bound(grid, gl.CostLoss()).assumptions
    assert "2 independent windows" in assumption


def test_a_subclass_is_not_taken_for_its_parent(large):
    with pytest.raises(gl.GridError, match="cannot be bounded"):
        gl.lower_bound(peaky(), Doubled())


def test_a_large_problem_that_no_plan_serves_says_so(large):
    with pytest.raises(gl.DispatchError, match="no capacities within their limits"):
        gl.lower_bound(peaky().update("generators", "wind", max_capacity=30), gl.CostLoss())


def test_a_few_hours_of_a_grid_with_thousands_of_assets_are_one_program():
    grid = gl.cases.synthetic(500, days=1)
    hours, loss = gl.ScenarioDataset(grid).select([0, 6, 12, 18]), gl.CostLoss()
    bound = gl.lower_bound(grid, loss, scenarios=hours)
    (objective,) = objectives(grid, loss, [bound.capacities], hours)
    assert bound.groups == 1 and bound.value <= objective


def test_the_projection_among_thousands_of_variables_is_the_one_worked_by_hand():
    normal, wide = np.random.default_rng(0).uniform(1, 2, 2000), np.full(2000, np.inf)
    found = nearest(-normal[None], np.array([-5.0]), -wide, wide)
    assert found == pytest.approx(5 * normal / (normal @ normal), rel=1e-6)
