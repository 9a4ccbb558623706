"""What each release saved still opens, and will when the library gains fields and kinds."""

import dataclasses
import json
import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch

import gridlayers as gl
from gridlayers.planners.gradient.settings import Settings
from gridlayers.problem import files
from tests.planners.grids import screening
from tests.saved import models

FIXTURES = Path(__file__).parent / "fixtures"
FACTS = json.loads((FIXTURES / "facts.json").read_text())
RUN = {"steps": 24, "checkpoint_every": 8}


def test_a_pickled_model_and_its_state_dict_give_the_same_value():
    pickled, fresh = torch.load(FIXTURES / "model.pt", weights_only=False), models.model()
    fresh.load_state_dict(torch.load(FIXTURES / "state.pt"))
    assert models.value(pickled) == pytest.approx(FACTS["value"], rel=1e-4)
    assert models.value(fresh) == pytest.approx(FACTS["value"], rel=1e-4)
    pickled["capacities"].set_(gl.Capacities(models.grid())()).clamp_()
    assert pickled["capacities"].investment_cost() == 0


def test_pickled_objects_open_whole():
    saved = pickle.loads((FIXTURES / "objects.pickle").read_bytes())
    grid, plan = saved["grid"], saved["plan"]
    assert grid.fingerprint == models.grid().fingerprint == FACTS["fingerprint"]
    dispatch = gl.DispatchLayer(grid, 4)(saved["scenarios"].batch(), plan.capacities)
    assert dispatch.cost.item() == pytest.approx(FACTS["cost"], rel=1e-4)
    assert "lines" in plan.summary() and len(saved["frontier"].to_pandas()) > 0
    assert saved["bound"].gap(plan.objective) > 0 and saved["statistics"].scenarios == 1
    assert saved["dispatch"].to_pandas()["generation"].shape == (4, 2)
    names = [gl.Status.FALLBACK, gl.GridError, gl.plan, gl.cases.garver, gl.plot.network]
    assert saved["names"] == names


def test_version_1_plans_and_checkpoints_load(tmp_path):
    plan = gl.load_plan(FIXTURES / "plan-v1.json", screening())
    assert plan.capacities["generators"].tolist() == pytest.approx([80, 20])
    assert plan.objective == pytest.approx(3050)
    path = shutil.copy(FIXTURES / "checkpoint-v1.json", tmp_path)
    before = gl.load_plan(path)
    after = gl.plan(screening(), gl.CostLoss(), checkpoint=path, **RUN)
    assert (len(before.history), len(after.history)) == (8, 24)
    assert after.history[:8] == before.history and after.objective < before.objective


def test_a_plan_older_than_a_kind_of_asset_has_none_of_it(tmp_path):
    _, content = files.read(FIXTURES / "plan-v1.json", "plan")
    del content["capacities"]["stores"]
    files.write(tmp_path / "plan.json", "plan", content)
    assert gl.load_plan(tmp_path / "plan.json").capacities["stores"].shape == (0,)


def test_a_state_dict_older_than_a_kind_of_asset_loads():
    capacities = gl.Capacities(screening())
    state = {k: v + 1 for k, v in capacities.state_dict().items() if k.startswith("generators")}
    capacities.load_state_dict(state)
    assert capacities.generators.change.tolist() == [1, 1]
    with pytest.raises(RuntimeError, match="Missing"):
        capacities.load_state_dict({})


def test_a_checkpoint_older_than_a_setting_resumes(tmp_path, monkeypatch):
    later = dataclasses.make_dataclass(
        "Settings", [("added", int, 3)], bases=(Settings,), frozen=True, kw_only=True
    )
    monkeypatch.setattr(Settings, "resolve", later.resolve)
    monkeypatch.setattr("gridlayers.planners.checkpoint.Settings", later)
    path = shutil.copy(FIXTURES / "checkpoint-v1.json", tmp_path)
    assert len(gl.plan(screening(), gl.CostLoss(), checkpoint=path, **RUN).history) == 24
    assert files.read(path, "checkpoint")[1]["run"]["added"] == 3


def test_a_grid_older_than_an_attribute_or_a_table_takes_the_default():
    grid = screening()
    table, copy = object.__new__(gl.Generators), object.__new__(gl.Grid)
    table.__setstate__({k: v for k, v in vars(grid.generators).items() if k != "ramp_up"})
    state = {key: value for key, value in grid.__getstate__().items() if key != "stores"}
    copy.__setstate__(state | {"generators": table})
    assert np.isinf(copy.generators.ramp_up).all() and copy.fingerprint == grid.fingerprint
