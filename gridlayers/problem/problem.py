"""A planning problem: its arguments resolved, and its objective evaluated in bounded memory."""

import dataclasses
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from gridlayers.errors import DispatchError, GridError
from gridlayers.grid.grid import Grid
from gridlayers.grid.scenarios import ScenarioDataset
from gridlayers.grid.sectors import homes
from gridlayers.grid.table import Array
from gridlayers.io.tables import capacity_table
from gridlayers.layer.custom import Device, without_needless_seeds
from gridlayers.layer.dispatch import Dispatch, LazyTensors
from gridlayers.layer.layer import DispatchLayer
from gridlayers.layer.security.watchlist import Watchlist
from gridlayers.losses import algebra as losses
from gridlayers.problem.decisions import Decisions, Expand, free_assets
from gridlayers.problem.ranks import Ranks
from gridlayers.problem.result import Plan, exceeds
from gridlayers.problem.windows import CutHorizon, components, resolve_scenarios
from gridlayers.solvers.interface import Statistics
from gridlayers.solvers.memory import give_back

# Periods times components dispatched in one call of the layer, which bounds the memory.
_CHUNK_SIZE = 160_000
_REPORTED = (losses.CostLoss(), losses.EmissionsLoss(), losses.ShedLoss())


class Figures(NamedTuple):
    """What a set of capacities achieves; all infinite if it is infeasible."""

    objective: float = math.inf
    cost: float = math.inf
    emissions: float = math.inf
    shed: float = math.inf


class _Traits(NamedTuple):
    """What a loss turns out to need: prices, and (term by term) the whole batch at once."""

    prices: bool
    whole: list[bool]


