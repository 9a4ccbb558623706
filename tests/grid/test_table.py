import copy
import dataclasses
import pickle

import numpy as np
import pandas as pd
import pytest
import torch

import gridlayers as gl

LINE = {"bus0": "a", "bus1": "b", "susceptance": 1, "capacity": 1}


def generators(**attributes):
    return gl.Generators(["coal", "gas"], bus="a", **attributes)


def test_scalars_lists_and_series_take_their_shapes():
    table = generators(capacity=5, marginal_cost=[1, 2], availability=[[0.1], [0.2], [0.3]])
    assert table.capacity.tolist() == [5, 5]
    assert table.marginal_cost.tolist() == [1, 2]
    assert table.availability.tolist() == [[0.1, 0.1], [0.2, 0.2], [0.3, 0.3]]
    assert gl.Loads("town", bus=7, demand=[1, 2, 3]).demand.tolist() == [[1], [2], [3]]
    assert table.index(["gas", "coal"]).tolist() == [1, 0]
    assert repr(table) == "Generators(2: 'coal', 'gas')"


def test_pandas_labels_are_matched_to_names():
    table = generators(
        capacity=pd.Series({"gas": 1, "coal": 2}),
        availability=pd.DataFrame({"gas": [0.1, 0.2, 0.3], "coal": [0.7, 0.8, 0.9]}),
        marginal_cost=pd.Series([5, 6], index=[1, 0]),
    )
    assert table.capacity.tolist() == [2, 1]
    assert table.availability[0].tolist() == [0.7, 0.1]
    assert table.marginal_cost.tolist() == [5, 6]


@pytest.mark.parametrize(
    "clone", [lambda x: x, copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))]
)
def test_a_table_cannot_be_changed(clone):
    given = np.array([1.0, 2.0])
    table = clone(generators(capacity=given))
    given[0] = 9
    assert table.capacity[0] == 1
    with pytest.raises(ValueError, match="read-only"):
        table.capacity[0] = 9
    with pytest.raises(dataclasses.FrozenInstanceError):
        table.capacity = given


@pytest.mark.parametrize(
    ("attributes", "message"),
    [
        (
            {"capacity": [1, -1]},
            "generator 'gas': capacity is -1.0; it must be a number, at least 0",
        ),
        ({"marginal_cost": [np.inf, 1]}, "generator 'coal': marginal_cost is inf"),
        ({"availability": [[1, 1], [1, np.nan]]}, "'gas': availability is nan at snapshot 1"),
        ({"capacity": [1, 2, 3]}, r"capacity has shape \[3\]; expected a scalar or \[2\]"),
        ({"capacity": [[1, 2]]}, r"capacity has shape \[1, 2\]"),
        ({"marginal_cost": [[1], [2]]}, r"marginal_cost has shape \[2, 1\]"),
        ({"capacity": "big"}, "cannot read capacity"),
        ({"capacity": [[1], [2, 3]]}, "cannot read capacity"),
        ({"capacity": np.array([1j, 1])}, "cannot read capacity: complex"),
        ({"capacity": np.ma.array([1, 2], mask=[0, 1])}, "cannot read capacity: .*masked"),
        ({"capacity": torch.ones(2, requires_grad=True)}, "cannot read capacity: .*detach"),
        ({"capacity": pd.Series({"gas": 1, "oil": 2})}, "label 'gas' in the place of 'coal'"),
        ({"active": "False"}, "cannot read active"),
        ({"active": [1, 2]}, "cannot read active"),
        ({"availability": np.ones((3, 2)), "ramp_up": np.ones((4, 2))}, "differ in length"),
        ({"capacity": 1, "min_output": [0, 2]}, "'gas': min_output is above availability"),
        ({"extendable": True, "min_capacity": 2, "max_capacity": 1}, "min_capacity is above"),
        ({"extendable": True, "capacity": np.inf}, "needs a finite capacity"),
        ({"cost_breaks": [[1], [1]], "cost_steps": [[1], [-1]]}, "'gas': cost_steps must be"),
        ({"cost_breaks": [[1], [1]]}, "differ in shape"),
    ],
)
def test_bad_attributes_are_named(attributes, message):
    with pytest.raises(gl.GridError, match=message):
        generators(**attributes)


@pytest.mark.parametrize(
    ("attributes", "message"),
    [
        ({"susceptance": 0}, "susceptance is zero"),
        ({"bus1": "a"}, "both ends are at the same bus"),
        ({"capacity": 0}, "it starts unbuilt, so give the reference_capacity"),
        ({"min_angle": 1, "max_angle": 0}, "min_angle is above max_angle"),
    ],
)
def test_bad_lines_are_refused_unless_inactive(attributes, message):
    with pytest.raises(gl.GridError, match=f"line 'tie': {message}"):
        gl.Lines("tie", **LINE | attributes)
    assert gl.Lines("tie", **LINE | attributes, active=False).start.tolist() == [0]


@pytest.mark.parametrize(
    ("names", "message"),
    [([1, "1"], "'1' appears more than once"), (3, "list of names"), ({"a", "b"}, "list of names")],
)
def test_bad_names_are_refused(names, message):
    with pytest.raises(gl.GridError, match=message):
        gl.Buses(names)


def test_bounds_and_start_by_hand():
    table = gl.Generators(
        ["fixed", "grows", "must grow", "must shrink", "may retire", "off"],
        bus="a",
        capacity=10,
        extendable=[False, True, True, True, True, True],
        min_capacity=[20, np.nan, 20, np.nan, 0, 20],
        max_capacity=[30, np.inf, 30, 5, 30, 30],
        active=[True] * 5 + [False],
    )
    assert table.lower.tolist() == [10, 10, 20, 5, 0, 0]
    assert table.upper.tolist() == [10, np.inf, 30, 5, 30, 0]
    assert table.start.tolist() == [10, 10, 20, 5, 10, 0]
