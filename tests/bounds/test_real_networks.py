import functools
import json

import pytest

import gridlayers as gl

SLOW = pytest.mark.slow


@pytest.fixture(scope="module")
def solved(rts):
    """The default bound and plan for a price of emissions, each found once."""
    hours = gl.ScenarioDataset(rts).select(range(7, 8784, 549))

    @functools.cache
    def both(price):
        loss = gl.CostLoss() + price * gl.EmissionsLoss() if price else gl.CostLoss()
        return gl.lower_bound(rts, loss, scenarios=hours), gl.plan(rts, loss, scenarios=hours)

    return both


@pytest.mark.parametrize(("price", "most"), [(0, 0.005), pytest.param(400, 0.25, marks=SLOW)])
def test_the_default_plan_is_near_the_default_bound(solved, price, most):
    bound, plan = solved(price)
    assert 0 < bound.gap(plan.objective) <= most
    assert not bound.assumptions


MISSED = pytest.mark.xfail(strict=True, raises=AssertionError, reason="it is 25.1% above")


@pytest.mark.parametrize(
    ("price", "most"), [(0, 0.005), pytest.param(400, 0.25, marks=[MISSED, SLOW])]
)
def test_it_is_also_near_by_the_papers_measure(solved, price, most):
    bound, plan = solved(price)
    assert plan.objective / bound.value - 1 <= most


def test_with_lines_fixed_the_cost_bound_is_pypsas_optimum(rts, reference):
    best = reference["cost_only_plan_with_lines_fixed"]["rts-gmlc.nc, periods=24, day 200"]
    day = gl.ScenarioDataset(rts, 24).select([200])
    kinds = ["generators", "links", "storage_units"]
    bound = gl.lower_bound(rts, gl.CostLoss(), scenarios=day, expand=kinds)
    assert best * (1 - 1e-5) <= bound.value <= best


@pytest.mark.parametrize(
    "name",
    [
        "electric-vehicle.nc",
        "power-to-gas.nc",
        *(
            pytest.param(name, marks=SLOW)
            for name in ("model-energy.nc", "europe-6.nc", "europe-20.nc")
        ),
    ],
)
def test_the_bound_is_just_below_pypsas_optimum(data, name):
    best = json.loads((data / "planning/optima.json").read_text())[name]["optimum"]
    grid = gl.read(data / "planning" / name, shed_cost=None)
    horizon = gl.ScenarioDataset(grid, len(grid.snapshots))
    kinds = ["generators", "links", "storage_units", "stores"]
    bound = gl.lower_bound(grid, gl.CostLoss(), scenarios=horizon, expand=kinds)
    assert best * (1 - 1e-3) <= bound.value <= best and not bound.assumptions
