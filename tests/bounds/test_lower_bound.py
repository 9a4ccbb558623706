import dataclasses

import cvxpy as cp
import numpy as np
import pytest
import torch

import gridlayers as gl
from gridlayers.bounds import backends
from gridlayers.solvers import external
from gridlayers.solvers.checks.certificate import Certifier
from tests.bounds.grids import AWARE, around, every_device, meshed, objectives, sampled
from tests.sweeps import sweep

MIXED = gl.CostLoss() - 30 * gl.EmissionsLoss() + 50 * gl.ShedLoss()
PROFIT = gl.ProfitLoss(["gas", "wind"])
PORTFOLIO = gl.ProfitLoss(
    ["coal", "gas", "stepped"],
    storage_units="battery",
    stores="tank",
    contracts=[
        gl.Contract(price=40, power=10, bus="b"),
        gl.Contract(price=30, generator="gas", share=0.5),
    ],
)
pytestmark = pytest.mark.filterwarnings("ignore:.*cannot carry energy:gridlayers.GridWarning")


def one_bus(**wind):
    """100 MW of load. The market runs 60 MW of coal before gas; the planner would not."""
    return gl.Grid(
        ["bus"],
        loads=gl.Loads("load", bus="bus", demand=100),
        generators=gl.Generators(
            ["coal", "gas"],
            bus="bus",
            capacity=[60, 100],
            marginal_cost=[20, 30],
            emission_rate=[1.0, 0.4],
        ),
    ).add(gl.Generators("wind", bus="bus", extendable=True, **wind))


def inside(grid):
    return {kind: t.lower + 0.4 * (t.upper - t.lower) for kind, t in grid.assets.items()}


def test_one_bus_by_hand():
    grid = one_bus(max_capacity=30, capital_cost=100)
    # Wind displaces gas at 190 $/MWh. The market then runs 60 MW of coal and 10 of gas.
    best = 30 * 100 + 60 * 420 + 10 * 190
    # Unaided, the planner would run 70 MW of gas. The merit order has it load coal at least as
    # fully as gas, so each runs at 70/160 of its capacity.
    primal = gl.lower_bound(grid, AWARE, method="primal", tighten=0)
    assert primal.value == pytest.approx(30 * 100 + 26.25 * 420 + 43.75 * 190, rel=1e-5)
    assert (primal.assumptions, primal.dual_limit, primal.method) == ((), None, "primal")
    assert primal.capacities["generators"].tolist() == pytest.approx([60, 100, 30])
    full = gl.lower_bound(grid, AWARE, tighten=10)
    assert best * (1 - 1e-3) <= full.value <= best
    assert full.gap(2 * full.value) == 0.5


def test_the_cost_ceiling_binds_without_duals():
    # With 5 MW of wind, a cost of at most 2400 $/h allows 50 MW of gas beside 45 of coal.
    bound = gl.lower_bound(one_bus(max_capacity=5), AWARE, method="primal", tighten=0)
    assert bound.value == pytest.approx(45 * 420 + 50 * 190, rel=1e-4)


def test_an_unlimited_capacity_needs_no_assumption():
    bound = gl.lower_bound(one_bus(capital_cost=25), gl.CostLoss())
    assert bound.value == pytest.approx(40 * 25 + 60 * 20, rel=1e-5)
    assert not bound.assumptions


@pytest.mark.parametrize("seed", sweep(range(3)))
@pytest.mark.parametrize("loss", [AWARE, MIXED, PROFIT], ids=["aware", "mixed", "profit"])
def test_no_sampled_plan_is_below_the_bound(seed, loss):
    grid = meshed(seed, candidates=seed != 1)
    bound = gl.lower_bound(grid, loss, method="duality", tighten=1)
    values = objectives(grid, loss, [bound.capacities, *sampled(grid, seed, 100)])
    assert -np.inf < bound.value <= values.min() < np.inf


@pytest.mark.parametrize("seed", sweep(range(2)))
def test_no_plan_in_a_narrow_box_is_below_the_tightened_bound(seed):
    # Here the bound is within reach of the samples, so a cut that is a little wrong would show.
    grid = meshed(seed + 10)
    grid = around(grid, inside(grid), 0.03)
    bound = gl.lower_bound(grid, AWARE)
    least = objectives(grid, AWARE, [bound.capacities, *sampled(grid, seed, 100)]).min()
    assert bound.value <= least <= bound.value * 1.02


