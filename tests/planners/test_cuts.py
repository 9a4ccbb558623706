import itertools
import json
import signal
from functools import partial

import cvxpy as cp
import numpy as np
import pytest

import gridlayers as gl
from gridlayers.expansion.convex import growing_lines
from gridlayers.expansion.recourse import Recourse
from gridlayers.problem.problem import Problem
from gridlayers.solvers.kernel.batch import Kernel
from tests.planners.grids import SCREENING_OPTIMUM, screening, set_battery, two_towns
from tests.planners.networks import FIXED_LINES, NOMINAL, expansion_network, optimum
from tests.sweeps import sweep

COST = gl.CostLoss()
by_cuts = partial(gl.plan, method="cuts")


def assert_proved(plan, best, gap=1e-3, unpaid=0.0):
    """The true optimum lies between the bound and the plan, which are close together."""
    assert (plan.method, plan.stop_reason, plan.assumptions) == ("cuts", "gap", ())
    assert plan.lower_bound <= best + 1e-7 * abs(best)
    assert best - 1e-6 * abs(best) <= plan.objective + unpaid
    assert plan.gap <= gap


@pytest.mark.parametrize("shed_cost", [500, None])
def test_the_screening_curves_optimum_is_found_exactly(shed_cost):
    plan = by_cuts(screening(shed_cost=shed_cost), COST)
    assert_proved(plan, SCREENING_OPTIMUM, 1e-5)
    assert plan.capacities["generators"].tolist() == pytest.approx([80, 20], abs=1e-3)
    assert (plan.baseline is None) == (shed_cost is None)


@pytest.mark.parametrize(
    "name",
    sweep(
        [
            *("electric-vehicle", "europe-6", "chp", "power-to-gas", "model-energy"),
            *("carbon-management", "europe-20", "methanol", "stochastic", "three-periods"),
        ],
    ),
)
def test_public_networks_reach_pypsas_optimum(data, name):
    best = json.loads((data / "planning/optima.json").read_text())[f"{name}.nc"]["optimum"]
    grid = gl.read(data / f"planning/{name}.nc", shed_cost=None)
    plan = by_cuts(grid, COST, expand=FIXED_LINES)
    assert plan.lower_bound <= best + 1e-4 <= plan.objective * (1 + 1e-6)  # given to four decimals
    assert plan.gap <= 1e-3 and plan.stop_reason == "gap"


@pytest.mark.slow
def test_a_best_point_that_the_layer_finds_just_infeasible_gets_a_margin(data):
    plan = by_cuts(gl.read(data / "ac-dc-meshed.nc", shed_cost=None, fixed_reactance=True), COST)
    assert_proved(plan, -353_012.907)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(30))
def test_random_networks_agree_with_pypsa(seed):
    network = expansion_network(seed)
    grid, best = gl.read(network, shed_cost=None), optimum(network)
    if np.isinf(best):
        with pytest.raises(gl.DispatchError, match="no capacities were found"):
            by_cuts(grid, COST)
    else:
        # An unbuilt asset runs with a free watt, which shows on a grid of kilowatts.
        plan = by_cuts(grid, COST)
        unpaid = sum(
            (1e-6 - plan.capacities[kind].numpy()).clip(0) @ table.capital_cost / grid.hours
            for kind, table in grid.assets.items()
        )
        assert_proved(plan, best, unpaid=unpaid)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_long_horizons_agree_with_pypsa(seed):
    network = expansion_network(seed, snapshots=2190)
    assert_proved(by_cuts(gl.read(network, shed_cost=None), COST), optimum(network))


def test_a_set_state_of_charge_needs_a_battery_that_would_not_pay():
    assert_proved(by_cuts(set_battery(), COST), 610_000 / 3, 1e-5)


def test_an_emissions_cap_is_met():
    # 280 MWh at 0.4 t emit 112 t. The other 60 t allow 100 MWh of coal: 25 MW in all four hours.
    plan = by_cuts(screening(shed_cost=None, emissions_cap=172), COST)
    assert_proved(plan, 25 * 25 + 5 * 75 + (10 * 100 + 60 * 180) / 4, 1e-5)
    assert plan.emissions == pytest.approx(43, rel=1e-4)


def test_quadratic_costs():
    # The plant serves all 100 MW less what wind does: 20 = 100 - k, so k = 80.
    grid = gl.Grid(
        ["a"],
        loads=gl.Loads("l", bus="a", demand=100),
        generators=gl.Generators(
            ["plant", "wind"],
            bus="a",
            capacity=[np.inf, 0],
            quadratic_cost=[0.5, 0],
            extendable=[False, True],
            capital_cost=20,
        ),
    )
    assert_proved(by_cuts(grid, COST), 20 * 80 + 0.5 * 20**2, 1e-5)


def test_the_cvar_of_cost_is_convex_too():
    # The worst quarter is 110 to 130 MW, and base load pays where it runs in 40% of that.
    plan = by_cuts(screening(np.arange(20.0, 140, 10)), gl.CVaRLoss(COST, 0.75))
    assert_proved(plan, 25 * 120 + 5 * 10 + (10 * 350 + 600) / 3, 1e-5)


