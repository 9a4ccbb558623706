"""Seeded random PyPSA networks, and the two dispatches that the tests compare."""

import numpy as np
import pandas as pd
import pypsa

import gridlayers as gl

SHED_COST = 500.0
NOMINAL = {
    "generators": "p_nom",
    "links": "p_nom",
    "processes": "p_nom",
    "storage_units": "p_nom",
    "stores": "e_nom",
    "lines": "s_nom",
    "transformers": "s_nom",
}

pypsa.options.general.allow_network_requests = False
pypsa.options.api.legacy_string_dtype = True


def dispatch(grid, capacities=None):
    """Our dispatch of all snapshots as one scenario."""
    periods = len(grid.snapshots)
    return gl.DispatchLayer(grid, periods)(gl.ScenarioDataset(grid, periods).batch(), capacities)


def optimize(n, **options):
    """PyPSA's dispatch cost in $/h."""
    status = n.optimize(include_objective_constant=False, log_to_console=False, **options)
    assert status == ("ok", "optimal")
    weights = n.snapshot_weightings.objective.sum()
    if options.get("multi_investment_periods"):
        weights *= n.investment_period_weightings.objective.iloc[0]
    return n.objective / weights


def fix_and_shed(n):
    """Hold every capacity at its start and let loads be shed, without any code of ours."""
    for kind, nominal in NOMINAL.items():
        static = n.c[kind].static
        start = static[nominal].clip(static[f"{nominal}_min"], static[f"{nominal}_max"])
        static[nominal] = start.where(static[f"{nominal}_extendable"], static[nominal])
        static[f"{nominal}_extendable"] = False
    loads = n.c.loads.static.query("active")
    demand = (n.get_switchable_as_dense("Load", "p_set")[loads.index] * -loads.sign).clip(lower=0)
    n.add(
        "Generator",
        [f"shed {name}" for name in loads.index],
        bus=loads.bus.to_numpy(),
        p_nom=1.0,
        p_max_pu=demand.to_numpy(),
        marginal_cost=SHED_COST,
    )
    return n


def small_network():
    """Three buses in a ring with one of everything common, over four hours."""
    n = pypsa.Network()
    n.set_snapshots(pd.date_range("2030-01-02 22:00", periods=4, freq="h"))
    n.add("Carrier", ["gas", "wind"], co2_emissions=[0.2, 0.0])
    n.add("Bus", ["NA", "007", "Zürich"], v_nom=220.0, x=[1.5, 2.25, 3.0], y=[4.0, 5.5, 4.5])
    n.add(
        "Line",
        ["a", "b", "c"],
        bus0=["NA", "007", "Zürich"],
        bus1=["007", "Zürich", "NA"],
        x=[10.5, 12.25, 9.125],
        s_nom=[60.0, 1500.0, 80.5],
    )
    n.add(
        "Generator",
        ["gas", "wind; east"],
        bus=["NA", "007"],
        carrier=["gas", "wind"],
        p_nom=[1200.5, 90.0],
        p_nom_extendable=[False, True],
        marginal_cost=[42.5, 0.0],
        efficiency=[0.5, 1.0],
    )
    n.c.generators.dynamic.p_max_pu["wind; east"] = [0.25, 0.5, 0.125, 1.0]
    n.add("Load", "town", bus="Zürich", p_set=[100.5, 120.25, 90.0, 110.0])
    n.add("Link", "cable", bus0="NA", bus1="Zürich", p_nom=10.0, efficiency=0.9)
    n.add("StorageUnit", "battery", bus="Zürich", p_nom=10.0, cyclic_state_of_charge=True)
    n.add("Store", "tank", bus="007", e_nom=5.0)
    n.add("Transformer", "a", bus0="NA", bus1="007", s_nom=50.0, x=0.1)
    n.add("GlobalConstraint", "co2", sense="<=", constant=1000.0)
    return n


def random_network(seed, *, quadratic=False, period=None):
    """A feasible network that mixes every supported attribute.

    It has a meshed AC grid on two voltages, a DC ring, an island, a hydrogen bus and an empty
    bus. Each AC or DC bus has a sink, so that must-run output always has somewhere to go.
    """
    return _Random(seed, quadratic, period).n


