"""The expansion layer's smoothed derivatives beside secants.

For each of the five assets that take the most money, the response of all capacities to its capital
cost is compared with the secant over 5% either way. Lines are fixed, and no load may be shed.

An asset that stays at its limit has a secant of zero, with which nothing can be compared. Its
smoothed elasticity is shown instead, and the next asset is taken as well.
"""

import argparse
import sys
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

import gridlayers as gl
from benchmarks.planning import DATA, FIXED_LINES

# An asset is stuck if its secant's elasticity is below the last figure.
ASSETS, CHANGE, STUCK = 5, 0.05, 1e-4


class Slope(NamedTuple):
    """The smoothed response to one capital cost. ``ratio`` is the asset's own over the secant's."""

    gradient: Tensor
    ratio: float
    cosine: float
    elasticity: float
    stuck: bool

    def __str__(self) -> str:
        if self.stuck:
            return f"[elasticity {self.elasticity:.3f}]"
        return f"{self.ratio:.2f} ({self.cosine:.2f})"


class Study:
    """A network's secants, by asset, with the one that takes the most money first."""

    def __init__(self, grid: gl.Grid) -> None:
        whole = gl.ScenarioDataset(grid, len(grid.snapshots))
        self.layer = gl.ExpansionLayer(grid, whole.periods, expand=FIXED_LINES)
        self._batch, tables = whole.batch(), [grid.assets[kind] for kind in FIXED_LINES]
        self._counts = [*map(len, tables)]
        costs, start, free = (
            torch.tensor(np.concatenate([getattr(table, name) for table in tables]))
            for name in ("capital_cost", "start", "expandable")
        )
        self.costs, self.paid, self._planned = costs, free & (costs > 0), self.build(costs)
        self.secants, self._stuck = dict[int, Tensor](), set[int]()
        money = (costs * (self._planned - start)).where(self.paid, 0.0)
        for asset in money.argsort(descending=True)[: self.paid.sum()].tolist():
            step = CHANGE * costs * (torch.arange(len(costs)) == asset)
            secant = (self.build(costs + step) - self.build(costs - step)) / (2 * step[asset])
            self.secants[asset] = secant
            if abs(self._elasticity(secant, asset)) < STUCK:
                self._stuck.add(asset)
            if len(self.secants) - len(self._stuck) == ASSETS:
                break

    def build(self, costs: Tensor, smoothed: bool = False) -> Tensor:
        by_kind = dict(zip(FIXED_LINES, costs.split(self._counts), strict=True))
        built = self.layer(self._batch, capital_cost=by_kind)
        sizes = built.smoothed_capacities if smoothed else built.capacities
        return torch.cat([sizes[kind] for kind in FIXED_LINES])

    def _elasticity(self, response: Tensor, asset: int) -> float:
        return float(response[asset] * self.costs[asset] / self._planned[asset])

    def slopes(self) -> list[Slope]:
        """At the layer's smoothing, from a cold start."""
        self.layer.reset_warm_starts()
        sizes, found = self.build(leaf := self.costs.clone().requires_grad_()), []
        for asset, secant in self.secants.items():
            # The matrix of capacities against costs is symmetric, so a row is a column too.
            (row,) = torch.autograd.grad(sizes[asset], leaf, retain_graph=True)
            cosine = torch.cosine_similarity(row[self.paid], secant[self.paid], dim=0, eps=1e-300)
            figures = float(row[asset] / secant[asset]), float(cosine), self._elasticity(row, asset)
            found.append(Slope(row, *figures, asset in self._stuck))
        return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("networks", nargs="*", default=["model-energy", "europe-6", "europe-20"])
    parser.add_argument("--smoothing", type=float, nargs="*", default=[])
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    for name in args.networks:
        study = Study(gl.read(DATA / f"planning/{name}.nc", shed_cost=None))
        for smoothing in args.smoothing or [study.layer.smoothing]:
            study.layer.smoothing = smoothing
            cells = ", ".join(map(str, study.slopes()))
            print(
                f"{name}, smoothing {smoothing:g}: slope over secant (cosine) {cells}", flush=True
            )


if __name__ == "__main__":
    main()
