"""The losses for forecasts, against hand calculations and linear programs written out here."""

import pickle
from functools import cache

import cvxpy as cp
import numpy as np
import pytest
import torch
from scipy.optimize import linprog
from scipy.stats import norm

import gridlayers as gl
from tests.layer.grids import random_grid, two_buses, values
from tests.stand_in import isolated, stand_in

pytestmark = pytest.mark.filterwarnings("ignore:.*cannot carry energy")


def leaf(numbers, dtype=torch.float64):
    return torch.tensor(numbers, dtype=dtype, requires_grad=True)


@cache
def simple(**options):
    """At the true costs coal gives 100 MW and gas 50; with gas the cheaper, 50 and 100."""
    return gl.DispatchLayer(two_buses(shed_cost=None), **options)


def test_regret_and_spo_plus_by_hand():
    costs = leaf([[25, 45], [34, 36], [40, 30]])
    regret = gl.RegretLoss(simple(), "none")({"marginal_cost": costs}, {})
    assert values(regret) == pytest.approx([0, 0, 1500], abs=1e-2)
    # The shifted costs are (30, 40), (48, 22) and (60, 10).
    loss = gl.SPOPlusLoss(simple(), "none")({"marginal_cost": costs}, {})
    assert values(loss) == pytest.approx([0, 26 * 50, 50 * 50], abs=1e-2)
    loss.sum().backward()
    assert values(costs.grad) == pytest.approx([0, 0, 100, -100, 100, -100], abs=1e-3)


def test_spo_plus_is_its_definition_on_a_meshed_grid():
    grid = gl.cases.synthetic(6, 1).replace(storage_units=gl.StorageUnits([], bus=[]))
    batch, graph = gl.ScenarioDataset(grid).batch([2, 8]), gl.GridGraph(grid, None, torch.float64)
    torch.manual_seed(0)
    true = batch["marginal_cost"]
    costs = (true + 40 * torch.randn_like(true)).requires_grad_()
    layer = gl.DispatchLayer(grid)
    loss = gl.SPOPlusLoss(layer, "none")({"marginal_cost": costs}, batch)
    loss.sum().backward()
    assert layer.statistics.scenarios == 4 and loss.min() > 100
    at = torch.cat([graph.incidence(kind).to_dense() for kind in ("generators", "loads")])
    flows, count = (graph.ptdf() @ at.T).numpy(), len(grid.generators)
    for row in range(2):
        demand = batch["demand"][row, 0].numpy()
        most = np.r_[batch["availability"][row, 0].numpy() * grid.generators.start, demand]
        drawn = flows[:, count:] @ demand
        limits = np.r_[flows, -flows], np.r_[grid.lines.start + drawn, grid.lines.start - drawn]
        rules = *limits, np.ones((1, len(most))), [demand.sum()], np.c_[0 * most, most]
        c, guess = (np.r_[v[row, 0].detach(), [500] * len(demand)] for v in (true, costs))
        best, shifted = linprog(c, *rules), linprog(2 * guess - c, *rules)
        assert loss[row].item() == pytest.approx(
            -shifted.fun + 2 * guess @ best.x - best.fun, rel=1e-5
        )
        np.testing.assert_allclose(costs.grad[row, 0], 2 * (best.x - shifted.x)[:count], atol=1e-3)


def test_fenchel_young_has_the_expectation_of_a_normal_margin():
    """Gas is the cheaper by a margin ``m``, normal with mean 4; that moves 50 MW and loses 50 m."""
    torch.manual_seed(0)
    costs, spread, count = leaf([[[34, 30]]]), 5 * 2**0.5, 2000
    loss = gl.FenchelYoungLoss(simple(), sigma=5, samples=count)({"marginal_cost": costs}, {})
    loss.backward()
    share = norm.cdf(4 / spread)
    mean = 4 * share + spread * norm.pdf(4 / spread)
    assert loss.item() == pytest.approx(50 * mean, abs=4 * 50 * spread / count**0.5)
    assert values(costs.grad) == pytest.approx([50 * share, -50 * share], abs=4 * 25 / count**0.5)


def test_fenchel_young_takes_observed_dispatches():
    costs, seen = leaf([40, 30]), {"generation": [[100, 50], [50, 100], [70, 80]]}
    loss = gl.FenchelYoungLoss(simple(), 0, 2, "none")({"marginal_cost": costs}, {}, observed=seen)
    loss.sum().backward()
    assert values(loss) == pytest.approx([500, 0, 200], abs=1e-2)
    assert values(costs.grad) == pytest.approx([70, -70], abs=1e-3)


