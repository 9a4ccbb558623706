import copy
import pickle

import cvxpy as cp
import numpy as np
import pytest
import torch

import gridlayers as gl
from tests.planners.grids import screening

COST = gl.CostLoss()
# Serving all 100 MW with peakers takes 500 of the 1,500 $/h. The rest turns 50 MW into base load.
BUDGET = gl.CapacityLimit("budget", "capital_cost", maximum=4 * 1500, added=True)
UNDER_BUDGET = 1500 + (10 * 190 + 60 * 90) / 4


@pytest.mark.parametrize("method", ["cuts", "gradient"])
@pytest.mark.parametrize(
    ("limit", "sizes"),
    [
        (BUDGET, [50, 50]),
        (gl.CapacityLimit("coal", {"generators": {"base": 1}}, maximum=0), [0, 100]),
        (gl.CapacityLimit("reserve", {"generators": 1}, minimum=130), [80, 50]),
        (gl.CapacityLimit("alike", {"generators": [1, -1]}, minimum=0, maximum=0), [60, 60]),
    ],
    ids=lambda each: getattr(each, "name", ""),
)
def test_both_methods_plan_within_a_limit(method, limit, sizes):
    plan = gl.plan(screening().add(limit), COST, method=method)
    assert plan.capacities["generators"].tolist() == pytest.approx(sizes, abs=0.1)
    if limit is BUDGET:
        assert plan.objective == pytest.approx(UNDER_BUDGET, rel=1e-4)
        assert plan.investment_cost <= 1500 * (1 + 1e-6)
    if method == "cuts":
        assert (1 - 1e-4) * plan.objective < plan.lower_bound <= plan.objective


def test_minibatches_and_other_losses_keep_to_it_too():
    loss = COST - 10 * gl.EmissionsLoss()  # which only favours base load more
    plan = gl.plan(screening().add(BUDGET), loss, batch_size=2, steps=150)
    assert plan.investment_cost <= 1500 * (1 + 1e-6)
    assert plan.capacities["generators"].tolist() == pytest.approx([50, 50], abs=3)


@pytest.mark.parametrize("seed", range(3))
def test_clamping_is_the_projection(seed):
    random, grid = np.random.default_rng(seed), gl.cases.synthetic(buses=6, days=1)
    weights = [{k: random.uniform(0, 1, len(t)) for k, t in grid.assets.items()} for _ in "ab"]
    grid = grid.add(
        gl.CapacityLimit("most", weights[0], maximum=200, added=True),
        gl.CapacityLimit("least", weights[1], minimum=250, added=True),
    )
    capacities = pickle.loads(pickle.dumps(gl.Capacities(grid)))
    for parameter in capacities.parameters():
        parameter.data = torch.tensor(random.normal(0.2, 0.5, parameter.shape))
    wanted = torch.cat(list(capacities.parameters())).detach().numpy().copy()
    capacities.clamp_()

    boxes = [box for box in capacities.children() if box.change is not None]
    scale, lower, upper, start = (
        np.concatenate([getattr(box, name) for box in boxes])
        for name in ("scale", "lower", "upper", "origin")
    )
    rows = [np.concatenate([w[k][t.expandable] for k, t in grid.assets.items()]) for w in weights]
    added = cp.multiply(scale, x := cp.Variable(len(wanted)))
    box = [start + added >= lower, start + added <= upper]
    limits = [rows[0] @ added <= 200, rows[1] @ added >= 250]
    cp.Problem(cp.Minimize(cp.sum_squares(x - wanted)), box + limits).solve("CLARABEL")
    assert torch.cat(list(capacities.parameters())).tolist() == pytest.approx(x.value, abs=1e-4)


@pytest.mark.parametrize("told", [True, False])
def test_a_hand_written_loop_keeps_to_a_limit_and_with_its_optimiser_finds_the_optimum(told):
    # Wind saves 100 - k per MW at one bus and three times that at the other: equal at 25 and 75.
    buses = ["a", "b"]
    grid = gl.Grid(
        buses,
        loads=gl.Loads(buses, bus=buses, demand=100),
        generators=gl.Generators(buses, bus=buses, capacity=100, quadratic_cost=[0.5, 1.5]),
    ).add(gl.Generators(["wind a", "wind b"], bus=buses, extendable=True))
    grid = grid.add(gl.CapacityLimit("wind", {"generators": [0, 0, 1, 1]}, maximum=100))
    layer, capacities = gl.DispatchLayer(grid), gl.Capacities(grid)
    optimizer = torch.optim.Adam(capacities.parameters(), lr=0.05, betas=(0.5, 0.9))
    for _ in range(80):
        optimizer.zero_grad()
        COST(layer({}, capacities())).backward()
        optimizer.step()
        wind = capacities.clamp_(optimizer if told else None)()["generators"][2:]
        assert wind.sum() <= 100 * (1 + 1e-6)
    assert (wind.tolist() == pytest.approx([25, 75], abs=0.5)) == told


def test_limits_survive_edits_and_change_only_their_own_grids_fingerprint():
    limit = gl.CapacityLimit("coal", {"generators": [2, 0]}, maximum=60)
    grid = screening().add(limit)
    assert grid.fingerprint != screening().fingerprint == grid.replace(limits=()).fingerprint
    assert copy.deepcopy(grid).fingerprint == grid.fingerprint
    larger = grid.add(gl.Generators("oil", bus="town", capacity=5, marginal_cost=300))
    assert gl.plan(larger, COST).capacities["generators"][0] == pytest.approx(30)


def test_limits_that_no_plan_can_keep_are_named():
    grid = screening().update("generators", max_capacity=10)
    grid = grid.add(gl.CapacityLimit("reserve", {"generators": 1}, minimum=130))
    for call in (lambda: gl.plan(grid, COST), gl.Capacities(grid).clamp_):
        with pytest.raises(gl.GridError, match=r"no capacities .* 'reserve'"):
            call()
    with pytest.warns(gl.GridWarning, match="'reserve' is broken"):
        gl.Capacities(grid, expand="lines")


@pytest.mark.parametrize(
    ("weights", "ends", "message"),
    [
        ({"generators": 1}, {}, "needs a minimum or a maximum"),
        ({"generators": 1}, {"minimum": 2, "maximum": 1}, "has minimum 2"),
        ({"plants": 1}, {"maximum": 1}, "keys are among generators"),
        ({"generators": {"bass": 1}}, {"maximum": 1}, "no generator named 'bass'"),
        ({"generators": [1, 2, 3]}, {"maximum": 1}, "cannot read its generators"),
        ({"generators": np.nan}, {"maximum": 1}, "is not finite"),
    ],
)
def test_a_bad_limit_is_refused(weights, ends, message):
    with pytest.raises(gl.GridError, match=message):
        screening().add(gl.CapacityLimit("x", weights, **ends))
