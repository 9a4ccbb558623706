"""The joint method against hand calculations, a linear program of the tests' own, and PyPSA."""

import dataclasses
import json
from functools import partial

import cvxpy as cp
import numpy as np
import pytest
from pytest import approx

import gridlayers as gl
from gridlayers.expansion import joint
from tests.expansion import random_problems
from tests.expansion.random_problems import FEATURES, random_case
from tests.layer.coupled import town
from tests.layer.test_security import twin
from tests.planners.grids import DEMAND, SCREENING_OPTIMUM, screening, set_battery, two_towns
from tests.planners.networks import FIXED_LINES, expansion_network, optimum
from tests.planners.test_security import free_lines, meshed
from tests.sweeps import sweep

pytestmark = pytest.mark.filterwarnings("ignore:the plan leaves:gridlayers.GridWarning")
COST = gl.CostLoss()
jointly = partial(gl.plan, loss=COST, method="joint")


def assert_optimal(plan, best, gap=1e-5):
    assert (plan.method, plan.stop_reason, plan.assumptions) == ("joint", "gap", ())
    assert plan.lower_bound <= best + 1e-7 * (abs(best) + 1)
    assert plan.objective == approx(best, rel=gap, abs=1e-3)
    assert plan.lower_bound == approx(best, rel=gap, abs=1e-3)


def as_if_large(monkeypatch):
    monkeypatch.setattr(joint, "_LARGE", 0)
    monkeypatch.setattr("gridlayers.planners.joint._BRIEF", 0)
    monkeypatch.setattr("gc.collect", lambda: 0)  # It would take longer than all the rest.


def whole(grid):
    return gl.ScenarioDataset(grid, len(grid.snapshots))


@pytest.mark.parametrize("feature", FEATURES)
def test_each_feature_agrees_with_a_linear_program(feature):
    case = random_case(0, feature)
    random_problems.assert_proved(case, case.plan(method="joint"))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(150, 300))
def test_mixed_features_agree_with_a_linear_program(seed):
    case = random_case(seed)
    random_problems.assert_proved(case, case.plan(method="joint"))


def wind_and_a_curved_plant():
    plants = gl.Generators(
        ["plant", "wind"], bus="a", capacity=[np.inf, 0], quadratic_cost=[0.5, 0],
        extendable=[False, True], capital_cost=20,
    )  # fmt: skip
    return gl.Grid(["a"], loads=gl.Loads("l", bus="a", demand=100), generators=plants)


def slow_base():
    """Base load can move by a quarter of its size, and peak load is dear."""
    grid = screening([100.0, 40.0]).update("generators", "base", ramp_down=0.25)
    return grid.update("generators", "base", max_capacity=80, min_capacity=80, capacity=80)


BY_HAND = {
    "screening curves": (screening, SCREENING_OPTIMUM),
    "no shedding": (lambda: screening(shed_cost=None), SCREENING_OPTIMUM),
    "one snapshot": (lambda: screening([70.0]), 35 * 70),
    "no load": (lambda: screening([0.0, 0.0], shed_cost=None), 0),
    "a set state of charge": (set_battery, 610_000 / 3),
    "an emissions cap": (
        lambda: screening(shed_cost=None, emissions_cap=172),
        25 * 25 + 5 * 75 + (10 * 100 + 60 * 180) / 4,
    ),
    "a cap of zero": (lambda: screening(emissions_cap=0), 500 * 70),
    "a fixed plant with a quadratic cost": (wind_and_a_curved_plant, 20 * 80 + 0.5 * 20**2),
    # Its marginal cost of 25 + 10 + k meets the peak plant's 65 at 30 MW.
    "a free plant with a quadratic cost": (
        lambda: screening([100.0]).update("generators", "base", quadratic_cost=0.5),
        35 * 30 + 0.5 * 30**2 + 65 * 70,
    ),
    "a ramp": (slow_base, 5 * 40 + (10 * 100 + 60 * 40) / 2),
    "an asset that costs nothing": (
        lambda: screening().update("generators", "base", capital_cost=0),
        10 * 70,
    ),
    "nothing costs anything": (
        lambda: screening(shed_cost=None).update("generators", capital_cost=0, marginal_cost=0),
        0,
    ),
    "a negative marginal cost": (
        lambda: screening().update("generators", "base", marginal_cost=-50),
        25 * 100 - 50 * 70,
    ),
    "a subsidy for building": (
        lambda: screening().update("generators", "base", capital_cost=-4, max_capacity=300),
        -300 + 10 * 70,
    ),
    "no room to grow": (
        lambda: screening().update(
            "generators", "base", min_capacity=50, max_capacity=50, capacity=50
        ),
        5 * 50 + (10 * 190 + 60 * 90) / 4,
    ),
    "an unlimited plant": (
        lambda: screening().update("generators", "peak", capacity=np.inf, extendable=False),
        25 * 60 + (10 * 220 + 60 * 60) / 4,
    ),
    "plants that must follow their size": (
        lambda: screening([70.0] * 3, shed_cost=None).update("generators", min_output=1),
        35 * 70,
    ),
    "plants that never run": (lambda: screening().update("generators", availability=0), 500 * 70),
    "an island with nothing on it": (
        lambda: screening().add(gl.Buses("isle"), gl.Generators("x", bus="isle", extendable=True)),
        SCREENING_OPTIMUM,
    ),
}


