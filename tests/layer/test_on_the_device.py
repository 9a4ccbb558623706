"""With ``solver="torch"`` all the work around the solve stays on a stand-in for a GPU."""

import numpy as np
import pytest
import torch
from torch.testing import assert_close
from torch.utils import _pytree as pytree

import gridlayers as gl
from gridlayers.grid.graph import islands
from gridlayers.layer.devices.islands import first_buses
from tests.layer.coupled import pathway
from tests.layer.grids import random_grid, starting, two_buses
from tests.layer.test_security import awkward, resized
from tests.stand_in import isolated, stand_in

# The solver's own files. It reads one flag in an iteration, and its tests count those.
SOLVER = ("batch.py", "steps.py", "on_device.py")


def plain():
    grid = random_grid(0).replace(emissions_price=15.0, emissions_cap=1e4)
    return grid, {"inputs": ["storage_initial_state", "shed_cost"]}, {"shed_cost": [400.0] * 3}, {}


def secure():
    grid = awkward(0)
    return grid, {}, {}, {"lines": resized(grid, 0)}


def switched():
    """Each scenario has its own lines, and the spur may be left unbuilt."""
    grid = awkward(1).update("lines", "spur", extendable=True, min_capacity=0)
    active, lines = 1 - np.eye(3, len(grid.lines)), resized(grid, 1, (3,)).detach()
    lines[1, grid.lines.index(["spur"])] = 0.0
    return grid, {"inputs": ["line_active"]}, {"line_active": active}, {"lines": lines}


def custom():
    def device(model):
        flow = model.expressions["flow"][:, 0]
        model.constrain("own", flow <= model.claim("generators", "3") / 10)

    return random_grid(1), {"devices": [device], "smoothing": 0.05}, {}, {}


def step(layer, batch, sizes):
    out = layer(batch, sizes)
    loss = (
        (gl.CostLoss() + 30 * gl.EmissionsLoss())(out) + out.flow.square().mean() + out.price.mean()
    )
    slopes = torch.autograd.grad(loss, [batch["demand"], *sizes.values()], materialize_grads=True)
    return out, slopes


@pytest.mark.parametrize("case", [plain, secure, switched, custom])
@isolated
def test_only_flags_cross(case):
    grid, options, extra, changed = case()
    batch = gl.ScenarioDataset(grid, 2).batch([0, 1, 2])
    batch |= {key: torch.tensor(np.array(value)) for key, value in extra.items()}

    def run(device, solver, before=lambda: None):
        layer = gl.DispatchLayer(grid, 2, solver=solver, **options)
        there = {key: value.to(device, copy=True) for key, value in batch.items()}
        sizes = {
            k: v.detach().to(device).requires_grad_() for k, v in (starting(grid) | changed).items()
        }
        there["demand"].requires_grad_()
        pytree.tree_leaves(step(layer, there, sizes))  # Finds the outages, and sends the constants.
        before()
        out, slopes = step(layer, there, sizes)
        assert all(tensor.device == device for tensor in pytree.tree_leaves((out, slopes)))
        assert not layer.statistics.fallbacks and not layer.statistics.gradient_fallbacks
        return out.cost, out.price, out.flow, out.emissions, out.outage_pairs, *slopes

    with stand_in() as gpu:
        found = run(gpu.device, "torch", gpu.clear)
        reads = [each for each in gpu.reads if not each.line.startswith(SOLVER)]
        writes = [each for each in gpu.writes if not each.line.startswith(SOLVER)]
        found = pytree.tree_map_only(torch.Tensor, lambda tensor: tensor.cpu(), found)
    assert {each.size for each in reads} == {1} and len(reads) <= 12, reads
    assert [each.size for each in writes] == [3], writes  # the status
    assert_close(found, run(torch.device("cpu"), "torch"), rtol=1e-5, atol=1e-4)


@isolated
def test_investment_periods_and_limits_on_energy_there():
    grid = pathway().update("generators", "coal", max_energy=300.0)
    layer, batch = gl.DispatchLayer(grid, 4, solver="torch"), gl.ScenarioDataset(grid, 4).batch()
    with stand_in() as gpu:
        found = layer({key: value.to(gpu.device) for key, value in batch.items()}).to("cpu")
    assert_close(
        *((out.cost, dict(out.duals)) for out in (found, layer(batch))), rtol=1e-5, atol=1e-4
    )


