"""The limits of the watched pairs in the dispatch model, and the search for missing ones."""

from collections.abc import Callable, Mapping
from functools import partial

import cvxpy as cp
import numpy as np
import torch
from torch import Tensor

from gridlayers.grid.components import LEAST_LIMIT
from gridlayers.grid.table import Array
from gridlayers.layer.builder import Builder, Formula, once, picker
from gridlayers.layer.inputs import Inputs
from gridlayers.layer.security.factors import Wiring
from gridlayers.layer.security.screening import (
    TOLERANCE,
    emergency_limit,
    lost_share,
    worst_outages,
)
from gridlayers.layer.security.watchlist import Watchlist
from gridlayers.solvers.transforms import outside, tracing

_LISTED = ("line_contingency", "line_active", "line_outage_size")


def is_secure(model: Builder) -> bool:
    """Whether the dispatch can have an outage to survive."""
    return model.grid.lines.secure or "line_contingency" in model.reader.carried


class Security:
    """Adds to a model the limits of some ``pairs``, as a watchlist has them.

    Args:
        susceptance: The lines' MW per radian; zero for a coupler.
        drive: The angle across each line, or a coupler's flow.
    """

    def __init__(
        self, model: Builder, susceptance: Formula, drive: cp.Expression, pairs: Array
    ) -> None:
        lines = model.grid.lines
        self._model, self._wiring, self._pairs = model, Wiring(model.grid), pairs
        self._outage, self._line = np.divmod(pairs, len(lines))
        least = torch.tensor(np.where(np.isinf(lines.reference) | model.pure, 0, LEAST_LIMIT))

        def coupled(weight: Array) -> Formula:
            """The susceptances, with ``weight`` for each closed coupler."""
            closed = torch.tensor(weight * lines.coupler)
            if not closed.any():
                return susceptance
            return lambda inputs: susceptance(inputs) + closed * inputs["line_active"].detach()

        self._susceptance = once(coupled(self._wiring.stiffness))
        self._limit = once(lambda i: emergency_limit(i, i.capacities["lines"].clamp(min=least)))
        if len(pairs):
            self._constrain(drive, coupled(np.ones(len(lines))), susceptance)

    def _constrain(self, drive: cp.Expression, gain: Formula, susceptance: Formula) -> None:
        model, count = self._model, len(self._model.grid.lines)
        of_line, of_outage = picker(self._line, count), picker(self._outage, count)

        @once
        def terms(inputs: Inputs) -> tuple[Tensor, Tensor, Tensor]:
            """What multiplies the line's flow and the lost line's, and the limit on their sum."""
            angle, survivable = self._angle_moved(inputs)
            limit = of_line(self._limit(inputs))
            holds = survivable & limit.isfinite()
            factor = of_line(self._susceptance(inputs)) * angle
            return holds, factor * holds, limit.where(holds, 1.0)

        def weighted(name: str, part: int, pick: Callable[..., Tensor]) -> cp.Expression:
            weight = model.parameter(name, lambda i: terms(i)[part] * pick(gain(i)))
            return cp.multiply(weight, pick(drive))

        def shifted(inputs: Inputs) -> Tensor:
            (own, other, _), flow = terms(inputs), susceptance(inputs) * inputs["line_phase_shift"]
            return own * of_line(flow) + other * of_outage(flow)

        flow = weighted("outage_line", 0, of_line) + weighted("outage_lost", 1, of_outage)
        if len(model.used("line_phase_shift")):
            flow -= model.parameter("outage_shift_flow", shifted)
        most = model.parameter("outage_flow_max", lambda inputs: terms(inputs)[2])
        model.constrain("outage_flow_min", flow >= -most, None)
        model.constrain("outage_flow_max", flow <= most, None)

    def _angle_moved(self, inputs: Inputs) -> tuple[Tensor, Tensor]:
        """``X[l, k] t[k]`` for each pair, and whether its outage is survivable, as ``[., ., n]``.

        The value comes from outside the graph. It gets its gradient from terms that are zero.
        """
        susceptance, capacity = self._susceptance(inputs), inputs.capacities["lines"]
        size = inputs["line_outage_size"]
        moves = tracing() or any(v.requires_grad for v in (susceptance, capacity, size))
        arrays = susceptance, *(inputs[key] for key in _LISTED), capacity
        angle, survivable, by_susceptance, by_share = outside(partial(self._at, moves), *arrays)
        if by_susceptance is not None:
            change = susceptance - susceptance.detach()
            angle = angle + (change[..., None, :] @ by_susceptance.mT)[..., 0, :]
        if by_share is not None:
            logs = [v.where(v.isfinite() & (v > 0), 1.0).log() for v in (size, capacity)]
            change = (logs[0] - logs[1])[..., torch.tensor(self._outage)]
            angle = angle + by_share * (change - change.detach())
        return angle, survivable

    def _at(self, moves: bool, susceptance: Array, *listed: Array) -> list[Array | None]:
        """:meth:`_angle_moved`, and its derivatives in ``b`` and in the logarithm of the share."""
        share, count = _share(*listed), len(self._pairs)
        *shape, lines = np.broadcast_shapes(susceptance.shape, share.shape)
        angle, by_share = np.zeros((2, size := shape[0] * shape[1], count))
        survivable = np.zeros((size, count), dtype=bool)
        by_susceptance = np.zeros((size, count, lines)) if moves else None
        for network, lost, rows in self._wiring.networks(susceptance, share, tuple(shape)):
            # A line that is lost whole has no limit of its own.
            alive = (self._line != self._outage) | (lost[self._outage] < 1)
            pairs = np.flatnonzero(network.survivable(lost)[self._outage] & alive)
            line, outage, each = self._line[pairs], self._outage[pairs], np.arange(len(pairs))
            distinct, position = np.unique(outage, return_inverse=True)
            angles = network.angles(distinct)
            transfer, angles = network.transfers(distinct, angles, lost)[position], angles[position]
            value, at = angles[each, line] * transfer, (rows[:, None], pairs)
            angle[at], survivable[at] = value, True
            if by_susceptance is not None:
                after = (
                    network.angles(line) + angles * (value * network.susceptance[outage])[:, None]
                )
                slope = -transfer[:, None] * after * angles
                slope[each, outage] += value * transfer * angles[each, outage]
                by_susceptance[at] = slope
                by_share[at] = value * transfer / lost[outage] * (lost[outage] < 1)
        found = angle, survivable, by_susceptance, by_share if by_share.any() else None
        return [None if part is None else part.reshape(*shape, *part.shape[1:]) for part in found]

    def check(
        self, values: Mapping[str, Tensor], solved: Tensor, inputs: Inputs, watchlist: Watchlist
    ) -> bool:
        """Whether the ``solved`` scenarios survive every outage.

        If not, each overloaded line is put on the watchlist with its worst outage.
        """
        missing: list[int] = []

        def look(flow: Array, solved: Array, limit: Array, *network: Array) -> list[Array]:
            susceptance, *listed = network
            flow, limit = flow * solved[:, None, None], limit + TOLERANCE
            arguments = susceptance, _share(*listed), flow, limit, 1 + TOLERANCE, self._pairs
            worst = worst_outages(self._wiring, *arguments)
            lines = np.flatnonzero(worst.outage >= 0)
            pairs = worst.outage[lines] * flow.shape[-1] + lines
            missing.extend(set(pairs.tolist()).difference(self._pairs.tolist()))
            watchlist.warn_of(self._model.grid.lines, worst.splits)
            return [solved.copy()]

        network = self._susceptance(inputs), *(inputs[key] for key in _LISTED)
        limit = self._limit(inputs)  # Remembered for the call, so it must keep its graph.
        with torch.no_grad():
            flow = self._model.outputs["flow"](values, inputs)
        outside(look, flow, solved, limit, *network, inputs.capacities["lines"])
        if missing:
            watchlist.add(np.array(missing))
        return not missing


def _share(contingency: Array, active: Array, size: Array, capacity: Array) -> Array:
    return lost_share(contingency * active, size, capacity)
