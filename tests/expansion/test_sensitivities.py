import dataclasses

import numpy as np
import pandas as pd
import pytest

import gridlayers as gl
from gridlayers.problem.windows import CutHorizon
from tests.expansion.random_problems import least_objective, random_case
from tests.expansion.test_layer import screening

pytestmark = pytest.mark.filterwarnings("ignore::gridlayers.GridWarning")


def reloaded(plan, grid, folder):
    plan.save(folder / "plan.json")
    return gl.load_plan(folder / "plan.json", grid)


def test_a_plans_sensitivities_by_hand():
    grid = screening(emissions_cap=125)
    plan = gl.plan(grid, gl.CostLoss())  # Each MW of base load emits one tonne more: 45 MW.
    table = plan.sensitivities(smoothing=1e-6)
    total, base = table["total cost"], table["generators", "base"]
    assert total["capital cost"].tolist() == pytest.approx([22.5, 27.5])
    assert total["marginal cost"].tolist() == pytest.approx([45, 35])
    assert total["limit"].item() == pytest.approx(-15)
    assert base["limit"].item() == pytest.approx(1, rel=1e-3)
    assert base["demand"].item() == pytest.approx(-1, rel=1e-3)


def hedging(coal=10.0, demand=100.0):
    """Each fuel is dear in one of two outcomes. The worst case is least where they cost alike."""
    plants = gl.Generators(
        ["coal", "gas"],
        bus="a",
        marginal_cost=[[coal, 60], [coal + 30, 20]],
        min_output=1,
        extendable=True,
        capital_cost=[4, 2],
    )
    town = gl.Loads("town", bus="a", demand=demand)
    return gl.Grid(
        ["a"], snapshots=gl.Snapshots(range(2)), generators=plants, loads=town, shed_cost=None
    )


def test_under_a_cvar_by_hand():
    # With c MW of coal, 10 c + 60 (100 - c) = 40 c + 20 (100 - c), so c = 400 / 7.
    grid, loss = hedging(), gl.CVaRLoss(gl.CostLoss(), 0.6)
    table = gl.plan(grid, loss, scenarios=gl.ScenarioDataset(grid)).sensitivities(1e-6)
    total, coal = table["total cost"], table["generators", "coal"]
    assert total["capital cost"].tolist() == pytest.approx([200 / 7, 150 / 7], rel=1e-5)
    assert total["marginal cost"].tolist() == pytest.approx([400 / 7, 300 / 7], rel=1e-5)
    assert total["demand"].item() == pytest.approx((12 * 4 + 61 * 3) / 7, rel=1e-5)
    assert coal["demand"].item() == pytest.approx(4 / 7, rel=1e-3)
    assert coal["marginal cost"].tolist() == pytest.approx([0, 0], abs=1e-2)


def test_a_cvars_weights_move_with_a_cost_that_the_outcomes_bear_unequally():
    # The plant that must run gives 20 MW in the first outcome alone, at p $/MWh. The costs
    # 20 p + 10 c + 60 (100 - c) and 40 c + 20 (100 - c) are equal at c = (4000 + 20 p) / 70.
    share = [[1.0], [0.0]]
    waste = gl.Generators(
        "waste", bus="a", capacity=20, marginal_cost=5, availability=share, min_output=share
    )
    grid = hedging(demand=[[120.0], [100.0]]).add(waste)
    loss = 0.1 * gl.CostLoss() + 2 * gl.CVaRLoss(gl.CostLoss(), 0.6)
    plan = gl.plan(grid, loss, scenarios=gl.ScenarioDataset(grid))
    slope = plan.sensitivities(1e-6)["generators", "coal"]["marginal cost", "generators", "waste"]
    assert slope == pytest.approx(20 / 70, rel=1e-3)


def test_a_cvar_at_level_zero_is_the_mean():
    grid = screening()
    hours = gl.ScenarioDataset(grid)
    mean, risk = (
        gl.plan(grid, loss, scenarios=hours).sensitivities()
        for loss in (gl.CostLoss(), gl.CVaRLoss(gl.CostLoss(), 0.0))
    )
    pd.testing.assert_frame_equal(mean, risk)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_the_total_cost_under_a_cvar_follows_an_independent_program(seed):
    case = random_case(seed, "cvar", "limits")
    grid, total = case.grid, case.plan().sensitivities()["total cost"]
    shares = np.random.default_rng(seed).uniform(0.2, 1, len(grid.generators))
    up, down = (
        least_objective(grid.update("generators", marginal_cost=grid.generators.marginal_cost + d))
        for d in (1e-3 * shares, -1e-3 * shares)
    )
    assert total["marginal cost"].to_numpy() @ shares == pytest.approx((up - down) / 2e-3, rel=1e-3)


@pytest.mark.parametrize("cut", [False, True])
def test_a_loaded_plan_has_the_same_table(cut, tmp_path):
    grid = gl.cases.synthetic(3, 1).replace(emissions_price=20)
    grid = grid.update("storage_units", cyclic=False)
    scenarios = CutHorizon(grid, 4, "") if cut else gl.ScenarioDataset(grid, 4)
    market = gl.CostLoss() + 20 * gl.EmissionsLoss()
    loss = 0.5 * market + 0.7 * gl.CVaRLoss(market, 0.5) if cut else market
    expand = ["generators", "storage_units"]
    plan = gl.plan(grid, loss, scenarios=scenarios.select([4, 1, 3]), expand=expand)
    table = reloaded(plan, grid, tmp_path).sensitivities()
    pd.testing.assert_frame_equal(table, plan.sensitivities(), rtol=1e-4, atol=1e-6)


def test_what_has_no_sensitivities_says_why_and_what_to_do(tmp_path):
    grid, garver = screening(), gl.cases.garver()
    plan, curved = gl.plan(grid, gl.CostLoss()), gl.plan(garver, gl.CostLoss(), steps=1)
    other = gl.ScenarioDataset(grid.update("loads", demand=[[50], [70]]))
    foreign = gl.plan(grid, gl.CostLoss(), scenarios=other)
    custom = gl.plan(grid, gl.CostLoss(), devices=[lambda model: None])
    for each, words in [
        (reloaded(plan, None, tmp_path), r"load_plan\(path, grid\)"),
        (curved, "need a convex problem"),
        (reloaded(curved, garver, tmp_path), "need a convex problem"),
        (reloaded(foreign, grid, tmp_path), "not its grid's own.*steps=0"),
        (reloaded(custom, grid, tmp_path), "custom devices.*steps=0"),
        (reloaded(dataclasses.replace(plan, _posed={}), grid, tmp_path), "does not say.*steps=0"),
    ]:
        with pytest.raises(gl.GridError, match=words):
            each.sensitivities()
    again = gl.plan(grid, gl.CostLoss(), scenarios=other, start=foreign, steps=0)
    pd.testing.assert_frame_equal(again.sensitivities(), foreign.sensitivities())