def test_a_free_line_on_no_loop_keeps_the_problem_convex():
    # A MW more of the tie saves 50 $/MWh, and up to 80 MW it is used in three hours of four.
    grid = two_towns(shed_cost=1e3).update("lines", extendable=True, capital_cost=4 * 30)
    plan = by_cuts(grid.update("loads", "e", demand=[100, 85, 65, 205]), COST)
    assert plan.method == "cuts" and plan.capacities["lines"].item() == pytest.approx(80, abs=0.01)


@pytest.mark.parametrize("seed", range(5))
def test_a_line_is_radial_exactly_if_its_loss_splits_the_grid(seed):
    from scipy.sparse import csgraph, csr_array

    ends = np.random.default_rng(seed).integers(12, size=(2, 14))
    ends = ends[:, ends[0] != ends[1]]
    lines = gl.Lines(
        range(ends.shape[1]), bus0=ends[0], bus1=ends[1], susceptance=1, capacity=1, extendable=True
    )

    def islands(kept):
        graph = csr_array((np.ones(kept.sum()), tuple(ends[:, kept])), shape=(12, 12))
        return csgraph.connected_components(graph, directed=False)[0]

    every = np.arange(len(lines))
    splits = [islands(every != line) > islands(every >= 0) for line in every]
    assert growing_lines(Problem(gl.Grid(range(12), lines=lines), COST))[1].tolist() == splits


def test_a_device_with_linear_limits_is_planned_by_cuts_and_one_with_a_cone_is_not():
    def limit(model):
        model.constrain("limit", model.expressions["generation"][:, 0] <= 50)

    def ball(model):
        model.constrain("ball", cp.norm(model.expressions["generation"]) <= 1e3)

    best = 25 * 50 + 5 * 50 + (10 * 190 + 60 * 90) / 4
    assert_proved(by_cuts(screening(), COST, devices=[limit]), best, 1e-5)
    with pytest.raises(gl.GridError, match="a custom device adds a cone"):
        by_cuts(screening(), COST, devices=[ball])


def test_an_asset_that_earns_without_end_is_named():
    buyer = gl.Generators("buyer", bus="town", capacity=np.inf, min_output=-1, marginal_cost=90)
    with pytest.raises(gl.GridError, match=r"falls without end as generator '(base|peak)' grows"):
        by_cuts(screening().add(buyer), COST)


@pytest.mark.slow
def test_multipliers_that_are_wrong_weaken_the_bound_but_do_not_falsify_it(monkeypatch):
    from gridlayers.solvers.level.elastic import Elastic

    solve, random = Elastic.solve, np.random.default_rng(0)

    def noisy(*arguments):
        x, y, broken, solved = solve(*arguments)
        return x, y * random.uniform(0.99, 1.01, y.shape), broken, solved

    monkeypatch.setattr(Elastic, "solve", noisy)
    network = expansion_network(1, snapshots=24)
    most = 30 * network.loads_t.p_set.max().max()  # Without limits, such errors leave no bound.
    for kind, size in NOMINAL.items():
        network.c[kind].static[f"{size}_max"] = most
    with pytest.warns(gl.GridWarning, match="stalled at a gap"):
        plan = by_cuts(gl.read(network, shed_cost=None), COST)
    assert plan.stop_reason == "stalled" and plan.lower_bound <= optimum(network)


def test_a_large_scenario_on_which_the_kernel_stalls_gives_a_cut_without_a_fallback(monkeypatch):
    solve, calls = Kernel.solve, itertools.count()

    def stalling(self, vectors, points, *others):
        status, iterations = solve(self, vectors, points, *others)
        if next(calls) in (3, 5, 6):  # The first call is the layer's.
            points *= 1 + 1e-9
            status[:] = gl.Status.FAILED
        return status, iterations

    grid = gl.read(expansion_network(1, snapshots=24)).update("generators", min_output=0)
    grid = grid.update("storage_units", fixed_state=np.nan)  # Now every point is feasible.
    expected = by_cuts(grid, COST)
    monkeypatch.setattr(Kernel, "solve", stalling)
    monkeypatch.setattr("gridlayers.expansion.recourse._LARGE", 0)
    plan = by_cuts(grid, COST)
    assert plan.stop_reason == "gap" and np.isinf(plan.history[2]) and plan.fallbacks == 0
    assert plan.lower_bound <= expected.objective == pytest.approx(plan.objective, rel=1e-3)


@pytest.mark.parametrize(
    "options",
    [
        {"method": "gradient", "gap": 0.5},
        {"steps": 2},
        {"batch_size": 2, "gap": 0.5},
        {"seed": 1, "gap": 0.5},
        {"tolerance": 1e-2, "gap": 0.5},
        {"lr": 0.5, "gap": 0.5},
        {"patience": 1},
        {"start": "random", "gap": 0.5},
    ],
)
def test_an_option_of_the_descent_selects_it(options):
    assert gl.plan(screening(), COST, **options).method == "gradient"


