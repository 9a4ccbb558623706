import json
import os
import socket
import subprocess
import sys
from types import SimpleNamespace

import pytest

import gridlayers as gl
from tests.conftest import ROOT
from tests.planners import rank as script

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def job(tmp_path_factory):
    """Two gloo ranks on loopback, with the environment that torchrun would give them."""
    folder = tmp_path_factory.mktemp("job")
    script.planned("empty")  # the ranks then find the solver compiled
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    environment = os.environ | {
        "MASTER_ADDR": "127.0.0.1",
        "MASTER_PORT": str(port),
        "WORLD_SIZE": "2",
        "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo",
        "OMP_NUM_THREADS": "1",
    }
    command = [sys.executable, "-m", script.__name__, str(folder)]
    ranks = [
        subprocess.Popen(
            command, cwd=ROOT, env=environment | {"RANK": rank}, stderr=subprocess.PIPE, text=True
        )
        for rank in "01"
    ]
    try:
        errors = [rank.communicate(timeout=400)[1] for rank in ranks]
    finally:
        for rank in ranks:
            rank.kill()
    paths = [folder / f"found-{rank}.json" for rank in "01"]
    assert all(path.exists() for path in paths), errors
    found = [json.loads(path.read_text()) for path in paths]
    codes = [rank.returncode for rank in ranks]
    return SimpleNamespace(folder=folder, found=found, errors=errors, codes=codes)


@pytest.mark.parametrize("case", script.CASES)
def test_ranks_reach_the_single_process_plan(job, case):
    assert job.found[0][case] == job.found[1][case]
    assert job.found[0][case] == pytest.approx(script.planned(case), rel=1e-6, abs=1e-6)


@pytest.mark.filterwarnings("ignore::gridlayers.GridWarning")
@pytest.mark.parametrize("case", script.JOINT)
def test_ranks_reach_the_single_process_joint_plan_and_prices(job, case):
    first, second = (found["joint"][case] for found in job.found)
    assert first == second
    assert first[:-1] == pytest.approx(script.planned_jointly(case)[:-1], rel=1e-4, abs=1e-4)


def test_ranks_prove_together_that_there_is_no_optimum(job):
    for found in job.found:
        for cause, message in zip(script.INFEASIBLE, found["joint"]["refused"], strict=True):
            assert "a checked certificate" in message and cause in message
        assert "as generator 'peak' grows" in found["joint"]["endless"]


def test_a_joint_run_resumes_on_as_many_ranks_or_on_one(job):
    best = script.planned_jointly("risk and limits")[0]
    for found in (each["joint"] for each in job.found):
        reason, objective, bound = found["stopped"]
        assert reason == "interrupted" and (bound is None or bound <= best) and best < objective
        assert found["resumed"] == found["risk and limits"]
        assert found["large"][1] <= best <= found["large"][0] <= 1.001 * best
    alone = script.planned_jointly("risk and limits", checkpoint=job.folder / "left.json")
    assert alone[0] == pytest.approx(best, rel=1e-6)


def test_ranks_share_the_scenarios_and_only_the_first_writes(job):
    assert [0, 1] in job.found[0]["seen"] and [2, 3, 4] in job.found[1]["seen"]
    assert [path.name for path in job.folder.glob("run-*")] == ["run-0.json"]
    assert job.found[1]["saved"] == [job.found[0]["uneven"]] * 2


def test_no_group_is_left_behind_and_the_users_own_works(job):
    for found in job.found:
        assert not found["leaked"] and found["own group"] == found["uneven"]
        assert found["timeout"] == 321 and found["late"] == "time limit"


def test_capacities_train_in_distributed_data_parallel(job):
    capacities = gl.Capacities(script.GRID)
    expected = script.trained(capacities, capacities, range(4))
    assert min(expected) > 1
    assert job.found[0]["ddp"] == job.found[1]["ddp"] == pytest.approx(expected, rel=1e-6)


def test_trouble_on_one_rank_reaches_the_other(job):
    assert job.found[0]["error"] == "rank 1 failed: ZeroDivisionError: division by zero"
    assert job.found[1]["error"] == "division by zero"
    for found in job.found:
        assert found["interrupt"] == "interrupted" and "different seed" in found["mismatch"]


def test_when_one_rank_abandons_its_work_so_does_the_other(job):
    assert [found["overrun"] for found in job.found] == ["time limit"] * 2
    assert "goes on" not in job.found[0]


def test_a_rank_that_dies_ends_the_job_with_a_message(job):
    assert job.codes == [1, 9]
    assert "rank 0 lost contact with another rank" in job.errors[0]
