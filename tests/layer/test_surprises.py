"""Smoothed gradients that must not mislead, and shapes with two readings."""

import warnings

import cvxpy as cp
import pytest
import torch
from pytest import approx
from torch import func
from torch.testing import assert_close

import gridlayers as gl
from tests.layer.grids import random_grid, starting, two_buses, values

pytestmark = pytest.mark.filterwarnings("ignore:.*cannot carry energy")


def redispatch(model):
    up, down = (cp.Variable((1, 2), name=name, nonneg=True) for name in ("up", "down"))
    schedule = cp.Parameter((1, 2), name="schedule")
    model.constrain("change", model.expressions["generation"] == schedule + up - down)
    model.add_cost(40 * up + 2 * down)


@pytest.mark.parametrize("smoothing", [0.01, 1.0])
@pytest.mark.parametrize("transform", [func.grad, func.jacfwd])
def test_each_mw_scheduled_in_excess_costs_what_it_takes_to_undo(smoothing, transform):
    layer = gl.DispatchLayer(two_buses(60.0), devices=[redispatch], smoothing=smoothing)
    schedule = torch.tensor([[[70.0, 0]], [[95.0, 0]]], dtype=torch.float64)
    slope = transform(lambda given: layer({"schedule": given}).cost.sum())(schedule)
    assert values(slope[..., 0]) == approx([2, 2], rel=1e-3)


@pytest.mark.parametrize("price", [0.0, 40.0])
def test_smoothing_leaves_the_gradient_of_what_the_market_minimises(price):
    grid = random_grid(3).replace(emissions_price=price)

    def slopes(smoothing):
        layer = gl.DispatchLayer(grid, 4, inputs=["emissions_price"], smoothing=smoothing)
        batch, sizes = gl.ScenarioDataset(grid, 4).batch(), starting(grid)
        batch["emissions_price"] = torch.tensor(price, dtype=torch.float64)
        keys = "demand", "marginal_cost", "period_weight", "emissions_price"
        leaves = [*sizes.values(), *(batch[key].requires_grad_() for key in keys)]
        out = layer(batch, sizes)
        return torch.autograd.grad((out.cost + out.emissions_payment).sum(), leaves)

    assert_close(slopes(0.5), slopes(0.0), rtol=1e-9, atol=1e-9)


def test_no_susceptance_changes_the_smoothed_flow_on_a_lone_line():
    layer = gl.DispatchLayer(two_buses(90.0), inputs=["line_susceptance"], smoothing=0.3)
    susceptance = torch.tensor([1000.0], dtype=torch.float64, requires_grad=True)
    flow = layer({"line_susceptance": susceptance}).flow
    flow.sum().backward()
    assert (flow.item(), 1000 * susceptance.grad.item()) == approx((90, 0), abs=1e-4)


def test_the_smoothed_flow_into_a_town_moves_as_the_plant_that_feeds_it():
    layer = gl.DispatchLayer(two_buses(90.0), smoothing=0.3)

    def exports(line):
        out = layer({}, {"lines": line})
        return torch.stack([out.flow[0, 0], out.generation[0, 0]])

    for jacobian in func.jacrev, func.jacfwd:
        flow, coal = values(jacobian(exports)(torch.tensor([120.0], dtype=torch.float64)))
        assert flow == approx(coal, rel=1e-5) and coal > 0


def test_no_emission_rate_changes_the_smoothed_emissions_under_a_binding_cap():
    grid = two_buses(90.0, emissions_cap=60.0)
    rate = torch.tensor([1.0, 0.4], dtype=torch.float64, requires_grad=True)
    layer = gl.DispatchLayer(grid, inputs=["emission_rate"], smoothing=0.1)
    out = layer({"emission_rate": rate})
    (direct,) = torch.autograd.grad(out.emissions, rate, retain_graph=True)
    moves = torch.stack(
        [torch.autograd.grad(x, rate, retain_graph=True)[0] for x in out.generation[0]]
    )
    # What is left of the product rule is the smoothed dispatch, which keeps within the cap.
    smoothed = direct - rate.detach() @ moves
    assert smoothed.sum().item() == approx(90, abs=3) and smoothed @ rate < 59


def said(layer, *arguments):
    with warnings.catch_warnings(record=True, action="always") as seen:
        result = layer(*arguments)
    return " ".join(str(each.message) for each in seen), result


def test_a_last_minibatch_of_one():
    layer = gl.DispatchLayer(two_buses())
    words, result = said(layer, {"demand": torch.ones(1, 1)})
    assert "'demand' has shape [1, 1]" in words and "[1, 1, 1]" in words and not result.cost.ndim
    item, lines = gl.ScenarioDataset(two_buses())[0], {"lines": torch.ones(1, 1)}
    assert not said(layer, item)[0] and not said(layer, {"demand": torch.ones(1, 1)}, lines)[0]
    for shape in (1,), (2, 1), (1, 1, 1):
        assert not said(layer, {"demand": torch.ones(shape)})[0]


def test_as_many_scenarios_as_periods():
    layer = gl.DispatchLayer(two_buses([50.0, 50.0]), 2)
    bids = torch.tensor([[10.0, 50], [30, 50]])
    words, result = said(layer, {"demand": torch.full((2, 2, 1), 50.0), "marginal_cost": bids})
    assert "'marginal_cost' has shape [2, 2]" in words and "[1, 2, 2]" in words
    assert values(result.cost) == approx([1000, 1000])
    assert "'marginal_cost'" in said(layer, {"marginal_cost": bids}, {"lines": torch.ones(2, 1)})[0]
    for scenarios, given in (3, bids), (2, bids[None]), (2, bids.expand(2, 2, 2)):
        assert not said(layer, {"demand": torch.ones(scenarios, 2, 1), "marginal_cost": given})[0]


def test_a_devices_parameter_with_two_readings():
    def spill(model):
        model.inject("east", cp.Parameter(model.periods, name="gift"))

    layer = gl.DispatchLayer(two_buses([50.0, 50.0]), 2, devices=[spill])
    assert "'gift'" in said(layer, {"demand": torch.ones(2, 2, 1), "gift": torch.ones(2)})[0]
    assert not said(layer, {"demand": torch.ones(2, 2, 1), "gift": torch.ones(2, 2)})[0]


def test_a_batch_of_which_nothing_is_read():
    layer = gl.DispatchLayer(two_buses())
    for batch in {"load": torch.ones(2, 1)}, {"x": torch.ones(2, 1), "weight": torch.ones(2)}:
        assert "reads nothing" in (words := said(layer, batch)[0]) and "demand" in words
    for batch in {}, {"weight": torch.ones(2)}, {"load": 1, "demand": torch.ones(1)}:
        assert not said(layer, batch)[0]
