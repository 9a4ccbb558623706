"""Seeded synthetic networks with long horizons, seasonal stores and mixed scales."""

import numpy as np
import pandas as pd
import pytest

import gridlayers as gl
from gridlayers.bounds import backends, bound
from tests.bounds.grids import objectives
from tests.io.pypsa_helpers import optimize, pypsa


def seasonal(seed):
    """A year of sun, wind, batteries and hydrogen, beside a bus that is up to 1e4 times smaller."""
    rng = np.random.default_rng(seed)
    count, size = (73, 219, 365, 730)[seed % 4], 10 ** rng.uniform(1, 4.5)
    small, season = size / 10 ** rng.uniform(0, 4), np.cos(np.linspace(0, 2 * np.pi, count))
    n = pypsa.Network()
    n.set_snapshots(range(count))
    n.snapshot_weightings.loc[:, :] = 8760 / count

    def noisy(mean):
        return pd.Series(mean * rng.uniform(0.3, 1, count))

    def free(cost, nominal="p_nom"):
        most = (np.inf, 1e8, 1e12)[rng.integers(3)]
        limits = {f"{nominal}_extendable": True, f"{nominal}_max": most}
        return {"capital_cost": cost * rng.uniform(0.5, 2), **limits}

    n.add("Bus", ["main", "hydrogen", "village"])
    n.add("Load", "city", bus="main", p_set=noisy(size * (1 + 0.3 * season)))
    n.add("Load", "village", bus="village", p_set=noisy(small))
    n.add("Generator", "sun", bus="main", p_max_pu=noisy(0.3 - 0.25 * season), **free(3e4))
    n.add("Generator", "wind", bus="main", p_max_pu=noisy(0.5), **free(2e5))
    n.add("Generator", "diesel", bus="village", marginal_cost=300, **free(4e4))
    n.add("Link", "feeder", bus0="main", bus1="village", p_min_pu=-1, **free(2e4))
    n.add("Link", "electrolysis", bus0="main", bus1="hydrogen", efficiency=0.7, **free(5e4))
    n.add("Link", "turbine", bus0="hydrogen", bus1="main", efficiency=0.5, **free(3e4))
    n.add("Store", "cavern", bus="hydrogen", e_cyclic=True, **free(10, "e_nom"))
    battery = {"max_hours": 6, "efficiency_store": 0.9, "cyclic_state_of_charge": seed % 3 > 0}
    n.add("StorageUnit", "battery", bus="main", **battery, **free(6e4))
    return n


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(8))
def test_no_route_gives_a_bound_above_the_optimum(seed, monkeypatch):
    n = seasonal(seed)
    grid = gl.read(n, shed_cost=None)
    year, best = gl.ScenarioDataset(grid, len(n.snapshots)), optimize(n)
    routes = {"simplex": (np.inf, 10**9), "interior point": (0, 10**9), "cuts": (0, 0)}
    for route, (simplex_size, group_rows) in routes.items():
        monkeypatch.setattr(backends, "_SIMPLEX_SIZE", simplex_size)
        monkeypatch.setattr(bound, "_GROUP_ROWS", group_rows)
        if route == "cuts":
            monkeypatch.delattr(bound, "_by_groups")
        found = gl.lower_bound(grid, gl.CostLoss(), scenarios=year)
        assert best * (1 - 1e-3) <= found.value <= best, route
        assert not found.assumptions
        roomy = {kind: 1.0001 * sizes for kind, sizes in found.capacities.items()}
        assert found.value <= objectives(grid, gl.CostLoss(), [roomy], year)[0] < 1.01 * best, route
