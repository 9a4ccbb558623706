"""Attributes as inputs of the layer."""

import copy
import dataclasses
import warnings

import numpy as np
import pytest
import torch
from pytest import approx
from torch.testing import assert_close

import gridlayers as gl
from gridlayers.grid.kinds import KINDS
from gridlayers.layer.attributes import attributes, key_of
from tests.layer.grids import two_buses, values

NAN, INF = np.nan, np.inf
STORAGE = {
    "marginal_cost": 0.7,
    "quadratic_cost": 0.05,
    "holding_cost": 0.1,
    "standing_loss": 0.02,
    "initial_state": 3.0,
    "emission_rate": 0.1,
}
# Every attribute binds or costs something for at least one component.
GRID = gl.Grid(
    ["a", "b", "c", "d", "e"],
    loads=gl.Loads(
        ["town", "works", "farm", "mill"],
        bus=["c", "b", "d", "e"],
        demand=[[60, 31, 40, 30], [210, 52, 45, 35], [95, 23, 50, 33]],
    ),
    generators=gl.Generators(
        ["coal", "gas", "oil", "wind"],
        bus=["a", "b", "c", "c"],
        capacity=[400, 70, 30, 25],
        marginal_cost=[10, 40, 90, 1],
        quadratic_cost=[0.02, 0.11, 0.2, 0.01],
        availability=[0.9, 0.95, 0.8, 0.7],
        min_output=[0, 0, 0.1, 0],
        ramp_up=[INF, 0.5, INF, INF],
        ramp_down=[INF, INF, 0.3, INF],
        fixed_cost=5,
        emission_rate=[1.0, 0.4, 0.7, 0.0],
        cost_breaks=[[50, 90], [20, 500], [0, 0], [0, 0]],
        cost_steps=[[2, 3], [4, 1], [1, 1], [1, 1]],
    ),
    lines=gl.Lines(
        ["ab", "ac", "bc", "ad", "ea"],
        bus0=["a", "a", "b", "a", "e"],
        bus1=["b", "c", "c", "d", "a"],
        susceptance=[900, 1100, 1000, 500, 400],
        capacity=[200, 90, 200, 100, 100],
        availability=0.9,
        phase_shift=[0.01, 0, 0, 0, 0],
        max_angle=[INF, INF, INF, 0.06, INF],
        min_angle=[-INF, -INF, -INF, -INF, -0.05],
    ),
    links=gl.Links(
        ["up", "down", "stuck"],
        bus0=["a", "a", "c"],
        bus1=["c", "c", "a"],
        capacity=[12, 9, 7],
        efficiency=0.9,
        availability=0.9,
        marginal_cost=[45, 47, 3],
        quadratic_cost=0.1,
        min_output=[0, 0, 0.2],
        ramp_up=[0.4, INF, INF],
        ramp_down=[INF, 0.3, INF],
        fixed_cost=2,
    ),
    storage_units=gl.StorageUnits(
        ["battery", "dam", "flywheel"],
        bus="c",
        capacity=[6, 2, 9],
        max_hours=[3, 2, 0.5],
        availability=0.9,
        charge_availability=0.3,
        charge_efficiency=0.9,
        discharge_efficiency=0.85,
        inflow=[0.1, 7, 0.1],
        spill_cost=0.5,
        fixed_state=[NAN, 3.5, NAN],
        **STORAGE,
    ),
    stores=gl.Stores(
        ["tank", "cave"],
        bus="c",
        capacity=8,
        min_level=0.1,
        max_level=0.9,
        fixed_state=[NAN, 2.5],
        **STORAGE,
    ),
    snapshots=gl.Snapshots(range(3), weight=2.0, duration=1.5, emissions_weight=2.5),
    emissions_cap=1160.0,
)
# tests/layer/test_security.py puts these to the same test, on a grid where they matter.
OF_OUTAGES = ("line_contingency", "line_emergency_rating", "line_outage_size")
# And tests/layer/test_coupled.py these.
ELSEWHERE = (*OF_OUTAGES, "port_efficiency", "min_energy", "max_energy")
# And tests/layer/test_emissions_price.py this, which is zero here.
ELSEWHERE += ("emissions_price",)
TABLE = attributes(GRID)
SWITCHES = [key for key, attribute in TABLE.items() if attribute.column.dtype is bool]
BATCH = gl.ScenarioDataset(GRID, 3)[0]


