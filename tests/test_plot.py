import dataclasses
import itertools

import numpy as np
import pytest
import torch
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from matplotlib.patches import StepPatch
from scipy.spatial.distance import pdist

import gridlayers as gl
from gridlayers.plot.palettes import palette
from gridlayers.plot.placement import positions
from tests.layer import coupled


def axes():
    figure = Figure(figsize=(8, 5), dpi=50, layout="constrained")
    FigureCanvasAgg(figure)
    return figure.add_subplot()


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def drawn(ax, gid):
    [artist] = [each for each in ax.collections if each.get_gid() == gid]
    return artist


def layers(ax):
    """The signed height of each layer of a stack, by label."""
    heights = {}
    for patch in ax.patches:
        values, _, baseline = patch.get_data()
        height = values - (0 if baseline is None else baseline)
        heights[patch.get_label()] = heights.get(patch.get_label(), 0) + height
    return heights


def assert_tidy(ax):
    """All text is inside the figure, none covers other text, and the legend is off the data."""
    ax.figure.draw_without_rendering()
    texts = [*ax.texts, ax.title, *(ax.get_legend().get_texts() if ax.get_legend() else [])]
    if ax.axison:
        for axis in (ax.xaxis, ax.yaxis):
            low, high = sorted(axis.get_view_interval())
            ticks = zip(axis.get_majorticklocs(), axis.get_majorticklabels(), strict=True)
            texts += [axis.label, *(label for at, label in ticks if low <= at <= high)]
    boxes = [(t.get_text(), t.get_window_extent().shrunk(0.95, 0.8)) for t in texts if t.get_text()]
    for text, box in boxes:
        assert ax.figure.bbox.padded(1).count_contains(box.corners()) == 4, text
    for (one, first), (other, second) in itertools.combinations(boxes, 2):
        assert not first.overlaps(second), (one, other)
    assert not (ax.get_legend() and ax.get_legend().get_window_extent().overlaps(ax.bbox))


def dispatched(grid, periods=None):
    days = gl.ScenarioDataset(grid, periods or len(grid.snapshots))
    return gl.DispatchLayer(grid, days.periods)(days.batch())


@pytest.fixture(scope="module")
def towns():
    """Cheap wind behind a 60 MW line. In the second hour the town is 10 MW short."""
    return gl.Grid(
        gl.Buses(["hill", "town"], x=[1, 2], y=[1, 3]),
        snapshots=gl.Snapshots(["night", "day"], weight=[3, 1]),
        loads=gl.Loads("homes", bus="town", demand=[[20], [130]]),
        generators=gl.Generators(
            ["turbine", "plant"],
            bus=["hill", "town"],
            carrier=["wind", "gas"],
            capacity=[100, 50],
            marginal_cost=[5, 40],
            emission_rate=[0, 0.5],
            extendable=True,
            capital_cost=[40, 20],
        ),
        lines=gl.Lines(
            "wire", bus0="hill", bus1="town", susceptance=500, capacity=60, extendable=True
        ),
        storage_units=gl.StorageUnits("cell", bus="town", capacity=10, carrier="battery"),
    )


@pytest.fixture(scope="module")
def result(towns):
    return dispatched(towns)


@pytest.fixture(scope="module")
def frontier():
    return gl.frontier(gl.cases.garver(), [0, 100], steps=30)


BUILT = {"generators": [190.0, 60.0], "lines": [110.0], "storage_units": [40.0]}


def test_the_stack_is_the_dispatch_worked_by_hand(result):
    ax = gl.plot.dispatch(result, ax=axes())
    expected = {
        "wind": [30, 60],
        "gas": [0, 50],
        "battery": [-10, 10],
        "unserved": [0, 10],
        "load": [20, 130],
    }
    assert layers(ax) == {name: pytest.approx(mw, abs=1e-3) for name, mw in expected.items()}
    assert ax.get_ylabel() == "Power (MW)"
    assert [label.get_text() for label in ax.get_xticklabels()] == ["night", "day"]


