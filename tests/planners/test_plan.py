import functools

import numpy as np
import pandas as pd
import pytest
import torch

import gridlayers as gl
from gridlayers.problem.landscape import Landscape
from tests.planners.grids import (
    DEMAND,
    SCREENING_OPTIMUM,
    merchant,
    screening,
    set_battery,
    two_towns,
)
from tests.planners.networks import expansion_network

COST = gl.CostLoss()


def exact(grid, loss, plan):
    dispatch = gl.DispatchLayer(grid)(gl.ScenarioDataset(grid).batch(), plan.capacities)
    return plan.investment_cost + loss(dispatch).item()


@pytest.fixture(scope="module")
def plan():
    return gl.plan(screening(), COST, method="gradient")


def test_defaults_find_the_screening_curves_optimum(plan):
    assert plan.capacities["generators"].tolist() == pytest.approx([80, 20], abs=0.2)
    assert plan.objective == pytest.approx(SCREENING_OPTIMUM, rel=1e-4)
    assert plan.objective == pytest.approx(exact(screening(), COST, plan))
    assert plan.history[0] == pytest.approx(500 * 70)
    assert plan.stop_reason == "stationary" and len(plan.history) <= 50
    assert plan.lower_bound is None and plan.gap is None


def test_a_plan_reads_as_a_summary_and_a_table(plan, tmp_path):
    rows = [line.split() for line in str(plan).splitlines()]
    assert ["Unserved", "load", "(MW)", "70.0", "0.0"] in rows
    coal = next(row for row in rows if row[:2] == ["generators,", "coal"])
    assert float(coal[-1]) == pytest.approx(25 * 80 * 8760 / 1e6, rel=0.01)
    plan.to_csv(tmp_path / "plan.csv")
    table = pd.read_csv(tmp_path / "plan.csv")
    assert table["name"].tolist() == ["base", "peak"]
    assert table["investment"].sum() == pytest.approx(plan.investment_cost)


@pytest.mark.parametrize(
    ("options", "within"),
    [
        ({"batch_size": 2, "steps": 200}, 0.02),
        ({"optimizer": torch.optim.RMSprop, "steps": 100}, 0.03),
        ({"optimizer": torch.optim.LBFGS, "steps": 15}, 0.03),
    ],
)
def test_other_optimisers_and_minibatches_approach_it(options, within):
    plan = gl.plan(screening(), COST, **options)
    assert plan.objective == pytest.approx(SCREENING_OPTIMUM, rel=within)
    assert plan.objective == pytest.approx(exact(screening(), COST, plan))


def screening_by_hand(sizes):
    (base, peak), demand = sizes, torch.tensor(DEMAND)
    rest = (demand - base).relu()
    fuel = 10 * (demand - rest) + 60 * rest.minimum(peak) + 500 * (rest - peak).relu()
    return 25 * base + 5 * peak + fuel.mean()


def test_an_optimiser_that_a_function_makes_steps_as_in_a_loop_written_by_hand():
    # Steps of 0.05 would land exactly on a kink, where any subgradient is right.
    adam, capacities = functools.partial(torch.optim.Adam, lr=0.047), gl.Capacities(screening())
    optimizer, expected = adam(capacities.parameters()), []
    for _ in range(60):
        optimizer.zero_grad()
        (objective := screening_by_hand(capacities()["generators"])).backward()
        optimizer.step()
        capacities.clamp_()
        expected.append(objective.item())
    plan = gl.plan(screening(), COST, optimizer=adam, steps=60)
    assert plan.history == pytest.approx(expected, rel=1e-4)
    assert plan.objective <= min(expected) * (1 + 1e-4)


@pytest.mark.slow
def test_gradient_descent_meets_the_subgradient_methods_guarantee():
    """With steps of ``lr`` the best value is within ``(R^2 + lr^2 sum |g|^2) / (2 lr steps)``."""
    start, lr, steps = torch.tensor([75.0, 28.0], dtype=torch.float64), 0.01, 400
    sizes, squares = start, 0.0
    for _ in range(steps):
        gradient = torch.func.grad(screening_by_hand)(sizes)
        sizes, squares = (sizes - lr * gradient).clamp(min=0), squares + gradient @ gradient
    guarantee = (5**2 + 8**2 + lr**2 * squares) / (2 * lr * steps)
    options = {"optimizer": "gradient_descent", "lr": lr, "steps": steps, "tolerance": 0}
    plan = gl.plan(screening(), COST, start={"generators": start}, **options)
    assert plan.objective <= SCREENING_OPTIMUM + guarantee < plan.history[0]


