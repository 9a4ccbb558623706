"""Which planning problems are convex, and the convex problem that relaxes the others.

With the susceptances fixed, capacities only move the limits of the dispatch problem, so its least
cost is a convex function of them.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from gridlayers.errors import GridError
from gridlayers.expansion.market import Canonical
from gridlayers.grid.components import Links
from gridlayers.grid.graph import bridges
from gridlayers.grid.grid import Grid
from gridlayers.grid.table import Array
from gridlayers.losses.algebra import CostLoss, EmissionsLoss, ShedLoss, market_loss, terms
from gridlayers.losses.risk import CVaRLoss
from gridlayers.problem.problem import Problem
from gridlayers.problem.windows import same_windows

_PRICED = (CostLoss, EmissionsLoss, ShedLoss)
WITHOUT_OUTAGES = (
    "The bound leaves out the limits after outages. It holds for secure plans too, but the gap to "
    "it includes what security costs."
)


NOT_LINEAR = "a custom device adds a cone, or multiplies a variable by a capacity"


class DoesNotFit(GridError):
    """The joint method cannot take a problem. Its one argument is the ``cause``."""

    @property
    def cause(self) -> str:
        """As a clause."""
        return str(self.args[0])

    def __str__(self) -> str:
        return f"method='joint' cannot take this problem: {self.cause}. method='auto' takes another"


class Pricing(NamedTuple):
    """A loss as ``mean * E[v] + sum(weight * risk(v))`` of one value ``v`` for each scenario.

    Attributes:
        rates: ``v`` is these times the market's objective, emissions and shed load. The first is
            the cost plus any payments for emissions, so the second rate is net of their price.
    """

    rates: Array
    mean: float = 1.0
    risks: tuple[tuple[float, CVaRLoss], ...] = ()

    @property
    def follows_cost(self) -> bool:
        """Whether a planner with this loss would dispatch as the market does."""
        return bool(self.rates[0] > 0 and not self.rates[1:].any())


class ConvexProblem:
    """A problem with every susceptance fixed, and its loss as a :class:`Pricing`.

    Free lines whose susceptance matters become a transport model. That, and a loss other than the
    cost, make it a relaxation.

    Args:
        relax: If False the lines stay as they are. The problem may then not be convex, and its
            cuts are only tangents.

    Attributes:
        grid, scenarios: With those lines as links.
        assumptions: What its bound should say of itself.
    """

    def __init__(self, problem: Problem, pricing: Pricing, *, relax: bool = True) -> None:
        self.problem, self.pricing, self.scenarios = problem, pricing, problem.scenarios
        none = np.zeros(len(problem.grid.lines), dtype=bool)
        self._transport, rigid = growing_lines(problem) if relax else (none, none)
        self.grid = relaxed_grid(problem.grid, self._transport, rigid)
        if relaxed := bool(self._transport.any()):  # Their availability moves to another series.
            source = relaxed_grid(self.scenarios.grid, self._transport, rigid)
            self.scenarios = same_windows(self.scenarios, source)
        self.assumptions = (WITHOUT_OUTAGES,) * (relaxed and problem.grid.lines.secure)

    def canonical(self) -> Canonical:
        """The compiled model, with the limits after outages that are on the watchlist."""
        problem = self.problem
        return Canonical(
            self.grid, self.scenarios.periods, problem.devices, problem.watchlist.pairs
        )

    def capacities(self, sizes: Array | Tensor) -> dict[str, Tensor]:
        """The capacities of all assets of :attr:`grid`; ``sizes`` may be a batch."""
        capacities = self.problem.decisions.capacities(sizes)
        if self._transport.any():
            parts = capacities["links"], capacities["lines"][..., self._transport]
            capacities["links"] = torch.cat(parts, dim=-1)
        return capacities


def exactly_convex(problem: Problem) -> ConvexProblem | str:
    """The problem itself, if it is convex but for its custom devices; or else why it is not."""
    priced = pricing(problem)
    if priced is None or not priced.follows_cost:
        if problem.grid.emissions_price:
            return (
                f"the loss {problem.loss!r} is not what the market minimises at its price on "
                f"emissions, {market_loss(problem.grid)!r}, or the CVaR of that"
            )
        return f"the loss {problem.loss!r} is not the dispatch cost, or its CVaR, alone"
    for line in np.flatnonzero(growing_lines(problem)[0]).tolist():
        return (
            f"{problem.grid.lines.describe(line)} is free, and the flows depend on its size; "
            "leave lines out of expand, or read the grid with fixed_reactance=True"
        )
    return ConvexProblem(problem, priced)


def pricing(problem: Problem) -> Pricing | None:
    """The problem's loss as a :class:`Pricing`; None if it is not one."""
    risks = [(w, term) for w, term in problem.terms if type(term) is CVaRLoss and w > 0]
    parts = [[each for each in problem.terms if each not in risks]]
    parts += [terms(risk.loss) for _, risk in risks]
    if any(type(term) not in _PRICED for part in parts for _, term in part):
        return None
    table = np.array(
        [[sum(w for w, term in part if type(term) is kind) for kind in _PRICED] for part in parts]
    )
    sizes = np.abs(table).sum(axis=1)
    rates = table[sizes.argmax()] / (sizes.max() or 1.0)
    if rates[0] < 0 or not np.allclose(table, np.outer(sizes, rates), rtol=1e-14, atol=0):
        return None
    unit = rates[0] or 1.0  # Costs keep their own size, which the solver is used to.
    weights = (sizes * unit).tolist()
    scaled = tuple((w * size, risk) for (w, risk), size in zip(risks, weights[1:], strict=True))
    rates = rates / unit
    if paid := problem.grid.emissions_price * rates[0]:
        rates[1] = 0.0 if math.isclose(rates[1], paid, rel_tol=1e-14) else rates[1] - paid
    return Pricing(rates, weights[0], scaled)


