"""The expansion layer's smoothed derivatives beside secants, and the time of its two passes.

For each of the five assets that take the most money, the response of all capacities to its capital
cost is compared with the secant over 5% either way. Lines are fixed, and no load may be shed.
"""

import argparse
import sys
import warnings
from pathlib import Path

import numpy as np
import torch

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

import gridlayers as gl
from benchmarks.planning import DATA, FIXED_LINES
from examples.study_tools import timed

ASSETS, CHANGE = 5, 0.05


def study(name: str, smoothings: list[float]) -> None:
    grid = gl.read(DATA / f"planning/{name}.nc", shed_cost=None)
    whole = gl.ScenarioDataset(grid, len(grid.snapshots))
    layer = gl.ExpansionLayer(grid, whole.periods, expand=FIXED_LINES)
    tables = {kind: getattr(grid, kind) for kind in FIXED_LINES}
    costs = torch.tensor(np.concatenate([table.capital_cost for table in tables.values()]))
    start = torch.tensor(np.concatenate([table.start for table in tables.values()]))

    def build(costs: torch.Tensor) -> torch.Tensor:
        by_kind = dict(zip(tables, costs.split([*map(len, tables.values())]), strict=True))
        built = layer(whole.batch(), capital_cost=by_kind)
        return torch.cat([built.capacities[kind] for kind in tables])

    dearest = (costs * (build(costs) - start)).nan_to_num().argsort(descending=True)[:ASSETS]
    steps = CHANGE * costs * torch.eye(len(costs))[dearest]
    secants = [(build(costs + step) - build(costs - step)) / (2 * step.sum()) for step in steps]
    for smoothing in smoothings or [layer.smoothing]:
        layer.smoothing = smoothing
        layer.reset_warm_starts()
        sizes, forward = timed(build, leaf := costs.clone().requires_grad_())
        cells = []
        for asset, secant in zip(dearest, secants, strict=True):
            # The matrix of capacities against costs is symmetric, so a row is a column too.
            (slope,), backward = timed(torch.autograd.grad, sizes[asset], leaf, retain_graph=True)
            paid = (costs > 0) & secant.isfinite()
            cosine = torch.cosine_similarity(slope[paid], secant[paid], dim=0, eps=1e-300)
            cells.append(f"{slope[asset] / secant[asset]:.2f} ({cosine:.2f})")
        print(
            f"{name}, smoothing {smoothing:g}: slope over secant (cosine) {', '.join(cells)}; "
            f"forward {forward:.2f} s, backward {backward:.3f} s",
            flush=True,
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("networks", nargs="*", default=["model-energy", "europe-6", "europe-20"])
    parser.add_argument("--smoothing", type=float, nargs="*", default=[])
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    for name in args.networks:
        study(name, args.smoothing)


if __name__ == "__main__":
    main()