@pytest.mark.parametrize("name", BY_HAND)
def test_by_hand(name):
    make, best = BY_HAND[name]
    assert_optimal(jointly(make()), best)


def test_what_costs_nothing_is_built_only_as_far_as_it_is_used():
    plan = jointly(screening().update("generators", "base", capital_cost=0))
    assert plan.capacities["generators"].tolist() == approx([100, 0], rel=0.02, abs=1e-3)


def test_the_cvar_of_cost():
    plan = jointly(screening(np.arange(20.0, 140, 10)), loss=gl.CVaRLoss(COST, 0.75))
    assert_optimal(plan, 25 * 120 + 5 * 10 + (10 * 350 + 600) / 3)


@pytest.mark.parametrize("seed", sweep([11, *range(11), *range(12, 40)]))
def test_the_threshold_of_a_cvar_does_not_run_away(seed):
    case = random_case(seed, "cvar", "seasonal")
    random_problems.assert_proved(case, case.plan(method="joint"))


def test_a_free_line_on_no_loop():
    grid = two_towns(shed_cost=1e3).update("lines", extendable=True, capital_cost=4 * 30)
    plan = jointly(grid.update("loads", "e", demand=[100, 85, 65, 205]))
    assert plan.capacities["lines"].item() == approx(80, abs=0.01)


def test_coupled_sectors_agree_with_the_cuts():
    grid = town().update("links", capacity=0, extendable=True, capital_cost=[3, 1])
    assert_optimal(jointly(grid), gl.plan(grid, COST, method="cuts").objective)


@pytest.mark.parametrize("snapshots", sweep([7, 2, 3, 5, 13, 25, 49, 101]))
def test_any_length_of_horizon_agrees_with_pypsa(snapshots):
    network = expansion_network(4, snapshots)
    network.generators.loc["gas a", ["ramp_limit_up", "ramp_limit_down"]] = 0.1, 0.2
    assert_optimal(jointly(gl.read(network, shed_cost=None)), optimum(network))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(30))
def test_random_networks_agree_with_pypsa(seed):
    network = expansion_network(seed)
    grid, best = gl.read(network, shed_cost=None), optimum(network)
    if np.isinf(best):
        with pytest.raises(gl.DispatchError, match="a checked certificate"):
            jointly(grid)
    else:
        assert_optimal(jointly(grid), best, 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        *("electric-vehicle", "europe-6", "chp", "power-to-gas", "model-energy"),
        *("carbon-management", "europe-20", "methanol", "stochastic", "three-periods"),
    ],
)
def test_public_networks_reach_pypsas_optimum(data, name):
    best = json.loads((data / "planning/optima.json").read_text())[f"{name}.nc"]["optimum"]
    plan = jointly(gl.read(data / f"planning/{name}.nc", shed_cost=None), expand=FIXED_LINES)
    assert plan.lower_bound <= best + 1e-4 <= plan.objective * (1 + 1e-6)  # given to four decimals
    assert plan.gap <= 1e-3 and plan.stop_reason == "gap"