@cache
def rich():
    """Periods of unequal weight, storage, a link, quadratic costs, shedding and a carbon price."""
    grid = random_grid(0).replace(emissions_price=25.0)
    layer = gl.DispatchLayer(grid, 4, inputs=["link_marginal_cost"])
    torch.manual_seed(0)
    batch = gl.ScenarioDataset(grid, 4).batch()
    costs = batch["marginal_cost"] + 20 * torch.randn_like(batch["marginal_cost"])
    return layer, batch, {"marginal_cost": costs, "link_marginal_cost": torch.tensor([9.0])}


def test_the_losses_on_a_grid_with_everything():
    layer, batch, predicted = rich()
    true = {"marginal_cost": batch["marginal_cost"], "link_marginal_cost": torch.tensor([1.0])}
    share = batch["period_weight"] / batch["period_weight"].sum(1, keepdim=True)

    def paid(decided_on, judged_at):
        found = layer(batch | decided_on)
        amounts = {"marginal_cost": found.generation, "link_marginal_cost": found.link_flow}
        extra = [(share * (judged_at[k] - decided_on[k]) * amounts[k]).sum((1, 2)) for k in true]
        return found.cost + found.emissions_payment + sum(extra)

    shifted = {key: 2 * predicted[key] - true[key] for key in true}
    regret, bound = (
        paid(predicted, true) - paid(true, true),
        paid(true, shifted) - paid(shifted, shifted),
    )
    assert (regret > 1).all() and (bound > regret).all()
    for loss, expected in (
        (gl.RegretLoss(layer), regret),
        (gl.SPOPlusLoss(layer), bound),
        (gl.FenchelYoungLoss(layer, 0, 2), paid(true, predicted) - paid(predicted, predicted)),
    ):
        mean = (batch["weight"] * expected).mean().item()
        assert loss(predicted, batch).item() == pytest.approx(mean, rel=1e-5)
        loss.reduction = "sum"
        assert loss(predicted, batch).item() == pytest.approx(3 * mean, rel=1e-5)


@pytest.mark.parametrize("name", ["RegretLoss", "SPOPlusLoss", "FenchelYoungLoss", "TwoStageLoss"])
def test_gradients_match_finite_differences(name):
    layer, batch, predicted = rich()
    two_stage = name == "TwoStageLoss"
    loss = (
        gl.TwoStageLoss(layer, {"generators": 20, "storage_units": 3}, 4)
        if two_stage
        else getattr(gl, name)(layer)
    )
    key, start = ("demand", batch["demand"] * 0.9) if two_stage else next(iter(predicted.items()))
    sizes = torch.tensor(layer.grid.generators.start)

    def at(step):
        torch.manual_seed(1)
        moved = start + step[0] * torch.randn_like(start)
        truth = batch | {"demand": batch["demand"] + step[1]}
        return loss({key: moved}, truth, {"generators": sizes + step[2]})

    (slopes,) = torch.autograd.grad(at(zero := leaf([0, 0, 0])), zero)
    differences = [(at(h) - at(-h)).item() / 2e-3 for h in 1e-3 * torch.eye(3).double()]
    assert values(slopes) == pytest.approx(differences, rel=2e-3, abs=2e-2)


def flexible(model):
    draw = cp.Variable(2, nonneg=True)
    model.inject("east", -draw)
    model.constrain("energy", cp.sum(draw) == cp.Parameter(name="energy", value=10.0))
    model.add_cost(cp.multiply(cp.Parameter(2, name="tariff"), draw))


def test_a_devices_own_cost_can_be_predicted():
    grid = two_buses(snapshots=gl.Snapshots(range(2), weight=[1, 3]))
    loss = gl.SPOPlusLoss(gl.DispatchLayer(grid, 2, devices=[flexible]))
    batch, tariff = gl.ScenarioDataset(grid, 2)[0] | {"tariff": [0, 0]}, leaf([100, 0])
    # The cheap hour costs 50 / 4 and the other 150 / 4; the shift adds 200 / 4 to the first.
    found = loss({"tariff": tariff}, batch)
    found.backward()
    assert found.item() == pytest.approx(250, abs=1e-2)
    assert values(tariff.grad) == pytest.approx([5, -15], abs=1e-3)
    with pytest.raises(gl.GridError, match="'energy' changes which"):
        loss({"energy": 5.0}, batch)


def windy():
    plants = gl.Generators(
        ["wind", "slow", "fast"], bus="a", capacity=100, marginal_cost=[0, 20, 90]
    )
    grid = gl.Grid(["a"], generators=plants, loads=gl.Loads("town", bus="a", demand=120))
    return gl.DispatchLayer(
        grid.update("generators", "slow", emission_rate=1).replace(emissions_price=10.0)
    )


