import pytest

import gridlayers as gl
from benchmarks import merchant


@pytest.mark.parametrize("day", [0, 200])
def test_cost_only_plans_reach_the_linear_programs_optimum(rts, reference, day):
    optimum = reference["cost_only_plan_with_lines_fixed"][f"rts-gmlc.nc, periods=24, day {day}"]
    scenarios = gl.ScenarioDataset(rts, 24).select([day])
    expand = ["generators", "links", "storage_units"]
    # The bound only ends the default run early, once it has met the target.
    plan = gl.plan(rts, gl.CostLoss(), scenarios=scenarios, expand=expand, bound=optimum, gap=0.004)
    assert optimum * (1 - 1e-5) <= plan.objective <= optimum * 1.005


@pytest.mark.parametrize(("price", "gap"), [(0, 0.005), (400, 0.25)])
def test_plans_come_near_the_lower_bound(rts, price, gap):
    hours = gl.ScenarioDataset(rts).select(range(7, 8784, 549))
    plan = gl.plan(rts, gl.CostLoss() + price * gl.EmissionsLoss(), scenarios=hours, gap=gap)
    assert plan.stop_reason == "gap"
    assert plan.lower_bound <= plan.objective <= plan.lower_bound / (1 - gap)


def test_a_merchant_wind_farm_earns_what_a_scan_of_its_size_finds(rts):
    grid = merchant.with_merchant(rts, "317_WIND_1", cost_share=0.5)
    hours = gl.ScenarioDataset(grid).select(range(7, 8784, 549))
    size, best = merchant.scan(grid, "merchant", hours, points=81)
    assert 0 < size < 2000
    assert merchant.planned(grid, "merchant", hours, steps=150)[1] >= 0.98 * best
