"""Long horizons, mixed scales, stiff lines and infeasible samples."""

import cvxpy as cp
import diffcp
import numpy as np
import pytest
import torch
from torch.testing import assert_close

import gridlayers as gl
from gridlayers.solvers.external import single
from gridlayers.solvers.kernel.settings import PANEL


def grown(grid, added, kinds):
    sizes = {}
    for kind in kinds:
        table = grid.assets[kind]
        larger = np.minimum(table.start + added(len(table)), table.upper)
        sizes[kind] = torch.tensor(np.where(table.extendable, larger, table.start))
    return sizes


@pytest.mark.parametrize("other", [("auto", 2), pytest.param(("piqp", 1), marks=pytest.mark.slow)])
def test_one_long_scenario_agrees_with_the_same_in_lanes_and_with_piqp(other):
    random, grid = np.random.default_rng(0), gl.cases.synthetic(14, 3)
    stores = gl.Stores(
        [f"tank {i}" for i in range(56)],
        bus=random.choice(grid.buses.name, 56),
        capacity=10 ** random.uniform(0, 3, 56),
        standing_loss=random.choice([0, 0.01], 56),
        cyclic=True,
    )
    grid, answers = grid.add(stores), []
    batch = gl.ScenarioDataset(grid, 51).batch([0])
    for solver, copies in (("auto", 1), other):
        layer = gl.DispatchLayer(grid, 51, solver=solver)
        size = torch.tensor(stores.start).repeat(copies, 1).requires_grad_()
        result = layer(batch, {"stores": size})
        result.cost.sum().backward()
        answers.append((result.cost[0], size.grad[0]))
        assert solver == "piqp" or layer.statistics.fallbacks == 0
    # The problem is large enough to have full panels.
    assert np.diff(layer._compiled.cone_layer.solver.kernel.structure.panel_start).max() == PANEL
    (cost, slope), (other_cost, other_slope) = answers
    assert_close(cost, other_cost, rtol=1e-8, atol=0)
    assert_close(slope, other_slope, rtol=1e-4, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(("file", "periods"), [("france-50.nc", 5), ("planning/europe-20.nc", 12)])
def test_capacities_of_every_size_need_no_fallback(data, file, periods):
    grid, random = gl.read(data / file), np.random.default_rng(0)
    kinds = ("generators", "links", "stores")
    sizes = grown(grid, lambda count: 10 ** random.uniform(-9, 5, (8, count)), kinds)
    layer, batch = gl.DispatchLayer(grid, periods), gl.ScenarioDataset(grid, periods).batch([1])
    cost = layer(batch, sizes).cost
    assert layer.statistics.fallbacks == 0 and layer.statistics.iterations <= 50 * 8
    other = gl.DispatchLayer(grid, periods, solver="piqp")
    assert_close(
        cost[:1], other(batch, {k: v[:1] for k, v in sizes.items()}).cost, rtol=1e-6, atol=0
    )


@pytest.mark.slow
def test_a_very_stiff_line_beside_unbuilt_ones_is_solved_or_proved_infeasible(data):
    grid, random = gl.read(data / "storage-hvdc.nc", shed_cost=None), np.random.default_rng(0)
    grid = grid.update("generators", extendable=grid.generators.min_output == 0)
    sizes = grown(
        grid,
        lambda count: 10 ** random.uniform(3, 5, (48, count)) * (random.random((48, count)) < 0.85),
        ("generators", "lines", "links", "storage_units"),
    )
    batch = gl.ScenarioDataset(grid, 12).batch()
    ours, theirs = (
        gl.DispatchLayer(grid, 12, solver=solver, on_failure="mask")(batch, sizes)
        for solver in ("auto", "piqp")
    )
    assert set(ours.status.tolist()) == {gl.Status.SOLVED, gl.Status.INFEASIBLE}
    assert (ours.solved & (sizes["lines"] == 0).any(dim=1)).any()
    # The general solvers may give up here, but what they do say must be right.
    decided = theirs.status != gl.Status.FAILED
    assert torch.equal(ours.solved[decided], theirs.solved[decided]) and theirs.solved.sum() > 8
    assert_close(ours.cost[decided], theirs.cost[decided], rtol=1e-5, atol=0)


def test_the_kernel_proves_infeasibility_itself(monkeypatch):
    monkeypatch.setattr(single, "solve", lambda *given: pytest.fail("it needed a fallback"))
    grid = gl.Grid(
        ["west", "east"],
        generators=gl.Generators(["coal", "gas"], bus=["west", "east"], capacity=[500, 40]),
        lines=gl.Lines("tie", bus0="west", bus1="east", susceptance=1000, capacity=60),
        loads=gl.Loads("town", bus="east", demand=50),
        shed_cost=None,
    )
    demand = torch.tensor([[50.0], [99.99], [100.01], [400.0]], dtype=torch.float64)
    status = gl.DispatchLayer(grid, on_failure="mask")({"demand": demand}).status
    assert status.tolist() == [gl.Status.SOLVED] * 2 + [gl.Status.INFEASIBLE] * 2


@pytest.mark.parametrize("solver", ["auto", "piqp"])
def test_a_huge_generator_is_only_a_remote_limit(solver):
    plants = gl.Generators(
        ["coal", "slack"], bus="a", capacity=[100, 1e12], marginal_cost=[20, 900]
    )
    grid = gl.Grid(
        ["a"], generators=plants, loads=gl.Loads("town", bus="a", demand=150), shed_cost=None
    )
    result = gl.DispatchLayer(grid, solver=solver)(gl.ScenarioDataset(grid).batch())
    assert result.cost.item() == pytest.approx(100 * 20 + 50 * 900, rel=1e-8)


@pytest.mark.parametrize(("radius", "status"), [(70, "INFEASIBLE"), (72, "FAILED")])
def test_a_conic_solver_s_claim_of_infeasibility_is_checked(monkeypatch, radius, status):
    """Two plants can supply 100 MW within a circle of radius 70.7."""
    grid = gl.Grid(
        ["a"],
        loads=gl.Loads("town", bus="a", demand=100),
        generators=gl.Generators(["gas", "coal"], bus="a", capacity=100, marginal_cost=30),
        shed_cost=None,
    )

    def circle(model):
        model.constrain("circle", cp.norm(model.expressions["generation"][0]) <= radius)

    def lying(*arguments, solve=diffcp.cone_program.solve_internal, **options):
        result = solve(*arguments, **options)
        return result | {"x": 0 * result["x"], "info": {"status": "Infeasible"}}

    monkeypatch.setattr(diffcp.cone_program, "solve_internal", lying)
    layer = gl.DispatchLayer(grid, devices=[circle], on_failure="mask")
    assert layer({}).status == gl.Status[status]
