"""A case gives the same grid as code, as a .mat file and as a dictionary."""

import numpy as np
import pytest
from scipy.io import savemat
from scipy.sparse import csr_array

import gridlayers as gl
from gridlayers.io.matpower.script import read_fields

CASE = {
    "version": "2",
    "baseMVA": 100,
    "bus": [[1, 3, 50, 0, 0], [2, 1, 0, 0, 0]],
    "gen": [[1, 0, 0, 0, 0, 1, 100, 1, 30, 0], [2, 0, 0, 0, 0, 1, 100, 1, 40, 0]],
    "branch": [[1, 2, 0, 0.1, 0, 80, 0, 0, 0, 0, 1, -30, 30]],
    "gencost": [[2, 0, 0, 3, 0, 10, 0], [2, 0, 0, 3, 0, 20, 0]],
}
CODE = "".join(f"mpc.{k} = {v!r};\n" for k, v in CASE.items()).replace("], [", "]; [")


@pytest.fixture
def read(tmp_path):
    def read(code="", written="utf-8", **options):
        (tmp_path / "case.m").write_text(CODE + code, encoding=written)
        return gl.read(tmp_path / "case.m", **options)

    return read


def test_every_form_gives_the_same_grid(read, tmp_path):
    expected = read("mpc.genfuel = {'coal'; 'wind'};").fingerprint
    case = CASE | {"genfuel": np.array(["coal", "wind"], dtype=object), "A": np.zeros((0, 0))}
    savemat(tmp_path / "struct.mat", {"case2": case, "note": "x"})
    savemat(tmp_path / "loose.mat", case)
    for source in (case, tmp_path / "struct.mat", tmp_path / "loose.mat"):
        assert gl.read(source).fingerprint == expected


def test_bad_mat_files_and_dictionaries(tmp_path):
    savemat(tmp_path / "cut.mat", {"mpc": CASE})
    (tmp_path / "cut.mat").write_bytes((tmp_path / "cut.mat").read_bytes()[:-50])
    savemat(tmp_path / "two.mat", {"a": CASE, "b": CASE})
    savemat(tmp_path / "user.mat", {"mpc": CASE | {"A": csr_array(np.eye(2))}})
    for source, message in [
        (tmp_path / "cut.mat", "truncated"),
        (tmp_path / "two.mat", "cases a, b"),
        (tmp_path / "user.mat", "user constraints.*ignore='A'"),
        (CASE | {"gen": [[1, 2], [3]]}, "mpc.gen is not a matrix"),
        ({}, "no mpc.bus"),
    ]:
        with pytest.raises(gl.GridError, match=message):
            gl.read(source)
    assert len(gl.read(tmp_path / "user.mat", ignore="A").buses) == 2


def test_a_field_can_be_ignored(read):
    with pytest.raises(gl.GridError, match="ignore='reserves'"):
        read("mpc.reserves.req = 5;")
    assert read("mpc.reserves.req = 5;", ignore="reserves").fingerprint == read().fingerprint


@pytest.mark.parametrize(
    ("index", "expected"),
    [
        ("[true true]", [5, 7]),
        ("[false; true]", [7]),
        ("true", [5]),
        ("[true 1]", [5, 5]),
        ("+[true true]", [5, 5]),
        ("true + true", [7]),
    ],
)
def test_a_logical_index_is_a_mask(index, expected):
    assert (
        read_fields(f"m = [5; 7]; k = {index}; mpc.f = m(k, 1);")["f"].ravel().tolist() == expected
    )


def test_noise_and_zero_reactance(read):
    grid = read("mpc.gen(1, 10) = 30 + 1e-9; mpc.gencost(1, 5) = -1e-15; mpc.branch(1, 4) = 0;")
    assert (grid.generators.min_output[0], grid.generators.quadratic_cost[0]) == (1, 0)
    assert gl.DispatchLayer(grid)({}).cost.item() == pytest.approx(30 * 10 + 20 * 20)
    with pytest.raises(gl.GridError, match=r"PMIN is above PMAX \(30\.01 > 30\)"):
        read("mpc.gen(1, 10) = 30.01;")


def test_names_in_another_code_page(read):
    code = "mpc.gen_name = {'\u0416'; 'b'};"
    with pytest.warns(gl.GridWarning, match="encoding="):
        read(code, "cp1251")
    assert read(code, "cp1251", encoding="cp1251").generators.name == ("\u0416", "b")
