"""Random convex planning problems, and a check of a plan against their optima.

case = random_case(seed, "must_run", "cvar")  # or random_case(seed), for a random mix
assert_proved(case, case.plan(method="cuts"))
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

import gridlayers as gl
from tests.expansion.reference import KINDS, least_objective, outcome_length

FEATURES = (
    "must_run",  # plants with a least output, one of which cannot be built at all
    "seasonal",  # a store of hydrogen, filled in one half of the horizon for the other
    "limits",  # on emissions, on one plant's energy and on capacities
    "periods",  # investment periods, with assets that come and go
    "cvar",  # several outcomes, and a loss that weighs the worst of them
    "mixed_scales",  # kilowatts beside gigawatts, and odd units of money
    "near_zero",  # an optimum that is zero, or tiny beside its terms
    "no_shedding",
    "free_lines",  # in a loop, with fixed susceptances
)


@dataclass(frozen=True)
class Case:
    """A grid whose outcomes are its scenarios. ``size`` is its cost in $/h before any subsidy."""

    grid: gl.Grid
    features: tuple[str, ...]
    size: float

    @cached_property
    def optimum(self):
        """$/h; infinite if no plan is feasible."""
        return least_objective(self.grid)

    @property
    def loss(self):
        return gl.CVaRLoss.preferred_by(self.grid)

    @property
    def scenarios(self):
        return gl.ScenarioDataset(self.grid, outcome_length(self.grid))

    def plan(self, **options):
        return gl.plan(self.grid, self.loss, scenarios=self.scenarios, **options)


def assert_proved(case, plan, gap=1e-3):
    """The optimum lies between the bound and the plan, and those are within the gap.

    Only an objective that is zero to a solver's accuracy may miss it, and the plan must say so.
    """
    assert plan.stop_reason == "gap"
    assert plan.lower_bound <= case.optimum + 1e-9 * case.size
    assert plan.objective + _unpaid(case.grid, plan) >= case.optimum - 1e-6 * case.size
    if not plan.gap <= gap:
        assert any("zero" in note for note in plan.notes)
        assert plan.objective - plan.lower_bound <= 1e-5 * case.size
        assert abs(plan.objective) * gap <= 1e-5 * case.size


def _unpaid(grid, plan):
    """The $/h of the watt with which the layer dispatches each unbuilt asset."""
    return sum(
        (1e-6 - plan.capacities[kind].numpy()).clip(0) @ grid._hourly_capital_cost(kind)
        for kind in KINDS
    )


def random_case(seed, *features):
    """A feasible problem with the named :data:`FEATURES`; by default each has a chance of 0.4."""
    assert set(features) <= set(FEATURES)
    random = np.random.default_rng(seed)
    drawn = tuple(name for name in FEATURES if random.random() < 0.4)
    features = features or drawn
    grid = _grid(random, features)
    size = least_objective(grid)
    if "near_zero" in features:
        left = random.choice([0, 1e-9, 1e-6, 1e-4, 1e-2]) * random.choice([-1, 1])
        grid = grid.update("generators", "backup 0", fixed_cost=-size * (1 - left))
    return Case(grid, features, abs(size))


def _snapshots(random, features):
    years = [2030, 2040, 2050][: random.integers(2, 4)] if "periods" in features else [np.nan]
    outcomes = random.integers(2, 5) if "cvar" in features else random.choice([1, 1, 3])
    steps = random.integers(4, 9)
    columns = {
        "weight": random.uniform(1, 4, steps * len(years)),
        "duration": random.choice([1.0, 3.0], steps * len(years)),
    }
    if "periods" in features:
        columns["investment_period"] = np.repeat(years, steps)
        columns["investment_weight"] = random.uniform(2, 10, len(years)).repeat(steps)
        columns["years"] = random.integers(5, 11, len(years)).repeat(steps)
    columns = {name: np.tile(values, outcomes) for name, values in columns.items()}
    length = steps * len(years)
    if outcomes > 1:
        columns["outcome"] = np.repeat([f"outcome {i}" for i in range(outcomes)], length)
        columns["probability"] = random.uniform(0.2, 1, outcomes).repeat(length)
    return gl.Snapshots(range(length * outcomes), **columns), steps, length


def _grid(random, features):
    snapshots, steps, length = _snapshots(random, features)
    count, total, uniform = random.integers(1, 5), len(snapshots), random.uniform
    count = max(count, 3) if "free_lines" in features else count
    buses, power, money = [f"bus {i}" for i in range(count)], np.full(count, 100.0), 1.0
    if "mixed_scales" in features:
        power, money = 10 ** uniform(-1, 4, count), 10 ** uniform(-2, 2)
    hours = money * snapshots.weight[:steps].sum()  # times $/h per MW, it gives a capital cost
    summer = (np.arange(total) % steps < steps / 2)[:, None]
    demand = power * uniform(0.4, 1, (total, count)) * np.where(summer, 0.7, 1.0)

    def named(what):
        return [f"{what} {i}" for i in range(count)]

    def free(low, high, n=count):
        """Extendable, at between so many $/h per MW."""
        return {"extendable": True, "capital_cost": hours * uniform(low, high, n)}

    def dated(n=count):
        if "periods" not in features:
            return {}
        return {
            "build_year": random.choice([0, 2030, 2040], n, p=[0.1, 0.5, 0.4]),
            "lifetime": random.choice([15, 25, np.inf], n),
        }

    grid = gl.Grid(
        [*buses, "heat", "hydrogen"],
        snapshots=snapshots,
        loads=gl.Loads(named("load"), bus=buses, demand=demand),
        generators=gl.Generators(
            named("backup"),
            bus=buses,
            marginal_cost=money * uniform(60, 120, count),
            emission_rate=0.6,
            **free(4, 10),
        ),
        shed_cost=None if "no_shedding" in features else money * uniform(200, 3000),
        risk_preference=(uniform(0.3, 0.9), random.choice([0.3, 0.7, 1.0]))
        if "cvar" in features
        else None,
    ).add(
        gl.Generators(
            named("coal"),
            bus=buses,
            capacity=power * uniform(0, 0.4, count) * (random.random(count) < 0.5),
            min_capacity=random.choice([0, np.nan], count),
            marginal_cost=money * uniform(15, 40, count),
            emission_rate=1.0,
            **free(10, 30),
            **dated(),
        ),
        gl.Generators(
            named("wind"),
            bus=buses,
            availability=uniform(0, 1, (total, count)) * np.where(summer, 1.0, 0.3),
            max_capacity=power * random.choice([1.5, np.inf], count),
            **free(4, 16),
            **dated(),
        ),
        gl.StorageUnits(
            "battery",
            bus=buses[-1],
            max_hours=uniform(2, 6),
            charge_efficiency=0.92,
            discharge_efficiency=0.9,
            cyclic=random.random() < 0.7,
            per_investment_period=random.random() < 0.5,
            **free(2, 12, 1),
            **dated(1),
        ),
    )
    if count > 1:
        first = np.arange(count if count > 2 else 1)
        second = (first + 1) % count
        capacity = np.minimum(power[first], power[second]) * uniform(0.1, 0.5, len(first))
        growing = free(0.5, 4, len(first)) if "free_lines" in features else {}
        grid = grid.add(
            gl.Lines(
                [f"line {i}" for i in first],
                bus0=np.array(buses)[first],
                bus1=np.array(buses)[second],
                susceptance=capacity * uniform(5, 20, len(first)),
                capacity=capacity,
                reference_capacity=np.inf,
                **growing,
            )
        )
    if "must_run" in features:
        heat = power[0] * uniform(0.1, 0.3, (total, 1))
        heat[random.integers(steps) :: steps] = 0.0  # Then the waste plant has no outlet.
        grid = grid.add(
            gl.Loads("homes", bus="heat", demand=heat),
            gl.Generators("boiler", bus="heat", capacity=power[0], marginal_cost=30 * money),
            gl.Generators(
                ["waste", "nuclear"],
                bus=["heat", buses[0]],
                marginal_cost=5 * money,
                min_output=[0.3, uniform(0.5, 1)],
                **free(3, 20, 2),
            ),
        )
    if "seasonal" in features:
        grid = grid.add(
            gl.Links(
                ["electrolyser", "turbine"],
                bus0=[buses[0], "hydrogen"],
                bus1=["hydrogen", buses[0]],
                efficiency=[0.75, 0.6],
                marginal_cost=money * uniform(0, 2, 2),
                **free(0.3, 2, 2),
            ),
            gl.Stores(
                "cavern",
                bus="hydrogen",
                cyclic=random.random() < 0.7,
                standing_loss=random.choice([0, 0.002]),
                **free(0.01, 0.2, 1),
            ),
        )
    if "limits" in features:
        counted = (snapshots.weight * snapshots.years)[:length]
        energy = (counted @ demand.reshape(-1, length, count)).max(axis=0)
        windy = dict.fromkeys(named("wind"), 1.0)
        # A clean plant at each bus keeps the problem feasible, however tight the limits are.
        clean = gl.Generators(named("clean"), bus=buses, marginal_cost=150 * money, **free(20, 40))
        grid = grid.add(
            clean,
            gl.EnergyLimit("carbon", "emissions", maximum=uniform(0.05, 0.4) * energy.sum()),
            gl.EnergyLimit("mine", {"generators": {"coal 0": 1.0}}, maximum=0.2 * energy[0]),
            gl.CapacityLimit("sites", {"generators": windy}, maximum=uniform(0.5, 2) * power.sum()),
            gl.CapacityLimit("reserve", {"generators": {"backup 0": 1.0}}, minimum=0.5 * power[0]),
        )
    return grid
