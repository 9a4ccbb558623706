"""Removes lines that a plan is better off without.

A line limits the angle across it however small it is, so the objective jumps when it reaches zero,
and no gradient shows that.
"""

import torch

from gridlayers.planning.landscape import Landscape, Point

# Each candidate costs an evaluation on all scenarios.
_MOST_TRIED, _MOST_ROUNDS = 8, 4


def prune(landscape: Landscape, point: Point) -> Point:
    """Drop the smallest new lines, singly or together, for as long as that helps."""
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
