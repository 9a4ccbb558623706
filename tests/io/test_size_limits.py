"""Small files that claim much, and large files, are answered within a limit on memory."""

import struct
import zlib
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from scipy.sparse import csc_array, issparse

import gridlayers as gl
from gridlayers.io.matpower.mat import read_variables
from gridlayers.problem import files
from tests.io.confined import confined
from tests.io.fuzz import MATRICES

CELL, STRUCT, CHAR, DOUBLE = 1, 2, 4, 6


def element(kind, data):
    return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)


def array(kind, shape, name=b"", body=b""):
    head = element(6, struct.pack("<II", kind, 0)) + element(5, struct.pack("<ii", *shape))
    return element(14, head + element(1, name) + body)


def test_mat_files_that_claim_too_much(tmp_path):
    depth, head = 50_000, array(CELL, (1, 1))[8:]
    nested = b"".join(
        struct.pack("<II", 14, (left + 1) * (len(head) + 8)) + head for left in range(depth)[::-1]
    ) + element(14, b"")
    claims = {
        "no mpc.bus": array(CELL, (1, 1), b"mpc", nested),
        "900,000,000 numbers exceed the limit": array(CELL, (30_000, 30_000), b"mpc"),
        "arrays exceed the limit": array(CELL, (5000, 5000), b"mpc"),
        "holds less than it claims": array(CELL, (1000, 1000), b"mpc"),
        "mpc.bus is not a matrix": array(STRUCT, (30_000, 30_000), b"bus"),
        "rows exceed the limit": array(CHAR, (40_000_000, 1), b"gen_name", element(16, b"a")),
        "truncated": array(DOUBLE, (7000, 7000), b"bus", element(9, bytes(8))),
        "bytes exceed the limit": struct.pack("<II", 14, 2**32 - 1),
    }
    for number, variable in enumerate(claims.values()):
        packed = zlib.compress(variable)
        header = b"MATLAB 5.0 MAT-file".ljust(124) + b"\0\1IM" + struct.pack("<II", 15, len(packed))
        (tmp_path / f"{number}.mat").write_bytes(header + packed)
    for level in "45":
        wide = MATRICES | {"bus": csc_array((10**9, 5))}
        scipy.io.savemat(tmp_path / f"sparse{level}.mat", wide, format=level)
    printed = confined(
        "import pathlib; from gridlayers.io.read import GridError, read",
        f"for path in sorted(pathlib.Path({str(tmp_path)!r}).iterdir()):\n"
        "    try: read(path)\n"
        "    except GridError as error: print(error)",
    )
    expected = [*claims, *["5,000,000,000 numbers exceed the limit"] * 2]
    for message, line in zip(expected, printed.splitlines(), strict=True):
        assert message in line


def assert_same(ours, theirs):
    if isinstance(ours, dict):
        for name in ours:
            assert_same(ours[name], theirs.flat[0][name])
    elif issparse(ours):
        np.testing.assert_array_equal(ours.toarray(), theirs.toarray())
    elif ours.dtype == object:
        if type(ours.flat[0]) is not object:  # which stands for what no case is read from
            assert ours.shape == theirs.shape
            for mine, other in zip(ours.flat, theirs.flat, strict=True):
                assert_same(mine, other)
    elif ours.size or theirs.size:
        np.testing.assert_array_equal(ours, theirs, strict=False)


def test_mat_files_from_matlab_are_read_as_scipy_reads_them():
    """SciPy ships files that several versions of MATLAB wrote, in both byte orders."""
    samples = sorted((Path(scipy.io.__file__).parent / "matlab/tests/data").glob("test*_[67]*.mat"))
    samples = [path for path in samples if "hdf5" not in path.name]
    if not samples:
        pytest.skip("this SciPy has no sample files")
    for path in samples:
        ours, theirs = read_variables(path.read_bytes()), scipy.io.loadmat(path)
        assert set(ours) == {name for name in theirs if not name.startswith("__")}, path
        for name in ours:
            assert_same(ours[name], theirs[name])


@pytest.mark.skipif(not find_spec("python_calamine"), reason="needs the excel extra")
def test_a_cell_far_from_its_table(tmp_path):
    openpyxl = pytest.importorskip("openpyxl")
    book = openpyxl.Workbook()
    book.active.title, book.active["A1"], book.active["A2"] = "buses", "name", "a"
    notes = book.create_sheet("notes")
    notes["A1"] = notes["XFD1048576"] = "a sheet that is never opened does no harm"
    book.save(tmp_path / "book.xlsx")
    assert gl.read(tmp_path / "book.xlsx").buses.name == ("a",)
    book["buses"]["Z1048576"] = "note"
    book.save(tmp_path / "book.xlsx")
    # The reader confines the process that opens the sheet.
    with pytest.raises(gl.GridError, match=r"sheet buses .*limit of 25\d MB.*far from its table"):
        gl.read(tmp_path / "book.xlsx")


def test_a_netcdf_file_that_claims_too_many_scenarios(tmp_path):
    with pytest.importorskip("netCDF4").Dataset(tmp_path / "a.nc", "w") as file:
        file.createDimension("scenario", 10**6)
        file.createVariable("buses_i", "f8", ("scenario",))
    with pytest.raises(gl.GridError, match="1,000,000 scenarios exceed the limit"):
        gl.read(tmp_path / "a.nc")


def test_plans_and_checkpoints_beyond_the_limit(tmp_path, monkeypatch):
    path = tmp_path / "plan.json"
    files.write(path, "plan", {"a": 1})
    monkeypatch.setattr(files, "MAX_BYTES", size := path.stat().st_size)
    with pytest.raises(gl.GridError, match=f"cannot write .*limit of {size}"):
        files.write(path, "plan", {"a": 10})
    assert files.read(path, "plan") == ("plan", {"a": 1})
    path.write_bytes(path.read_bytes() + b" ")
    with pytest.raises(gl.GridError, match=f"{size + 1} bytes exceed the limit of {size}"):
        gl.load_plan(path)


@pytest.mark.slow
def test_huge_files_are_not_loaded_as_plans(tmp_path):
    for name, size in {"a": 3 * 2**30, "b": files.MAX_BYTES}.items():
        with (tmp_path / name).open("wb") as file:
            file.truncate(size)
    printed = confined(
        "import gridlayers as gl; gl.load_plan",
        "for name in 'ab':\n"
        f"    try: gl.load_plan({str(tmp_path)!r} + '/' + name)\n"
        "    except gl.GridError as error: print(error)",
    ).splitlines()
    assert "exceed the limit" in printed[0] and "is not a gridlayers plan" in printed[1]
