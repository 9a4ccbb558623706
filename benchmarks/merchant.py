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
    """A plan's MW and profit after investment, and the best profit of its gradient steps alone."""
    plan = gl.plan(grid, gl.ProfitLoss([farm]), scenarios=scenarios, **options)
    size = plan.capacities["generators"][grid.generators.index(farm)].item()
    return size, -plan.objective, -min(plan.history)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("network")
    parser.add_argument("--every", type=int, default=274, help="plan for every this many hours")
    parser.add_argument("--points", type=int, default=201, help="sizes in the scan")
    parser.add_argument("--cost-share", type=float, default=0.5, help="of the capital cost")
    parser.add_argument("--steps", type=int, default=200, help="of each plan")
    arguments = parser.parse_args()
    grid = gl.read(arguments.network, shed_cost=500)
    scenarios = gl.ScenarioDataset(grid).select(range(7, len(grid.snapshots), arguments.every))
    plants = grid.generators

    print(f"{len(scenarios)} hours; profits as shares of the scan's best\n")
    print("| Site | Scan | `gl.plan` | Its smoothed steps alone | Exact gradients |")
    print("|---|---|---|---|---|")
    for site in np.array(plants.name)[plants.expandable & (plants.carrier == "wind")].tolist():
        market = with_merchant(grid, site, arguments.cost_share)
        hours = gl.ScenarioDataset(market).select(scenarios.indices)
        best_size, best = scan(market, "merchant", hours, arguments.points)
        size, profit, stepped = planned(market, "merchant", hours, steps=arguments.steps)
        exact_size, exact, _ = planned(
            market, "merchant", hours, steps=arguments.steps, smoothing=0.0
        )
        print(
            f"| {site} | {best_size:,.0f} MW, {best:,.0f} $/h "
            f"| {size:,.0f} MW, {profit / best:.1%} | {stepped / best:.1%} "
            f"| {exact_size:,.0f} MW, {exact / best:.1%} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
