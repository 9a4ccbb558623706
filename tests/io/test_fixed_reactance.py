"""Lines that keep their reactance, against PyPSA's own expansion."""

import numpy as np
import pytest

import gridlayers as gl
from tests.io.pypsa_helpers import dispatch, optimize, pypsa

TYPE = "Al/St 240/40 4-bundle 380.0"


def meshed():
    """A plain, a typed and an unbuilt line and a transformer, all extendable and all on loops."""
    n = pypsa.Network()
    n.set_snapshots(range(2))
    n.add("Bus", list("abcd"), v_nom=380)
    n.add("Generator", ["cheap", "dear"], bus=["a", "c"], p_nom=900, marginal_cost=[10, 90])
    n.add("Load", ["town", "mill"], bus=["c", "d"], p_set=np.array([[300, 80], [500, 20]]))
    free = {"s_nom_extendable": True, "capital_cost": 4}
    n.add("Line", "ab", bus0="a", bus1="b", x=20, s_nom=50, s_nom_min=70, **free)
    n.add("Line", "bc", bus0="b", bus1="c", type=TYPE, length=90, num_parallel=2, s_nom=60, **free)
    n.add("Line", "ac", bus0="a", bus1="c", x=45, s_nom_max=150, **free)
    n.add("Line", "cd", bus0="c", bus1="d", x=30, s_nom=400)
    n.add("Line", "off", bus0="b", bus1="d", type=TYPE, length=10, s_nom=99, active=False)
    n.add("Transformer", "ad", bus0="a", bus1="d", x=0.01, s_nom=40, **free)
    return n


@pytest.fixture(scope="module")
def planned():
    grid = gl.read(meshed(), shed_cost=None, fixed_reactance=True)
    return grid, gl.plan(grid, gl.CostLoss(), gap=1e-6)


def test_the_plan_is_pypsas(planned):
    grid, plan = planned
    n = meshed()
    paid_already = grid.lines.start @ grid.lines.capital_cost / grid.hours
    assert plan.objective == pytest.approx(optimize(n) - paid_already, rel=1e-5)
    assert plan.gap < 1e-5
    built = plan.capacities["lines"].numpy()[[0, 1, 2, 5]]
    theirs = [*n.c.lines.static.s_nom_opt[:3], *n.c.transformers.static.s_nom_opt]
    assert built == pytest.approx(theirs, rel=1e-3)


def test_the_export_keeps_the_reactances(planned):
    grid, plan = planned
    before, after = meshed(), gl.to_pypsa(grid, plan.capacities)
    kept = ["x", "r", "type", "num_parallel", "length"]
    assert after.c.lines.static[kept].equals(before.c.lines.static[kept])
    assert optimize(after) == pytest.approx(plan.cost, rel=1e-5)
    before.calculate_dependent_values()
    ours, theirs = (n.c.transformers.static for n in (after, before))
    assert ours.s_nom.item() > 2 * theirs.s_nom.item()
    assert ours.x_pu_eff.item() == pytest.approx(theirs.x_pu_eff.item())


def test_reading_and_editing_give_one_grid(planned):
    with pytest.warns(gl.GridWarning, match="absent until it is built"):
        growing = gl.read(meshed(), shed_cost=None)
    assert growing.with_fixed_reactance().fingerprint == planned[0].fingerprint
    assert planned[0].with_fixed_reactance().fingerprint == planned[0].fingerprint
    assert growing.fingerprint != planned[0].fingerprint


@pytest.mark.filterwarnings("ignore:.*absent until it is built")
def test_the_plan_is_judged_with_growing_susceptances(planned):
    plan, growing = planned[1], gl.read(meshed(), shed_cost=None)
    judged = gl.plan(growing, gl.CostLoss(), start=plan, steps=0)
    assert judged.investment_cost == pytest.approx(plan.investment_cost)
    assert judged.cost == pytest.approx(optimize(gl.to_pypsa(growing, plan.capacities)), rel=1e-5)
    assert judged.cost > 1.01 * plan.cost


def test_unbuilt_branches_to_which_pypsa_gives_no_reactance():
    n = meshed()
    n.c.lines.static.loc["bc", ["num_parallel", "s_nom"]] = 0
    with pytest.warns(gl.GridWarning, match="'bc'.*one circuit"):
        grid = gl.read(n, fixed_reactance=True)
    assert grid.lines.susceptance[1] == pytest.approx(380**2 / (0.246 * 90))
    n = meshed()
    n.c.transformers.static["s_nom"] = 0.0
    with pytest.raises(gl.GridError, match=r"'ad'.*no finite reactance"):
        gl.read(n, fixed_reactance=True)
    with pytest.raises(gl.GridError, match="fixed_reactance must be True or False"):
        gl.read(n, fixed_reactance="no")


def test_a_grid_built_by_hand():
    """Flows divide as the susceptances at the start: two circuits, one, a candidate, and none."""
    lines = gl.Lines(
        ["double", "single", "new", "never"],
        bus0="a",
        bus1="b",
        susceptance=100,
        capacity=[100, 50, 0, 0],
        reference_capacity=[50, np.nan, 50, 50],
        extendable=[True, True, True, False],
    )
    plant = gl.Generators("coal", bus="a", capacity=100, marginal_cost=1)
    grid = gl.Grid(
        ["a", "b"], lines=lines, generators=plant, loads=gl.Loads("l", bus="b", demand=80)
    )
    flow = dispatch(grid.with_fixed_reactance(), {"lines": np.array([300, 70, 500, 0.0])}).flow
    assert flow.ravel().tolist() == pytest.approx([40, 20, 20, 0], abs=1e-4)


def test_a_matpower_case():
    case = {
        "version": "2",
        "baseMVA": 100.0,
        "bus": np.array(
            [[i + 1, 3 - 2 * i, 60 * i, *[0] * 3, 1, 1, 0, 9, 1, 1, 1] for i in (0, 1)]
        ),
        "gen": np.array([[1, 0, 0, 0, 0, 1, 100, 1, 100, 0]]),
        "gencost": np.array([[2, 0, 0, 2, 10, 0]]),
        "branch": np.array([[1, 2, 0, x, 0, 50, 0, 0, 0, 0, 1, -360, 360] for x in (0.1, 0.2)]),
    }
    for fixed, flows in ((True, [40, 20]), (False, [30, 30])):
        grid = gl.read(case, fixed_reactance=fixed)
        flow = dispatch(grid, {"lines": np.array([50.0, 100.0])}).flow
        assert flow.ravel().tolist() == pytest.approx(flows, abs=1e-4)
