"""Each PyPSA attribute is read as PyPSA means it, or refused by name."""

import logging

import numpy as np
import pandas as pd
import pytest

import gridlayers as gl
from gridlayers.io import limits
from tests.io.pypsa_helpers import dispatch, pypsa, small_network


@pytest.fixture(scope="module")
def original():
    return small_network()


@pytest.fixture
def n(original):
    return original.copy()


def change(n, kind, **attributes):
    """Set attributes on the first component of a kind."""
    static = n.c[kind].static
    for attribute, value in attributes.items():
        static[attribute] = [value, *static.get(attribute, [np.nan] * len(static))[1:]]


def test_reading_is_quiet_and_changes_nothing(n, capfd, caplog, recwarn):
    change(n, "lines", type="Al/St 240/40 2-bundle 220.0", length=10.0)
    before = n.copy()
    root = logging.getLogger()
    state = (list(root.handlers), root.level, logging.getLogger("pypsa").level)
    caplog.clear()
    recwarn.clear()
    grid = gl.read(n)
    assert capfd.readouterr() == ("", "") and not caplog.records and not recwarn.list
    assert state == (root.handlers, root.level, logging.getLogger("pypsa").level)
    assert n.equals(before)
    assert grid.lines.susceptance[0] == pytest.approx(220**2 / (0.301 * 10))
    assert grid.buses.name == ("NA", "007", "Zürich")
    assert grid.lines.name == ("a", "b", "c", "a (transformer)")
    assert grid.snapshots.name[0] == "2030-01-02 22:00:00"
    assert grid.generators.emission_rate.tolist() == [0.4, 0.0]


def test_expansion_data(n):
    change(n, "generators", p_nom_extendable=True, p_nom_min=100.0, p_nom_mod=50.0)
    change(n, "generators", overnight_cost=1e6, discount_rate=0.07, lifetime=25.0, fom_cost=3.0)
    change(n, "links", p_nom_extendable=True, p_nom_set=25.0, capital_cost=8.0)
    grid = gl.read(n)
    plants = grid.generators
    assert plants.capital_cost[0] == pytest.approx(1e6 * 0.07 / (1 - 1.07**-25) * 4 / 8760 + 3)
    assert (plants.lower[0], plants.upper[0], plants.unit_size[0]) == (100, np.inf, 50)
    assert (grid.links.lower, grid.links.upper, grid.links.capital_cost) == (25, 25, 8)


def test_unbuilt_branches_are_candidates(n):
    n.add("Line", "module", bus0="NA", bus1="007", x=10, s_nom_extendable=True, s_nom_mod=200)
    typed = {"type": "Al/St 240/40 2-bundle 220.0", "length": 100, "num_parallel": 0}
    n.add(
        "Line", ["planned", "never"], bus0="NA", bus1="007", s_nom_extendable=[True, False], **typed
    )
    change(n, "transformers", s_nom=0.0, s_nom_extendable=True)
    with pytest.warns(gl.GridWarning, match="starts at zero capacity") as caught:
        lines = gl.read(n).lines
    assert "Line 'module' (and 1 more)" in str(caught[0].message)
    assert "Transformer 'a'" in str(caught[1].message)
    assert caught[0].filename == __file__
    assert lines.active.tolist() == [True] * 5 + [False, True]
    np.testing.assert_allclose(lines.reference[[3, 4, 6]], [200, np.sqrt(3) * 220 * 1.29, 1])
    np.testing.assert_allclose(lines.susceptance[[3, 4, 6]], [4840, 48400 / 30.1, 10])


def test_commitment_is_relaxed_only_on_request():
    n = pypsa.Network()
    n.add("Bus", "a")
    n.add("Load", "town", bus="a", p_set=10)
    n.add(
        "Generator",
        "coal",
        bus="a",
        p_nom=100,
        marginal_cost=20,
        committable=True,
        p_min_pu=0.5,
        start_up_cost=1000,
        min_up_time=3,
    )
    with pytest.raises(gl.GridError, match=r"Generator 'coal': committable.*relax_commitment=True"):
        gl.read(n)
    assert dispatch(gl.read(n, relax_commitment=True)).cost.item() == pytest.approx(200)


def test_what_cannot_matter_is_not_refused(n):
    expected = gl.read(n).fingerprint
    change(n, "generators", p_nom_max=np.nan, start_up_cost=5.0, build_year=2050, owner="us")
    change(n, "links", bus2="", efficiency2=0.3)
    n.c.generators.static.loc["wind; east", "p_max_pu"] = np.nan  # its series stands in
    n.add("ShuntImpedance", "shunt", bus="NA", g=1)
    n.add("Process", "retired", bus0="NA", bus1="007", active=False)
    assert gl.read(n).fingerprint == expected


