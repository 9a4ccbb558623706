"""Clarabel, an interior-point method that also takes second-order cones."""

import math
import threading
import time

import clarabel
import numpy as np
import scipy.sparse as sp

from gridlayers.solvers import cutoff
from gridlayers.solvers.external.background import THREAD_SIZE, in_thread, wait_for
from gridlayers.solvers.external.programs import (
    QP,
    Outcome,
    Result,
    Settings,
    blank_result,
    split_signs,
    upper_triangle,
)
from gridlayers.solvers.interface import Array

_OUTCOMES: dict[str, Outcome] = {
    "Solved": "solved",
    "AlmostSolved": "inaccurate",
    "MaxIterations": "inaccurate",
    "InsufficientProgress": "inaccurate",
    "NumericalError": "inaccurate",
    "MaxTime": "stopped",
    "CallbackTerminated": "stopped",
    "PrimalInfeasible": "infeasible",
    "AlmostPrimalInfeasible": "infeasible",
    "DualInfeasible": "unbounded",
    "AlmostDualInfeasible": "unbounded",
}


def solve_clarabel(
    qp: QP,
    settings: Settings = None,
    deadline: float = math.inf,
    cones: tuple[sp.csr_array, Array] | None = None,
) -> Result:
    """Solve with Clarabel.

    Args:
        cones: ``(G, h)``. Each three entries of ``G x + h`` lie in a second-order cone.
    """
    deadline = cutoff.sooner(deadline)
    (rows, count), remaining = qp.A.shape, deadline - time.monotonic()
    if remaining <= 0:
        return blank_result("stopped", rows, count)
    every = sp.vstack([qp.A, sp.eye_array(count)], format="csr")
    low, high = np.append(qp.row_low, qp.low), np.append(qp.row_high, qp.high)
    equal = low == high
    below, above = np.isfinite(low) & ~equal, np.isfinite(high) & ~equal
    G, h = cones or (sp.csr_array((0, count)), np.zeros(0))
    A = sp.csc_matrix(sp.vstack([every[equal], -every[below], every[above], -G]))
    b = np.concatenate([low[equal], -low[below], high[above], h])
    ends = np.cumsum([equal.sum(), below.sum(), above.sum()])
    kinds = [clarabel.ZeroConeT(ends[0]), clarabel.NonnegativeConeT(ends[2] - ends[0])]
    kinds += [clarabel.SecondOrderConeT(3)] * (len(h) // 3)
    chosen = clarabel.DefaultSettings()
    chosen.verbose, chosen.max_threads, chosen.time_limit = False, 1, remaining
    for name, value in (settings or {}).items():
        setattr(chosen, name, value)
    solver = clarabel.DefaultSolver(upper_triangle(qp), qp.c, A, b, kinds, chosen)
    if qp.size < THREAD_SIZE:
        found = solver.solve()
    else:
        stop = threading.Event()
        solver.set_termination_callback(lambda _: stop.is_set())
        if not wait_for(future := in_thread(solver.solve), stop, deadline):
            cutoff.check()
            return blank_result("stopped", rows, count)
        found = future.result()
    lower, upper = np.zeros((2, rows + count))
    signed, lower[below], upper[above], conic = np.split(np.array(found.z), ends)
    upper[equal], lower[equal] = split_signs(signed)
    multipliers = lower[:rows], upper[:rows], lower[rows:], upper[rows:]
    outcome = _OUTCOMES.get(str(found.status), "failed")
    if outcome == "stopped":
        cutoff.check()
    return Result(outcome, np.array(found.x), *multipliers, conic.reshape(-1, 3))
