"""Gradients against finite differences and hand calculations."""

import numpy as np
import pytest
import torch
from pytest import approx

import gridlayers as gl
from tests.layer.grids import dispatch, random_grid, scattered, starting, two_buses, values

SERIES = ("demand", "availability", "marginal_cost")


def losses(result):
    """One loss on primal values, one on prices and one on the other duals, with fixed weights."""
    rng = torch.Generator().manual_seed(0)

    def weighted(tensor):
        return (tensor * torch.rand(tensor.shape, generator=rng, dtype=tensor.dtype)).sum()

    primal = (result.cost + 400 * result.emissions).sum() + 10 * weighted(result.generation)
    primal = primal + weighted(result.flow) + weighted(result.storage_power)
    return torch.stack([primal, weighted(result.price), weighted(result.duals["shed_min"])])


def check_against_differences(layer, batch, capacities, seed):
    """Compare a random directional derivative for each input, at a step that crosses no kink.

    A step is free of kinks when the difference quotients of it and its half agree. That test does
    not look at the gradient.
    """
    rng = torch.Generator().manual_seed(seed)
    # Plants of equal cost are a kink in that cost, and real files have many.
    spread = 1 + 0.1 * torch.rand(batch["marginal_cost"].shape, generator=rng)
    batch = batch | {"marginal_cost": batch["marginal_cost"] * spread}
    batch = batch | {key: batch[key].clone().requires_grad_() for key in SERIES}
    leaves = capacities | {key: batch[key] for key in SERIES}
    outputs = losses(layer(batch, capacities))
    gradients = [torch.autograd.grad(o, list(leaves.values()), retain_graph=True) for o in outputs]

    def evaluate(name, change):
        moved = {name: leaves[name].detach() + change}
        with torch.no_grad():
            if name in SERIES:
                return losses(layer(batch | moved, capacities))
            return losses(layer(batch, capacities | moved))

    for index, (name, leaf) in enumerate(leaves.items()):
        direction = leaf.detach() * torch.randn(leaf.shape, generator=rng, dtype=leaf.dtype)
        terms = torch.stack([gradient[index] * direction for gradient in gradients]).flatten(1)
        # Differences cannot resolve a derivative much smaller than this share of the loss.
        size = terms.norm(dim=1) + 1e-5 * outputs.detach().abs()
        for step in (1e-2, 1e-3, 1e-4, 1e-5, 1e-6):
            wide, narrow = (
                (evaluate(name, h * direction) - evaluate(name, -h * direction)) / (2 * h)
                for h in (step, step / 2)
            )
            if ((wide - narrow).abs() <= 2e-5 * size).all():
                break
        else:
            pytest.fail(f"no step for {name} is free of kinks")
        assert ((terms.sum(1) - wide).abs() <= 1e-4 * size).all(), (name, terms.sum(1), wide)


@pytest.mark.parametrize("solver", ["auto", "torch", "piqp"])
@pytest.mark.parametrize("seed", range(4))
def test_small_grids(seed, solver):
    grid = random_grid(seed)
    layer = gl.DispatchLayer(grid, 4, solver=solver)
    check_against_differences(layer, gl.ScenarioDataset(grid, 4).batch(), starting(grid), seed)


def test_an_rts_day(rts):
    batch = gl.ScenarioDataset(rts, 24).batch([200])
    check_against_differences(gl.DispatchLayer(rts, 24), batch, scattered(rts, 0), 0)


@pytest.mark.parametrize("hour", [2, 12, 22])
def test_scigrid_hours_by_night_and_day(network, hour):
    grid = network("scigrid-de.nc")
    batch = gl.ScenarioDataset(grid).batch([hour])
    check_against_differences(gl.DispatchLayer(grid), batch, scattered(grid, hour), hour)


@pytest.mark.parametrize("solver", ["auto", "torch", "piqp"])
def test_unbuilt_assets_get_the_derivative_for_building(solver):
    grid = two_buses([40.0, 150.0]).add(
        gl.Generators(["cheap", "dear"], bus="east", marginal_cost=[30, 80]),
        gl.StorageUnits(["good", "leaky"], bus="east", charge_efficiency=[0.9, 0.3]),
        gl.Stores(["tank", "sieve"], bus="east", standing_loss=[0.0, 0.9]),
        gl.Links(["thin", "lossy"], bus0="west", bus1="east", efficiency=[1.0, 0.3]),
    )
    capacities = starting(grid)
    dispatch(grid, 2, capacities, solver=solver).cost.sum().backward()
    # Prices in the east are 20, then 50; the cost is the mean of the two hours.
    assert values(capacities["generators"].grad[2:]) == approx([-10, 0], abs=1e-3)
    assert values(capacities["storage_units"].grad) == approx([-(0.9 * 50 - 20) / 2, 0], abs=1e-3)
    assert values(capacities["stores"].grad) == approx([-15, 0], abs=1e-3)
    assert values(capacities["links"].grad) == approx([-15, 0], abs=1e-3)


@pytest.mark.parametrize("solver", ["auto", "torch", "piqp"])
@pytest.mark.parametrize(("coal_cost", "slope"), [(20, -480), (600, 0)])
def test_an_unbuilt_line_to_an_island(solver, coal_cost, slope):
    grid = two_buses().update("generators", ["coal"], marginal_cost=coal_cost)
    grid = grid.update("lines", capacity=0, reference_capacity=100, extendable=True)
    capacities = starting(grid)
    result = dispatch(grid, capacities=capacities, solver=solver)
    result.cost.sum().backward()
    assert values(result.flow) == [0]
    # With dear coal the island's price can be anything up to 600, and importing saves nothing.
    assert capacities["lines"].grad.item() == approx(slope, abs=0.05)


