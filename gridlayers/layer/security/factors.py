"""Line outage distribution factors, from a sparse factorisation of the network.

Let ``X[l, k]`` be the angle across line ``l`` when one MW is sent between the ends of line ``k``,
and ``b`` the susceptances. Losing a share ``a`` of line ``k`` moves the flows as much as sending

    t[k] f[k]   MW between its ends,   where   t[k] = a / (1 - a b[k] X[k, k]).

So line ``l`` then carries ``f[l] + b[l] X[l, k] t[k] f[k]``. For ``l = k`` that is the flow on what
remains, divided by ``1 - a``, which can be compared with the whole line's limit.
"""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from gridlayers.grid.graph import bridges, first_of_each_island
from gridlayers.grid.grid import Grid
from gridlayers.grid.table import Array

# Dense work is done in blocks of about this many numbers.
BLOCK = 1_000_000
# Up to so many buses, a dense inverse is quicker than a sparse factorisation.
_DENSE = 150
# A bus coupler counts as a line this many times stiffer than the stiffest other one.
_COUPLER_STIFFNESS = 1e12
# This share of each bus's susceptance leaks away, so that no sliver of a line makes a zero pivot.
LEAK = 1e-14
# Below this, 1 - b X has lost too many digits to be found by subtraction.
NEARLY_RADIAL = 1e-3


class _Shape(NamedTuple):
    """What depends only on which lines conduct."""

    conducts: bytes
    references: Array
    bridges: Array


class Wiring:
    """A grid's lines, whatever their susceptances.

    The unknowns of a power flow are the angles, and then the flows of the couplers. Giving those
    rows of their own keeps a huge susceptance from being added to an ordinary one.

    Attributes:
        stiffness: The susceptance of each coupler; zero for other lines.
        across: The sparse map from the unknowns to the angle across each line.
        entries, places: The map from the susceptances to the matrix's entries, and where those lie.
        slack: The diagonal entry of a coupler's row.
    """

    def __init__(self, grid: Grid) -> None:
        lines, self.buses = grid.lines, len(grid.buses)
        self.ends = head, tail = grid.buses.index(lines.bus0), grid.buses.index(lines.bus1)
        coupler = np.isinf(lines.susceptance)
        stiff = _COUPLER_STIFFNESS * np.abs(lines.susceptance[~coupler]).max(initial=1.0)
        self.stiffness = stiff * coupler
        size, own = self.buses + coupler.sum(), self.buses + coupler.cumsum() - 1
        line = np.arange(len(lines))
        weights = np.r_[np.where(coupler, 1 / stiff, 1.0), np.where(coupler, 0.0, -1.0)]
        at = np.r_[line, line], np.r_[np.where(coupler, own, head), tail]
        self.across = sp.csr_array((weights, at), shape=(len(lines), size))

        # Each line adds four entries to the matrix, in proportion to its susceptance.
        row = np.where(coupler, [head, own, tail, own], [head, head, tail, tail])
        column = np.where(coupler, [own, head, own, tail], [head, tail, head, tail])
        signs = np.where(coupler, np.c_[[1, 1, -1, -1]] / stiff, np.c_[[1, -1, -1, 1]])
        places, entry = np.unique(
            np.append(column * size + row, np.arange(size) * (size + 1)), return_inverse=True
        )
        at = entry[:-size], np.tile(line, 4)
        self.entries = sp.csr_array((signs.ravel(), at), shape=(len(places), len(lines)))
        self._diagonal, self.slack = entry[-size:], -1 / stiff
        self.places = places
        self._pattern = places % size, np.searchsorted(places, size * np.arange(size + 1))
        self._shape: _Shape | None = None
        self._last: Network | None = None

    def network(self, susceptance: Array) -> "Network":
        """The network of these ``[lines]`` MW per radian, :attr:`stiffness` included."""
        last, shape, conducts = self._last, self._shape, susceptance != 0
        if last is not None and np.array_equal(last.susceptance, susceptance):
            return last
        if shape is None or shape.conducts != conducts.tobytes():
            (head, tail), radial = (end[conducts] for end in self.ends), conducts.copy()
            radial[conducts] = bridges(self.buses, head, tail)
            references = first_of_each_island(self.buses, head, tail)
            shape = self._shape = _Shape(conducts.tobytes(), references, radial)
        data, grounded = self.entries @ susceptance, self._diagonal[shape.references]
        data[self._diagonal] *= 1 + LEAK
        data[self._diagonal[self.buses :]] = self.slack
        # What is sent within an island sums to zero, so this only sets one of its angles to zero.
        data[grounded] += np.abs(data[grounded]) + 1
        last = self._last = Network(self, susceptance.copy(), self._factorised(data), shape.bridges)
        return last

    def _factorised(self, data: Array) -> Callable[[Array], Array]:
        """From columns of MW sent between the ends of the lines, to the unknowns."""
        size = len(self._diagonal)
        if size <= _DENSE:
            matrix = np.zeros((size, size))
            matrix.flat[self.places] = data
            unknowns = self.across @ np.linalg.inv(matrix)
            return lambda sent: unknowns.T @ sent
        factors = splu(sp.csc_array((data, *self._pattern), shape=(size, size)), "MMD_AT_PLUS_A")
        return lambda sent: factors.solve(self.across.T @ sent)

    def networks(
        self, susceptance: Array, share: Array, shape: tuple[int, ...]
    ) -> Iterator[tuple["Network", Array, Array]]:
        """Each distinct network and ``share``, with the flat positions in ``shape`` that have it.

        Both arrays are ``[scenarios or 1, periods or 1, lines]``, and broadcast to ``shape``.
        """
        if susceptance.shape[:2] == share.shape[:2] == (1, 1):
            yield self.network(susceptance[0, 0]), share[0, 0], np.arange(shape[0] * shape[1])
            return
        both = np.stack(np.broadcast_arrays(susceptance, share), axis=2)
        rows, seen = both.reshape(-1, *both.shape[2:]), dict[bytes, int]()
        first = np.array([seen.setdefault(row.tobytes(), at) for at, row in enumerate(rows)])
        first = np.broadcast_to(first.reshape(both.shape[:2]), shape).ravel()
        for at in seen.values():
            yield self.network(rows[at, 0]), rows[at, 1], np.flatnonzero(first == at)


