import pytest

import gridlayers as gl
from benchmarks import merchant
from tests.bounds.grids import objectives


@pytest.mark.parametrize(
    ("method", "within"), [("cuts", 1e-3), pytest.param("gradient", 5e-3, marks=pytest.mark.slow)]
)
@pytest.mark.parametrize("day", [0, 200])
def test_cost_only_plans_reach_the_linear_programs_optimum(rts, reference, day, method, within):
    optimum = reference["cost_only_plan_with_lines_fixed"][f"rts-gmlc.nc, periods=24, day {day}"]
    scenarios = gl.ScenarioDataset(rts, 24).select([day])
    expand = ["generators", "links", "storage_units"]
    plan = gl.plan(rts, gl.CostLoss(), scenarios=scenarios, expand=expand, method=method)
    assert optimum * (1 - 1e-5) <= plan.objective <= optimum * (1 + within)


@pytest.mark.slow
def test_with_lines_free_a_cost_only_plan_is_near_a_bound_that_it_was_not_told(rts):
    hours = gl.ScenarioDataset(rts).select(range(7, 8784, 549))
    plan = gl.plan(rts, gl.CostLoss(), scenarios=hours, method="gradient")
    bound = gl.lower_bound(rts, gl.CostLoss(), scenarios=hours, tighten=0)
    assert bound.value <= plan.objective <= 1.005 * bound.value


@pytest.mark.slow
def test_a_plan_for_emissions_beats_the_relaxations_and_one_for_a_carbon_tax(rts):
    """Those two let the planner or a tax steer the dispatch, which the market does not allow."""
    rows, loss = range(7, 8784, 549), gl.CostLoss() + 400 * gl.EmissionsLoss()
    hours, plants = gl.ScenarioDataset(rts).select(rows), rts.generators
    taxed = rts.update(
        "generators", marginal_cost=plants.marginal_cost + 400 * plants.emission_rate
    )
    for_tax = gl.plan(taxed, gl.CostLoss(), scenarios=gl.ScenarioDataset(taxed).select(rows))
    bound = gl.lower_bound(rts, loss, scenarios=hours, tighten=0)
    plan = gl.plan(rts, loss, scenarios=hours)
    others = objectives(rts, loss, [for_tax.capacities, bound.capacities], hours)
    assert bound.value <= plan.objective < others.min()


@pytest.mark.slow
def test_a_merchant_wind_farm_earns_what_a_scan_of_its_size_finds(rts):
    grid = merchant.with_merchant(rts, "317_WIND_1", cost_share=0.5)
    hours = gl.ScenarioDataset(grid).select(range(7, 8784, 549))
    size, best = merchant.scan(grid, "merchant", hours, points=81)
    assert 0 < size < 2000
    assert merchant.planned(grid, "merchant", hours, steps=150)[1] >= 0.98 * best
