"""The limits of the watched pairs in the dispatch model, and the search for missing ones."""

from collections.abc import Callable, Mapping
from functools import cached_property, partial

import cvxpy as cp
import numpy as np
import torch
from torch import Tensor

from gridlayers.grid.components import LEAST_LIMIT
from gridlayers.grid.table import Array
from gridlayers.layer.builder import Builder, Formula, constant, once, picker
from gridlayers.layer.inputs import Inputs
from gridlayers.layer.security.factors import Wiring
from gridlayers.layer.security.screening import (
    TOLERANCE,
    Worst,
    all_loadings,
    emergency_rating,
    worst_outages,
)
from gridlayers.layer.security.tensors import Angles, DenseWiring, lost_share, transfers
from gridlayers.layer.security.watchlist import NO_PAIRS, Watchlist
from gridlayers.solvers.autograd.constants import Constant
from gridlayers.solvers.autograd.transforms import outside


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
        self._least = constant(np.where(np.isinf(lines.reference) | model.pure, 0, LEAST_LIMIT))
        self._named: Tensor | None = None
        self._known = set(pairs.tolist())
        parts = len(model.used("line_outage_size", np.inf)) > 0
        self._share = model.folded(once(_share if parts else _listed))

        def coupled(weight: Array) -> Formula:
            """The susceptances, with ``weight`` for each closed coupler."""
            closed = constant(weight * lines.coupler)
            if not lines.coupler.any():
                return susceptance
            return lambda i: susceptance(i) + closed(i) * i["line_active"].detach()

        self._susceptance = once(coupled(self._wiring.stiffness))
        self._whole = once(lambda inputs: self._dense.angles(self._susceptance(inputs)))
        endless = constant(np.isinf(lines.start))
        self._rating = model.folded(once(lambda inputs: emergency_rating(inputs, endless(inputs))))
        self._unlimited = model.folded(lambda i: self._rating(i).isinf() | endless(i))
        if len(pairs):
            self._constrain(drive, coupled(np.ones(len(lines))), susceptance)

    @cached_property
    def _dense(self) -> DenseWiring:
        return DenseWiring(self._wiring)

    def _constrain(self, drive: cp.Expression, gain: Formula, susceptance: Formula) -> None:
        model, count = self._model, len(self._model.grid.lines)
        of_outage, of_line = picker(self._outage, count), picker(self._line, count)
        factors = self._factors(self._pairs)
        capacity = model.capacity(model.grid.lines, seeded=False)
        least = model.folded(lambda inputs: of_line(self._least(inputs)))
        limited = model.folded(lambda inputs: of_line(self._rating(inputs)).isfinite())
        rating = model.folded(lambda inputs: of_line(self._rating(inputs)).nan_to_num(posinf=0.0))

        @once
        def terms(inputs: Inputs) -> tuple[Tensor, Tensor, Tensor]:
            """What multiplies the line's flow and the lost line's, and the limit on their sum."""
            factor, holds = factors(inputs, limited(inputs))
            limit = rating(inputs) * of_line(capacity(inputs)).clamp(min=least(inputs))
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

    def _factors(self, pairs: Array) -> Callable[[Inputs, Tensor], tuple[Tensor, Tensor]]:
        """Each pair's outage factor, and whether it has a limit; the factor is zero if not."""
        count = len(self._model.grid.lines)
        outage, line = np.divmod(pairs, count)
        distinct, row = np.unique(outage, return_inverse=True)
        of_outage, of_line = picker(outage, count), picker(line, count)
        outages = constant(distinct)
        sent = constant((distinct[:, None] == np.arange(count))[None, None].astype(np.float64))
        of_distinct, of_row = picker(distinct, count), picker(row, len(distinct))
        of_pair = picker(row * count + line, len(distinct) * count)
        other = constant(line != outage)

        def factors(inputs: Inputs, limited: Tensor) -> tuple[Tensor, Tensor]:
            b, share = self._susceptance(inputs), self._share(inputs)
            if b.is_cpu:
                angles, radial = Angles.apply(self._wiring, b, sent(inputs))
            else:
                whole, radial = self._whole(inputs)
                angles = whole.index_select(2, outages(inputs))
            survivable = of_distinct(_survivable(b, share, radial))
            transfer = transfers(b, share, angles, outages(inputs), survivable)
            # A line that is lost whole has no limit of its own.
            holds = of_row(survivable) & (other(inputs) | (of_outage(share) < 1)) & limited
            return of_line(b) * of_pair(angles.flatten(2)) * of_row(transfer) * holds, holds

        return factors

    def overloads(self, values: Mapping[str, Tensor], inputs: Inputs) -> Tensor:
        """The MW by which each line passes its limit after its worst outage, ``[B, T, lines]``.

        All outages count, watched or not.
        """
        worst = [NO_PAIRS]

        def look(*tensors: Tensor) -> list[Tensor]:
            arrays = np.broadcast_arrays(*(tensor.numpy(force=True) for tensor in tensors))
            rows = (each.reshape(-1, 1, 1, each.shape[2]) for each in arrays)
            for b, share, flow, limit in zip(*rows, strict=True):
                worst.append(_pairs(worst_outages(self._wiring, b, share, flow, limit, 1.0).outage))
            return [tensors[0].clone()]

        flow = self._model.outputs["flow"](values, inputs).expand(inputs.size, -1, -1)
        outside(look, self._susceptance(inputs), self._share(inputs), flow, self._limit(inputs))
        pairs = np.unique(np.concatenate(worst))
        outage, line = (constant(each)(inputs) for each in np.divmod(pairs, flow.shape[2]))
        rating = self._rating(inputs)[..., line]
        factor, holds = self._factors(pairs)(inputs, rating.isfinite())
        capacity = self._model.capacity(self._model.grid.lines, seeded=False)(inputs)
        limit = rating.nan_to_num(posinf=0.0) * capacity.clamp(min=self._least(inputs))[..., line]
        over = ((flow[..., line] + factor * flow[..., outage]).abs() - limit).relu() * holds
        return torch.zeros_like(flow).scatter_reduce(2, line.expand_as(over), over, "amax")

    def _limit(self, inputs: Inputs) -> Tensor:
        """The MW that each line may carry after an outage, without a gradient."""
        capacity = inputs.capacities["lines"].detach().maximum(self._least(inputs))
        capacity = capacity.masked_fill(self._unlimited(inputs), 1.0)
        return self._rating(inputs).detach() * capacity + TOLERANCE

    def check(
        self, values: Mapping[str, Tensor], solved: Tensor, inputs: Inputs, watchlist: Watchlist
    ) -> bool:
        """Whether the ``solved`` scenarios survive every outage.

        If not, each overloaded line is put on the watchlist with its worst outage. So are as many
        of the pairs nearest to an overload as it has room to ``spare`` for.
        """
        missing: list[int] = []
        # These are remembered for the call, so they must keep their graphs.
        b, share, limit = self._susceptance(inputs), self._share(inputs), self._limit(inputs)
        network = () if b.is_cpu else self._whole(inputs)
        with torch.no_grad():
            flow = self._model.outputs["flow"](values, inputs) * solved[:, None, None]

        def look(*tensors: Tensor) -> list[Tensor]:
            search = self._search if b.is_cpu else self._search_on_device
            missing.extend(search(watchlist, *tensors))
            return [tensors[0][:, 0, 0].clone()]

        outside(look, flow, limit, b, share, *network)
        if missing:
            watchlist.add(np.array(missing))
        return not missing

    def _search(self, watchlist: Watchlist, *tensors: Tensor) -> list[int]:
        flow, limit, b, share = (tensor.numpy() for tensor in tensors)
        screen = partial(worst_outages, self._wiring, b, share, flow, limit)
        worst = screen(1 + TOLERANCE, self._pairs)
        missing = [pair for pair in _pairs(worst.outage).tolist() if pair not in self._known]
        if missing and (spare := watchlist.spare):
            missing += _most_loaded(screen, np.union1d(self._pairs, missing), spare)
        watchlist.warn_of(self._model.grid.lines, worst.splits)
        return missing

    def _search_on_device(self, watchlist: Watchlist, *tensors: Tensor) -> list[int]:
        """The host reads two flags, and the lines' numbers only if it must act on them."""
        flow, limit, b, share, angles, radial = tensors
        splits, named = (radial & (share == 1)).flatten(0, 1).any(dim=0), self._named
        named = torch.zeros_like(splits) if named is None else named.to(splits.device)
        if (splits & ~named).any():
            self._named = splits | named
            watchlist.warn_of(self._model.grid.lines, splits.numpy(force=True))
        loadings = all_loadings(b, share, angles, _survivable(b, share, radial), flow, limit)
        watched = self._watched.beside(flow)
        loading, outage = loadings.where(~watched, loadings + TOLERANCE).max(dim=0)
        missing = (loading > 1 + TOLERANCE) & ~watched.gather(0, outage[None])[0]
        return _pairs(outage.where(missing, -1).numpy(force=True)).tolist() if missing.any() else []

    @cached_property
    def _watched(self) -> Constant:
        watched = np.zeros((len(self._model.grid.lines),) * 2, dtype=bool)
        watched[self._outage, self._line] = True
        return Constant(watched)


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


def _listed(inputs: Inputs) -> Tensor:
    return (inputs["line_contingency"] * inputs["line_active"]).detach()


def _share(inputs: Inputs) -> Tensor:
    return lost_share(_listed(inputs), inputs["line_outage_size"], inputs.capacities["lines"])


def _survivable(b: Tensor, share: Tensor, radial: Tensor) -> Tensor:
    """Which outages take something away, and split nothing."""
    return (share > 0) & (b != 0) & ~(radial & (share == 1))
