"""The limits of the watched pairs in the dispatch model, and the search for missing ones."""

import copy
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
    Worst,
    emergency_limit,
    emergency_rating,
    lost_share,
    worst_outages,
)
from gridlayers.layer.security.watchlist import NO_PAIRS, Watchlist
from gridlayers.solvers.autograd.transforms import outside, tracing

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
        self._model, self._wiring = model, Wiring(model.grid)
        self._watch(pairs)
        self._least = np.where(np.isinf(lines.reference) | model.pure, 0, LEAST_LIMIT)

        def coupled(weight: Array) -> Formula:
            """The susceptances, with ``weight`` for each closed coupler."""
            closed = torch.tensor(weight * lines.coupler)
            if not closed.any():
                return susceptance
            return lambda inputs: susceptance(inputs) + closed * inputs["line_active"].detach()

        self._susceptance = once(coupled(self._wiring.stiffness))
        endless = torch.tensor(np.isinf(lines.start))
        self._rating = model.folded(once(lambda inputs: emergency_rating(inputs, endless)))
        if len(pairs):
            self._constrain(drive, coupled(np.ones(len(lines))), susceptance)

    def _watch(self, pairs: Array) -> None:
        count = len(self._model.grid.lines)
        self._pairs, (self._outage, self._line) = pairs, np.divmod(pairs, count)
        self._of_outage = picker(self._outage, count)

    def _constrain(self, drive: cp.Expression, gain: Formula, susceptance: Formula) -> None:
        model, of_outage = self._model, self._of_outage
        of_line = picker(self._line, len(model.grid.lines))

        capacity = model.capacity(model.grid.lines, seeded=False)
        least = torch.tensor(self._least[self._line])
        limited = model.folded(lambda inputs: of_line(self._rating(inputs)).isfinite())
        rating = model.folded(lambda inputs: of_line(self._rating(inputs)).nan_to_num(posinf=0.0))

        @once
        def terms(inputs: Inputs) -> tuple[Tensor, Tensor, Tensor]:
            """What multiplies the line's flow and the lost line's, and the limit on their sum."""
            factor, holds = self._factors(inputs, limited(inputs))
            limit = rating(inputs) * of_line(capacity(inputs)).clamp(min=least)
            return holds, factor, limit.where(holds, 1.0)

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

    def _factors(self, inputs: Inputs, limited: Tensor) -> tuple[Tensor, Tensor]:
        """Each pair's outage factor, and whether it has a limit at all; the factor is zero if not.

        The value comes from outside the graph. It gets its gradient from terms that are zero.
        """
        susceptance, capacity = self._susceptance(inputs), inputs.capacities["lines"]
        size = inputs["line_outage_size"]
        moves = tracing() or any(v.requires_grad for v in (susceptance, capacity, size))
        arrays = susceptance, *(inputs[key] for key in _LISTED), capacity
        factor, survivable, by_susceptance, by_share = outside(partial(self._at, moves), *arrays)
        if by_susceptance is not None:
            change = susceptance - susceptance.detach()
            factor = factor + torch.linalg.vecdot(by_susceptance, change.unsqueeze(-2))
        if by_share is not None:
            logs = [v.where(v.isfinite() & (v > 0), 1.0).log() for v in (size, capacity)]
            change = self._of_outage(logs[0] - logs[1])
            factor = factor + by_share * (change - change.detach())
        return factor * limited, survivable & limited

    def _at(self, moves: bool, susceptance: Array, *listed: Array) -> list[Array | None]:
        """The factors, whether their outages are survivable, and the factors' derivatives."""
        share, count = _share(*listed), len(self._pairs)
        *shape, lines = np.broadcast_shapes(susceptance.shape, share.shape)
        factor, by_share = np.zeros((2, size := shape[0] * shape[1], count))
        survivable = np.zeros((size, count), dtype=bool)
        by_susceptance = np.zeros((size, count, lines)) if moves else None
        for network, lost, rows in self._wiring.networks(susceptance, share, tuple(shape)):
            # A line that is lost whole has no limit of its own.
            alive = (self._line != self._outage) | (lost[self._outage] < 1)
            (pairs,) = (network.survivable(lost)[self._outage] & alive).nonzero()
            at = rows[:, None], pairs
            factor[at], *slopes = network.pairs(self._outage[pairs], self._line[pairs], lost, moves)
            survivable[at] = True
            if by_susceptance is not None:
                by_susceptance[at], by_share[at] = slopes
        parts = factor, survivable, by_susceptance, by_share if by_share.any() else None
        return [None if part is None else part.reshape(*shape, *part.shape[1:]) for part in parts]

    def overloads(self, values: Mapping[str, Tensor], inputs: Inputs) -> Tensor:
        """The MW by which each line passes its limit after its worst outage, ``[B, T, lines]``.

        All outages count, watched or not.
        """
        worst = [NO_PAIRS]

        def look(flow: Array, rating: Array, susceptance: Array, *listed: Array) -> list[Array]:
            limit = emergency_limit(rating, np.maximum(listed[-1], self._least)) + TOLERANCE
            arrays = np.broadcast_arrays(susceptance, _share(*listed), flow, limit)
            for row in zip(
                *(each.reshape(-1, 1, 1, flow.shape[2]) for each in arrays), strict=True
            ):
                worst.append(_pairs(worst_outages(self._wiring, *row, least=1.0).outage))  # type: ignore[misc]
            return [flow.copy()]

        flow = self._model.outputs["flow"](values, inputs).expand(inputs.size, -1, -1)
        network = self._susceptance(inputs), *(inputs[key] for key in _LISTED)
        outside(look, flow, self._rating(inputs), *network, inputs.capacities["lines"])
        found = copy.copy(self)
        found._watch(np.unique(np.concatenate(worst)))
        line = torch.tensor(found._line, device=flow.device)
        rating = self._rating(inputs)[..., line]
        factor, holds = found._factors(inputs, rating.isfinite())
        capacity = self._model.capacity(self._model.grid.lines, seeded=False)(inputs)[..., line]
        least = flow.new_tensor(self._least[found._line])
        limit = rating.nan_to_num(posinf=0.0) * capacity.clamp(min=least)
        over = ((flow[..., line] + factor * found._of_outage(flow)).abs() - limit).relu() * holds
        return torch.zeros_like(flow).scatter_reduce(2, line.expand_as(over), over, "amax")

    def check(
        self, values: Mapping[str, Tensor], solved: Tensor, inputs: Inputs, watchlist: Watchlist
    ) -> bool:
        """Whether the ``solved`` scenarios survive every outage.

        If not, each overloaded line is put on the watchlist with its worst outage. So are as many
        of the pairs nearest to an overload as it has room to ``spare`` for.
        """
        missing: list[int] = []

        def look(flow: Array, solved: Array, rating: Array, *network: Array) -> list[Array]:
            susceptance, *listed = network
            limit = emergency_limit(rating, np.maximum(listed[-1], self._least)) + TOLERANCE
            flow = flow * solved[:, None, None]
            screen = partial(worst_outages, self._wiring, susceptance, _share(*listed), flow, limit)
            worst = screen(1 + TOLERANCE, self._pairs)
            missing.extend(np.setdiff1d(_pairs(worst.outage), self._pairs).tolist())
            if missing and (spare := watchlist.spare):
                missing.extend(_most_loaded(screen, np.union1d(self._pairs, missing), spare))
            watchlist.warn_of(self._model.grid.lines, worst.splits)
            return [solved.copy()]

        network = self._susceptance(inputs), *(inputs[key] for key in _LISTED)
        rating = self._rating(inputs)  # Remembered for the call, so it must keep its graph.
        with torch.no_grad():
            flow = self._model.outputs["flow"](values, inputs)
        outside(look, flow, solved, rating, *network, inputs.capacities["lines"])
        if missing:
            watchlist.add(np.array(missing))
        return not missing


def _pairs(outage: Array) -> Array:
    """Each line with its ``outage``, if it has one, as a watchlist has them."""
    lines = np.flatnonzero(outage >= 0)
    return outage[lines] * len(outage) + lines


def _most_loaded(screen: Callable[..., Worst], known: Array, count: int) -> list[int]:
    """Up to ``count`` other pairs: each line's worst, then each line's next worst, and so on.

    Other capacities load other lines, so this foresees more than the most loaded pairs of all do.
    """
    found: list[int] = []
    while len(found) < count:
        worst = screen(0.0, known, -np.inf)
        if not len(pairs := _pairs(worst.outage)):
            break
        found += pairs[np.argsort(-worst.loading[worst.outage >= 0], kind="stable")].tolist()
        known = np.union1d(known, pairs)
    return found[:count]


def _share(contingency: Array, active: Array, size: Array, capacity: Array) -> Array:
    return lost_share(contingency * active, size, capacity)
