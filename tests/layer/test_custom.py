"""Devices and constraints written in cvxpy by the user."""

import copy

import cvxpy as cp
import numpy as np
import pytest
import torch
from pytest import approx

import gridlayers as gl
from tests.layer.grids import dispatch, starting, two_buses, values


def flexible_load(model):
    """60 MWh to be drawn in the east at any time, at no more than ``rate`` MW."""
    draw = cp.Variable(model.periods, name="draw", nonneg=True)
    model.constrain("energy", cp.sum(draw) >= cp.Parameter(name="energy", value=60.0))
    model.constrain("rate", draw <= cp.Parameter(name="rate"))
    model.inject("east", -draw)


def interface_limit(model):
    model.constrain(
        "interface", cp.sum(model.expressions["flow"], axis=1) <= cp.Parameter(name="limit")
    )


def run(grid, device, periods=1, solver="auto", **parameters):
    leaves = {
        k: torch.tensor(v, dtype=torch.float64, requires_grad=True) for k, v in parameters.items()
    }
    layer = copy.deepcopy(gl.DispatchLayer(grid, periods, devices=[device], solver=solver))
    return layer(gl.ScenarioDataset(grid, periods).batch() | leaves), leaves


@pytest.mark.parametrize("solver", ["auto", "torch", "piqp", "diffcp", "moreau"])
def test_a_flexible_load(solver):
    result, leaves = run(two_buses([40.0, 150.0]), flexible_load, 2, solver, rate=45.0)
    assert values(result.values["draw"]) == approx([45, 15], abs=1e-4)
    assert values(result.duals["energy"]) == approx([50], abs=1e-3)
    assert values(result.duals["rate"]) == approx([30, 0], abs=1e-3)
    result.cost.sum().backward()
    assert leaves["rate"].grad.item() == approx(-15, rel=1e-4)


def test_an_interface_limit_with_one_value_per_scenario():
    lines = gl.Lines(["x", "y"], bus0="west", bus1="east", susceptance=[1000, 3000], capacity=200)
    result, leaves = run(
        two_buses([150.0, 150.0], lines=lines), interface_limit, limit=[80.0, 170.0]
    )
    assert values(result.flow) == approx([20, 60, 37.5, 112.5], abs=1e-4)
    assert values(result.duals["interface"]) == approx([30, 0], abs=1e-3)
    result.emissions.sum().backward()
    assert values(leaves["limit"].grad) == approx([0.6, 0], abs=1e-6)


def test_a_parametrised_cost_follows_the_snapshot_weights():
    def imports(model):
        bought = cp.Variable(model.periods, name="bought", bounds=[0, 10])
        model.inject("east", bought)
        model.add_cost(cp.Parameter(name="tariff") * bought)

    grid = two_buses([40.0, 150.0], snapshots=gl.Snapshots(["a", "b"], weight=[1, 3]))
    result, leaves = run(grid, imports, 2, tariff=30.0)
    assert result.cost.item() == approx((800 + 3 * (4500 - 10 * 20)) / 4)
    result.cost.sum().backward()
    assert leaves["tariff"].grad.item() == approx(7.5)


def test_a_cost_that_couples_variables():
    def backup(model):
        power = cp.Variable((1, 2), name="power")
        model.inject(["east", "east"], power)
        model.add_cost(cp.hstack([cp.quad_form(power[0], np.array([[2.0, 1.0], [1.0, 2.0]]))]))

    def backup_vector(model):
        power = cp.Variable(2, name="power")
        model.inject("east", cp.hstack([cp.sum(power)]))
        model.add_cost(cp.hstack([cp.quad_form(power, np.array([[2.0, 1.0], [1.0, 2.0]]))]))

    for device in (backup, backup_vector):
        grid = two_buses()
        batch = gl.ScenarioDataset(grid).batch()
        batch["marginal_cost"].requires_grad_()
        result = gl.DispatchLayer(grid, devices=[device])(batch)
        # Each unit's marginal cost, 6 p, meets the price of gas.
        assert values(result.values["power"]) == approx([50 / 6] * 2, rel=1e-5)
        result.values["power"].sum().backward()
        assert values(batch["marginal_cost"].grad) == approx([0, 1 / 3], abs=1e-5)


def test_a_second_order_cone_goes_to_the_conic_solver():
    def circle(model):
        model.constrain(
            "circle", cp.norm(model.expressions["generation"][0]) <= cp.Parameter(name="radius")
        )

    grid = two_buses(70.0)
    result, leaves = run(grid, circle, radius=50.0)
    assert values(result.generation) == approx([40, 30], abs=1e-4)
    # On the circle with coal + gas fixed, d coal / d radius = radius / (coal - gas).
    result.generation[0, 0, 0].backward()
    assert leaves["radius"].grad.item() == approx(5, rel=1e-4)
    with pytest.raises(gl.GridError, match="not a quadratic program"):
        gl.DispatchLayer(grid, devices=[circle], solver="piqp")


def test_an_exponential_cone():
    def elastic_demand(model):
        use = cp.Variable(1, name="use")
        model.inject("east", -use)
        model.add_cost(-1000 * cp.log(use))

    grid = two_buses()
    batch = gl.ScenarioDataset(grid).batch()
    batch["marginal_cost"].requires_grad_()
    use = gl.DispatchLayer(grid, devices=[elastic_demand])(batch, starting(grid)).values["use"]
    assert use.item() == approx(1000 / 50, rel=1e-4)
    use.sum().backward()
    assert batch["marginal_cost"].grad[0, 0, 1].item() == approx(-1000 / 50**2, rel=1e-3)