def test_the_two_stage_loss_by_hand():
    loss = gl.TwoStageLoss(windy(), [0, np.inf, 5], [0, 8, 0], reduction="none")
    wind = leaf([[0.7], [0.5], [0.3]])
    predicted = {"availability": torch.cat([wind, torch.ones(3, 2)], dim=1)}
    cost = loss(predicted, {"availability": [0.5, 1, 1]})
    assert values(cost) == pytest.approx([50 * 30 + 20 * 95, 70 * 30, 70 * 30 + 20 * 8], abs=1e-2)
    cost.sum().backward()
    assert values(wind.grad[::2]) == pytest.approx([100 * (95 - 30), -100 * 8], rel=1e-4)


def test_a_perfect_forecast_costs_what_the_market_does_and_others_more():
    layer, batch, _ = rich()
    premiums = dict.fromkeys(["generators", "links", "storage_units", "stores"], 7)
    loss, best = gl.TwoStageLoss(layer, premiums, premiums, "none"), layer(batch)
    least = best.cost + best.emissions_payment
    np.testing.assert_allclose(loss({"demand": batch["demand"]}, batch), least, rtol=1e-6)
    assert (loss({"demand": 0.8 * batch["demand"]}, batch) > least + 1).all()


@pytest.mark.parametrize("name", ["RegretLoss", "SPOPlusLoss", "FenchelYoungLoss", "TwoStageLoss"])
def test_masked_scenarios_single_precision_and_pickles(name):
    options = {"TwoStageLoss": (10, 2), "FenchelYoungLoss": (0, 2)}.get(name, ())
    loss = pickle.loads(pickle.dumps(getattr(gl, name)(simple(on_failure="mask"), *options)))
    key, guess = ("demand", [140]) if name == "TwoStageLoss" else ("marginal_cost", [40, 30])
    predicted = leaf([guess, guess, [np.nan] * len(guess), guess], torch.float32)
    batch = {"demand": torch.tensor([[150.0], [900], [150], [np.nan]]), "weight": torch.ones(4)}
    with pytest.warns(gl.GridWarning, match="masked"):
        found = loss({key: predicted}, batch)
    found.backward()
    alone = loss({key: (first := leaf(guess))}, {})
    alone.backward()
    assert found.dtype == torch.float32 and found.item() == pytest.approx(alone.item(), rel=1e-6)
    assert values(predicted.grad[0]) == pytest.approx(values(first.grad), abs=1e-2)
    assert not predicted.grad[1:].any() and alone > 100


@pytest.mark.slow
@isolated
def test_losses_come_back_on_the_predictions_device():
    with stand_in(float64=False) as gpu:
        costs = torch.tensor([40.0, 30], device=gpu.device, requires_grad=True)
        loss = gl.SPOPlusLoss(simple())({"marginal_cost": costs}, {})
        loss = loss + gl.TwoStageLoss(simple(), 1, 1)({"demand": 4 * costs[:1]}, {})
        loss.backward()
        assert loss.device == costs.device and loss.item() == pytest.approx(2500 + 4510)
        assert values(costs.grad.cpu()) == pytest.approx([104, -100], abs=1e-2)


def test_bad_input_is_named():
    layer = simple(inputs=("emissions_price", "shed_cost"))
    spo, two = gl.SPOPlusLoss(layer), torch.ones(2, 1, 2)
    for call, words in (
        (lambda: spo(torch.ones(2), {}), "as a dict"),
        (lambda: spo({"demand": [100]}, {}), "use gl.TwoStageLoss"),
        (lambda: spo({"quadratic_cost": [1, 1]}, {}), r"inputs=\['quadratic_cost'\]"),
        (lambda: spo({"emissions_price": 10}, {"emissions_price": 50}), "twice the predicted"),
        (
            lambda: spo({"marginal_cost": two}, {"marginal_cost": torch.ones(3, 1, 2)}),
            "batch has 3",
        ),
        (lambda: gl.RegretLoss(layer)({"shed_cost": 10}, {}), "forbids shedding"),
        (lambda: gl.RegretLoss(layer.grid), "expected a DispatchLayer"),
        (lambda: gl.RegretLoss(layer, "max"), "reduction"),
        (lambda: gl.FenchelYoungLoss(layer, sigma=-1), "sigma"),
        (lambda: gl.FenchelYoungLoss(layer, samples=0), "samples"),
        (lambda: gl.TwoStageLoss(layer, [1, 2, 3], 0), "each of 2 generators"),
        (lambda: gl.TwoStageLoss(layer, 1, [0, -1]), "'gas'.*down_cost is -1"),
        (lambda: gl.TwoStageLoss(layer, {"lines": 1}, 0), "the kinds are"),
        (lambda: gl.TwoStageLoss(layer, 0, 0), "all zero"),
    ):
        with pytest.raises(gl.GridError, match=words):
            call()
    with pytest.raises(gl.DispatchError, match=r"when the schedule is corrected.*infeasible"):
        gl.TwoStageLoss(layer, np.inf, 0)({"demand": [100]}, {})
