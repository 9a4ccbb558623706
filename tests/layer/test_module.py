"""The layer behaves like any other torch.nn module."""

import copy
import io
import pickle
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from pytest import approx
from torch.testing import assert_close
from torch.utils.data import DataLoader

import gridlayers as gl
from tests.layer.grids import dispatch, random_grid, starting, two_buses, values

GRID = two_buses([50.0, 150.0, 260.0])
BATCH = gl.ScenarioDataset(GRID).batch()
COSTS = approx([1000, 4500, 37000], rel=1e-6)
cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")


class Market(torch.nn.Module):
    def __init__(self, **options):
        super().__init__()
        self.growth = torch.nn.Parameter(torch.ones((), dtype=torch.float64))
        self.layer = gl.DispatchLayer(GRID, **options)

    def forward(self, batch):
        return self.layer(batch | {"demand": self.growth * batch["demand"]}).cost * 1


def saved_and_loaded(model):
    buffer = io.BytesIO()
    torch.save(model, buffer)
    buffer.seek(0)
    return torch.load(buffer, weights_only=False)


@pytest.mark.parametrize(
    "clone", [copy.deepcopy, lambda model: pickle.loads(pickle.dumps(model)), saved_and_loaded]
)
def test_copies_keep_their_options_and_work(clone):
    model = Market(solver="piqp", smoothing=0.01, on_failure="mask")
    model(BATCH)
    twin = clone(model)
    assert (twin.layer.solver, twin.layer.smoothing, twin.layer.on_failure) == (
        "piqp",
        0.01,
        "mask",
    )
    assert values(twin(BATCH)) == COSTS


def test_state_dict_to_and_repr():
    model = Market()
    assert list(model.state_dict()) == ["growth"]
    Market().load_state_dict(model.state_dict())
    assert values(model.to(torch.float32).to("cpu").eval()(BATCH)) == COSTS
    assert "buses=2" in repr(model) and "periods=1, solver='auto'" in repr(model)


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
@pytest.mark.parametrize("solver", ["auto", "torch", "moreau"])
def test_modes_without_gradients_leave_the_layer_trainable(mode, solver):
    with mode():
        layer = gl.DispatchLayer(GRID, solver=solver)
        result = layer(BATCH, starting(GRID))
        assert values(result.cost) == COSTS and not result.cost.requires_grad
    assert result.duals["flow_max"].shape == (3, 1, 1)
    capacities = starting(GRID)
    layer(BATCH, capacities).cost.sum().backward()
    assert capacities["lines"].grad.item() == approx(-30 - 480, rel=1e-4)


def test_a_dual_first_read_without_gradients_stays_differentiable():
    result = dispatch(GRID, 1, starting(GRID))
    with torch.no_grad():
        result.duals["flow_max"]
    assert result.duals["flow_max"].requires_grad


def test_unbatched_input_gives_unbatched_output():
    result = gl.DispatchLayer(GRID)(gl.ScenarioDataset(GRID)[1])
    assert result.cost.shape == result.status.shape == ()
    assert result.generation.shape == result.duals["generation_max"].shape == (1, 2)
    assert result.cost.item() == approx(4500)
    assert result.to_pandas()["generation"].to_numpy().tolist() == [approx([100, 50])]


def test_float32_in_and_out_with_a_float64_solve():
    batch = {key: value.float() for key, value in BATCH.items()}
    capacities = {"lines": torch.tensor([100.0], requires_grad=True)}
    result = gl.DispatchLayer(GRID)(batch, capacities)
    assert result.cost.dtype == result.price.dtype == result.duals["balance"].dtype == torch.float32
    assert torch.equal(result.price, dispatch(GRID).price.float())
    result.cost.sum().backward()
    assert capacities["lines"].grad.dtype == torch.float32


def test_dataloader_workers():
    layer = gl.DispatchLayer(GRID)
    loader = DataLoader(gl.ScenarioDataset(GRID), batch_size=2, num_workers=2)
    assert values(torch.cat([layer(batch).cost for batch in loader])) == COSTS


@pytest.mark.parametrize("solver", ["auto", "torch", "piqp", "diffcp", "moreau"])
def test_two_forward_passes_then_backward_twice(solver):
    layer = gl.DispatchLayer(GRID, solver=solver)
    scenarios, capacities = gl.ScenarioDataset(GRID), starting(GRID)
    first, second = (layer(scenarios.batch(rows), capacities).cost.sum() for rows in ([1], [0, 2]))
    (first + 2 * second).backward(retain_graph=True)
    assert capacities["lines"].grad.item() == approx(-30 - 2 * 480, rel=1e-4)
    first.backward()
    assert capacities["lines"].grad.item() == approx(-60 - 2 * 480, rel=1e-4)


def test_jacobian():
    layer, item = gl.DispatchLayer(GRID), gl.ScenarioDataset(GRID)[1]
    line = torch.tensor([100.0], dtype=torch.float64)
    jacobian = torch.autograd.functional.jacobian(
        lambda demand, size: layer(item | {"demand": demand}, {"lines": size}).generation[0],
        (item["demand"], line),
    )
    assert values(torch.cat([part.flatten() for part in jacobian])) == approx(
        [0, 1, 1, -1], abs=1e-6
    )


def test_calls_from_two_threads():
    grid = random_grid(0, snapshots=40)
    layer, scenarios = gl.DispatchLayer(grid, 4), gl.ScenarioDataset(grid, 4)

    def gradient(first):
        capacities = starting(grid)
        layer(scenarios.batch(range(first % 7, 10)), capacities).emissions.sum().backward()
        return capacities["generators"].grad

    with ThreadPoolExecutor(2) as pool:
        together = list(pool.map(gradient, range(28)))
    assert_close(together, [gradient(first) for first in range(28)], rtol=1e-5, atol=1e-6)


@pytest.mark.slow
def test_under_torch_compile():
    model = Market()
    cost = torch.compile(model, backend="aot_eager")(BATCH)
    cost.sum().backward()
    assert values(cost) == COSTS
    assert model.growth.grad.item() == approx(50 * 20 + 150 * 50 + 260 * 500, rel=1e-6)


def test_a_dispatch_pickles_and_writes_tables(tmp_path):
    result = pickle.loads(pickle.dumps(dispatch(GRID)))
    assert values(result.duals["flow_max"]) == approx([0, 30, 480], abs=1e-3)
    result.to_csv(tmp_path / "out")
    assert "coal" in (tmp_path / "out" / "generation.csv").read_text()


@cuda
@pytest.mark.parametrize("solver", ["auto", "torch", "moreau"])
def test_cuda_tensors_come_back_on_their_device(solver):
    size = torch.tensor([100.0], device="cuda", dtype=torch.float64, requires_grad=True)
    batch = {key: value.cuda() for key, value in BATCH.items()}
    result = gl.DispatchLayer(GRID, solver=solver)(batch, {"lines": size})
    assert result.cost.is_cuda and result.status.is_cuda and result.duals["balance"].is_cuda
    assert values(result.cost) == COSTS
    result.cost.sum().backward()
    assert size.grad.item() == approx(-510, rel=1e-4)
