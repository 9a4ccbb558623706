import json
import shutil

import pytest

import gridlayers as gl
from gridlayers.problem import windows
from gridlayers.problem.windows import default_periods, default_scenarios
from tests.planners.grids import screening
from tests.saved.models import sunny_days
from tests.saved.test_saved import FIXTURES

COST = gl.CostLoss()
BATTERY = gl.StorageUnits("battery", bus="town", extendable=True, max_hours=4, cyclic=True)


def test_the_whole_horizon_is_kept_if_anything_ties_its_snapshots():
    grid = screening([50.0] * 72)
    assert default_periods(grid) == default_periods(grid.add(gl.StorageUnits("x", bus="town"))) == 1
    for tied in (
        grid.add(BATTERY),
        grid.update("generators", ramp_up=0.5),
        grid.add(gl.Stores("tank", bus="town", capacity=1)),
        grid.replace(emissions_cap=1e3),
    ):
        assert default_periods(tied) == 72


def test_a_horizon_that_is_too_long_is_cut_into_long_windows(monkeypatch):
    grid = screening([50.0] * 24 * 60).add(BATTERY)  # five components
    monkeypatch.setattr(windows, "_DAILY_WORK", 5 * 8 * 130)
    monkeypatch.setattr(windows, "_SEASONAL_WORK", 5 * 500)
    assert default_periods(grid) == 120
    assert default_periods(grid.update("storage_units", max_hours=100)) == 480


def test_a_battery_is_not_emptied_at_midnight():
    # 400 MW of sun and 400 MW of battery serve all but the first night, which the grid does.
    plan = gl.plan(sunny_days(), COST)
    assert plan.objective == pytest.approx(4671.875, rel=1e-4) and plan.notes == ()


def test_cut_windows_keep_the_battery_and_say_what_changed(monkeypatch, tmp_path):
    monkeypatch.setattr(windows, "_DAILY_WORK", 1)
    grid = sunny_days()
    with pytest.warns(gl.GridWarning, match="4 independent windows of 24.*ends each window as"):
        plan = gl.plan(grid, COST, method="cuts")
    # 375 MW of sun and 400 MW of battery then serve every night.
    assert plan.objective == pytest.approx((375 * 300 + 400 * 600) / 96, rel=1e-4)
    assert "4 independent windows" in plan.summary()
    plan.save(tmp_path / "plan.json")
    assert gl.load_plan(tmp_path / "plan.json", grid).notes == plan.notes


@pytest.mark.parametrize(
    "storage",
    [
        gl.StorageUnits("dam", bus="town", capacity=50, max_hours=100, initial_state=960),
        gl.Stores("heap", bus="town", capacity=1000, initial_state=960),
    ],
)
def test_initial_energy_is_spent_once_and_not_in_every_window(monkeypatch, storage):
    monkeypatch.setattr(windows, "_SEASONAL_WORK", 1)
    with pytest.warns(gl.GridWarning, match="initial energy is shared"):
        days = default_scenarios(screening([50.0] * 96).add(storage))
    shed = gl.ShedLoss()(gl.DispatchLayer(days.grid, 24)(days.batch()))
    assert len(days) == 4 and shed.item() == pytest.approx(50 - 960 / 96, rel=1e-4)


@pytest.mark.parametrize("options", [{"batch_size": 2}, {"loss": gl.CVaRLoss(COST, 0.5)}])
def test_minibatches_and_risk_still_have_several_scenarios(options):
    with pytest.warns(gl.GridWarning, match="needs several scenarios"):
        gl.plan(**{"grid": sunny_days(), "loss": COST, "steps": 0} | options)


def test_a_version_1_checkpoint_keeps_its_windows_and_the_descent(tmp_path):
    path = shutil.copy(FIXTURES / "checkpoint-days-v1.json", tmp_path)
    before = gl.load_plan(path)
    for _ in range(2):  # The second call reads what the first wrote, in the new format.
        plan = gl.plan(sunny_days(), COST, checkpoint=path)
        assert plan.method == "gradient" and plan.history[:25] == before.history
        days = gl.ScenarioDataset(sunny_days(), 24)
        cost = gl.DispatchLayer(days.grid, 24)(days.batch(), plan.capacities).cost.mean()
        assert plan.cost == pytest.approx(cost.item())
        # Sun and battery serve the evening, and the grid every morning.
        assert plan.objective == pytest.approx((250 * 300 + 200 * 600) / 96 + 4000, rel=1e-4)
    with open(path) as file:
        assert json.load(file)["version"] == 3
