"""A merchant wind farm in RTS-GMLC: the profit that gl.plan reaches, beside a scan of its size.

A new owner may build beside each of the four existing farms, with that farm's wind. At the file's
capital cost little or nothing pays, which tests nothing, so by default the owner bears half of it.

python benchmarks/merchant.py path/to/rts-gmlc.nc
"""

import argparse

import numpy as np
import torch

import gridlayers as gl


def with_merchant(grid, site, cost_share):
    """The grid with an unbuilt farm named "merchant" beside the farm ``site``."""
    plants = grid.generators
    (row,) = plants.index(site)
    farm = gl.Generators(
        "merchant",
        bus=plants.bus[row],
        availability=plants.availability[:, row],
        extendable=True,
        max_capacity=2000,
        capital_cost=cost_share * plants.capital_cost[row],
    )
    return grid.add(farm)


def scan(grid, farm, scenarios, points):
    """The best (MW, $/h of profit after investment) among evenly spaced sizes."""
    plants, loss = grid.generators, gl.ProfitLoss([farm])
    (row,) = plants.index(farm)
    layer, batch = gl.DispatchLayer(grid, scenarios.periods), scenarios.batch()
    capacities, results = torch.tensor(plants.start), []
    for size in np.linspace(plants.lower[row], plants.upper[row], points):
        capacities[row] = size
        investment = plants.capital_cost[row] * (size - plants.start[row]) / grid.hours
        results.append((size, -loss(layer(batch, {"generators": capacities})).item() - investment))
    return max(results, key=lambda result: result[1])


def planned(grid, farm, scenarios, **options):
    """The (MW, $/h of profit after investment) of a plan."""
    plan = gl.plan(grid, gl.ProfitLoss([farm]), scenarios=scenarios, **options)
    return plan.capacities["generators"][grid.generators.index(farm)].item(), -plan.objective


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("network")
    parser.add_argument("--every", type=int, default=137, help="plan for every this many hours")
    parser.add_argument("--points", type=int, default=201, help="sizes in the scan")
    parser.add_argument("--cost-share", type=float, default=0.5, help="of the capital cost")
    arguments = parser.parse_args()
    grid = gl.read(arguments.network)
    scenarios = gl.ScenarioDataset(grid).select(range(7, len(grid.snapshots), arguments.every))
    plants = grid.generators

    print(f"{len(scenarios)} hours; size and profit, and the profit as a share of the scan's\n")
    print("| Site | Scan | `gl.plan` | With `smoothing=0` |\n|---|---|---|---|")
    for site in np.array(plants.name)[plants.expandable & (plants.carrier == "wind")].tolist():
        market = with_merchant(grid, site, arguments.cost_share)
        hours = gl.ScenarioDataset(market).select(scenarios.indices)
        results = [
            scan(market, "merchant", hours, arguments.points),
            planned(market, "merchant", hours),
            planned(market, "merchant", hours, smoothing=0.0),
        ]
        cells = [f"{mw:,.0f} MW, {profit:,.0f} $/h" for mw, profit in results]
        shares = ["", *(f" ({profit / results[0][1]:.1%})" for _, profit in results[1:])]
        print("|", " | ".join([site, *map(str.__add__, cells, shares)]), "|", flush=True)


if __name__ == "__main__":
    main()
