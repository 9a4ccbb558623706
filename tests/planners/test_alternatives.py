"""Near-optimal plans, against a linear program written out on its own and hand calculations."""

import itertools

import matplotlib.pyplot as plt
import numpy as np
import pytest

import gridlayers as gl
from gridlayers.expansion.convex import DoesNotFit
from gridlayers.planners.extremes import Extremes
from tests.expansion.random_problems import random_case
from tests.expansion.reference import least_objective

pytestmark = pytest.mark.filterwarnings("ignore::gridlayers.GridWarning")


def refuse(*_):
    raise DoesNotFit("the test says so")


def assert_agrees(case, slack=0.03):
    grid, groups = case.grid, {}
    for kind, table in grid.assets.items():
        free = table.expandable & (table.lower < table.upper) & (table.capital_cost > 0)
        names = np.array(table.name)[free & grid._horizon.standing(table).any(axis=0)].tolist()
        groups |= {kind: {kind: names[::2]}} if names else {}
    found = gl.alternatives(grid, slack, groups=groups, loss=case.loss, scenarios=case.scenarios)
    assert found.budget == pytest.approx(case.optimum + slack * abs(case.optimum), rel=3e-5)
    for kind, row in found.ranges.iterrows():
        mask = np.isin(grid.assets[kind].name, groups[kind][kind])
        least, most = (
            sign * least_objective(grid, budget=found.budget, weights={kind: sign * mask})
            for sign in (1, -1)
        )
        assert [row["least"], row["most"]] == pytest.approx([least, most], abs=2e-3 * most)
        assert row["lower_bound"] - 1e-7 * most <= least and most <= row["upper_bound"] * (1 + 1e-7)
        assert row["exact"]
    assert (found.capacities["objective"] <= found.budget + 3e-6 * case.size).all()


MIXES = [("limits", "no_shedding"), ("cvar", "seasonal"), ("periods", "must_run", "free_lines")]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("features", MIXES)
def test_one_solve_finds_each_end(seed, features, monkeypatch):
    monkeypatch.setattr(Extremes, "_by_chords", refuse)
    assert_agrees(random_case(seed, *features))


@pytest.mark.slow
@pytest.mark.parametrize("features", MIXES)
def test_the_chord_method_finds_them_too(features, monkeypatch):
    monkeypatch.setattr("gridlayers.planners.extremes.BudgetForm", refuse)
    assert_agrees(random_case(0, *features))


def three_plants(**changes):
    """Gas alone costs 5,000 $/h. Each MW of wind or solar in its place adds 10 or 25."""
    names = ["gas", "wind", "solar"]
    plants = gl.Generators(
        names,
        bus="a",
        carrier=names,
        extendable=True,
        capital_cost=[10, 60, 75],
        marginal_cost=[40, 0, 0],
        **changes,
    )
    return gl.Grid(["a"], generators=plants, loads=gl.Loads("town", bus="a", demand=100))


def test_ranges_by_hand_over_many_hours_with_a_fixed_member():
    grid = three_plants().add(
        gl.Generators("old", bus="a", capacity=7, carrier="wind"),
        gl.Loads("mill", bus="a", demand=[7] * 30),
    )
    found = gl.alternatives(grid, 0.05, groups={"clean": ["wind", "solar"], "sun": "solar"})
    assert found.ranges[["least", "most"]].values.ravel() == pytest.approx([7, 32, 0, 10], abs=1e-3)
    assert found.plans["most sun"].capacities["generators"][:3] == pytest.approx(
        [90, 0, 10], abs=0.01
    )
    assert found.plans["least sun"].objective == pytest.approx(5000, rel=1e-5)


@pytest.mark.slow
def test_quadratic_costs_and_a_limit_on_investment():
    """The cost is 6000 - 10 g + 0.1 g^2 with g MW of gas, and the investment 6000 - 50 g."""
    grid = three_plants(quadratic_cost=[0.1, 0, 0])
    grid = grid.add(gl.CapacityLimit("money", "capital_cost", maximum=4000))
    wind = gl.alternatives(grid, 40 / 5750, groups="wind").ranges.loc["wind"]
    assert [wind["least"], wind["most"]] == pytest.approx([30, 60], abs=0.1) and wind["exact"]