@pytest.mark.parametrize("batch_size", [None, 2])
def test_gradient_descent_takes_the_textbook_step(batch_size):
    # With nothing built, a MW of either plant replaces shedding in every hour.
    gradient = np.array([25 - (500 - 10), 5 - (500 - 60)])
    options = {"optimizer": "gradient_descent", "lr": 0.01, "batch_size": batch_size}
    plan = gl.plan(screening(), COST, steps=2, **options)
    assert plan.capacities["generators"].numpy() == pytest.approx(-0.02 * gradient, rel=1e-4)
    assert (plan.stop_reason, len(plan.history)) == ("step limit", 2)


def test_it_stops_at_once_where_nothing_is_worth_building():
    grid = screening().update("generators", capital_cost=1e4)
    plan = gl.plan(grid, COST, method="gradient")
    assert (plan.stop_reason, len(plan.history), plan.investment_cost) == ("stationary", 1, 0)


def test_it_stalls_and_is_never_worse_than_its_start():
    start = {"generators": [80.0, 20.0]}
    plan = gl.plan(screening(), COST, start=start, lr=50.0, patience=5)
    assert (plan.stop_reason, len(plan.history)) == ("stalled", 5)
    assert plan.objective == pytest.approx(SCREENING_OPTIMUM)


def test_more_random_samples_start_better_and_the_seed_decides():
    def start(samples, seed=0):
        options = {"start": "random", "samples": samples, "seed": seed}
        return gl.plan(screening(), COST, steps=0, **options).objective

    assert start(50) < start(1) == start(1) != start(1, seed=1)


def test_the_relaxation_gives_a_start_a_gap_and_a_stop():
    relaxed = gl.plan(screening(), COST, start="relaxation", gap=1e-4)
    assert (relaxed.stop_reason, relaxed.history) == ("gap", [])
    assert relaxed.lower_bound == pytest.approx(SCREENING_OPTIMUM, rel=1e-5)
    near = gl.plan(screening(), COST, bound=SCREENING_OPTIMUM, gap=0.05)
    assert near.stop_reason == "gap" and 0.95 <= SCREENING_OPTIMUM / near.objective <= 1
    early = gl.plan(screening(), COST, steps=1, bound=True)
    assert early.gap == pytest.approx(1 - SCREENING_OPTIMUM / early.objective, rel=1e-4)
    with pytest.raises(gl.GridError, match="cannot be bounded"):
        gl.plan(screening(), lambda dispatch: dispatch.cost, bound=True)


@pytest.mark.slow
def test_garver_reaches_the_fractional_optimum_with_unbuilt_lines_absent():
    grid, loss = gl.cases.garver(), 100 * gl.ShedLoss()
    plan = gl.plan(grid, loss, expand=["lines"])
    lines = plan.capacities["lines"]
    assert plan.objective == pytest.approx(99.0, rel=5e-3)
    assert plan.objective == pytest.approx(exact(grid, loss, plan), rel=1e-5)
    assert ((lines == 0) | (lines > 1)).all()


def test_a_line_that_only_limits_the_angles_is_left_unbuilt():
    # Any amount of the bypass caps the angle at 0.01 rad, and with it the tie's flow at 5 MW.
    bypass = gl.Lines(
        "bypass",
        bus0="west",
        bus1="east",
        susceptance=1e4,
        reference_capacity=100,
        extendable=True,
        max_capacity=10,
    )
    grid = two_towns().add(bypass)
    plan = gl.plan(grid, COST, start={"lines": [50, 5]}, steps=10)
    assert plan.capacities["lines"].tolist() == [50, 0]


@pytest.mark.parametrize("batch_size", [None, 2])
def test_an_infeasible_start_and_an_optimum_on_the_edge_of_feasibility(batch_size):
    grid = screening(shed_cost=None)
    plan = gl.plan(grid, COST, steps=150, batch_size=batch_size)
    assert plan.objective == pytest.approx(SCREENING_OPTIMUM, rel=0.02)
    assert plan.objective == pytest.approx(exact(grid, COST, plan))
    assert plan.baseline is None and "infeasible" in str(plan)


@pytest.mark.parametrize("optimizer", [None, torch.optim.Adam, torch.optim.RMSprop])
def test_the_descent_follows_the_edge_to_the_optimum(optimizer):
    plan = gl.plan(set_battery(), COST + gl.EmissionsLoss(), optimizer=optimizer)
    assert plan.objective == pytest.approx(610_000 / 3, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(8))
def test_the_descent_agrees_with_the_cuts_where_most_plans_are_infeasible(seed):
    grid = gl.read(expansion_network(seed, snapshots=24), shed_cost=None)
    assert gl.plan(grid, COST, method="gradient", bound=True).gap < 0.01


