"""Sector coupling, limits, investment periods and scenarios: read, planned and handed back."""

import os

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import gridlayers as gl
from tests.io.coupled_networks import FIXED_LINES, cost, coupled_network, fix, optimum
from tests.io.pypsa_helpers import pypsa, small_network
from tests.layer.coupled import pathway, run, town, weather

pytestmark = pytest.mark.filterwarnings("ignore::gridlayers.GridWarning")
SEEDS = int(os.environ.get("GRIDLAYERS_PYPSA_SEEDS", "4"))


def ours(grid, capacities=None):
    return gl.CVaRLoss.preferred_by(grid)(run(grid, None, capacities)).item()


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(SEEDS))
def test_random_network_is_dispatched_planned_and_exported_as_in_pypsa(seed):
    options = {"periods": seed % 2 == 1, "scenarios": seed % 4 > 1, "risk": seed % 8 in (2, 3)}
    grid = gl.read(coupled_network(seed, **options), shed_cost=None)
    assert ours(grid) == approx(cost(fix(coupled_network(seed, **options))), rel=1e-5)
    plan = gl.plan(grid, gl.CVaRLoss.preferred_by(grid), expand=FIXED_LINES)
    assert plan.objective == approx(optimum(coupled_network(seed, **options)), rel=1e-3)
    exported = gl.to_pypsa(grid, plan.capacities)
    assert cost(exported) == approx(plan.objective - plan.investment_cost, rel=1e-5)


def coupled():
    n = small_network()
    n.add("Bus", "heat", carrier="heat")
    n.add("Load", "homes", bus="heat", p_set=3.0)
    n.add(
        "Link",
        "chp",
        bus0="NA",
        bus1="007",
        bus2="heat",
        efficiency2=[0.2, 0.3, 0.4, 0.5],
        p_nom=9.0,
    )
    n.add("Process", "chp", bus0="NA", bus1="heat", bus2="007", rate0=-2.0, rate2=0.25, p_nom=2.0)
    n.c.carriers.static["NOx"] = [0.5, 0.0]
    n.add("GlobalConstraint", "nox", carrier_attribute="NOx", sense="<=", constant=300.0)
    n.c.generators.static.loc["gas", "e_sum_min"] = 5.0
    n.c.buses.static.loc["007", "nom_max_wind"] = 120.0
    n.c.lines.static["contingency"] = [True, False, False]
    n.c.lines.static["emergency_rating"] = [np.nan, 1.25, np.nan]
    n.investment_periods = [2030, 2040]
    n.investment_period_weightings["objective"] = [8.0, 4.0]
    n.c.links.static.loc["cable", "build_year"] = 2040
    return n


@pytest.mark.slow
@pytest.mark.parametrize(
    ("save", "name"),
    [("csv_folder", "a"), ("netcdf", "a.nc"), ("hdf5", "a.h5"), ("excel", "a.xlsx")],
)
def test_files_give_the_networks_grid(save, name, tmp_path):
    getattr(n := coupled(), f"export_to_{save}")(tmp_path / name)
    grid = gl.read(tmp_path / name)
    assert grid.fingerprint == gl.read(n).fingerprint
    assert grid.links.name == ("cable", "chp", "chp (process)")
    assert grid.ports.efficiency[3].tolist() == [0.5, 0.25] and grid.links.intake[2] == 2
    assert grid.energy_limits[1].weights == {"generators": {"gas": 1.0}}
    assert grid.limits[0].weights == {"generators": {"wind; east": 1.0}}
    assert grid.lines.contingency.tolist() == [True, False, False, False]


@pytest.mark.slow
def test_an_unedited_network_comes_back_as_it_was():
    with pytest.warns(gl.GridWarning, match=r"plain optimize\(\) ignores"):
        back = gl.to_pypsa(gl.read(n := coupled(), shed_cost=None))
    for kind in ("links", "processes", "carriers", "global_constraints"):
        theirs = n.c[kind].static.drop(columns="p_nom_opt", errors="ignore")
        theirs = theirs.fillna({"efficiency2": 1.0, "delay2": 0, "cyclic_delay2": True, "bus2": ""})
        pd.testing.assert_frame_equal(
            back.c[kind].static[theirs.columns], theirs, check_dtype=False
        )
    assert back.c.buses.static["nom_max_wind"]["007"] == 120
    np.testing.assert_equal(gl.read(back).lines.emergency_rating, [np.nan, 1.25, np.nan, np.nan])


@pytest.mark.slow
def test_scenarios_in_a_file_with_a_series_that_only_one_has(tmp_path):
    n = small_network()
    n.set_scenarios({"wet": 0.75, "dry": 0.25})
    n.c.generators.dynamic.p_max_pu["dry", "gas"] = [1.0, 0.5, 0.25, 1.0]
    n.c.generators.static.loc[("dry", "wind; east"), ["capital_cost", "p_nom_max"]] = 40.0, 95.0
    n.c.generators.static.loc[("wet", "gas"), "p_max_pu"] = 0.75
    n.export_to_netcdf(tmp_path / "a.nc")
    for grid in (gl.read(n), gl.read(tmp_path / "a.nc")):
        assert grid.outcomes == {"wet": 0.75, "dry": 0.25}
        second = dict(
            zip(grid.snapshots.outcome[1::4], grid.generators.availability[1::4], strict=True)
        )
        gas, wind = grid.generators.index(["gas", "wind; east"])
        assert (second["wet"][gas], second["dry"][gas]) == (0.75, 0.5)
        assert (grid.generators.capital_cost[wind], grid.generators.upper[wind]) == (10, 95)
    back = gl.to_pypsa(grid).c.generators.static
    assert back["capital_cost"].xs("wind; east", level="name").to_dict() == {"wet": 0, "dry": 40}


