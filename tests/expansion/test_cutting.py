import math

import numpy as np
import pytest
import torch

import gridlayers as gl
from gridlayers.expansion.convex import ConvexProblem, pricing
from gridlayers.expansion.cutting import CuttingPlanes
from gridlayers.expansion.recourse import Recourse
from gridlayers.expansion.scenario_cuts import ScenarioCuts
from gridlayers.planners import cuts
from gridlayers.problem.problem import Problem
from tests.expansion.random_problems import FEATURES, assert_proved, random_case
from tests.planners.grids import SCREENING_OPTIMUM, screening
from tests.sweeps import sweep

COST = gl.CostLoss()


@pytest.mark.parametrize("feature", FEATURES)
@pytest.mark.parametrize("seed", sweep(range(5)))
def test_each_feature_is_proved(seed, feature):
    case = random_case(seed, feature)
    assert_proved(case, case.plan(method="cuts", gap=1e-3))


@pytest.mark.parametrize("seed", sweep(range(10)))
def test_a_cvar_over_investment_periods_is_proved(seed):
    case = random_case(seed, "cvar", "periods")
    assert_proved(case, case.plan(method="cuts"))


@pytest.mark.slow
@pytest.mark.parametrize("gap", [None, 1e-3])
@pytest.mark.parametrize("seed", range(60))
def test_random_mixes_are_proved(seed, gap):
    case = random_case(seed)
    assert_proved(case, case.plan(method="cuts", gap=gap))


def waste_plant(size=1, least=0.3, **options):
    """It would run when nobody needs heat, so it cannot be built. The optimum is 8,200 $/h."""
    plants = gl.Generators(
        ["gas", "boiler", "waste"],
        bus=["a", "heat", "heat"],
        capacity=[0, 50 * size, 0],
        max_capacity=[np.inf, 50 * size, np.inf],
        marginal_cost=[50, 30, 5],
        min_output=np.multiply.outer(least, [0, 0, 1]),
        extendable=True,
        capital_cost=20,
    )
    demand = size * np.array([[100, 0], [150, 30]])
    loads = gl.Loads(["town", "homes"], bus=["a", "heat"], demand=demand)
    return gl.Grid(["a", "heat"], generators=plants, loads=loads, **options)


@pytest.mark.parametrize("shed_cost", [500, None])
@pytest.mark.parametrize("size", sweep([1, 1e-3, 1e3], quick=2))
def test_a_plant_that_must_run_and_has_no_outlet_stays_unbuilt(size, shed_cost):
    plan = gl.plan(waste_plant(size, shed_cost=shed_cost), COST, method="cuts")
    assert plan.stop_reason == "gap" and plan.gap <= 1e-3
    assert plan.lower_bound <= 8200 * size == pytest.approx(plan.objective, rel=1e-4)
    assert plan.capacities["generators"][2] == 0


@pytest.mark.parametrize("least", [0.3, [0.3, 0.5]])
def test_the_seed_of_an_unbuilt_plant_is_never_forced_to_run(least):
    grid = waste_plant(1e-3, least)
    sizes = {"generators": torch.tensor([0.15, 0.05, 0.0], dtype=torch.float64)}
    dispatch = gl.DispatchLayer(grid)(gl.ScenarioDataset(grid).batch(), sizes)
    assert dispatch.generation[0, 0, 2].item() == pytest.approx(0, abs=1e-8)


@pytest.mark.parametrize("least", [0.3, [0.3, 0.5]])
def test_the_slope_at_zero_counts_what_a_dear_plant_must_run(least):
    # It would displace the boiler, at 40 $/MWh more, by its least output.
    grid = waste_plant(least=least).update("generators", "waste", marginal_cost=70)
    grid = grid.update("loads", "homes", demand=30)
    sizes = torch.tensor([200.0, 50.0, 0.0], dtype=torch.float64, requires_grad=True)
    dispatch = gl.DispatchLayer(grid)(gl.ScenarioDataset(grid).batch(), {"generators": sizes})
    dispatch.cost.mean().backward()
    assert sizes.grad[2].item() == pytest.approx(40 * np.mean(least), rel=1e-3)


@pytest.mark.parametrize("left", [0.0, 1e-3, 100.0])
def test_a_gap_that_cannot_be_resolved_near_zero_is_explained(left):
    grid = screening(shed_cost=None)
    grid = grid.update("generators", "base", fixed_cost=left - SCREENING_OPTIMUM)
    plan = gl.plan(grid, COST, method="cuts")
    assert plan.stop_reason == "gap" and left - 1e-2 < plan.lower_bound <= left
    assert plan.objective == pytest.approx(left, abs=1e-2)
    assert any("zero" in note for note in plan.notes) == (plan.gap > 1e-3) == (left < 1)


def test_limits_near_to_binding_save_compiling_a_secure_model(monkeypatch):
    grid = gl.cases.synthetic(12, 1).update("lines", contingency=True)
    compile_, counts = ScenarioCuts._compile, []

    def counted(self):
        counts[-1] += 1
        compile_(self)

    def planned():
        counts.append(0)
        return gl.plan(grid, COST, method="cuts", expand=["generators", "storage_units"])

    monkeypatch.setattr(ScenarioCuts, "_compile", counted)
    ahead = planned()
    monkeypatch.setattr(cuts, "_SPARE_ROWS", 0)
    assert ahead.objective == pytest.approx(planned().objective, rel=1e-3)
    assert 2 * counts[0] <= counts[1]


def test_a_run_stops_at_its_passes_or_deadline_and_can_wait_for_a_bound():
    problem = Problem(screening(), COST)
    oracle, decisions = Recourse(ConvexProblem(problem, pricing(problem))), problem.decisions
    planes = CuttingPlanes(oracle, decisions, 1e-4, decisions.start)
    planes.run(problem.ranks, deadline=0.0)
    assert planes.history == []
    planes.run(problem.ranks, passes=1)
    assert len(planes.history) == 1 and planes.bound == -math.inf
    planes.run(problem.ranks, deadline=0.0, need_bound=True)
    assert math.isfinite(planes.bound) and planes.reason is None
    planes.run(problem.ranks)
    assert planes.reason == "gap" and planes.bound == pytest.approx(SCREENING_OPTIMUM, rel=1e-4)
