"""Seeded expansion problems, and their optimum as PyPSA finds it."""

import numpy as np
import pandas as pd
import pypsa

FIXED_LINES = ["generators", "links", "storage_units", "stores"]
NOMINAL = {"generators": "p_nom", "links": "p_nom", "storage_units": "p_nom", "stores": "e_nom"}


def expansion_network(seed, snapshots=None):
    """Three buses in a ring, a seasonal store and a battery, at a scale from kW to 100 GW.

    Most assets start unbuilt and have no maximum. Some seeds add a cap on emissions, a set state
    of charge, must-run output, an asset that costs nothing, or capacity that can be retired.
    """
    random = np.random.default_rng(seed)
    count = snapshots or int(random.choice([24, 96, 240]))
    size, money = 10 ** random.uniform(-3, 5), 10 ** random.uniform(-1, 2)
    n, time = pypsa.Network(), np.arange(count)
    n.set_snapshots(time)
    n.snapshot_weightings.loc[:, :] = hours = random.choice([1, 3, 24])

    def sometimes():
        return random.random() < 0.4

    def free(cost):
        return {"capital_cost": cost * money * count * hours * random.uniform(0.5, 1.5)}

    def series(values):
        return pd.Series(np.clip(values, 0, None), index=n.snapshots)

    n.add("Bus", ["a", "b", "c", "hydrogen"])
    n.add("Carrier", "gas", co2_emissions=0.4)
    ring = {"bus0": ["a", "b", "c"], "bus1": ["b", "c", "a"]}
    n.add("Line", ["ab", "bc", "ca"], **ring, x=random.uniform(1, 3, 3) / size / 10, s_nom=size / 2)
    season = np.cos(2 * np.pi * time / count)
    for bus in "abc":
        n.add(
            "Load",
            bus,
            bus=bus,
            p_set=series(size * (1 + 0.3 * season) * random.uniform(0.5, 1, count)),
        )
        wind = series(random.uniform(-0.2, 0.7, count) - 0.3 * season)
        most = size * 2 if sometimes() else np.inf
        plant = {"bus": bus, "p_nom_extendable": True}
        n.add("Generator", f"wind {bus}", **plant, p_max_pu=wind, p_nom_max=most, **free(8))
        plant |= {"p_nom": size * sometimes(), "p_min_pu": 0.1 * sometimes(), "carrier": "gas"}
        n.add(
            "Generator",
            f"gas {bus}",
            **plant,
            marginal_cost=money * random.uniform(40, 90),
            **free(9),
        )
    link = {"p_nom_extendable": True}
    n.add("Link", "split", bus0="a", bus1="hydrogen", efficiency=0.7, **link, **free(4))
    n.add("Link", "burn", bus0="hydrogen", bus1="b", efficiency=0.5, **link, **free(2))
    store = {"e_nom_extendable": True, "e_cyclic": not sometimes()}
    n.add("Store", "cavern", bus="hydrogen", **store, **free(0 if sometimes() else 0.002))
    battery = {"max_hours": 4, "efficiency_store": 0.9, "cyclic_state_of_charge": sometimes()}
    if sometimes():
        battery["state_of_charge_set"] = series(np.where(time == count // 2, size, np.nan))
    n.add("StorageUnit", "battery", bus="c", p_nom_extendable=True, **battery, **free(6))
    if sometimes():
        n.add("GlobalConstraint", "co2", sense="<=", constant=0.15 * size * count * hours)
    return n


def optimum(n):
    """Investment above the starting capacities plus dispatch cost, $/h; or infinity."""
    status = n.optimize(include_objective_constant=False, log_to_console=False)
    if status[1] == "infeasible":
        return np.inf
    assert status == ("ok", "optimal")
    built = 0.0
    for kind, size in NOMINAL.items():
        table = n.c[kind].static.query(f"{size}_extendable")
        built += table[size].clip(table[f"{size}_min"], table[f"{size}_max"]) @ table.capital_cost
    return (n.objective - built) / n.snapshot_weightings.objective.sum()
