import signal
import sys
import threading

import pytest

import gridlayers as gl
from gridlayers.planners import ipopt
from tests.bounds.grids import AWARE, every_device, meshed, objectives, sampled
from tests.bounds.test_lower_bound import one_bus


@pytest.fixture
def casadi():
    pytest.importorskip("casadi")


def test_it_finds_the_optimum_known_by_hand(casadi):
    plan = gl.plan_ipopt(one_bus(max_capacity=30, capital_cost=100), AWARE)
    assert plan.objective == pytest.approx(30 * 100 + 60 * 420 + 10 * 190, rel=1e-4)
    assert plan.stop_reason == "stationary"


@pytest.mark.filterwarnings("ignore:.*cannot carry energy")
def test_it_reaches_the_bound_of_a_convex_problem(casadi):
    grid = every_device(0, quadratic=True)
    options = {
        "scenarios": gl.ScenarioDataset(grid, 3),
        "expand": ["generators", "links", "storage_units", "stores"],
    }
    plan = gl.plan_ipopt(grid, gl.CostLoss(), **options)
    assert gl.lower_bound(grid, gl.CostLoss(), **options).gap(plan.objective) < 1e-3


def test_its_objective_is_the_real_layers(casadi):
    grid = meshed(1, candidates=False)
    plan = gl.plan_ipopt(grid, AWARE)
    assert plan.objective == pytest.approx(objectives(grid, AWARE, [plan.capacities])[0])
    assert plan.objective < objectives(grid, AWARE, sampled(grid, 0, 50)).min()


def test_a_time_limit_still_gives_an_evaluated_plan(casadi):
    grid = meshed(1)
    plan = gl.plan_ipopt(grid, AWARE, time_limit=1e-9)
    assert plan.stop_reason == "time limit"
    assert plan.objective == pytest.approx(objectives(grid, AWARE, [plan.capacities])[0])


def test_ctrl_c_between_iterations_gives_an_evaluated_plan(casadi, monkeypatch):
    record, calls = ipopt._Iterate.at, []

    def third_is_interrupted(form, point):
        calls.append(point)
        if len(calls) == 3:
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        return record(form, point)

    monkeypatch.setattr(ipopt._Iterate, "at", third_is_interrupted)
    grid = meshed(1)
    plan = gl.plan_ipopt(grid, AWARE)
    assert plan.stop_reason == "interrupted" and len(calls) < 10
    assert plan.objective == pytest.approx(objectives(grid, AWARE, [plan.capacities])[0])


def test_without_casadi_it_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "casadi", None)
    with pytest.raises(ModuleNotFoundError, match=r"\[ipopt\]"):
        gl.plan_ipopt(one_bus(), AWARE)
