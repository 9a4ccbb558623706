"""Long-run prices against hand calculations, finite differences of the optimum, and PyPSA."""

import copy
import dataclasses
import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import gridlayers as gl
from gridlayers.cli import main
from tests.expansion.random_problems import random_case
from tests.expansion.reference import least_objective
from tests.planners.grids import screening
from tests.planners.networks import expansion_network, optimum
from tests.saved.test_saved import FIXTURES
from tests.sweeps import sweep

pytestmark = pytest.mark.filterwarnings("ignore::gridlayers.GridWarning")
COST = gl.CostLoss()
# The peak hour pays for the peak plant. The next sets the rest of base load's 100 $ for a MW.
SCREENING_PRICES = [60 + 20, 10 + 100 - 70, 10, 10]
PLANNERS = {
    "joint": lambda grid, loss=COST, **more: gl.plan(grid, loss, method="joint", **more),
    "cuts": lambda grid, loss=COST, **more: gl.plan(grid, loss, method="cuts", **more),
    "descent": lambda grid, loss=COST, **more: gl.plan(grid, loss, steps=2, **more),
    "ipopt": lambda grid, loss=COST, **more: gl.plan_ipopt(grid, loss, time_limit=2, **more),
}


@pytest.fixture(params=sweep(PLANNERS, 3))
def planner(request):
    if request.param == "ipopt":
        pytest.importorskip("casadi")
    return PLANNERS[request.param]


def test_prices_by_hand_survive_saving_and_pickling(planner, tmp_path):
    plan = planner(screening(snapshots=gl.Snapshots(list("abcd"))))
    plan.save(tmp_path / "plan.json")
    copies = gl.load_plan(tmp_path / "plan.json"), pickle.loads(pickle.dumps(plan))
    for each in (plan, *copies, copy.deepcopy(plan), dataclasses.replace(plan, notes=())):
        prices = each.long_run_prices
        assert (prices.index.tolist(), prices.columns.tolist()) == (list("abcd"), ["town"])
        assert prices["town"].tolist() == approx(SCREENING_PRICES, rel=1e-3)
        assert each.limit_prices.empty


def test_dated_snapshots_keep_their_labels_in_a_file(tmp_path):
    times = pd.date_range("2030-01-01", periods=4, freq="h")
    plan = gl.plan(screening(snapshots=gl.Snapshots(times)), COST)
    plan.save(tmp_path / "plan.json")
    assert gl.load_plan(tmp_path / "plan.json").long_run_prices.equals(plan.long_run_prices)


def test_the_carbon_price_by_hand(planner):
    # A MW of coal for gas in all four hours saves 4 * (50 - 20) $, and emits 4 * 0.6 t more.
    plan = planner(screening(emissions_cap=172))
    assert plan.limit_prices.to_dict() == approx({"emissions_cap": 50}, rel=1e-3)


@pytest.mark.parametrize("periods", [1, 2])
def test_windows_that_share_a_cap_have_one_carbon_price(planner, periods):
    grid = screening([60.0, 60, 80, 80], emissions_cap=172)

    def best(cap):
        capped = grid.replace(emissions_cap=cap)
        return gl.plan(capped, COST, scenarios=gl.ScenarioDataset(capped, periods), method="cuts")

    price = planner(grid, scenarios=gl.ScenarioDataset(grid, periods)).limit_prices.item()
    assert price == approx((best(170).objective - best(174).objective) / 4 * 4, rel=1e-2)


@cache
def eased(seed, features, name, end, by):
    """The optimum, with one end of a limit eased."""
    grid = random_case(seed, "limits", *features).grid
    limits = [copy.copy(limit) for limit in (*grid.energy_limits, *grid.limits)]
    for limit in (each for each in limits if each.name == name):
        object.__setattr__(limit, end, getattr(limit, end) + (by if end == "maximum" else -by))
    count = len(grid.energy_limits)
    return least_objective(grid.replace(energy_limits=limits[:count], limits=limits[count:]))


