import copy
import json
import pickle

import numpy as np
import pytest
import torch

import gridlayers as gl
from benchmarks.expansion_layer import Study
from tests.expansion.random_problems import random_case

pytestmark = pytest.mark.filterwarnings("ignore::gridlayers.GridWarning")


def tensor(values, dtype=torch.float64):
    return torch.tensor(values, dtype=dtype, requires_grad=True)


def screening(**options):
    """Base load pays above one hour in two, so it is built to 60 MW and the peaker to 40."""
    plants = gl.Generators(
        ["base", "peak"],
        bus="a",
        marginal_cost=[10, 60],
        emission_rate=[1.0, 0.5],
        extendable=True,
        capital_cost=[90, 20],
    )
    return gl.Grid(
        ["a"],
        snapshots=gl.Snapshots(range(2)),
        generators=plants,
        loads=gl.Loads("town", bus="a", demand=[[60], [100]]),
        **{"shed_cost": None} | options,
    )


def test_the_screening_curve_by_hand():
    grid, cost = screening(), tensor([90.0, 20.0])
    batch = gl.ScenarioDataset(grid).batch()
    demand = batch["demand"].requires_grad_()
    built = gl.ExpansionLayer(grid)(batch, capital_cost={"generators": cost})
    assert built.capacities["generators"].tolist() == pytest.approx([60, 40], rel=1e-6)
    assert built.objective.item() == pytest.approx(45 * 60 + 10 * 40 + 600 + 1200)
    assert built.bound.item() == pytest.approx(4900) and built.bound <= 4900
    assert built.long_run_prices.flatten().tolist() == pytest.approx([30, 80])
    assert built.dispatch.cost.tolist() == pytest.approx([600, 3000])
    built.objective.backward()
    assert cost.grad.tolist() == pytest.approx([30, 20])
    assert demand.grad.flatten().tolist() == pytest.approx([15, 40])
    dispatch = gl.DispatchLayer(grid)(batch, built.capacities)
    assert dispatch.cost.tolist() == pytest.approx([600, 3000], rel=1e-5)


class Experiment:
    """A random problem as a function of everything that the layer can differentiate in."""

    def __init__(self, seed, *features, **options):
        self.case = case = random_case(seed, *features)
        grid, self.random = case.grid, np.random.default_rng(seed)
        inputs = ["link_efficiency"] * (len(grid.links) > 0) + ["limit_max"] * len(grid.limits[:1])
        self.layer = gl.ExpansionLayer(grid, case.scenarios.periods, inputs=inputs, **options)
        self.batch, plants = case.scenarios.batch(), grid.generators
        self.values = {k: self.batch[k] for k in ("demand", "availability", "marginal_cost")}
        self.values |= {
            "weight": self.batch["weight"],
            "capital_cost": torch.tensor(plants.capital_cost),
            "min_capacity": torch.tensor(plants.lower + 0.5),
            "max_capacity": torch.tensor(plants.upper),
        }
        if "must_run" in features:  # The waste plant cannot be built at all.
            self.values["min_capacity"] = torch.tensor(plants.lower)
        if len(grid.links):
            self.values["link_efficiency"] = torch.tensor(grid.links.efficiency)
        if grid.limits:
            self.values["limit_max"] = torch.tensor([each.maximum for each in grid.energy_limits])
            self.values["sites max"] = torch.tensor(grid.limits[0].maximum / 4)
            self.values["reserve min"] = torch.tensor(grid.limits[1].minimum)
        self.values = {key: value.double() for key, value in self.values.items()}

    def __call__(self, values):
        values = dict(values)
        keys = "capital_cost", "min_capacity", "max_capacity"
        terms = {key: {"generators": values.pop(key)} for key in keys}
        limits = {key: values.pop(key) for key in list(values) if " " in key}
        return self.layer(self.batch | values, limits=limits, **terms)

    def compare(self, measure, step, tolerance):
        """The gradient of ``measure`` beside central differences, along a direction in each."""
        leaves = {key: value.clone().requires_grad_() for key, value in self.values.items()}
        result = measure(self(leaves))
        result.backward()
        for key, leaf in leaves.items():
            shares = torch.tensor(self.random.uniform(0.2, 1, leaf.shape))
            change = step * leaf.detach().nan_to_num(posinf=0.0) * shares
            up, down = (measure(self(leaves | {key: leaf + s * change})) for s in (1, -1))
            exact, error = (leaf.grad * change).sum(), tolerance * step * abs(result.item())
            assert (up - down).item() / 2 == pytest.approx(exact.item(), tolerance, error), key


