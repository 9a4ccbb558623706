import pytest

import gridlayers as gl
from tests.planners.grids import screening


def test_the_frontier_warm_starts_and_drops_dominated_plans(tmp_path):
    # Above 50 $/t no base load pays, so 200 and 400 give the same plan.
    found = gl.frontier(screening(), [400, 0, 200], steps=120, checkpoint=tmp_path)
    table = found.to_pandas()
    assert len(list(tmp_path.iterdir())) == 3
    assert table["cost"].is_monotonic_increasing and table["emissions"].is_monotonic_decreasing
    assert table["cost"].iloc[[0, -1]].tolist() == pytest.approx([3050, 4700], rel=0.01)
    assert table["emissions"].iloc[[0, -1]].tolist() == pytest.approx([67, 28], rel=0.03)
    first, second = found.plans[0], gl.load_plan(tmp_path / "weight-200.0.json")
    assert second.history[0] == pytest.approx(first.objective + 200 * first.emissions)


def test_equal_plans_appear_once_and_any_loss_can_be_traded():
    start = {"generators": [80, 20]}
    found = gl.frontier(screening(), [1, 2], against=gl.CostLoss(), start=start, steps=0)
    assert found.weights == (1,)
    assert (found.base[0], found.against[0]) == pytest.approx((3050, 950))


@pytest.mark.parametrize("weights", [[], 400, [-1], [float("nan")]])
def test_bad_weights_are_refused(weights):
    with pytest.raises(gl.GridError, match="weight"):
        gl.frontier(screening(), weights)