class _Random:
    def __init__(self, seed, quadratic, period):
        self.rng, self.quadratic, self.period = np.random.default_rng(seed), quadratic, period
        self.n = n = pypsa.Network()
        self.steps = int(self.rng.integers(3, 7))
        n.set_snapshots(pd.date_range("2030-01-01", periods=self.steps, freq="h"))
        n.snapshot_weightings = pd.DataFrame(
            self.rng.uniform(0.5, 3, (self.steps, 3)), n.snapshots, n.snapshot_weightings.columns
        )
        n.add("Carrier", ["coal", "gas", "wind", "H2"], co2_emissions=[0.34, 0.2, 0, 0.05])
        self.high, self.low = [f"h{i}" for i in range(5)], ["l0", "l1", "l2"]
        self.dc = ["d0", "d1", "d2"]
        self.powered = [*self.high, *self.low, *self.dc, "island"]
        n.add(
            "Bus",
            [*self.powered, "hydrogen", "empty"],
            v_nom=[380] * 5 + [110] * 3 + [320] * 3 + [20, 1, 1],
            carrier=["AC"] * 8 + ["DC"] * 3 + ["AC", "H2", "AC"],
        )
        self.branches()
        self.plants()
        self.storage()
        cap = self.rng.uniform(100, 200) * n.snapshot_weightings.generators.sum()
        if period:
            n.investment_periods = [period]
            n.investment_period_weightings.loc[period] = [7.0, 10.0]
        n.add("GlobalConstraint", "co2", sense="<=", constant=cap * (10 if period else 1))

    def uniform(self, low, high, count):
        return self.rng.uniform(low, high, count)

    def sometimes(self, low, high, count, otherwise=0.0):
        return np.where(self.rng.random(count) < 0.5, self.uniform(low, high, count), otherwise)

    def series(self, low, high, count):
        """Half the time a series, and otherwise static."""
        return self.rng.uniform(
            low, high, (self.steps, count) if self.rng.random() < 0.6 else count
        )

    def asset(self, nominal, low, high, count, spare=1):
        """Capacities and bounds. The last ``spare`` components may be inactive or retired."""
        optional = np.arange(count) >= count - spare
        size = self.uniform(low, high, count)
        return {
            nominal: size,
            f"{nominal}_extendable": self.rng.random(count) < 0.4,
            f"{nominal}_min": size * self.uniform(0.8, 1.0 if nominal == "s_nom" else 1.2, count),
            f"{nominal}_max": np.where(self.rng.random(count) < 0.5, 2 * size, np.inf),
            "capital_cost": self.uniform(0, 100, count),
            "active": ~optional | (self.rng.random(count) < 0.5),
            "build_year": np.where(optional & (self.rng.random(count) < 0.5), 2040, 2000),
        }

    def add(self, component, count, **attributes):
        self.n.add(component, [f"{component[0]}{i}" for i in range(count)], **attributes)

    def branches(self):
        rings = [
            (r[i], r[(i + 1) % len(r)])
            for r in (self.high, self.low, self.dc)
            for i in range(len(r))
        ]
        chords = [self.rng.choice(self.high, 2, replace=False) for _ in range(3)]
        ends, count = np.array([*rings, *chords]), len(rings) + 3
        high = np.isin(ends[:, 0], self.high)
        self.add(
            "Line",
            count,
            bus0=ends[:, 0],
            bus1=ends[:, 1],
            x=self.uniform(5, 60, count),
            r=self.uniform(1, 9, count),
            type=np.where(high & (self.rng.random(count) < 0.4), "Al/St 240/40 4-bundle 380.0", ""),
            length=self.uniform(30, 200, count),
            num_parallel=self.rng.choice([1, 1.5, 2], count),
            s_max_pu=self.series(0.6, 1, count),
            v_ang_max=np.where(high, self.sometimes(0.6, 2, count, np.inf), np.inf),
            **self.asset("s_nom", 40, 150, count, spare=3),
        )
        # The names repeat the lines', which PyPSA allows.
        self.n.add(
            "Transformer",
            ["L0", "L1", "T2", "T3"],
            bus0=self.rng.choice(self.high, 4),
            bus1=self.rng.choice(self.low, 4),
            type=["", "", "160 MVA 380/110 kV", ""],
            tap_position=self.rng.integers(-3, 4, 4),
            x=self.uniform(0.05, 0.2, 4),
            r=self.uniform(0, 0.01, 4),
            b=-self.sometimes(0, 0.3, 4),
            tap_ratio=self.uniform(0.9, 1.1, 4),
            phase_shift=self.series(-1.5, 1.5, 4),
            s_max_pu=self.series(0.7, 1, 4),
            v_ang_max=self.sometimes(3, 6, 4, np.inf),
            **self.asset("s_nom", 80, 150, 4),
        )

    def dispatchable(self, count, low, high):
        return self.asset("p_nom", low, high, count, spare=2) | {
            "marginal_cost_quadratic": self.series(0, 0.05, count) * self.quadratic,
            "ramp_limit_up": self.sometimes(0.1, 0.5, count, np.nan),
            "ramp_limit_down": self.series(0.1, 0.9, count),
        }

    def plants(self):
        count, buses = 16, len(self.powered)
        self.add(
            "Generator",
            count,
            bus=self.rng.choice(self.powered, count),
            carrier=self.rng.choice(["coal", "gas", "wind", "unlisted"], count),
            efficiency=self.series(0.3, 0.6, count),
            marginal_cost=self.series(-10, 90, count),
            p_max_pu=self.series(0.4, 1, count),
            p_min_pu=self.series(-0.05, 0.08, count),
            **self.dispatchable(count, 50, 200),
        )
        self.n.add(
            "Generator",
            [f"sink {bus}" for bus in self.powered],
            bus=self.powered,
            sign=-1,
            p_nom=500,
            marginal_cost=self.uniform(5, 40, buses),
        )
        self.n.add(
            "Generator",
            ["import", "contract", "slow"],
            bus=self.rng.choice(self.powered, 3),
            p_nom=[np.inf, 40, 60],
            marginal_cost=[300, 120, self.rng.uniform(0, 200)],
            p_set=[np.nan, self.rng.uniform(0, 40), np.nan],
            p_init=[np.nan, np.nan, 30],
            ramp_limit_up=[np.nan, np.nan, 0.1],
            ramp_limit_down=[np.nan, np.nan, 0.2],
        )
        self.add(
            "Link",
            6,
            bus0=["h0", "d1", "h1", "hydrogen", "l0", "h2"],
            bus1=["d0", "l1", "hydrogen", "l2", "d2", "h4"],
            efficiency=self.series(0.6, 1, 6),
            marginal_cost=self.series(0, 4, 6),
            p_min_pu=-self.sometimes(0.2, 1, 6),
            p_max_pu=self.series(0.5, 1, 6),
            **self.dispatchable(6, 20, 90),
        )
        self.add(
            "Load",
            buses + 2,
            bus=[*self.powered, "h0", "l0"],
            p_set=self.rng.uniform(-15, 120, (self.steps, buses + 2)),
            sign=[-1] * buses + [0.1, -1],
            active=[True] * (buses + 1) + [False],
        )

    def stored(self, count):
        return {
            "marginal_cost": self.series(0, 5, count),
            "marginal_cost_quadratic": self.series(0, 0.05, count) * self.quadratic,
            "marginal_cost_storage": self.series(0, 0.3, count),
            "standing_loss": self.series(0, 0.05, count),
        }

    def set_once(self, level, count):
        """A level that the first component must hold at one snapshot."""
        values = np.full((self.steps, count), np.nan)
        values[self.rng.integers(1, self.steps), 0] = level
        return values

    def storage(self):
        flags = self.rng.random((6, 8)) < 0.5
        # The first of each kind emits, and PyPSA counts that only if it restarts in each period.
        flags[[1, 4], 0], flags[[2, 5], 0] = False, True
        self.add(
            "StorageUnit",
            8,
            bus=self.rng.choice(self.powered, 8),
            carrier=["gas"] + [""] * 7,
            max_hours=self.uniform(1, 5, 8),
            efficiency_store=self.series(0.7, 1, 8),
            efficiency_dispatch=self.series(0.7, 1, 8),
            p_max_pu=self.series(0.5, 1, 8),
            p_min_pu=-self.series(0.5, 1, 8),
            inflow=self.series(0, 60, 8) * ([1, 0] * 4),
            spill_cost=self.series(0, 3, 8),
            state_of_charge_initial=self.uniform(0, 15, 8),
            state_of_charge_set=self.set_once(self.rng.uniform(0, 8), 8),
            cyclic_state_of_charge=flags[0],
            cyclic_state_of_charge_per_period=flags[1],
            state_of_charge_initial_per_period=flags[2],
            **self.stored(8),
            **self.asset("p_nom", 20, 50, 8),
        )
        self.add(
            "Store",
            8,
            bus=["hydrogen", *self.rng.choice(self.powered, 7)],
            e_initial=self.uniform(15, 30, 8),
            e_min_pu=self.series(0, 0.1, 8),
            e_max_pu=self.series(0.7, 1, 8),
            e_set=self.set_once(self.rng.uniform(15, 20), 8),
            e_cyclic=flags[3],
            e_cyclic_per_period=flags[4],
            e_initial_per_period=flags[5],
            **self.stored(8),
            **self.asset("e_nom", 50, 100, 8),
        )