MIXES = [("seasonal", "limits"), ("periods", "no_shedding"), ("must_run", "free_lines")]
CASES = [
    pytest.param(seed, MIXES[seed % 3], marks=[pytest.mark.slow] * (seed > 0)) for seed in range(9)
]


@pytest.mark.parametrize(("seed", "features"), CASES)
def test_the_objective_and_its_gradient(seed, features):
    experiment = Experiment(seed, *features)
    case = experiment.case
    built = experiment.layer(experiment.batch)
    assert built.objective.item() == pytest.approx(case.optimum, rel=1e-6)
    assert case.optimum * (1 - 1e-6) <= built.bound <= case.optimum * (1 + 1e-9)
    judged = case.plan(start=built.capacities, steps=0)
    assert judged.objective == pytest.approx(case.optimum, rel=1e-5)
    experiment.compare(lambda built: built.objective, 1e-4, 1e-3)


@pytest.mark.parametrize(("seed", "features"), CASES)
def test_the_capacities_have_the_derivatives_of_the_smoothed_problem(seed, features):
    def measure(built):
        sizes = torch.cat([*built.smoothed_capacities.values()])
        return sizes @ torch.linspace(1, 2, len(sizes), dtype=torch.float64)

    Experiment(seed, *features).compare(measure, 1e-5, 1e-4)


def test_a_tie_that_moves_the_plan_leaves_the_smoothed_problem_as_it_is():
    twins = screening().update("generators", marginal_cost=10, capital_cost=20)
    layer, batch = gl.ExpansionLayer(twins), gl.ScenarioDataset(twins).batch()
    costs = [tensor([20 + change, 20.0]) for change in (0, 2e-3, -2e-3)]
    here, up, down = (layer(batch, capital_cost={"generators": cost}) for cost in costs)
    assert down.capacities["generators"][0] - up.capacities["generators"][0] > 99
    here.capacities["generators"][0].backward()
    change = up.smoothed_capacities["generators"] - down.smoothed_capacities["generators"]
    assert (change / 4e-3).tolist() == pytest.approx(costs[0].grad.tolist(), rel=1e-3)


def test_with_quadratic_costs_and_little_smoothing_all_derivatives_are_the_true_ones():
    grid = screening(emissions_cap=125).update("generators", quadratic_cost=[0.3, 0.2])
    layer = gl.ExpansionLayer(grid, 2, inputs=["emissions_cap"], smoothing=1e-7)

    def results(demand, cost, cap):
        built = layer({"demand": demand, "emissions_cap": cap}, capital_cost={"generators": cost})
        dispatch, price = built.dispatch, built.limit_prices["emissions_cap"]
        return built.capacities["generators"], dispatch.price, dispatch.cost, price

    given = tensor([[60.0], [100.0]]), tensor([40.0, 20.0]), tensor(115.0)
    assert results(*given)[-1] > 1
    assert torch.autograd.gradcheck(results, given, eps=0.05, atol=2e-3, rtol=2e-3)


def test_a_budget_depends_on_the_capital_costs_of_the_call():
    grid = screening().add(gl.CapacityLimit("budget", "capital_cost", maximum=4100))
    cost, budget = tensor([90.0, 20.0]), tensor(4100.0)
    terms = {"capital_cost": {"generators": cost}, "limits": {"budget max": budget}}
    built = gl.ExpansionLayer(grid, smoothing=1e-6)(gl.ScenarioDataset(grid).batch(), **terms)
    base = built.capacities["generators"][0]  # (budget - 100 peak) / (base - peak)
    assert base.item() == pytest.approx(30)
    assert built.limit_prices["budget max"].item() == pytest.approx(15 / 70)
    base.backward()
    assert budget.grad.item() == pytest.approx(1 / 70, rel=1e-3)
    assert cost.grad.tolist() == pytest.approx([-30 / 70, -70 / 70], rel=1e-3)


