"""A market that pays for its emissions."""

import pickle

import cvxpy as cp
import numpy as np
import pytest
import torch
from pytest import approx

import gridlayers as gl
from tests.layer.coupled import pathway, run, town
from tests.layer.grids import dispatch, two_buses, values
from tests.layer.test_inputs import BATCH, GRID


def test_the_price_changes_the_merit_order_and_is_no_part_of_the_cost():
    """Above 50 $/t gas undercuts coal."""
    layer = gl.DispatchLayer(two_buses(), inputs=["emissions_price"])
    result = layer({"emissions_price": [0, 40, 100]})
    assert values(result.generation) == approx([100, 50, 100, 50, 50, 100], rel=1e-5)
    assert values(result.cost) == approx([4500, 4500, 6000], rel=1e-5)
    assert values(result.emissions_payment) == approx([0, 40 * 120, 100 * 90], rel=1e-5)
    assert values(result.price[..., 1]) == approx([50, 66, 120], rel=1e-4)
    assert values(result.asset_payments["generators"][2]) == approx([5000, 4000], rel=1e-5)
    table = result.to_pandas()["scenarios"]
    assert table["emissions_payment"].tolist() == values(result.emissions_payment)

    built = pickle.loads(pickle.dumps(gl.DispatchLayer(two_buses(emissions_price=100))))({})
    built = pickle.loads(pickle.dumps(built.to(torch.float32)))
    assert (built.cost.item(), built.emissions_payment.item()) == approx((6000, 9000), rel=1e-5)


def test_a_grid_without_a_price_pays_nothing_and_keeps_its_fingerprint():
    result = dispatch(grid := two_buses())
    assert values(result.emissions_payment) == [0] and result.asset_payments is None
    assert "emissions_payment" not in result.to_pandas()["scenarios"]
    prints = [grid.replace(emissions_price=price).fingerprint for price in (None, 0, 1, 2)]
    assert prints[:2] == [grid.fingerprint] * 2 and len(set(prints)) == 3


def test_bad_prices_are_refused_or_masked():
    for price in (-1, np.nan, np.inf, "high"):
        with pytest.raises(gl.GridError, match="emissions_price is"):
            two_buses(emissions_price=price)
    layer = gl.DispatchLayer(two_buses(), inputs=["emissions_price"], on_failure="mask")
    with pytest.warns(gl.GridWarning, match="emissions_price is nan"):
        result = layer({"emissions_price": [np.nan, 40]})
    assert values(result.emissions_payment) == approx([0, 4800], rel=1e-5)
    assert values(result.cost) == approx([0, 4500], rel=1e-5)


def test_the_gradients_of_cost_and_payment_by_hand():
    """Coal runs where 20 + p + x meets gas at 100: x = 80 - p, and the cost rises by p a $/t."""
    plants = {"marginal_cost": [20, 100], "quadratic_cost": [0.5, 0], "emission_rate": [1, 0]}
    layer = gl.DispatchLayer(
        two_buses(90.0).update("generators", **plants), inputs="emissions_price"
    )

    def figures(price):
        result = layer({"emissions_price": price})
        return torch.stack([result.cost, result.emissions_payment, result.emissions])

    for jacobian in (torch.func.jacrev, torch.func.jacfwd):
        for price in (0.0, 30.0):
            slopes = jacobian(figures)(torch.tensor(price, dtype=torch.float64))
            assert values(slopes) == approx([price, 80 - 2 * price, -1], abs=1e-2)


