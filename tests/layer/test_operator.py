"""Compiled, exported and traced programs give what the eager layer does, on new inputs."""

import gc
import pickle
import subprocess
import sys

import cvxpy as cp
import pytest
import torch
from pytest import approx
from torch import func
from torch.fx.experimental.proxy_tensor import make_fx
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

import gridlayers as gl
from tests.conftest import ROOT
from tests.layer.grids import random_grid, starting, two_buses, values
from tests.layer.test_security import awkward, twin

pytestmark = pytest.mark.filterwarnings("ignore:.*cannot carry energy", "ignore:losing one")
slow = pytest.mark.slow


def demands(*mw):
    return torch.tensor(mw, dtype=torch.float64)[:, None]


class Prices(torch.nn.Module):
    def __init__(self, grid=None, **options):
        super().__init__()
        self.layer = gl.DispatchLayer(grid or two_buses(shed_cost=None), **options)
        self.line = torch.nn.Parameter(torch.tensor(self.layer.grid.lines.start))

    def forward(self, demand):
        out = self.layer({"demand": demand, "note": "unread"}, {"lines": self.line})
        return out.price, out.cost + 10 * out.emissions


def with_gradients(program, demand):
    demand, (line,) = demand.clone().requires_grad_(), program.parameters()
    price, cost = program(demand)
    return price, cost, *torch.autograd.grad(cost.sum(), (demand, line))


def check_program(program, batches=((50, 150, 190), (120, 30, 10))):
    for mw in batches:
        assert_close(*(with_gradients(each, demands(*mw)) for each in (program, Prices())))
    with pytest.raises(gl.GridError, match="demand is nan for load 'town', batch item 1"):
        program(demands(50, torch.nan, 60).requires_grad_())
    with pytest.raises(gl.DispatchError, match="100 MW short"):
        program(demands(50, 300, 60).requires_grad_())


@slow
@pytest.mark.parametrize("backend", ["eager", "aot_eager", "inductor"])
def test_compile(backend):
    torch.compiler.reset()
    module = Prices()
    program = torch.compile(module, fullgraph=True, backend=backend)
    check_program(program, [(50, 150, 190), (120, 30), (120, 30, 10, 170), (110,)])
    before = module.layer.statistics.scenarios
    with_gradients(program, demands(50, 150, 190))
    assert module.layer.statistics.scenarios == before + 3, "the backward pass solves nothing again"


@slow
@pytest.mark.parametrize("strict", [False, True])
def test_export_with_any_batch_size(strict):
    shapes = {"demand": {0: torch.export.Dim("scenarios")}}
    given = (demands(60, 70, 80, 90),)
    program = torch.export.export(Prices(), given, dynamic_shapes=shapes, strict=strict)
    for each in (program, program.run_decompositions()):
        check_program(each.module(), [(50, 150, 190), (120, 30)])
        assert values(each.module()(demands(150))[0][0, 0]) == approx([20, 50], rel=1e-4)


@slow
@pytest.mark.parametrize("strict", [False, True])
def test_an_exported_program_outlives_its_module(strict):
    price = 600 + strict  # No other layer can stand in for this one.
    program = torch.export.export(
        Prices(two_buses(shed_cost=price)), (demands(1, 2),), strict=strict
    )
    torch.compiler.reset()
    gc.collect()
    assert program.module()(demands(50, 300))[0][1, 0, 1].item() == approx(price, rel=1e-4)


