"""The cost, the violations and the projection of a proposed dispatch."""

from functools import cache

import cvxpy as cp
import numpy as np
import pytest
import torch
from torch.fx.experimental.proxy_tensor import make_fx

import gridlayers as gl
from tests.layer import coupled
from tests.layer.grids import random_grid, two_buses, values
from tests.stand_in import isolated, stand_in

pytestmark = pytest.mark.filterwarnings("ignore:.*cannot carry energy")
DECISIONS = ("generation", "shed", "link_flow", "charge", "discharge", "spill", "store_power")


def tensor(numbers):
    return torch.tensor(numbers, dtype=torch.float64)


def broken(violations, least=1e-5):
    return {name: values(each) for name, each in violations.items() if each.max() > least}


def with_everything():
    grid = random_grid(1).update("generators", cost_breaks=[[20]] * 7, cost_steps=[[5]] * 7)
    grid = grid.update("lines", "0", susceptance=np.inf).update("lines", "3", phase_shift=0.01)
    return grid.replace(emissions_price=12.0, emissions_cap=900.0)


CASES = {
    "everything": (with_everything, 4),
    "one period": (lambda: random_grid(2), 1),
    "unbuilt assets": (lambda: gl.cases.synthetic(5, 1), 12),
    "islands": (gl.cases.garver, 1),
    "sectors": (coupled.town, 1),
    "pathway": (
        lambda: coupled.pathway(
            storage_units=gl.StorageUnits(
                ["cycle", "tank"],
                bus="a",
                capacity=80,
                cyclic=[True, False],
                initial_state=30,
                per_investment_period=[True, False],
                fixed_state=[[20, np.nan], [np.nan] * 2, [np.nan] * 2, [np.nan, 5]],
            )
        ),
        4,
    ),
}


@cache
def case(name):
    make, periods = CASES[name]
    grid = make()
    layer, batch = gl.DispatchLayer(grid, periods), gl.ScenarioDataset(grid, periods).batch()
    best = layer(batch)
    return layer, batch, best, {k: best.values[k] for k in DECISIONS if k in best.values}


def noisy(proposal, size=10.0):
    torch.manual_seed(0)
    return {name: each + size * torch.randn_like(each) for name, each in proposal.items()}


def test_cost_flow_and_violations_by_hand():
    layer, proposal = gl.DispatchLayer(two_buses()), {"generation": tensor([[130, 20], [210, -5]])}
    found, violations = gl.evaluate_dispatch(layer, proposal, {})
    assert values(found.cost) == [3600, 3950] and values(found.emissions) == [138, 208]
    assert values(found.flow) == pytest.approx([130, 155]) and found.price.isnan().all()
    assert broken(violations) == {
        "generation_min": [0, 0, 0, 5],
        "generation_max": [0, 0, 10, 0],
        "flow_max": pytest.approx([30, 55]),
        "balance": pytest.approx([0, 0, 55, 0]),
    }
    assert layer.statistics.scenarios == 0


@pytest.mark.parametrize("name", CASES)
def test_the_optimums_decisions_give_the_optimum(name):
    layer, batch, best, proposal = case(name)
    found, violations = gl.evaluate_dispatch(layer, proposal, batch)
    assert not broken(violations)
    assert all(each.shape == best.duals[key].shape for key, each in violations.items())
    for result in ("cost", "emissions", "emissions_payment", "flow", "angle", "store_energy"):
        expected = getattr(best, result)
        np.testing.assert_allclose(getattr(found, result), expected, rtol=1e-6, atol=1e-4)
    if name != "unbuilt assets":  # A cycle without losses may lie at any level.
        np.testing.assert_allclose(found.state_of_charge, best.state_of_charge, atol=1e-4)


def test_any_point_has_the_violations_and_the_cost_that_cvxpy_finds():
    layer, batch, best, _ = case("everything")
    plain = gl.DispatchLayer(layer.grid.replace(emissions_price=0.0), 4)
    model, point = plain._current().model, noisy(best.values, 0.1)
    found, violations = gl.evaluate_dispatch(plain, point, batch)
    inputs = model.reader.read(batch)
    for parameter in model.formulas:
        parameter.value = model.value(parameter, inputs).expand(3, *parameter.shape)[1].numpy()
    for name, named in model.variables.items():
        named.item.value = found.values[name][1].numpy()[:, named.columns].reshape(named.item.shape)
    for name in violations:
        expected = np.sum(model.constraints[name].item.violation())
        assert violations[name][1].sum() * (4 if name == "emissions_cap" else 1) == pytest.approx(
            expected
        )
    squares = sum(each.expression.value for each in model.squares if not each.penalty)
    assert 4 * found.cost[1] == pytest.approx(model.without_squares.objective.value + squares)


