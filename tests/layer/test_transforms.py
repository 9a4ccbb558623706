"""torch.func, forward mode and vectorised Jacobians, against one backward pass for each row."""

import pytest
import torch
from pytest import approx
from torch import func
from torch.autograd import forward_ad
from torch.autograd.functional import jacobian
from torch.testing import assert_close

import gridlayers as gl
from gridlayers.solvers import linear
from tests.layer.grids import random_grid, starting, two_buses, values

pytestmark = pytest.mark.filterwarnings("ignore:.*cannot carry energy")
GRID = random_grid(1, snapshots=4)


def market(**options):
    layer, batch = gl.DispatchLayer(GRID, 2, **options), gl.ScenarioDataset(GRID, 2).batch()

    def outputs(demand, lines, cost):
        out = layer(batch | {"demand": demand, "marginal_cost": cost}, {"lines": lines})
        parts = out.cost, out.price[:, 0], out.flow[:, 1, :3], out.duals["generation_max"][:, 0]
        return torch.cat([part.flatten() for part in parts])

    return outputs, (batch["demand"], starting(GRID)["lines"].detach(), batch["marginal_cost"][0])


@pytest.mark.parametrize(
    "options", [{}, {"smoothing": 0.05}, {"solver": "piqp"}, {"solver": "diffcp"}], ids=str
)
def test_every_kind_of_jacobian_agrees(options):
    function, point = market(**options)
    rows = jacobian(function, point)
    for found in (
        func.jacrev(function, (0, 1, 2))(*point),
        func.jacfwd(function, (0, 1, 2))(*point),
        jacobian(function, point, vectorize=True),
        jacobian(function, point, vectorize=True, strategy="forward-mode"),
    ):
        assert_close(found, rows, rtol=1e-4, atol=1e-5)


def test_forward_mode_matches_finite_differences():
    function, point = market()
    steps = tuple(torch.linspace(0.5, 1, p.numel()).double().view_as(p) for p in point)
    up, down = (
        function(*(p + h * step for p, step in zip(point, steps, strict=True)))
        for h in (1e-3, -1e-3)
    )
    slope = func.jvp(function, point, steps)[1]
    assert_close(slope, (up - down) / 2e-3, rtol=1e-3, atol=1e-3)
    with forward_ad.dual_level():
        dual = function(*map(forward_ad.make_dual, point, steps))
        assert_close(forward_ad.unpack_dual(dual).tangent, slope)


@pytest.mark.parametrize("transform", [func.jacrev, func.jacfwd])
def test_a_jacobian_factorises_once_for_each_scenario(transform, monkeypatch):
    function, point = market()
    calls, splu = [], linear.splu
    monkeypatch.setattr(linear, "splu", lambda matrix: calls.append(1) or splu(matrix))
    assert transform(function)(*point).shape[0] > 30 and len(calls) == 2


@pytest.mark.parametrize("solver", ["auto", "torch", "moreau"])
def test_vmap_and_grad_nest_either_way(solver):
    layer = gl.DispatchLayer(two_buses(), solver=solver, on_failure="mask")
    demand = torch.tensor([[[50.0]], [[150.0]], [[260.0]]], dtype=torch.float64)
    lines = torch.tensor([[100.0], [120.0]], dtype=torch.float64)

    def loss(line, demand=demand):
        return (gl.CostLoss() + 10 * gl.EmissionsLoss())(layer({"demand": demand}, {"lines": line}))

    each = [0, -30 + 6, -480 + 10]
    by_sample = func.vmap(func.grad(loss), (None, 0))(lines[0], demand)
    assert values(by_sample) == approx(each, abs=1e-2)
    mean = approx([sum(each) / 3] * 2, rel=1e-4)
    assert values(func.vmap(func.grad(loss))(lines)) == mean
    assert values(func.vmap(func.jacfwd(loss))(lines)) == mean
    assert values(func.grad(lambda sizes: func.vmap(loss)(sizes).sum())(lines)) == mean
    func.vmap(loss)(lines.requires_grad_()).sum().backward()
    assert values(lines.grad) == mean
    pull_back = func.vjp(loss, lines[0].detach())[1]
    with torch.no_grad():
        assert values(pull_back(torch.tensor(3.0).double())[0]) == approx([sum(each)], rel=1e-4)


def test_vmap_returns_a_dispatch_and_checks_each_sample():
    layer = gl.DispatchLayer(two_buses(shed_cost=None), inputs=["line_active"])
    mapped = func.vmap(lambda demand, on: layer({"demand": demand, "line_active": on}))
    on = torch.tensor([[0.0], [1.0]])
    assert values(mapped(torch.tensor([[50.0], [150.0]]), on).cost) == approx([2500, 4500])
    with pytest.raises(gl.GridError, match="demand is nan"):
        mapped(torch.tensor([[50.0], [torch.nan]]), on)
    with pytest.raises(gl.DispatchError, match="50 MW short"):
        mapped(torch.tensor([[150.0], [150.0]]), on)
    layer.on_failure = "mask"
    with pytest.warns(gl.GridWarning, match="demand is nan"):
        assert mapped(torch.tensor([[50.0], [torch.nan]]), on).solved.tolist() == [True, False]