@pytest.mark.parametrize("solver", ["auto", "torch", "piqp"])
def test_the_first_plant_of_a_grid_that_sheds_everything(solver):
    grid = two_buses().update("generators", capacity=0)
    capacities = starting(grid)
    dispatch(grid, capacities=capacities, solver=solver).cost.sum().backward()
    assert values(capacities["generators"].grad) == approx([-480, -450], rel=1e-4)


@pytest.mark.parametrize("solver", ["auto", "torch", "piqp"])
def test_unbuilt_rts_batteries_match_forward_differences(rts, solver):
    layer = gl.DispatchLayer(rts, 24, solver=solver)
    batch = gl.ScenarioDataset(rts, 24).batch([200])
    capacities = scattered(rts, 1) | {"storage_units": torch.zeros(16, dtype=torch.float64)}
    capacities["storage_units"].requires_grad_()
    (gradient,) = torch.autograd.grad(
        layer(batch, capacities).cost.sum(), capacities["storage_units"]
    )
    steps = 0.02 * torch.eye(17, 16, dtype=torch.float64)
    cost = gl.DispatchLayer(rts, 24)(
        gl.ScenarioDataset(rts, 24)[200], capacities | {"storage_units": steps}
    ).cost
    assert gradient.min() < -0.1
    assert values(gradient) == approx(values((cost[:16] - cost[16]) / 0.02), rel=1e-3, abs=1e-3)


@pytest.mark.parametrize("solver", ["auto", "torch", "piqp", "diffcp"])
def test_availability_at_night_has_the_derivative_for_more(solver):
    grid = two_buses().add(
        gl.Generators(["sun", "oil"], bus="east", capacity=10, marginal_cost=[0, 90])
    )
    batch = gl.ScenarioDataset(grid)[0]
    batch["availability"] = torch.tensor([[1.0, 1.0, 0.0, 0.0]], requires_grad=True)
    gl.DispatchLayer(grid, solver=solver)(batch).cost.backward()
    assert values(batch["availability"].grad) == approx([0, 0, -500, 0], abs=1e-2)


def test_every_series_in_a_batch_gets_a_gradient():
    link = gl.Links("dc", bus0="west", bus1="east", capacity=20, efficiency=[[0.9]])
    line = gl.Lines(
        "tie", bus0="west", bus1="east", susceptance=1, capacity=100, availability=[[0.8]]
    )
    grid = two_buses(links=link, lines=line)
    batch = {
        k: v.requires_grad_(v.is_floating_point()) for k, v in gl.ScenarioDataset(grid)[0].items()
    }
    result = gl.DispatchLayer(grid)(batch)
    result.cost.backward()
    # The cost's gradient is in terms of the prices, tie-breaker included.
    west, east = values(result.price)
    assert [west, east] == approx([20, 50], rel=1e-5)
    assert batch["link_efficiency"].grad.item() == approx(-20 * east)
    assert batch["line_availability"].grad.item() == approx(-100 * (east - west))


def test_smoothing_sees_the_price_step_and_leaves_values_exact():
    # The price in the east falls from 50 to 20 when the line reaches 150 MW.
    sizes = torch.linspace(100, 200, 101, dtype=torch.float64)[:, None].requires_grad_()
    exact, smooth = (dispatch(two_buses(), 1, {"lines": sizes}, smoothing=s) for s in (0.0, 0.002))
    assert torch.equal(exact.price, smooth.price)
    (slope,) = torch.autograd.grad(smooth.price[..., 1].sum(), sizes)
    assert np.trapezoid(values(slope)) == approx(-30, rel=0.1)
    (flat,) = torch.autograd.grad(exact.price[:45, :, 1].sum(), sizes)
    assert flat.abs().max() < 1e-4


def test_smoothing_means_the_same_in_other_units():
    def slope(money, power):
        grid = two_buses(150.0 * power, shed_cost=500.0 * money)
        grid = grid.update(
            "generators",
            capacity=[200 * power, 100 * power],
            marginal_cost=[20 * money, 50 * money],
        )
        size = torch.tensor([145.0 * power], dtype=torch.float64, requires_grad=True)
        dispatch(
            grid.update("lines", capacity=100 * power), 1, {"lines": size}, smoothing=0.01
        ).price[0, 0, 1].backward()
        return size.grad.item() * power / money

    assert slope(1, 1) < -0.1
    assert slope(100, 30) == approx(slope(1, 1), rel=0.02)


@pytest.mark.parametrize("solver", ["diffcp", "moreau"])
def test_conic_solvers_say_that_they_cannot_price_unbuilt_assets(solver):
    grid = two_buses().add(gl.Generators("new", bus="east"))
    with pytest.warns(gl.GridWarning, match="generator 'new'.*one-sided"):
        dispatch(grid, 1, starting(grid), solver=solver)


def test_cutting_a_fixed_line_warns_about_its_gradient():
    with pytest.warns(gl.GridWarning, match="line 'tie'.*splits the grid"):
        dispatch(two_buses(), 1, {"lines": torch.zeros(1, requires_grad=True)})