def test_the_least_of_a_group_that_costs_next_to_nothing():
    """Gas is as good as free to build, so 25 MW of wind at 20 $/h each use up the slack."""
    grid = three_plants().update("generators", "gas", capital_cost=1e-4)
    gas = gl.alternatives(grid, 0.125, groups="gas").ranges.loc["gas"]
    assert [gas["least"], gas["most"]] == pytest.approx([75, 5e6], rel=1e-3) and gas["exact"]


def test_plans_far_apart():
    found = gl.alternatives(three_plants(), 0.05, count=3)
    assert list(found.plans) == ["optimum", "plan 1", "plan 2", "plan 3"]
    corners = found.capacities[["gas", "wind", "solar"]].round(1).values.tolist()
    assert sorted(corners[1:]) == [[75, 25, 0], [90, 0, 10], [125, 0, 0]]


@pytest.mark.slow
def test_a_problem_that_is_not_convex_claims_no_more_than_it_found():
    grid = gl.Grid(
        list("abc"),
        generators=gl.Generators(list("ac"), bus=list("ac"), capacity=200, marginal_cost=[10, 50]),
        loads=gl.Loads("town", bus="c", demand=100),
        lines=gl.Lines(
            ["ab", "bc", "ac"], bus0=list("aba"), bus1=list("bcc"), susceptance=100,
            capacity=[30, 30, 20], extendable=[False, False, True], capital_cost=8,
        ),
    )  # fmt: skip
    found = gl.alternatives(grid, 0.1)
    sizes = np.linspace(20, 150, 1301)
    lines = np.column_stack([sizes * 0 + 30, sizes * 0 + 30, sizes])
    cost = gl.DispatchLayer(grid)({}, {"lines": lines}).cost.numpy() + 8 * (sizes - 20)
    within, row = lines.sum(axis=1)[cost <= found.budget], found.ranges.loc["lines"]
    assert [row["least"], row["most"]] == pytest.approx([within.min(), within.max()], abs=0.5)
    assert not row["exact"]
    assert row["lower_bound"] <= within.min() and within.max() <= row["upper_bound"]
    assert (found.capacities["objective"] <= found.budget * (1 + 2e-6)).all()


@pytest.mark.slow
def test_a_secure_grid():
    """Either line must carry all 60 MW that can come. Local wind adds 10 $/h for each MW more."""
    plants = gl.Generators(
        ["far", "wind"], bus=["a", "b"], carrier=["coal", "wind"], capacity=[200, 0],
        marginal_cost=[20, 0], extendable=[False, True], capital_cost=30,
    )  # fmt: skip
    lines = gl.Lines(["x", "y"], bus0="a", bus1="b", susceptance=9, capacity=60, contingency=True)
    town = gl.Loads("town", bus="b", demand=100)
    grid = gl.Grid(["a", "b"], generators=plants, lines=lines, loads=town, shed_cost=None)
    wind = gl.alternatives(grid, 0.05).ranges.loc["wind"]
    assert [wind["least"], wind["most"]] == pytest.approx([40, 52], abs=0.05) and wind["exact"]


def test_the_picture_shows_each_range():
    found = gl.alternatives(three_plants(), 0.05)
    ax = gl.plot.alternatives(found)
    ends = [(bar.get_x(), bar.get_x() + bar.get_width()) for bar in ax.patches]
    assert [label.get_text() for label in ax.get_yticklabels()] == ["gas", "wind", "solar"]
    assert [*itertools.chain(*ends)] == pytest.approx([75, 125, 0, 25, 0, 10], abs=0.01)
    plt.close(ax.figure)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"slack": 0}, "slack"),
        ({"count": 0}, "count"),
        ({"groups": ["coal"]}, "no asset has the carrier 'coal'"),
        ({"groups": []}, "give some groups"),
        ({"groups": {"x": {"generators": "coal"}}}, "no generator named"),
        ({"groups": ["gas"]}, "adds MW to MWh"),
        ({"groups": {"x": {"stores": "tank"}}}, "has no most"),
        ({"groups": "wind", "expand": "stores"}, "no asset that is free"),
        ({"expand": "lines"}, "no asset is free"),
    ],
)
def test_bad_input_is_named(options, words):
    grid = three_plants().add(gl.Stores("tank", bus="a", extendable=True, carrier="gas"))
    with pytest.raises(gl.GridError, match=words):
        gl.alternatives(grid, **options)
