"""Sampled outages, adequacy and capacity credits, against exact tables and finite differences."""

import itertools
import pickle

import numpy as np
import pytest
import torch
from scipy.optimize import brentq
from torch.utils.data import DataLoader

import gridlayers as gl

pytestmark = pytest.mark.filterwarnings("ignore::gridlayers.GridWarning")

SIZES = np.array([100.0, 100, 60, 60, 40, 25])
RATES = np.array([0.08, 0.08, 0.05, 0.05, 0.1, 0.02])
REPAIRS = np.array([10.0, 10, 5, 5, 2, 0.01])
STATES = np.array(list(itertools.product([1, 0], repeat=len(SIZES))))
CHANCES = np.where(STATES, 1 - RATES, RATES).prod(axis=1)


def single_bus(days=10, peak=271.3):
    hour = np.arange(24 * days)
    demand = peak * (0.65 - 0.35 * np.cos(hour * np.pi / 12)) * (1 - 0.02 * (hour // 24))
    plants = gl.Generators(
        list("abcdef"),
        bus="x",
        capacity=SIZES,
        marginal_cost=10 + 5 * np.arange(6),
        outage_rate=RATES,
        repair_time=REPAIRS,
    )
    return gl.Grid(["x"], generators=plants, loads=gl.Loads("town", bus="x", demand=demand))


def exact(demand):
    """From the table of all states, and for days from its chain of hourly transitions."""
    short = (demand[:, None] - STATES @ SIZES).clip(0)
    step = np.ones((1, 1))
    for rate, memory in zip(RATES, np.exp(-1 / (REPAIRS * (1 - RATES))), strict=True):
        step = np.kron(step, memory * np.eye(2) + (1 - memory) * np.array([1 - rate, rate]))
    days = 0.0
    for day in short.reshape(-1, 24, len(STATES)):
        served = CHANCES
        for hour in day:
            served = (served * (hour == 0)) @ step
        days += 1 - served.sum()
    hours = ((short > 0) @ CHANCES).sum()
    return {"unserved_energy": (short @ CHANCES).sum(), "lost_hours": hours, "lost_days": days}


@pytest.mark.parametrize("periods", [1, pytest.param(8, marks=pytest.mark.slow)])
def test_a_single_bus_agrees_with_the_outage_table(periods):
    grid = single_bus()
    table = gl.adequacy(grid, scenarios=gl.ScenarioDataset(grid, periods), samples=300)
    for name, value in exact(grid.loads.demand[:, 0]).items():
        found, error = table.loc["system", [name, f"{name}_error"]]
        assert abs(found - value) < 3 * error < 0.4 * value, name
    assert table.attrs["dispatched"] < 0.6 * 300 * 240 / periods


@pytest.mark.slow
def test_the_estimates_are_unbiased_and_their_errors_honest(monkeypatch):
    monkeypatch.setattr("gridlayers.reliability.study._OFTEN", 2.0)  # so that all are sampled
    monkeypatch.setattr("gridlayers.reliability.study._ROUND", 500)
    grid = single_bus(days=4)
    runs = [gl.adequacy(grid, samples=60, seed=seed).loc["system"] for seed in range(60)]
    for name, value in exact(grid.loads.demand[:, 0]).items():
        found, errors = np.array([run[[name, f"{name}_error"]] for run in runs]).T
        assert abs(found.mean() - value) < 3 * found.std() / np.sqrt(60)
        assert found.std() == pytest.approx(np.sqrt((errors**2).mean()), rel=0.3)


def test_outages_have_their_rate_and_length_and_units_fail_apart():
    plants = gl.Generators(
        ["one", "four", "never", "always"],
        bus="x",
        capacity=100,
        unit_size=[0, 25, 0, 0],
        outage_rate=[0.2, 0.2, 0, 1],
        repair_time=30,
    )
    grid = gl.Grid(["x"], generators=plants, snapshots=gl.Snapshots(range(4000), duration=2))
    share = gl.OutageDataset(gl.ScenarioDataset(grid, 4000), 50).batch()["availability"].numpy()
    assert share.mean(axis=(0, 1)) == pytest.approx([0.8, 0.8, 1, 0], abs=0.01)
    assert share.var(axis=(0, 1))[:2] == pytest.approx([0.16, 0.04], rel=0.05)
    down = share[..., 0] == 0
    repaired = (down[:, :-1] & ~down[:, 1:]).sum() / down[:, :-1].sum()
    assert repaired == pytest.approx(0.8 * (1 - np.exp(-2 / 24)), rel=0.05)


def triangle():
    """``c`` can be fed over a line of 100 MW, round the loop at 30 MW, or by a link of 10 MW."""
    return gl.Grid(
        list("abc"),
        generators=gl.Generators("g", bus="a", capacity=500, marginal_cost=10, min_output=0.01),
        loads=gl.Loads(["near", "far"], bus=["a", "c"], demand=[20, 80]),
        lines=gl.Lines(
            ["ab", "bc", "ac"],
            bus0=list("aba"),
            bus1=list("bcc"),
            susceptance=100,
            capacity=[30, 30, 100],
            outage_rate=[0.2, 0, 0.3],
        ),
        links=gl.Links("dc", bus0="c", bus1="a", capacity=10, min_output=-1, outage_rate=0.5),
    )


def test_a_lost_line_leaves_the_network():
    table = gl.adequacy(triangle(), samples=1500)
    found, error = table.loc["c", ["unserved_energy", "unserved_energy_error"]]
    assert abs(found - 0.3 * (0.8 * 45 + 0.2 * 75)) < 3 * error < 3
    assert table.loc["a"].sum() == 0


def test_the_dataset_is_seeded_and_works_with_a_loader():
    grid = single_bus(days=3).update("generators", min_output=0.2, ramp_up=0.1, ramp_down=0.1)
    days = gl.ScenarioDataset(grid, 24)
    outages = gl.OutageDataset(days, 4, seed=1)
    whole, (loaded,) = outages.batch(), DataLoader(pickle.loads(pickle.dumps(outages)), 12)
    assert whole.keys() == loaded.keys() and all(whole[k].equal(loaded[k]) for k in whole)
    share = whole["availability"]
    assert gl.OutageDataset(days.select([2]), 2, 1).batch()["availability"].equal(share[[2, 5]])
    assert outages.select([7, 1]).batch()["availability"].equal(share[[7, 1]])
    assert not gl.OutageDataset(days, 4, seed=2).batch()["availability"].equal(share)
    # A plant that fails drops below its minimum output, faster than it could ramp.
    assert gl.DispatchLayer(grid, 24)(loaded).generation[share == 0].abs().max() < 1e-5


def test_rates_change_no_ordinary_dispatch_and_old_tables_have_none():
    grid = gl.cases.synthetic(buses=5, days=1)
    rated = grid.update("generators", outage_rate=0.1).update("lines", outage_rate=0.1)
    costs = [gl.DispatchLayer(g, 24)(gl.ScenarioDataset(g, 24).batch()).cost for g in (grid, rated)]
    assert costs[0].item() == pytest.approx(costs[1].item(), rel=1e-7)
    old = object.__new__(gl.Lines)
    old.__setstate__({k: v for k, v in vars(rated.lines).items() if k != "outage_rate"})
    assert grid.replace(lines=old).fingerprint == grid.fingerprint != rated.fingerprint


def test_credits_agree_with_finite_differences():
    sun = np.sin(np.arange(48) * np.pi / 12 - 1.5).clip(0)
    grid = single_bus(days=2, peak=331.7).add(
        gl.Generators("solar", bus="x", availability=sun, outage_rate=0.1),
        gl.StorageUnits(
            ["built", "unbuilt"], bus="x", capacity=[7, 0], max_hours=[2, 1], cyclic=True,
            charge_efficiency=0.9,
        ),
    )  # fmt: skip
    days = gl.ScenarioDataset(grid, 24)
    table = gl.capacity_credit(grid, scenarios=days, samples=20)
    batch, layer = gl.OutageDataset(days, 20).batch(), gl.DispatchLayer(grid, 24)

    def energy(sizes, more=0.0):
        return layer(batch | {"demand": batch["demand"] + more}, sizes).shed.sum().item() / 20

    base, step = energy({}), 0.02
    for kind, name in table.index:
        assets = grid.assets[kind]
        avoided = base - energy({kind: assets.start + step * (np.array(assets.name) == name)})
        assert table.loc[(kind, name), "avoided"] == pytest.approx(avoided / step, rel=0.01)
        credit = avoided / (energy({}, step) - base)
        assert table.loc[(kind, name), "credit"] == pytest.approx(credit, rel=0.01)


@pytest.mark.slow
def test_credits_agree_with_the_outage_table():
    grid = single_bus()
    short = (grid.loads.demand > STATES @ SIZES).sum(axis=0) * CHANCES
    with torch.no_grad():
        table = gl.capacity_credit(grid, samples=400)
    assert (abs(table["credit"] - short @ STATES / short.sum()) < 3 * table["credit_error"]).all()
    assert table["credit_error"].max() < 0.05


def with_a_local_plant(cost):
    """The triangle with a candidate at ``c``, its outages, and the MW that ``c`` lacks in each."""
    local = gl.Generators("local", bus="c", marginal_cost=100, extendable=True, capital_cost=cost)
    grid = triangle().add(local)
    outages = gl.OutageDataset(gl.ScenarioDataset(grid), 60)
    batch = outages.batch()
    ab, _, ac = batch["line_active"][:, 0].numpy().T
    need = (1 - ac) * (80 - 30 * ab - 10 * batch["link_availability"].numpy().ravel())
    return grid, outages, need


def test_a_plan_keeps_to_a_standard_of_unserved_energy():
    """The plant is too dear to pay, so the least that meets the standard is built."""
    grid, outages, need = with_a_local_plant(200)
    plan = gl.plan(grid, gl.CostLoss(), scenarios=outages, subject_to=[gl.ShedLoss() <= 3])
    least = brentq(lambda size: (need - size).clip(0).mean() - 3, 0, 80)
    assert plan.capacities["generators"][1] == pytest.approx(least, rel=1e-4)


@pytest.mark.parametrize("method", ["joint", "cuts", "gradient"])
def test_a_plan_sees_the_outages(method):
    """A MW at ``c`` pays if it is used more than 40 / 400 of the time."""
    grid, outages, need = with_a_local_plant(40)
    best = min(40 * x + 1000 + (90 * need + 400 * (need - x).clip(0)).mean() for x in need)
    plan = gl.plan(grid, gl.CostLoss(), scenarios=outages, method=method)
    assert plan.objective == pytest.approx(best, rel=2e-3)
    assert plan.lower_bound is None or plan.lower_bound <= best


def test_bounds_hold_with_free_lines_that_fail():
    grid = triangle().update("lines", extendable=True, capital_cost=20, max_capacity=150)
    grid = grid.update("generators", emission_rate=1)
    outages = gl.OutageDataset(gl.ScenarioDataset(grid), 12)
    for loss in (gl.CostLoss(), gl.CostLoss() + 50 * gl.EmissionsLoss()):
        plan = gl.plan(grid, loss, scenarios=outages, steps=60)
        layer = gl.DispatchLayer(grid)
        value = loss(layer(outages.batch(), plan.capacities)).item() + plan.investment_cost
        assert plan.objective == pytest.approx(value, rel=1e-6)
        assert gl.lower_bound(grid, loss, scenarios=outages).value <= value


def test_a_checkpoint_knows_its_outages(tmp_path):
    grid = triangle().update("links", extendable=True, capital_cost=20)
    first, second = (gl.OutageDataset(gl.ScenarioDataset(grid), 8, seed) for seed in (0, 1))
    plan = gl.plan(grid, gl.CostLoss(), scenarios=first, checkpoint=tmp_path / "run.json")
    with pytest.raises(gl.GridError, match="differs in scenarios"):
        gl.plan(grid, gl.CostLoss(), scenarios=second, checkpoint=tmp_path / "run.json")
    plan.save(tmp_path / "plan.json")
    with pytest.raises(gl.GridError):
        gl.load_plan(tmp_path / "plan.json", grid).sensitivities(grid)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda g: gl.adequacy(gl.cases.garver()), "nothing in .* can fail"),
        (lambda g: gl.adequacy(g, samples=1), "samples"),
        (lambda g: gl.adequacy(g, seed=-1), "seed"),
        (lambda g: gl.adequacy(g.replace(shed_cost=None)), "shed_cost"),
        (lambda g: gl.adequacy(g, {"generators": [1]}), "shape"),
        (lambda g: gl.adequacy(g, scenarios=gl.ScenarioDataset(single_bus(1, 9))), "another grid"),
        (lambda g: gl.adequacy(g, scenarios=gl.OutageDataset(gl.ScenarioDataset(g), 2)), "not Out"),
        (lambda g: gl.adequacy(g.update("generators", "a", capacity=np.inf)), "'a'.*no limit"),
        (lambda g: g.update("generators", outage_rate=5), "at most 1"),
        (lambda g: gl.capacity_credit(single_bus(1, 1), samples=2), "no load is lost"),
    ],
)
def test_bad_input_is_named(call, words):
    with pytest.raises(gl.GridError, match=words):
        call(single_bus(days=1))
