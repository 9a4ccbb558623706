"""Searches across the jumps of the objective, which no gradient shows."""

import numpy as np
import torch

from gridlayers.problem.landscape import Candidate, Landscape

# Each candidate costs an evaluation on all scenarios.
_MOST_TRIED, _MOST_ROUNDS = 8, 4
# A scan tries this many sizes of an asset, up to this many times its scale above the present one.
_FEWEST_SIZES, _MOST_SIZES, _REACH = 16, 320, 10
# An asset below this share of its scale is as good as unbuilt.
_TOKEN = 1e-3


def without_stranded(landscape: Landscape, point: Candidate) -> Candidate:
    """Drop each store that lacks its links, with the links that lack their store, if that helps.

    On a bus with nothing else they are useful only together. Each has next to no gradient once the
    other is gone, so a descent can leave it standing.
    """
    grid, decisions = landscape.problem.grid, landscape.problem.decisions
    if not len(grid.stores):
        return point
    token = (point.sizes < _TOKEN * landscape.box.scale).numpy()
    built = landscape.capacities(np.where(token, decisions.lower, point.sizes.numpy()))
    links, stores = grid.links, grid.stores
    ends = np.array([grid.buses.index(end) for end in (links.bus0, links.bus1)], dtype=np.int64)
    home, buses = grid.buses.index(stores.bus), np.arange(len(grid.buses))
    others = [grid.loads.bus, grid.generators.bus, grid.storage_units.bus]
    lines = grid.lines.bus0, grid.lines.bus1
    busy = np.concatenate([grid.buses.index(at) for at in (*others, *lines)])
    working = np.isin(buses, ends[:, built["links"].numpy() > 0])
    working &= np.isin(buses, home[built["stores"].numpy() > 0])
    stranded = np.isin(buses, home) & ~np.isin(buses, busy) & ~working
    masks = {kind: np.zeros_like(free) for kind, free in decisions.free.items()}
    masks |= {"stores": stranded[home], "links": stranded[ends[0]] | stranded[ends[1]]}
    sizes = torch.where(torch.from_numpy(decisions.flat(masks)), landscape.box.lower, point.sizes)
    if torch.equal(sizes, point.sizes):
        return point
    return min(landscape.best_of([sizes]), point, key=lambda option: option.figures.objective)


def prune(landscape: Landscape, point: Candidate) -> Candidate:
    """Drop the smallest new lines, singly or together, for as long as that helps.

    A line limits the angle across it however small it is, and an unbuilt one does not.
    """
    for _ in range(_MOST_ROUNDS):
        built = torch.nonzero(landscape.removable & (point.sizes > 0))[:, 0]
        if not len(built):
            break
        order = built[(point.sizes / landscape.box.scale)[built].argsort(stable=True)]
        groups = [*order[:_MOST_TRIED, None]]
        groups += [order[: 2**power] for power in range(1, (len(order) - 1).bit_length() + 1)]
        found = landscape.best_of([point.sizes.index_fill(0, group, 0.0) for group in groups])
        if not found.figures.objective < point.figures.objective:
            break
        point = found
    return point


def scan(landscape: Landscape, point: Candidate, evaluations: int) -> Candidate:
    """Try other sizes of one asset at a time, if so many ``evaluations`` are enough for that.

    Prices fall in steps as capacity grows, so a profit has many local maxima. Smoothed gradients
    lead to the region of the best, but not to that one among its neighbours.
    """
    each = min(evaluations // len(point.sizes), _MOST_SIZES)
    if each < _FEWEST_SIZES:
        return point
    box = landscape.box
    for asset in range(len(point.sizes)):
        lower, size = float(box.lower[asset]), float(point.sizes[asset])
        upper = min(float(box.upper[asset]), size + _REACH * float(box.scale[asset]))
        low, high = lower, upper
        for count in (3 * each // 4, each // 4):  # the whole range, then around the best
            candidates = point.sizes.repeat(count, 1)
            candidates[:, asset] = torch.linspace(low, high, count, dtype=torch.float64)
            found = landscape.best_of(list(landscape.projected(candidates)))
            point = min(point, found, key=lambda option: option.figures.objective)
            size, spacing = float(point.sizes[asset]), (high - low) / (count - 1)
            low, high = max(size - spacing, lower), min(size + spacing, upper)
    return point
