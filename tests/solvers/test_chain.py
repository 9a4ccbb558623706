"""The fallbacks, the checks that trigger them, and warm starts."""

from functools import partialmethod

import cvxpy as cp
import numpy as np
import pytest
import torch
from cvxpylayers.torch import CvxpyLayer
from pytest import approx
from torch.testing import assert_close

import gridlayers as gl
from gridlayers.solvers import quadratic, warm
from gridlayers.solvers.external import diffcp, single
from gridlayers.solvers.kernel.batch import Kernel
from tests.layer.grids import dispatch, random_grid, starting, two_buses, values


def results(grid):
    layer, capacities = gl.DispatchLayer(grid, 4), starting(grid)
    result = layer(gl.ScenarioDataset(grid, 4).batch(), capacities)
    (result.emissions.sum() + result.price.sum() + result.duals["flow_max"].sum()).backward()
    return result, torch.cat([size.grad for size in capacities.values()]), layer.statistics


def slightly_wrong(method):
    return lambda program: (answer := method(program))._replace(x=answer.x * 1.001)


@pytest.fixture
def failing_kernel(monkeypatch):
    """The batched solver gives up on the second scenario."""
    solve = Kernel.solve

    def failing(self, vectors, points, *arguments, off):
        status, iterations = solve(self, vectors, points, *arguments)
        status[1], points[1] = gl.Status.FAILED, points[1] * (1 + off)
        return status, iterations

    return lambda off=1e-4: monkeypatch.setattr(Kernel, "solve", partialmethod(failing, off=off))


@pytest.mark.parametrize("broken", [[], ["by_piqp"]], ids=["piqp", "clarabel"])
def test_a_fallback_gives_the_same_answer_and_is_counted(broken, failing_kernel, monkeypatch):
    expected, slope, _ = results(random_grid(1))
    failing_kernel()
    for name in broken:
        monkeypatch.setattr(single, name, slightly_wrong(getattr(single, name)))
    result, gradient, counts = results(random_grid(1))
    assert result.status.tolist() == [gl.Status.SOLVED, gl.Status.FALLBACK, gl.Status.SOLVED]
    assert (counts.scenarios, counts.fallbacks, counts.unsolved) == (3, 1, 0)
    assert_close(result.generation, expected.generation, rtol=0, atol=1e-4)
    assert (gradient - slope).norm() < 1e-4 * slope.norm()


def test_inaccurate_answers_from_every_solver_raise(failing_kernel, monkeypatch):
    failing_kernel()
    for name in ("by_piqp", "by_clarabel"):
        monkeypatch.setattr(single, name, slightly_wrong(getattr(single, name)))
    with pytest.raises(gl.DispatchError, match=r"scenario 1 .*could not be solved accurately"):
        results(random_grid(1))


def test_an_accurate_point_at_which_the_kernel_stalled_spares_clarabel(failing_kernel, monkeypatch):
    expected = results(random_grid(0))[0].cost
    failing_kernel(off=0.0)
    monkeypatch.setattr(single, "by_piqp", slightly_wrong(single.by_piqp))
    monkeypatch.setattr(single, "by_clarabel", lambda program: pytest.fail("it was called"))
    result = results(random_grid(0))[0]
    assert result.status[1] == gl.Status.FALLBACK
    assert_close(result.cost, expected)


def test_a_conic_solver_stopped_early_is_caught(monkeypatch):
    monkeypatch.setitem(diffcp._SETTINGS, "max_iter", 3)
    with pytest.raises(gl.DispatchError, match="could not be solved accurately"):
        dispatch(two_buses(), solver="diffcp")


@pytest.mark.parametrize("seed", range(3))
def test_the_pivoting_adjoint_agrees_with_the_kernels(seed, monkeypatch):
    _, slope, counts = results(random_grid(seed))
    assert counts.gradient_fallbacks == 0
    monkeypatch.setattr(Kernel, "differentiate", lambda *given: np.zeros(len(given[-1]), bool))
    _, gradient, counts = results(random_grid(seed))
    assert counts.gradient_fallbacks == 3
    assert (gradient - slope).norm() < 1e-6 * slope.norm()

    monkeypatch.setattr(quadratic, "solve_adjoint", lambda *given: None)
    with pytest.raises(gl.DispatchError, match=r"scenario 0 .*no accurate gradient"):
        results(random_grid(seed))