def test_a_wrong_slope_at_zero_capacity_does_not_end_the_descent(monkeypatch):
    slope = Landscape.slope

    def blind(landscape, sizes, rows):
        found = slope(landscape, sizes, rows)
        return found._replace(gradient=found.gradient.where(sizes > 0, landscape.box.cost))

    monkeypatch.setattr(Landscape, "slope", blind)
    # Alone, base load pays wherever it replaces shedding, so for all 100 MW.
    plan = gl.plan(screening(), COST, method="gradient", expand={"generators": "base"})
    assert plan.objective == pytest.approx(25 * 100 + 10 * 70, rel=1e-3)
    plan = gl.plan(screening(), COST, method="gradient", steps=100)
    assert plan.stop_reason != "stationary" or plan.objective < 1.001 * SCREENING_OPTIMUM


@pytest.mark.slow
def test_with_lines_in_loops_the_descent_starts_from_the_transport_model(data):
    plan = gl.plan(gl.read(data / "storage-hvdc.nc"), COST)
    assert plan.method == "gradient" and plan.baseline is None
    assert 0.95 * plan.objective <= plan.lower_bound <= plan.objective


@pytest.mark.parametrize("method", ["cuts", "gradient"])
def test_a_grid_that_no_plan_can_serve_names_the_scenario(method):
    grid = screening(shed_cost=None).update("generators", max_capacity=45)
    with pytest.raises(gl.DispatchError, match=r"no capacities .* scenario 0 .* infeasible"):
        gl.plan(grid, COST, method=method)


def test_a_point_without_a_gradient_is_stepped_around_but_not_for_ever():
    def loss(failing):
        calls = iter(range(100))

        def refuse(_):
            if next(calls) in failing:
                raise gl.DispatchError("no accurate gradient")

        def cost(dispatch):
            if dispatch.cost.requires_grad:
                dispatch.cost.register_hook(refuse)
            return dispatch.cost

        return cost

    assert np.isinf(gl.plan(screening(), loss([2]), steps=5).history).sum() == 1
    with pytest.raises(gl.DispatchError, match="no accurate gradient"):
        gl.plan(screening(), loss(range(2, 100)), steps=20)


def test_an_investor_withholds_capacity_and_pays_only_for_its_own():
    plan = gl.plan(merchant(), gl.ProfitLoss("wind"), steps=100)
    assert plan.capacities["generators"].tolist() == pytest.approx([200, 40], abs=1)
    assert plan.objective == pytest.approx(-1600, rel=1e-3)


@pytest.mark.parametrize("batch_size", [None, 3])
def test_cvar_plans_for_the_worst_scenarios_whatever_the_batch(batch_size):
    # The worst quarter is 110 to 130 MW, and base load pays where it runs in 40% of that.
    grid = screening(np.arange(20.0, 140, 10))
    plan = gl.plan(grid, gl.CVaRLoss(COST, 0.75), steps=200, batch_size=batch_size)
    assert plan.objective == pytest.approx(25 * 120 + 5 * 10 + (10 * 350 + 600) / 3, rel=0.02)


def test_a_grid_with_nothing_to_expand_is_its_own_plan():
    with pytest.warns(gl.GridWarning, match="no asset is free"):
        plan = gl.plan(two_towns(), COST)
    assert plan.stop_reason == "nothing to expand"
    assert plan.objective == pytest.approx(exact(two_towns(), COST, plan))


def test_it_shows_progress_on_request_and_ignores_the_callers_grad_mode(capsys):
    with torch.no_grad():
        plan = gl.plan(screening(), COST, steps=3)
    assert plan.objective < plan.history[0] and capsys.readouterr() == ("", "")
    with torch.inference_mode():
        assert gl.plan(screening(), COST, steps=3, progress=True).objective == plan.objective
    assert "3/3" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"steps": -1}, "steps is -1"),
        ({"batch_size": 0}, "batch_size is 0"),
        ({"seed": 1.5}, "seed is 1.5"),
        ({"lr": float("nan")}, "lr is nan"),
        ({"start": "best"}, "start is 'best'"),
        ({"start": {"generators": [-5, 0]}}, "'base' is given -5"),
        ({"optimizer": "adam"}, "optimizer is 'adam'"),
        ({"optimizer": lambda parameters: None}, "not a torch.optim.Optimizer"),
        ({"bound": "yes"}, "bound is 'yes'"),
        ({"scenarios": [0, 1]}, "ScenarioDataset"),
        ({"loss": "cost"}, "the loss must be"),
        ({"loss": lambda d: d.cost * np.nan}, "not finite"),
        ({"loss": lambda d: d.cost.detach().mean()}, "no gradient"),
    ],
)
def test_bad_arguments_are_refused(options, message):
    with pytest.raises(gl.GridError, match=message):
        gl.plan(**{"grid": screening(), "loss": COST} | options)