def own_value(key):
    table, column, flat, shape = TABLE[key]
    if flat.ndim == 2 and table is not None and getattr(table, column.name).ndim == 1:
        return flat[:1].repeat(3, axis=0)
    return flat.copy() if shape is None else flat.reshape(shape)


def grid_with(key, value):
    table, column = TABLE[key][:2]
    if key.startswith("period_"):
        change = {key.removeprefix("period_"): value.item()}
        return GRID.replace(snapshots=dataclasses.replace(GRID.snapshots, **change))
    if table is None:
        return GRID.replace(**{key: value.item()})
    name = "reference_capacity" if key == "line_reference_capacity" else column.name
    return GRID.update(table.kind, **{name: value})


def summary(result):
    """One number that depends on quantities, prices and totals."""
    return result.cost + 30 * result.emissions + result.price.sum() + result.flow.sum()


def test_the_table_has_every_number_that_a_dispatch_reads():
    others = {"capacity", "extendable", "min_capacity", "max_capacity", "capital_cost"}
    others |= {"unit_size", "transformer", "x", "y", "voltage"}
    others |= {"process", "build_year", "lifetime", "per_investment_period"}
    others |= {"outage_rate", "repair_time"}
    for table in (getattr(GRID, kind) for kind in KINDS):
        for name, column in table.columns().items():
            assert column.dtype is str or name in others or key_of(table, name) in TABLE


@pytest.mark.parametrize("key", [key for key in TABLE if key not in ELSEWHERE])
def test_an_input_equals_a_grid_built_with_it_and_matches_finite_differences(key):
    layer, value = gl.DispatchLayer(GRID, 3, inputs=[key]), own_value(key)
    rng = np.random.default_rng(0)
    if key in SWITCHES:
        row = {"active": 2, "load_sheddable": 0}.get(key, -1)
        value[row] = 1 - value[row]
    else:
        value = value * rng.uniform(0.97, 0.99, value.shape)
    leaf = torch.tensor(value, requires_grad=True)
    result, grid = layer(BATCH | {key: leaf}), grid_with(key, value)
    built = gl.DispatchLayer(grid, 3)(gl.ScenarioDataset(grid, 3)[0])
    for name in ("cost", "emissions", "generation", "flow", "state_of_charge", "store_energy"):
        assert_close(getattr(result, name), getattr(built, name), rtol=1e-5, atol=1e-3)
    assert abs(summary(result) - summary(layer(BATCH))) > 1e-3
    if key in SWITCHES:
        return

    direction = np.where(np.isfinite(value), value, 0) * rng.uniform(0.5, 1, value.shape)
    up, down = (summary(layer(BATCH | {key: value + h * direction})) for h in (1e-4, -1e-4))
    summary(result).backward()
    slope = (leaf.grad.numpy() * direction).sum()
    assert slope == approx((up - down).item() / 2e-4, rel=2e-3) and abs(slope) > 1e-2


def test_keys_left_out_take_the_grids_values():
    layer = copy.deepcopy(gl.DispatchLayer(GRID, 3, inputs=TABLE))
    assert layer.inputs == tuple(TABLE)
    expected = summary(gl.DispatchLayer(GRID, 3)(BATCH)).item()
    assert summary(layer({})).item() == approx(expected, rel=1e-5)
    layer = gl.DispatchLayer(two_buses([50.0, 150.0]), inputs=["demand"])
    assert values(layer({"scenario": torch.tensor([1, 0])}).cost) == approx([4500, 1000])


def test_limits_that_the_grid_lacks_can_be_given_to_single_scenarios():
    grid = two_buses([50.0, 150.0], shed_cost=None)
    keys = ["shed_cost", "emissions_cap", "ramp_up", "line_max_angle"]
    layer, batch = gl.DispatchLayer(grid, 2, inputs=keys), gl.ScenarioDataset(grid, 2)[0]
    for key, value, cost in (
        ("shed_cost", [INF, 30], (1000 + 2000 + 50 * 30) / 2),
        ("emissions_cap", [INF, 170 - 6], 2750 + 10 * 30 / 2),
        ("ramp_up", [[[INF, INF]], [[0.2, INF]]], 2750 + 10 * 30 / 2),
        ("line_max_angle", [[INF], [0.09]], 2750 + 10 * 30 / 2),
    ):
        assert values(layer(batch | {key: value}).cost) == approx([2750, cost], rel=1e-5)