@slow
def test_an_exported_program_in_another_process(tmp_path):
    module = Prices()
    torch.export.save(torch.export.export(module, (demands(60, 70),)), tmp_path / "prices.pt2")
    (tmp_path / "layer.pickle").write_bytes(pickle.dumps(module.layer))
    script = f"""
import gc, pickle, pathlib, pytest, torch, gridlayers as gl
from tests.layer.grids import two_buses
folder, demand = pathlib.Path({str(tmp_path)!r}), torch.tensor([[50.0], [150.0]]).double()
layer = gl.DispatchLayer(two_buses(shed_cost=900.0))
program = torch.export.load(folder / "prices.pt2").module()
with pytest.raises(gl.GridError, match="Build or unpickle"):
    program(demand)
for make in (
    lambda: gl.DispatchLayer(two_buses(shed_cost=None)),
    lambda: pickle.loads((folder / "layer.pickle").read_bytes()),
):
    layer = make()
    gc.collect()
    print(*program(demand)[0].round().int().flatten().tolist(), layer.statistics.scenarios)
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, cwd=ROOT)
    assert done.stdout.splitlines() == ["20 20 20 50 2"] * 2, done.stderr


def test_a_program_takes_no_layer_whose_device_writes_something_else():
    def digest(limit=100, name="coal"):
        def device(model):
            model.constrain("cap", cp.sum(model.expressions["generation"]) <= limit)
            model.constrain("own", model.expressions["flow"] <= model.capacity("generators", name))

        return gl.DispatchLayer(two_buses(), devices=[device])._handle.digest

    assert digest() == digest() and len({digest(), digest(limit=90), digest(name="gas")}) == 3


@slow
@pytest.mark.parametrize("secure", [False, True])
def test_opcheck(secure):
    grid = awkward(0) if secure else random_grid(0).replace(emissions_price=20.0)
    layer, batch = gl.DispatchLayer(grid, 2, warm_start=False), gl.ScenarioDataset(grid, 2).batch()
    batch["demand"].requires_grad_()
    layer(batch, sizes := starting(grid))
    arguments = layer._handle.arguments(layer, batch, sizes)
    torch.library.opcheck(torch.ops.gridlayers.dispatch.default, arguments)


@slow
@pytest.mark.parametrize("secure", [False, True])
@pytest.mark.parametrize("single", [False, True])
def test_a_compiled_layer_returns_a_whole_dispatch_and_takes_the_losses(secure, single):
    torch.compiler.reset()
    grid = awkward(1) if secure else random_grid(1).replace(emissions_price=20.0)
    scenarios, loss = gl.ScenarioDataset(grid, 2), gl.CostLoss() + 10 * gl.EmissionsLoss()
    batch = scenarios[1] if single else scenarios.batch()
    batch = batch | {"demand": batch["demand"].float(), "shed_cost": 700}

    def results(compiled):
        layer, sizes = gl.DispatchLayer(grid, 2, inputs=["shed_cost"]), starting(grid)

        def step(batch, sizes):
            return (out := layer(batch, sizes)), loss(out)

        out, value = compiled(step)(batch, sizes)
        slopes = torch.autograd.grad(value, list(sizes.values()))
        fields = {k: v for k, v in out.__getstate__().items() if k != "grid"}
        return {k: dict(v) if hasattr(v, "keys") else v for k, v in fields.items()}, value, slopes

    found = results(lambda step: torch.compile(step, fullgraph=True, backend="aot_eager"))
    assert_close(found, results(lambda step: step), equal_nan=True)


@slow
def test_options_and_warnings_in_a_compiled_layer():
    torch.compiler.reset()
    layer = gl.DispatchLayer(two_buses())
    program = torch.compile(lambda batch: layer(batch), fullgraph=True, backend="aot_eager")
    with pytest.warns(gl.GridWarning, match="did you mean 'demand'"):
        program({"demnad": demands(50, 98)})
    demand = demands(50, 98).requires_grad_()
    for layer.smoothing in (0.0, 0.1):
        slopes = [
            torch.autograd.grad(each({"demand": demand}).price.sum(), demand)[0]
            for each in (program, layer)
        ]
        assert_close(*slopes)
        assert (slopes[0][1] > 0.1) == (layer.smoothing > 0)
    layer.on_failure = "mask"
    with pytest.warns(gl.GridWarning, match="masked"):
        assert program({"demand": demands(50, torch.nan)}).solved.tolist() == [True, False]


@pytest.mark.parametrize("mode", ["real", pytest.param("symbolic", marks=slow)])
def test_make_fx_holds_no_solution(mode):
    layer = gl.DispatchLayer(two_buses())

    def step(demand):
        out = layer({"demand": demand})
        return out.generation, func.grad(lambda d: layer({"demand": d}).cost.sum())(demand)

    traced = make_fx(step, tracing_mode=mode)(demands(50, 60))
    generation, slope = traced(demands(150, 260))
    assert values(generation) == approx([100, 50, 100, 100]) and values(slope) == approx(
        [50, 500], rel=1e-4
    )


def test_make_fx_refuses_a_backward_pass_alone():
    layer = gl.DispatchLayer(two_buses())
    pull = func.vjp(lambda demand: layer({"demand": demand}).cost, demands(50, 150))[1]
    with pytest.raises(NotImplementedError, match="only with its forward pass"):
        make_fx(lambda upstream: pull(upstream))(torch.ones(2).double())


def quadratic():
    grid = two_buses().update("generators", quadratic_cost=[0.1, 0.2])
    layer = gl.DispatchLayer(grid)

    def outputs(demand):
        out = layer({"demand": demand})
        return torch.stack([out.cost, out.price[:, 0, 1]])

    return layer, outputs


def test_linearize_solves_no_more_for_each_tangent():
    (layer, outputs), demand = quadratic(), demands(50, 150)
    _, slope = func.linearize(outputs, demand)
    assert values(slope(demands(1, 1))) == approx([30, 70, 0.2, 0.4], rel=1e-4)
    before = layer.statistics.scenarios
    assert values(slope(demands(2, -1))) == approx([60, -70, 0.4, -0.4], rel=1e-4)
    assert layer.statistics.scenarios == before


@slow
def test_transforms_inside_and_around_a_graph():
    torch.compiler.reset()
    (_, outputs), demand = quadratic(), demands(50, 150)
    traced, gradient = make_fx(outputs)(demands(10, 20)), func.grad(lambda d: outputs(d)[0].sum())
    assert values(func.linearize(gradient, demand)[1](demands(1, 2))) == approx(
        [0.2, 0.8], rel=1e-4
    )
    for transform in (
        func.jacrev,
        func.jacfwd,
        lambda f: func.hessian(lambda d: f(d)[0].sum()),
        lambda f: lambda d: func.vmap(f)(torch.stack([d, d / 2, d / 3])),
    ):
        expected = transform(outputs)(demand)
        compiled = torch.compile(transform(outputs), fullgraph=True, backend="aot_eager")
        assert_close((transform(traced)(demand), compiled(demand)), (expected, expected))
    assert_close(
        *(
            torch.autograd.functional.vhp(lambda d, f=f: f(d)[0].sum(), demand, demand)
            for f in (traced, outputs)
        )
    )


def test_a_graphs_gradient_needs_no_record_of_its_own_call():
    traced, spare = make_fx(quadratic()[1])(demands(10, 20)), torch.zeros(1, dtype=torch.uint8)
    for mw, expected in ((50, 150), [30, 70]), ((150, 50), [70, 30]):
        demand = demands(*mw).requires_grad_()
        # As a pool of buffers would, this hands every call the same ticket.
        hooks = (lambda t: spare if t.dtype == spare.dtype else t.clone()), (lambda t: t)
        with torch.autograd.graph.saved_tensors_hooks(*hooks):
            cost = traced(demand)[0].sum()
        assert values(torch.autograd.grad(cost, demand)[0]) == approx(expected, rel=1e-4)


@pytest.mark.parametrize("reentrant", [False, True])
def test_checkpointing_a_secure_grid_whose_model_grows_before_the_backward_pass(reentrant):
    def gradients(wrapped):
        layer, demand = gl.DispatchLayer(twin()), demands(45, 55).requires_grad_()
        line = torch.tensor([100.0, 60.0], dtype=torch.float64, requires_grad=True)

        def loss(demand, line):
            out = layer({"demand": demand.exp().log()}, {"lines": line})
            return out.cost.sum() + out.flow.square().sum()

        sum(wrapped(loss, scale * demand, line) for scale in (1, 3)).backward()
        assert len(layer._watchlist.pairs)
        return demand.grad, line.grad

    found = gradients(lambda *call: checkpoint(*call, use_reentrant=reentrant))
    assert_close(found, gradients(lambda loss, *given: loss(*given)), rtol=1e-5, atol=1e-4)