@pytest.mark.parametrize(
    ("options", "power", "levels", "violations"),
    [
        ({"initial_state": 5}, [-10, 4, 8], [13, 9, 1], {}),
        ({"initial_state": 5}, [4, 4, -10], [1, -3, 5], {"state_of_charge_min": [0, 3, 0]}),
        ({"cyclic": True}, [4, -10, 4], [0, 8, 4], {}),
        ({"cyclic": True}, [4, -10, 6], [0, 8, 4], {"state_of_charge_balance": [0, 0, 2]}),
        ({"cyclic": True, "standing_loss": 0.5}, [0, -10, 3.125], [0.5, 8.25, 1], {}),
    ],
)
def test_levels_follow_from_storage_power(options, power, levels, violations):
    unit = gl.StorageUnits("s", bus="a", capacity=10, max_hours=2, charge_efficiency=0.8, **options)
    grid = gl.Grid(["a"], storage_units=unit, snapshots=gl.Snapshots(range(3)))
    proposal = {"storage_power": tensor(power)[:, None]}
    found, amounts = gl.evaluate_dispatch(gl.DispatchLayer(grid, 3), proposal, {})
    assert values(found.state_of_charge) == pytest.approx(levels)
    assert values(amounts.pop("balance")) == pytest.approx(np.abs(power))
    assert broken(amounts) == {name: pytest.approx(each) for name, each in violations.items()}


def test_gradients_in_the_proposal_the_batch_and_the_capacities():
    layer, batch, _, proposal = case("everything")
    proposal = noisy(proposal)

    def measured(generation, charge, demand, lines):
        given = proposal | {"generation": generation, "charge": charge}
        found, amounts = gl.evaluate_dispatch(
            layer, given, batch | {"demand": demand}, {"lines": lines}
        )
        return found.cost, found.flow, sum(each.square().sum() for each in amounts.values()) / 1e3

    lines = torch.tensor(layer.grid.lines.start) * torch.tensor([[1.0], [1.1], [0.7]])
    given = proposal["generation"], proposal["charge"], batch["demand"], lines
    leaves = [each.clone().requires_grad_() for each in given]
    assert torch.autograd.gradcheck(measured, leaves, fast_mode=True)
    mapped = torch.func.vmap(lambda g: measured(g, *given[1:])[1])(torch.stack([given[0]] * 2))
    np.testing.assert_allclose(mapped[1], measured(*given)[1], atol=1e-9)


@pytest.mark.parametrize("name", CASES)
def test_a_projection_is_feasible_and_nearest(name):
    layer, batch, _, best = case(name)
    proposal = noisy(best)
    found = gl.project_dispatch(layer, proposal, batch)
    assert not found.status.any()
    again, violations = gl.evaluate_dispatch(layer, {k: found.values[k] for k in best}, batch)
    assert not broken(violations)
    np.testing.assert_allclose(found.cost, again.cost, rtol=1e-6)
    # No feasible point, the optimum included, lies at an acute angle to the way back.
    inner = sum(
        ((proposal[k] - found.values[k]) * (best[k] - found.values[k])).sum((1, 2)) for k in best
    )
    assert inner.max() < 1e-2


def test_a_projection_and_its_gradient_by_hand():
    layer = gl.DispatchLayer(two_buses())
    proposal = tensor([[60, 50], [130, 20], [0, 0], [0, 0]]).requires_grad_()
    batch = {"demand": tensor([[150], [150], [150], [260]])}
    found = gl.project_dispatch(layer, {"generation": proposal}, batch)
    assert values(found.generation) == pytest.approx([80, 70, 100, 50, 75, 75, 100, 100], abs=1e-3)
    assert values(found.shed) == pytest.approx([0, 0, 0, 60], abs=1e-3)
    found.cost.sum().backward()
    assert values(proposal.grad) == pytest.approx([-15, 15, 0, 0, -15, 15, 0, 0], abs=1e-2)