@pytest.mark.parametrize(
    ("seed", "features"),
    sweep((s, f) for s in range(3) for f in [(), ("periods", "cvar"), ("periods",), ("cvar",)]),
)
def test_limit_prices_are_slopes_of_the_optimum(planner, seed, features):
    case = random_case(seed, "limits", *features)
    options = {"loss": case.loss, "scenarios": case.scenarios}
    prices, snapshots = planner(case.grid, **options).limit_prices, case.grid.snapshots
    hours = (snapshots.weight * snapshots.investment_weight)[: case.scenarios.periods].sum()
    assert sorted(prices.index) == ["carbon max", "mine max", "reserve min", "sites max"]
    for limit in (*case.grid.energy_limits, *case.grid.limits):
        end = "maximum" if np.isfinite(limit.maximum) else "minimum"
        step, price = 0.02 * getattr(limit, end), prices[f"{limit.name} {end[:3]}"]
        price /= hours if limit in case.grid.energy_limits else 1
        saved, lost = (
            sign * (case.optimum - eased(seed, features, limit.name, end, sign * step))
            for sign in (1, -1)
        )
        assert saved - 1e-4 * case.size <= price * step <= lost + 1e-4 * case.size, limit.name


@pytest.mark.parametrize("seed", sweep(range(6)))
def test_a_plant_inside_its_bounds_just_recovers_its_cost(planner, seed):
    case = random_case(seed, "seasonal", "free_lines")
    grid, plants = case.grid, case.grid.generators
    prices = planner(grid, scenarios=case.scenarios).long_run_prices
    sizes = case.plan(method="joint").capacities["generators"].numpy()
    share = grid.snapshots.weight * grid.snapshots.probability
    margin = (prices[list(plants.bus)].to_numpy() - plants.marginal_cost).clip(0)
    earned = share @ (margin * plants.availability) / share.sum()
    cost = plants.capital_cost / grid.snapshots.weight[: case.scenarios.periods].sum()
    inside = (sizes > plants.lower + 0.1) & (sizes < plants.upper - 0.1)
    assert inside.any() and earned[inside] == approx(cost[inside], rel=1e-2)
    assert (earned <= 1.01 * cost)[np.isinf(plants.upper)].all()


@pytest.mark.parametrize("seed", sweep([4, 0, 1, 2], 0))
def test_prices_are_pypsas(seed):
    network = expansion_network(seed, 24)
    grid = gl.read(network, shed_cost=None)
    if np.isfinite(optimum(network)):
        ours, theirs = gl.plan(grid, COST).long_run_prices, network.buses_t.marginal_price
        load = network.loads_t.p_set[list("abc")].to_numpy()
        paid = [(each[list("abc")].to_numpy() * load).sum() for each in (ours, theirs)]
        assert paid[0] == approx(paid[1], rel=1e-4)


def test_plans_without_them_say_why():
    for plan, why in (
        (gl.plan(screening(), COST + gl.EmissionsLoss(), steps=1), "need a convex problem"),
        (gl.load_plan(FIXTURES / "plan-v1.json"), "an earlier version"),
    ):
        for each in (plan, pickle.loads(pickle.dumps(plan))):
            with pytest.raises(gl.GridError, match=why):
                each.long_run_prices  # noqa: B018


@pytest.mark.slow
def test_the_command_line_writes_pypsas_prices(data, tmp_path):
    import pypsa

    path = data / "planning/power-to-gas.nc"
    assert main(["plan", str(path), "--shed-cost", "none", "--out", str(tmp_path)]) == 0
    written, network = (
        pd.read_csv(tmp_path / "long_run_prices.csv", index_col=0),
        pypsa.Network(path),
    )
    network.optimize(include_objective_constant=False, log_to_console=False)
    loaded = network.loads.bus.unique()
    expected = network.buses_t.marginal_price[loaded].mean()
    assert written[loaded].mean().tolist() == approx(expected.tolist(), rel=1e-4)
