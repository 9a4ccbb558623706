"""``time_limit`` covers set-up and the work under way. The clock here moves only when told to."""

import itertools
import math
import time

import numpy as np
import pytest
import scipy.sparse as sp
from numba.core import event

import gridlayers as gl
from gridlayers.solvers import cutoff
from gridlayers.solvers.autograd.frontend import ConeLayer
from gridlayers.solvers.external import QP, solve_clarabel, solve_highs, solve_piqp
from gridlayers.solvers.joint.ipm import InteriorPoint
from gridlayers.solvers.kernel.batch import Kernel

pytestmark = pytest.mark.filterwarnings("ignore::gridlayers.errors.GridWarning")

LIMIT, HOUR = 1000.0, 3600.0
COST = gl.CostLoss()


class Clock:
    """Stands still, but for one call of a chosen method, which takes an hour."""

    def __init__(self, monkeypatch):
        self.now, self.finished, self._patch = 0.0, 0, monkeypatch
        monkeypatch.setattr(time, "monotonic", lambda: self.now)

    def stall(self, owner, name, call, seconds=HOUR):
        original, calls = getattr(owner, name), itertools.count(1)

        def slow(*args, **kwargs):
            if next(calls) == call:
                self.now += seconds
            result = original(*args, **kwargs)
            self.finished += 1
            return result

        self._patch.setattr(owner, name, slow)


@pytest.fixture
def clock(monkeypatch):
    return Clock(monkeypatch)


def triangle():
    """Cheap power behind a loop of lines, all of which can grow in whole units."""
    lines = gl.Lines(
        ["ab", "bc", "ca"], bus0=["a", "b", "c"], bus1=["b", "c", "a"], susceptance=100,
        capacity=20, max_capacity=100, extendable=True, capital_cost=1, unit_size=20,
    )  # fmt: skip
    plants = gl.Generators(
        ["coal", "gas", "wind"], bus=["a", "c", "c"], capacity=[200, 200, 0],
        marginal_cost=[10, 50, 0], emission_rate=[1, 0.4, 0], extendable=[False, False, True],
        capital_cost=[0, 0, 30], max_capacity=[200, 200, 40],
    )  # fmt: skip
    loads = gl.Loads("town", bus="c", demand=90)
    return gl.Grid(["a", "b", "c"], generators=plants, lines=lines, loads=loads)


def true_objective(grid, plan):
    dispatch = gl.DispatchLayer(grid)(gl.ScenarioDataset(grid)[0], plan.capacities)
    return plan.investment_cost + dispatch.cost.item()


PLANNERS = {
    "cuts": lambda g: gl.plan(g, COST, method="cuts", expand=["generators"], time_limit=LIMIT),
    "joint": lambda g: gl.plan(g, COST, method="joint", expand=["generators"], time_limit=LIMIT),
    "convex": lambda g: gl.plan(g, COST, expand=["generators"], time_limit=LIMIT),
    "descent": lambda g: gl.plan(g, COST, method="gradient", time_limit=LIMIT),
    "from the transport model": lambda g: gl.plan(g, COST, time_limit=LIMIT),
    "rounding": lambda g: gl.plan_integer(g, COST, time_limit=LIMIT),
    "exact": lambda g: gl.plan_integer(g, COST, method="exact", time_limit=LIMIT),
}
OTHERS = {
    "bound": lambda g: gl.lower_bound(g, COST, time_limit=LIMIT),
    "frontier": lambda g: gl.frontier(g, [0, 50], time_limit=LIMIT),
}


@pytest.mark.parametrize("name", PLANNERS | OTHERS)
def test_a_slow_set_up_is_abandoned(clock, name):
    clock.stall(ConeLayer, "__init__", 1)
    with pytest.raises(gl.GridError, match="time_limit is 1000 s, and after 2000 s there was"):
        (PLANNERS | OTHERS)[name](triangle())
    assert clock.finished == 0


