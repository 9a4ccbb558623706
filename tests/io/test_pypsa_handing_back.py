"""A grid that was read from PyPSA is exported as the user's own network."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch

import gridlayers as gl
from tests.io.pypsa_helpers import dispatch, optimize, pypsa, random_network, small_network
from tests.sweeps import sweep

LINE_TYPE = "Al/St 240/40 2-bundle 220.0"


@pytest.fixture(scope="module")
def theirs():
    n = small_network()
    n.name, n.meta = "study", {"run": 1, "solving": {"name": "highs"}}
    n.c.buses.static["country"] = ["NA", "DE", "CH"]
    n.c.carriers.static["color"] = ["grey", "blue"]
    n.c.generators.static["Efficiency"] = [0.25, 0.75]
    n.c.generators.static["subsidised"] = [False, True]
    n.c.generators.static["build_year"] = [1990, 2020]
    n.c.generators.dynamic["forecast"] = pd.DataFrame({"gas": [1.5, 2, 3, 4]}, n.snapshots)
    n.c.lines.static[["r", "b", "length"]] = [2.0, 1e-4, 40.0]
    n.c.lines.static.loc["c", "type"] = LINE_TYPE
    n.c.transformers.static["carrier"] = "AC"
    n.add("Generator", "stepped", bus="NA", p_nom=20, marginal_cost={0: 0, 0.25: 10.5, 1: 30})
    n.c.generators.static["subsidised"] = [False, True, False]
    n.add("ShuntImpedance", "bank", bus="007", b=1e-4)
    n.add("Shape", "area", geometry="POLYGON ((0 0, 1 0, 1 1, 0 0))", component="Bus", idx="NA")
    return n


def assert_holds(ours, theirs):
    """Every input and every column of the user's is unchanged, but for being extendable."""
    assert (ours.name, ours.meta) == (theirs.name, theirs.meta)
    assert ours.snapshots.equals(theirs.snapshots)
    for component in theirs.components:
        mine = ours.c[component.name]
        for title, column in component.static.items():
            if not title.endswith(("_extendable", "_nom_opt")):
                assert mine.static[title].tolist() == pytest.approx(column.tolist(), nan_ok=True)
        assert mine.static.index.tolist() == component.static.index.tolist()
        for frames in ("dynamic", "piecewise"):
            for name, frame in getattr(component, frames).items():
                if frame.size:
                    np.testing.assert_allclose(getattr(mine, frames)[name][frame.columns], frame)


@pytest.mark.parametrize(
    ("form", "name"),
    sweep([("netcdf", "a.nc"), ("csv_folder", "a"), ("hdf5", "a.h5"), ("excel", "a.xlsx")]),
)
def test_every_format_gives_the_same_grid_and_is_handed_back_whole(theirs, tmp_path, form, name):
    getattr(theirs, f"export_to_{form}")(tmp_path / name)
    grid = gl.read(tmp_path / name, shed_cost=None)
    expected = gl.read(theirs, shed_cost=None)
    # A transformer's carrier is the user's own column, which a file never gave to the grid.
    assert grid.fingerprint == expected.update("lines", "a (transformer)", carrier="").fingerprint
    assert_holds(gl.to_pypsa(pickle.loads(pickle.dumps(grid))), theirs)


@pytest.mark.parametrize(("form", "name"), [("hdf5", "a.h5"), ("excel", "a.xlsx")])
def test_a_truncated_file(tmp_path, form, name):
    n = pypsa.Network()
    n.add("Bus", "a")
    getattr(n, f"export_to_{form}")(tmp_path / name)
    (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:2000])
    with pytest.raises(gl.GridError, match=f"{name}: .*truncated"):
        gl.read(tmp_path / name)


def test_the_grid_keeps_a_plain_copy_that_is_no_part_of_its_fingerprint(theirs):
    n = theirs.copy()
    n.c.buses.static["plot"] = [lambda: 0] * 3
    grid = gl.read(n)
    n.meta["run"], n.c.lines.static.loc["a", "r"] = 2, 99.0
    assert grid.fingerprint == gl.read(n).fingerprint
    saved = pickle.dumps(grid)
    assert not any(library in saved for library in (b"pandas", b"shapely", b"pypsa."))
    out = gl.to_pypsa(pickle.loads(saved))
    assert (out.meta["run"], out.c.lines.static.r["a"]) == (1, 2.0)