@pytest.mark.parametrize(
    ("name", "best"), sweep([("storage-hvdc", 407_514.2), ("europe-6", 236_020.1)])
)
def test_free_lines_of_fixed_reactance_reach_pypsas_optimum(data, name, best):
    path = next(data.rglob(f"{name}.nc"))
    plan = gl.plan(gl.read(path, shed_cost=None, fixed_reactance=True), COST)
    assert plan.lower_bound - 0.05 <= best <= plan.objective * (1 + 1e-6) and plan.gap <= 1e-3


@pytest.mark.parametrize("shed_cost", [500.0, None])
def test_secure_lines_of_fixed_reactance_are_both_doubled(shed_cost):
    grid = free_lines(twin(capacity=[60, 70], reference_capacity=np.inf))
    plan = jointly(grid.update("generators", "gas", capacity=20).replace(shed_cost=shed_cost))
    assert_optimal(plan, 3000 + 8 * 170)


@pytest.mark.filterwarnings("ignore::gridlayers.GridWarning")
@pytest.mark.parametrize(
    ("seed", "found"),
    sweep([(s, found) for s in range(4) for found in ("at the end", "early", "by the layer")]),
)
def test_outages_count_however_late_they_are_found(monkeypatch, seed, found):
    grid = free_lines(meshed(seed).update("lines", reference_capacity=np.inf))
    best = gl.plan(grid, COST, method="cuts").objective
    if found == "at the end":
        monkeypatch.setattr(joint, "_SCREENING_GAP", 0.0)
    if found == "by the layer":
        monkeypatch.setattr(joint.JointMethod, "_screen", lambda _: None)
    monkeypatch.setattr("gc.collect", lambda: 0)
    monkeypatch.setattr(joint, "_LARGE", 0)  # So that the start finds none.
    assert_optimal(jointly(grid), best)
    assert best > 1.001 * jointly(grid.update("lines", contingency=False)).objective


def base(model):
    return model.expressions["generation"][:, 0]


def limit(model):
    model.constrain("limit", base(model) <= 50)


def peak_charge(model):
    peak = cp.Variable(name="peak")
    model.constrain("peak", base(model) <= peak)
    model.add_cost(10 * peak * np.ones(model.periods))


def budget(model):
    model.constrain("budget", cp.sum(base(model)) <= 100)


def flexible(model):
    draw = cp.Variable(model.periods, name="draw", nonneg=True)
    model.constrain("energy", cp.sum(draw) == 60)
    model.inject("town", -draw)


def reserve(model):
    model.constrain("reserve", cp.sum(model.capacity("generators")) >= 130)


def alternating(model):
    model.constrain("alternating", base(model)[:2] == base(model)[2:])


def smooth(model):
    bought = cp.Variable(model.periods, name="bought")
    model.inject("town", bought)
    model.add_cost(cp.square(bought) + 20 * cp.abs(bought))


def with_cvxpy(device):
    """The screening problem and a device, written out."""
    size, output = cp.Variable(2), cp.Variable((4, 2), nonneg=True)
    rows, costs, supply = [output <= cp.vstack([size] * 4)], [output @ [10, 60]], []

    class Model:
        periods, expressions = 4, {"generation": output}
        constrain = staticmethod(lambda _, row: rows.append(row))
        inject = staticmethod(lambda _, power: supply.append(power))
        add_cost, capacity = costs.append, staticmethod(lambda _: size)

    device(Model)
    rows.append(cp.sum(output, axis=1) + sum(supply) == np.array(DEMAND))
    objective = cp.Minimize(size @ [25, 5] + cp.sum(sum(costs)) / 4)
    return cp.Problem(objective, rows).solve(cp.CLARABEL)


@pytest.mark.parametrize(
    "device", [limit, peak_charge, budget, flexible, reserve, alternating, smooth]
)
def test_linear_devices_agree_with_the_problem_written_out(device):
    grid = screening(shed_cost=None)
    assert_optimal(jointly(grid, scenarios=whole(grid), devices=[device]), with_cvxpy(device))