def test_an_impossible_custom_constraint_is_named():
    with pytest.raises(gl.DispatchError, match="'energy' cannot be met"):
        run(two_buses([40.0, 150.0]), flexible_load, 2, rate=[20.0], energy=60.0)


@pytest.mark.parametrize(
    ("device", "message"),
    [
        (lambda m: m.constrain("balance", m.expressions["shed"] <= 1), "already has a constraint"),
        (lambda m: m.constrain("c", m.expressions["shed"] ** 2 >= 1), "'c' is not DPP"),
        (lambda m: m.constrain("c", True), "not a cvxpy constraint"),
        (lambda m: m.inject("north", cp.Variable(1)), "no bus named 'north'"),
        (lambda m: m.inject("east", cp.Variable(3)), "first axis must be the 1 periods"),
        (lambda m: m.inject("east", cp.Variable(1, name="shed")), "variable named 'shed'"),
        (lambda m: m.inject("east", cp.Variable(1, boolean=True)), "integer variable"),
        (lambda m: m.inject("east", cp.Parameter(1, name="demand")), "input named 'demand'"),
        (lambda m: m.add_cost(-(m.expressions["shed"] ** 2)), "must be convex"),
        (interface_limit, "no 'limit', and that parameter has no value"),
    ],
)
def test_mistakes_in_a_device(device, message):
    with pytest.raises(gl.GridError, match=message):
        dispatch(two_buses(), devices=[device])


def heater_grid():
    """Heat is worth $80/MWh, up to 30 MW in the cheap hour and 10 MW in the dear one."""
    heater = gl.Generators("heater", bus="east", extendable=True, capital_cost=2 * 40)
    return two_buses([40.0, 150.0]).add(heater)


def heater(model):
    use = cp.Variable(model.periods, name="use", bounds=[0, np.array([30.0, 10.0])])
    model.constrain("size", use <= model.claim("generators", "heater"))
    model.inject("east", -use)
    model.add_cost(-80 * use)


def test_a_device_owns_a_capacity_that_a_plan_sizes():
    grid, size = heater_grid(), torch.tensor([200.0, 100.0, 5.0], requires_grad=True)
    result = dispatch(grid, 2, {"generators": size}, devices=[heater])
    assert values(result.values["use"]) == approx([5, 5], abs=1e-4)
    assert values(result.generation[..., 2]) == approx([0, 0], abs=1e-6)
    result.cost.sum().backward()
    assert size.grad[2].item() == approx(-(60 + 30) / 2, rel=1e-4)
    with pytest.raises(gl.GridError, match="has claimed"):
        gl.ProfitLoss("heater")(result)
    # A MW earns 45 $/h up to 10 MW and 30 $/h above, and costs 40.
    day = gl.ScenarioDataset(grid, 2)
    plan = gl.plan(grid, gl.CostLoss(), scenarios=day, devices=[heater])
    assert plan.capacities["generators"][2].item() == approx(10, abs=0.3)
    bound = gl.lower_bound(grid, gl.CostLoss(), scenarios=day, devices=[heater])
    assert bound.value == approx((800 + 4500) / 2 - 10 * (45 - 40), rel=1e-4)


def test_a_device_reads_the_built_in_capacities():
    def reserve(model):
        spare = cp.sum(model.capacity("generators")) - cp.sum(
            model.expressions["generation"], axis=1
        )
        model.constrain("reserve", spare >= 160)

    capacities = starting(two_buses())
    result = dispatch(two_buses(), 1, capacities, devices=[reserve])
    assert result.shed.item() == approx(10, abs=1e-4)
    result.cost.sum().backward()
    assert values(capacities["generators"].grad) == approx([-450, -450], rel=1e-4)


def test_a_devices_ties_are_broken_evenly():
    def twins(model):
        power = cp.Variable((1, 2), name="power")
        model.inject(["east", "east"], power)
        model.constrain("total", cp.sum(power) == cp.Parameter(name="total"))

    result, leaves = run(two_buses(), twins, total=10.0)
    result.values["power"][0, 0, 0].backward()
    assert values(result.values["power"]) == approx([5, 5], abs=1e-4)
    assert leaves["total"].grad.item() == approx(0.5, rel=1e-4)
    assert result.status.item() == gl.Status.SOLVED


@pytest.mark.parametrize(
    ("device", "message"),
    [
        (lambda m: m.capacity("batteries"), "not a kind of asset"),
        (lambda m: m.claim("lines", "tie"), "cannot claim a line"),
        (lambda m: [m.claim("generators", "gas") for _ in range(2)], "already claimed"),
        (lambda m: m.add_cost(m.capacity("lines")), "capital_cost"),
        (
            lambda m: m.inject("east", m.capacity("lines", "tie") * cp.Variable(1)),
            "multiplies a variable by a capacity",
        ),
    ],
)
def test_mistakes_with_capacities(device, message):
    with pytest.raises(gl.GridError, match=message):
        gl.DispatchLayer(two_buses(), devices=[device])