def test_a_projection_of_generation_and_storage_agrees_with_clarabel():
    layer, batch, best, _ = case("unbuilt assets")
    grid, units = layer.grid, layer.grid.storage_units
    proposal = noisy({k: getattr(best, k) for k in ("generation", "storage_power", "shed")})
    found, graph = (
        gl.project_dispatch(layer, proposal, batch),
        gl.GridGraph(grid, None, torch.float64),
    )
    power, shed = (cp.Variable(proposal[k].shape[1:], nonneg=True) for k in ("generation", "shed"))
    up, down, level = (cp.Variable((12, len(units)), nonneg=True) for _ in range(3))
    at = {kind: graph.incidence(kind).to_dense().numpy() for kind in graph.bus}
    demand, every = batch["demand"][1].numpy(), np.ones((12, 1))
    net = (
        power @ at["generators"] + (down - up) @ at["storage_units"] + (shed - demand) @ at["loads"]
    )
    limits = [
        *(power <= batch["availability"][1].numpy() * grid.generators.start, shed <= demand),
        *(cp.maximum(up, down, level / 4) <= every * units.start, cp.sum(net, axis=1) == 0),
        level == level[np.arange(12) - 1] + 0.95 * up - down / 0.95,
        cp.abs(net @ graph.ptdf().numpy().T) <= every * grid.lines.start,
    ]
    mine = dict(zip(proposal, (power, down - up, shed), strict=True))
    distance = sum(cp.sum_squares(each - proposal[k][1].numpy()) for k, each in mine.items())
    cp.Problem(cp.Minimize(distance), limits).solve(cp.CLARABEL)
    for name, each in mine.items():
        np.testing.assert_allclose(getattr(found, name)[1], each.value, atol=1e-2)


def car_park(model):
    """Cars with a level of their own, a convex cost, and an unnamed variable for a line's flow."""
    draw, level = cp.Variable(2, name="draw", nonneg=True), cp.Variable(2, name="level")
    export = cp.Variable(2)
    model.inject("east", -draw)
    model.constrain("filling", level == cp.hstack([0.0, level[0]]) + 0.5 * draw)
    model.constrain("full", level[1] >= cp.Parameter(name="wanted", value=10.0))
    model.constrain("metered", export == model.expressions["flow"][:, 0])
    model.constrain("quota", cp.abs(export) <= 90)
    model.add_cost(cp.Parameter(name="wear", nonneg=True, value=3.0) * cp.pos(draw - 8))


@pytest.mark.parametrize("weight", [1, [1, 3]])
def test_a_users_device_is_measured_and_projected(weight):
    grid = two_buses(snapshots=gl.Snapshots(range(2), weight=weight))
    layer, batch = gl.DispatchLayer(grid, 2, devices=[car_park]), gl.ScenarioDataset(grid, 2)[0]
    proposal = {"generation": tensor([[95, 65], [80, 68]]), "draw": tensor([10, -2])}
    found, violations = gl.evaluate_dispatch(layer, proposal, batch)
    assert values(found.values["level"]) == pytest.approx([5, 4])
    hourly = [95 * 20 + 65 * 50 + 3 * 2, 80 * 20 + 68 * 50]
    assert found.cost.item() == pytest.approx(np.average(hourly, weights=weight * np.ones(2)))
    expected = {"full": [6], "quota": [5, 0], "draw_bounds": [0, 2]}
    assert broken(violations) == {name: pytest.approx(each) for name, each in expected.items()}
    nearest = gl.project_dispatch(layer, proposal, batch)
    assert not broken(gl.evaluate_dispatch(layer, nearest.values, batch)[1])
    assert nearest.values["draw"].sum() == pytest.approx(20, abs=1e-4)


