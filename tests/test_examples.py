import pytest

import gridlayers as gl
from examples import (
    bidding,
    custom_device,
    forecast,
    learned_dispatch,
    recover_costs,
    rolling_horizon,
    secure_plan,
    training_loop,
)


def test_the_training_loop_lowers_the_objective():
    history = training_loop.main(buses=6, days=2, epochs=8)
    assert history[-1] < 0.9 * history[0]


def test_each_forecaster_wins_on_what_it_was_trained_for():
    results = forecast.main(days=80, steps=40)
    accurate, frugal = results["squared error"], results["dispatch cost"]
    assert frugal["cost"] < accurate["cost"] and accurate["error"] < frugal["error"]


@pytest.mark.slow
def test_a_graph_network_learns_to_dispatch_unseen_hours():
    results = learned_dispatch.main(gl.cases.synthetic(buses=6, days=10), steps=60)
    before, after = results["untrained, projected"], results["trained, projected"]
    assert 0 < after["gap"] < before["gap"] / 2 and after["worst"] < 1e-3


def test_costs_are_recovered_from_prices():
    found = recover_costs.main(hours=40, steps=60)
    assert found == pytest.approx(recover_costs.TRUE_COSTS, abs=1.5)


def test_custom_devices_have_duals_gradients_and_plans():
    dispatch, slope, plan = custom_device.main(steps=60)
    # The cars charge while hydro has room; the interface binds in the two dear hours.
    assert dispatch.values["charging"][:2].sum().item() == pytest.approx(50, abs=1e-3)
    assert dispatch.duals["exports"].tolist() == pytest.approx([0, 0, 60, 60], abs=1e-3)
    assert slope.item() == pytest.approx(-60 * 2 / 4, rel=1e-4)
    # A MW saves 40 $/h while it replaces gas in both dear hours, and 25 $/h after that.
    assert plan.capacities["generators"][2].item() == pytest.approx(30, abs=1)


def test_a_battery_policy_gains_most_of_what_foresight_would():
    myopic, learned, foresight = rolling_horizon.main(days=3, steps=40)
    assert foresight <= learned < foresight + 0.1 * (myopic - foresight)


def test_a_generator_learns_its_best_bid():
    # Without it the mean price is 10 + 0.2 * 300. At a bid of 50 it sells 100 MW on average.
    assert bidding.main(steps=80) == pytest.approx((50, 2000), rel=1e-2)


@pytest.mark.slow
def test_security_costs_less_if_it_is_planned_for():
    figures = list(secure_plan.main(gl.cases.synthetic(8, 4), count=1, steps=100).values())
    insecure, secure, _, redispatched, overloads, _, *shed = figures
    assert insecure < secure < redispatched and overloads > 0 and shed[1] > shed[2]
