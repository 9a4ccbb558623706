import json
import os
import pickle
import signal
from pathlib import Path

import pytest
import torch

import gridlayers as gl
from gridlayers.problem import files
from tests.planners.grids import screening

FIXTURES = Path(__file__).parents[1] / "saved" / "fixtures"
RUN = {"steps": 24, "checkpoint_every": 8}


class Crash(Exception):
    pass


def crash_at_write(monkeypatch, count):
    """Die in the given write, after the bytes are out and before they are in place."""
    calls, fsync = iter(range(1, 100)), os.fsync

    def failing(descriptor):
        if next(calls) == count:
            os.ftruncate(descriptor, 100)
            raise Crash
        fsync(descriptor)

    monkeypatch.setattr(os, "fsync", failing)


def assert_same(one, other):
    assert one.history == other.history
    assert (one.objective, one.stop_reason) == (other.objective, other.stop_reason)
    assert torch.equal(one.capacities["generators"], other.capacities["generators"])


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"batch_size": 3, "seed": 5, "start": "random"},
        {"batch_size": 2, "loss": gl.CVaRLoss(gl.CostLoss(), 0.6) + gl.PaymentLoss()},
        {"optimizer": torch.optim.LBFGS, "steps": 4, "checkpoint_every": 1},
    ],
)
def test_a_run_that_dies_mid_write_ends_as_an_unbroken_one(tmp_path, monkeypatch, options):
    options = {"grid": screening(), "loss": gl.CostLoss()} | RUN | options
    path = tmp_path / "run.json"
    crash_at_write(monkeypatch, 3)
    with pytest.raises(Crash):
        gl.plan(checkpoint=path, **options)
    assert len(gl.load_plan(path).history) == options["checkpoint_every"]
    resumed = gl.plan(checkpoint=path, **options)
    assert_same(resumed, gl.plan(**options))
    assert_same(resumed, gl.plan(checkpoint=path, **options))
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("batch_size", [None, 2])
def test_ctrl_c_keeps_the_best_plan_and_the_run_can_go_on(tmp_path, batch_size):
    calls = iter(range(1000))

    def cost(dispatch):
        if next(calls) == 16:
            signal.raise_signal(signal.SIGINT)
        return dispatch.cost

    options = RUN | {"batch_size": batch_size}
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        plan = gl.plan(screening(), cost, checkpoint=tmp_path / "run.json", **options)
    finally:
        signal.signal(signal.SIGINT, previous)
    assert plan.stop_reason == "interrupted" and 8 < len(plan.history) < 24
    assert plan.objective < plan.baseline["objective"] / 2
    resumed = gl.plan(screening(), cost, checkpoint=tmp_path / "run.json", **options)
    assert_same(resumed, gl.plan(screening(), cost, **options))


def test_another_runs_checkpoint_is_refused_and_left_alone(tmp_path):
    def run(grid=None, factor=1, **changes):
        options = {"steps": 2, "checkpoint": tmp_path / "run.json"} | changes
        return gl.plan(grid or screening(), lambda d: factor * d.cost, **options)

    run()
    saved = (tmp_path / "run.json").read_bytes()
    for changes, message in [
        ({"grid": screening(shed_cost=400)}, "another grid"),
        ({"seed": 1}, "differs in seed"),
        ({"factor": 2}, "differs in loss"),
        ({"expand": {"generators": "peak"}}, "differs in expand"),
    ]:
        with pytest.raises(gl.GridError, match=message):
            run(**changes)
    assert (tmp_path / "run.json").read_bytes() == saved
    run().save(tmp_path / "plan.json")
    with pytest.raises(gl.GridError, match="not a gridlayers checkpoint"):
        run(checkpoint=tmp_path / "plan.json")


def test_a_saved_plan_comes_back_whole(tmp_path):
    grid = screening().add(
        gl.Generators("=slack", bus="town", capacity=torch.inf, marginal_cost=99)
    )
    plan = gl.plan(grid, gl.CostLoss(), steps=3, bound=1000.0)
    plan.save(tmp_path / "new" / "plan.json")
    loaded = gl.load_plan(tmp_path / "new" / "plan.json", grid)
    assert_same(plan, loaded)
    assert str(loaded) == str(plan) and loaded.to_pandas().equals(plan.to_pandas())
    with pytest.raises(gl.GridError, match="another grid"):
        gl.load_plan(tmp_path / "new" / "plan.json", screening())
    with pytest.raises(gl.GridError, match="cannot write"):
        plan.save(tmp_path)


class Payload:
    def __reduce__(self):
        return pytest.fail, ("the file was executed",)


def rewritten(text, **changes):
    return json.dumps(json.loads(text) | changes).encode()


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda text: text[:200], "corrupt"),
        (lambda text: b"", "corrupt"),
        (lambda text: b"[" * 100_000, "corrupt"),
        (lambda text: pickle.dumps(Payload()), "not a gridlayers plan"),
        (lambda text: text.replace(b"peak", b"peek"), "checksum"),
        (lambda text: rewritten(text, version=4), "version 4"),
        (lambda text: rewritten(text, content={}, sha256=files.digest({})), "no whole plan"),
    ],
)
def test_damaged_files_are_refused(tmp_path, damage, message):
    path = tmp_path / "plan.json"
    path.write_bytes(damage((FIXTURES / "plan-v1.json").read_bytes()))
    with pytest.raises(gl.GridError, match=message):
        gl.load_plan(path)
