import numpy as np
import pytest
import torch
from pytest import approx

import gridlayers as gl
from gridlayers.losses.algebra import terms
from tests.layer.grids import two_buses
from tests.planners.grids import dispatched, two_towns

# Hour by hour, coal makes 60, 80, 70, 60 MW and gas 45, 25, 5, 200; the last hour sheds 45.
COST = np.array([4350, 3350, 1750, 37700])
EMISSIONS = np.array([78, 90, 72, 140])
EAST_PRICE = np.array([70, 70, 70, 500])
WEIGHT = np.array([1.0, 2.0, 4.0, 1.0])
HAND = {
    gl.CostLoss(): COST,
    gl.EmissionsLoss(): EMISSIONS,
    gl.ShedLoss(): np.array([0, 0, 0, 45]),
    gl.ProfitLoss(["wind", "gas"]): -(5 * EAST_PRICE + [0, 0, 0, 430 * 200]),
    gl.PaymentLoss(): 20 * np.array([10, 30, 20, 10]) + EAST_PRICE * [100, 80, 60, 255],
    gl.PaymentLoss("w"): 20 * np.array([10, 30, 20, 10]),
}


def near(value):
    return pytest.approx(value, rel=1e-5, abs=1e-4)


@pytest.fixture(scope="module")
def weighted():
    return two_towns(snapshots=gl.Snapshots(range(4), weight=WEIGHT))


@pytest.fixture(scope="module")
def hours(weighted):
    return dispatched(weighted)


@pytest.mark.parametrize("periods", [1, 2, 4])
def test_losses_are_means_over_the_hours_that_snapshots_stand_for(weighted, periods):
    dispatch = dispatched(weighted, periods)
    for loss, values in HAND.items():
        assert loss(dispatch).item() == near(np.average(values, weights=WEIGHT))


def test_unbatched_dispatches_average_to_the_whole(weighted):
    layer = gl.DispatchLayer(weighted)
    alone = [layer(item) for item in gl.ScenarioDataset(weighted)]
    for loss, values in HAND.items():
        assert np.mean([loss(d).item() for d in alone]) == near(np.average(values, weights=WEIGHT))
    assert gl.CVaRLoss(gl.CostLoss())(alone[2]).item() == near(COST[2])
    assert gl.InequityLoss(["west", "east"])(alone[0]).item() == near(50 * 0.5)


def test_unsolved_scenarios_do_not_count_as_free():
    grid = two_towns(shed_cost=None)
    layer, scenarios = gl.DispatchLayer(grid, on_failure="mask"), gl.ScenarioDataset(grid)
    dispatch = layer(scenarios.batch())
    assert gl.CostLoss()(dispatch).item() == near(COST[:3].mean())
    assert gl.CVaRLoss(-gl.CostLoss(), 0.9)(dispatch).item() == near(-COST[2])
    with pytest.warns(gl.GridWarning, match="no scenario"):
        assert gl.CostLoss()(layer(scenarios.batch([3]))) == 0


def test_losses_combine_like_numbers(hours):
    cost, emissions = gl.CostLoss(), gl.EmissionsLoss()
    c, e = cost(hours).item(), emissions(hours).item()

    def per_scenario(dispatch):
        return dispatch.emissions

    for loss, expected in [
        (sum([cost, np.float64(400) * emissions]), c + 400 * e),
        ((cost - emissions) / 4, (c - e) / 4),
        (per_scenario - cost * torch.tensor(2.0), e - 2 * c),
        (-cost + (lambda d: d.cost.max()), COST.max() - c),
    ]:
        assert loss(hours).item() == near(expected)
    assert terms(2 * (cost - emissions / 4) + 0 * cost) == [(2, cost), (-0.5, emissions)]
    assert repr(cost + 400 * emissions) == "CostLoss() + 400 * EmissionsLoss()"


def test_a_weight_can_be_learned(hours):
    loss = gl.CostLoss() + torch.nn.Parameter(torch.tensor(3.0)) * gl.EmissionsLoss()
    loss(hours).backward()
    (price,) = loss.parameters()
    assert price.grad.item() == near(np.average(EMISSIONS, weights=WEIGHT))


def test_a_subclass_needs_only_its_value_per_scenario(hours):
    class Loading(gl.Loss):
        def per_scenario(self, dispatch):
            return dispatch.flow.abs().mean((-2, -1))

    assert (2 * Loading())(hours).item() == near(100)


@pytest.mark.parametrize("level", [0, 0.5, 0.8, 0.99])
@pytest.mark.parametrize("inner", [gl.CostLoss(), lambda d: (d.weight * d.cost).mean()])
def test_cvar_is_the_least_value_of_rockafellar_and_uryasevs_formula(hours, inner, level):
    formula = [t + np.average((COST - t).clip(0), weights=WEIGHT) / (1 - level) for t in COST]
    assert gl.CVaRLoss(inner, level)(hours).item() == near(min(formula))


