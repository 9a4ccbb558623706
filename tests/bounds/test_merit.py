import numpy as np
import pytest

import gridlayers as gl
from gridlayers.bounds import backends, tightening
from gridlayers.bounds.backends import Checked, solve
from gridlayers.bounds.formulation import Setting
from gridlayers.bounds.objective import formulate
from gridlayers.bounds.study import Study
from gridlayers.problem.problem import Problem
from tests.bounds.grids import AWARE, crowded, objectives, sampled
from tests.sweeps import sweep


def relaxed(study, merit_order=True):
    market = study.market(study.problem.scenarios)
    return formulate(Setting(study, market, study.box, merit_order=merit_order))


def least(grid, periods=1, loss=AWARE, **options):
    """The value of the relaxation with no ceiling on cost and no tightening."""
    study = Study(Problem(grid, loss, gl.ScenarioDataset(grid, periods)))
    return solve(relaxed(study, **options).program).bound


def pair(demand=80, **changes):
    """Coal, which the loss puts at 420 $/MWh, and gas, at 190, at one bus."""
    plants = {"capacity": [60, 100], "marginal_cost": [20, 30], "emission_rate": [1.0, 0.4]}
    return gl.Grid(
        ["bus"],
        loads=gl.Loads("load", bus="bus", demand=demand),
        generators=gl.Generators(["coal", "gas"], bus="bus", **plants | changes),
    )


@pytest.mark.parametrize("loss", [AWARE, gl.CVaRLoss(AWARE, 0.5)], ids=["mean", "risk"])
def test_the_cheaper_plant_is_loaded_at_least_as_fully(loss):
    assert least(pair(), loss=loss, merit_order=False) == pytest.approx(80 * 190)
    assert least(pair(), loss=loss) == pytest.approx(30 * 420 + 50 * 190)


def test_a_large_program_that_piqp_fails_on_goes_without(monkeypatch):
    monkeypatch.setattr(backends, "_SIMPLEX_SIZE", 0)
    monkeypatch.setattr(backends, "solve_piqp", lambda *_: Checked("failed"))
    monkeypatch.setattr(tightening, "cost_ceiling", lambda _: None)
    bound = gl.lower_bound(pair(), AWARE, method="primal", tighten=0)
    assert bound.value == pytest.approx(80 * 190, rel=1e-5)


def test_an_unlimited_substitute_must_be_built_to_pass_a_cheaper_one():
    grid = pair(extendable=[False, True], capital_cost=[0, 500])
    assert least(grid) == pytest.approx(30 * 420 + 50 * 190)
    # With 80 MW more, gas serves all the load while the 100 MW that it started with stand idle.
    grid = pair(extendable=[False, True], capital_cost=[0, 1])
    assert least(grid) == pytest.approx(80 * 190 + 80)


@pytest.mark.parametrize(
    ("grid", "periods"),
    [
        (pair(marginal_cost=[20, 20 + 1e-5]), 1),
        (pair(quadratic_cost=[1.0, 0.0]), 1),
        (pair(demand=[[0], [80]], ramp_up=[0.1, 1.0]), 2),
    ],
    ids=["tie", "quadratic", "ramp"],
)
def test_plants_that_the_market_may_run_out_of_order_are_left_alone(grid, periods):
    assert least(grid, periods) == pytest.approx(least(grid, periods, merit_order=False))


@pytest.mark.parametrize("seed", sweep(range(6), 2))
def test_every_dispatch_of_the_layer_keeps_to_the_inequalities(seed):
    grid = crowded(seed)
    study = Study(Problem(grid, AWARE))
    assert relaxed(study).ordered
    for plan in sampled(grid, seed, 5):
        form, sizes = relaxed(study), study.decisions.flat(plan)
        x, _ = study.dispatched(study.problem.scenarios, sizes)
        limited = np.isfinite(form.factors["dispatch"].ranged.low)
        for off in ((form.x - x)[limited], form.capacity - sizes):
            form.program.nonnegative += [1e-3 - off, 1e-3 + off]
        assert solve(form.program).outcome == "solved"


@pytest.mark.parametrize("seed", sweep(range(3)))
def test_the_bound_rises_and_no_sampled_plan_is_below_it(seed):
    grid = crowded(seed)
    bound = gl.lower_bound(grid, AWARE, method="primal", tighten=1)
    values = objectives(grid, AWARE, [bound.capacities, *sampled(grid, seed, 100)])
    assert least(grid, merit_order=False) * 1.001 < least(grid) <= bound.value * (1 + 1e-5)
    assert bound.value <= values.min()
    assert not bound.assumptions
