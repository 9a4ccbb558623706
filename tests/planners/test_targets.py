"""Plans to targets, against hand calculations and brute force."""

import itertools
import math
import pickle

import numpy as np
import pytest
import torch

import gridlayers as gl
from gridlayers.planners.gradient.descent import Descent
from gridlayers.problem.problem import Problem
from tests.planners.grids import screening

COST, EMISSIONS = gl.CostLoss(), gl.EmissionsLoss()


def windy(demand=100.0, most=np.inf):
    """Coal costs 20 $/MWh and emits 1 t/MWh. Wind costs 30 $/h per MW, so a tonne less costs 10."""
    plants = gl.Generators(
        ["coal", "wind"],
        bus="a",
        capacity=[200, 0],
        marginal_cost=[20, 0],
        emission_rate=[1, 0],
        extendable=[False, True],
        max_capacity=[200, most],
        capital_cost=[0, 30 * np.size(demand)],
    )
    return gl.Grid(["a"], generators=plants, loads=gl.Loads("town", bus="a", demand=demand))


def wind(dispatch):
    return dispatch.generation[..., 1].mean(-1)


def check(plan, objective, value, multiplier):
    (row,) = plan.targets.itertuples()
    assert row.met and row.value == pytest.approx(value, rel=1e-4, abs=1e-4)
    assert plan.objective == pytest.approx(objective, rel=1e-3)
    assert row.multiplier == pytest.approx(multiplier, rel=0.05)


def test_a_target_on_emissions_is_met_and_proved(tmp_path):
    plan = gl.plan(grid := windy(), COST, subject_to=[EMISSIONS <= 60])
    check(plan, 2400, 60, 10)
    assert plan.stop_reason == "gap" and 2397 < plan.lower_bound <= 2400
    assert "Target EmissionsLoss() <= 60: met at 60, multiplier 10" in str(plan)
    plan.save(tmp_path / "plan.json")
    for copy in (gl.load_plan(tmp_path / "plan.json", grid), pickle.loads(pickle.dumps(plan))):
        assert copy.targets.equals(plan.targets) and copy.lower_bound == plan.lower_bound
    for ask in (lambda: plan.long_run_prices, plan.sensitivities):
        with pytest.raises(gl.GridError, match="it has targets"):
            ask()


def test_a_target_with_room_changes_nothing():
    plan = gl.plan(windy(), COST, subject_to=EMISSIONS <= 150)
    check(plan, 2000, 100, 0)
    assert plan.history == []


def test_a_budget():
    plan = gl.plan(windy(), COST + 40 * EMISSIONS, subject_to=[gl.InvestmentLoss() <= 900])
    check(plan, 900 + 70 * 60, 900, 1)
    assert plan.investment_cost == pytest.approx(900, rel=1e-4)


def test_a_limit_on_unserved_load():
    """Shedding at 62 $/MWh beats a peaker, at 5 + 60 / 4, for the last 20 MW."""
    grid = screening(shed_cost=62)
    plan = gl.plan(grid, COST, subject_to=[gl.ShedLoss() <= 2])
    check(plan, 25 * 80 + 5 * 12 + (10 * 260 + 60 * 12 + 62 * 8) / 4, 2, 18)


def test_a_function_is_bounded_from_below():
    check(gl.plan(windy(), COST, subject_to=[gl.Target(wind, ">=", 40)]), 2400, 40, 10)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"batch_size": 2}])
def test_a_target_on_the_worst_scenarios(options):
    grid, worst = windy([60.0, 80.0, 100.0, 120.0]), gl.CVaRLoss(EMISSIONS, 0.5)
    check(gl.plan(grid, COST, subject_to=[worst <= 70], **options), 2200, 70, 10)


