"""Run as a script, this is one rank of the job that the test starts."""

import json
import os
import subprocess
import sys

import pytest
import torch.distributed as dist

import gridlayers as gl
from gridlayers.bounds import bound
from tests.bounds.grids import AWARE, meshed
from tests.conftest import ROOT

CASES = {
    "one program": (10**9, {}),
    "scenarios": (0, {}),
    "groups": (0, {"group_size": 1, "method": "duality"}),
    "no time": (0, {"group_size": 2, "time_limit": 1e-9}),
}


def values(set_rows, **more):
    found = {}
    for case, (rows, options) in CASES.items():
        set_rows(rows)
        found[case] = gl.lower_bound(meshed(0, snapshots=3), AWARE, **options, **more).value
    return found


@pytest.mark.slow
def test_ranks_find_the_bounds_of_one_process(tmp_path, monkeypatch):
    alone = values(lambda rows: monkeypatch.setattr(bound, "_GROUP_ROWS", rows))
    loopback = {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    command = [sys.executable, "-m", "tests.bounds.test_ranks", (tmp_path / "store").as_uri()]
    ranks = [
        subprocess.Popen(
            [*command, rank], cwd=ROOT, env=os.environ | loopback, stdout=subprocess.PIPE
        )
        for rank in "01"
    ]
    try:
        found = [json.loads(rank.communicate(timeout=300)[0].splitlines()[-1]) for rank in ranks]
    finally:
        for rank in ranks:
            rank.kill()
    assert found[0] == found[1] == pytest.approx(alone, rel=2e-4)


if __name__ == "__main__":
    dist.init_process_group("gloo", init_method=sys.argv[1], rank=int(sys.argv[2]), world_size=2)
    if dist.get_rank() == 0:  # Unless asked to, a bound does not wait for the other rank.
        gl.lower_bound(meshed(0), gl.CostLoss())
    print(json.dumps(values(lambda rows: setattr(bound, "_GROUP_ROWS", rows), distributed=True)))
    dist.destroy_process_group()
