"""On a stand-in for a GPU, with and without float64, everything gives what it does on the CPU."""

from contextlib import nullcontext

import pytest
import torch
from pytest import approx
from torch.testing import assert_close
from torch.utils import _pytree as pytree

import gridlayers as gl
from tests.layer.grids import two_buses
from tests.saved.models import grid, model
from tests.stand_in import isolated, stand_in

SOLVERS = ["auto", "torch", "piqp", "diffcp", "moreau"]


def train(device, dtype, solver):
    """Two steps on every built-in loss; returns the losses, the capacities and a gradient."""
    parts = model()
    secure = grid().update("lines", contingency=True, outage_size=10)
    parts["layer"] = gl.DispatchLayer(
        secure, 2, inputs=["shed_cost"], solver=solver, on_failure="mask"
    )
    parts["loss"] += torch.nn.Parameter(torch.ones((), dtype=torch.float64)) * gl.ProfitLoss(
        "coal", storage_units="battery", stores="tank", marginal_cost=[15, 1, 0]
    )
    parts.to(dtype if device.type == "cpu" else device)
    batch = gl.ScenarioDataset(grid(), 2).batch([0, 1, 1]) | {"shed_cost": torch.tensor(400.0)}
    batch["demand"][2] = -1e4  # infeasible
    batch = {k: v.to(device, dtype if v.is_floating_point() else None) for k, v in batch.items()}
    demand = batch["demand"].requires_grad_()
    optimizer, losses = torch.optim.Adam(parts.parameters(), lr=0.05), []
    for _ in range(2):
        optimizer.zero_grad()
        dispatch = parts["layer"](batch, parts["capacities"]())
        losses.append(parts["loss"](dispatch) + parts["capacities"].investment_cost())
        losses[-1].backward()
        optimizer.step()
        parts["capacities"].clamp_()
    rates = gl.marginal_emissions(parts["layer"], batch, parts["capacities"]())
    results = [*losses, *parts["capacities"]().values(), demand.grad, rates]
    results += pytree.tree_leaves(dispatch)
    assert all(tensor.device == device for tensor in results)
    assert dispatch.to("cpu").cost.is_cpu and len(dispatch.to_pandas()["price"]) == 6
    assert len(gl.binding_outages(dispatch)) and gl.check_outages(dispatch)["loading"].max() < 1.001
    return [tensor.detach().cpu() for tensor in results]


@pytest.mark.parametrize("float64", [True, False])
@pytest.mark.parametrize("solver", SOLVERS)
@isolated
def test_training(solver, float64):
    dtype = torch.float64 if float64 else torch.float32
    with stand_in(float64) as gpu:
        found = train(gpu.device, dtype, solver)
    assert_close(found, train(torch.device("cpu"), dtype, solver), equal_nan=True)


@pytest.mark.parametrize("by_default", [False, True])
@pytest.mark.parametrize("solver", SOLVERS)
@isolated
def test_a_float64_batch_may_stay_on_the_cpu(solver, by_default):
    towns = two_buses([50.0, 150.0, 260.0])
    with stand_in(float64=False) as gpu, gpu.device if by_default else nullcontext():
        batch = torch.utils.data.default_collate(list(gl.ScenarioDataset(towns)))
        demand = batch["demand"].requires_grad_()
        line = torch.tensor([100.0], device=gpu.device, requires_grad=True)
        dispatch = gl.DispatchLayer(towns, solver=solver)(batch, {"lines": line})
        assert (dispatch.price.device, dispatch.price.dtype) == (gpu.device, torch.float32)
        assert dispatch.cost.tolist() == approx([1000, 4500, 37000], rel=1e-6)
        (3 * gl.CostLoss() + 0 * gl.EmissionsLoss())(dispatch).backward(retain_graph=True)
        assert line.grad.item() == approx(-30 - 480, rel=1e-4)
        assert demand.grad.flatten().tolist() == approx([20, 50, 500], rel=1e-4)
        assert torch.autograd.grad(dispatch.flow.sum(), line)[0].item() == approx(2, rel=1e-4)


@pytest.mark.parametrize("losses_there", [False, True])
@isolated
def test_a_loss_and_a_dispatch_need_not_be_on_one_device(losses_there):
    plants = gl.Generators(["coal", "gas"], bus="a", capacity=100, marginal_cost=[20, 50])
    town = gl.Grid(["a"], generators=plants, loads=gl.Loads("town", bus="a", demand=150))
    dispatch = gl.DispatchLayer(town)({})
    with stand_in(float64=False) as gpu:
        options = {"device": gpu.device} if losses_there else {"dtype": torch.float64}
        factor, cost = (torch.tensor(v, **options, requires_grad=True) for v in (2.0, [15.0]))
        loss = factor * gl.ProfitLoss("coal", marginal_cost=cost)
        value = loss(dispatch if losses_there else dispatch.to(gpu.device))
        value.backward()
        assert value.is_cpu == losses_there
        found = [value.item(), factor.grad.item(), cost.grad.item()]
        assert found == approx([-7000, -3500, 200], rel=1e-5)  # The tie-breaker moves the price.


@pytest.mark.parametrize("by_default", [False, True])
@isolated
def test_capacities_keep_to_limits_and_load_without_float64(by_default):
    plants = gl.Generators(["wind", "sun"], bus="a", extendable=True, capital_cost=1)
    town = gl.Grid(["a"], generators=plants, loads=gl.Loads("town", bus="a", demand=150))
    town = town.add(gl.CapacityLimit("land", {"generators": 1}, maximum=100))
    with stand_in(float64=False) as gpu:
        with gpu.device if by_default else nullcontext():
            capacities = gl.Capacities(town)
        capacities = capacities if by_default else capacities.to(gpu.device)
        optimizer = torch.optim.Adam(capacities.parameters(), lr=0)
        capacities.set_({"generators": torch.tensor([90.0, 50.0], device=gpu.device)})
        capacities.investment_cost().backward()
        optimizer.step()
        assert capacities.clamp_(optimizer)()["generators"].tolist() == approx([70, 30], rel=1e-5)
        here, there = gl.Capacities(town), gl.Capacities(town).to(gpu.device)
        here.load_state_dict(capacities.cpu().state_dict())
        there.load_state_dict(here.state_dict())
        assert there()["generators"].device == gpu.device
        assert there()["generators"].tolist() == approx([70, 30], rel=1e-5)
