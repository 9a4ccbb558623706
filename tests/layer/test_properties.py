"""What must hold on any grid, on seeded random ones and on the real networks."""

import numpy as np
import pytest
import torch
from pytest import approx
from torch.testing import assert_close

import gridlayers as gl
from tests.layer.grids import dispatch, random_grid, scattered, starting


def injections(grid, result):
    """Net MW into each bus, summed from the reported quantities alone."""
    total = torch.zeros_like(result.price)
    for buses, power in (
        (grid.generators.bus, result.generation),
        (grid.loads.bus, result.shed - result.inputs["demand"]),
        (grid.lines.bus0, -result.flow),
        (grid.lines.bus1, result.flow),
        (grid.links.bus0, -result.link_flow),
        (grid.links.bus1, result.link_flow * result.inputs["link_efficiency"]),
        (grid.storage_units.bus, result.storage_power),
        (grid.stores.bus, result.store_power),
    ):
        total.index_add_(2, torch.tensor(grid.buses.index(buses)), power.detach())
    return total


@pytest.mark.parametrize("seed", range(12))
def test_balance_bounds_and_complementary_slackness(seed):
    grid = random_grid(seed)
    result = dispatch(grid, 4)
    size, demand = result.capacities, result.inputs["demand"]
    assert injections(grid, result).abs().max() < 1e-6
    slacks = {
        "generation_min": result.generation,
        "generation_max": result.inputs["availability"] * size["generators"] - result.generation,
        "shed_min": result.shed,
        "shed_max": demand - result.shed,
        "flow_min": size["lines"] + result.flow,
        "flow_max": size["lines"] - result.flow,
        "link_flow_max": size["links"] - result.link_flow,
        "state_of_charge_min": result.state_of_charge,
        "state_of_charge_max": 2.3 * size["storage_units"] - result.state_of_charge,
        "store_energy_max": size["stores"] - result.store_energy,
    }
    for name, slack in slacks.items():
        assert slack.min() > -1e-6, name
        assert result.duals[name].min() >= 0, name
        assert (slack * result.duals[name]).abs().max() < 1e-4, name


@pytest.mark.parametrize("seed", range(6))
def test_the_solvers_agree(seed):
    grid, found = random_grid(seed), {}
    for solver in ("piqp", "auto", "torch", "diffcp", "moreau"):
        capacities = starting(grid)
        result = dispatch(grid, 4, capacities, solver=solver)
        assert (result.status == gl.Status.SOLVED).all()
        (result.cost + 400 * result.emissions).sum().backward()
        found[solver] = result, torch.cat([size.grad for size in capacities.values()])
    expected, slope = found["piqp"]
    for solver, (result, gradient) in found.items():
        assert_close(result.cost, expected.cost, rtol=1e-7, atol=1e-5, msg=solver)
        assert_close(result.price, expected.price, rtol=0, atol=1e-3, msg=solver)
        assert (gradient - slope).norm() <= 1e-4 * slope.norm(), solver


@pytest.mark.parametrize("seed", range(4))
def test_a_scenario_does_not_depend_on_its_batch(seed):
    grid = random_grid(seed, snapshots=22)
    layer, scenarios = gl.DispatchLayer(grid, 2, warm_start=False), gl.ScenarioDataset(grid, 2)

    def third(indices):
        capacities, row = starting(grid), indices.index(3)
        result = layer(scenarios.batch(indices), capacities)
        loss = result.emissions[row] + result.price[row].sum()
        return result.generation[row], *torch.autograd.grad(loss, list(capacities.values()))

    for indices in ([3, 0], [9, 1, 3, 2], list(range(11))):
        assert_close(third(indices), third([3]), rtol=1e-7, atol=1e-7)


@pytest.mark.parametrize("periods", [1, 24])
@pytest.mark.parametrize("random", [False, True], ids=["start", "random"])
@pytest.mark.slow
def test_the_whole_rts_year_solves_and_rarely_falls_back(rts, periods, random):
    layer = gl.DispatchLayer(rts, periods, warm_start=False)
    scenarios = gl.ScenarioDataset(rts, periods)
    for seed, rows in enumerate(np.array_split(np.arange(len(scenarios)), 23)):
        capacities = scattered(rts, seed, (len(rows),)) if random else starting(rts)
        result = layer(scenarios.batch(rows), capacities)
        (result.cost + 400 * result.emissions).sum().backward()
        assert injections(rts, result).abs().max() < 1e-5
    counts = layer.statistics
    assert counts.scenarios == len(scenarios)
    assert counts.fallbacks + counts.gradient_fallbacks < 0.01 * len(scenarios)


def test_an_rts_week_agrees_with_its_days(rts):
    # With no storage built the days are independent, so the week is the mean of its days.
    none = {"storage_units": torch.zeros(16)}
    week = gl.DispatchLayer(rts, 168)
    with pytest.warns(gl.GridWarning, match="left out"):
        batch = gl.ScenarioDataset(rts, 168).batch([29])
    days = gl.DispatchLayer(rts, 24)(gl.ScenarioDataset(rts, 24).batch(range(203, 210)), none)
    assert week(batch, none).cost.item() == approx(days.cost.mean().item(), rel=1e-7)
    assert week(batch).cost.item() < days.cost.mean().item()
    assert week.statistics.fallbacks == 0
