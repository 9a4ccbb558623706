"""solver="torch" beside the compiled kernel, which shares none of its linear algebra."""

from concurrent.futures import ThreadPoolExecutor

import cvxpy as cp
import pytest
import torch
from torch.testing import assert_close

import gridlayers as gl
from gridlayers.solvers.joint import batch as batched
from tests.layer.grids import random_grid, scattered, starting, two_buses
from tests.stand_in import isolated, stand_in
from tests.sweeps import sweep


def step(layer, batch, capacities):
    """The costs, and the gradient of a loss that needs the adjoint."""
    dispatch = layer(batch, capacities)
    loss = (dispatch.cost + 400 * dispatch.emissions).sum()
    return dispatch.cost.detach(), torch.cat(torch.autograd.grad(loss, [*capacities.values()]))


def assert_agree(grid, periods, rows, capacities, accuracy=1e-5, **options):
    batch = gl.ScenarioDataset(grid, periods).batch(rows)
    layer = gl.DispatchLayer(grid, periods, solver="torch", **options)
    cost, gradient = step(layer, batch, capacities)
    expected, slope = step(gl.DispatchLayer(grid, periods, **options), batch, capacities)
    assert_close(cost, expected, rtol=1e-7, atol=0)
    assert (gradient - slope).norm() <= accuracy * slope.norm()
    return layer.statistics.fallbacks, layer.statistics.gradient_fallbacks


@pytest.mark.parametrize("seed", sweep([None, 0, 1]))
def test_rts_days(rts, seed):
    capacities = starting(rts) if seed is None else scattered(rts, seed)
    assert assert_agree(rts, 24, [20, 200], capacities) == (0, 0)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "periods"), [("france-50.nc", 5), ("scigrid-de.nc", 1)])
def test_larger_networks_with_unbuilt_assets(network, name, periods):
    assert assert_agree(network(name), periods, [1, 12], starting(network(name))) == (0, 0)


@pytest.mark.parametrize("periods", sweep([7, 1, 2, 3, 21], 2))
@pytest.mark.parametrize("smoothing", [0.0, 0.1])
def test_rings_of_any_length_under_a_limit_on_the_whole_scenario(periods, smoothing):
    grid = random_grid(periods, snapshots=42)
    free = gl.DispatchLayer(grid, 42)(gl.ScenarioDataset(grid, 42).batch()).emissions.item()
    grid = grid.add(gl.EnergyLimit("co2", "emissions", maximum=0.7 * free * grid.hours))
    # The two smoothed points are each within a few per cent of the same barrier.
    accuracy = 1e-2 if smoothing else 1e-5
    assert assert_agree(grid, periods, None, starting(grid), accuracy, smoothing=smoothing)[0] == 0


def test_only_the_scenario_that_fails_goes_to_the_cpu():
    grid = two_buses([50.0, 1e4, 150.0], shed_cost=None)
    layer = gl.DispatchLayer(grid, solver="torch", on_failure="mask")
    demand = gl.ScenarioDataset(grid).batch()["demand"].requires_grad_()
    dispatch = layer({"demand": demand})
    assert dispatch.status.tolist() == [gl.Status.SOLVED, gl.Status.INFEASIBLE, gl.Status.SOLVED]
    (gradient,) = torch.autograd.grad(dispatch.generation[..., 1].sum(), demand)
    assert gradient.flatten().tolist() == pytest.approx([0, 0, 1], abs=1e-6)


@pytest.mark.parametrize("smoothing", [0.0, 0.1])
def test_the_cpu_takes_over_from_stalled_iterations(monkeypatch, smoothing):
    monkeypatch.setattr(batched, "_PATIENCE", -1)
    grid = random_grid(0)
    counts = assert_agree(grid, 4, None, starting(grid), smoothing=smoothing)
    assert counts == (3, 3 if smoothing else 0)


def test_the_cpu_takes_over_from_an_inaccurate_adjoint(monkeypatch):
    adjoint = batched.Batch.adjoint

    def spoilt(*arguments):
        parts, accurate = adjoint(*arguments)
        for part in parts:
            part[:, 1] = torch.nan
        return parts, accurate & torch.tensor([True, False, True])

    monkeypatch.setattr(batched.Batch, "adjoint", spoilt)
    grid = random_grid(0)
    assert assert_agree(grid, 4, None, starting(grid)) == (0, 1)


def test_a_cone_is_refused():
    def rounded(model):
        model.constrain("disc", cp.norm(model.expressions["generation"][0]) <= 500)

    with pytest.raises(gl.GridError, match="solver='torch' needs linear constraints"):
        gl.DispatchLayer(two_buses(), solver="torch", devices=[rounded])


def test_threads_may_share_a_layer():
    grid = random_grid(1)
    layer, data = gl.DispatchLayer(grid, 2, solver="torch"), gl.ScenarioDataset(grid, 2)

    def work(first):
        return step(layer, data.batch([first, first + 1]), starting(grid))

    with ThreadPoolExecutor(3) as pool:
        assert_close(list(pool.map(work, range(3))), [work(first) for first in range(3)])


@pytest.mark.parametrize("smoothing", [0.0, 0.1])
@isolated
def test_an_iteration_reads_its_status_once_and_no_data_crosses(smoothing):
    grid = random_grid(0)
    layer = gl.DispatchLayer(grid, 4, solver="torch", smoothing=smoothing)
    batch, iterations, advance = gl.ScenarioDataset(grid, 4).batch(), [], batched._Path.advance
    with stand_in() as gpu, pytest.MonkeyPatch.context() as patch:
        there = {key: value.to(gpu.device) for key, value in batch.items()}
        sizes = {k: v.detach().to(gpu.device).requires_grad_() for k, v in starting(grid).items()}
        step(layer, there, sizes)  # The model's constants go over once.
        gpu.clear()

        def counted(path):
            before = len(gpu.reads), len(gpu.writes)
            goes_on = advance(path)
            iterations.append((len(gpu.reads) - before[0], len(gpu.writes) - before[1]))
            return goes_on

        patch.setattr(batched._Path, "advance", counted)
        found = step(layer, there, sizes)
        crossings = gpu.reads + gpu.writes
    assert len(iterations) > 5 and set(iterations) == {(1, 0)}
    assert max(each.size for each in crossings) <= 4, crossings  # a flag for each scenario
    assert all(tensor.device == gpu.device for tensor in found)
    assert_close([tensor.cpu() for tensor in found], list(step(layer, batch, starting(grid))))
