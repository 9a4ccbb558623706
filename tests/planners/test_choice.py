"""Which method ``"auto"`` takes, and what it says of that."""

import cvxpy as cp
import numpy as np
import pytest
from pytest import approx

import gridlayers as gl
from gridlayers.cli import main
from gridlayers.expansion import work
from gridlayers.problem import windows
from tests.planners.grids import SCREENING_OPTIMUM, screening
from tests.saved.models import sunny_days

pytestmark = pytest.mark.filterwarnings("ignore:the plan leaves:gridlayers.GridWarning")
COST = gl.CostLoss()
DEFAULTS = {"seed": 0, "samples": 8, "tolerance": 1e-3, "start": "current", "solver": "auto"}
DEFAULTS |= {"bound": False, "lr": None, "devices": (), "steps": None, "method": "auto"}


def test_passing_the_defaults_changes_nothing():
    plain, spelt = gl.plan(screening(), COST), gl.plan(screening(), COST, **DEFAULTS)
    assert (spelt.method, spelt.history, spelt.notes) == ("joint", plain.history, ())


def test_the_reason_is_in_the_plan_its_summary_and_its_file(tmp_path):
    plan = gl.plan(screening(), COST)
    assert plan.method_reason.startswith("the problem is convex, and the cuts are estimated")
    assert plan.method_reason in " ".join(plan.summary().split())
    plan.save(tmp_path / "plan.json")
    assert gl.load_plan(tmp_path / "plan.json").method_reason == plan.method_reason
    assert gl.plan(screening(), COST, method="joint").method_reason == "it was asked for"


@pytest.mark.filterwarnings("ignore::gridlayers.GridWarning")
@pytest.mark.parametrize("option", [{"steps": 2}, {"patience": 1}, {"seed": 3, "patience": 1}])
def test_an_option_of_the_descent_gives_up_the_proof_and_says_so(option):
    plan, name = gl.plan(screening(), COST, **option), next(iter(option))
    assert plan.method == "gradient" and f"only it honours {name}=" in plan.method_reason
    assert any(f"{name} chose the descent, so the proof" in note for note in plan.notes)


def test_a_problem_that_is_not_convex_says_why_and_has_no_proof_to_give_up():
    loss = COST + gl.EmissionsLoss()
    assert "not the dispatch cost" in gl.plan(screening(), loss, gap=0.5).method_reason
    assert not any("proof" in note for note in gl.plan(screening(), loss, patience=1).notes)


def ball(model):
    model.constrain("ball", cp.norm(model.expressions["generation"]) <= 1e3)


def coupled_squares(model):
    power = cp.Variable(2, name="power", nonneg=True)
    model.inject("town", cp.hstack([cp.sum(power)]))
    model.add_cost(cp.hstack([cp.quad_form(power, 1 + np.eye(2))]))


@pytest.mark.filterwarnings("ignore::gridlayers.GridWarning")
@pytest.mark.parametrize(("device", "method"), [(ball, "gradient"), (coupled_squares, "cuts")])
def test_a_device_that_does_not_fit_gets_another_method(device, method):
    plan = gl.plan(screening(), COST, devices=[device], time_limit=0.5 if device is ball else None)
    assert plan.method == method and "a custom device adds a cone" in plan.method_reason
    with pytest.raises(gl.GridError, match="cannot take this problem: a custom device adds a cone"):
        gl.plan(screening(), COST, devices=[device], method="joint")


def test_a_cvar_of_quadratic_costs_goes_to_the_cuts():
    grid, loss = screening().update("generators", quadratic_cost=0.1), gl.CVaRLoss(COST, 0.5)
    plan = gl.plan(grid, loss)
    assert (plan.method, plan.stop_reason) == ("cuts", "gap") and "quadratic" in plan.method_reason


def test_what_memory_cannot_hold_is_refused_before_any_set_up(monkeypatch):
    monkeypatch.setattr(work, "memory", lambda: 1e3)
    plan = gl.plan(screening(), COST)
    assert plan.method == "cuts" and "GB of memory" in plan.method_reason
    assert plan.objective == approx(SCREENING_OPTIMUM, rel=1e-5)
    monkeypatch.setattr("gridlayers.layer.compiled.Model", None)
    with pytest.raises(gl.GridError, match=r"its 4 snapshots would need about .* GB of memory"):
        gl.plan(screening(), COST, method="joint")


@pytest.fixture
def too_long_for_the_layer(monkeypatch):
    monkeypatch.setattr(windows, "_DAILY_WORK", 1)
    monkeypatch.setattr(windows, "_SEASONAL_WORK", 1)


@pytest.mark.filterwarnings("error::gridlayers.GridWarning")
def test_the_horizon_is_not_cut(too_long_for_the_layer):
    plan = gl.plan(sunny_days(), COST)
    assert plan.objective == approx(4671.875, rel=1e-4) and plan.notes == ()


@pytest.mark.parametrize(("method", "cut"), [("auto", False), ("cuts", True)])
def test_nor_is_it_on_the_command_line(too_long_for_the_layer, capsys, tmp_path, method, cut):
    line = (
        f"plan synthetic:buses=4,days=2 --expand storage_units --method {method} --out {tmp_path}"
    )
    assert main(line.split()) == 0
    assert ("1 scenario of 48" not in capsys.readouterr().out) == cut
