import dataclasses
import os
import signal
import threading
import time
from functools import partial

import numpy as np
import pytest
import scipy.sparse as sp

from gridlayers.solvers.external import (
    QP,
    Highs,
    clarabel,
    highs,
    piqp,
    solve_clarabel,
    solve_highs,
    solve_piqp,
)

INF = np.inf
SOLVERS = [solve_piqp, solve_clarabel, solve_highs]
every_solver = pytest.mark.parametrize("solve", [*SOLVERS, partial(solve_piqp, dense=True)])


def plants(demand=10.0):
    """Plants at 1, 2, 5 and 9 $/MWh: the first has 3 MW, the first two 7, the last must run 1."""
    A = sp.csr_array([[1.0, 1, 1, 1], [1, 1, 0, 0], [1, 0, 0, 1]])
    rows = np.array([demand, 2, -INF]), np.array([demand, 7, INF])
    return QP(
        np.array([1.0, 2, 5, 9]), A, *rows, np.array([0.0, 0, 0, 1]), np.array([3, INF, 8, 4])
    )


def long_program(rows=3000):
    random = np.random.default_rng(0)
    A = sp.random_array((rows, 2 * rows), density=20 / rows, rng=random, format="csr")
    b, ones = A @ random.random(2 * rows), np.ones(2 * rows)
    return QP(random.normal(size=2 * rows), A, b, b, 0 * ones, ones)


@every_solver
@pytest.mark.parametrize("apart", [False, True])
def test_solution_and_multipliers_by_hand(solve, apart, monkeypatch):
    if apart:
        monkeypatch.setattr(clarabel, "THREAD_SIZE", 0)
        monkeypatch.setattr(highs, "THREAD_SIZE", 0)
        monkeypatch.setattr(piqp, "_PROCESS_SIZE", 0)
    result = solve(plants())
    assert result.outcome == "solved"
    assert result.x == pytest.approx([3, 4, 2, 1], abs=1e-5)
    assert result.y == pytest.approx([5, -3, 0], abs=1e-5)
    assert result.z == pytest.approx([-1, 0, 0, 4], abs=1e-5)


@every_solver
def test_quadratic_objective(solve):
    P, free = sp.csr_array([[2.0, 1], [1, 4]]), np.full(2, INF)
    result = solve(QP(np.zeros(2), sp.csr_array([[1.0, 1]]), *np.full((2, 1), 4.0), -free, free, P))
    assert [*result.x, *result.y] == pytest.approx([3, 1, 7], abs=1e-4)


@every_solver
def test_an_infeasible_program_gives_a_ray(solve):
    result = solve(plants(demand=30.0))
    assert result.outcome == "infeasible"
    assert result.y[0] > 0 > result.y[1]


NOISY_SITE = """
import atexit, os, sys
def talk():
    print("ready")
    print("careful", file=sys.stderr)
    os.write(1, b"\\x80\\xff")
talk()
sys.stdin.buffer.read()
atexit.register(os._exit, 3)
atexit.register(talk)
"""


def test_what_piqps_process_prints_is_no_part_of_its_answer(tmp_path, monkeypatch, capfd):
    (tmp_path / "sitecustomize.py").write_text(NOISY_SITE)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(piqp, "_PROCESS_SIZE", 0)
    assert solve_piqp(plants()).x == pytest.approx([3, 4, 2, 1], abs=1e-5)
    assert tuple(capfd.readouterr()) == ("", "")


def test_a_process_that_ends_without_an_answer_is_quoted(tmp_path, monkeypatch):
    (tmp_path / "sitecustomize.py").write_text("import os; os.write(1, b'no licence'); os._exit(0)")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(piqp, "_PROCESS_SIZE", 0)
    with pytest.raises(RuntimeError, match="no licence"):
        solve_piqp(plants())


def test_piqp_solves_here_if_it_has_no_folder_for_a_process(tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path / "missing"))
    monkeypatch.setattr(piqp, "_PROCESS_SIZE", 0)
    assert solve_piqp(plants()).x == pytest.approx([3, 4, 2, 1], abs=1e-5)


def test_highs_prints_nothing(capfd):
    assert solve_highs(plants()).outcome == "solved"
    assert tuple(capfd.readouterr()) == ("", "")


def test_rows_that_highs_refuses_are_not_left_out():
    qp = plants()
    assert solve_highs(dataclasses.replace(qp, A=qp.A * 1e18)).outcome == "failed"
    with pytest.raises(ValueError, match="no_such"):
        Highs(qp, {"no_such": 1})


@pytest.mark.slow
@pytest.mark.parametrize("solve", SOLVERS)
def test_a_long_solve_ends_at_the_deadline_and_on_ctrl_c(solve):
    qp = long_program()
    assert solve(qp, deadline=time.monotonic() + 0.3).outcome == "stopped"
    timer, start = threading.Timer(1.0, os.kill, (os.getpid(), signal.SIGINT)), time.monotonic()
    timer.start()
    with pytest.raises(KeyboardInterrupt):
        solve(qp)
    assert time.monotonic() - start < 10
