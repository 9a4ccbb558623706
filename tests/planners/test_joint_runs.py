"""A run of the joint method: its limits, its progress, Ctrl-C and checkpoints."""

import itertools
import math
import sys

import pytest
import torch
from pytest import approx

import gridlayers as gl
from gridlayers.expansion.joint import JointMethod
from tests.expansion.random_problems import assert_proved, random_case
from tests.expansion.reference import least_objective
from tests.planners.grids import SCREENING_OPTIMUM, screening
from tests.planners.test_joint import as_if_large, jointly
from tests.planners.test_security import free_lines, meshed
from tests.sweeps import sweep

pytestmark = pytest.mark.filterwarnings("ignore:the plan leaves:gridlayers.GridWarning")


@pytest.fixture(params=["small", "large"])
def size(request, monkeypatch):
    """A large problem's method takes turns with the layer in memory, and aims only at the gap."""
    if request.param == "large":
        as_if_large(monkeypatch)
    return request.param


def interrupted(monkeypatch, iteration, run):
    calls, advance = itertools.count(1), JointMethod.advance

    def watched(self):
        if next(calls) == iteration:
            raise KeyboardInterrupt
        advance(self)

    with monkeypatch.context() as patch:
        patch.setattr(JointMethod, "advance", watched)
        return run()


@pytest.mark.parametrize("seed", sweep(range(300, 360), 2))
def test_the_path_for_large_problems_proves_as_much(monkeypatch, seed):
    as_if_large(monkeypatch)
    case = random_case(seed)
    assert_proved(case, case.plan(method="joint"))


@pytest.mark.parametrize("steps", [0, 1, 3])
def test_a_step_limit_gives_a_true_objective_and_a_true_bound(size, steps):
    case = random_case(1, "seasonal")
    plan = case.plan(method="joint", steps=steps)
    assert (plan.stop_reason, len(plan.history)) == ("step limit", steps)
    assert plan.objective == approx(least_objective(case.grid, plan.capacities), rel=1e-5)
    assert plan.objective <= plan.baseline["objective"]
    assert plan.lower_bound is None or -math.inf < plan.lower_bound <= case.optimum


def test_too_few_steps_for_a_feasible_plan_are_an_error():
    with pytest.raises(gl.DispatchError, match="in 0 iterations; allow more"):
        jointly(screening(shed_cost=None), steps=0)


def test_a_wider_gap_takes_fewer_iterations():
    case = random_case(1, "seasonal")
    rough, fine = (case.plan(method="joint", gap=gap) for gap in (0.2, 1e-6))
    assert_proved(case, rough, 0.2)
    assert_proved(case, fine, 1e-6)
    assert len(rough.history) < len(fine.history)
    assert case.plan(method="joint", gap=0).objective == approx(case.optimum, rel=1e-6)


def test_the_plan_is_no_worse_than_its_start(size):
    plan = jointly(screening(), steps=1, start={"generators": [80, 20]})
    assert plan.objective == approx(SCREENING_OPTIMUM)


def test_progress_is_shown(capsys):
    jointly(screening(), progress=True)
    shown = capsys.readouterr().err
    assert "near 3,050.0 $/h" in shown and "bound 3,050.0" in shown


def test_nothing_free_gives_the_dispatch_and_its_prices():
    grid = screening().update("generators", capacity=[70, 50], extendable=False)
    with pytest.warns(gl.GridWarning, match="no asset is free"):
        plan = jointly(grid)
    assert plan.long_run_prices["town"].tolist() == approx([60, 60, 10, 10], rel=1e-4)


def test_inference_mode_does_not_matter():
    case = random_case(0, "seasonal", "limits", "cvar")
    expected = case.plan(method="joint")
    with torch.inference_mode():
        assert case.plan(method="joint").history == expected.history