def growing_lines(problem: Problem) -> tuple[Array, Array]:
    """Masks of the free lines whose susceptance grows: where that matters, and where it does not.

    It does not for a line that is the only path between its ends, unless its angle is limited or
    a custom device might read it. A line that loses only some of its circuits in an outage counts
    among the first, since the share that it loses falls as it grows.
    """
    lines, free = problem.grid.lines, problem.free_lines
    growing = free & np.isfinite(lines.reference)
    circuits = free & lines.contingency & (lines.outage_size < lines.upper)
    if problem.devices or not growing.any():
        return growing | circuits, np.zeros_like(growing)
    radial = _bridges(problem.grid) & np.isinf(lines.min_angle) & np.isinf(lines.max_angle)
    return (growing & ~radial) | circuits, growing & radial & ~circuits


def _bridges(grid: Grid) -> Array:
    """The lines on no loop, whichever others are built."""
    lines = grid.lines
    there = np.flatnonzero(lines.upper > 0) if np.isfinite(lines.reference).all() else lines.active
    radial = np.zeros(len(lines), dtype=bool)
    ends = (grid.buses.index(end)[there] for end in (lines.bus0, lines.bus1))
    radial[there] = bridges(len(grid.buses), *ends)
    return radial


def relaxed_grid(grid: Grid, transport: Array, rigid: Array) -> Grid:
    """The grid with some lines as two-way links, which come last, and some of fixed susceptance.

    Links would not take up a lost line's flow as those lines do, so with any there are no outages.
    """
    lines = grid.lines
    if rigid.any():
        grid = grid.update("lines", rigid, reference_capacity=np.inf)
    if not transport.any():
        return grid
    taken = max(map(len, grid.links.name), default=0)
    share = lines.availability[..., transport]
    links = Links(
        [f"line {name}".ljust(taken + 1) for name in np.array(lines.name)[transport]],
        bus0=lines.bus0[transport],
        bus1=lines.bus1[transport],
        capacity=lines.start[transport],
        extendable=True,
        availability=share,
        min_output=-share,
        build_year=lines.build_year[transport],
        lifetime=lines.lifetime[transport],
    )
    return (
        grid.update("lines", transport, active=False).update("lines", contingency=False).add(links)
    )
