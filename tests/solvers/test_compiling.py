"""The cache of compiled code, the notice of compiling, and `gridlayers compile`."""

import copy
import logging
import os
import shutil
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import numba
import numpy as np
import pytest

import gridlayers as gl
from gridlayers.cli import main
from gridlayers.cli.console import Console
from gridlayers.solvers.kernel import store
from gridlayers.solvers.kernel.jit import cached, compiled
from gridlayers.solvers.kernel.records import Addressed, Table, reader
from gridlayers.solvers.kernel.store import folders as usual_folders

ROOT = Path(gl.__file__).parents[1]


@compiled
def twice(x):
    return 2 * x


def odd(x):
    return twice(x) + twice(1) - 1


@pytest.fixture
def folders(tmp_path, monkeypatch, caplog):
    """Two empty places for the cache, in a process that has said nothing yet."""
    places = [tmp_path / "first", tmp_path / "second"]
    monkeypatch.setattr(store, "folders", lambda: places)
    monkeypatch.setattr(store, "files", [])
    caplog.set_level(logging.WARNING, "gridlayers")
    store._announce.cache_clear()
    return places


def compiles(value=3):
    """Whether a new process would have to compile."""
    function = cached(odd)
    assert function(value) == 2 * value + 1
    return bool(function.stats.cache_misses)


def test_the_notice_comes_once_and_only_with_compiling(folders, caplog):
    assert compiles(3) and compiles(0.5)
    [said] = caplog.messages
    assert "compiling" in said and "gridlayers compile" in said
    store._announce.cache_clear()
    assert not compiles(3) and not compiles(0.5) and len(caplog.messages) == 1


@pytest.mark.parametrize("quiet", [False, True])
def test_the_command_line_shows_the_notice_unless_quiet(folders, capsys, quiet):
    with Console(quiet):
        compiles()
    printed = capsys.readouterr()
    assert printed.err.count("compiling") == (not quiet) and not printed.out


def test_a_folder_that_cannot_be_written_is_still_read(folders, monkeypatch):
    assert compiles(3)
    is_writable = store._is_writable
    monkeypatch.setattr(store, "_is_writable", lambda at: at != folders[0] and is_writable(at))
    assert not compiles(3) and compiles(0.5) and not compiles(0.5)
    assert [len(list(folder.iterdir())) for folder in folders] == [1, 1]


@pytest.mark.parametrize("left", [0, 100])
def test_a_file_that_was_cut_short_is_replaced(folders, left):
    assert compiles()
    [path] = folders[0].iterdir()
    path.write_bytes(path.read_bytes()[:left])
    assert compiles() and not compiles()


@pytest.mark.parametrize(("owner", "name"), [(store, "_SOURCES"), (numba, "__version__")])
def test_other_sources_or_another_numba_compile_afresh(folders, monkeypatch, owner, name):
    assert compiles()
    monkeypatch.setattr(owner, name, "other")
    assert compiles()


def test_with_nowhere_to_write_code_runs_but_the_command_fails(folders, capsys, monkeypatch):
    for folder in folders:
        folder.touch()  # A file in the way stops even root.
    assert compiles() and compiles()
    monkeypatch.setattr(store, "folders", usual_folders)  # Or the kernel would be compiled again.
    assert main(["compile"]) == 1 and "NUMBA_CACHE_DIR" in capsys.readouterr().err


class Pair(NamedTuple):
    last: int
    table: Table


read_pair = reader(Pair)


def last_item(table):
    pair = read_pair(table, (0,))
    return pair.table[pair.last]


def test_a_copied_record_points_at_its_own_arrays(folders):
    first = Addressed(Pair(2, np.array([5, 6, 7], dtype=np.int32)))
    second, function = copy.deepcopy(first), cached(last_item)
    second.fields.table[2] = -8
    assert (function(first.table), function(second.table)) == (7, -8)
    for wrong in (np.arange(3, dtype=np.int64), first.fields.table[::2]):
        with pytest.raises(TypeError, match="table"):
            Addressed(Pair(1, wrong))


WORK = """
import torch
from numba.core import event
import gridlayers as gl
from gridlayers.solvers.kernel import lanes
from tests.layer.grids import random_grid, starting
from tests.solvers.test_kernel import answer, assert_close

with event.install_recorder("numba:compile") as compiled:
    assert_close(answer(), answer("piqp"), rtol=1e-6, atol=1e-4)
    grid = random_grid(3, snapshots=44)
    cases = [{}, {"smoothing": 0.1}, {"solver": "piqp"}, {"solver": "diffcp"}]
    for periods, options in [(1, {}), *((2, each) for each in cases)]:
        layer = gl.DispatchLayer(grid, periods, **options)
        for size in (1, 2, 4, 5, 9):
            batch = gl.ScenarioDataset(grid, periods).batch(range(size))
            for name in ("cost", "emissions", "price"):
                getattr(layer(batch, starting(grid)), name).sum().backward()
    grid = gl.cases.synthetic(4, 2)
    days = gl.ScenarioDataset(grid, 12)
    for method in ("joint", "cuts", "gradient"):
        gl.plan(grid, gl.CostLoss(), scenarios=days, method=method, expand=["generators"])
    layer, batch = gl.DispatchLayer(grid.update("lines", contingency=True), 12), days.batch()
    price = lambda demand: layer(batch | {"demand": demand}).price
    torch.func.jvp(price, (batch["demand"],), (torch.ones_like(batch["demand"]),))
print(lanes.native_width(), gl.__file__, *(e.data["args"] for _, e in compiled.buffer))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="uses Linux's cache folder")
@pytest.mark.slow
def test_the_command_leaves_nothing_to_compile_for_a_read_only_install(tmp_path):
    """For a generic CPU, whose two lanes no other test reaches."""
    ignore = shutil.ignore_patterns("__pycache__")
    shutil.copytree(ROOT / "gridlayers", tmp_path / "gridlayers", ignore=ignore)
    (tmp_path / "gridlayers/solvers/kernel/__pycache__").touch()
    settings = {"NUMBA_CPU_NAME": "generic", "XDG_CACHE_HOME": str(tmp_path / "cache")}
    environment = os.environ | settings | {"PYTHONPATH": str(ROOT)}
    environment.pop("NUMBA_CACHE_DIR", None)

    def run(*arguments, **more):
        options = {"cwd": tmp_path, "env": environment | more, "capture_output": True, "text": True}
        done = subprocess.run([sys.executable, *arguments], **options)
        assert done.returncode == 0, done.stderr
        return done

    done = run("-m", "gridlayers", "compile")
    assert done.stdout.endswith(f"'generic', in {tmp_path / 'cache/numba/gridlayers'}\n")
    assert not done.stderr
    done = run("-c", WORK)
    assert done.stdout.split() == ["2", str(tmp_path / "gridlayers/__init__.py")]
    assert "compiling" not in done.stderr

    script = "import gridlayers as gl; gl.DispatchLayer(gl.cases.garver())"
    done = run("-c", script, NUMBA_CACHE_DIR=str(tmp_path / "elsewhere"))
    assert done.stderr.count("compiling the solver") == 1 and not done.stdout