def test_every_outage_counts_whether_or_not_the_layer_has_met_it():
    grid = random_grid(3).update("lines", contingency=True)
    batch, sizes = gl.ScenarioDataset(grid).batch([0, 5]), torch.tensor(grid.lines.start)
    insecure = gl.DispatchLayer(random_grid(3))(batch)
    layer, proposal = gl.DispatchLayer(grid), {k: insecure.values[k] for k in DECISIONS}

    def overloads(lines, generation=proposal["generation"]):
        given = proposal | {"generation": generation}
        return gl.evaluate_dispatch(layer, given, batch, {"lines": lines})[1]["outage_flow"]

    without = (sizes * (torch.arange(8) != lost) for lost in range(8))
    after = [gl.evaluate_dispatch(layer, proposal, batch, {"lines": s})[0].flow for s in without]
    expected = (torch.stack(after).abs().amax(0) - sizes).relu()
    assert expected.max() > 1
    np.testing.assert_allclose(overloads(sizes), expected, atol=1e-6)
    leaves = (0.93 * sizes).requires_grad_(), proposal["generation"].clone().requires_grad_()
    assert torch.autograd.gradcheck(overloads, leaves, fast_mode=True)
    nearest = gl.project_dispatch(layer, proposal, batch)
    assert not broken(gl.evaluate_dispatch(layer, nearest.values, batch)[1], 1e-4)
    assert gl.check_outages(nearest)["loading"].max() == pytest.approx(1, abs=1e-5)


def test_single_precision_and_masked_samples():
    layer = gl.DispatchLayer(two_buses(shed_cost=None), on_failure="mask")
    proposal = torch.tensor([[90.0, 50], [torch.nan, 0], [90, 50]], requires_grad=True)
    given = layer, {"generation": proposal}, {"demand": torch.tensor([[150.0], [150], [900]])}
    with pytest.warns(gl.GridWarning, match="masked"):
        found, (measured, violations) = gl.project_dispatch(*given), gl.evaluate_dispatch(*given)
    assert found.solved.tolist() == [True, False, False] and found.cost.dtype == torch.float32
    assert measured.solved.tolist() == [True, False, True]
    assert values(violations["balance"].sum(-1)) == pytest.approx([10, 0, 760])
    gl.CostLoss()(found).backward()
    assert values(proposal.grad) == pytest.approx([-15, 15, 0, 0, 0, 0], abs=1e-2)


@pytest.mark.slow
@isolated
def test_everything_works_on_a_device_that_the_solver_runs_on():
    _, batch, _, best = case("everything")
    layer, proposal = gl.DispatchLayer(with_everything(), 4, solver="torch"), noisy(best)

    def results(device):
        given = {k: each.clone().to(device).requires_grad_() for k, each in proposal.items()}
        found, violations = gl.evaluate_dispatch(layer, given, batch)
        power = given["generation"]
        parts = [
            *(found.cost.sum(), violations["state_of_charge_balance"].sum(), found.flow.sum()),
            gl.project_dispatch(layer, given, batch).cost.sum(),
            gl.SPOPlusLoss(layer)({"marginal_cost": power}, batch),
            gl.TwoStageLoss(layer, 9, 3)({"demand": power[..., :4].abs()}, batch),
        ]
        assert all(part.device == power.device for part in parts)
        return torch.stack(parts).detach().cpu(), torch.autograd.grad(sum(parts), power)[0].cpu()

    expected = results("cpu")
    with stand_in(float64=True) as gpu:
        found = results(gpu.device)
    torch.testing.assert_close(found, expected, rtol=1e-4, atol=1e-2)


@pytest.mark.slow
def test_it_runs_between_compiled_graphs_and_is_never_frozen_into_one():
    layer = gl.DispatchLayer(two_buses())
    spo, two_stage = gl.SPOPlusLoss(layer), gl.TwoStageLoss(layer, 9, 3)

    def loss(power):
        found, violations = gl.evaluate_dispatch(layer, {"generation": 2 * power}, {})
        nearest = gl.project_dispatch(layer, {"generation": power}, {})
        forecasts = spo({"marginal_cost": power}, {}) + two_stage({"demand": 2 * power[:1]}, {})
        return found.flow.sum() + violations["balance"].sum() + nearest.cost + forecasts

    compiled = torch.compile(loss, backend="aot_eager")
    for power in tensor([[60, 50], [70, 90]]):
        assert compiled(power).item() == pytest.approx(loss(power).item())
    with pytest.raises(NotImplementedError, match="cannot be traced"):
        make_fx(loss)(power)