@pytest.mark.slow
def test_an_expanded_line_has_the_power_flow_of_parallel_circuits(theirs, tmp_path):
    grid = gl.read(theirs)
    out = gl.to_pypsa(grid, {"lines": [120, 1500, 241.5, 100], "generators": [1200.5, 180, 20]})
    out.export_to_netcdf(tmp_path / "plan.nc")
    assert out.c.lines.static.loc["c", ["type", "num_parallel"]].tolist() == [LINE_TYPE, 3]
    assert out.statistics.optimal_capacity()["Generator", "wind"] == 180
    twin = theirs.copy()
    for kind, name, copies in (("Line", "a", 1), ("Line", "c", 2), ("Transformer", "a", 1)):
        twin.add(kind, [f"{name}{i}" for i in range(copies)], **twin.c[kind].static.loc[name])
    for n in (out, twin):
        n.c.generators.static["p_set"], n.c.links.static["p_set"] = 0.0, 0.0
        n.c.storage_units.static["p_set"], n.c.stores.static["p_set"] = 0.0, 0.0
        n.pf(n.snapshots[0])
    for result in ("v_mag_pu", "v_ang", "p"):
        ours, expected = (n.c.buses.dynamic[result].iloc[0] for n in (out, twin))
        assert expected.abs().max() > 0
        np.testing.assert_allclose(ours, expected, atol=1e-6)


def edited(grid, seed):
    """The grid with many attributes changed, and with components added and removed."""
    rng = np.random.default_rng(seed)

    def some(table):
        return rng.permutation(len(table)) < len(table) // 3

    for kind, attributes in {
        "generators": ("marginal_cost", "emission_rate", "availability", "ramp_up"),
        "links": ("efficiency", "marginal_cost"),
        "lines": ("susceptance", "availability", "phase_shift"),
        "loads": ("demand",),
        "storage_units": ("charge_availability", "max_hours"),
        "stores": ("emission_rate", "holding_cost"),
        "buses": ("voltage",),
    }.items():
        for name in attributes:
            rows = some(table := getattr(grid, kind))
            grid = grid.update(kind, rows, **{name: getattr(table, name)[..., rows] * 1.1})
    grid = grid.update("generators", "G0", carrier="wind", emission_rate=0.1)
    grid = grid.update("generators", "G1", emission_rate=0).update("generators", "G15", active=True)
    grid = grid.update("lines", "L1", phase_shift=0.002).update("lines", "L5", active=False)
    grid = grid.update("stores", "S2", cyclic=not grid.stores.cyclic[2])
    grid = grid.add(
        gl.Buses("new"),
        gl.Loads("new", bus="new", demand=30),
        gl.Lines("new", bus0="new", bus1="h0", susceptance=900, capacity=20),
        gl.Generators(
            "new", bus="new", capacity=40, fixed_cost=9, cost_breaks=[[10]], cost_steps=[[70]]
        ),
    )
    cable = gl.Links(["L3", "L2"], bus0=["hydrogen", "h0"], bus1=["l2", "hydrogen"], capacity=50)
    snapshots = replace(grid.snapshots, weight=grid.snapshots.weight[::-1])
    return grid.replace(links=cable, snapshots=snapshots, emissions_cap=0.9 * grid.emissions_cap)


@pytest.mark.filterwarnings("ignore::gridlayers.GridWarning")
@pytest.mark.parametrize(
    ("seed", "period"),
    [
        (0, 2030),
        *(pytest.param(s, 2030 * (s % 2) or None, marks=pytest.mark.slow) for s in range(1, 5)),
    ],
)
@pytest.mark.slow
def test_an_edited_grid_with_a_plan_costs_the_same_in_pypsa(seed, period):
    source = random_network(seed, period=period)
    grid = edited(gl.read(source), seed)
    plan = {kind: torch.tensor(1.2 * table.start) for kind, table in grid.assets.items()}
    n = gl.to_pypsa(grid, plan)
    assert n.c.lines.static.length["L0"] == source.c.lines.static.length["L0"]
    theirs = optimize(n, multi_investment_periods=bool(period))
    assert theirs == pytest.approx(dispatch(grid, plan).cost.item(), rel=1e-5)


def test_a_network_of_one_snapshot_that_was_given_a_series():
    n = pypsa.Network()
    n.add("Bus", "a", country="DE")
    n.add("Load", "town", bus="a", p_set=5)
    n.add("Generator", "unit", bus="a", p_nom=10, marginal_cost=3, committable=True, p_min_pu=0.9)
    grid = gl.read(n, relax_commitment=True).update("loads", demand=[2, 4, 6])
    out = gl.to_pypsa(grid)
    assert out.c.buses.static.country["a"] == "DE"
    assert optimize(out) == pytest.approx(3 * 4)
