"""Plans over investment periods and outcomes, and for several sectors, worked out by hand."""

import warnings

import pytest
from pytest import approx

import gridlayers as gl
from gridlayers.problem.windows import default_scenarios
from tests.layer.coupled import pathway, town, weather

COST = gl.CostLoss()


def wind(plan):
    return plan.capacities["generators"][2:].tolist()


@pytest.mark.parametrize("method", ["cuts", "gradient"])
def test_an_asset_is_paid_for_while_it_stands(method, tmp_path):
    """Early wind would save (10 * 20 + 5 * 45) / 15 of its 30 $/h, and late wind saves 45."""
    plan = gl.plan(pathway(), COST, method=method)
    assert wind(plan) == approx([0, 60], abs=0.05)
    assert plan.objective == approx((10 * 2000 + 5 * (40 * 45 + 60 * 30)) / 15, rel=1e-4)
    plan.save(tmp_path / "plan.json")
    table = gl.load_plan(tmp_path / "plan.json").by_investment_period().loc["generators"]
    assert table.columns.tolist() == [2030, 2040]
    assert table.to_numpy().ravel() == approx([150, 0, 150, 150, 0, 60], abs=0.05)
    assert "In service" in str(plan)


@pytest.mark.slow
def test_emissions_and_profit_over_a_pathway():
    loss = COST + 10 * gl.EmissionsLoss()
    plan, best = gl.plan(pathway(), loss), (10 * (70 * 30 + 900) + 5 * (10 * 49 + 2700)) / 15
    assert wind(plan) == approx([30, 60], abs=0.05) and plan.objective == approx(best, rel=1e-4)
    assert gl.lower_bound(pathway(), loss).value == approx(best, rel=1e-4)
    profit = gl.ProfitLoss(["early", "late"])
    plan, best = gl.plan(pathway(), profit), -60 * 15 * 5 / 15
    assert wind(plan) == approx([0, 60], abs=0.05) and plan.objective == approx(best, rel=1e-3)
    whole = gl.ScenarioDataset(pathway(), 4)
    assert 1.5 * best < gl.lower_bound(pathway(), profit, scenarios=whole).value <= best + 0.1


def test_a_line_of_a_later_period_is_bounded_as_it_is_planned():
    ring = {"bus0": ["b", "b"], "bus1": "a", "susceptance": 100, "capacity": 10}
    grid = pathway().add(
        gl.Buses("b"),
        gl.Generators("dam", bus="b", capacity=500),
        gl.Lines(
            ["old", "new"], **ring, extendable=[False, True], build_year=[0, 2040], capital_cost=10
        ),
    )
    plan, best = gl.plan(grid, COST), (10 * 90 * 20 + 5 * 80 * 5) / 15
    assert plan.objective == approx(best, rel=2e-3) and plan.lower_bound == approx(best, rel=1e-3)


def test_a_risk_preference_ranks_whole_outcomes():
    """Wind costs 50, against gas at a mean of 40 and at 120 in the worst fifth."""
    grid = weather(risk_preference=(0.8, 0.5))
    with pytest.warns(gl.GridWarning, match="this loss weighs no risk"):
        assert gl.plan(grid, COST).objective == approx(4000, rel=1e-5)
    assert gl.plan(grid, gl.CVaRLoss.preferred_by(grid)).objective == approx(5000, rel=1e-5)
    # The worst tenth of the hours would cost 130.
    assert gl.plan(weather(), gl.CVaRLoss(COST, 0.9)).baseline["objective"] == approx(12000)


@pytest.mark.parametrize(
    ("added", "periods"),
    [
        (gl.Stores("s", bus="a", capacity=5, cyclic=True), 4),
        (gl.Stores("s", bus="a", capacity=5, cyclic=True, per_investment_period=True), 2),
        (gl.Stores("s", bus="a", capacity=5, cyclic=True, build_year=2040), 2),
        (gl.Generators("g", bus="a", capacity=5, max_energy=5), 4),
        (gl.EnergyLimit("co2", "emissions", maximum=1e5), 4),
        (gl.EnergyLimit("co2", "emissions", maximum=1e5, investment_period=2040), 2),
    ],
)
def test_default_scenarios_cut_no_tie(added, periods):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert default_scenarios(pathway().add(added)).periods == periods


def test_a_cut_horizon_shares_limits_and_still_fills_the_air(monkeypatch):
    monkeypatch.setattr("gridlayers.problem.windows._SEASONAL_WORK", 10)
    grid = town().update("loads", demand=[[40, 60]] * 48)
    grid = grid.add(
        gl.Links("capture", bus0="air", bus1="gas", efficiency=0, capacity=99, marginal_cost=7),
        gl.EnergyLimit("co2", "emissions", maximum=48 * 20),
    )
    with pytest.warns(gl.GridWarning, match="its share of every limit on energy"):
        grid = grid.update("links", "chp", extendable=True, capital_cost=1)
        plan = gl.plan(grid, COST, method="cuts")
    assert (plan.objective, plan.emissions) == approx((2500 + 5 * 7, 20), rel=1e-5)


def test_the_summary_keeps_sectors_apart():
    grid = town().update("links", "boiler", capacity=0, extendable=True, max_capacity=10)
    with pytest.warns(gl.GridWarning, match=r"leaves 12 MW of heat unserved"):
        lines = [line.split() for line in str(gl.plan(grid, COST)).splitlines()]
    assert ["Unserved", "electricity", "(MW)", "0.0", "0.0"] in lines
    assert ["Unserved", "heat", "(MW)", "20.0", "12.0"] in lines
    assert ["links,", "boiler", "(gas)", "1", "10.0", "MW", "0.00"] in lines