@pytest.mark.parametrize("key", ["emissions_price", "demand", "emission_rate", "generators"])
def test_gradients_match_finite_differences_with_stored_fuel_and_weights(key):
    grid = GRID.replace(emissions_price=55, emissions_cap=None)  # Coal and gas share the margin.
    layer = gl.DispatchLayer(grid, 3, inputs=["emissions_price", "emission_rate"])
    start = {"emissions_price": 55.0, "generators": grid.generators.start}
    start |= {"emission_rate": grid.generators.emission_rate, "demand": grid.loads.demand}
    value = torch.tensor(start[key], dtype=torch.float64)

    def figures(x):
        result = layer(BATCH, {key: x}) if key == "generators" else layer(BATCH | {key: x})
        return torch.stack([result.cost, result.emissions_payment])

    direction = value * torch.tensor(np.random.default_rng(0).uniform(0.5, 1, value.shape))
    slopes = (torch.autograd.functional.jacobian(figures, value) * direction).reshape(2, -1).sum(1)
    expected = (figures(value + 1e-4 * direction) - figures(value - 1e-4 * direction)) / 2e-4
    assert values(slopes) == approx(values(expected), rel=2e-3) and slopes.abs().min() > 1


def test_a_cap_adds_to_the_price_only_what_is_missing():
    layer = gl.DispatchLayer(two_buses(80.0, emissions_price=20), inputs=["emissions_cap"])
    result = layer({"emissions_cap": [50, np.inf]})
    assert result.duals["emissions_cap"][0].item() == approx(30 / 0.6 - 20, rel=1e-3)
    assert values(result.emissions_payment) == approx([20 * 50, 20 * 80], rel=1e-5)


def test_stored_fuel_is_paid_for_as_it_is_burnt():
    """A MWh of oil emits 2 t, so it beats gas only below 31.25 $/t."""
    oil = gl.Stores("oil", bus="east", capacity=30, initial_state=30, emission_rate=2)
    layer = gl.DispatchLayer(two_buses(stores=oil), inputs=["emissions_price"])
    result = layer({"emissions_price": [30, 33]})
    assert values(result.store_power) == approx([30, 0], abs=1e-3)
    assert values(result.cost) == approx([3000, 4500], rel=1e-5)
    assert values(result.asset_payments["stores"]) == approx([30 * 60, 0], abs=0.1)
    assert values(gl.ProfitLoss(stores="oil").per_scenario(result)) == approx([-60, 0], abs=0.1)


def test_links_and_devices_pay_through_the_store_that_they_fill():
    def diesel(model):
        power = cp.Variable(1, name="diesel")
        model.constrain("least", power >= 0)
        model.constrain("most", power <= 10)
        model.inject(["power", "air"], cp.vstack([power, 0.9 * power]).T)

    layer = gl.DispatchLayer(town(), devices=[diesel], inputs=["emissions_price"])
    result = layer({"emissions_price": [10, 50]})
    # A MW of diesel spares 1.25 MW of gas, or $25 and 0.25 t, so it runs below 38.5 $/t.
    assert values(result.values["diesel"]) == approx([10, 0], abs=1e-3)
    assert values(result.cost) == approx([2250, 2500], rel=1e-5)
    assert values(result.emissions_payment) == approx([10 * 31.5, 50 * 25], rel=1e-5)


@pytest.mark.parametrize("periods", [1, 4])
def test_investment_periods_discount_the_payments(periods):
    """Coal runs in 2030 at 30 $/t, and gas in 2040, which weighs half as much."""
    result = run(pathway(emissions_price=30), periods)
    assert gl.CostLoss()(result).item() == approx((2 * 2000 + 4500) / 3, rel=1e-5)
    paid = (result.weight * result.emissions_payment).mean().item()
    assert paid == approx(30 * (2 * 100 + 40) / 3, rel=1e-5)


def test_an_owner_pays_for_the_hours_that_emissions_count():
    """Emissions count double in the second hour, where gas is then the cheaper."""
    hours = gl.Snapshots(range(2), weight=[3, 1], emissions_weight=[3, 2])
    result = dispatch(two_buses(snapshots=hours, emissions_price=30), 2)
    assert values(result.price[..., 1]) == approx([62, 80], rel=1e-4)
    assert gl.ProfitLoss("gas")(result).item() == approx(-100 * (80 - 74) / 4, abs=0.1)
    assert gl.ProfitLoss("coal")(result).item() == approx(0, abs=0.1)
