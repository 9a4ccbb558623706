"""The ranges of ``gl.alternatives`` beside those of PyPSA's ``optimize_mga``, and their CPU times.

    python benchmarks/alternatives.py planning/europe-6.nc [--slack 0.05] [--groups 3]

Each group is the extendable assets of one kind and carrier. Both tools find the optimum, serve all
load and keep the reactances fixed. PyPSA's slack is a share of a cost that includes the assets that
exist, so it is converted to give the same budget.
"""

import argparse
import itertools
import time
from collections.abc import Iterator

import numpy as np
import pandas as pd
from against_pypsa import pypsa_offline
from measure import data_folder

import gridlayers as gl

HIGHS = {"solver_options": {"threads": 1, "output_flag": False}}
VARIABLES = {
    "generators": ("Generator", "p_nom"),
    "storage_units": ("StorageUnit", "p_nom"),
    "links": ("Link", "p_nom"),
    "stores": ("Store", "e_nom"),
}
Group = dict[str, list[str]]


def groups_of(grid: gl.Grid) -> Iterator[tuple[str, Group]]:
    for kind in VARIABLES:
        table = grid.assets[kind]
        free = table.expandable & (table.capital_cost > 0) & (table.lower < table.upper)
        for carrier in np.unique(table.carrier[free]):
            names = np.array(table.name)[free & (table.carrier == carrier)]
            yield f"{kind}, {carrier}", {kind: names.tolist()}


def with_pypsa(path: str, groups: dict[str, Group], spare: float) -> pd.DataFrame:
    """The ranges among the plans that cost at most ``spare`` dollars more than the least."""
    with pypsa_offline() as pypsa:
        network, found = pypsa.Network(path), {}
        network.optimize(**HIGHS)
        slack = spare / (network.statistics.capex().sum() + network.statistics.opex().sum())
        network.model.solver_model = None  # It cannot be copied.
        for label, group in groups.items():
            [(kind, names)] = group.items()
            component, size = VARIABLES[kind]
            weights = {component: {size: pd.Series(1.0, index=names)}}
            for end, sense in (("least", "min"), ("most", "max")):
                each = network.copy()
                status, _ = each.optimize.optimize_mga(
                    weights=weights, sense=sense, slack=slack, **HIGHS
                )
                total = each.c[component].static.loc[names, f"{size}_opt"].sum()
                found.setdefault(end, {})[label] = total if status == "ok" else np.nan
    return pd.DataFrame(found)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("network", help="a file in the data folder, with one investment period")
    parser.add_argument("--slack", type=float, default=0.05)
    parser.add_argument("--groups", type=int, help="only the first so many carriers")
    args = parser.parse_args()
    path = str(data_folder() / args.network)
    gl.plan(gl.cases.garver(), gl.CostLoss(), steps=1)  # Loads the compiled solver.
    with pypsa_offline():
        start = time.process_time()

    grid = gl.read(path, shed_cost=None, fixed_reactance=True)
    groups = dict(itertools.islice(groups_of(grid), args.groups))
    ours = gl.alternatives(grid, args.slack, groups=groups)
    middle = time.process_time()
    spare = (ours.budget - ours.plans["optimum"].objective) * grid.hours
    theirs, end = with_pypsa(path, groups, spare), time.process_time()

    print(ours.ranges.join(theirs.add_suffix(" (PyPSA)")).round(1).to_string())
    error = (ours.ranges[["least", "most"]] - theirs).abs().div(theirs["most"], axis=0).to_numpy()
    print(f"Largest difference: {error.max():.4%} of a group's most")
    ratio = (middle - start) / (end - middle)
    print(f"CPU s: {middle - start:.1f} against {end - middle:.1f}, a ratio of {ratio:.2f}")


if __name__ == "__main__":
    main()
