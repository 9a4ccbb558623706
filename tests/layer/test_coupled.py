"""Ports, limits on energy, investment periods and outcomes, against calculations by hand."""

import dataclasses
import pickle

import numpy as np
import pytest
import torch
from pytest import approx

import gridlayers as gl
from tests.layer.coupled import pathway, run, town, weather

pytestmark = pytest.mark.filterwarnings("ignore:.*cannot carry energy")
COST, EMISSIONS = gl.CostLoss(), gl.EmissionsLoss()


def test_a_link_feeds_all_its_ports():
    result = run(town())
    assert result.link_flow.flatten().tolist() == approx([100, 25], rel=1e-5)
    assert (result.cost.item(), result.emissions.item()) == approx((2500, 25), rel=1e-5)
    # Heat costs 20 / 0.8, and power what is left of its gas.
    assert result.price.flatten()[:2].tolist() == approx([25, 25], rel=1e-3)
    halved = town().update("links", "boiler", intake=2, efficiency=1.6)
    assert run(halved).link_flow[0, 0, 1].item() == approx(12.5, rel=1e-5)
    with pytest.raises(gl.GridError, match="port 'p': link is 'pump', and there is no such link"):
        town().add(gl.Ports("p", link="pump", bus="heat"))


def test_the_default_price_of_shedding_is_not_put_on_co2():
    def greenhouse(**options):
        grid = town(**options).add(gl.Loads("greenhouse", bus="air", demand=100))
        return run(
            grid.update("generators", "well", marginal_cost=200)
            .update("links", "boiler", capacity=900)
            .add(gl.Generators("vent", bus="heat", capacity=900, min_output=-1, availability=0))
        )

    assert greenhouse().shed[0, 0, 2].item() == approx(0, abs=1e-6)
    assert greenhouse(shed_cost=500).shed[0, 0, 2].item() > 50


def two_plants():
    plants = gl.Generators(
        ["coal", "gas"], bus="a", capacity=200, marginal_cost=[20, 50], emission_rate=[1, 0.4]
    )
    steps = gl.Snapshots(range(2), weight=[1, 3])
    return gl.Grid(
        ["a"], generators=plants, loads=gl.Loads("d", bus="a", demand=100), snapshots=steps
    )


@pytest.mark.parametrize("periods", [1, 2])
@pytest.mark.parametrize(
    ("limited", "label", "price"),
    [
        (lambda g: g.update("generators", "coal", max_energy=100), "coal max_energy", 30),
        (lambda g: g.update("generators", "gas", min_energy=300), "gas min_energy", 30),
        (lambda g: g.add(gl.EnergyLimit("x", "emissions", maximum=220)), "x max", 50),
        (lambda g: g.add(gl.EnergyLimit("x", {"generators": [0, 2]}, minimum=600)), "x min", 15),
    ],
)
def test_a_limit_on_energy_and_its_price(limited, label, price, periods):
    """Each leaves coal a quarter of the 400 MWh, and windows their share of that."""
    result = run(limited(two_plants()), periods)
    assert COST(result).item() == approx(25 * 20 + 75 * 50, rel=1e-5)
    assert result.to_pandas()["limits"][label].to_numpy() == approx(price, rel=1e-3)


def test_an_equality_with_weights_that_vary_and_a_stock():
    weights = {"generators": {"coal": [4, 1]}, "stores": {"pile": 1}}
    grid = two_plants().add(
        gl.Stores("pile", bus="a", capacity=50, initial_state=50),
        gl.EnergyLimit("dust", weights, minimum=200, maximum=200),
    )
    # The pile saves 50 $ for each of the 3 hours that a unit of it counts for; coal saves 30.
    result = run(pickle.loads(pickle.dumps(grid)))
    assert result.generation[0, :, 0].tolist() == approx([0, 50], abs=1e-3)
    assert result.cost.item() == approx((100 * 50 + 3 * 50 * 20) / 4, rel=1e-5)
    assert grid.fingerprint != grid.replace(energy_limits=()).fingerprint
    with pytest.raises(gl.DispatchError, match="the limit 'much' cannot be met"):
        run(two_plants().add(gl.EnergyLimit("much", "emissions", minimum=1e4)))
    with pytest.raises(gl.DispatchError, match="generator 'gas' cannot keep to its min_energy"):
        run(two_plants().update("generators", "gas", min_energy=1e4))