def test_a_cone_that_reaches_the_quadratic_solver_is_refused(monkeypatch):
    def circle(model):
        model.constrain("circle", cp.norm(model.expressions["generation"][0]) <= 500)

    monkeypatch.setattr(cp.Problem, "is_qp", lambda self: True)
    with pytest.raises(gl.GridError, match="with cones"):
        gl.DispatchLayer(two_buses(), devices=[circle])


def test_a_nan_from_the_loss_is_passed_on_not_hidden():
    capacities = starting(two_buses())
    (dispatch(two_buses(), 1, capacities).cost * float("nan")).sum().backward()
    assert capacities["lines"].grad.isnan().all()


def test_stock_cvxpylayers_gives_the_same_gradient():
    grid = two_buses()
    layer, batch, capacities = (
        gl.DispatchLayer(grid),
        gl.ScenarioDataset(grid).batch(),
        starting(grid),
    )
    model, parameters = layer._compiled.model, layer.problem.parameters()
    stock = CvxpyLayer(layer.problem, parameters, [model.variables["generation"].item], cp.DIFFCP)
    inputs = model.reader.read(batch, capacities)
    (generation,) = stock(
        *(model.value(p, inputs) for p in parameters),
        solver_args={"solve_method": "Clarabel", "mode": "dense"},
    )
    ours, theirs = (
        torch.autograd.grad(power[0, 0, 1], capacities["lines"])[0].item()
        for power in (layer(batch, capacities).generation, generation)
    )
    assert ours == approx(theirs, rel=1e-3) == approx(-1, rel=1e-3)


@pytest.mark.parametrize(("periods", "rows"), [(1, range(7, 8784, 549)), (24, range(10, 366, 90))])
def test_a_warm_start_saves_more_the_nearer_it_is_and_changes_no_result(rts, periods, rows):
    scenarios = gl.ScenarioDataset(rts, periods).select(rows)
    layer, first = gl.DispatchLayer(rts, periods), scenarios.batch()
    shuffled = scenarios.batch(np.roll(range(len(scenarios)), 1))

    def iterations(before, growth, numbers):
        layer.reset_warm_starts()
        if before:
            layer(first)
        done, sizes = layer.statistics.iterations, {"lines": rts.lines.start * growth}
        result = layer(shuffled | {"scenario": numbers}, sizes)
        return layer.statistics.iterations - done, result

    own, others = shuffled["scenario"], first["scenario"]
    (cold, expected), (near, result) = (iterations(warm, 1.01, own) for warm in (False, True))
    assert iterations(True, 1.0, own)[0] < near < min(cold, iterations(True, 1.01, others)[0])
    assert_close(result.cost, expected.cost, rtol=1e-8, atol=1e-4)
    assert_close(result.generation, expected.generation, rtol=0, atol=0.5)


def test_a_misleading_warm_start_changes_nothing():
    grid = random_grid(2)
    layer, batch = gl.DispatchLayer(grid, 4), gl.ScenarioDataset(grid, 4).batch()
    expected = layer(batch)
    layer(batch | {"demand": 30 * batch["demand"].flip(0)}, {"lines": torch.full((8,), 0.5)})
    assert_close(layer(batch).generation, expected.generation, rtol=0, atol=1e-5)
    layer.reset_warm_starts()
    assert torch.equal(layer(batch).generation, expected.generation)


def test_warm_start_memory_is_bounded(monkeypatch):
    monkeypatch.setattr(warm, "BUDGET_BYTES", 2000)
    grid = two_buses(np.linspace(10, 250, 50))
    layer, scenarios = gl.DispatchLayer(grid), gl.ScenarioDataset(grid)
    costs = values(layer(scenarios.batch()).cost)
    kept = layer._compiled.cone_layer.solver.warm_starts
    assert 0 < sum(point.nbytes for point in kept._points.values()) <= 2000
    assert values(layer(scenarios.batch()).cost) == approx(costs)
    assert 0 < layer.statistics.warm_starts < 10