def test_a_price_on_emissions_changes_the_build_and_is_reported_apart():
    grid, price = screening(), tensor(40.0)  # Base load then saves 30 $/MWh, and costs 35 more.
    batch = gl.ScenarioDataset(grid).batch() | {"emissions_price": price}
    built = gl.ExpansionLayer(grid, inputs=["emissions_price"])(batch)
    assert built.capacities["generators"].tolist() == pytest.approx([0, 100], abs=1e-4)
    assert built.objective.item() == pytest.approx(10 * 100 + 80 * 80)
    assert built.dispatch.cost.mean().item() == pytest.approx(60 * 80)
    assert built.dispatch.emissions_payment.mean().item() == pytest.approx(40 * 40)
    built.objective.backward()
    assert price.grad.item() == pytest.approx(40)


def test_several_problems_in_one_call_are_those_of_several_calls():
    grid = screening()
    layer, batch = gl.ExpansionLayer(grid), gl.ScenarioDataset(grid).batch()
    batches, costs = (
        [batch, batch | {"demand": 2 * batch["demand"]}],
        tensor([[90.0, 20], [200, 20]]),
    )
    built = layer(batches, capital_cost={"generators": costs})
    assert built.capacities["generators"].tolist() == [
        pytest.approx(sizes, abs=1e-4) for sizes in ([60, 40], [0, 200])
    ]
    assert built.long_run_prices.shape == (2, 2, 1, 1) and len(built.dispatch) == 2
    built.objective[1].backward()
    assert costs.grad.flatten().tolist() == pytest.approx([0, 0, 0, 100], abs=1e-4)
    with pytest.raises(gl.GridError, match=r"capital_cost\['generators'\] has 2 .* has 3"):
        layer([batch] * 3, capital_cost={"generators": costs})


def test_a_second_call_starts_from_the_first():
    experiment = Experiment(0, "seasonal")
    layer, values = experiment.layer, experiment.values
    experiment(values)
    cold, changed = layer.statistics.iterations, values | {"demand": 1.01 * values["demand"]}
    warm = experiment(changed).objective
    assert layer.statistics.warm_starts and layer.statistics.iterations - cold < 0.8 * cold
    layer.reset_warm_starts()
    assert experiment(changed).objective.item() == pytest.approx(warm.item(), rel=1e-7)


def test_dtypes_no_grad_and_copies():
    grid = screening()
    layer, cost = gl.ExpansionLayer(grid, 2), tensor([90.0, 20.0], torch.float32)
    built = layer({"demand": torch.tensor([[60.0], [100.0]])}, capital_cost={"generators": cost})
    results = built.objective, built.capacities["generators"], built.dispatch.generation
    assert {each.dtype for each in results} == {torch.float32}
    built.capacities["generators"][0].backward()
    assert cost.grad.dtype == torch.float32 and cost.grad[0] < 0 < cost.grad[1]
    batch = gl.ScenarioDataset(grid, 2).batch()
    for context in torch.no_grad, torch.inference_mode:
        with context():
            built = layer(batch, capital_cost={"generators": cost})
        assert not built.objective.requires_grad and built.smoothed_capacities is None
    for other in pickle.loads(pickle.dumps(layer)), copy.deepcopy(layer):
        assert other(batch).objective.item() == pytest.approx(4900)


def test_a_batch_may_change_between_the_passes():
    grid = screening()
    batch = gl.ScenarioDataset(grid).batch()
    weight = batch["weight"].requires_grad_()
    built = gl.ExpansionLayer(grid)(batch)
    batch["marginal_cost"].zero_()
    built.objective.backward()
    assert weight.grad.tolist() == pytest.approx([300, 1500])


