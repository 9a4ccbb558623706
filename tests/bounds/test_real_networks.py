import pytest

import gridlayers as gl
from tests.bounds.grids import AWARE


@pytest.mark.parametrize(
    ("loss", "most"), [(gl.CostLoss(), 0.005), (AWARE, 0.25)], ids=["0", "400"]
)
def test_the_default_plan_is_near_the_default_bound(rts, loss, most):
    hours = gl.ScenarioDataset(rts).select(range(7, 8784, 549))
    bound, plan = (solve(rts, loss, scenarios=hours) for solve in (gl.lower_bound, gl.plan))
    assert 0 < bound.gap(plan.objective) <= most
    assert not bound.assumptions


def test_with_lines_fixed_the_cost_bound_is_pypsas_optimum(rts, reference):
    best = reference["cost_only_plan_with_lines_fixed"]["rts-gmlc.nc, periods=24, day 200"]
    day = gl.ScenarioDataset(rts, 24).select([200])
    kinds = ["generators", "links", "storage_units"]
    bound = gl.lower_bound(rts, gl.CostLoss(), scenarios=day, expand=kinds)
    assert best * (1 - 1e-5) <= bound.value <= best
