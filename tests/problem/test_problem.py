import numpy as np
import pytest
import torch

import gridlayers as gl
from gridlayers.problem import problem as problem_module
from gridlayers.problem.landscape import Landscape
from gridlayers.problem.problem import Problem
from tests.planners.grids import merchant, screening

LOSSES = [
    gl.CostLoss() + 30 * gl.EmissionsLoss(),
    gl.CostLoss() + 2 * gl.CVaRLoss(gl.CostLoss(), 0.75),
    gl.CostLoss() + (lambda dispatch: dispatch.cost.std()),
]
SIZES = torch.tensor([47.0, 21.0], dtype=torch.float64)


@pytest.fixture
def grid(monkeypatch):
    """Ten weighted hours, which a problem dispatches four at a time."""
    monkeypatch.setattr(problem_module, "_CHUNK_SIZE", 1)
    random = np.random.default_rng(0)
    snapshots = gl.Snapshots(range(10), weight=random.uniform(1, 3, 10))
    return screening(random.uniform(20, 100, 10), snapshots=snapshots)


def by_hand(grid, loss, sizes):
    dispatch = gl.DispatchLayer(grid)(gl.ScenarioDataset(grid).batch(), {"generators": sizes})
    return loss(dispatch) + torch.tensor(grid.generators.capital_cost) @ sizes / grid.hours


@pytest.mark.parametrize("loss", LOSSES)
def test_pieces_give_the_objective_and_gradient_of_one_batch(grid, loss):
    sizes, problem = SIZES.clone().requires_grad_(), Problem(grid, loss)
    expected = by_hand(grid, loss, sizes)
    slope = Landscape(problem).slope(SIZES, np.arange(10))
    assert slope.objective == pytest.approx(expected.item())
    torch.testing.assert_close(
        slope.gradient, torch.autograd.grad(expected, sizes)[0], rtol=1e-5, atol=1e-5
    )
    assert problem.objectives([{"generators": SIZES}])[0] == pytest.approx(expected.item())


@pytest.mark.parametrize("loss", LOSSES[:2])
def test_minibatch_gradients_average_to_the_full_one(grid, loss):
    landscape = Landscape(Problem(grid, loss))
    full = landscape.slope(SIZES, np.arange(10)).gradient
    parts = [landscape.slope(SIZES, rows).gradient for rows in np.arange(10).reshape(5, 2)]
    torch.testing.assert_close(sum(parts) / 5, full, rtol=1e-5, atol=1e-4)


def test_the_layer_never_sees_more_than_a_piece(grid):
    problem, seen = Problem(grid, LOSSES[1]), []
    problem.layer.register_forward_hook(lambda _, __, out: seen.append(len(out.cost)))
    problem.objectives([{}, {"generators": SIZES}])
    Landscape(problem).slope(SIZES, np.arange(10))
    assert max(seen) == 4


def test_candidates_that_share_a_batch_keep_their_own_objectives():
    grid = screening(shed_cost=None)
    candidates = [{"generators": sizes} for sizes in ([80, 20], [10, 10], [0, 100])]
    found = Problem(grid, gl.CostLoss()).objectives(candidates)
    assert found == pytest.approx([3050, np.inf, 500 + 60 * 70], rel=1e-6)


@pytest.mark.parametrize(
    ("loss", "expected"),
    [
        (gl.CostLoss() + gl.CVaRLoss(gl.ShedLoss()), False),
        (lambda d: d.generation.square().mean(), False),
        (gl.CostLoss() + gl.CVaRLoss(gl.PaymentLoss()), True),
        (lambda d: d.price.mean(), True),
        (lambda d: d.duals["generation_max"].sum((1, 2)), True),
    ],
)
def test_dependence_on_prices_is_detected(loss, expected):
    assert Problem(screening(), loss).traits.prices is expected


@pytest.mark.parametrize(
    ("loss", "expand", "names"),
    [
        (gl.ProfitLoss("wind"), None, ["wind"]),
        (gl.CVaRLoss(2 * gl.ProfitLoss("wind")), ["generators"], ["wind"]),
        (gl.ProfitLoss("wind"), {"generators": "rival"}, ["rival"]),
        (gl.ProfitLoss("wind") + gl.CostLoss(), None, ["rival", "wind"]),
    ],
)
def test_an_investor_expands_only_its_own_assets(loss, expand, names):
    assert Problem(merchant(), loss, expand=expand).expand["generators"] == names


def test_scenarios_of_another_grid_are_refused_or_pointed_out():
    grid = screening()
    with pytest.raises(gl.GridError, match="another grid"):
        Problem(grid, gl.CostLoss(), gl.ScenarioDataset(merchant()))
    with pytest.warns(gl.GridWarning, match="another demand"):
        Problem(grid.stress(), gl.CostLoss(), gl.ScenarioDataset(grid))
