"""Plans and bounds for a market that pays for its emissions."""

import numpy as np
import pytest
import torch
from pytest import approx

import gridlayers as gl
from gridlayers.expansion.convex import exactly_convex
from gridlayers.expansion.recourse import Recourse
from gridlayers.problem.problem import Problem
from tests.planners.grids import screening

COST, EMISSIONS = gl.CostLoss(), gl.EmissionsLoss()


@pytest.mark.parametrize("method", ["joint", "cuts"])
def test_cost_with_the_payments_is_convex(method, tmp_path):
    """At 30 $/t base load saves 32 $/MWh for 20 $/h more, so 60 MW of it pay."""
    plan = gl.plan(screening(emissions_price=30), COST + 30 * EMISSIONS, method=method, gap=1e-5)
    assert plan.capacities["generators"].tolist() == approx([60, 40], abs=0.1)
    assert (plan.cost, plan.emissions_payment) == approx((550 + 900, 30 * 61), rel=1e-3)
    assert (plan.objective, plan.lower_bound) == approx([1700 + 1450 + 1830] * 2, rel=1e-4)
    # Consumers pay for all of that.
    assert plan.long_run_prices["town"] @ [100, 80, 60, 40] / 4 == approx(4980, rel=1e-3)
    plan.save(tmp_path / "plan.json")
    loaded = gl.load_plan(tmp_path / "plan.json")
    assert loaded.emissions_payment == plan.emissions_payment and "Paid at 30 $/t" in str(loaded)


def test_the_cuts_own_figures_leave_out_the_payments():
    problem = Problem(screening(emissions_price=30), COST + 30 * EMISSIONS)
    response = Recourse(exactly_convex(problem))(np.array([60.0, 40.0]))
    assert (response.value, *response.figures[:2]) == approx((1450 + 1830, 1450, 61), rel=1e-5)


def test_only_the_markets_own_objective_is_proved():
    grid = screening(emissions_price=0.7)
    own = COST + 0.7 * EMISSIONS
    for loss in (0.3 * own, own + gl.CVaRLoss(own, 0.5), gl.CVaRLoss.preferred_by(grid)):
        assert gl.plan(grid, loss, method="cuts").gap <= 1e-3
    for loss in (COST, COST + 0.7001 * EMISSIONS, own + gl.CVaRLoss(COST, 0.5)):
        with pytest.raises(gl.GridError, match="method='joint' needs a convex problem"):
            gl.plan(grid, loss, method="joint")


def taxed():
    """At 100 $/t the market runs gas first, however much coal there is."""
    return gl.Grid(
        ["a"],
        loads=gl.Loads("town", bus="a", demand=[100, 60]),
        generators=gl.Generators(
            ["coal", "gas"],
            bus="a",
            capacity=[0, 50],
            marginal_cost=[10, 60],
            emission_rate=[1.0, 0.4],
            extendable=[True, False],
            max_capacity=[120, 50],
            capital_cost=10,
        ),
        stores=gl.Stores("oil", bus="a", capacity=5, initial_state=4, emission_rate=0.8),
        emissions_price=100,
    )


LOSSES = {
    "cost": COST,
    "more weight": COST + 300 * EMISSIONS,
    "profit": gl.ProfitLoss(["coal", "gas"], stores="oil"),
}


@pytest.mark.parametrize("name", LOSSES)
def test_bounds_hold_for_other_losses(name):
    grid, loss = taxed(), LOSSES[name]
    layer, batch = gl.DispatchLayer(grid, 2), gl.ScenarioDataset(grid, 2).batch()

    def objective(coal):
        return 5 * coal + loss(layer(batch, {"generators": torch.tensor([coal, 50.0])})).item()

    assert gl.lower_bound(grid, loss).value <= min(map(objective, np.linspace(0, 120, 61)))
    # With nothing to choose, the market's optimality leaves the bound no room.
    fixed = grid.update("generators", "coal", capacity=70, extendable=False)
    exact = gl.lower_bound(fixed, loss, method="duality").value
    assert exact == approx(objective(70.0) - 350, rel=2e-3)


def test_cost_alone_is_planned_for_the_market_as_it_dispatches():
    """A planner who dispatched would build 96 MW of coal. The market uses 46 at most."""
    plan = gl.plan(taxed(), COST, bound=True)
    assert plan.method == "gradient" and "CostLoss() + 100 * EmissionsLoss()" in plan.method_reason
    assert plan.capacities["generators"][0].item() == approx(46, abs=0.5)
    assert plan.lower_bound <= plan.objective == approx(5 * 46 + 3000 + 10 * 28, rel=2e-3)