def test_links_to_other_carriers_count_as_use_and_supply():
    grid = gl.Grid(
        gl.Buses(["power", "gas"], carrier=["AC", "H2"]),
        loads=gl.Loads(["homes", "steel"], bus=["power", "gas"], demand=[10, 30]),
        generators=gl.Generators("farm", bus="power", capacity=100, marginal_cost=1),
        links=gl.Links(
            "cell", bus0="power", bus1="gas", capacity=80, efficiency=0.6, carrier="electrolysis"
        ),
    )
    result = dispatched(grid)
    power = layers(gl.plot.dispatch(result, ax=axes()))
    assert power == pytest.approx({"generators": 60, "electrolysis": -50, "load": 10}, abs=1e-3)
    hydrogen = layers(gl.plot.dispatch(result, bus_carrier="H2", ax=axes()))
    assert hydrogen == pytest.approx({"electrolysis": 30, "load": 30}, abs=1e-3)


def test_prices_are_weighted_by_hours_and_mark_congestion(result):
    # The hill's price is always the wind's. The town's is that at night, and shedding's by day.
    ax = gl.plot.prices(result, ax=axes())
    assert ax.collections[-1].get_array().tolist() == pytest.approx([5, (15 + 500) / 4], abs=1e-2)
    assert len(drawn(ax, "congested").get_segments()) == 1
    assert "$/MWh" in ax.child_axes[0].get_ylabel()
    night = gl.plot.prices(result, period=0, ax=axes())
    assert night.collections[-1].get_array().tolist() == pytest.approx([5, 5], abs=1e-2)
    assert night.get_legend() is None


def test_the_map_sizes_pies_and_lines_by_what_is_added(towns):
    ax = gl.plot.network(towns, BUILT, ax=axes())
    pies, colors = drawn(ax, "pies"), palette(towns)
    assert [to_hex(c) for c in pies.get_facecolor()] == [
        colors[name] for name in ("wind", "gas", "battery")
    ]
    assert pies.get_offsets().tolist() == [[1, 1], [2, 3], [2, 3]]
    assert pies.get_sizes() / pies.get_sizes()[0] == pytest.approx([1, 40 / 90, 40 / 90])
    shared = gl.plot.network(towns, BUILT, line_scale=200, ax=axes())
    assert drawn(ax, "lines").get_linewidth() / drawn(shared, "lines").get_linewidth() == 4
    assert "lines, +50 MW" in legend(ax)
    assert "capacity retired" in legend(gl.plot.network(towns, {"generators": [0, 50]}, ax=axes()))


def test_capacity_bars_are_totals_before_and_after(towns):
    ax = gl.plot.capacity(towns, BUILT, ax=axes())
    names = [label.get_text() for label in ax.get_yticklabels()]
    before, after = (bars.datavalues.tolist() for bars in ax.containers)
    assert dict(zip(names, zip(before, after, strict=True), strict=True)) == {
        "gas": (50, 60),
        "wind": (100, 190),
        "battery (storage)": (10, 40),
        "lines": (60, 110),
    }
    assert ax.get_xlabel() == "Capacity (MW)"


def test_stores_and_long_lines_say_how_their_bars_are_scaled(towns):
    grid = towns.add(gl.Stores("cavern", bus="town", capacity=80_000, carrier="H2"))
    ax = gl.plot.capacity(grid.update("lines", capacity=900), ax=axes())
    assert {"80 GWh", "900 (bar ÷ 10)"} <= {text.get_text() for text in ax.texts}
    assert_tidy(ax)
    [top], end = ax.child_axes, ax.containers[0].datavalues[-1]
    assert top.get_xlim()[1] * end / ax.get_xlim()[1] == pytest.approx(80)


@pytest.mark.parametrize("colors", [None, {"wind": "#123456"}])
def test_a_technology_has_one_colour_in_every_picture(towns, result, colors):
    stack = gl.plot.dispatch(result, colors=colors, ax=axes())
    [wind] = [p for p in stack.patches if isinstance(p, StepPatch) and p.get_label() == "wind"]
    bars = gl.plot.capacity(towns, colors=colors, ax=axes()).containers[0]
    pies = drawn(gl.plot.network(towns, colors=colors, ax=axes()), "pies")
    seen = {to_hex(c) for c in (wind.get_fc(), bars[1].get_fc(), pies.get_facecolor()[0])}
    assert seen == {(colors or palette(gl.cases.synthetic()))["wind"]}


