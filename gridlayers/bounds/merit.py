"""The merit order, which a market keeps to and a planner who dispatches directly would not.

Variables are perfect *substitutes* (parallel columns) if the constraints, their own limits aside,
cannot tell them apart: plants at one bus, for example. Output moves freely between them, so at an
optimum a dearer one is above its lower limit only if every cheaper one is at its upper limit. No
dual appears in that statement.
"""

import numpy as np
import scipy.sparse as sp

from gridlayers.bounds.formulation import Formulation
from gridlayers.bounds.program import Affine
from gridlayers.bounds.ranges import Range, unconditional_rows
from gridlayers.expansion.market import Market
from gridlayers.grid.table import Array
from gridlayers.solvers.limits import usable
from gridlayers.solvers.rows import lone_entries

# Marginal costs closer than this share of the typical one are a tie, which the layer's solver
# might not resolve to the last digit.
_TIE = 1e-3


def add_merit_order(form: Formulation, rates: Array) -> None:
    """Hold substitutes to a convex relaxation of their merit order.

    Each gap between their marginal costs is a *step*, with a variable that stands for 1 if the
    price is above it and 0 if below. Those under the step may have room left only when it is 0,
    and those over it may run only when it is 1.

    Args:
        rates: What the loss charges for each variable. Substitutes that it ranks as the market
            does are left out, since the planner keeps to their order unasked.
    """
    market, program = form.setting.market, form.program
    column, group, floor, ceiling = _substitutes(market)
    disputed = _disputed(group, market.q[column], rates[column])
    column, group, floor, ceiling = (v[disputed] for v in (column, group, floor, ceiling))
    if not len(column):
        return
    form.ordered = True
    below, above, owner = _steps(group, _marginal_costs(form, column))
    step = program.variables(len(owner), 0.0, 1.0)
    inner = np.flatnonzero(owner[1:] == owner[:-1])
    program.nonnegative.append(step[inner] - step[inner + 1])
    dear, cheap = below >= 0, above >= 0
    _switch(form, floor[dear], ceiling[dear], step[below[dear]])
    _switch(form, ceiling[cheap], floor[cheap], 1.0 - step[above[cheap]])


def _substitutes(market: Market) -> tuple[Array, Array, Array, Array]:
    """The variables with one limit on each side, their groups, and the rows of those limits."""
    A, entries, size = market.A, sp.coo_array(market.A), len(market.q)
    lone = lone_entries(entries.row, (unconditional_rows(market) & ~market.equality)[entries.row])
    rows, limited, value = entries.row[lone], entries.col[lone], entries.data[lone]
    simple, limits = np.bincount(market.F.indices, minlength=size) == 0, np.zeros((2, size), int)
    for side, among in enumerate((value < 0, value > 0)):
        simple &= np.bincount(limited[among], minlength=size) == 1
        limits[side, limited[among]] = rows[among]
    column = np.flatnonzero(simple)
    shared = sp.csc_array(A[np.delete(np.arange(A.shape[0]), rows)][:, column])
    shared.sort_indices()
    groups: dict[tuple[bytes, bytes], int] = {}
    spans = map(slice, shared.indptr[:-1], shared.indptr[1:])
    keys = ((shared.indices[at].tobytes(), shared.data[at].tobytes()) for at in spans)
    group = np.array([groups.setdefault(key, len(groups)) for key in keys], dtype=np.int64)
    return column, group, limits[0, column], limits[1, column]


def _disputed(group: Array, cost: Array, rate: Array) -> Array:
    """The members of groups in which the loss prefers some variable to a cheaper one."""
    order = np.lexsort((rate, cost, group))
    inverted = (np.diff(group[order]) == 0) & (np.diff(rate[order]) < 0)
    return np.isin(group, group[order][1:][inverted])


def _marginal_costs(form: Formulation, column: Array) -> Range:
    """The least and the most that one more unit of each variable can cost the layer."""
    market, reach = form.setting.market, form.factors["dispatch"].ranged[column]
    slope = (market.P + market.regulariser)[column]
    low, high = (
        market.q[column] + slope * np.where(slope > 0, end, 0.0) for end in (reach.low, reach.high)
    )
    tie = _TIE * form.setting.study.canonical.model.typical_price
    return Range(low, np.maximum(low, high) + tie)


def _steps(group: Array, cost: Range) -> tuple[Array, Array, Array]:
    """The nearest step below and above each variable's costs (-1 for none), and each one's group.

    Steps are numbered by group and then by price.
    """
    count, groups = len(group), np.tile(group, 2)
    order = np.lexsort((np.concatenate(cost), groups))
    ends, groups = order >= count, groups[order]
    # A step lies wherever the top of one variable's costs is followed by the bottom of another's.
    follows = np.append(False, ends[:-1] & ~ends[1:] & (groups[:-1] == groups[1:]))
    owner, passed = groups[follows], np.empty(2 * count, dtype=np.int64)
    passed[order] = np.cumsum(follows)
    padded = np.append(owner, -1)
    below, above = (
        np.where(padded[step] == group, step, -1) for step in (passed[:count] - 1, passed[count:])
    )
    return below, above, owner


def _switch(form: Formulation, row: Array, opposite: Array, on: Affine) -> None:
    """Allow a variable's limit ``row`` some slack only while ``on`` is 1.

    The slack is at most ``on`` times the distance to the opposite limit. That distance moves with
    the capacities, so the product is replaced by its two upper McCormick inequalities.
    """
    market, box = form.setting.market, form.setting.box
    scale, other = (1 / np.abs(market.A.data[market.A.indptr[at]]) for at in (row, opposite))
    slopes = sp.csr_array(
        sp.diags_array(scale) @ market.B[row] + sp.diags_array(other) @ market.B[opposite]
    )
    fixed = scale * market.b[row] + other * market.b[opposite]
    least, most = (fixed + end for end in box.mapped(slopes))
    slack, distance = form.slack[row] * scale, form.capacity.mapped(slopes) + fixed
    at = np.flatnonzero(usable(most) & (most > 0))
    form.program.nonnegative.append(most[at] * on[at] - slack[at])
    at = np.flatnonzero(usable(least) & (least < most))
    form.program.nonnegative.append(distance[at] - least[at] * (1.0 - on[at]) - slack[at])
