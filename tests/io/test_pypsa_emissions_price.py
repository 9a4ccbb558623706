"""A price on emissions against PyPSA, where it is part of the marginal costs."""

import pytest
from pytest import approx

import gridlayers as gl
from tests.io.coupled_networks import FIXED_LINES, cost, coupled_network, fix, optimum
from tests.io.pypsa_helpers import dispatch, optimize, random_network, small_network
from tests.layer.coupled import pathway, run, town, weather

pytestmark = pytest.mark.filterwarnings("ignore::gridlayers.GridWarning")
PRICE = 70.0


def total(grid):
    return gl.CVaRLoss.preferred_by(grid)(run(grid)).item()


def test_the_export_raises_marginal_costs_and_leaves_the_rest():
    grid = gl.read(small_network(), emissions_price=PRICE)
    plants = gl.to_pypsa(grid).c.generators.static
    assert plants.marginal_cost.tolist() == approx([42.5 + PRICE * 0.4, 0, 500])
    assert plants.efficiency["gas"] == 0.5 and grid.emissions_price == PRICE


@pytest.mark.slow
def test_dispatch_and_plan_equal_pypsas_with_dearer_fuel():
    def network(price):
        n = small_network()
        n.add("Carrier", "coal", co2_emissions=0.34)
        coal = {"efficiency": 0.4, "marginal_cost": 20.0, "capital_cost": 8.0, "p_nom": 30.0}
        n.add("Generator", "coal", bus="007", carrier="coal", p_nom_extendable=True, **coal)
        plants = n.c.generators.static
        plants.loc["wind; east", "capital_cost"] = 100.0
        rate = plants.carrier.map(n.c.carriers.static.co2_emissions) / plants.efficiency
        plants["marginal_cost"] += price * rate
        return n

    grid = gl.read(network(0), shed_cost=None, emissions_price=PRICE)
    ours, theirs = dispatch(grid), fix(network(PRICE))
    assert (ours.cost + ours.emissions_payment).item() == approx(optimize(theirs), rel=1e-5)
    prices = theirs.c.buses.dynamic.marginal_price[list(grid.buses.name)]
    assert ours.price[0].numpy() == approx(prices.to_numpy(), rel=1e-3)
    plan = gl.plan(grid, gl.CostLoss() + PRICE * gl.EmissionsLoss(), expand=FIXED_LINES, gap=1e-5)
    assert plan.objective == approx(optimum(network(PRICE)), rel=1e-4)


def fuelled(grid):
    """With stored fuel that passes between investment periods, that does not, and that is late."""
    return grid.add(
        gl.Stores(
            ["passing", "apart", "late"],
            bus="a",
            capacity=90,
            initial_state=[80, 30, 20],
            emission_rate=[0.9, 0.5, 1.2],
            standing_loss=0.02,
            per_investment_period=[False, True, False],
            build_year=[0, 0, 2040],
        ),
        gl.StorageUnits(
            "tank", bus="a", capacity=9, max_hours=3, initial_state=25, emission_rate=1
        ),
    )


GRIDS = {
    "sectors": town,
    "pathway": lambda: fuelled(pathway()),
    "outcomes": lambda: fuelled(weather()),
    "weights": lambda: gl.read(random_network(100)),
    "coupled": lambda: gl.read(coupled_network(3, periods=True, scenarios=True)),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", GRIDS)
def test_pypsa_reproduces_an_exported_price(name):
    free = GRIDS[name]()
    grid = free.replace(emissions_price=PRICE)
    assert total(grid) != approx(total(free), rel=1e-2)
    assert cost(gl.to_pypsa(grid)) == approx(total(grid), rel=1e-5)