REFUSED = [
    ("generators", {"e_sum_min": 20.0, "e_sum_max": 10.0}, "'gas': e_sum_min is above e_sum_max"),
    ("generators", {"maintainable": True}, "Generator 'gas': maintainable is set"),
    ("generators", {"bus": "Atlantis"}, "Generator 'gas': bus is 'Atlantis'"),
    ("generators", {"p_min_pu": 1.5}, "'gas' at .*: p_min_pu is above p_max_pu"),
    ("generators", {"p_set": 2000.0}, "'gas' at .*: p_set cannot be met"),
    ("generators", {"p_set": 5.0, "p_nom_extendable": True}, "Generator 'gas': p_set is supported"),
    ("generators", {"marginal_cost_quadratic": -1.0}, "'gas': marginal_cost_quadratic is -1"),
    ("generators", {"p_nom_extendable": True, "overnight_cost": 5.0}, "'gas': .* discount_rate"),
    ("links", {"p_nom": np.inf, "p_min_pu": 0.1}, "Link 'cable': p_nom is infinite"),
    ("links", {"bus2": "Atlantis"}, "Link 'cable': bus2 is 'Atlantis'"),
    ("links", {"bus2": "007", "delay2": 2}, "Link 'cable': delay2 is 2"),
    ("lines", {"outage_size": -5.0}, "Line 'a': outage_size is -5"),
    ("links", {"delay": 1}, "Link 'cable': delay is 1"),
    ("lines", {"type": "rope"}, "Line 'a': type is 'rope'"),
    ("transformers", {"phase_shift_max": 5.0}, "Transformer 'a': phase_shift_min and"),
    ("storage_units", {"p_dispatch_set": 1.0}, "StorageUnit 'battery': p_dispatch_set is 1"),
    ("stores", {"sign": -1.0}, "Store 'tank': sign is -1"),
    ("global_constraints", {"sense": "!="}, "GlobalConstraint 'co2': sense is '!='"),
    ("global_constraints", {"type": "co2_budget"}, "'co2': type is 'co2_budget'"),
    ("global_constraints", {"carrier_attribute": "nox"}, "'nox', and the carriers have no such"),
]


@pytest.mark.parametrize(("kind", "attributes", "message"), REFUSED, ids=[r[2] for r in REFUSED])
def test_attribute_is_refused_by_name(n, kind, attributes, message):
    change(n, kind, **attributes)
    with pytest.raises(gl.GridError, match=message):
        gl.read(n)


def nan_in_series(n):
    n.c.loads.dynamic.p_set.iloc[2, 0] = np.nan


def misspelt_series(n):
    n.c.loads.dynamic.p_set["twon"] = 1.0


def varying_capacity(n):
    n.c.generators.dynamic["p_nom"] = pd.DataFrame({"gas": 1.0}, n.snapshots)


def repeated_name(n):
    n.c.generators.static.index = ["gas", "gas"]


def zero_weight(n):
    n.snapshot_weightings.loc[n.snapshots[1], "stores"] = 0.0


def weightless_period(n):
    n.set_investment_periods([2030, 2040])
    n.investment_period_weightings.loc[2040, "objective"] = 0.0


def uncertain_reservoir(n):
    n.set_scenarios(["dry", "wet"])
    n.c.storage_units.static.loc[("wet", "battery"), "max_hours"] = 6.0


def absent_stock(n):
    n.set_investment_periods([2030, 2040])
    change(n, "stores", carrier="gas", e_initial=2.0, e_initial_per_period=True, build_year=2040)


def later_attribute(n):
    """As if a later PyPSA had one more input."""
    component = n.c.generators
    assert component.defaults is not pypsa.Network().c.generators.defaults
    component.defaults.loc["inertia_min"] = component.defaults.loc["fom_cost"]
    change(n, "generators", inertia_min=4.0)


def curve(component, attribute, points):
    return lambda n: n.add(component, "odd", bus="NA", p_nom=5, **{attribute: points})


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (nan_in_series, "Load 'town' at snapshot 2030-01-03 00:00:00: p_set is NaN"),
        (misspelt_series, "loads, series p_set: there is no Load named 'twon'"),
        (varying_capacity, "generators, series p_nom"),
        (repeated_name, "Generator 'gas': the name appears more than once"),
        (zero_weight, "stores is 0 at snapshot 2030-01-02 23:00:00"),
        (weightless_period, "objective is 0 at period 2040"),
        (uncertain_reservoir, "'battery': its max_hours is 1.0 in the scenario 'dry' and 6.0 in"),
        (absent_stock, "Store 'tank': the constraint 'co2' would count its e_initial"),
        (later_attribute, "Generator 'gas': inertia_min is 4"),
        (curve("Generator", "marginal_cost", {0: 0, 0.5: 9, 1: 3}), "'odd': .*must not fall"),
        (curve("Generator", "efficiency", {0: 0, 1: 0.5}), "'odd': a piecewise efficiency"),
        (
            lambda n: n.add("Process", "kiln", bus0="NA", bus1="007", delay1=1),
            "'kiln': delay1 is 1",
        ),
    ],
)
def test_network_is_refused_by_name(n, spoil, message):
    spoil(n)
    with pytest.raises(gl.GridError, match=message):
        gl.read(n)


def test_a_network_too_large_to_tabulate(n, monkeypatch):
    monkeypatch.setattr(limits, "MAX_VALUES", 7)
    with pytest.raises(gl.GridError, match="series p_max_pu: 8 values exceed the limit of 7"):
        gl.read(n)
