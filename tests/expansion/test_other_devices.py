"""The expansion layer on a stand-in for a GPU."""

import pytest
import torch

import gridlayers as gl
from gridlayers.expansion.joint import JointMethod
from gridlayers.solvers.joint.blocks import BlockCholesky
from tests.stand_in import isolated, stand_in


def step(layer, device, dtype):
    batch = gl.ScenarioDataset(layer.grid, layer.periods).batch([0, 1])
    batch = {k: v.to(device, dtype if v.is_floating_point() else None) for k, v in batch.items()}
    cost = torch.tensor(layer.grid.generators.capital_cost, dtype=dtype).to(device)
    leaves = cost.requires_grad_(), batch["demand"].requires_grad_()
    built = layer(batch, capital_cost={"generators": cost})
    sizes = built.capacities["generators"]
    results = [built.objective, sizes, *torch.autograd.grad(sizes.square().sum(), leaves)]
    assert all(each.device == device for each in [*results, built.long_run_prices, built.bound])
    return [each.detach().cpu() for each in results]


@pytest.mark.parametrize("float64", [True, False])
@isolated
def test_the_iterations_stay_on_the_device(float64):
    grid = gl.cases.synthetic(buses=4, days=1).with_fixed_reactance()
    layer, dtype = gl.ExpansionLayer(grid, 6), torch.float64 if float64 else torch.float32
    expected = step(layer, torch.device("cpu"), dtype)
    layer.reset_warm_starts()
    advance, factor, crossings, places = JointMethod.advance, BlockCholesky.factor, [], set()
    with stand_in(float64) as gpu, pytest.MonkeyPatch.context() as patch:

        def counted(method):
            gpu.clear()
            advance(method)
            crossings.append((len(gpu.reads), len(gpu.writes)))

        def watched(blocks, entries):
            places.add(entries.device)
            return factor(blocks, entries)

        patch.setattr(JointMethod, "advance", counted)
        patch.setattr(BlockCholesky, "factor", watched)
        found = step(layer, gpu.device, dtype)
    assert places == {gpu.device if float64 else torch.device("cpu")}
    assert len(crossings) > 5 and set(crossings) == {(int(float64), 0)}
    for ours, theirs in zip(found, expected, strict=True):
        assert (ours - theirs).norm() <= 1e-4 * theirs.norm()
    step(layer, torch.device("cpu"), dtype)  # The warm start follows its caller.
    assert layer.statistics.warm_starts == 2
