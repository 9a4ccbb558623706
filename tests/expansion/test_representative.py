import numpy as np
import pytest
import torch

import gridlayers as gl


def hours(demand, **options):
    plants = gl.Generators("gas", bus="a", marginal_cost=50, extendable=True, capital_cost=600)
    town = gl.Loads("town", bus="a", demand=np.array(demand, float)[:, None])
    snapshots = gl.Snapshots(range(len(demand)))
    options = {"shed_cost": 1000} | options
    grid = gl.Grid(["a"], snapshots=snapshots, generators=plants, loads=town, **options)
    return gl.ScenarioDataset(grid)


def test_without_steps_the_days_are_the_centres_of_k_means():
    few = gl.representative_days(hours([10, 11, 12, 13, 90, 100]), 2, steps=0)
    order = few["demand"].flatten().argsort()
    assert few["demand"].flatten()[order].tolist() == pytest.approx([11.5, 95])
    assert few["weight"][order].tolist() == pytest.approx([4 / 3, 2 / 3])


def test_one_learned_day_finds_the_peak_that_the_mean_hides():
    # A MW costs 600 $ and saves 950 in each hour that needs it, so the best plan has 100 MW.
    year = hours([10, 20, 30, 40, 100])
    with torch.no_grad():
        few = gl.representative_days(year, 1, steps=12)
    assert not few["demand"].requires_grad and few["weight"].tolist() == [1]
    assert 95 < gl.ExpansionLayer(year.grid)(few).capacities["generators"].item() <= 100


@pytest.mark.parametrize(
    ("scenarios", "count", "words"),
    [
        (lambda: hours([1, 2]).grid, 1, "must be a gl.ScenarioDataset"),
        (lambda: hours([1, 2]), 0, "count is 0"),
        (lambda: hours([1, 2]), None, "count is"),
        (lambda: hours([1, 2, 2]), 3, "only 2 of the scenarios differ"),
        (lambda: hours([1, 2], shed_cost=None), 1, "give the grid a shed_cost"),
    ],
)
def test_bad_arguments_are_named(scenarios, count, words):
    with pytest.raises(gl.GridError, match=words):
        gl.representative_days(scenarios(), count)
