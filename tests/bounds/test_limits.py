import pytest

import gridlayers as gl
from gridlayers.bounds import bound
from tests.bounds.test_lower_bound import one_bus


def budgeted(**wind):
    """Wind at 20 $/MWh and solar at 26 displace gas at 30, but there is land for only 35 MW."""
    grid = one_bus(capital_cost=2 * 20, **wind).replace(snapshots=gl.Snapshots(range(2)))
    grid = grid.add(gl.Generators("solar", bus="bus", extendable=True, capital_cost=2 * 26))
    return grid.add(gl.CapacityLimit("land", {"generators": {"wind": 1, "solar": 1}}, maximum=35))


@pytest.mark.parametrize(("rows", "group_size"), [(10**9, None), (0, None), (0, 1)])
def test_a_bound_keeps_to_a_limit(rows, group_size, monkeypatch):
    monkeypatch.setattr(bound, "_GROUP_ROWS", rows)
    best = 35 * 20 + 5 * 30 + 60 * 20
    found = gl.lower_bound(budgeted(), gl.CostLoss(), group_size=group_size)
    assert best * (1 - 2e-4) <= found.value <= best


@pytest.mark.parametrize("method", ["round", "exact"])
def test_whole_units_keep_to_a_limit(method):
    plan = gl.plan_integer(budgeted(unit_size=20), gl.CostLoss(), method=method)
    assert plan.objective == pytest.approx(20 * 20 + 15 * 26 + 5 * 30 + 60 * 20, rel=1e-4)


@pytest.mark.slow
def test_ipopt_keeps_to_a_limit():
    pytest.importorskip("casadi")
    plan = gl.plan_ipopt(budgeted(), gl.CostLoss())
    assert plan.objective == pytest.approx(35 * 20 + 5 * 30 + 60 * 20, rel=1e-4)