@pytest.mark.parametrize("periods", [1, 2, 4])
def test_periods_count_by_their_weight_in_any_windows(periods):
    grid = pathway().update("generators", "coal", fixed_cost=30)
    result = run(grid, periods, {"generators": [150, 150, 10, 20]})
    assert COST(result).item() == approx((10 * (90 * 20 + 30) + 5 * 70 * 45) / 15, rel=1e-5)
    assert EMISSIONS(result).item() == approx((10 * 90 + 5 * 70 * 0.4) / 15, rel=1e-5)
    assert result.price.flatten().tolist() == approx([20, 20, 45, 45], rel=1e-3)
    assert -gl.ProfitLoss(["late", "coal"])(result).item() == approx(
        (5 * 20 * 45 - 300) / 15, rel=1e-3
    )


@pytest.mark.parametrize("periods", [2, 4])
def test_a_cap_holds_in_its_own_period(periods):
    cap = gl.EnergyLimit("co2", "emissions", maximum=70 * 2 * 10, investment_period=2030)
    result = run(pathway().add(cap), periods)
    assert result.generation.reshape(2, 2, 4).mean(1)[:, 0].tolist() == approx([50, 0], abs=1e-3)
    assert result.duals["limit_co2_max"][0].item() == approx(25 / 0.6, rel=1e-3)


@pytest.mark.parametrize(
    ("options", "saved"),
    [
        ({"cyclic": True}, 40 * (5 * 45 - 10 * 20)),
        ({"cyclic": True, "per_investment_period": True}, 0),
        ({"cyclic": True, "build_year": 2040}, 0),
        ({"initial_state": 10}, 10 * 5 * 45 + 30 * (5 * 45 - 10 * 20)),
        ({"initial_state": 10, "per_investment_period": True}, 10 * (10 * 20 + 5 * 45)),
        ({"initial_state": 10, "build_year": 2035}, 10 * 5 * 45),
        ({"initial_state": 10, "build_year": 2020, "lifetime": 20}, 10 * 10 * 20),
    ],
)
def test_storage_across_periods(options, saved):
    grid = pathway().add(gl.Stores("tank", bus="a", capacity=40, **options))
    assert run(grid).cost.item() == approx(run(pathway()).cost.item() - saved / 30, rel=1e-6)


def test_ramps_lapse_and_lines_come_between_periods():
    grid = (
        pathway()
        .update("generators", "gas", ramp_up=0.01)
        .add(
            gl.Buses("b"),
            gl.Generators("dam", bus="b", capacity=30, marginal_cost=5),
            gl.Lines("tie", bus0="b", bus1="a", susceptance=100, capacity=20, build_year=2040),
        )
    )
    result = run(grid)
    assert result.flow.flatten().tolist() == approx([0, 0, 20, 20], abs=1e-4)
    assert result.generation[0, :, 1].tolist() == approx([0, 0, 80, 80], abs=1e-3)
    assert result.angle[0, :, 1].tolist() == approx([0, 0, 0.2, 0.2], abs=1e-6)


@pytest.mark.parametrize("periods", [1, 2])
def test_outcomes_count_by_their_probability(periods):
    assert COST(run(weather(), periods)).item() == approx(0.8 * 2000 + 0.2 * 12000, rel=1e-5)
    capped = run(weather(emissions_cap=60), periods)  # in each outcome
    assert capped.emissions.numpy() == approx(30, rel=1e-5)
    cold = weather().add(gl.EnergyLimit("co2", "emissions", maximum=60, outcome="cold"))
    assert EMISSIONS(run(cold, periods)).item() == approx(0.8 * 50 + 0.2 * 30, rel=1e-5)


def changed(grid, **columns):
    return grid.replace(snapshots=dataclasses.replace(grid.snapshots, **columns))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: gl.ScenarioDataset(pathway(), 3), "divide the 2 snapshots of the investment"),
        (lambda: gl.DispatchLayer(weather(), 4), "divide the 2 snapshots of each outcome"),
        (lambda: changed(pathway(), investment_period=[2040, 2040, 2030, 2030]), "goes back"),
        (lambda: changed(pathway(), years=[1, 2, 3, 3]), "'2030 night': years is 2.0, but 1.0"),
        (lambda: changed(weather(), outcome=list("abab")), "must come together"),
        (lambda: changed(weather(), weight=[1, 1, 1, 2]), "weight is 2.0, but 1.0 in the first"),
        (lambda: changed(weather(), years=5), "years needs an investment_period"),
        (lambda: pathway(emissions_cap=5), "state emissions_cap as gl.EnergyLimit"),
        (lambda: weather(risk_preference=(1, 0.5)), "risk_preference is"),
        (
            lambda: pathway().add(gl.EnergyLimit("x", "emissions", maximum=1, investment_period=7)),
            "no snapshot has",
        ),
        (lambda: town().add(gl.EnergyLimit("x", {"lines": 1}, maximum=1)), "keys are among"),
        (
            lambda: town().add(gl.EnergyLimit("x", {"links": {"chp": [1, 2]}}, maximum=1)),
            "'chp' must",
        ),
        (
            lambda: gl.DispatchLayer(
                pathway(), 4, devices=[lambda m: m.capacity("generators", "late")]
            ),
            "part of a scenario",
        ),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(gl.GridError, match=message):
        call()


