"""Plans for cost and weighted emissions, which start from the priced plan."""

import pytest
import torch

import gridlayers as gl
from gridlayers.planners import priced
from gridlayers.planners.gradient.jumps import without_stranded
from gridlayers.problem.landscape import Landscape
from gridlayers.problem.problem import Problem


def weighted(price):
    return gl.CostLoss() + price * gl.EmissionsLoss()


def coal_and(name, **plant):
    """100 MW of load, coal at 20 $/MWh and 1 t/MWh, and a plant that can be built."""
    coal = gl.Generators("coal", bus="a", capacity=100, marginal_cost=20, emission_rate=1.0)
    grid = gl.Grid(["a"], generators=coal, loads=gl.Loads("town", bus="a", demand=100))
    return grid.add(gl.Generators(name, bus="a", extendable=True, **plant))


def sun_and_tank():
    """Spare sun by day reaches the night only through two links and a store."""
    return gl.Grid(
        ["a", "tank"],
        loads=gl.Loads("town", bus="a", demand=[10, 10]),
        generators=gl.Generators(
            ["coal", "sun"],
            bus="a",
            capacity=[10, 20],
            marginal_cost=[20, 0],
            emission_rate=[1, 0],
            availability=[[1, 1], [1, 0]],
        ),
        links=gl.Links(
            ["in", "out"], bus0=["a", "tank"], bus1=["tank", "a"], extendable=True, capital_cost=20
        ),
        stores=gl.Stores("tank", bus="tank", extendable=True, capital_cost=2, cyclic=True),
    )


def test_an_optimal_priced_plan_ends_the_run_after_one_solve(monkeypatch):
    solves, solve = [], priced.solve_convex
    monkeypatch.setattr(priced, "solve_convex", lambda *a: solves.append(a) or solve(*a))
    plan = gl.plan(coal_and("wind", capital_cost=30), weighted(50))
    assert (plan.stop_reason, plan.history, len(solves)) == ("gap", [], 1)
    assert plan.objective == pytest.approx(3000, rel=1e-3) and plan.gap <= 1e-3


def test_a_plant_that_the_real_market_would_leave_idle_is_not_built(tmp_path):
    """Priced, gas serves all at 5 + 30 $/MWh. In the real market coal stays the cheaper."""
    grid, path = coal_and("gas", capital_cost=5, marginal_cost=30), tmp_path / "run.json"
    plan = gl.plan(grid, weighted(50), checkpoint=path)
    assert plan.objective == pytest.approx(7000, rel=1e-5)
    assert plan.lower_bound == pytest.approx(3500, rel=1e-3) and plan.lower_bound <= 3500
    again = gl.plan(grid, weighted(50), checkpoint=path)
    assert (again.objective, again.lower_bound) == (plan.objective, plan.lower_bound)


def test_the_least_cost_plan_is_a_start_too():
    grid = coal_and("gas", capital_cost=5, marginal_cost=30)
    dirty = {"marginal_cost": 1, "emission_rate": 0.9, "extendable": True, "capital_cost": 5}
    plan = gl.plan(grid.add(gl.Generators("peat", bus="a", **dirty)), weighted(50))
    assert plan.history[0] == pytest.approx(100 * (5 + 1 + 45), rel=1e-3)


def test_a_given_start_is_kept_only_if_it_is_better():
    plan = gl.plan(coal_and("wind", capital_cost=30), weighted(50), start={"generators": [100, 5]})
    assert plan.objective == pytest.approx(3000, rel=1e-3) and plan.stop_reason == "gap"


def test_a_checkpoint_that_began_at_the_grid_as_it_stands_goes_on(tmp_path):
    grid, path = coal_and("wind", capital_cost=30), tmp_path / "run.json"
    first = gl.plan(grid, weighted(50), method="gradient", checkpoint=path)
    assert gl.plan(grid, weighted(50), checkpoint=path).history == first.history != []


def test_a_store_and_its_links_are_built_together_or_not_at_all():
    """The three cost 21 $/h for each MW moved, which saves half of 20 $/MWh and the price."""
    for price, size in ((100, 10), (10, 0)):
        built = gl.plan(sun_and_tank(), weighted(price)).capacities
        assert [*built["links"], *built["stores"]] == pytest.approx([size] * 3, abs=0.05)


@pytest.mark.parametrize(
    ("sizes", "left"),
    [([0, 0, 7], [0, 0, 0]), ([1e-4, 0, 7], [0, 0, 0]), ([4, 4, 0], [0, 0, 0]), ([4, 4, 4],) * 2],
)
def test_what_is_stranded_is_dropped(sizes, left):
    landscape = Landscape(Problem(sun_and_tank(), weighted(100)))
    point = landscape.survey(torch.tensor(sizes, dtype=torch.float64))
    assert without_stranded(landscape, point).sizes.tolist() == left
