"""The outage factors of ``factors.py`` in tensors, which autograd can differentiate repeatedly.

The matrix ``X`` comes from a sparse factorisation on the CPU, and from a dense inverse on any other
device. Tensors begin with an axis of scenarios and one of periods, either of which may be one long.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from gridlayers.layer.checks import NOISE, maybe
from gridlayers.layer.devices.islands import first_buses
from gridlayers.layer.security.factors import LEAK, NEARLY_RADIAL, Wiring
from gridlayers.solvers.autograd.constants import Constant, SparseMap
from gridlayers.solvers.autograd.transforms import ByScenario, outside, transforming


def lost_share(listed: Tensor, size: Tensor, capacity: Tensor) -> Tensor:
    """The part of each line that its outage takes away; all of it, up to rounding, or less."""
    part = size.detach() / capacity.detach() < 1 - NOISE
    return listed * (size.where(part, 1.0) / capacity.where(part, 1.0))


def transfers(b: Tensor, share: Tensor, angles: Tensor, outages: Tensor, of: Tensor) -> Tensor:
    """``t`` of some ``outages``, given their rows of ``X``; zero outside the mask ``of``."""
    at = outages[:, None].expand(*angles.shape[:-1], 1)
    own, lost = angles.gather(-1, at)[..., 0], share.index_select(-1, outages)
    around = 1 - b.index_select(-1, outages) * own
    near = (around.abs() < NEARLY_RADIAL) & of
    if transforming() or maybe(near):  # See Network.transfers.
        others = (b.unsqueeze(-2) * angles.square()).scatter(-1, at, 0.0).sum(dim=-1)
        around = (others / own.where(near, 1.0)).where(near, around)
    return of * lost / (1 - lost + lost * around).where(of, 1.0)


class Angles(ByScenario):
    """``sent @ X`` on the CPU, and which lines are on no loop. As ``dX = -X diag(db) X``, its
    derivatives are more of the same.
    """

    @staticmethod
    def forward(*args: Any) -> tuple[Tensor, Tensor]:
        wiring, b, sent = args[0], *(each.numpy(force=True) for each in args[1:])
        if b.shape[:2] == sent.shape[:2] == (1, 1):
            network = wiring.network(b[0, 0])
            found = network.spread(sent[0, 0])[None, None], network.radial[None, None].copy()
            return torch.from_numpy(found[0]), torch.from_numpy(found[1])
        shape = np.broadcast_shapes(b.shape[:2], sent.shape[:2])
        sent = np.broadcast_to(sent, shape + sent.shape[2:])
        sent = sent.reshape(shape[0] * shape[1], *sent.shape[2:])
        angles, radial = np.empty(sent.shape), np.empty((len(sent), b.shape[-1]), dtype=bool)
        for network, _, rows in wiring.networks(b, b, shape):
            given = sent[rows]
            angles[rows] = network.spread(given.reshape(-1, b.shape[-1])).reshape(given.shape)
            radial[rows] = network.radial
        results = (each.reshape(*shape, *each.shape[1:]) for each in (angles, radial))
        return tuple(map(torch.from_numpy, results))  # type: ignore[return-value]

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.wiring = inputs[0]
        ctx.save_for_backward(inputs[1], output[0])
        ctx.save_for_forward(inputs[1], output[0])

    @staticmethod
    def backward(ctx: Any, *upstream: Any) -> tuple[Any, ...]:
        b, angles = ctx.saved_tensors
        back = Angles.call(ctx.wiring, b, upstream[0])[0]
        return None, -(back * angles).sum(dim=-2), back

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> tuple[Any, ...]:
        (b, angles), (_, db, d_sent) = ctx.saved_tensors, tangents
        return Angles.call(ctx.wiring, b, d_sent - db.unsqueeze(-2) * angles)[0], None


class DenseWiring:
    """A :class:`Wiring` for another device than the CPU."""

    def __init__(self, wiring: Wiring) -> None:
        self._buses, self._size = wiring.buses, wiring.across.shape[1]
        self._ends = [Constant(end, torch.int64) for end in wiring.ends]
        self._entries, self._places = SparseMap(wiring.entries), Constant(wiring.places)
        self._across, self._slack = Constant(wiring.across.toarray()), wiring.slack
        stiffness = wiring.stiffness
        self._own = Constant(np.divide(1, stiffness, where=stiffness > 0, out=0 * stiffness))
        self._last: tuple[Tensor, ...] | None = None

    def angles(self, b: Tensor) -> tuple[Tensor, Tensor]:
        """All of ``X``, and which lines are on no loop."""
        flat, size, buses = b.flatten(0, 1), self._size, self._buses
        grounded, radial = outside(self._shape, flat != 0)
        entries = (self._entries @ flat.T).T
        matrix = flat.new_zeros(len(flat), size**2).index_add(1, self._places.beside(b), entries)
        matrix = matrix.unflatten(1, (size, size))
        own = matrix.detach().diagonal(0, 1, 2)[:, :buses]
        added = LEAK * own + grounded * (own.abs() + 1)
        added = torch.cat([added, added.new_full((len(flat), size - buses), self._slack)], dim=1)
        inverse, across = (
            torch.linalg.inv_ex(matrix + added.diag_embed())[0],
            self._across.beside(b),
        )
        angles = across @ inverse @ across.T + self._own.beside(b).diag()
        return angles.unflatten(0, b.shape[:2]), radial.unflatten(0, b.shape[:2])

    def _shape(self, conducts: Tensor) -> list[Tensor]:
        """Each island's first bus, and the bridges; found again only when other lines conduct."""
        last = self._last
        if last is None or last[0].device != conducts.device or not last[0].equal(conducts):
            with torch.inference_mode(False):
                last = self._last = conducts.clone(), *self._found(conducts)
        return [each.clone() for each in last[1:]]

    def _found(self, conducts: Tensor) -> tuple[Tensor, Tensor]:
        count, (head, tail) = self._buses, (end.beside(conducts) for end in self._ends)
        buses = torch.arange(count, device=conducts.device)
        grounded = first_buses(count, head, tail, conducts) == buses
        # Among equal lines a bridge carries all that is sent between its ends. Any other has a
        # way round of fewer lines than there are buses.
        incidence = (head[:, None] == buses).double() - (tail[:, None] == buses).double()
        rows = incidence * conducts[..., None]
        inverse = torch.linalg.inv_ex(rows.mT @ rows + grounded.double().diag_embed())[0]
        return grounded, (rows @ inverse * rows).sum(dim=-1) > 1 - 0.5 / count