def edited():
    grid = gl.read(coupled())
    grid = grid.update("lines", contingency=False).update("ports", "chp bus2", efficiency=0.45)
    grid = grid.update("generators", "gas", emission_rate=0.7, lifetime=2050)
    return grid.add(gl.Ports("loss", link="cable", bus="heat", efficiency=0.1))


def limited_pathway():
    return (
        pathway()
        .update("generators", "coal", fixed_cost=30)
        .add(
            gl.Stores("tank", bus="a", capacity=9, initial_state=4, per_investment_period=True),
            gl.EnergyLimit("co2", "emissions", maximum=1400, investment_period=2030),
            gl.EnergyLimit("wind", {"generators": {"late": 2}}, minimum=10, maximum=300),
        )
    )


HANDED_BACK = {
    "town": lambda: town().update("links", "boiler", intake=1.5),
    "pathway": limited_pathway,
    "weather": lambda: weather(risk_preference=(0.7, 0.4)).add(
        gl.EnergyLimit("co2", "emissions", maximum=60, outcome="cold")
    ),
    "edited": edited,
}


@pytest.mark.slow
@pytest.mark.parametrize("name", HANDED_BACK)
def test_an_export_costs_the_same_in_pypsa_and_read_back(name):
    grid = HANDED_BACK[name]()
    sizes = {"generators": grid.generators.start + 10 * grid.generators.extendable}
    network, expected = gl.to_pypsa(grid, sizes), ours(grid, sizes)
    assert ours(gl.read(network)) == approx(expected, rel=1e-6)
    assert cost(network) == approx(expected, rel=1e-5)


def corridor():
    """Each MW that crosses saves 40 $/h. A MW of line costs 1, and one of cable 2."""
    n = pypsa.Network()
    n.add("Bus", ["a", "b"])
    n.add("Generator", ["cheap", "dear"], bus=["a", "b"], p_nom=200, marginal_cost=[10, 50])
    n.add("Load", "d", bus="b", p_set=100)
    ends = {"bus0": "a", "bus1": "b"}
    n.add("Line", "l", **ends, x=1, s_nom_min=20, s_nom_extendable=True, length=10, capital_cost=1)
    n.add("Link", "k", **ends, carrier="DC", p_nom_extendable=True, length=20, capital_cost=2)
    n.add("Link", "fixed", **ends, carrier="DC", p_nom=5, length=1e3, capital_cost=1e3)
    return n


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "carriers", "sense", "constant", "line", "link"),
    [
        ("transmission_volume_expansion_limit", "AC, DC", "<=", 600, 60, 0),
        ("transmission_expansion_cost_limit", "AC, DC", "<=", 30, 30, 0),
        ("tech_capacity_expansion_limit", "DC", "==", 70, 25, 70),
    ],
)
def test_limits_on_expansion_are_read_and_written(kind, carriers, sense, constant, line, link):
    n, row = corridor(), {"type": kind, "carrier_attribute": carriers, "sense": sense}
    free = gl.read(n)
    n.add("GlobalConstraint", "limit", **row, constant=constant)
    grid = gl.read(n)
    sizes = gl.plan(grid, gl.CostLoss()).capacities
    assert (sizes["lines"][0].item(), sizes["links"][0].item()) == approx((line, link), abs=0.01)
    written = gl.to_pypsa(free.add(*grid.limits)).c.global_constraints.static.loc["limit"]
    assert written[list(row)].to_dict() == row and written["constant"] == constant
    assert gl.to_pypsa(grid.replace(limits=())).c.global_constraints.static.empty


def test_a_limit_on_a_misspelt_carrier_gets_a_warning():
    n = small_network()
    n.add("GlobalConstraint", "burn", type="operational_limit", carrier_attribute="Gas", sense="<=")
    with pytest.warns(gl.GridWarning, match="'burn': nothing has the carrier 'Gas'.*from 'gas'"):
        assert not gl.read(n).energy_limits


def test_limits_that_pypsa_cannot_state():
    budget = gl.CapacityLimit("budget", {"generators": [0, 0, 1, 2]}, maximum=50)
    with pytest.warns(gl.GridWarning, match="no form for the capacity limit 'budget'"):
        gl.to_pypsa(pathway().add(budget))
    with pytest.raises(gl.GridError, match="PyPSA cannot state the limit 'burn'"):
        gl.to_pypsa(town().add(gl.EnergyLimit("burn", {"links": 1}, maximum=500)))


def test_growth_is_limited_period_by_period():
    n = gl.to_pypsa(pathway(shed_cost=None))
    n.c.generators.static.loc[["early", "late"], "p_nom_extendable"] = True
    n.c.carriers.static.loc["wind", ["max_growth", "max_relative_growth"]] = 20.0, 0.5
    # A MW of early wind loses 25 / 15 $/h, and lets half a MW of late wind gain 37.5 / 15.
    sizes = gl.plan(gl.read(n), gl.CostLoss()).capacities["generators"]
    assert sizes[2:].tolist() == approx([20, 30], abs=0.01)