def test_convergence_shows_each_run_and_the_bound_once(frontier):
    first, second = frontier.plans
    ax = gl.plot.convergence(first, bound=19_000, label="first", ax=axes())
    gl.plot.convergence(dataclasses.replace(second, lower_bound=19_000.0), label="second", ax=ax)
    assert legend(ax) == ["first", "second", "lower bound: 19,000 $/h"]
    assert ax.lines[0].get_ydata().tolist() == first.history
    assert ax.get_ylabel() == "Objective ($/h)"
    for history in ([], [np.inf, 5.0, -3.0]):
        assert_tidy(gl.plot.convergence(dataclasses.replace(first, history=history), ax=axes()))


def test_the_frontier_is_total_cost_against_emissions(frontier):
    ax = gl.plot.frontier(frontier, ax=axes())
    points = [[plan.emissions, plan.investment_cost + plan.cost] for plan in frontier.plans]
    assert ax.lines[0].get_xydata() == pytest.approx(np.array(points))
    assert [text.get_text() for text in ax.texts] == ["0 $/t", "100 $/t"]
    assert (ax.get_xlabel(), ax.get_ylabel()[-5:]) == ("Emissions (t/h)", "($/h)")
    assert_tidy(ax)


def hard_grid(name):
    if name == "one bus":
        return gl.Grid(["alone"], loads=gl.Loads("homes", bus="alone", demand=5))
    grid = gl.cases.synthetic(300 if name == "unplaced" else 12, 1)
    if name == "unplaced":
        grid = grid.update("buses", x=np.nan, y=np.nan).update("generators", carrier="")
        return grid.update(
            "generators",
            grid.generators.name[0],
            extendable=False,
            capacity=np.inf,
            availability=1.0,
            marginal_cost=300.0,
        )
    carriers = [
        rf"_$\fuel$ {row} with a very long name indeed" for row in range(len(grid.generators))
    ]
    return grid.update("generators", carrier=carriers)


@pytest.mark.parametrize("name", ["one bus", "unplaced", "many carriers"])
def test_any_grid_makes_tidy_pictures(name):
    grid = hard_grid(name)
    result = gl.DispatchLayer(grid)(gl.ScenarioDataset(grid)[0])
    built = {"storage_units": grid.storage_units.start + 30}
    for picture, arguments in (
        (gl.plot.network, [grid]),
        (gl.plot.capacity, [grid, built]),
        (gl.plot.dispatch, [result]),
        (gl.plot.prices, [result]),
    ):
        ax = axes()
        assert picture(*arguments, ax=ax) is ax
        assert grid.name in ax.get_title()
        assert_tidy(ax)
    heights = layers(gl.plot.dispatch(result, ax=axes()))
    assert heights.pop("load") == pytest.approx(sum(heights.values()), rel=1e-3)


def test_many_carriers_have_different_colours():
    colors = palette(hard_grid("many carriers"))
    assert len(set(colors.values())) == len(colors) > 40


def test_a_layout_keeps_neighbours_near_and_buses_apart():
    grid = gl.cases.synthetic(80, 1).update("buses", x=0.0, y=0.0)
    xy = positions(grid)
    ends = xy[grid.buses.index(grid.lines.bus0)] - xy[grid.buses.index(grid.lines.bus1)]
    length = np.linalg.norm(ends, axis=1).mean()
    assert length < pdist(xy).mean() / 3 and pdist(xy).min() > length / 20


@pytest.mark.parametrize("missing", [np.nan, 0.0])
def test_an_unplaced_bus_goes_amid_its_neighbours(missing):
    grid = gl.Grid(
        gl.Buses(list("abcd"), x=[10, missing, 12, 11], y=[50, missing, 52, 50]),
        lines=gl.Lines(["ab", "bc"], bus0=["a", "b"], bus1=["b", "c"], susceptance=1, capacity=1),
    )
    assert positions(grid).tolist() == [[10, 50], [11, 51], [12, 52], [11, 50]]


