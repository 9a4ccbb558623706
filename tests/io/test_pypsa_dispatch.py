"""What is read from PyPSA dispatches as it does in PyPSA."""

import os
import re

import numpy as np
import pandas as pd
import pytest

import gridlayers as gl
from tests.io.pypsa_helpers import dispatch, fix_and_shed, optimize, pypsa, random_network
from tests.sweeps import sweep

# PyPSA takes seconds to build even a small model, so a longer sweep is run on request.
SEEDS = int(os.environ.get("GRIDLAYERS_PYPSA_SEEDS", "3"))
REFERENCES = [
    "rts-gmlc.nc, periods=24, day 0",
    "rts-gmlc.nc, periods=24, day 200",
    "ac-dc-meshed.nc, periods=10",
    "storage-hvdc.nc, periods=12",
    "scigrid-de.nc, periods=24",
    "france-50.nc, periods=365",
]


def test_every_reference_is_tested(reference):
    assert sorted(reference["dispatch_cost"]) == sorted(REFERENCES)


@pytest.mark.filterwarnings("ignore::gridlayers.GridWarning")
@pytest.mark.parametrize("case", sweep(REFERENCES, 2))
def test_reference_cost(case, reference, network):
    file, periods, day = re.fullmatch(r"(\S+), periods=(\d+)(?:, day (\d+))?", case).groups()
    grid, expected = network(file), reference["dispatch_cost"][case]
    batch = gl.ScenarioDataset(grid, int(periods)).batch([int(day or 0)])
    layer = gl.DispatchLayer(grid, int(periods))
    if expected == "infeasible":
        with pytest.raises(gl.DispatchError, match=r"infeasible.*'Storage 3'.*state of charge"):
            layer(batch)
    else:
        assert layer(batch).cost.item() == pytest.approx(expected, rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(SEEDS))
def test_random_network_costs_what_pypsa_says(seed):
    period = 2030 if seed % 3 == 1 else None
    n = random_network(seed, period=period, quadratic=seed % 3 == 2)
    ours = dispatch(gl.read(n))
    theirs = optimize(fix_and_shed(n), multi_investment_periods=bool(period))
    assert ours.cost.item() == pytest.approx(theirs, rel=1e-5)


@pytest.mark.slow
def test_prices_flows_and_emissions_under_uneven_weights():
    """A congested ring in which every price is unique, under a binding cap."""
    n = pypsa.Network()
    n.set_snapshots(range(3))
    n.snapshot_weightings = pd.DataFrame(
        {"objective": [1, 5, 2.5], "stores": [2, 1, 3], "generators": [4, 2, 1]}, n.snapshots
    )
    n.add("Carrier", ["coal", "gas"], co2_emissions=[0.34, 0.2])
    n.add("Bus", list("abc"), v_nom=220)
    n.add("Line", ["ab", "bc"], bus0=list("ab"), bus1=list("bc"), x=[10, 20], s_nom=[200, 300])
    n.add("Transformer", "ac", bus0="a", bus1="c", x=0.03, s_nom=90, tap_ratio=1.05, phase_shift=1)
    n.add(
        "Generator",
        ["coal", "gas"],
        bus=list("ac"),
        carrier=["coal", "gas"],
        p_nom=400,
        efficiency=[0.4, 0.55],
        marginal_cost=[20, 45],
        marginal_cost_quadratic=[0.02, 0.05],
    )
    n.add("Load", "city", bus="c", p_set=[150, 380, 260])
    n.add("StorageUnit", "battery", bus="b", p_nom=15, max_hours=2, efficiency_store=0.9)
    n.add("GlobalConstraint", "co2", sense="<=", constant=1050)
    ours = dispatch(gl.read(n))
    assert ours.cost.item() == pytest.approx(optimize(n), rel=1e-5)
    assert dispatch(gl.read(n)).cost == ours.cost  # solving it leaves nothing that is misread
    assert n.c.global_constraints.static.mu["co2"] != 0
    prices = n.c.buses.dynamic.marginal_price
    assert np.ptp(prices.to_numpy(), axis=1).max() > 1
    np.testing.assert_allclose(ours.price[0], prices, rtol=1e-4)
    flows = np.hstack([n.c.lines.dynamic.p0, n.c.transformers.dynamic.p0])
    np.testing.assert_allclose(ours.flow[0], flows, atol=0.02)
    assert ours.emissions.item() * 8.5 == pytest.approx(1050, rel=1e-5)


@pytest.mark.slow
def test_corners_of_pypsas_model():
    """Curves, a line of no capacity that ties its ends, a loop, and an implied ramp limit."""
    n = pypsa.Network()
    n.set_snapshots(range(2))
    n.add("Bus", list("abcd"), v_nom=100)
    n.add(
        "Line",
        ["ab", "bc", "ca", "cd", "dead", "loop"],
        bus0=list("abccaa"),
        bus1=list("bcadda"),
        x=[1, 2, 3, 1, 1, 1],
        s_nom=[100, 100, 100, 100, 0, 10],
    )
    n.add("Generator", "stepped", bus="a", p_nom=200, marginal_cost={0: 0, 0.1: 10, 0.2: 25, 1: 40})
    n.add(
        "Generator",
        ["b", "d"],
        bus=list("bd"),
        p_nom=100,
        marginal_cost=[[5, 90], [90, 70]] * np.ones(2),
    )
    n.add("Generator", "kilowatts", bus="c", sign=1e-3, p_nom=2e4, marginal_cost=0.1)
    n.add("Link", "tie", bus0="b", bus1="d", p_nom=30, p_min_pu=-1, ramp_limit_shut_down=0.5)
    n.add("Load", list("abcd"), bus=list("abcd"), p_set=[50, 60, 40, 45])
    ours = dispatch(gl.read(n))
    assert ours.cost.item() == pytest.approx(optimize(fix_and_shed(n)), rel=1e-5)