class Problem:
    """Minimise investment plus ``loss`` over the capacities of the free assets.

    Attributes:
        scenarios: A dataset, the default filled in.
        grid, source: The grid that is dispatched, and the user's. They differ in their storage
            if the default scenarios cut the horizon.
        compares_scenarios: Whether the loss weighs a scenario by how it compares with the others.
        statistics: Those of its layer, and of the other solvers that work on the problem.
        watchlist: The limits after outages that the layer or those solvers have found to matter.
        terms: The loss as ``(weight, elementary loss)`` pairs.
        decisions: The assets that may change. An investor's are its own.
        start: By kind, the starting capacities of all assets.
        weight: The scenarios' weights.
    """

    def __init__(
        self,
        grid: Grid,
        loss: losses.LossLike,
        scenarios: ScenarioDataset | None = None,
        expand: Expand = None,
        *,
        solver: Any = "auto",
        devices: Iterable[Device] = (),
        ranks: Ranks | None = None,
    ) -> None:
        self.loss, self.terms = losses.as_loss(loss), losses.terms(loss)
        self.compares_scenarios = compares_scenarios(loss)
        self.decisions = Decisions(grid, _free(grid, loss, expand))
        self.scenarios = resolve_scenarios(grid, scenarios, ranked=self.compares_scenarios)
        self.grid = self.source = grid
        if isinstance(cut := self.scenarios, CutHorizon) and grid in (cut.grid, cut.source):
            self.grid, self.source = cut.grid, cut.source
        self.statistics: list[Statistics] = []
        self.watchlist = Watchlist()
        self.solver, self.devices, self.ranks = solver, tuple(devices), ranks or Ranks()
        self.start = {kind: table.start for kind, table in grid.assets.items()}
        self.weight = torch.tensor(self.scenarios._weights)

    @property
    def expand(self) -> dict[str, list[str]]:
        """The free assets by name, as an ``expand`` argument."""
        tables, free = self.grid.assets, self.decisions.free
        return {k: [tables[k].name[i] for i in np.flatnonzero(m)] for k, m in free.items()}

    @property
    def free_lines(self) -> Array:
        """A mask of the lines whose capacity can change."""
        lines = self.grid.lines
        return self.decisions.free["lines"] & (lines.lower < lines.upper)

    @property
    def arguments(self) -> dict[str, Any]:
        """The keyword arguments that give another loss the same scenarios and free assets."""
        return {key: getattr(self, key) for key in ("scenarios", "expand", "solver", "devices")}

    @cached_property
    def bare(self) -> "Problem":
        """The same problem with no layer to keep in memory, and no other rank to wait for."""
        return Problem(self.source, self.loss, **self.arguments)

    @cached_property
    def layer(self) -> DispatchLayer:
        """The layer, which masks a scenario that it cannot solve."""
        periods, devices = self.scenarios.periods, (*self.devices, without_needless_seeds)
        layer = DispatchLayer(
            self.grid, periods, solver=self.solver, devices=devices, on_failure="mask"
        )
        layer._watchlist = self.watchlist
        self.statistics.append(layer.statistics)
        return layer

    def release_layer(self) -> None:
        """Give up the layer's memory. It is built again if it is needed."""
        if vars(self).pop("layer", None) is not None:
            give_back()

    @cached_property
    def traits(self) -> _Traits:
        """Found by trying the loss, since a plain function declares nothing."""
        with torch.no_grad():
            dispatch = self.layer(self.scenarios.batch(range(min(len(self.weight), self._chunk))))
        seen, duals = [], dispatch.duals

        def watched(name: str) -> Tensor:
            seen.append(name)
            return duals[name]

        with torch.enable_grad():
            price = dispatch.price.clone().requires_grad_()
            traced = dataclasses.replace(dispatch, price=price, duals=LazyTensors(duals, watched))
            values = [term._values(traced) for _, term in self.terms]
            total = sum((value.sum() for value in values), price.new_zeros((), requires_grad=True))
            prices = torch.autograd.grad(total, price, allow_unused=True)[0] is not None
        return _Traits(prices or bool(seen), [value.ndim == 0 for value in values])

    @cached_property
    def _chunk(self) -> int:
        fitting = _CHUNK_SIZE // (components(self.grid) * self.scenarios.periods)
        return max(fitting // 4 * 4, 4)  # the solver takes scenarios in fours or eights

    @cached_property
    def indivisible(self) -> bool:
        """Whether a term gives one number for a batch, which therefore cannot be split."""
        plain = any(isinstance(term, losses.FunctionLoss) for _, term in self.terms)
        return plain and any(self.traits.whole)

    @cached_property
    def _built_in(self) -> bool:
        """Whether the loss is all ours, and so copes with capacities that differ by scenario."""
        return all(
            type(part).__module__.partition(".")[0] in ("gridlayers", "torch")
            and not isinstance(part, losses.FunctionLoss)
            for part in self.loss.modules()
        )

    def own_pieces(self, count: int) -> list[slice]:
        """This rank's part of ``count`` scenarios, in pieces that fit in memory."""
        if self.indivisible:
            return [slice(0, count)] if self.ranks.rank == 0 else []
        return self.pieces(count)

    def pieces(self, count: int) -> list[slice]:
        """The same where the loss has no say in it."""
        rank, size = self.ranks.rank, self.ranks.size
        first, end = count * rank // size, count * (rank + 1) // size
        return [slice(at, min(at + self._chunk, end)) for at in range(first, end, self._chunk)]

    def joined(self, pieces: list[Tensor]) -> Tensor:
        """The :meth:`values` of every rank's :meth:`own_pieces`, in order."""
        pieces = [piece.detach() for piece in pieces]
        if self.ranks.size > 1:
            shares = self.ranks.gather([piece.numpy() for piece in pieces])
            pieces = [torch.from_numpy(piece) for share in shares for piece in share]
        return torch.cat(pieces)

    def values(self, dispatch: Dispatch) -> Tensor:
        """``[B, terms + 3]``: each term, then cost, emissions and shed; NaN where unsolved."""
        columns = [term._values(dispatch).expand(len(dispatch.cost)) for _, term in self.terms]
        columns += [loss.per_scenario(dispatch).detach() for loss in _REPORTED]
        values, unsolved = torch.stack(columns, dim=1), ~dispatch.solved
        if not unsolved.any() and not values.isfinite().all():
            raise GridError(f"the loss {self.loss!r} is not finite, though the dispatch is")
        return values.masked_fill(unsolved[:, None], math.nan)

    def reduce(self, values: Tensor, weight: Tensor, columns: range | None = None) -> Tensor:
        """The loss of scenarios with these :meth:`values` and weights, or some of its terms."""
        total = values.new_zeros(())
        for column in range(len(self.terms)) if columns is None else columns:
            factor, term = self.terms[column]
            if self.indivisible and self.traits.whole[column]:
                total = total + factor * values[:, column].mean()
            else:
                total = total + factor * term._reduce(values[:, column], weight)
        return total

    def figures(self, capacities: Mapping[str, Any], values: Tensor) -> Figures:
        """What ``capacities`` achieve, from their :meth:`values` on all scenarios."""
        sizes = self.decisions.flat(self._complete(capacities))
        if values.isnan().any() or self.decisions.limits.broken(sizes):
            return Figures()
        objective = self.decisions.investment(sizes) + float(self.reduce(values, self.weight))
        return Figures(objective, *(self.weight @ values[:, -3:] / len(values)).tolist())

    def investment(self, capacities: Mapping[str, Any]) -> float:
        """$/h for one set of capacities; kinds left out are at their start."""
        return self.decisions.investment(self.decisions.flat(self._complete(capacities)))

    def tabulate(self, candidates: Sequence[Mapping[str, Any]]) -> Iterator[Tensor]:
        """Each candidate's :meth:`values` on all scenarios. Small problems share a batch."""
        count = len(self.weight)
        together = max(self._chunk // count, 1) if self._built_in else 1
        for first in range(0, len(candidates), together):
            group = [self._complete(each) for each in candidates[first : first + together]]
            stacked = {kind: torch.stack([each[kind] for each in group]) for kind in self.start}
            owner, row = np.divmod(np.arange(len(group) * count), count)
            pieces = []
            for part in self.own_pieces(len(row)):
                sizes = {k: v[owner[part]] if len(group) > 1 else v[0] for k, v in stacked.items()}
                with torch.no_grad():
                    pieces.append(self.values(self.layer(self.scenarios.batch(row[part]), sizes)))
            yield from self.joined(pieces).split(count)

    def evaluate(self, candidates: Sequence[Mapping[str, Any]]) -> list[Figures]:
        """The exact figures of each candidate, a ``{kind: [n] MW}``."""
        return list(map(self.figures, candidates, self.tabulate(candidates)))

    def objectives(self, candidates: Sequence[Mapping[str, Any]]) -> Array:
        """The exact objective of each candidate in $/h; infinite where it is infeasible."""
        return np.array([figures.objective for figures in self.evaluate(candidates)])

    @cached_property
    def baseline(self) -> Figures:
        """The figures with nothing built."""
        return self.figures(self.start, self.start_values)

    @cached_property
    def start_values(self) -> Tensor:
        """The :meth:`values` of all scenarios with nothing built."""
        return next(self.tabulate([self.start]))

    def unserved(self, capacities: Mapping[str, Any]) -> Array:
        """The mean MW shed at each load, worked out by this rank alone."""
        rows, total = range(len(self.weight)), np.zeros(len(self.grid.loads))
        for first in rows[:: self._chunk]:
            with torch.no_grad():
                batch = self.scenarios.batch(rows[first : first + self._chunk])
                dispatch = self.layer(batch, self._complete(capacities))
            total += (dispatch.weight @ losses.hourly_mean(dispatch.shed, dispatch)).numpy()
        return total / len(rows)

    def failure(self, capacities: Mapping[str, Any]) -> DispatchError:
        """The error that says which scenario ``capacities`` leave without a dispatch, and why."""
        for name in self.decisions.limits.broken(self.decisions.flat(self._complete(capacities))):
            return DispatchError(f"the capacities break the limit {name!r}")
        unsolved = next(self.tabulate([capacities])).isnan().any(dim=1)
        self.layer.on_failure = "raise"
        try:
            with torch.no_grad():
                batch = self.scenarios.batch([int(unsolved.int().argmax())])
                self.layer(batch, self._complete(capacities))
        except DispatchError as error:
            return error
        finally:
            self.layer.on_failure = "mask"
        return DispatchError("a scenario is too near the edge of feasibility to be solved reliably")

    def infeasibility(self, nearest: Array) -> DispatchError:
        """The error that says why no plan is feasible, judged by the sizes that came nearest."""
        return DispatchError(
            "no capacities were found that make every scenario feasible. With those that come "
            f"nearest, {self.failure(self.decisions.capacities(nearest))}"
        )

    def plan(
        self,
        capacities: Mapping[str, Any],
        *,
        stop_reason: str,
        history: Iterable[float] = (),
        lower_bound: float | None = None,
        assumptions: Iterable[str] = (),
        figures: Figures | None = None,
        method: str | None = None,
    ) -> Plan:
        """``capacities`` as a :class:`Plan`, evaluated unless their ``figures`` are given."""
        built = self._complete(capacities)
        figures = figures or self.evaluate([built])[0]
        if math.isinf(figures.objective):
            raise self.failure(built)
        if lower_bound is not None and exceeds(lower_bound, figures.objective):
            raise DispatchError(
                f"the lower bound, {lower_bound:,.8g} $/h, is above the objective of a plan, "
                f"{figures.objective:,.8g}, so it is false. {' '.join(assumptions)}".strip()
            )
        counts, cut = self.statistics, self.scenarios
        return Plan(
            capacities=built,
            **figures._asdict(),
            investment_cost=self.investment(built),
            baseline=self.baseline._asdict() if math.isfinite(self.baseline.objective) else None,
            history=list(map(float, history)),
            stop_reason=stop_reason,
            lower_bound=lower_bound,
            assumptions=tuple(assumptions),
            dispatches=sum(each.scenarios for each in counts),
            fallbacks=sum(each.fallbacks for each in counts),
            grid_name=str(self.grid.name),
            fingerprint=self.source.fingerprint,
            method=method,
            emissions_price=self.grid.emissions_price,
            notes=(cut.note,) if isinstance(cut, CutHorizon) else (),
            _limits=_limits(self.grid),
            _in_service=_in_service(self.grid),
            _table=capacity_table(self.grid, built).to_dict("list"),
        )

    def _complete(self, capacities: Mapping[str, Any]) -> dict[str, Tensor]:
        return {kind: _tensor(capacities.get(kind, start)) for kind, start in self.start.items()}


def compares_scenarios(loss: losses.LossLike) -> bool:
    """Whether a loss weighs a scenario by how it compares with the others."""
    return any(type(term)._reduce is not losses.Loss._reduce for _, term in losses.terms(loss))


def _in_service(grid: Grid) -> dict[int, list[bool]]:
    masks = np.hstack([grid._horizon.standing(each) & each.active for each in grid.assets.values()])
    return dict(zip(grid.investment_periods, masks.tolist(), strict=False))


def _limits(grid: Grid) -> dict[str, list[Any]]:
    """For each asset, what its limits force on it and let it retire, its $/h per MW and sector."""
    columns: dict[str, list[Any]] = {"forced": [], "retirable": [], "rate": [], "sector": []}
    for kind, table in grid.assets.items():
        counted = table.expandable & np.isfinite(table.capacity)
        given, start, least = np.where(counted, [table.capacity, table.start, table.lower], 0.0)
        columns["forced"] += (start - given).tolist()
        columns["retirable"] += (start - least).tolist()
        columns["rate"] += grid._hourly_capital_cost(kind).tolist()
        columns["sector"] += homes(grid, kind).tolist()
    return columns


def _tensor(values: Any) -> Tensor:
    array = values.numpy(force=True) if isinstance(values, Tensor) else values
    return torch.from_numpy(np.array(array, dtype=np.float64))


def _free(grid: Grid, loss: losses.LossLike, expand: Expand) -> dict[str, Array]:
    """An investor builds its own assets, and those of other kinds only if ``expand`` asks."""
    free, portfolio = free_assets(grid, expand), losses.owned(loss)
    if portfolio is None or isinstance(expand, Mapping):
        return free
    for kind, table in grid.assets.items():
        if kind in portfolio or expand is None:
            owned = np.isin(np.arange(len(table)), table.index(portfolio.get(kind, ())))
            free[kind] = free[kind] & owned
    return free