@pytest.mark.slow
@pytest.mark.parametrize(
    ("grid", "periods", "loss"),
    [
        (meshed(3), 1, AWARE),
        (meshed(4), 1, gl.CVaRLoss(AWARE, 0.3)),
        (every_device(0), 3, MIXED),
        (every_device(1, quadratic=True), 3, AWARE),
        (every_device(2, quadratic=True), 3, PORTFOLIO),
    ],
    ids=["aware", "risk", "devices", "quadratic", "portfolio"],
)
def test_the_bound_closes_as_the_box_shrinks(grid, periods, loss):
    plan, gaps = inside(grid), []
    for width in (0.3, 1e-4, 1e-9):  # untightened, the gap is the width times the dual limit
        small = around(grid, plan, width)
        scenarios = gl.ScenarioDataset(small, periods)
        bound = gl.lower_bound(small, loss, scenarios=scenarios, method="duality", tighten=0)
        values = objectives(small, loss, [plan, *sampled(small, 0, 20)], scenarios)
        assert bound.value <= values.min()
        gaps.append(values[0] - bound.value)
    assert gaps == sorted(gaps, reverse=True)
    assert bound.gap(values[0]) < 1e-3


@pytest.mark.parametrize("true_cost", [None, [10.0, 25.0, 4.0]])
def test_a_profit_counts_the_owners_costs_and_not_the_markets(true_cost):
    def levy(model):
        model.add_cost(3 * model.expressions["generation"][:, 0])

    grid, plan = every_device(2, quadratic=True), inside(every_device(2))
    loss = gl.ProfitLoss(["coal", "gas"], storage_units="battery", marginal_cost=true_cost)
    small = around(grid, plan, 1e-9)
    options = {"scenarios": gl.ScenarioDataset(small, 3), "devices": [levy]}
    (value,) = objectives(small, loss, [plan], **options)
    assert (
        value - 1e-3 * abs(value) < gl.lower_bound(small, loss, tighten=0, **options).value < value
    )


def test_tightening_raises_the_bound():
    grid = meshed(0, candidates=False)
    grid = around(grid, inside(grid), 0.1)
    loose, tight = (gl.lower_bound(grid, AWARE, method="duality", tighten=n) for n in (0, 4))
    best = objectives(grid, AWARE, [tight.capacities])[0]
    assert 0 <= best - tight.value < (best - loose.value) / 10


def test_a_huge_maximum_is_as_good_as_none():
    grid = meshed(0).update("generators", "gas", capital_cost=0)

    def value(most):
        edited = grid.update("lines", max_capacity=most).update("generators", max_capacity=most)
        return gl.lower_bound(edited, gl.CostLoss(), tighten=0).value

    for most in (1e9, 1e13, 1e20, 1e300):
        assert value(most) == pytest.approx(value(np.inf), rel=1e-6)


def test_a_solver_that_overstates_is_not_believed(monkeypatch):
    solve = external.Highs.solve

    def boastful(self, deadline):
        result = solve(self, deadline)
        return dataclasses.replace(result, yl=1.2 * result.yl, yu=1.2 * result.yu)

    monkeypatch.setattr(external.Highs, "solve", boastful)
    bound = gl.lower_bound(one_bus(capital_cost=25), gl.CostLoss())
    assert 2200 * (1 - 1e-4) <= bound.value <= 40 * 25 + 60 * 20


def test_a_claim_of_infeasibility_needs_a_proof(monkeypatch):
    solve = external.Highs.solve
    monkeypatch.setattr(
        external.Highs,
        "solve",
        lambda *args: dataclasses.replace(solve(*args), outcome="infeasible"),
    )
    bound = gl.lower_bound(one_bus(capital_cost=25), gl.CostLoss())
    assert bound.value == pytest.approx(40 * 25 + 60 * 20, rel=1e-5)


def test_a_bound_above_a_plan_is_an_error(monkeypatch):
    bound = Certifier.bound
    monkeypatch.setattr(Certifier, "bound", lambda *args: bound(*args) + 10)
    monkeypatch.setattr(backends, "_ACCURATE", 1.0)
    with pytest.raises(gl.DispatchError, match=r"bound of 2209.* is above a plan of 2200"):
        gl.lower_bound(one_bus(capital_cost=25), gl.CostLoss())


def test_the_dual_limit_is_reported_and_checked():
    grid = one_bus(max_capacity=30, capital_cost=100)
    bound = gl.lower_bound(grid, AWARE, method="duality", dual_limit=50)
    assert bound.dual_limit == 50 and "50 $/MWh" in bound.assumptions[0]
    assert bound.largest_dual == pytest.approx(30, rel=1e-3)  # wind earns the price of gas
    with pytest.raises(gl.GridError, match=r"dual_limit is 10 .* has a dual of 30"):
        gl.lower_bound(grid, AWARE, method="duality", dual_limit=10)


