"""The graph as tensors."""

import pickle

import numpy as np
import pytest
import torch

import gridlayers as gl
from tests.layer.coupled import town
from tests.layer.grids import random_grid


def triangle(**lines):
    ends = {"bus0": ["a", "b", "a"], "bus1": ["b", "c", "c"]}
    return gl.Grid(
        ["a", "b", "c", "island"],
        generators=gl.Generators(["g", "h"], bus=["c", "a"], capacity=[np.inf, 70]),
        loads=gl.Loads(["x", "y"], bus="b", demand=[[10, 1], [30, 3]]),
        lines=gl.Lines(range(3), **ends | {"susceptance": 100, "capacity": 50} | lines),
    )


def test_a_triangle_by_hand():
    graph = gl.GridGraph(triangle())
    assert graph.edge_index.tolist() == [[0, 1, 0, 1, 2, 2], [1, 2, 2, 0, 1, 0]]
    assert graph.edge_index.dtype == torch.int64 and graph.x.dtype == torch.float32
    assert graph.bus["generators"].tolist() == [2, 0] and graph.num_nodes == 4
    assert graph.x[:, :2].tolist() == [[0, 70], [22, 0], [0, 0], [0, 0]]
    plants = dict(
        zip(graph.feature_names["generators"], graph.features["generators"].T, strict=True)
    )
    assert plants["capacity"].tolist() == [0, 70] and plants["unlimited"].tolist() == [1, 0]
    assert graph.incidence().to_dense().tolist() == [[1, -1, 0, 0], [0, 1, -1, 0], [1, 0, -1, 0]]
    thirds = [[0, -2, -1, 0], [0, 1, -1, 0], [0, -1, -2, 0]]
    np.testing.assert_allclose(3 * graph.ptdf(), thirds, atol=1e-6)


def test_a_coupler_takes_all_and_an_inactive_line_nothing():
    coupled = gl.GridGraph(triangle(susceptance=[np.inf, 100, 100]))
    np.testing.assert_allclose(coupled.ptdf()[:, 1], [-1, 0, 0], atol=1e-6)
    assert coupled.edge_attr.isfinite().all()
    cut = gl.GridGraph(triangle(active=[False, True, True]))
    np.testing.assert_allclose(cut.ptdf()[:, 1], [0, 1, -1], atol=1e-6)
    assert cut.edge_index.tolist() == [[1, 0, 2, 2], [2, 2, 1, 0]]


def test_the_operators_give_the_layers_flows():
    grid = gl.cases.synthetic(8, 1)
    sizes = {"lines": torch.tensor(grid.lines.start) * torch.linspace(0, 3, len(grid.lines))}
    batch, graph = gl.ScenarioDataset(grid, 24).batch(), gl.GridGraph(grid, sizes, torch.float64)
    found = gl.DispatchLayer(grid, 24)(batch, sizes)
    power = graph.to_buses("generators", found.generation)
    power += graph.to_buses("storage_units", found.storage_power)
    power -= graph.to_buses("loads", batch["demand"] - found.shed)
    np.testing.assert_allclose(power @ graph.ptdf().T, found.flow, atol=1e-5)
    np.testing.assert_allclose(graph.to_buses("lines", found.flow), power, atol=1e-5)
    np.testing.assert_allclose(found.flow[0] @ graph.incidence(), power[0], atol=1e-5)


def test_links_and_their_ports_are_edges():
    graph = gl.GridGraph(town())
    assert graph.edge_index[:, :5].tolist() == [[2, 2, 2, 2, 2], [0, 1, 1, 3, 3]]
    edges = dict(zip(graph.feature_names["edge_attr"], graph.edge_attr.T.tolist(), strict=True))
    assert edges["efficiency"] == pytest.approx([0.4, 0.8, 0.4, 0.2, 0.2] * 2)
    assert edges["capacity"][:5] == [150, 100, 150, 150, 100] and edges["link"] == [1] * 10
    assert edges["direction"] == [1] * 5 + [-1] * 5 and graph.ptdf().shape == (0, 4)


def test_it_is_named_converted_and_pickled():
    graph = pickle.loads(pickle.dumps(gl.GridGraph(random_grid(0)))).to(torch.float64)
    for name, values in ({"x": graph.x, "edge_attr": graph.edge_attr} | graph.features).items():
        assert values.shape[1] == len(graph.feature_names[name]) and values.dtype == torch.float64
    assert graph.edge_index.dtype == torch.int64 and graph.ptdf().dtype == torch.float64


def test_bad_input_is_named():
    graph = gl.GridGraph(triangle())
    for call, words in (
        (lambda: gl.GridGraph("file.nc"), "expected a Grid"),
        (lambda: gl.GridGraph(triangle(), {"lines": [1, 2]}), "3 numbers"),
        (lambda: graph.incidence("plants"), "not a kind"),
        (lambda: graph.to_buses("loads", torch.ones(3)), "2 loads"),
    ):
        with pytest.raises(gl.GridError, match=words):
            call()
