"""N-1 security, against hand calculations, power flows with a line removed, and PyPSA."""

import copy
import io
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import torch
from pytest import approx
from torch.testing import assert_close

import gridlayers as gl
from gridlayers.layer.security import factors, screening
from tests.io import pypsa_helpers
from tests.layer.grids import dispatch, random_grid, two_buses, values

NAN, INF = np.nan, np.inf
RTS_HOURS = range(7, 8784, 275)
pytestmark = pytest.mark.filterwarnings("ignore:losing one of these lines")


def twin(capacity=(100, 100), **attributes):
    """Two lines, equal unless changed, from coal at $20 to a town of 150 MW with gas at $50."""
    ends = {"bus0": "west", "bus1": "east", "susceptance": 1000, "reference_capacity": 100}
    attributes = ends | {"capacity": capacity, "contingency": True} | attributes
    return two_buses(lines=gl.Lines(["a", "b"], **attributes))


def cost(imported):
    return approx(20 * imported + 50 * (150 - imported), rel=1e-6)


def awkward(seed):
    """Two islands with phase shifts, circuits, a coupler, a spur and lines without a limit."""
    rng = np.random.default_rng(seed)
    grid = random_grid(seed, snapshots=6).update(
        "lines",
        contingency=True,
        phase_shift=rng.uniform(-2e-3, 2e-3, (6, 8)),
        availability=rng.uniform(0.7, 1, (6, 8)),
        emergency_rating=np.where(rng.random(8) < 0.5, rng.uniform(0.8, 1.3, 8), NAN),
        outage_size=np.where(rng.random(8) < 0.4, 10, INF),
    )
    more = gl.Lines(
        ["coupler", "beside", "spur", "endless", "xy", "yz", "zx"],
        bus0=["bus 0", "bay", "bus 4", "bus 1", "x", "y", "z"],
        bus1=["bay", "bus 2", "end", "bus 5", "y", "z", "x"],
        susceptance=[INF, 900, 500, 150, 700, 800, -4000],
        capacity=[25, 40, 30, INF, 31, 37, 23],
        contingency=True,
    )
    return grid.add(
        gl.Buses(["bay", "end", "x", "y", "z"]),
        more,
        gl.Generators(["far", "near"], bus=["x", "z"], capacity=90, marginal_cost=[3, 61]),
        gl.Loads(["e", "y", "z"], bus=["end", "y", "z"], demand=rng.uniform(5, 30, (6, 3))),
    )


def resized(grid, seed, batch=()):
    """The lines' capacities, each changed by up to a fifth."""
    shares = np.random.default_rng(seed).uniform(0.8, 1.2, (*batch, len(grid.lines)))
    return torch.tensor(grid.lines.start * shares, requires_grad=True)


def power_flow(grid, susceptance, shift, injection):
    """Flows ``[periods, lines]`` from Kirchhoff's two laws, written densely."""
    incidence = np.zeros((len(grid.lines), len(grid.buses)))
    for end, sign in ((grid.lines.bus0, 1), (grid.lines.bus1, -1)):
        incidence[np.arange(len(end)), grid.buses.index(end)] = sign
    on = susceptance != 0
    count, A = on.sum(), incidence[on]
    system = np.block([[np.diag(1e3 / susceptance[on]), -A], [A.T, np.zeros((A.shape[1],) * 2)]])
    wanted = np.hstack([-1e3 * shift[:, on], injection]).T
    solution = np.linalg.lstsq(system, wanted, rcond=None)[0]
    flow = np.zeros(shift.shape)
    flow[:, on] = solution[:count].T
    return (flow if np.abs(system @ solution - wanted).max() < 1e-4 else None), incidence