@pytest.mark.parametrize("call", [2, 3])
@pytest.mark.parametrize("name", ["cuts", "descent", "from the transport model", "rounding"])
def test_a_slow_solve_is_abandoned_for_the_best_plan_so_far(clock, name, call):
    grid = triangle()
    clock.stall(Kernel, "solve", call)
    plan = PLANNERS[name](grid)
    assert (plan.stop_reason, clock.finished) == ("time limit", call - 1)
    assert plan.objective <= plan.baseline["objective"]
    assert plan.objective == pytest.approx(true_objective(grid, plan), rel=1e-5)


def test_a_slow_evaluation_of_the_joint_method_is_abandoned_for_the_start(clock):
    clock.stall(Kernel, "solve", 2)
    plan = PLANNERS["joint"](triangle())
    assert (plan.stop_reason, clock.finished) == ("time limit", 1)
    assert plan.objective == pytest.approx(true_objective(triangle(), plan), rel=1e-5)


@pytest.mark.parametrize("seconds", [1.5 * LIMIT, HOUR])
@pytest.mark.parametrize("large", [False, True])
def test_a_slow_iteration_is_the_last(clock, monkeypatch, large, seconds):
    """Within the margin its iterate is still evaluated. Beyond that, only the start can be."""
    monkeypatch.setattr("gridlayers.expansion.joint._LARGE", 0 if large else math.inf)
    monkeypatch.setattr("gc.collect", lambda: 0)
    grid = triangle().update("generators", "wind", capital_cost=1)
    clock.stall(InteriorPoint, "step", 3, seconds)
    if large and seconds == HOUR:
        with pytest.raises(gl.GridError, match="time_limit is 1000 s"):
            PLANNERS["joint"](grid)
        return
    plan = PLANNERS["joint"](grid)
    assert (plan.stop_reason, len(plan.history)) == ("time limit", 3)
    assert (plan.objective < plan.baseline["objective"]) == (seconds < HOUR)
    assert plan.objective == pytest.approx(true_objective(grid, plan), rel=1e-5)


def test_a_frontier_goes_on_without_the_weight_that_ran_out_of_time(clock):
    clock.stall(ConeLayer, "__init__", 2)
    with pytest.warns(gl.GridWarning, match="the weight 1 is left out"):
        found = gl.frontier(triangle(), [0, 1, 100], steps=40, time_limit=LIMIT)
    assert found.weights == (0, 100)


@pytest.mark.parametrize(("limit", "allowed"), [(1, 16), (100, 200)])
def test_the_margin_is_the_limit_again_and_at_least_15_seconds(clock, limit, allowed):
    with cutoff.time_limited(limit, limit):
        clock.now = allowed - 0.5
        cutoff.check()
        clock.now = allowed
        with pytest.raises(cutoff.OutOfTime):
            cutoff.check()
    cutoff.check()


def test_an_inner_limit_does_not_extend_an_outer_one(clock):
    with cutoff.time_limited(20, 20), cutoff.time_limited(500, 500):
        assert cutoff.sooner(math.inf) == 40


def test_compiling_the_solver_does_not_count(clock, monkeypatch):
    monkeypatch.setattr(event, "timer", lambda: clock.now)
    with cutoff.time_limited(20, 20):
        with event.trigger_event("numba:compile"):
            clock.now += 100
        assert cutoff.sooner(math.inf) == 140


@pytest.mark.parametrize("solve", [solve_piqp, solve_clarabel, solve_highs])
def test_no_other_solver_is_started_after_the_cutoff(clock, solve):
    one = np.ones(1)
    program = QP(one, sp.eye_array(1, format="csr"), one, 2 * one, 0 * one, 9 * one)
    with cutoff.time_limited(20, 20):
        assert solve(program).x == pytest.approx(1)
        clock.now = 40
        with pytest.raises(cutoff.OutOfTime):
            solve(program)
