"""Second derivatives, against finite differences of the gradient and by hand."""

import cvxpy as cp
import pytest
import torch
from pytest import approx
from torch import func
from torch.autograd import forward_ad, functional
from torch.testing import assert_close

import gridlayers as gl
from tests.layer.grids import random_grid, starting, two_buses, values
from tests.layer.test_security import awkward, resized

pytestmark = pytest.mark.filterwarnings("ignore:.*cannot carry energy", "ignore:losing one")


def curved(grid):
    return grid.update("generators", quadratic_cost=0.1)


def market(grid, loss, keys=("demand", "marginal_cost"), lines=None, **options):
    """A loss as a function of some of the batch, and of the generators' and lines' capacities."""
    layer, batch = gl.DispatchLayer(grid, 2, **options), gl.ScenarioDataset(grid, 2).batch([0, 1])
    sizes = starting(grid) | ({} if lines is None else {"lines": lines})

    def function(generators, lines, *given):
        changed = dict(zip(keys, given, strict=True))
        return loss(layer(batch | changed, {"generators": generators, "lines": lines})).sum()

    point = sizes["generators"], sizes["lines"], *(batch[key] for key in keys)
    return function, tuple(each.detach() for each in point)


def check_against_differences(function, point, seed):
    generator, every = torch.Generator().manual_seed(seed), tuple(range(len(point)))
    steps = tuple(torch.randn(p.shape, generator=generator, dtype=p.dtype) for p in point)
    steps = tuple(step * p.isfinite() for step, p in zip(steps, point, strict=True))
    up, down = (
        func.grad(function, every)(*(p + h * step for p, step in zip(point, steps, strict=True)))
        for h in (1e-3, -1e-3)
    )
    expected = torch.cat([(a - b).flatten() / 2e-3 for a, b in zip(up, down, strict=True)])
    assert expected.norm() > 0.01
    for product in (
        functional.vhp(function, point, steps)[1],
        functional.hvp(function, point, steps)[1],
        func.jvp(func.grad(function, every), point, steps)[1],
    ):
        found = torch.cat([part.flatten() for part in product])
        assert (found - expected).norm() < 1e-3 * expected.norm()


@pytest.mark.parametrize(
    ("seed", "solver"), [(0, "auto"), (1, "torch"), (1, "auto"), (2, "piqp"), (1, "diffcp")]
)
def test_the_cost(seed, solver):
    function, point = market(curved(random_grid(seed)), lambda out: out.cost, solver=solver)
    check_against_differences(function, point, seed)


@pytest.mark.parametrize("seed", range(2))
def test_the_cost_of_a_secure_grid_whose_outage_factors_bend(seed):
    grid = curved(awkward(seed))
    check_against_differences(*market(grid, lambda out: out.cost, (), resized(grid, seed)), seed)


@pytest.mark.parametrize(
    "loss",
    [
        lambda out: out.cost,
        lambda out: out.emissions**2 + (out.flow**2).sum((1, 2)),
        lambda out: out.price[..., 0] * out.generation[..., 0],
    ],
    ids=["cost beside a carbon price", "primal", "dual"],
)
def test_other_results(loss):
    grid = curved(random_grid(1)).replace(emissions_price=30.0)
    check_against_differences(*market(grid, loss), 0)


def plants(demand, **options):
    """Marginal costs of 20 + x and 30 + 3 x, which together rise by 0.75 for each MW."""
    units = gl.Generators(
        ["a", "b"], bus="a", capacity=200, marginal_cost=[20, 30], quadratic_cost=[0.5, 1.5]
    )
    grid = gl.Grid(["a"], generators=units, loads=gl.Loads("town", bus="a", demand=1))
    return gl.DispatchLayer(grid.replace(shed_cost=None), **options)({"demand": demand})


@pytest.mark.filterwarnings("ignore:.*is infeasible")
def test_every_way_to_a_hessian_by_hand():
    def cost(demand):
        return plants(demand[:, None, None], on_failure="mask").cost.sum()

    demand = torch.tensor([5.0, 100, 1000], dtype=torch.float64)
    for found in (
        functional.hessian(cost, demand),
        functional.hessian(cost, demand, vectorize=True),
        functional.hessian(cost, demand, vectorize=True, outer_jacobian_strategy="forward-mode"),
        func.hessian(cost)(demand),
        func.jacrev(func.jacrev(cost))(demand),
        func.jacrev(func.jacfwd(cost))(demand),
    ):
        assert_close(found, torch.tensor([1, 0.75, 0]).double().diag(), rtol=1e-4, atol=1e-6)
    with forward_ad.dual_level():
        dual = forward_ad.make_dual(demand.requires_grad_(), torch.ones_like(demand))
        (slope,) = torch.autograd.grad(cost(dual), dual)
        assert values(forward_ad.unpack_dual(slope).tangent) == approx([1, 0.75, 0], rel=1e-4)


def test_a_gradient_penalty():
    demand = torch.tensor([[[100.0]]], requires_grad=True)
    (price,) = torch.autograd.grad(plants(demand).cost.sum(), demand, create_graph=True)
    price.square().sum().backward()
    assert (price.item(), demand.grad.item()) == approx((97.5, 2 * 97.5 * 0.75), rel=1e-4)


def test_under_smoothing_the_costs_hessian_is_the_smoothed_slope_of_the_price():
    layer = gl.DispatchLayer(two_buses(shed_cost=None), smoothing=0.1)
    demand = torch.tensor([98.0], dtype=torch.float64)
    bend = functional.hessian(lambda load: layer({"demand": load}).cost, demand)
    slope = functional.jacobian(lambda load: layer({"demand": load}).price[0, 1], demand)
    assert bend.item() == approx(slope.item(), rel=1e-6) and bend.item() > 0.1


def test_what_is_refused():
    def cone(model):
        model.constrain("round", cp.norm(model.expressions["generation"][0]) <= 110)

    size = torch.tensor([100.0], dtype=torch.float64)
    for options in {"smoothing": 0.1}, {"devices": [cone]}:
        layer = gl.DispatchLayer(two_buses(), **options)
        with pytest.raises(NotImplementedError, match="no second derivative but that of the cost"):
            func.hessian(lambda line, layer=layer: layer({}, {"lines": line}).emissions)(size)
    with pytest.raises(NotImplementedError, match="of a forward-mode derivative"):
        func.jacfwd(func.jacfwd(lambda demand: plants(demand).cost))(size)
    with pytest.raises(NotImplementedError, match="no third derivative"):
        func.jacrev(func.jacrev(func.jacrev(lambda demand: plants(demand).price.sum())))(size)
