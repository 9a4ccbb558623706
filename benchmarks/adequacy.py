"""Sampled years of RTS-GMLC without storage, at the outage rates of its own tables.

python benchmarks/adequacy.py [--samples 100]
"""

import argparse
import time

import pandas as pd
from measure import data_folder, real_grid

import gridlayers as gl


def rated_grid() -> gl.Grid:
    """The planning case, which is stressed, with the rates of its plants and lines."""
    grid, source = real_grid().replace(storage_units=None), data_folder() / "rts-gmlc-source"
    plants, lines = (
        pd.read_csv(source / "SourceData" / name, index_col=0) for name in ("gen.csv", "branch.csv")
    )
    plants = plants[(plants["FOR"] > 0) & plants.index.isin(grid.generators.name)]
    out = lines["Perm OutRate"] * lines["Duration"]  # hours for each year in service
    return grid.update(
        "generators", plants.index, outage_rate=plants["FOR"], repair_time=plants["MTTR Hr"]
    ).update("lines", lines.index, outage_rate=out / (8760 + out), repair_time=lines["Duration"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=100)
    samples, grid = parser.parse_args().samples, rated_grid()
    for name, case in (
        ("stressed", grid),
        ("load 1.15", grid.stress(load=1.15 / 1.5, capacity=1.25)),
    ):
        start = time.process_time()
        table = gl.adequacy(case, samples=samples)
        share = table.attrs["dispatched"] / samples / len(grid.snapshots)
        print(f"{name}: {time.process_time() - start:.0f} CPU s, {share:.1%} of hours dispatched")
        print(table.loc["system"].round(3).to_string(), flush=True)


if __name__ == "__main__":
    main()