def test_each_scenario_has_a_peak_of_its_own():
    grid = screening(DEMAND + tuple(np.divide(DEMAND, 2)))
    options = {"scenarios": gl.ScenarioDataset(grid, 4), "devices": [peak_charge]}
    assert_optimal(
        jointly(grid, **options), gl.plan(grid, COST, method="cuts", **options).objective
    )


def refusal(grid, error=gl.DispatchError, **options):
    with pytest.raises(error) as raised:
        jointly(grid, **options)
    return str(raised.value)


def firm(**options):
    return screening(shed_cost=None, **options)


INFEASIBLE = {
    "max_capacity of generator 'base'": lambda: firm().update("generators", max_capacity=45),
    "emissions": lambda: firm(emissions_cap=50),
    "the limit 'sites": lambda: firm().add(
        gl.CapacityLimit("sites", {"generators": {"base": 1, "peak": 1}}, maximum=90)
    ),
    "least capacity of generator 'base'": lambda: firm().update(
        "generators", "base", min_capacity=90, min_output=0.5
    ),
    "isle": lambda: firm().add(gl.Buses("isle"), gl.Loads("hut", bus="isle", demand=1)),
    "town": lambda: firm().update("generators", availability=np.array([[1.0, 1, 0, 1]] * 2).T),
    "max_energy": lambda: firm().update("generators", max_energy=100),
    "fixed state of charge": lambda: set_battery().update("storage_units", max_capacity=10),
    "ramp": lambda: firm().update("generators", ramp_down=0),
}


@pytest.mark.parametrize("cause", INFEASIBLE)
def test_an_infeasible_problem_is_told_its_cause(cause):
    message = refusal(INFEASIBLE[cause]())
    assert "a checked certificate" in message and cause in message


@pytest.mark.parametrize("seed", sweep(range(1, 60), 2))
def test_random_shortages_are_proved_or_planned(seed):
    """Most assets have no maximum, so a trace of a slope on any of them would void the proof."""
    case, random = random_case(seed), np.random.default_rng(seed)
    grid, snapshots = case.grid.replace(shed_cost=None), case.grid.snapshots
    plants, demand = (
        {"generators": dict.fromkeys(grid.generators.name, 1)},
        grid.loads.demand.sum(1),
    )
    if seed % 2:
        energy = (snapshots.weight * snapshots.years) @ demand / max(len(grid.outcomes), 1)
        short = gl.EnergyLimit("all", plants, maximum=random.uniform(0.3, 1.2) * energy)
    else:
        most = max(random.uniform(0.5, 1) * demand.max(), 1.01 * grid.generators.capacity.sum())
        short = gl.CapacityLimit("all", plants, maximum=most)
    case = dataclasses.replace(case, grid=grid.add(short))
    reserve = [limit.minimum for limit in grid.limits if limit.name == "reserve"]
    if not seed % 2 and sum(reserve) + grid.generators.lower.sum() > short.maximum:
        with pytest.raises(gl.GridError, match="keep to all of the grid's limits"):
            case.plan(method="joint")  # They contradict each other, whatever the dispatch.
    elif np.isinf(case.optimum):
        with pytest.raises(gl.DispatchError, match="a checked certificate"):
            case.plan(method="joint")
    else:
        random_problems.assert_proved(case, case.plan(method="joint"))


def test_what_earns_without_end_is_named():
    buyer = gl.Generators("buyer", bus="town", capacity=np.inf, min_output=-1, marginal_cost=90)
    assert "without end as generator" in refusal(screening().add(buyer), gl.GridError)
    subsidised = screening().update("generators", "peak", capital_cost=-1)
    assert "'peak'" in refusal(subsidised, gl.GridError)
    seller = gl.Generators("seller", bus="town", capacity=np.inf, marginal_cost=80)
    buyer = gl.Generators(
        "buyer", bus="town", capacity=np.inf, min_output=-1, availability=0, marginal_cost=90
    )
    endless = screening().update("generators", max_capacity=10).add(buyer, seller)
    assert "'generation' grows, whatever is built" in refusal(endless, gl.GridError)
