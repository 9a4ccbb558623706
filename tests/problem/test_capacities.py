import copy
import pickle

import numpy as np
import pytest
import torch

import gridlayers as gl
from tests.planners.grids import screening


@pytest.fixture
def grid():
    return gl.Grid(
        ["a", "b"],
        loads=gl.Loads("load", bus="b", demand=[70.0, 130.0]),
        generators=gl.Generators(
            ["slack", "new", "old", "small", "off"],
            bus="a",
            capacity=[np.inf, 0, 33.3, 1, 9],
            extendable=[False, True, True, True, True],
            active=[True, True, True, True, False],
            min_capacity=[np.nan, np.nan, 0.7, 7.1, np.nan],
            max_capacity=[np.inf, np.inf, 91.7, 7.1, 20],
            capital_cost=[1, 8, 6, 4, 2],
        ),
        lines=gl.Lines(
            "tie",
            bus0="a",
            bus1="b",
            susceptance=100,
            capacity=0.3,
            extendable=True,
            min_capacity=0,
            max_capacity=777.7,
        ),
    )


def pushed(capacities, amount):
    with torch.no_grad():
        for parameter in capacities.parameters():
            parameter += amount
    return capacities.clamp_()


def test_output_covers_every_asset_and_starts_exactly_at_the_clipped_nominal_values(grid):
    capacities = gl.Capacities(grid)
    sizes = capacities()
    assert list(sizes) == ["generators", "lines", "links", "storage_units", "stores"]
    assert sizes["generators"].tolist() == [np.inf, 0, 33.3, 7.1, 0]
    assert sizes["generators"].dtype == torch.float64
    assert [p.numel() for p in capacities.parameters()] == [3, 1]
    assert capacities.investment_cost() == 0


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_bounds_are_met_exactly_and_keep_their_gradient(grid, dtype):
    capacities = pushed(gl.Capacities(grid).to(dtype), -50)
    sizes = capacities()
    assert sizes["lines"].item() == 0
    assert torch.equal(sizes["generators"][1:3], torch.tensor([0, 0.7], dtype=dtype))
    (sizes["lines"].sum() + sizes["generators"][1:].sum()).backward()
    assert all((p.grad > 0).all() for p in capacities.parameters())
    sizes = pushed(capacities, 1e4)()
    assert sizes["lines"] == torch.tensor(777.7, dtype=dtype)
    assert sizes["generators"][2] == torch.tensor(91.7, dtype=dtype)


def test_investment_is_the_capital_cost_of_the_change_per_hour(grid):
    capacities = gl.Capacities(grid).set_({"generators": [np.inf, 10, 30.3, 7.1, 0]})
    assert capacities.investment_cost().item() == pytest.approx((8 * 10 - 6 * 3) / 2)


@pytest.mark.parametrize(
    ("expand", "counts"),
    [("lines", [1]), (["generators"], [3]), ({"generators": "new"}, [1]), ([], [])],
)
def test_expand_picks_kinds_or_assets(grid, expand, counts):
    assert [p.numel() for p in gl.Capacities(grid, expand).parameters()] == counts


@pytest.mark.parametrize(
    ("expand", "message"),
    [(["wires"], "'wires'"), ({"generators": ["slack"]}, "not extendable"), (3, "choose among")],
)
def test_bad_expand_is_refused(grid, expand, message):
    with pytest.raises(gl.GridError, match=message):
        gl.Capacities(grid, expand)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"lines": [800]}, r"'tie' is given 800, but is limited to \[0, 777.7\]"),
        ({"lines": [np.nan]}, "'tie' is given nan"),
        ({"lines": [1, 2]}, "shape"),
        ({"generators": [5, 0, 33.3, 7.1, 0]}, "'slack' .* fixed at inf"),
        ({"generators": [np.inf, np.inf, 33.3, 7.1, 0]}, "'new' is given inf"),
        ({"wires": [1]}, "the kinds are"),
    ],
)
def test_bad_values_are_refused(grid, values, message):
    with pytest.raises(gl.GridError, match=message):
        gl.Capacities(grid).set_(values)


def test_state_survives_copies(grid):
    capacities = pushed(gl.Capacities(grid), 0.2)
    loaded = gl.Capacities(grid.stress(load=3, capacity=1))
    loaded.load_state_dict(capacities.state_dict())
    for other in (loaded, copy.deepcopy(capacities), pickle.loads(pickle.dumps(capacities))):
        assert torch.equal(other()["generators"], capacities()["generators"])


@pytest.mark.parametrize("size", [1e-2, 1e3])
def test_one_learning_rate_suits_grids_of_any_size(size):
    grid = screening(size * np.array([100.0, 80, 60, 40]))
    layer, batch = gl.DispatchLayer(grid), gl.ScenarioDataset(grid).batch()
    capacities, loss = gl.Capacities(grid), gl.CostLoss()
    optimizer = torch.optim.Adam(capacities.parameters(), lr=0.05)
    for _ in range(40):
        optimizer.zero_grad()
        objective = capacities.investment_cost() + loss(layer(batch, capacities()))
        objective.backward()
        optimizer.step()
        capacities.clamp_()
    assert objective / size < 4000  # from 35,000, with the optimum at 3,050
