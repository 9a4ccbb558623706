"""The extensive form: one scenario's dispatch and a few capacities, solved as one program.

A single scenario gives one cut a pass, so cuts need dozens of passes. If it is long and narrow,
this program takes about as long as two. Nothing in its solution is trusted: its multipliers become
a checked cut, and the layer dispatches its capacities.
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from gridlayers.grid.table import Array
from gridlayers.problem.decisions import Decisions
from gridlayers.problem.problem import Problem
from gridlayers.problem.windows import components
from gridlayers.solvers.external import QP, solve_piqp
from gridlayers.solvers.interface import Pattern
from gridlayers.solvers.rows import LinearRows

# The factorisation grows with the square of the free assets and of the storage. Below so many
# snapshots, passes are quick anyway.
_MOST_ASSETS, _MOST_COMPONENTS, _LEAST_PERIODS = 32, 100, 500
_PIQP = {"eps_abs": 1e-6, "eps_rel": 1e-8, "eps_duality_gap_rel": 1e-7, "max_iter": 150}


def suits(problem: Problem) -> bool:
    """Whether the problem is one long scenario of a small grid, with few assets free."""
    return (
        len(problem.scenarios) == 1
        and problem.scenarios.periods >= _LEAST_PERIODS
        and len(problem.decisions) <= _MOST_ASSETS
        and components(problem.grid) <= _MOST_COMPONENTS
    )


def solve_extensive(
    pattern: Pattern,
    rows: LinearRows,
    data: Callable[[Array], list[Array]],
    cost: Array,
    decisions: Decisions,
) -> tuple[Array, Array, Array] | None:
    """The best sizes, and ``x`` and ``y`` of their dispatch; None if PIQP finds none.

    The multipliers of variables' bounds are left at zero, since a proof works them out.

    Args:
        data: For some sizes, the scenario's three vectors, of which only ``b`` depends on them.
        cost: Of a MW of each asset, in the unit of the dispatch's objective.
    """
    n, m, split, count = pattern.variables, pattern.rows, len(pattern.a_row), len(cost)
    near, limits = decisions.lower + 1, decisions.limits
    P, q, entries = data(near)
    steps = [
        sp.csr_array([data(near + step)[2][split:] - entries[split:]]) for step in np.eye(count)
    ]
    B = sp.eye_array(m, format="csc")[:, pattern.b_row] @ sp.vstack(steps).T
    A = sp.csr_array((-entries[:split], (pattern.a_row, pattern.a_column)), shape=(m, n))
    b = np.bincount(pattern.b_row, entries[split:], m) - B @ near

    low, high = (
        np.append(np.full(n, s * np.inf), v)
        for s, v in ((-1, decisions.lower), (1, decisions.upper))
    )
    general, moves = np.ones(m + len(limits.most), dtype=bool), abs(B).sum(axis=1) > 0
    for end, side in ((low, rows.lower), (high, rows.upper)):
        at = np.flatnonzero((side >= 0) & ~moves[side])
        end[at], general[side[at]] = b[side[at]] / rows.coefficient[side[at]], False
    # Variables without room, such as those of assets out of service, leave no interior.
    free = high > low
    point = np.where(free, 0.0, low)
    G = sp.block_array([[A, -B], [None, sp.csr_array(limits.normals)]], format="csr")
    G.eliminate_zeros()
    most, G = np.append(b, limits.most) - G @ point, G[:, free]
    general &= np.diff(G.indptr) > 0
    least = np.where(np.arange(len(most)) < pattern.cones.zero, most, -np.inf)
    curved = sp.csr_array((P, (pattern.p_row, pattern.p_column)), shape=(n + count,) * 2)
    c = (np.append(q[:-1], cost) + curved @ point)[free]
    program = QP(
        c, G[general], least[general], most[general], low[free], high[free], curved[free][:, free]
    )
    result = solve_piqp(program, _PIQP)
    if result.outcome not in ("solved", "inaccurate") or not np.isfinite(result.x).all():
        return None
    y = np.zeros(len(most))
    point[free], y[general] = result.x, result.yu - result.yl
    return point[n:].clip(decisions.lower, decisions.upper), point[:n], y[:m]
