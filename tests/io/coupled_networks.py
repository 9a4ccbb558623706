"""Seeded random PyPSA networks with other sectors, limits, investment periods and scenarios."""

import numpy as np
import pandas as pd

from tests.io.pypsa_helpers import NOMINAL, SHED_COST, _Random

FIXED_LINES = ["generators", "links", "storage_units", "stores"]
YEARS = [2030, 2040, 2050]


def coupled_network(seed, *, periods=False, scenarios=False, risk=False):
    """``random_network`` with all that couples sectors and snapshots. It sheds its own loads."""
    return _Coupled(seed, periods, scenarios, risk).n


def optimum(n):
    """PyPSA's investment above the starting capacities plus dispatch cost in $/h, lines fixed."""
    fix(n, ["lines", "transformers"])
    periods, paid = n.investment_period_weightings.objective, 0.0
    for kind, nominal in NOMINAL.items():
        static = n.c[kind].static
        times = static.active * 1.0
        if n.has_periods:
            end = static.build_year + static.lifetime
            times *= sum(w * ((static.build_year <= p) & (p < end)) for p, w in periods.items())
        if n.has_scenarios:
            times *= (
                n.scenario_weightings.weight.reindex(static.index, level=0) if len(static) else 0
            )
        paid += (start(static, nominal) * static.capital_cost * times)[
            static[f"{nominal}_extendable"]
        ].sum()
    return cost(n) - paid / hours(n)


def start(static, nominal):
    return static[nominal].clip(static[f"{nominal}_min"], static[f"{nominal}_max"])


def fix(n, kinds=NOMINAL):
    for kind in kinds:
        static, nominal = n.c[kind].static, NOMINAL[kind]
        free = static[f"{nominal}_extendable"]
        static[nominal] = start(static, nominal).where(free, static[nominal])
        static[f"{nominal}_extendable"] = False
    return n


def hours(n):
    weights = n.snapshot_weightings.objective
    if n.has_periods:
        weights = weights.mul(n.investment_period_weightings.objective, level=0)
    return weights.sum()


def cost(n):
    """PyPSA's objective in $/h."""
    status = n.optimize(
        multi_investment_periods=n.has_periods,
        include_objective_constant=False,
        log_to_console=False,
        io_api="direct",
    )
    assert status == ("ok", "optimal")
    return n.objective / hours(n)


