import numpy as np
import pytest

import gridlayers as gl
from gridlayers.expansion import cut_prices
from gridlayers.expansion.convex import exactly_convex
from gridlayers.expansion.recourse import Recourse
from gridlayers.planners.certificate import Certificate
from gridlayers.planners.cuts import CutsPlanner
from gridlayers.problem import files
from gridlayers.problem.problem import Problem
from tests.expansion.random_problems import random_case
from tests.planners.grids import screening
from tests.sweeps import sweep

COST = gl.CostLoss()


def begun(grid, loss=COST, scenarios=None, gap=None):
    problem = Problem(grid, loss, scenarios)
    certificate = Certificate(problem, False, gap, np.inf)
    planner = CutsPlanner(Recourse(exactly_convex(problem)), certificate, None, None)
    planner.begin(problem.decisions.start)
    return planner


def finished(planner):
    while planner.reason is None:
        planner.advance()
    return planner


def peak(**options):
    gas = gl.Generators("gas", bus="a", marginal_cost=50, extendable=True, capital_cost=200)
    town = gl.Loads("town", bus="a", demand=[[60], [100]])
    return gl.Grid(["a"], generators=gas, loads=town, **options)


@pytest.mark.parametrize("shed_cost", [500, None])
def test_the_peak_hour_pays_for_the_plant(shed_cost):
    found = finished(begun(peak(shed_cost=shed_cost))).multipliers()
    assert found.scenarios["price"].ravel() == pytest.approx([50, 250], rel=1e-5)


def test_the_tail_of_a_cvar_carries_all_the_weight():
    # Only the peak hour counts, twice over: its fuel is 100, and the plant still needs its 200.
    found = finished(begun(peak(), gl.CVaRLoss(COST, 0.5))).multipliers()
    assert found.scenarios["price"].ravel() == pytest.approx([0, 300], abs=1e-2)


def test_a_limit_on_capacity_earns_the_scarcity_rent():
    # A MW more would save 450 $/MWh in one hour of two, and cost 100 $/h.
    grid = peak(shed_cost=500).add(gl.CapacityLimit("site", {"generators": {"gas": 1}}, maximum=80))
    found = finished(begun(grid)).multipliers()
    per_mw = found.limits @ Problem(grid, COST).decisions.limits.normals
    assert per_mw == pytest.approx([125], rel=1e-5)
    assert found.scenarios["price"].ravel() == pytest.approx([50, 500], rel=1e-5)


def test_the_carbon_price_makes_coal_and_gas_break_even():
    # Coal runs in all hours. It saves 50 $/MWh for 20 $/h more, and emits 0.6 t/MWh more.
    found = finished(begun(screening(shed_cost=None, emissions_cap=172))).multipliers()
    assert found.scenarios["emissions_cap"] == pytest.approx([30 / 0.6], rel=1e-4)


def assert_plants_break_even(case, planner):
    """No plant could profit by growing, and together they lose no more than the gap."""
    grid, plants, snapshots = case.grid, case.grid.generators, case.grid.snapshots
    price = planner.multipliers().scenarios["price"].reshape(len(snapshots), -1)
    weight = snapshots.weight * snapshots.probability
    margin = price[:, grid.buses.index(plants.bus)] - plants.marginal_cost
    earned = np.maximum(margin * plants.availability, margin * plants.min_output)
    profit = weight @ earned / weight.sum() - plants.capital_cost / grid.hours
    built = planner.best.sizes.numpy()[: plants.extendable.sum()]
    profit, low, high = (v[plants.extendable] for v in (profit, plants.lower, plants.upper))
    assert (profit[np.isinf(high)] <= 1e-6 * np.abs(price).max()).all()
    forgone = np.where(np.isinf(high), 0, high - built) @ profit.clip(0)
    assert (built - low) @ (-profit).clip(0) + forgone <= 2e-4 * case.size
    assert (built > low + 1e-3 * built.max()).any()


FEATURES = ["seasonal", "no_shedding", "must_run", "free_lines", "mixed_scales"]


@pytest.mark.parametrize(("seed", "feature"), sweep([(s, f) for s in range(4) for f in FEATURES]))
def test_plants_recover_their_cost(seed, feature):
    case = random_case(seed, feature)
    assert_plants_break_even(case, finished(begun(case.grid, COST, case.scenarios, 1e-4)))


def test_old_multipliers_are_dropped_when_memory_is_short(monkeypatch):
    case = random_case(1, "seasonal")
    each_pass = len(case.grid.snapshots) * len(case.grid.buses)

    def with_room_for(passes):
        monkeypatch.setattr(cut_prices, "_MOST_KEPT", passes * each_pass)
        planner = finished(begun(case.grid, COST, case.scenarios, 1e-6))
        assert len(planner.history) > passes and planner._prices._size <= passes * each_pass
        return planner

    # A proof takes up to one cut more than there are assets.
    assets = len(Problem(case.grid, COST).decisions)
    assert_plants_break_even(case, with_room_for(2 * assets))
    assert with_room_for(2).multipliers() is None


def reloaded(planner, path, without=()):
    files.write(path, "checkpoint", planner.state_dict())
    state, fresh = files.read(path, "checkpoint")[1], begun(peak())
    fresh.load_state_dict({key: state[key] for key in state if key not in without})
    return fresh


def test_checkpoints_keep_the_multipliers(tmp_path, monkeypatch):
    planner, path = begun(peak()), tmp_path / "run.json"
    assert planner.multipliers() is None
    for _ in range(3):
        planner.advance()
    planner = finished(reloaded(planner, path))
    assert reloaded(planner, path, without=["prices"]).multipliers() is None
    monkeypatch.setattr(cut_prices, "_MOST_SAVED", 1)  # Then only their aggregate is written.
    for each in (planner, reloaded(planner, path)):
        assert each.multipliers().scenarios["price"].ravel() == pytest.approx([50, 250], rel=1e-5)