def test_the_default_limit_follows_prices_above_the_shedding_cost():
    # The line a-c is full, and the load at c cannot be shed. The load at b hardly uses that line,
    # so serving one more MW at c sheds about 400 at b.
    grid = gl.Grid(
        list("abc"),
        loads=gl.Loads(["b", "c"], bus=["b", "c"], demand=[100, 50], sheddable=[True, False]),
        generators=gl.Generators("plant", bus="a", capacity=1000, marginal_cost=10),
        lines=gl.Lines(
            ["ab", "ac", "cb"],
            bus0=list("aac"),
            bus1=list("bcb"),
            susceptance=[2000, 100, 5],
            capacity=[500, 47.8, 500],
            extendable=[False, True, False],
            max_capacity=47.81,
        ),
    )
    price = gl.DispatchLayer(grid)(gl.ScenarioDataset(grid).batch()).price.max().item()
    bound = gl.lower_bound(grid, gl.ShedLoss(), method="duality")
    assert price > 10 * grid.shed_cost
    assert bound.dual_limit > bound.largest_dual >= price * (1 - 1e-6)
    assert bound.value <= objectives(grid, gl.ShedLoss(), sampled(grid, 0, 10)).min()


def test_a_linear_custom_device_counts_and_a_conic_one_is_refused():
    def imports(model):
        power = cp.Variable(model.periods, name="imports")
        model.constrain("least", power >= 0)
        model.constrain("most", power <= 15)
        model.inject("bus", power)
        model.add_cost(5 * power)

    def conic(model):
        model.constrain("disc", cp.norm(model.expressions["generation"][0]) <= 500)

    grid = one_bus(capital_cost=25)
    bound = gl.lower_bound(grid, gl.CostLoss(), devices=[imports])
    assert bound.value == pytest.approx(15 * 5 + 25 * 25 + 60 * 20, rel=1e-5)
    with pytest.raises(gl.GridError, match="linear constraints"):
        gl.lower_bound(grid, gl.CostLoss(), devices=[conic])


def test_a_marginal_cost_that_changes_with_a_capacity_is_refused():
    def toll(model):
        model.add_cost(-2 * model.expressions["flow"][:, 0])

    with pytest.raises(gl.GridError, match="costs that do not change with the capacities"):
        gl.lower_bound(meshed(1), gl.CostLoss(), devices=[toll])


def test_it_works_without_gradients():
    grid = one_bus(max_capacity=30, capital_cost=100)
    with torch.no_grad():
        bound = gl.lower_bound(grid, AWARE, method="primal", tighten=0)
    assert bound.value == pytest.approx(22337.5, rel=1e-5)


class Doubled(gl.CostLoss):
    def per_scenario(self, dispatch):
        return 2 * dispatch.cost


@pytest.mark.parametrize(
    ("loss", "options", "message"),
    [
        (lambda dispatch: dispatch.price.max(), {}, "cannot be bounded"),
        (gl.CostLoss() + gl.PaymentLoss(), {}, "PaymentLoss.* cannot be bounded"),
        (Doubled(), {}, "cannot be bounded"),
        (-gl.CVaRLoss(AWARE), {}, "cannot be bounded"),
        (gl.ProfitLoss("wind"), {"method": "primal"}, "depends on prices"),
        (AWARE, {"method": "full"}, "method is 'full'"),
        (AWARE, {"tighten": -1}, "tighten is -1"),
        (AWARE, {"group_size": 1.5}, "group_size is 1.5"),
        (AWARE, {"dual_limit": float("nan")}, "dual_limit is nan"),
        (AWARE, {"known": {"generators": [60, 100, -1]}}, "'wind' is given -1"),
    ],
)
def test_bad_input_is_named(loss, options, message):
    with pytest.raises(gl.GridError, match=message):
        gl.lower_bound(one_bus(), loss, **options)


def test_infeasible_and_unbounded_problems_say_so():
    short = one_bus(max_capacity=5).update("loads", demand=200).replace(shed_cost=None)
    with pytest.raises(gl.DispatchError, match="no capacities within their limits"):
        gl.lower_bound(short, gl.CostLoss())
    with pytest.raises(gl.GridError, match="no finite value"):
        gl.lower_bound(one_bus(capital_cost=-1), gl.CostLoss())