@isolated
def test_values_are_checked_repaired_and_masked_there():
    layer = gl.DispatchLayer(two_buses(), solver="torch", inputs=["availability", "min_output"])
    with stand_in() as gpu:
        demand = torch.tensor([[50.0], [torch.nan]], device=gpu.device, requires_grad=True)
        with pytest.raises(gl.GridError, match="demand is nan for load 'town', batch item 1"):
            layer({"demand": demand})
        with pytest.raises(gl.GridError, match=r"'availability' is below 'min_output' .* 'gas'"):
            layer({"min_output": torch.tensor([0, 1.5], device=gpu.device)})
        with pytest.raises(gl.DispatchError, match="infeasible: bus"):
            layer({"demand": torch.tensor([-50.0], device=gpu.device)})
        layer.on_failure = "mask"
        sizes = torch.tensor([-1e-8, 100], device=gpu.device, requires_grad=True)
        with pytest.warns(gl.GridWarning, match="masked"):
            out = layer({"demand": demand}, {"generators": sizes})
        out.cost.sum().backward()
        found = out.cost.tolist() + demand.grad.flatten().tolist() + sizes.grad.tolist()
    assert found == pytest.approx([2500, 0, 50, 0, -30, 0], abs=1e-2)


@isolated
def test_a_solution_that_outgrows_its_tie_breaker_is_solved_again_there():
    grid = two_buses().update("generators", capacity=[200, np.inf])
    layer, demand = gl.DispatchLayer(grid, solver="torch"), torch.tensor([[150.0], [1e7]]).double()
    expected = layer({"demand": demand}).price
    with stand_in() as gpu:
        found = layer({"demand": demand.to(gpu.device)}).price.cpu()
    assert_close(found, expected, rtol=1e-7, atol=0)
    assert found[1, 0, 1].item() == pytest.approx(50, rel=1e-4)


@pytest.mark.filterwarnings("ignore:.*cannot carry energy")
def test_the_tie_breakers_in_tensors_are_the_compiled_ones():
    grid, rng = random_grid(2), np.random.default_rng(0)
    model, cone, _ = gl.DispatchLayer(grid, 2)._compiled
    batch = gl.ScenarioDataset(grid, 2).batch()
    batch["marginal_cost"] = 10 ** rng.uniform(-12, 2, (6, 2, 7))
    inputs = model.reader.read(batch, {"generators": 10 ** rng.uniform(0, 6, (6, 7))})
    first = cone.data_of([model.value(each, inputs) for each in cone.inputs], 6)
    x = np.asfortranarray(10 ** rng.uniform(-1, 1, (6, cone.solver.pattern.variables)))
    x[[1, 4]] *= 1e6
    arrays, tensors = first.copy(), torch.tensor(first)
    lowered = cone.ties.plan(arrays), cone.ties.plan(tensors)
    assert (lowered[0].max(axis=(1, 2)) > 1000).all() and (arrays != first).any()
    assert np.array_equal(*lowered) and np.array_equal(arrays, tensors)
    for given in (x, arrays, lowered[0]), (torch.tensor(x), tensors, lowered[1]):
        assert cone.ties.outgrown(*given).nonzero()[0].tolist() == [1, 4]
    assert np.array_equal(*lowered) and np.array_equal(arrays, tensors)


@pytest.mark.parametrize("seed", range(5))
def test_islands_in_tensors_are_scipys(seed):
    rng, count = np.random.default_rng(seed), 60
    path = rng.permutation(count)
    head, tail = (np.r_[ends, rng.integers(count, size=15)] for ends in (path[1:], path[:-1]))
    joined = rng.random((4, len(head))) < np.array([[0], [0.5], [0.9], [1]])
    found = first_buses(count, *map(torch.tensor, (head, tail, joined)))
    for row, on in zip(found.tolist(), joined, strict=True):
        part = islands(count, head[on], tail[on])
        assert row == np.unique(part, return_index=True)[1][part].tolist()