def everything():
    """The town over two periods, with new assets of each kind and limits that bind."""
    steps = gl.Snapshots(range(4), investment_period=[1, 1, 2, 2], investment_weight=[3, 3, 2, 2])
    # Round numbers would put the solution on a kink.
    demand = [[41.3, 63], [55, 47], [62, 81], [37, 58]]
    grid = town(snapshots=steps).update("loads", demand=demand)
    grid = grid.update("generators", quadratic_cost=[0.02, 0.3], max_energy=[np.inf, 30])
    return (
        grid.update("links", capacity=[110, 100], efficiency=[0.4, 0.87])
        .add(
            gl.Links(
                "pump",
                bus0="power",
                bus1="heat",
                intake=0.5,
                efficiency=[1.9, 2.3, 1.7, 2.6],
                build_year=2,
            ),
            gl.Links("cell", bus0="gas", bus1="power", efficiency=0.6),
            gl.Ports(
                ["pump air", "cell heat"],
                link=["pump", "cell"],
                bus=["air", "heat"],
                efficiency=[-0.1, 0.2],
            ),
            gl.Generators("wind", bus="power", availability=[0.3, 0.9, 0.5, 0.2], lifetime=2),
            gl.StorageUnits("battery", bus="power", cyclic=True, per_investment_period=True),
            gl.Stores("pit", bus="heat", cyclic=True, standing_loss=0.02),
            gl.EnergyLimit("co2", "emissions", maximum=101.37),
        )
        .update("stores", "sky", initial_state=100)
    )


NEW = [("links", 2), ("links", 3), ("generators", 2), ("storage_units", 0), ("stores", 1)]


@pytest.mark.parametrize("size", [0.0, 1.9])
def test_gradients_of_new_assets_match_finite_differences(size):
    """At zero, one asset is tried at a time, and against a one-sided difference."""
    grid = everything()
    layer, batch = gl.DispatchLayer(grid, 4), gl.ScenarioDataset(grid, 4)[0]

    def loss(kind, row, value):
        sizes = torch.tensor(grid.assets[kind].start).index_put((torch.tensor(row),), value)
        result = layer(batch, {kind: sizes})
        return result.cost + 3 * result.generation[:, 1].sum()

    for kind, row in NEW:
        leaf = torch.tensor(size, dtype=torch.float64, requires_grad=True)
        loss(kind, row, leaf).backward()
        up, down = (
            loss(kind, row, leaf.detach() + h) for h in (2e-3, 1e-3 if size == 0 else -2e-3)
        )
        slope = (up - down).item() / (1e-3 if size == 0 else 4e-3)
        assert leaf.grad.item() == approx(slope, rel=2e-3) and abs(slope) > 1e-2, (kind, row)


@pytest.mark.parametrize("key", ["port_efficiency", "link_intake", "limit_max", "max_energy"])
def test_gradients_of_new_inputs_match_finite_differences(key):
    grid = everything().update("generators", "import", max_energy=20)
    layer, batch = gl.DispatchLayer(grid, 4, inputs=[key]), gl.ScenarioDataset(grid, 4)[0]
    value = layer(batch).inputs[key][0]
    direction = value.nan_to_num(posinf=0.0) * torch.linspace(0.5, 1, len(value))
    leaf = value.clone().requires_grad_()
    layer(batch | {key: leaf}).cost.backward()
    up, down = (layer(batch | {key: value + h * direction}).cost for h in (1e-4, -1e-4))
    slope = (up - down).item() / 2e-4
    assert (leaf.grad @ direction).item() == approx(slope, rel=2e-3) and abs(slope) > 1