def test_results_with_gradients_and_a_capacities_module_can_be_drawn(towns):
    import matplotlib.pyplot as plt

    capacities = gl.Capacities(towns).set_({"generators": [100, 70]})
    sizes = {kind: torch.stack([size, size]) for kind, size in capacities().items()}
    result = gl.DispatchLayer(towns, 2)(gl.ScenarioDataset(towns, 2).batch([0, 0]), sizes)
    plt.switch_backend("agg")
    ax = gl.plot.capacity(towns, capacities)
    plt.close(ax.figure)
    assert "50 → 70" in [text.get_text() for text in ax.texts]
    assert layers(gl.plot.dispatch(result, items=1, ax=axes()))["gas"][1] == pytest.approx(60)
    assert len(drawn(gl.plot.prices(result, ax=axes()), "congested").get_segments()) == 1


def test_mistakes_are_named(towns, result, frontier):
    unsolved = dataclasses.replace(result, status=torch.tensor([gl.Status.INFEASIBLE]))
    for draw, message in (
        (lambda: gl.plot.network(frontier.plans[0]), "grid must be a gl.Grid, not Plan"),
        (lambda: gl.plot.network(towns, frontier.plans[0]), "shape"),
        (lambda: gl.plot.network(towns, [190, 60]), "plan must be a gl.Plan"),
        (lambda: gl.plot.dispatch(result, items=[3]), "from 0 to 0"),
        (lambda: gl.plot.dispatch(result, bus_carrier="H2"), "choose among AC"),
        (lambda: gl.plot.dispatch(unsolved), "not solved"),
        (lambda: gl.plot.prices(result, period=2), "from 0 to 1"),
        (lambda: gl.plot.frontier(frontier.plans), "must be a gl.Frontier"),
    ):
        with pytest.raises(gl.GridError, match=message):
            draw()


def test_the_map_of_outages_shows_each_lines_worst_loading():
    ends = {"bus0": ["west", "west", "east"], "bus1": ["east", "east", "farm"]}
    lines = gl.Lines(["a", "b", "spur"], susceptance=1e3, capacity=[200, 100, 50], **ends)
    grid = gl.Grid(
        ["west", "east", "farm"],
        generators=gl.Generators("coal", bus="west", capacity=300),
        loads=gl.Loads(["town", "barn"], bus=["east", "farm"], demand=[130, 20]),
        lines=lines,
    )
    ax = gl.plot.outages(gl.DispatchLayer(grid)({}), ax=axes())
    assert ax.collections[0].get_array().tolist() == pytest.approx([0.4, 0.75, 1.5], abs=1e-6)
    assert ax.get_title().endswith("1 line overloaded after an outage") and ax.get_legend()
    assert_tidy(ax)


def test_sectors_are_drawn_apart():
    grid = coupled.town()
    result = coupled.run(grid)
    assert layers(gl.plot.dispatch(result, ax=axes()))["load"] == pytest.approx([40])
    heat = layers(gl.plot.dispatch(result, bus_carrier="heat", ax=axes()))
    assert [heat[name][0] for name in ("chp", "boiler", "load")] == pytest.approx([40, 20, 60])
    assert gl.plot.dispatch(result, bus_carrier="co2", ax=axes()).get_ylabel() == "CO2 (t/h)"
    dots = gl.plot.prices(result, bus_carrier="gas", ax=axes()).collections[-1]
    assert dots.get_array().tolist() == pytest.approx([20], rel=1e-3)
    rows = [label.get_text() for label in gl.plot.capacity(grid, ax=axes()).get_yticklabels()]
    assert sorted(rows) == ["boiler (links)", "chp (links)", "generators", "generators (gas)"]
    assert len(drawn(gl.plot.network(grid, ax=axes()), "ports").get_segments()) == 3


def test_a_pathway_stacks_what_stands_in_each_period():
    ax = gl.plot.pathway(coupled.pathway(), {"generators": [150, 150, 10, 20]}, ax=axes())
    heights = [[bar.get_height() for bar in bars] for bars in ax.containers]
    assert heights == [[150, 0], [150, 150], [10, 30], [10, 30]]
    assert legend(ax) == ["wind", "gas", "coal", "added by the plan"]
    with pytest.raises(gl.GridError, match="no investment periods"):
        gl.plot.pathway(coupled.town())