def loadings(result, item, capacity=None):
    """``[outages, lines]``: the worst flow over its limit, with each line removed in turn."""
    grid, lines = result.grid, result.grid.lines
    capacity = lines.start if capacity is None else capacity
    size = np.divide(
        capacity, lines.reference, out=np.ones(len(lines)), where=lines.reference < INF
    )
    susceptance, flow = lines.susceptance * size * lines.active, result.flow[item].detach().numpy()
    shift, share = (
        result.inputs[key][item].numpy() for key in ("line_phase_shift", "line_availability")
    )
    rating = np.where(np.isnan(lines.emergency_rating), share, lines.emergency_rating)
    injection = (
        flow @ power_flow(grid, susceptance, shift, np.zeros((len(flow), len(grid.buses))))[1]
    )
    worst = np.zeros((len(lines),) * 2)
    for lost in np.flatnonzero(susceptance):
        left = np.ones(len(lines))
        if lines.outage_size[lost] < capacity[lost]:
            left[lost] -= lines.outage_size[lost] / capacity[lost]
        else:
            left[lost] = 0
        there = (left > 0) & (susceptance != 0)
        remaining = np.multiply(susceptance, left, out=np.zeros(len(left)), where=there)
        after, _ = power_flow(grid, remaining, shift, injection)
        if after is not None:  # There is no power flow if a loaded part is cut off.
            limit = rating[:, there] * capacity[there] * left[there]
            worst[lost, there] = np.abs(after[:, there] / limit).max(axis=0)
    return worst


@pytest.mark.parametrize(
    ("attributes", "imported"),
    [
        ({"contingency": False}, 150),
        ({}, 100),
        ({"emergency_rating": 1.2}, 120),
        ({"emergency_rating": INF}, 150),
        ({"availability": 0.7}, 70),
        ({"capacity": [100, 60]}, 60),
        ({"capacity": [100, 60], "contingency": [False, True]}, 100),
        ({"outage_size": 70}, 130),
        ({"outage_size": 100 - 1e-5}, 100),
        ({"capacity": [160, 0], "outage_size": 80}, 80),
        ({"capacity": [140, 0]}, 140),
        ({"active": [True, False], "capacity": 140}, 140),
    ],
)
def test_two_lines_by_hand(attributes, imported):
    assert gl.DispatchLayer(twin(**attributes))({}).cost.item() == cost(imported)


@pytest.mark.parametrize("seed", range(6))
def test_no_outage_overloads_a_line_and_no_limit_is_held_needlessly(seed):
    grid = awkward(seed)
    sizes = resized(grid, seed, (2,)).detach()
    result = dispatch(grid, 3, {"lines": sizes})
    found = [loadings(result, item, sizes[item].numpy()) for item in range(2)]
    assert np.max(found) == approx(1, abs=1e-5)
    # A limit with a price is a real one, at its edge, so the dispatch is the cheapest secure one.
    binding = gl.binding_outages(result)
    assert len(binding) > 2
    for row in binding.itertuples():
        pair = tuple(grid.lines.index([row.outage, row.line]))
        assert found[row.scenario][pair] == approx(1, abs=1e-4)