def test_a_resumed_run_equals_an_unbroken_one(size, tmp_path, monkeypatch):
    case, path = random_case(2, "seasonal", "limits", "cvar"), tmp_path / "run.json"

    def run(**options):
        return case.plan(method="joint", checkpoint_every=2, **options)

    unbroken, plan = run(), interrupted(monkeypatch, 6, lambda: run(checkpoint=path))
    assert (plan.stop_reason, plan.history) == ("interrupted", unbroken.history[:5])
    assert plan.lower_bound <= case.optimum < plan.objective < math.inf
    if size == "small":
        assert gl.load_plan(path).history == unbroken.history[:4]
    else:
        with pytest.raises(gl.GridError, match="plan"):
            gl.load_plan(path)
    resumed = case.plan(checkpoint=path, checkpoint_every=2)
    for each in (resumed, gl.load_plan(path), run(checkpoint=path)):
        assert (each.history, each.lower_bound) == (unbroken.history, unbroken.lower_bound)
        assert each.objective == approx(unbroken.objective, rel=1e-9)
        assert each.long_run_prices.equals(unbroken.long_run_prices)


@pytest.mark.filterwarnings("ignore::gridlayers.GridWarning")
@pytest.mark.parametrize("iteration", sweep([12, 2, 5, 8, 15, 18], 0))
def test_a_secure_run_resumes_with_its_outages(size, tmp_path, monkeypatch, iteration):
    grid = free_lines(meshed(0).update("lines", reference_capacity=math.inf))
    options = {"checkpoint": tmp_path / "run.json", "checkpoint_every": 1}
    interrupted(monkeypatch, iteration, lambda: jointly(grid, **options))
    assert jointly(grid, **options).history == approx(jointly(grid).history, rel=1e-9)


def test_a_run_that_met_its_time_limit_goes_on(size, tmp_path, monkeypatch):
    grid, path, ticks = screening(shed_cost=None), tmp_path / "run.json", itertools.count()
    with monkeypatch.context() as patch:
        patch.setattr(
            "gridlayers.problem.ranks.Ranks.past", lambda _, t: t < math.inf and next(ticks) >= 2
        )
        plan = jointly(grid, time_limit=60, checkpoint=path)
    assert (plan.stop_reason, len(plan.history), plan.shed) == ("time limit", 2, 0)
    assert gl.load_plan(path).objective == plan.objective > SCREENING_OPTIMUM
    assert jointly(grid, checkpoint=path).history == jointly(grid).history


def test_a_checkpoint_of_another_number_of_ranks_begins_again(tmp_path, monkeypatch):
    path, state_dict = tmp_path / "run.json", JointMethod.state_dict

    def of_two_ranks(self, finished):
        state = state_dict(self, finished)
        return state | {"iterates": 2 * state["iterates"]}

    with monkeypatch.context() as patch:
        patch.setattr(JointMethod, "state_dict", of_two_ranks)
        interrupted(patch, 6, lambda: jointly(screening(), checkpoint=path))
    plan = jointly(screening(), checkpoint=path)
    assert plan.history[5:] == jointly(screening()).history and plan.stop_reason == "gap"


def pressing(call):
    """Plan, with Ctrl-C at that call of one of the package's functions after the set-up."""
    calls, began = itertools.count(1), []

    def trace(frame, event, _):
        code = frame.f_code
        if code.co_name == "_advance":
            began.append(True)
        elif began and "gridlayers" in code.co_filename and next(calls) == call:
            raise KeyboardInterrupt
        if code.co_name == "_plan" and frame.f_back.f_code.co_name == "finish":
            sys.settrace(None)

    sys.settrace(trace)
    try:
        return jointly(screening()), next(calls)
    finally:
        sys.settrace(None)


@pytest.mark.parametrize("presses", sweep([2, 100]))
def test_ctrl_c_at_any_point_gives_a_true_plan(size, presses):
    calls = pressing(0)[1]
    for number in range(presses):
        plan = pressing(1 + (calls - 5) * (2 * number + 1) // (2 * presses))[0]
        assert plan.stop_reason == "interrupted"
        assert plan.lower_bound is None or plan.lower_bound <= SCREENING_OPTIMUM
        assert plan.objective == approx(least_objective(screening(), plan.capacities), rel=1e-5)
