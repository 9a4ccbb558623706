"""One rank of the job that test_distributed.py starts. It writes what it finds to a folder."""

import contextlib
import json
import os
import sys
import time
from datetime import timedelta
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import torch
import torch.distributed as dist
from torch.nn.parallel import DistributedDataParallel

import gridlayers as gl
from gridlayers.problem import ranks
from gridlayers.solvers import cutoff
from tests.expansion.random_problems import random_case
from tests.planners.grids import screening
from tests.planners.test_joint import INFEASIBLE, peak_charge
from tests.planners.test_joint_runs import interrupted
from tests.planners.test_security import free_lines, meshed

GRID = screening([100.0, 80, 60, 40, 75])
CASES = {
    "uneven": {"loss": gl.CostLoss()},
    "cuts": {"loss": gl.CostLoss(), "method": "cuts"},
    "empty": {"loss": gl.CostLoss(), "scenarios": gl.ScenarioDataset(GRID).select([1])},
    "minibatch": {"loss": gl.CVaRLoss(gl.CostLoss(), 0.5), "batch_size": 3},
    "indivisible": {"loss": lambda dispatch: dispatch.cost.max()},
    "target": {"loss": gl.CostLoss(), "subject_to": gl.EmissionsLoss() <= 50},
}


def planned(case, **options):
    plan = gl.plan(GRID, steps=20, **CASES[case], **options)
    return [plan.objective, *plan.capacities["generators"].tolist()]


def _random(seed, *features):
    case = random_case(seed, *features)
    return {"grid": case.grid, "loss": case.loss, "scenarios": case.scenarios}


JOINT = {
    "risk and limits": lambda: _random(0, "cvar", "limits", "seasonal"),
    "periods": lambda: _random(1, "cvar", "limits", "periods", "no_shedding", "free_lines"),
    "one scenario": lambda: {"scenarios": gl.ScenarioDataset(GRID, 5)},
    "a costless asset": lambda: {"grid": GRID.update("generators", "base", capital_cost=0)},
    "a peak": lambda: {
        "grid": (grid := screening([100.0, 80, 60, 40])),
        "scenarios": gl.ScenarioDataset(grid, 2),
        "devices": [peak_charge],
    },
    "outages": lambda: {"grid": free_lines(meshed(0).update("lines", reference_capacity=np.inf))},
}


def planned_jointly(case, **options):
    plan = gl.plan(
        **{"grid": GRID, "loss": gl.CostLoss()} | JOINT[case](), method="joint", **options
    )
    prices = plan.long_run_prices.to_numpy().mean(), *plan.limit_prices
    return [plan.objective, plan.lower_bound, *prices, len(plan.history)]


def refused(grid):
    with pytest.raises((gl.DispatchError, gl.GridError)) as raised:
        gl.plan(grid, gl.CostLoss(), method="joint")
    return str(raised.value)


def joint_runs(folder, rank):
    found = {case: planned_jointly(case) for case in JOINT}
    found["refused"] = [refused(make()) for make in INFEASIBLE.values()]
    found["endless"] = refused(GRID.update("generators", "peak", capital_cost=-1))

    def run(path):
        return gl.plan(**JOINT["risk and limits"](), method="joint", checkpoint=folder / path)

    for path in ("resumed.json", "left.json"):  # Ctrl-C reaches only one rank.
        stopped = interrupted(pytest.MonkeyPatch(), 7 * rank, partial(run, path))
    found["stopped"] = [stopped.stop_reason, stopped.objective, stopped.lower_bound]
    found["resumed"] = planned_jointly("risk and limits", checkpoint=folder / "resumed.json")
    with (
        mock.patch("gridlayers.expansion.joint._LARGE", 0),
        mock.patch("gridlayers.planners.joint._BRIEF", 0),
    ):
        found["large"] = planned_jointly("risk and limits")
    return found


def trained(capacities, call, rows):
    layer, batch = gl.DispatchLayer(GRID), gl.ScenarioDataset(GRID).batch(rows)
    optimizer = torch.optim.SGD(capacities.parameters(), lr=1e-5)
    for _ in range(5):
        optimizer.zero_grad()
        (gl.CostLoss()(layer(batch, call())) + capacities.investment_cost()).backward()
        optimizer.step()
        capacities.clamp_()
    return capacities()["generators"].tolist()


def message(loss, **options):
    try:
        return gl.plan(GRID, loss, steps=20, **options).stop_reason
    except Exception as error:
        return str(error)


def failing(rank, fail):
    """A loss that calls ``fail`` on rank 1, in the middle of the descent."""
    calls = iter(range(1000))
    return lambda dispatch: fail() if next(calls) == 6 and rank == 1 else dispatch.cost


def interrupt():
    raise KeyboardInterrupt


def overrun():
    cutoff.expire()
    cutoff.check()


def main(folder, rank):
    found = {case: planned(case) for case in CASES}
    found["joint"] = joint_runs(folder, rank)
    seen = set()
    gl.plan(GRID, lambda d: seen.add(tuple(d.scenario.tolist())) or d.cost, steps=1)
    found["seen"] = sorted(seen)
    found["saved"] = [planned("uneven", checkpoint=folder / f"run-{rank}.json") for _ in range(2)]
    found["error"] = message(failing(rank, lambda: 1 / 0))
    found["interrupt"] = message(failing(rank, interrupt))
    found["mismatch"] = message(gl.CostLoss(), seed=rank)
    found["late"] = message(gl.CostLoss(), time_limit=1e-9 if rank else 1e3)
    found["overrun"] = message(failing(rank, overrun), time_limit=1e3)
    with cutoff.time_limited(time.monotonic() + 1e3, 1e3), ranks.join(True) as group:
        with contextlib.suppress(cutoff.OutOfTime):
            group.leave(cutoff.OutOfTime()) if rank else group.gather(None)
        with contextlib.suppress(cutoff.OutOfTime):
            cutoff.check()
            found["goes on"] = True
    found["leaked"] = dist.is_initialized()

    dist.init_process_group("gloo", timeout=timedelta(seconds=321))
    with ranks.join(True) as group:
        options = group._group._get_backend(torch.device("cpu")).options
        found["timeout"] = options._timeout.total_seconds()
    found["own group"] = planned("uneven")
    capacities = gl.Capacities(GRID)
    found["ddp"] = trained(capacities, DistributedDataParallel(capacities), [rank, rank + 2])
    (folder / f"found-{rank}.json").write_text(json.dumps(found))
    gl.plan(GRID, failing(rank, lambda: os._exit(9)), steps=20)


if __name__ == "__main__":
    main(Path(sys.argv[1]), int(os.environ["RANK"]))