def test_switching_splits_islands_and_reaches_inactive_and_unlimited_assets():
    grid = two_buses(80.0).update("generators", "gas", capacity=INF)
    grid = grid.add(gl.Generators("sun", bus="east", capacity=30, active=False))
    layer = gl.DispatchLayer(grid, inputs=["line_active", "active"])
    assert layer({}).cost.item() == approx(1600)
    line = torch.tensor([[0.0], [0.0], [0.0], [1.0]], requires_grad=True)
    result = layer({"line_active": line, "active": [[1, 1, 0], [1, 1, 1], [1, 0, 1], [1, 0, 1]]})
    assert values(result.cost) == approx([4000, 2500, 25000, 1000], rel=1e-5)
    assert values(result.flow) == approx([0, 0, 0, 50], abs=1e-4)
    result.cost.sum().backward()
    assert line.grad.isfinite().all()
    with pytest.raises(gl.GridError, match=r"is 0\.5 for line 'tie'; it must be 0 or 1"):
        layer({"line_active": [0.5]})


def test_a_bus_coupler_holds_the_angles_together_until_it_is_opened():
    grid = two_buses().add(gl.Lines("bar", bus0="west", bus1="east", susceptance=INF, capacity=70))
    result = gl.DispatchLayer(grid, inputs=["line_active"])({"line_active": [[1, 1], [1, 0]]})
    assert values(result.flow) == approx([0, 70, 100, 0], abs=1e-4)


def test_one_period_takes_a_row_for_each_scenario():
    layer = gl.DispatchLayer(two_buses())
    assert values(layer({"demand": torch.tensor([[50.0], [150.0]])}).cost) == approx([1000, 4500])
    assert layer({"demand": torch.tensor([[50.0]])}).cost.shape == ()
    with pytest.raises(gl.GridError, match=r"demand has shape \[3, 1, 1\]"):
        gl.DispatchLayer(two_buses([1.0, 2.0]), 2)({"demand": torch.ones(3, 1, 1)})


@pytest.mark.parametrize(
    ("key", "message"),
    [
        ("min_output", r"inputs=\['min_output'\]"),
        ("shed_cost", r"inputs=\['shed_cost'\]"),
        ("susceptance", r"did you mean 'line_susceptance'\? That also needs inputs="),
        ("demnad", "did you mean 'demand'"),
        ("generator_availability", "did you mean 'availability'"),
        ("line_capacity", "second argument"),
    ],
)
def test_a_key_that_looks_like_an_attribute_warns(key, message):
    with pytest.warns(gl.GridWarning, match=message):
        assert gl.DispatchLayer(two_buses())({key: 1.0}).cost.item() == approx(4500)


def test_other_keys_are_ignored_and_unknown_inputs_refused():
    with warnings.catch_warnings(action="error"):
        keys = ("features", "target", "demand_forecast", "true_demand", "height_m", 3)
        gl.DispatchLayer(two_buses())(dict.fromkeys(keys, "anything") | {"demand": [90]})
    with pytest.raises(gl.GridError, match="did you mean 'line_active'"):
        gl.DispatchLayer(two_buses(), inputs=["lines_active"])


@pytest.mark.parametrize(
    ("key", "on", "slopes"),
    [
        ("active", [1.0, 0.0], [0, -450 * 100]),
        ("active", [1.0, 1.0], [0, -450 * 100]),
        ("line_active", [1.0], [-480 * 100]),
    ],
)
def test_the_gradient_of_a_switch_is_that_of_scaling_the_capacity(key, on, slopes):
    switch = torch.tensor(on, requires_grad=True)
    gl.DispatchLayer(two_buses(260.0), inputs=[key])({key: switch}).cost.backward()
    assert values(switch.grad) == approx(slopes, rel=1e-4, abs=1e-3)
