"""Finds each line's worst outage, without working out the many that cannot matter."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from gridlayers.grid.table import Array
from gridlayers.layer.security.factors import BLOCK, Wiring
from gridlayers.layer.security.tensors import transfers
from gridlayers.layer.security.watchlist import NO_PAIRS

# A line is overloaded if it passes its limit by this share of it.
TOLERANCE = 1e-7
# Another device than the CPU works on about this many numbers at once.
_DEVICE_BLOCK = 2**24


class Worst(NamedTuple):
    """For each line, its highest flow over its limit after an outage, and where that is.

    Attributes:
        outage: Its position; -1 where no loading is above the least asked for.
        row: The scenario's position times the periods, plus the period.
        splits: Which outages were left out in some scenario, because they would split an island.
    """

    loading: Array
    outage: Array
    row: Array
    splits: Array


def emergency_rating(inputs: Mapping[str, Tensor], endless: Tensor) -> Tensor:
    """The share of its capacity that each line may carry after an outage.

    It is infinite for a line that has no limit, as an ``endless`` one may, or is switched off.
    """
    given = inputs["line_emergency_rating"]
    rating = inputs["line_availability"].where(given.isnan(), given)
    return rating.masked_fill((endless & (rating > 0)) | (inputs["line_active"] == 0), torch.inf)


def all_loadings(
    b: Tensor, share: Tensor, angles: Tensor, survivable: Tensor, flow: Tensor, limit: Tensor
) -> Tensor:
    """``[outages, lines]``: the highest flow over its limit, by brute force and with no branch.

    ``angles`` is all of ``X``. The other arguments are those of :func:`worst_outages`.
    """
    lines, step = torch.arange(b.shape[-1], device=b.device), max(_DEVICE_BLOCK // flow.numel(), 1)
    factors = angles * transfers(b, share, angles, lines, survivable)[..., None] * b[:, :, None]
    factors = factors.where(~(share == 1).diag_embed(), -1.0)
    parts = []
    for first in range(0, len(lines), step):
        lost = slice(first, first + step)
        after = (flow[:, :, None] + factors[:, :, lost] * flow[:, :, lost, None]).abs()
        parts.append((after / limit[:, :, None] * survivable[:, :, lost, None]).amax(dim=(0, 1)))
    return torch.cat(parts)


def worst_outages(
    wiring: Wiring,
    susceptance: Array,
    share: Array,
    flow: Array,
    limit: Array,
    least: float,
    preferred: Array = NO_PAIRS,
    preference: float = TOLERANCE,
) -> Worst:
    """Try every outage on every scenario and period.

    Args:
        flow: ``[scenarios, periods, lines]`` before any outage. The other arrays broadcast to it.
        limit: Positive.
        least: Loadings up to this are of no interest.
        preferred: Pairs, as a watchlist has them, that count as worse by ``preference``.
    """
    size, periods, count = flow.shape
    loading, (outage, row) = np.full(count, least), np.full((2, count), -1)
    splits, inverse = np.zeros(count, dtype=bool), np.broadcast_to(1 / limit, flow.shape)
    for network, lost, rows in wiring.networks(susceptance, share, (size, periods)):
        splits |= network.splits(lost)
        flows, per_mw = (each.reshape(-1, count)[rows].T.copy() for each in (flow, inverse))
        before, peak = np.abs(flows * per_mw).max(axis=1), np.abs(flows).max(axis=1)
        tightest, outages = per_mw.max(axis=1), np.flatnonzero(network.survivable(lost))
        for block in _pieces(outages, network.block):
            factors = network.factors(block, lost)
            most = before + np.abs(factors) * peak[block, None] * tightest
            for suspects in _pieces(np.flatnonzero(most > loading), BLOCK // flows.shape[1]):
                lost_line, line = block[suspects // count], suspects % count
                after = factors.take(suspects)[:, None] * flows[lost_line] + flows[line]
                after = np.abs(after, out=after) * per_mw[line]
                found = after.max(axis=1)
                if len(preferred):
                    pair = lost_line * count + line
                    nearest = preferred.take(preferred.searchsorted(pair), mode="clip")
                    found += np.where(nearest == pair, preference, 0.0)
                np.maximum.at(loading, line, found)
                top = np.flatnonzero((found == loading[line]) & (found > least))[::-1]
                outage[line[top]], row[line[top]] = lost_line[top], rows[after[top].argmax(axis=1)]
    return Worst(loading, outage, row, splits)


def _pieces(items: Array, size: int) -> list[Array]:
    size = max(size, 1)
    return [items[first : first + size] for first in range(0, len(items), size)]