@pytest.mark.slow
def test_several_targets_from_both_sides():
    targets = [EMISSIONS >= 20, EMISSIONS <= 60, gl.InvestmentLoss() >= 1500]
    plan = gl.plan(windy(), COST, subject_to=targets)
    assert plan.objective == pytest.approx(2500, rel=1e-3) and plan.targets.met.all()
    assert plan.targets.multiplier.tolist() == pytest.approx([0, 0, 1 / 3], abs=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("limit", [60, 45, 35])
def test_the_market_as_it_is_agrees_with_brute_force(limit):
    """Coal runs before gas whatever the planner wishes, so only building less of it helps."""
    problem = Problem(grid := screening(), COST)
    sizes = itertools.product(np.arange(0, 101, 1.0), repeat=2)
    tried = problem.evaluate([{"generators": each} for each in sizes if 98 < sum(each) < 104])
    best = min(each.objective for each in tried if each.emissions <= limit)
    plan = gl.plan(grid, COST, subject_to=[gl.EmissionsLoss() <= limit])
    assert plan.emissions == pytest.approx(limit, rel=1e-4)
    assert plan.lower_bound <= plan.objective <= 1.001 * best
    assert plan.objective >= 0.99 * best


@pytest.mark.slow
def test_a_target_out_of_reach_gives_the_nearest_plan():
    with pytest.warns(gl.GridWarning, match="<= 10, the best value reached is 70"):
        plan = gl.plan(windy(most=30), COST, subject_to=[EMISSIONS <= 10])
    assert (plan.stop_reason, plan.lower_bound) == ("out of reach", None)
    assert not plan.targets.met.any() and math.isnan(plan.targets.multiplier.item())
    assert "best value reached" in plan.notes[0]


def test_with_nothing_to_build_a_missed_target_is_still_reported():
    with pytest.warns(gl.GridWarning) as caught:
        plan = gl.plan(windy(), COST, subject_to=[EMISSIONS <= 10], expand=["lines"])
    assert "best value reached is 100" in str(caught[-1].message) and not plan.targets.met.any()


def test_a_run_resumes_and_belongs_to_its_targets(tmp_path, monkeypatch):
    options = {"subject_to": [gl.Target(wind, ">=", 40)], "steps": 40, "checkpoint_every": 5}
    whole = gl.plan(windy(), COST, **options)
    options["checkpoint"], advance, calls = (
        tmp_path / "run.json",
        Descent.advance,
        itertools.count(),
    )

    def interrupted(descent):
        if next(calls) == 27:
            raise KeyboardInterrupt
        return advance(descent)

    monkeypatch.setattr(Descent, "advance", interrupted)
    assert gl.plan(windy(), COST, **options).stop_reason == "interrupted"
    assert len(gl.load_plan(options["checkpoint"]).targets) == 1
    resumed = gl.plan(windy(), COST, **options)
    assert resumed.history == whole.history and resumed.targets.equals(whole.targets)
    for other in ([], [EMISSIONS <= 60]):
        with pytest.raises(gl.GridError, match="differs in subject_to"):
            gl.plan(windy(), COST, **options | {"subject_to": other})


def test_a_frontier_of_targets():
    table = gl.frontier(windy(), targets=[30, 60]).to_pandas()
    expected = [[60, 60, 2400, 10], [30, 30, 2700, 10]]
    assert table[["target", "emissions", "cost", "weight"]].values == pytest.approx(
        np.array(expected), rel=1e-3
    )
    with pytest.raises(gl.GridError, match="not both"):
        gl.frontier(windy(), [0], targets=[30])


@pytest.mark.slow
def test_a_frontier_leaves_out_what_it_cannot_reach():
    with pytest.warns(gl.GridWarning, match="best value reached is 70"):
        assert gl.frontier(windy(most=30), targets=[80, 10]).targets == (80,)


@pytest.mark.slow
def test_a_loop_of_ones_own():
    grid = windy()
    capacities, layer = gl.Capacities(grid), gl.DispatchLayer(grid)
    lagrangian = gl.AugmentedLagrangian([EMISSIONS <= 60])
    optimizer = torch.optim.Adam(capacities.parameters(), lr=0.05)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 300)
    for _ in range(300):
        optimizer.zero_grad()
        dispatch = layer({}, capacities())
        lagrangian(capacities.investment_cost() + COST(dispatch), dispatch).backward()
        optimizer.step()
        schedule.step()
        capacities.clamp_()
    assert dispatch.emissions.item() == pytest.approx(60, rel=1e-3)
    assert lagrangian.multipliers.item() == pytest.approx(10, rel=0.02)
    before = lagrangian.multipliers.clone()
    lagrangian.eval()(torch.tensor(1.0), layer({}))
    assert torch.equal(lagrangian.multipliers, before)


def test_losses_still_compare_and_hash_by_identity():
    assert gl.CostLoss() != COST and len({COST, COST, gl.CostLoss()}) == 2
    assert repr(np.float64(5) >= 2 * COST) == "2 * CostLoss() <= 5"


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: 1 <= COST <= 2, "give two targets"),
        (lambda: math.nan >= COST, "one finite number"),
        (lambda: COST <= EMISSIONS, "first - second"),
        (lambda: gl.Target(COST, "==", 1), "sense is"),
        (lambda: gl.plan(windy(), COST, subject_to=[EMISSIONS]), "is no target"),
        (lambda: gl.plan(windy(), COST, subject_to=COST <= 1, method="joint"), "for the descent"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(gl.GridError, match=message):
        call()
