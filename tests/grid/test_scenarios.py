import warnings

import numpy as np
import pytest
import torch
from torch.utils.data import DataLoader

import gridlayers as gl


@pytest.fixture
def grid(hour):
    """Three scenarios of two periods."""
    return (
        hour.update("loads", "town", demand=[5, 5, 1, 8, 6, 7])
        .add(gl.Generators("wind", bus="north", availability=[1, 0, 0.1, 0.1, 0.6, 0.6]))
        .replace(snapshots=gl.Snapshots(range(6), weight=[1, 1, 1, 3, 3, 3]))
    )


@pytest.fixture
def days(grid):
    return gl.ScenarioDataset(grid, periods=2)


def test_an_item_is_a_window_with_whatever_varies(grid, days):
    item = days[1]
    assert item["demand"].tolist() == [[1, 20], [8, 20]]
    assert item["marginal_cost"].shape == item["availability"].shape == (2, 4)
    assert item["period_weight"].tolist() == [[1], [3]]
    assert "line_availability" not in item and "period_duration" not in item
    derated = grid.update("lines", availability=np.linspace(0.5, 1, 6))
    assert gl.ScenarioDataset(derated, 2)[-1]["line_availability"].tolist() == [[0.9], [1]]
    assert [int(item["scenario"]) for item in days] == [0, 1, 2]


def test_changing_an_item_leaves_the_dataset_alone(days):
    for item in (days[0], days.batch()):
        for tensor in item.values():
            tensor.zero_()
    assert days[1]["weight"] == 1 and days[1]["scenario"] == 1 and days[0]["demand"][0, 0] == 5


def test_batch_is_what_a_data_loader_collates(days):
    subset = days.select([2, 0])
    torch.testing.assert_close(subset.batch(), next(iter(DataLoader(subset, batch_size=2))))
    torch.testing.assert_close(
        days.batch(torch.tensor([2, 1])), next(iter(DataLoader(days, 2, sampler=[2, 1])))
    )


def test_weights_follow_hours_and_average_one(days):
    assert days.batch()["weight"].tolist() == [0.5, 1, 1.5]
    assert days.select([2, 0]).batch()["weight"].tolist() == [1.5, 0.5]
    assert days.select([2, 0]).select([0]).batch()["scenario"].tolist() == [2]
    assert len(days) == 3


def test_peaks(grid, days):
    assert days.peak_load(2).indices.tolist() == [1, 2]
    assert days.select([0, 2]).peak_load(1).indices.tolist() == [2]
    assert days.peak_renewable(3).indices.tolist() == [2, 0, 1]
    ignored = grid.add(
        gl.Loads("off", bus="north", demand=[99, 0, 0, 0, 0, 0], active=False),
        gl.Generators("import", bus="north", capacity=np.inf, availability=[0, 0, 1, 1, 0, 0]),
    )
    assert gl.ScenarioDataset(ignored, 2).peak_load(1).indices.tolist() == [1]
    assert gl.ScenarioDataset(ignored, 2).peak_renewable(3).indices.tolist() == [2, 0, 1]
    with pytest.raises(gl.GridError, match="no emission-free generator"):
        gl.ScenarioDataset(grid.update("generators", emission_rate=1)).peak_renewable(1)


@pytest.mark.parametrize("periods", [0, 7, 2.0, True, "2"])
def test_bad_periods(grid, periods):
    with pytest.raises(gl.GridError, match="whole number from 1 to the grid's 6"):
        gl.ScenarioDataset(grid, periods)


@pytest.mark.parametrize(
    "indices", [[], 1, [0.5], [[0]], [3], [-4], torch.tensor([True, False]), torch.tensor([1.5])]
)
def test_bad_selections(days, indices):
    with pytest.raises(gl.GridError, match=r"whole numbers|there is no scenario"):
        days.select(indices)


@pytest.mark.parametrize("k", [0, 4, 1.5])
def test_bad_counts(days, k):
    with pytest.raises(gl.GridError, match="from 1 to the dataset's 3"):
        days.peak_load(k)


def test_left_over_snapshots_warn(grid):
    with pytest.warns(gl.GridWarning, match="last 2 of 6 snapshots"):
        assert len(gl.ScenarioDataset(grid, 4)) == 1


@pytest.mark.parametrize(
    "storage",
    [
        gl.StorageUnits("lake", bus="north", capacity=1, max_hours=2000),
        gl.StorageUnits("lake", bus="north", capacity=1, initial_state=1),
        gl.Stores("lake", bus="north", extendable=True),
    ],
)
def test_seasonal_storage_warns_only_when_cut(grid, storage):
    with pytest.warns(gl.GridWarning, match="'lake' cannot carry energy"):
        gl.ScenarioDataset(grid.add(storage), 2)
    with warnings.catch_warnings(action="error"):
        gl.ScenarioDataset(grid.add(storage), 6)
        gl.ScenarioDataset(grid.add(gl.StorageUnits("battery", bus="north", capacity=1)), 2)
