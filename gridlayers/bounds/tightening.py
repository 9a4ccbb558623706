"""Making a relaxation tighter: a ceiling on the dispatch cost, and narrower limits."""

import dataclasses
import math
import time

import numpy as np
import scipy.sparse as sp

from gridlayers.bounds.backends import HeldProgram, solve, violations
from gridlayers.bounds.formulation import Formulation, ProductFactor, Setting, Sizes
from gridlayers.bounds.program import Program, Ranged
from gridlayers.bounds.ranges import Range
from gridlayers.grid.table import Array
from gridlayers.solvers.limits import usable

# A proved limit is loosened by this share, since the layer keeps to it only within its tolerances.
_MARGIN = 1e-5


def cost_ceiling(setting: Setting) -> Array | None:
    """Each scenario's cost under one dispatch that every plan in the box allows, if there is one.

    The market can always choose that dispatch, so its own costs no more. It is feasible at the
    least capacities, and no added capacity makes a row tighter for it.
    """
    market, box = setting.market, setting.box
    least = Setting(setting.study, market, Range(box.low, box.low))
    form = Formulation(least, Sizes(Program(), least.box))
    program, width = form.program, box.high - box.low

    C, B = sp.coo_array(market.C), sp.coo_array(market.B)
    live, moves = width[market.owner[C.col]] > 0, width[B.col] > 0
    rows = np.append(C.row[live], B.row[moves]).astype(np.int64)
    assets = np.append(market.owner[C.col[live]], B.col[moves])
    pairs, pair = np.unique(rows * len(width) + assets, return_inverse=True)
    row, asset = np.divmod(pairs, max(len(width), 1))
    forms = sp.csr_array(
        (C.data[live], (pair[: live.sum()], C.col[live])), shape=(len(pairs), C.shape[1])
    )
    # How much each MW added to an asset loosens each row that it touches.
    loosening = np.bincount(pair[live.sum() :], B.data[moves], len(pairs)) - form.x.mapped(
        forms @ market.F
    )
    fixed, equal = np.diff(forms.indptr) == 0, market.equality[row]
    program.zero.append(loosening[equal])
    program.nonnegative.append(loosening[~equal & ~fixed])
    # A row that tightens whatever the dispatch, such as a minimum output, is held at its worst.
    tightens = ~equal & fixed & (loosening.offset < 0)
    worst = np.bincount(row[tightens], loosening.offset[tightens] * width[asset[tightens]])
    if not usable(worst).all():
        return None
    at = np.flatnonzero(worst)
    program.nonnegative.append(form.slack[at] + worst[at])
    program.nonnegative.append(form.slack[market.conditional_on(width > 0)])

    program.objective = form.cost.dot(np.ones(market.scenarios))
    solution = solve(program)
    if solution.outcome != "solved" or solution.proof is None:
        return None
    certifier, result = solution.proof
    x = form.x.at(result.x)
    # What the solver's point gains by breaking rows within its tolerance, at their own prices.
    gained = np.abs(np.append(result.y, result.z)) @ violations(certifier.qp, result.x)
    # The layer minimises cost plus regulariser, so it may spend what this dispatch's comes to.
    spent = market.q * x + (market.P + market.regulariser) / 2 * x**2
    return market.by_scenario(spent + 1e-7 * np.abs(spent)).sum(axis=1) + 2 * gained


def work(form: Formulation, capacities_only: bool) -> float:
    """A measure of the time of :func:`narrowed`: its solves, each superlinear in the size."""
    targets = sum(int(factor.used.sum()) for factor in _factors(form, capacities_only).values())
    return float(targets * form.program.size**1.5)


def narrowed(
    form: Formulation, cutoff: float, deadline: float, capacities_only: bool = False
) -> Setting:
    """The setting with each factor limited to what it reaches at objectives up to ``cutoff``.

    ``cutoff`` is the objective of a real plan, so the best plan stays within the new limits.
    """
    highs, setting = HeldProgram(form.program), form.setting
    if math.isfinite(cutoff):
        highs.require(cutoff + _MARGIN * (1 + abs(cutoff)) - form.program.objective)
    highs.minimise(form.program.objective, deadline)
    highs.expect_new_objectives()
    limits = dict(setting.limits)
    for name, factor in _factors(form, capacities_only).items():
        limits[name] = _reach(highs, factor, deadline)
    return dataclasses.replace(setting, box=limits.pop("capacity"), limits=limits)


def _factors(form: Formulation, capacities_only: bool) -> dict[str, ProductFactor]:
    box = form.setting.box
    capacity = {"capacity": ProductFactor(Ranged(form.capacity, *box), box.high > box.low)}
    return capacity if capacities_only else capacity | form.factors


def _reach(highs: HeldProgram, factor: ProductFactor, deadline: float) -> Range:
    """Minimise and maximise each entry, unless an earlier solution already lay at that limit."""
    value = factor.ranged.value
    floor = np.stack([factor.ranged.low, -factor.ranged.high])
    waiting = np.stack([factor.used, factor.used])
    for side, entry in np.argwhere(waiting):
        if time.monotonic() > deadline:
            break
        if not waiting[side, entry]:
            continue
        solution = highs.minimise(value[np.array([entry])] * (1.0 - 2 * side), deadline, rounds=1)
        if math.isfinite(solution.bound) and solution.point is not None:
            reached = value.at(solution.point)
            # A limit that some solution reaches cannot be tightened, and needs no solve of its own.
            waiting &= np.stack([reached, -reached]) > floor + 1e-9
            proved = solution.bound - _MARGIN * (1 + abs(solution.bound))
            floor[side, entry] = max(floor[side, entry], proved)
    return Range(floor[0], -floor[1])
