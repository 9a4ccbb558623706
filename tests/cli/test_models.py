"""The flags and reports of security, carbon prices, sectors, pathways and fixed reactances."""

import re
from pathlib import Path

import pandas as pd
import pytest

import gridlayers as gl
from tests.cli.common import CASE, SMALL, figures
from tests.layer import coupled
from tests.planners.grids import screening


def test_secure_dispatch_and_the_check_of_an_insecure_one(run, no_pictures):
    Path("twin.m").write_text(re.sub(r"branch = \[(.*)\]", r"branch = [\1; \1]", CASE))
    plain = run("dispatch twin.m --check-outages").out
    assert "Tried 2 outages: 2 lines overloaded" in plain and "166.7%" in plain
    secure = run("dispatch twin.m --secure --out results").out
    assert figures(secure, "Dispatch cost ($/h)") == [30 * 10 + 20 * 40]
    assert pd.read_csv("results/outages.csv")["loading"].tolist() == pytest.approx([1, 1])
    assert pd.read_csv("results/binding_outages.csv")["shadow_price"].sum() == pytest.approx(30)


def test_a_plan_is_dispatched_with_security_or_without(run, no_pictures):
    planned = run(f"plan {SMALL} --secure --steps 3 --out results").out
    assert "secure against outages" in planned and Path("results/outages.csv").exists()
    secure, plain = (
        figures(run(f"dispatch {SMALL} --plan results {flag}").out, "Dispatch cost ($/h)")
        for flag in ("--secure", "")
    )
    assert plain < secure == figures(planned, "Dispatch cost ($/h)")[-1:]


def test_a_carbon_price_changes_the_dispatch_and_is_reported_apart(run, no_pictures):
    network = gl.to_pypsa(screening(shed_cost=None))
    network.c.generators.static["p_nom_extendable"] = True
    network.export_to_netcdf("grid.nc")
    # At 100 $/t gas runs for 100 $/MWh and coal for 110, so only gas is built.
    text = run("plan grid.nc --carbon-price 100 --out out").out
    assert "carbon payments at 100 $/t" in text and "the problem is convex" in text
    assert figures(text, "Objective ($/h)")[1] == pytest.approx(500 + 70 * 100, rel=1e-3)
    assert figures(text, "Dispatch cost ($/h)")[1] == pytest.approx(70 * 60, rel=1e-3)
    assert figures(text, "Paid at 100 $/t ($/h)")[1] == pytest.approx(70 * 40, rel=1e-3)
    assert figures(text, "Carbon payments")[1] == pytest.approx(40, rel=1e-3)
    paid = pd.read_csv("out/dispatch/scenarios.csv")["emissions_payment"]
    assert paid.tolist() == pytest.approx([4000, 3200, 2400, 1600], rel=1e-2)
    text = run("dispatch grid.nc --plan out --carbon-price 10").out
    assert "made with --carbon-price 100; here the price is 10" in text
    assert figures(text, "Paid at 10 $/t ($/h)") == pytest.approx([70 * 4], rel=1e-2)
    assert "priced at 10 $/t" in run("inspect grid.nc --carbon-price 10").out
    assert "at least 0" in run("dispatch grid.nc --carbon-price -1", 2).err
    Path("pair.m").write_text(CASE)
    assert "changes nothing" in run("dispatch pair.m --carbon-price 10").err


def saved(grid):
    gl.to_pypsa(grid.replace(shed_cost=None)).export_to_netcdf("grid.nc")


@pytest.mark.slow
def test_sectors_and_limits_in_a_dispatch(run, no_pictures):
    saved(coupled.town().add(gl.EnergyLimit("co2", "emissions", maximum=24)))
    text = run("dispatch grid.nc --out out").out
    assert figures(text, "electricity (MW, $/MWh)")[:2] == [40, 0]
    assert figures(text, "heat (MW, $/MWh)")[0] == 60 and "Dispatch cost ($/MWh)" not in text
    # Each tonne less imports 4 MW at 90 $/MWh, and saves 5 MW of gas.
    price = pd.read_csv("out/dispatch/limits.csv")["emissions_cap"][0]
    assert price == pytest.approx(4 * 90 - 5 * 20, rel=1e-3)
    assert "1 load of heat, mean 60.0 MW" in run("inspect grid.nc").out


@pytest.mark.slow
@pytest.mark.parametrize(
    ("grid", "flags", "objective"),
    [
        (coupled.pathway(), "", 2533.3),
        (coupled.weather(), "--cvar-weight 50% --cvar-level 0.8", 5000),
    ],
)
def test_pathways_and_risk(run, no_pictures, grid, flags, objective):
    network = gl.to_pypsa(grid.replace(shed_cost=None))
    plants = network.c.generators.static
    plants["p_nom_extendable"] = plants["p_nom"] == 0
    network.export_to_netcdf("grid.nc")
    assert figures(run(f"plan grid.nc --out out {flags}").out, "Objective ($/h)")[1] == objective
    assert gl.read("out/expanded.nc").outcomes == pytest.approx(grid.outcomes)
    if grid.investment_periods:
        assert pd.read_csv("out/pathway.csv")["2040"].round().tolist() == [0, 150, 60]


@pytest.mark.filterwarnings("ignore:the plan gives")
def test_a_plan_is_judged_with_and_without_fixed_reactances(run, no_pictures):
    growing = gl.cases.garver()
    grids = {"": growing, "--fixed-reactance": growing.with_fixed_reactance()}
    run("plan garver --fixed-reactance --out fixed")
    gl.plan(growing, gl.CostLoss(), steps=3).save("growing.json")
    for file, made_with in (("fixed/plan.json", "--fixed-reactance"), ("growing.json", "")):
        plan, costs = gl.load_plan(file, grids[made_with]), []
        for flag, grid in grids.items():
            printed = run(f"dispatch garver --plan {file} {flag}").out
            costs.append(gl.DispatchLayer(grid)({}, plan.capacities).cost.item())
            assert figures(printed, "Dispatch cost ($/h)") == [pytest.approx(costs[-1], abs=0.1)]
            assert ("It was made with" in printed) == (flag != made_with)
        assert costs[0] != pytest.approx(costs[1], rel=1e-3)
    refused = run("dispatch garver --plan fixed --fixed-reactance --shed-cost 9", code=1)
    assert "another grid" in refused.err
