import csv

import numpy as np
import pandas as pd
import pytest
import torch

import gridlayers as gl
from gridlayers.io.tables import capacity_table, dispatch_tables, write_csv


@pytest.fixture
def grid():
    return gl.Grid(
        ["a", "b"],
        generators=gl.Generators(
            ["coal", "wind"], bus="a", capacity=[50, 0], extendable=True, capital_cost=[8, 20]
        ),
        lines=gl.Lines("ab", bus0="a", bus1="b", susceptance=1, capacity=np.inf),
        stores=gl.Stores("tank", bus="b", capacity=3, carrier="H2"),
        snapshots=gl.Snapshots(["mon 0", "mon 1", "tue 0", "tue 1"]),
    )


def cells(path):
    with open(path, newline="", encoding="utf-8-sig") as file:
        return list(csv.reader(file))


def test_results_are_labelled_by_scenario_snapshot_and_component(grid):
    arrays = {
        "generation": np.arange(8.0).reshape(2, 2, 2),
        "link_flow": np.zeros((2, 2, 0)),
        "cost": np.array([10.0, 20.0]),
        "status": np.array(["solved", "fallback"]),
    }
    tables = dispatch_tables(grid, arrays, np.array([1, 0]))
    assert tables["generation"].loc[(1, "tue 1"), "coal"] == 2
    assert tables["generation"].loc[(0, "mon 0"), "wind"] == 5
    assert tables["link_flow"].shape == (4, 0)
    assert tables["scenarios"].loc[0].to_dict() == {"cost": 20, "status": "fallback"}
    tables["generation"].iloc[0, 0] = 99
    assert arrays["generation"][0, 0, 0] == 0


def test_rows_are_numbered_when_the_snapshots_are_unknown(grid):
    price = dispatch_tables(grid, {"price": np.arange(6.0).reshape(3, 1, 2)}, None)["price"]
    assert price.index.names == ["scenario", "period"]
    assert price.loc[(2, 0), "b"] == 5


@pytest.mark.parametrize(
    ("arrays", "scenario", "message"),
    [
        ({"price": np.zeros((1, 2, 3))}, None, "price has shape"),
        ({"other": np.zeros((1, 2, 3))}, None, "other has shape"),
        ({"price": np.zeros((1, 2, 2))}, np.array([2]), "from 0 to 1"),
    ],
)
def test_results_of_another_grid_are_refused(grid, arrays, scenario, message):
    with pytest.raises(gl.GridError, match=message):
        dispatch_tables(grid, arrays, scenario)


def test_capacity_table_by_hand(grid):
    planned = torch.tensor([50.0, 30.0], requires_grad=True)
    assert capacity_table(grid, {"generators": planned}).values.tolist() == [
        ["generators", "coal", "", "MW", 50, 50, 0, 0],
        ["generators", "wind", "", "MW", 0, 30, 30, 20 * 30 / 4],
        ["lines", "ab", "", "MW", np.inf, np.inf, 0, 0],
        ["stores", "tank", "H2", "MWh", 3, 3, 0, 0],
    ]
    with pytest.raises(gl.GridError, match="'line' is not a kind"):
        capacity_table(grid, {"line": [1]})
    with pytest.raises(gl.GridError, match=r"generators have shape \[1\]"):
        capacity_table(grid, {"generators": [1]})


@pytest.mark.parametrize("name", ["=1+1", "+A1", "-5", "@SUM(A1)", "\t=1", " =1", "\r=1"])
def test_formulas_stay_text_everywhere(tmp_path, name):
    table = pd.DataFrame(
        {name: [-2.5], "text": [name], "category": pd.Categorical([name])},
        index=pd.MultiIndex.from_tuples([(-1, name)], names=["scenario", name]),
    )
    before = table.copy()
    write_csv(table, tmp_path / "t.csv")
    safe = "'" + name
    assert cells(tmp_path / "t.csv") == [
        ["scenario", safe, safe, "text", "category"],
        ["-1", safe, "-2.5", safe, safe],
    ]
    pd.testing.assert_frame_equal(table, before)


def test_ordinary_tables_round_trip(tmp_path):
    table = pd.DataFrame({"name": ['Zürich, "N"', "a-b"], "value": [-1 / 3, np.inf]})
    write_csv(table, tmp_path / "t.csv")
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "t.csv"), table)


def test_an_unwritable_path_is_named(tmp_path):
    with pytest.raises(gl.GridError, match=r"cannot write .*missing"):
        write_csv(pd.DataFrame({"a": [1]}), tmp_path / "missing" / "t.csv")
