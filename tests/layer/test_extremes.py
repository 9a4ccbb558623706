"""Inputs at the edges: extreme costs and sizes, infinities, noise, jumps and shared memory."""

import warnings

import numpy as np
import pytest
import torch
from pytest import approx

import gridlayers as gl
from gridlayers.grid.kinds import RESULTS
from tests.layer.grids import dispatch, random_grid, starting, two_buses, values

INF = np.inf
SOLVERS = ["auto", "torch", "piqp", "diffcp", "moreau"]


def one_bus(demand, **plants):
    generators = gl.Generators(range(len(plants["marginal_cost"])), bus="a", **plants)
    return gl.Grid(["a"], loads=gl.Loads("l", bus="a", demand=demand), generators=generators)


@pytest.mark.filterwarnings("ignore:.*cannot carry energy")
def test_results_share_no_memory_with_the_layer_the_batch_or_each_other():
    grid = random_grid(0, snapshots=2)
    layer, batch = gl.DispatchLayer(grid, 2, warm_start=False), gl.ScenarioDataset(grid, 2).batch()
    sizes = {"lines": torch.tensor(grid.lines.start)}
    expected, spoiled = layer(batch, sizes).detach(), layer(batch, sizes)
    groups = spoiled.duals, spoiled.values, spoiled.inputs, spoiled.capacities
    for tensor in (spoiled.weight, spoiled.scenario, *(t for g in groups for t in g.values())):
        tensor.zero_()
    for name in (*RESULTS, "emissions"):
        assert torch.equal(getattr(spoiled, name), getattr(expected, name))
        getattr(spoiled, name).zero_()
    late = layer(batch, sizes)
    sizes["lines"] *= 2  # as an optimiser would, before the results are read
    batch["demand"] *= 2
    assert values(late.flow) == approx(values(expected.flow), abs=1e-5)
    assert torch.equal(late.inputs["demand"], expected.inputs["demand"])
    assert late.weight.item() == 1


@pytest.mark.parametrize(
    "costs",
    [
        [20, 22, 1e6, 1e6, 1e6],
        [1e-3, 1.01e-3, 2e-3, 3e-3, 4e-3],
        [1e-3, 1.01e-3, 50, 60, 70],
        [0, 1e-4, 50, 60, 70],
        [-1.01e-3, -1e-3, 0, 60, 70],
    ],
    ids=str,
)
@pytest.mark.parametrize("in_batch", [False, True])
def test_the_tie_breaker_keeps_the_merit_order_and_the_price(costs, in_batch):
    grid = one_bus(150, capacity=100, marginal_cost=[30, 40, 50, 60, 70] if in_batch else costs)
    result = gl.DispatchLayer(grid)({"marginal_cost": [costs]})
    assert values(result.generation) == approx([100, 50, 0, 0, 0], abs=1e-2)
    assert result.price.item() == approx(costs[1], rel=1e-4)


@pytest.mark.parametrize("capacity", [2.0, INF])
@pytest.mark.parametrize("scale", [1e-3, 3e3, 1e7])
def test_a_scenario_far_from_the_grids_scale(scale, capacity):
    layer = gl.DispatchLayer(one_bus(1, capacity=[2, capacity], marginal_cost=[20, 22]))
    sizes = {"generators": [2 * scale, capacity * scale]}
    result = layer({"demand": [[3 * scale]]}, sizes)
    assert result.cost.item() == approx(62 * scale, rel=1e-6)
    assert result.price.item() == approx(22, rel=1e-4)
    assert layer.statistics.scenarios == 1


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (gl.Generators("x", bus="east", capacity=INF, min_output=0.1), "positive min_output"),
        (
            gl.Links("x", bus0="east", bus1="west", capacity=INF, min_output=-1, availability=-0.5),
            "negative link_availability",
        ),
        (gl.Stores("x", bus="east", capacity=INF, min_level=0.2), "positive store_min_level"),
        (
            gl.Lines(
                "x", bus0="east", bus1="west", capacity=INF, susceptance=9, reference_capacity=9
            ),
            "reference_capacity",
        ),
    ],
)
def test_an_infinite_capacity_that_has_no_meaning_is_refused(table, message):
    with pytest.raises(gl.GridError, match=message):
        gl.DispatchLayer(two_buses().add(table))


@pytest.mark.parametrize(("in_grid", "in_batch"), [(0.0, 1.0), (1.0, 0.0)])
def test_a_batch_cannot_open_or_close_an_infinite_capacity(in_grid, in_batch):
    grid = one_bus(50, capacity=[200, INF], marginal_cost=[30, 10], availability=[1, in_grid])
    layer = gl.DispatchLayer(grid)
    assert layer({"availability": [[1, in_grid / 2]]}).cost.item() == approx(1500 - 1000 * in_grid)
    with pytest.raises(gl.GridError, match="capacity is infinite"):
        layer({"availability": [[1, in_batch]]})


@pytest.mark.parametrize("solver", ["auto", "torch", "diffcp", "moreau"])
def test_a_stand_in_for_infinity(solver):
    grid = two_buses().update("generators", "gas", capacity=1e12)
    grid = grid.add(gl.Lines("spur", bus0="west", bus1="east", susceptance=100, capacity=1e12))
    capacities = starting(grid)
    result = dispatch(grid, 1, capacities, solver=solver)
    assert result.cost.item() == approx(110 * 20 + 40 * 50, rel=1e-6)
    result.emissions.sum().backward()
    assert values(capacities["lines"].grad) == approx([0.6, 0], abs=1e-4)