@pytest.mark.parametrize("block", [factors.BLOCK, 40])
@pytest.mark.parametrize("seed", range(3))
def test_the_check_of_an_insecure_dispatch_equals_the_power_flows(seed, block, monkeypatch):
    for module in (factors, screening):
        monkeypatch.setattr(module, "BLOCK", block)
    monkeypatch.setattr(factors, "_DENSE", block // 10)  # as on a grid of thousands of buses
    grid = awkward(seed).update("lines", contingency=False)
    result = dispatch(grid, 3)
    found, table = np.array([loadings(result, item) for item in range(2)]), gl.check_outages(result)
    assert table["loading"].to_numpy() == approx(found.max(axis=(0, 1)), abs=1e-6)
    assert table["loading"].max() > 1.1 and table.index[table["splits"]].tolist() == ["spur"]
    for line, row in enumerate(table.itertuples()):
        if row.Index != "endless":
            (lost,) = grid.lines.index([row.outage])
            assert found[row.scenario, lost, line] == approx(row.loading, abs=1e-6)
            assert row.flow / row.limit == approx(row.loading)
    some = gl.check_outages(result, ["3", "coupler"])["loading"].to_numpy()
    assert some == approx(found[:, [3, 8]].max(axis=(0, 1)), abs=1e-6)


@pytest.mark.parametrize("seed", range(4))
def test_gradients_match_finite_differences(seed):
    grid = awkward(seed)
    layer, batch = gl.DispatchLayer(grid, 3), gl.ScenarioDataset(grid, 3).batch()
    sizes = resized(grid, seed, (2,) * (seed % 2))
    rng = np.random.default_rng(seed)
    weights = torch.tensor(rng.uniform(0, 1, len(grid.buses)))

    def outputs(lines):
        result = layer(batch, {"lines": lines})
        parts = result.cost, result.emissions, result.price @ weights
        return torch.stack([part.sum() for part in parts])

    direction = torch.tensor(rng.normal(size=sizes.shape)) * sizes.isfinite()
    slopes = torch.autograd.functional.jacobian(outputs, sizes) * direction
    with torch.no_grad():
        up, down = (outputs(sizes + step * direction) for step in (1e-3, -1e-3))
    assert values(slopes.flatten(1).sum(1)) == approx(values((up - down) / 2e-3), rel=1e-4)


def test_a_growing_line_changes_the_outage_factors_by_hand():
    # After losing a, the town's import splits between b and c as their susceptances do.
    grid = twin(contingency=[True, False]).add(
        gl.Lines("c", bus0="west", bus1="east", susceptance=100, capacity=90)
    )
    sizes = torch.tensor([100.0, 100, 90], dtype=torch.float64, requires_grad=True)
    result = gl.DispatchLayer(grid)({}, {"lines": sizes})
    result.cost.backward()
    assert result.cost.item() == cost(110)
    assert values(sizes.grad) == approx([0, -30, -30 / 9], abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("key", ["emergency_rating", "outage_size", "susceptance", "phase_shift"])
def test_attributes_of_lines_as_inputs(key):
    grid = awkward(1).update("lines", phase_shift=1e-3, emergency_rating=0.9)
    own, batch = getattr(grid.lines, key), gl.ScenarioDataset(grid, 6)[0]
    layer, rng = gl.DispatchLayer(grid, 6, inputs=[f"line_{key}"]), np.random.default_rng(0)
    value = own * rng.uniform(0.9, 0.99, own.shape)

    def total(given):
        result = layer(batch | {f"line_{key}": given})
        return result.cost + 30 * result.emissions

    leaf = torch.tensor(value, requires_grad=True)
    found, built = total(leaf), dispatch(grid.update("lines", **{key: value}), 6)
    assert found.item() == approx((built.cost + 30 * built.emissions).item(), rel=1e-6)
    found.backward()
    direction = np.where(np.isfinite(value), value, 0) * rng.uniform(0.5, 1, value.shape)
    up, down = (total(value + step * direction).item() for step in (1e-4, -1e-4))
    slope = (leaf.grad.numpy() * direction).sum()
    assert slope == approx((up - down) / 2e-4, rel=1e-4) and abs(slope) > 0.1


def test_each_scenario_can_have_its_own_outages_and_lines():
    grid = twin(capacity=[100, 60], contingency=False)
    layer = gl.DispatchLayer(grid, inputs=["line_contingency", "line_active"])
    batch = {
        "line_contingency": [[0, 0], [1, 0], [0, 1], [1, 1]],
        "line_active": [[1, 1], [1, 1], [1, 1], [1, 0]],
    }
    assert values(layer(batch).cost) == [cost(150), cost(60), cost(100), cost(100)]


def test_outages_that_split_the_grid_are_named_once_and_follow_what_is_built():
    grid = twin(capacity=[140, 0], extendable=[False, True]).add(
        gl.Buses("farm"), gl.Lines("spur", bus0="east", bus1="farm", susceptance=10, capacity=9)
    )
    layer = gl.DispatchLayer(grid.update("lines", contingency=True))
    with pytest.warns(gl.GridWarning, match="left out: 'a', 'spur'\\.") as caught:
        costs = [layer({}, {"lines": [140, b, 9]}).cost.item() for b in (0, 60, 0, 1e-3)]
    assert len(caught) == 1 and costs[:3] == [cost(140), cost(60), cost(140)]
    assert costs[3] == approx(2000 + 5000 + 50 * 500 - 2000, rel=1e-4)  # Gas runs out at 100 MW.
    mixed = layer({}, {"lines": [[140, 60, 9], [140, 0, 9], [0, 120, 9]]})
    assert values(mixed.cost) == [cost(60), cost(140), cost(120)]


def test_a_sliver_beside_a_line_leaves_no_rounding_in_the_factors():
    grid = twin(capacity=[100, 1e-11], emergency_rating=[NAN, 1e5]).replace(shed_cost=50.0)
    # Everything moves to the sliver, whose limit is 1e5 times the least capacity of 1e-4 MW.
    assert gl.DispatchLayer(grid)({}).flow.sum().item() == approx(10, rel=1e-5)


def test_a_scenario_with_no_secure_dispatch_is_explained_or_masked():
    grid = twin().replace(shed_cost=None)
    batch = {"demand": torch.tensor([[150.0], [230.0]])}
    with pytest.raises(gl.DispatchError, match=r"scenario 1 .*after the outage of line"):
        gl.DispatchLayer(grid.update("lines", outage_size=100))(batch)
    masked = gl.DispatchLayer(grid, on_failure="mask")(batch)
    assert values(masked.cost) == [cost(100), 0] and masked.solved.tolist() == [True, False]


def test_shadow_prices_by_hand_with_unequal_hours():
    grid = twin(contingency=[True, False], bus0="east", bus1="west")
    grid = grid.replace(snapshots=gl.Snapshots(["night", "day", "eve"], weight=[1, 5, 2]))
    result = dispatch(grid.update("loads", demand=[[90], [150], [220]]), 3)
    table = gl.binding_outages(result.to(torch.float32))
    assert table.drop(columns="shadow_price").values.tolist() == [
        [0, name, "a", "b", 100, -1] for name in ("day", "eve")
    ]
    assert table["shadow_price"].tolist() == approx([30, 480], rel=1e-4)
    assert gl.binding_outages(gl.DispatchLayer(twin(capacity=[200, 200]))({})).empty


def test_the_tables_refuse_what_they_cannot_answer():
    plain = gl.DispatchLayer(two_buses())({})
    alone = gl.DispatchLayer(two_buses(lines=None))({})
    for call, words in (
        (lambda: gl.binding_outages(plain), "contingency=True"),
        (lambda: gl.check_outages(two_buses()), "expected a Dispatch"),
        (lambda: gl.check_outages(plain, "tie2"), "tie2"),
        (lambda: gl.check_outages(plain, [True, False]), "mask of 2"),
        (lambda: gl.check_outages(plain, 3), "names of lines"),
        (lambda: gl.check_outages(alone), "no lines"),
    ):
        with pytest.raises(gl.GridError, match=words):
            call()


@pytest.mark.parametrize("solver", ["torch", "piqp", "diffcp"])
def test_other_solvers(solver):
    sizes = torch.tensor([100.0, 60], requires_grad=True)
    result = gl.DispatchLayer(twin(), solver=solver)({}, {"lines": sizes})
    result.cost.backward()
    assert result.cost.item() == approx(5700, rel=1e-5)
    assert values(sizes.grad) == approx([0, -30], abs=1e-2)


@pytest.mark.slow
def test_torch_func_on_a_layer_that_has_yet_to_find_its_limits():
    grid = awkward(2)
    batch, sizes = gl.ScenarioDataset(grid, 2).batch(), resized(grid, 0, (3,))

    def emissions():
        layer = gl.DispatchLayer(grid, 2)
        return lambda lines: layer(batch, {"lines": lines}).emissions.sum()

    plain = emissions()
    (expected,) = torch.autograd.grad(sum(map(plain, sizes)), sizes)
    close = {"rtol": 1e-4, "atol": 1e-4}
    assert_close(torch.func.vmap(torch.func.grad(emissions()))(sizes), expected, **close)
    assert_close(torch.func.jacfwd(emissions())(sizes[0]), expected[0], **close)


@pytest.mark.slow
def test_warm_starts_pickles_threads_and_a_fresh_start():
    grid = awkward(3)
    scenarios, layer = gl.ScenarioDataset(grid), gl.DispatchLayer(grid)
    first = layer(scenarios.batch())
    again = layer(scenarios.batch())
    assert layer.statistics.warm_starts == 6
    assert_close(again.cost, first.cost)
    torch.save([layer, first], file := io.BytesIO())
    loaded, saved = torch.load(io.BytesIO(file.getvalue()), weights_only=False)
    for twin_layer in (loaded, copy.deepcopy(layer)):
        assert_close(twin_layer(scenarios.batch()).cost, first.cost)
        assert twin_layer.statistics.scenarios == 6  # Its limits came with it.
    assert gl.binding_outages(saved).equals(gl.binding_outages(first))

    layer(scenarios.batch(), {"lines": resized(grid, 0) * 1.5})
    layer.reset_warm_starts()
    assert torch.equal(layer(scenarios.batch()).flow, first.flow)
    shared = gl.DispatchLayer(grid)
    with ThreadPoolExecutor(3) as pool:
        costs = list(pool.map(lambda row: shared(scenarios[row]).cost, range(6)))
    assert_close(torch.stack(costs), first.cost)


def secured_by_pypsa(n, grid):
    """PyPSA's cost in $/h, with the outages that the secure grid does not leave out."""
    lines, names = grid.lines, []
    splits = gl.check_outages(pypsa_helpers.dispatch(grid))["splits"].to_numpy()
    for kind, mask in (("Line", ~lines.transformer), ("Transformer", lines.transformer)):
        listed = (lines.contingency & lines.active & ~splits)[mask]
        names += [(kind, name) for name in n.c[kind].static.index[listed]]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        status = pypsa_helpers.fix_and_shed(n).optimize.optimize_security_constrained(
            branch_outages=pd.MultiIndex.from_tuples(names),
            model_kwargs={"include_objective_constant": False},
            log_to_console=False,
        )
    assert status == ("ok", "optimal")
    return n.objective / n.snapshot_weightings.objective.sum()


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_random_networks_match_pypsa(seed):
    n = pypsa_helpers.random_network(seed)
    for kind in ("Line", "Transformer"):  # PyPSA's outage factors fail on inactive branches.
        n.remove(kind, n.c[kind].static.query("not active").index)
    grid = gl.read(n)
    secure = grid.update("lines", contingency=True)
    ours = pypsa_helpers.dispatch(secure).cost.item()
    assert ours > 1.001 * pypsa_helpers.dispatch(grid).cost.item()
    assert ours == approx(secured_by_pypsa(n, secure), rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "hours", "every"),
    [("rts-gmlc.nc", [4400, 5500, 8000], 1), ("scigrid-de.nc", [3, 18], 9)],
)
def test_real_networks_match_pypsa(data, name, hours, every):
    n = pypsa_helpers.pypsa.Network(data / name)
    n.remove("StorageUnit", n.storage_units.index)
    n.set_snapshots(n.snapshots[hours])
    grid = gl.read(n)
    grid = grid.update("lines", contingency=np.arange(len(grid.lines)) % every == 0)
    ours = pypsa_helpers.dispatch(grid).cost.item()
    assert ours == approx(secured_by_pypsa(n, grid), rel=1e-5)


@pytest.mark.slow
def test_rts_hours(rts):
    grid = rts.update("storage_units", active=False).update("lines", contingency=True)
    with pytest.warns(gl.GridWarning, match="left out: 'B11', 'C11'\\."):
        result = gl.DispatchLayer(grid)(gl.ScenarioDataset(grid).batch(RTS_HOURS))
    assert gl.CostLoss()(result).item() == approx(287_522.52, rel=1e-6)
    assert len(result.outage_pairs) < 100 and loadings(result, 20).max() == approx(1, abs=1e-6)