class _Coupled(_Random):
    def __init__(self, seed, periods, scenarios, risk):
        super().__init__(seed, False, None)
        n = self.n
        self.sectors()
        self.shedding()
        self.energy = n.snapshot_weightings.generators.sum()
        self.years = np.ones(1)
        if periods:
            self.pathway(scenarios)
        self.operation()
        self.expansion(scenarios)
        if scenarios:
            self.futures()
        if risk:
            n.set_risk_preference(self.rng.uniform(0.4, 0.9), self.rng.uniform(0.2, 0.8))

    def sectors(self):
        n, names = self.n, ["heat", "fuel", "air"]
        n.add("Carrier", ["heat", "fuel", "co2", "cable"], co2_emissions=[0, 0, -1, 0])
        n.add("Bus", names, carrier=["heat", "fuel", "co2"])
        n.add("Load", "homes", bus="heat", p_set=self.uniform(20, 60, self.steps))
        n.add("Generator", "well", bus="fuel", carrier="fuel", p_nom=300, marginal_cost=8)
        n.add("Generator", "vent", bus="heat", sign=-1, p_nom=500)
        # The hydrogen store must reach a set level, whichever of its links are in service.
        n.add(
            "Generator",
            ["tanker", "flare"],
            bus="hydrogen",
            sign=[1, -1],
            p_nom=99,
            marginal_cost=200,
        )
        n.add("Store", "air", bus="air", e_nom=1e5, e_min_pu=-1)
        n.add(
            "Link",
            ["chp", "pump", "capture"],
            bus0=["fuel", "h3", "h1"],
            bus1=["l1", "heat", "air"],
            bus2=["heat", "", "heat"],
            bus3=["air", "", ""],
            carrier=["fuel", "heat", "co2"],
            efficiency=self.series(0.8, 1, 3) * [0.4, 3, -2],
            efficiency2=self.series(0.8, 1, 3) * [0.4, 1, -0.5],
            efficiency3=0.2,
            **self.asset("p_nom", 10, 60, 3, spare=0),
        )
        n.add(
            "Process",
            ["chp", "reformer"],
            bus0=["fuel", "hydrogen"],
            bus1=["h2", "fuel"],
            bus2=["heat", "air"],
            carrier="fuel",
            rate0=self.series(0.8, 1, 2) * [-2.5, 1],
            rate1=[1, -1.4],
            rate2=self.series(0.2, 0.9, 2),
            marginal_cost=self.series(0, 4, 2),
            ramp_limit_up=[0.4, np.nan],
            **self.asset("p_nom", 10, 30, 2, spare=0),
        )
        n.add("Line", "causeway", bus0="h0", bus1="island", x=20, s_nom=30, build_year=2040)
        n.c.links.static.loc[["L0", "L1", "L5"], ["carrier", "p_nom_extendable"]] = "cable", True
        n.c.links.static["length"] = self.uniform(50, 300, len(n.c.links.static))

    def shedding(self):
        loads = self.n.c.loads.static.query("active")
        self.n.add(
            "Generator",
            [f"shed {name}" for name in loads.index],
            bus=loads.bus.to_numpy(),
            p_nom=200,
            marginal_cost=SHED_COST,
        )

    def pathway(self, scenarios):
        n = self.n
        n.investment_periods = YEARS
        # PyPSA counts storage that carries over only with years of 1. Storage that does not, it
        # counts only over all periods, and not with scenarios.
        carries = scenarios or self.rng.random() < 0.3
        self.years = np.ones(3) if carries else self.rng.choice([2.0, 5.0, 10.0], 3)
        n.investment_period_weightings["years"] = self.years
        n.investment_period_weightings["objective"] = self.uniform(2, 10, 3)
        demand = n.c.loads.dynamic.p_set
        n.c.loads.dynamic["p_set"] = demand * self.rng.uniform(0.8, 1.3, demand.shape)
        # The first storage of each kind has a set level and emits, so it stays.
        for kind, names in (
            ("generators", [f"G{i}" for i in range(16)]),
            ("links", ["L3", "L4", "L5", "pump"]),
            ("processes", ["chp"]),
            ("lines", ["L11", "L12", "L13"]),
            ("storage_units", [f"S{i}" for i in range(1, 8)]),
            ("stores", [f"S{i}" for i in range(1, 8)]),
        ):
            static = n.c[kind].static
            static.loc[names, "build_year"] = self.rng.choice([2020, 2030, 2035, 2050], len(names))
            static.loc[names, "lifetime"] = self.rng.choice([15, 20, 30, np.inf], len(names))
        n.c.stores.static.loc[["air", "S0"], "e_initial_per_period"] = not carries
        n.c.storage_units.static.loc["S0", "state_of_charge_initial_per_period"] = not carries
        if carries:
            n.add(
                "GlobalConstraint",
                "co2 2040",
                sense="<=",
                constant=130 * self.energy,
                investment_period=2040,
            )

    def limit(self, name, kind, attribute, sense, constant, **more):
        self.n.add(
            "GlobalConstraint",
            name,
            type=kind,
            carrier_attribute=attribute,
            sense=sense,
            constant=constant,
            **more,
        )

    def operation(self):
        n, total = self.n, self.energy * self.years.sum()
        plants = n.c.generators.static
        n.c.global_constraints.static.loc["co2", "constant"] *= self.years.sum()
        n.add(
            "Generator",
            ["dam", "take or pay", "waste", "peat"],
            bus=self.rng.choice(self.powered, 4),
            carrier=["", "", "waste", "peat"],
            p_nom=60,
            marginal_cost=[-20, 400, 350, -15],
            efficiency=self.rng.uniform(0.3, 0.6, (len(n.snapshots), 4)),
        )
        plants, once = n.c.generators.static, self.energy * len(self.years)
        plants.loc["dam", "e_sum_max"] = self.rng.uniform(5, 20) * once
        plants.loc[["take or pay", "sink h0"], "e_sum_min"] = self.uniform(5, 20, 2) * once
        n.add("Carrier", ["waste", "peat"])
        n.c.carriers.static["dust"] = 0.0
        n.c.carriers.static.loc[["peat", "waste"], "dust"] = 2.0, 0.1
        self.limit("dust", "primary_energy", "dust", "<=", self.rng.uniform(40, 90) * total)
        last = {"investment_period": YEARS[-1]} if n.has_periods else {}
        sense, least = self.rng.choice([">=", "=="]), 10 * self.energy * self.years[-1]
        self.limit("waste", "operational_limit", "waste", sense, least, **last)
        self.limit("gas", "operational_limit", "gas", "<=", self.rng.uniform(60, 150) * total)

    def started(self, kind, carrier):
        static = self.n.c[kind].static.query("p_nom_extendable and active and carrier == @carrier")
        return start(static, "p_nom")

    def expansion(self, scenarios):
        n, links = self.n, self.n.c.links.static
        sizes = self.started("links", "cable")
        volume, money = sizes @ links.length[sizes.index], sizes @ links.capital_cost[sizes.index]
        self.limit("volume", "transmission_volume_expansion_limit", "cable", "<=", 1.3 * volume)
        times = n.investment_period_weightings.objective.sum() if n.has_periods else 1
        self.limit(
            "money", "transmission_expansion_cost_limit", "[cable, x]", "<=", 1.2 * money * times
        )
        if scenarios:  # PyPSA has no other limits on expansion for these.
            return
        new = {"p_nom_extendable": True, "carrier": "solar", "capital_cost": self.uniform(5, 40, 3)}
        n.add("Carrier", "solar")
        n.add("Generator", ["s0", "s1", "s2"], bus=["l0", "l0", "d1"], build_year=YEARS, **new)
        self.limit(
            "solar", "tech_capacity_expansion_limit", "solar", "<=", self.rng.uniform(40, 70)
        )
        self.limit("l0", "tech_capacity_expansion_limit", "solar", ">=", 0.0, bus="l0")
        n.c.buses.static.loc["d1", "nom_max_solar"] = self.rng.uniform(5, 25)
        if n.has_periods:
            n.c.carriers.static.loc["solar", ["max_growth", "max_relative_growth"]] = 15.0, 0.5

    def futures(self):
        n, names = self.n, ["wet", "dry", "calm"]
        chances = self.uniform(1, 4, 3)
        n.set_scenarios(pd.Series(chances / chances.sum(), names))
        plants, demand = n.c.generators.static, n.c.loads.dynamic.p_set
        n.c.loads.dynamic["p_set"] = demand * self.rng.uniform(0.7, 1.3, demand.shape)
        plants["marginal_cost"] *= self.uniform(0.7, 1.3, len(plants))
        plants["capital_cost"] *= self.uniform(0.7, 1.3, len(plants))
        plants.loc[("dry", "dam"), "e_sum_max"] /= 2
        plants.loc[("calm", "well"), "p_nom"] = 40
        n.c.global_constraints.static.loc[("wet", "dust"), "constant"] *= 0.8