class Network:
    """The lines at one set of susceptances. ``share`` is the part of each that its outage takes."""

    def __init__(
        self, wiring: Wiring, susceptance: Array, solve: Callable[[Array], Array], radial: Array
    ) -> None:
        self._across, self._stiffness, self.radial = wiring.across, wiring.stiffness, radial
        self.susceptance, self._solve = susceptance, solve
        self.block = max(BLOCK // len(susceptance), 1)

    def splits(self, share: Array) -> Array:
        """Which outages would split an island."""
        return self.radial & (share == 1)

    def survivable(self, share: Array) -> Array:
        """Which outages take something away, and split nothing."""
        return (share > 0) & (self.susceptance != 0) & ~self.splits(share)

    def angles(self, lines: Array) -> Array:
        """The rows of the symmetric ``X`` for these lines."""
        return self._whole[lines] if self.block >= len(self.susceptance) else self._solved(lines)

    @cached_property
    def _whole(self) -> Array:
        return self._solved(np.arange(len(self.susceptance)))

    def _solved(self, lines: Array) -> Array:
        sent = np.zeros((len(lines), len(self.susceptance)))
        sent[np.arange(len(lines)), lines] = 1.0
        return self._spread(sent)

    def spread(self, sent: Array) -> Array:
        """``sent @ X``."""
        return sent @ self._whole if len(self.susceptance) <= _DENSE else self._spread(sent)

    def _spread(self, sent: Array) -> Array:
        angles = np.ascontiguousarray((self._across @ self._solve(sent.T)).T)
        couplers = np.flatnonzero(self._stiffness)
        angles[:, couplers] += sent[:, couplers] / self._stiffness[couplers]
        return angles

    def transfer_factors(self) -> Array:
        """``[lines, unknowns]``: the flows when a MW goes from a bus to its island's first one."""
        return self.susceptance[:, None] * self._solve(np.eye(len(self.susceptance))).T

    def transfers(self, outages: Array, angles: Array, share: Array) -> Array:
        """``t`` of survivable outages, given their :meth:`angles`."""
        own, lost = angles[np.arange(len(outages)), outages], share[outages]
        around = 1 - self.susceptance[outages] * own
        if len(near := np.flatnonzero(np.abs(around) < NEARLY_RADIAL)):
            # By Tellegen's theorem X[k, k] is the sum of b X[:, k]**2, which needs none.
            terms = self.susceptance * angles[near] ** 2
            terms[np.arange(len(near)), outages[near]] = 0.0
            around[near] = terms.sum(axis=1) / own[near]
        return lost / (1 - lost + lost * around)

    def factors(self, outages: Array, share: Array) -> Array:
        """``[outages, lines]``: the share of the lost line's flow that each line gains."""
        angles = self.angles(outages)
        factors = angles * self.transfers(outages, angles, share)[:, None] * self.susceptance
        whole = np.flatnonzero(share[outages] == 1)
        factors[whole, outages[whole]] = -1.0
        return factors