def test_cuts_refuse_what_they_cannot_prove():
    class Doubled(gl.CostLoss):
        def per_scenario(self, dispatch):
            return dispatch.cost**2

    for grid, loss, options, message in (
        (screening(), COST + gl.EmissionsLoss(), {}, "is not the dispatch cost"),
        (screening(), Doubled(), {}, "is not the dispatch cost"),
        (screening(), -COST, {}, "is not the dispatch cost"),
        (gl.cases.garver(), COST, {}, "line '1-2' is free"),
        (screening(), COST, {"lr": 0.1}, "lr=0.1 is for the descent"),
        (screening(), COST, {"method": "simplex"}, "method is 'simplex'"),
    ):
        with pytest.raises(gl.GridError, match=message):
            gl.plan(grid, loss, **{"method": "cuts"} | options)


def test_a_bound_above_a_plan_is_an_error():
    with pytest.raises(gl.GridError, match="is no lower bound"):
        gl.plan(screening(), COST, bound=2 * SCREENING_OPTIMUM)
    problem = Problem(screening(), COST)
    with pytest.raises(gl.DispatchError, match="so it is false"):
        problem.plan(problem.start, stop_reason="gap", lower_bound=500 * 70 + 1)


def stopping_at(monkeypatch, count, action):
    """Do something as the given pass over the scenarios begins."""
    calls, call = iter(range(1, 1000)), Recourse.__call__

    def watched(*arguments):
        if next(calls) == count:
            action()
        return call(*arguments)

    monkeypatch.setattr(Recourse, "__call__", watched)


@pytest.mark.parametrize("shed_cost", [500, None])
def test_ctrl_c_keeps_the_best_plan_and_the_run_can_go_on(tmp_path, monkeypatch, shed_cost):
    grid, options = screening(shed_cost=shed_cost), {"checkpoint": tmp_path / "run.json"}
    stopping_at(monkeypatch, 6, lambda: signal.default_int_handler(signal.SIGINT, None))
    plan = by_cuts(grid, COST, checkpoint_every=2, **options)
    assert (plan.stop_reason, len(plan.history)) == ("interrupted", 5)
    assert plan.lower_bound < SCREENING_OPTIMUM < plan.objective < 2 * SCREENING_OPTIMUM
    assert len(gl.load_plan(options["checkpoint"]).history) == 4
    resumed = by_cuts(grid, COST, checkpoint_every=2, **options)
    assert resumed.history == by_cuts(grid, COST, checkpoint_every=2).history
    assert_proved(resumed, SCREENING_OPTIMUM)
    assert by_cuts(grid, COST, **options).lower_bound == resumed.lower_bound
    with pytest.raises(gl.GridError, match="differs in method"):
        gl.plan(grid, COST, steps=5, **options)


def test_a_resumed_run_treats_a_stalled_kernel_as_an_unbroken_one_does(tmp_path, monkeypatch):
    solve, pending = Kernel.solve, []

    def stalling(self, vectors, points, *others):
        status, iterations = solve(self, vectors, points, *others)
        if pending:
            status[:] = pending.pop()
        return status, iterations

    def run(count, action, **options):
        with monkeypatch.context() as patch:
            stopping_at(patch, count, action)
            return by_cuts(grid, COST, checkpoint_every=2, **options)

    grid = gl.read(expansion_network(1, snapshots=24)).update("generators", min_output=0)
    grid = grid.update("storage_units", fixed_state=np.nan)
    monkeypatch.setattr(Kernel, "solve", stalling)
    monkeypatch.setattr("gridlayers.expansion.recourse._LARGE", 0)
    path, stall = tmp_path / "run.json", lambda: pending.append(gl.Status.FAILED)
    unbroken = run(3, stall)
    run(3, lambda: signal.default_int_handler(signal.SIGINT, None), checkpoint=path)
    resumed = run(1, stall, checkpoint=path)
    assert np.isinf(unbroken.history[2]) and resumed.history == unbroken.history


@pytest.mark.parametrize("method", ["cuts", "gradient"])
def test_the_time_limit_stops_a_run_that_can_then_go_on(tmp_path, monkeypatch, method):
    grid, options = screening(shed_cost=None), {"method": method, "checkpoint": tmp_path / "run"}
    ticks = iter(range(10_000))
    with monkeypatch.context() as patched:
        patched.setattr(
            "gridlayers.problem.ranks.Ranks.past", lambda _, t: t < np.inf and next(ticks) >= 2
        )
        plan = gl.plan(grid, COST, time_limit=60, **options)
    assert (plan.stop_reason, len(plan.history)) == ("time limit", 2)
    assert plan.objective > SCREENING_OPTIMUM and plan.shed == 0
    assert gl.plan(grid, COST, **options).objective == pytest.approx(SCREENING_OPTIMUM, rel=1e-4)
    assert gl.plan(screening(), COST, method=method, time_limit=1e-9).stop_reason == "time limit"


def test_the_plan_is_no_worse_than_its_start_and_shows_progress(capsys):
    plan = by_cuts(screening(), COST, steps=1, start={"generators": [80, 20]})
    assert plan.objective == pytest.approx(SCREENING_OPTIMUM)
    by_cuts(screening(), COST, progress=True)
    assert "bound 3,050.0" in capsys.readouterr().err