@pytest.mark.slow
@isolated
def test_results_come_back_on_the_proposals_device():
    layer = gl.DispatchLayer(two_buses())
    with stand_in(float64=False) as gpu:
        proposal = torch.tensor([[60.0, 50]] * 2, device=gpu.device, requires_grad=True)
        found = gl.project_dispatch(layer, {"generation": proposal}, {})
        _, violations = gl.evaluate_dispatch(layer, {"generation": proposal}, {})
        (found.cost.sum() + violations["balance"].sum()).backward()
        assert found.cost.device == violations["balance"].device == proposal.device
        assert values(proposal.grad.cpu()) == pytest.approx([-16, 14] * 2, abs=1e-2)


@pytest.mark.parametrize("function", [gl.evaluate_dispatch, gl.project_dispatch])
def test_bad_proposals_are_named(function):
    layer = case("islands")[0]
    for proposal, words in (
        (torch.ones(3), "as a dict"),
        ({"power": torch.ones(3)}, "it may have generation, shed"),
        ({"flow": torch.ones(15)}, "flows follow"),
        ({"generation": torch.ones(2, 1, 4)}, r"generation'\] has shape \[2, 1, 4\]"),
        ({"generation": [1, np.nan, 0]}, r"generation'\] is nan"),
    ):
        with pytest.raises(gl.GridError, match=words):
            function(layer, proposal, {})
    with pytest.raises(gl.GridError, match="expected a DispatchLayer"):
        function(layer.grid, {"generation": [1, 2, 3]}, {})


def test_flows_that_cannot_follow_are_refused():
    pair = gl.Lines(["a", "b"], bus0="west", bus1="east", susceptance=[50, -50], capacity=100)
    with pytest.raises(gl.GridError, match="susceptances cancel"):
        gl.evaluate_dispatch(gl.DispatchLayer(two_buses(lines=pair)), {"generation": [1, 2]}, {})
    layer, batch, best, _ = case("everything")
    with pytest.raises(gl.GridError, match="unless 'angle'"):
        gl.evaluate_dispatch(layer, {"coupler_flow": best.values["coupler_flow"]}, batch)


def test_a_device_with_a_cone():
    def circle(model):
        model.constrain("circle", cp.norm(model.expressions["generation"][0]) <= 100)

    layer = gl.DispatchLayer(two_buses(), devices=[circle])
    proposal = {"generation": [90, 120], "shed": [-60]}
    assert gl.evaluate_dispatch(layer, proposal, {})[1]["circle"].item() == pytest.approx(50)
    nearest = gl.project_dispatch(layer, {"generation": [75, 75], "shed": [0]}, {})
    assert values(nearest.generation) == pytest.approx([50 * 2**0.5] * 2, abs=1e-2)


def test_a_first_call_under_inference_mode_leaves_later_gradients_whole():
    layer, batch = gl.DispatchLayer(random_grid(0), 3), gl.ScenarioDataset(random_grid(0), 3)[0]
    power = torch.ones(3, 7, requires_grad=True)
    for function in (gl.project_dispatch, lambda *given: gl.evaluate_dispatch(*given)[0]):
        with torch.inference_mode():
            first = function(layer, {"generation": power}, batch).flow
        flow = function(layer, {"generation": power}, batch).flow
        np.testing.assert_allclose(flow.detach(), first, atol=1e-2)
        assert torch.autograd.grad(flow.sum(), power)[0].isfinite().all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "periods"),
    [("rts-gmlc.nc", 24), ("scigrid-de.nc", 1), ("planning/europe-6.nc", 24)],
)
def test_real_networks(network, name, periods):
    grid = network(name)
    layer, batch = gl.DispatchLayer(grid, periods), gl.ScenarioDataset(grid, periods).batch([0])
    best = layer(batch)
    proposal = {k: best.values[k] for k in DECISIONS if k in best.values}
    found, violations = gl.evaluate_dispatch(layer, proposal, batch)
    assert not broken(violations, 1e-3) and found.cost.item() == pytest.approx(
        best.cost.item(), rel=1e-6
    )
    nearest = gl.project_dispatch(layer, noisy({"generation": best.generation}), batch)
    assert not broken(gl.evaluate_dispatch(layer, nearest.values, batch)[1], 1e-3)
    assert nearest.cost >= best.cost * (1 - 1e-6)
