"""Moreau is called as its CUDA back end needs. That is mocked, around its CPU back end."""

import warnings
from contextlib import contextmanager
from types import SimpleNamespace

import moreau
import moreau.torch
import pytest
import torch
from pytest import approx
from torch.testing import assert_close

import gridlayers as gl
from gridlayers.solvers.external import moreau as back_end
from tests.layer.grids import starting, two_buses
from tests.saved.models import grid
from tests.stand_in import isolated, stand_in

GRID = two_buses([50.0, 150.0, 260.0, 120.0, 80.0])


def test_batches_of_many_sizes_before_one_backward_pass():
    layer, scenarios = gl.DispatchLayer(GRID, solver="moreau"), gl.ScenarioDataset(GRID)
    capacities = starting(GRID)
    with warnings.catch_warnings(action="error", category=UserWarning):  # Moreau's, of rebuilding
        sizes = (1, 2, 1, 2, 3, 4, 5, 1)
        flows = [layer(scenarios.batch(range(size)), capacities).flow.sum() for size in sizes]
        sum(flows).backward()
    # The line is full in the second, third and fourth scenario.
    assert capacities["lines"].grad.item() == approx(1 + 1 + 2 + 3 + 3, rel=1e-5)


@contextmanager
def mocked_cuda(gpu):
    """Takes the stand-in for a second GPU, used from a side stream. Gives the calls of Moreau."""
    now, calls = {"device": "the first", "stream": "a side stream"}, []

    @contextmanager
    def selected(key, value):
        before, now[key] = now[key], value
        yield
        now[key] = before

    def called(name):
        assert now == {"device": gpu.device, "stream": "default"}
        calls.append(name)

    class Solver(moreau.torch.Solver):
        def __init__(self, *structure, cones, settings):
            called("build")
            assert (settings.device, settings.device_id) == ("cuda", gpu.device.index)
            settings = settings.model_copy(update={"device": "cpu"})
            super().__init__(*structure, cones=cones, settings=settings)

        def solve(self, *data):
            called("solve")
            form = gpu.device, torch.float64, self._settings.batch_size
            assert all((part.device, part.dtype, len(part)) == form for part in data)
            result = super().solve(*(part.cpu() for part in data))
            result.x.register_hook(lambda _: called("backward"))
            return SimpleNamespace(**{k: getattr(result, k).to(gpu.device) for k in "xzs"})

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(back_end, "_GPU", gpu.device.type)
        patch.setattr(moreau, "device_available", lambda _: True)
        patch.setattr(moreau.torch, "Solver", Solver)
        patch.setattr(torch.cuda, "device", lambda device: selected("device", device))
        patch.setattr(torch.cuda, "stream", lambda stream: selected("stream", stream))
        patch.setattr(torch.cuda, "default_stream", lambda _: "default")
        patch.setattr(torch.cuda, "synchronize", lambda _: calls.append("wait"))
        yield calls


@pytest.mark.parametrize("refinements", [back_end._REFINEMENTS, 1])
@isolated
def test_the_cuda_path_gives_what_the_cpu_path_does(refinements):
    def run(device):
        batch = gl.ScenarioDataset(grid(), 2).batch([0, 1, 1])
        batch["demand"][2] = -1e4  # infeasible
        demand = batch["demand"] = batch["demand"].to(device).requires_grad_()
        layer = gl.DispatchLayer(grid(), 2, solver="moreau", on_failure="mask")
        dispatch = layer(batch)
        (dispatch.emissions.sum() + dispatch.generation.square().sum()).backward()
        assert dispatch.status.tolist() == [gl.Status.SOLVED] * 2 + [gl.Status.INFEASIBLE]
        assert refinements > 1 or layer.statistics.gradient_fallbacks
        return dispatch.cost.cpu(), dispatch.price.cpu(), demand.grad.cpu()

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(back_end, "_REFINEMENTS", refinements)
        with stand_in() as gpu, mocked_cuda(gpu) as calls:
            found = run(gpu.device)
        assert_close(found, run("cpu"))
    assert calls[:7] == ["wait", "build", "solve", "wait", "wait", "backward", "wait"]


@isolated
def test_without_the_cuda_back_end_the_error_names_the_remedy():
    with stand_in() as gpu, pytest.MonkeyPatch.context() as patch:
        patch.setattr(back_end, "_GPU", gpu.device.type)
        patch.setattr(moreau, "device_available", lambda _: False)
        patch.setattr(moreau, "device_error", lambda _: "no libcudss")
        with pytest.raises(gl.GridError, match=r"did not load \(no libcudss\).*moreau\[cuda12\]"):
            layer = gl.DispatchLayer(GRID, solver="moreau")
            layer({"demand": torch.ones(1, 1, device=gpu.device)})