@pytest.mark.parametrize("solver", ["diffcp", "moreau"])
def test_a_remote_limit_that_binds_is_kept(solver):
    market = one_bus(1, capacity=[1e6, 2e6], min_output=[0, -1], marginal_cost=[10, 20])
    assert dispatch(market, solver=solver).generation[0, 0, 0].item() == approx(1e6)


def test_a_line_at_zero_availability_holds_the_angles_together_and_warns():
    grid = two_buses().add(gl.Lines("spur", bus0="west", bus1="east", susceptance=9, capacity=9))
    layer = gl.DispatchLayer(grid, inputs=["line_availability"])
    with pytest.warns(gl.GridWarning, match="line 'spur'.*line_active"):
        assert values(layer({"line_availability": [1, 0]}).flow) == approx([0, 0], abs=1e-5)
    with pytest.warns(gl.GridWarning, match="line 'spur'.*line_active"):
        gl.DispatchLayer(grid.update("lines", "spur", availability=0))


def test_a_lossy_two_way_link_gains_in_reverse_and_warns():
    link = gl.Links("dc", bus0="east", bus1="west", capacity=50, min_output=-1, efficiency=0.8)
    with pytest.warns(gl.GridWarning, match="efficiency.*link 'dc'"):
        assert dispatch(two_buses(50.0, links=link)).generation.sum().item() < 40.001
    layer = gl.DispatchLayer(
        two_buses(links=link).update("links", efficiency=1), inputs=["link_efficiency"]
    )
    with pytest.warns(gl.GridWarning, match="makes energy"):
        layer({"link_efficiency": [0.9]})


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("derivative", [torch.func.jacrev, torch.func.jacfwd])
def test_a_jump_in_prices_warns_and_its_sides_do_not(solver, derivative):
    ends = {"bus0": ["west", "middle"], "bus1": ["middle", "east"]}
    grid = two_buses().add(gl.Buses("middle"))
    grid = grid.replace(lines=gl.Lines(["x", "y"], susceptance=1000, capacity=100, **ends))
    layer = gl.DispatchLayer(grid, solver=solver)
    slope = derivative(lambda size: layer({}, {"lines": size}).price[0, 2])
    with pytest.warns(gl.GridWarning, match="at a jump"):
        slope(torch.tensor([100.0, 100.0], dtype=torch.float64))
    with warnings.catch_warnings():
        warnings.simplefilter("error", gl.GridWarning)
        assert slope(torch.tensor([101.0, 100.0], dtype=torch.float64)).abs().max() < 1e-3


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_gives_single_precision_results(dtype):
    demand = torch.tensor([[4096]], dtype=dtype, requires_grad=True)
    cost = gl.DispatchLayer(one_bus(4000, capacity=5000, marginal_cost=[20]))(
        {"demand": demand}
    ).cost
    cost.backward()
    assert (cost.dtype, cost.item(), demand.grad.item()) == (torch.float32, 81920, 20)


def test_rounding_noise_is_accepted_and_keeps_its_gradient():
    layer = gl.DispatchLayer(two_buses())
    size = torch.tensor([200, -2e-8], dtype=torch.float64, requires_grad=True)
    layer({}, {"generators": size}).cost.backward()
    assert size.grad[1].item() == approx(-450, rel=1e-4)
    assert layer({"availability": [[1, -1e-9]]}).cost.item() == approx(2000 + 50 * 500)


@pytest.mark.parametrize(("key", "bad"), [("demand", np.nan), ("availability", -1), ("size", -1)])
def test_an_invalid_sample_is_masked(key, bad):
    layer = gl.DispatchLayer(two_buses(), on_failure="mask")
    batch = {"demand": [[150.0]] * 3, "availability": [[1.0, 1.0]] * 3, "size": [[100.0]] * 3}
    batch = {name: torch.tensor(value) for name, value in batch.items()}
    batch[key][1] = bad
    size = batch.pop("size").requires_grad_()
    with pytest.warns(gl.GridWarning, match="batch item 1.*masked"):
        result = layer(batch, {"lines": size})
    assert result.solved.tolist() == [True, False, True]
    assert values(result.cost) == approx([4500, 0, 4500])
    (gl.CostLoss() + gl.PaymentLoss())(result).backward()
    assert values(size.grad) == approx([-15, 0, -15], abs=1e-2)
    with pytest.raises(gl.GridError, match="is -1"):  # What all samples share is no one's fault.
        layer({"demand": torch.ones(3, 1)}, {"lines": [-1.0]})


def test_detach_and_to():
    result = dispatch(two_buses(), 1, starting(two_buses()))
    plain = result.detach().to(torch.float32)
    assert result.cost.requires_grad and result.to("cpu").duals["flow_max"].requires_grad
    for tensor in (plain.cost, plain.flow, plain.duals["flow_max"], plain.capacities["lines"]):
        assert not tensor.requires_grad and tensor.dtype == torch.float32
    assert plain.status.dtype == plain.scenario.dtype == torch.int64
    assert plain.cost.item() == approx(4500)


@pytest.mark.parametrize("key", ["storage_initial_state", "storage_fixed_state"])
def test_a_level_rounded_past_its_limits_is_accepted_and_one_further_out_is_not(key):
    stuck = {"availability": 0} if "initial" in key else {"initial_state": 12990}
    dam = gl.StorageUnits("dam", bus="east", capacity=100, max_hours=130.0001, **stuck)
    layer = gl.DispatchLayer(two_buses(storage_units=dam), inputs=[key], on_failure="mask")
    level = torch.tensor([[13000.0107], [13000.1]], requires_grad=True)
    assert level[0].item() > 13000.01
    assert layer({key: level}).solved.tolist() == [True, False]