def test_inequity_compares_demand_weighted_prices(weighted):
    east = np.average(EAST_PRICE, weights=WEIGHT * [100, 80, 60, 300])
    loss = gl.InequityLoss({"rich": ["west"], "poor": ["east"]})
    assert loss(dispatched(weighted, 4)).item() == near(east - 20)
    idle = weighted.update("loads", "e", active=False).update("loads", "w", demand=300)
    assert loss(dispatched(idle)).item() == near(500 - 70)


def test_contracts_settle_against_the_market(hours):
    hedged = gl.ProfitLoss("wind", contracts=gl.Contract(price=40, generator="wind"))
    assert hedged.per_scenario(hours).tolist() == near([-200] * 4)
    contracts = [
        gl.Contract(price=30, power=10, bus="west"),
        gl.Contract(price=40, generator="wind", share=0.4, bus="west"),
    ]
    expected = 5 * EAST_PRICE + 10 * (30 - 20) + 2 * (40 - 20)
    assert gl.ProfitLoss("wind", contracts=contracts).per_scenario(hours).numpy() == near(-expected)


def test_all_profits_on_one_bus_are_the_payments_less_the_cost():
    storage = {"bus": "x", "capacity": 10, "marginal_cost": 1, "holding_cost": 0.2}
    grid = gl.Grid(
        ["x"],
        loads=gl.Loads("load", bus="x", demand=[20.0, 120, 30, 90]),
        generators=gl.Generators(
            ["a", "b"],
            bus="x",
            capacity=100,
            marginal_cost=[5, 30],
            quadratic_cost=0.1,
            fixed_cost=7,
            cost_breaks=[[50], [5]],
            cost_steps=[[9], [4]],
        ),
        storage_units=gl.StorageUnits(
            "dam", **storage, charge_efficiency=0.9, inflow=[30.0, 0, 0, 0], spill_cost=2
        ),
        stores=gl.Stores("tank", **storage, quadratic_cost=0.01),
    )
    dispatch = dispatched(grid, 4)
    profit = -gl.ProfitLoss(["a", "b"], storage_units="dam", stores="tank")(dispatch)
    assert dispatch.values["spill"].max() > 1 and dispatch.store_power.max() > 1
    assert profit.item() == near((gl.PaymentLoss() - gl.CostLoss())(dispatch).item())


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: gl.ProfitLoss([]), "name the generators"),
        (lambda: gl.ProfitLoss(["gas", "gas"]), "more than once"),
        (lambda: gl.ProfitLoss("oil"), "no generator named 'oil'"),
        (lambda: gl.ProfitLoss("gas", contracts=gl.Contract(price=1, generator="wind")), "owned"),
        (lambda: gl.Contract(price=1, power=5), "either power and bus"),
        (lambda: gl.Contract(price=np.nan, generator="gas"), "finite"),
        (lambda: gl.InequityLoss([["west"]]), "two or more"),
        (lambda: gl.InequityLoss(["west", "north"]), "no bus named 'north'"),
        (lambda: gl.CVaRLoss(gl.CostLoss(), 1), "below 1"),
        (lambda: gl.CVaRLoss(gl.CVaRLoss(gl.CostLoss())), "set of scenarios"),
        (lambda: gl.CostLoss() * np.inf, "finite number"),
        (lambda: gl.CostLoss() + gl.ShedLoss, r"write ShedLoss\(\)"),
        (lambda: gl.CostLoss() + (lambda d: d.price), r"gave \[4, 1, 2\]"),
    ],
)
def test_bad_losses_are_refused(hours, make, message):
    with pytest.raises(gl.GridError, match=message):
        make()(hours)


def test_profit_takes_true_costs_that_differ_from_the_bids():
    layer = gl.DispatchLayer(two_buses())
    bid = torch.tensor([[20.0, 60.0]], dtype=torch.float64, requires_grad=True)
    truth = torch.nn.Parameter(torch.tensor([50.0, 15.0]))
    result = layer({"marginal_cost": bid})
    loss = gl.ProfitLoss(["gas", "coal"], marginal_cost=truth)
    loss(result).backward()
    assert -loss(result).item() == approx(50 * (60 - 50) + 100 * (20 - 15), rel=1e-4)
    assert bid.grad[0].tolist() == approx([-100, -50], rel=1e-4)
    assert truth.grad.tolist() == approx([50, 100], rel=1e-4)
    assert -gl.ProfitLoss("gas", marginal_cost=45)(result).item() == approx(750, rel=1e-4)
    with pytest.raises(gl.GridError, match="each of 1 assets"):
        gl.ProfitLoss("gas", marginal_cost=[1, 2])


def test_profit_and_payment_follow_the_attributes_in_the_batch():
    layer = gl.DispatchLayer(two_buses(), inputs=["fixed_cost", "active", "load_active"])
    batch = {"fixed_cost": [0, 7], "active": [[1, 1], [1, 0]], "load_active": [[1], [0]]}
    result = layer(batch)
    assert gl.ProfitLoss("gas").per_scenario(result).tolist() == approx([7, 0], abs=0.05)
    assert gl.PaymentLoss().per_scenario(result).tolist() == approx([7500, 0], abs=0.05)