def test_a_problem_with_no_solution_is_refused_or_masked():
    grid = screening()
    batch, most = gl.ScenarioDataset(grid).batch(), tensor([[30.0, 30.0], [50.0, 90.0]])
    with pytest.raises(gl.DispatchError, match="max_capacity of generator"):
        gl.ExpansionLayer(grid)(batch, max_capacity={"generators": most})
    layer = gl.ExpansionLayer(grid, on_failure="mask")
    built = layer(batch, max_capacity={"generators": most})
    assert built.status.tolist() == [gl.Status.INFEASIBLE, gl.Status.SOLVED]
    assert not built.capacities["generators"][0].any() and not built.long_run_prices[0].any()
    built.objective.sum().backward()
    assert most.grad.flatten().tolist() == pytest.approx([0, 0, -15, 0], abs=1e-4)
    endless = layer(batch, capital_cost={"generators": [-1.0, 20.0]})
    invalid = layer(batch | {"demand": torch.tensor([[60.0], [torch.nan]])})
    assert endless.status == invalid.status == gl.Status.FAILED


@pytest.mark.parametrize(
    ("terms", "words"),
    [
        ({"capital_cost": [1, 2]}, "must be a dict by kind"),
        ({"capital_cost": {"plants": [1, 2]}}, "has 'plants'"),
        ({"capital_cost": {"generators": [1, 2, 3]}}, r"has shape \[3\]"),
        ({"capital_cost": {"generators": [1, np.nan]}}, "'peak'.* must be a number"),
        ({"min_capacity": {"generators": [-1, 0]}}, "'base'.* at least 0"),
        ({"min_capacity": {"generators": [9, 0]}, "max_capacity": {"generators": [8, 8]}}, "above"),
        ({"limits": {"budget max": 1}}, "limits has 'budget max'"),
    ],
)
def test_bad_terms_are_named(terms, words):
    grid = screening()
    with pytest.raises(gl.GridError, match=words):
        gl.ExpansionLayer(grid)(gl.ScenarioDataset(grid).batch(), **terms)


def test_free_lines_in_a_loop_are_refused_with_the_remedy():
    with pytest.raises(gl.GridError, match=r"leave lines out of expand.*fixed_reactance"):
        gl.ExpansionLayer(gl.cases.garver())


def test_a_secure_grid_gives_the_plan_and_the_angles_of_the_other_ways():
    grid = gl.cases.synthetic(6, 1).update("lines", contingency=True)
    hours, expand = gl.ScenarioDataset(grid).select([3, 12, 19]), ["generators"]
    built = gl.ExpansionLayer(grid, expand=expand)(hours.batch())
    plan = gl.plan(grid, gl.CostLoss(), scenarios=hours, expand=expand, method="cuts", gap=1e-5)
    assert built.objective.item() == pytest.approx(plan.objective, rel=2e-5)
    assert len(built.dispatch.outage_pairs) and not built.dispatch.angle[..., 0].any()


OPTIMA = [
    *("carbon-management", "chp", "electric-vehicle", "europe-6", "europe-20", "methanol"),
    *("model-energy", "power-to-gas", "stochastic", "three-periods"),
]


@pytest.mark.slow
@pytest.mark.parametrize("name", OPTIMA)
def test_real_networks_have_pypsas_optima(data, name):
    grid = gl.read(data / f"planning/{name}.nc", shed_cost=None)
    scenarios = gl.ScenarioDataset(grid, len(grid.snapshots) // max(len(grid.outcomes), 1))
    expand = ["generators", "links", "storage_units", "stores"]
    built = gl.ExpansionLayer(grid, scenarios.periods, expand=expand)(scenarios.batch())
    optimum = json.loads((data / "planning/optima.json").read_text())[f"{name}.nc"]["optimum"]
    assert built.objective.item() == pytest.approx(optimum, rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["model-energy", "europe-6", "europe-20"])
def test_the_default_smoothing_gives_slopes_like_secants(data, name):
    study = Study(gl.read(data / f"planning/{name}.nc", shed_cost=None))
    slopes = study.slopes()
    assert sum(not each.stuck for each in slopes) == 5
    for each in slopes:
        if each.stuck:
            assert -0.01 < each.elasticity <= 0
        else:
            assert 1 / 3 <= each.ratio <= 3 and each.cosine >= 0.9

    asset = next(iter(study.secants))
    step = 1e-5 * study.costs * (torch.arange(len(study.costs)) == asset)
    up, down = (study.build((study.costs + s).requires_grad_(), True) for s in (step, -step))
    change, exact = ((up - down) / (2 * step[asset]))[study.paid], slopes[0].gradient[study.paid]
    assert (change - exact).norm() < 1e-3 * exact.norm()
