"""PIQP, Clarabel and HiGHS behind one interface, with a deadline and an answer to Ctrl-C.

A result is the solver's word and no more: ``certificate.py`` turns it into a proof. Settings go by
each solver's own names, and a deadline is a value of ``time.monotonic()``.
"""

import math
import os
import pickle
import subprocess
import sys
import threading
import time
from collections.abc import Mapping
from concurrent.futures import Future, wait
from dataclasses import dataclass
from typing import Any, Literal

import clarabel
import highspy
import numpy as np
import scipy.sparse as sp

from gridlayers.solvers.external import piqp_process
from gridlayers.solvers.external.background import in_thread, wait_for
from gridlayers.solvers.interface import Array

# With fewer coefficients a solve is over too soon to be worth a thread, or for PIQP a process.
_THREAD_SIZE, _PROCESS_SIZE = 5_000, 100_000

Outcome = Literal["solved", "inaccurate", "stopped", "infeasible", "unbounded", "failed"]
Settings = Mapping[str, Any] | None


@dataclass(frozen=True)
class QP:
    """Minimise ``c'x + x'Px/2`` with ``row_low <= A x <= row_high`` and ``low <= x <= high``.

    Limits may be infinite, and equal limits make an equality. ``P`` is symmetric, or None.
    """

    c: Array
    A: sp.csr_array
    row_low: Array
    row_high: Array
    low: Array
    high: Array
    P: Any = None

    @property
    def size(self) -> int:
        """The number of coefficients."""
        return int(self.A.nnz) + (0 if self.P is None else int(self.P.nnz))


@dataclass(frozen=True)
class Result:
    """A solver's last iterate, at which ``P x + c = A'y + z`` if it is optimal.

    Attributes:
        outcome: ``"inaccurate"`` is an iterate short of the tolerances, and ``"stopped"`` is the
            deadline. With ``"infeasible"`` the multipliers are the solver's Farkas ray.
        x: NaN where the solver has no point.
        yl, yu, zl, zu: Multipliers of the rows' and the variables' lower and upper limits, none
            negative; zero where the solver has none.
        cone_duals: ``[cones, 3]``, from Clarabel.
    """

    outcome: Outcome
    x: Array
    yl: Array
    yu: Array
    zl: Array
    zu: Array
    cone_duals: Array | None = None

    @property
    def y(self) -> Array:
        """Each row's multiplier: the slope of the optimal value in its limit."""
        return self.yl - self.yu

    @property
    def z(self) -> Array:
        """Each variable's reduced cost."""
        return self.zl - self.zu


def _blank(outcome: Outcome, rows: int, count: int) -> Result:
    return Result(outcome, np.full(count, np.nan), *np.zeros((2, rows)), *np.zeros((2, count)))


def _parts(signed: Any) -> tuple[Array, Array]:
    return np.maximum(signed, 0.0), np.maximum(np.negative(signed), 0.0)


def _curvature(qp: QP) -> sp.csc_matrix:
    count = len(qp.c)
    return sp.csc_matrix((count, count) if qp.P is None else sp.triu(qp.P))


_PIQP: dict[str, Outcome] = {
    "PIQP_SOLVED": "solved",
    "PIQP_MAX_ITER_REACHED": "inaccurate",
    "PIQP_NUMERICS": "inaccurate",
    "PIQP_PRIMAL_INFEASIBLE": "infeasible",
    "PIQP_DUAL_INFEASIBLE": "unbounded",
}


def solve_piqp(
    qp: QP, settings: Settings = None, deadline: float = math.inf, dense: bool = False
) -> Result:
    """Solve with PIQP; a large program in a child process, whose CPU time is not this one's.

    Args:
        dense: Use dense linear algebra, in this process. It suits a few hundred variables.
    """
    if time.monotonic() >= deadline:
        return _blank("stopped", *qp.A.shape)
    A, equal = sp.csr_array(qp.A), qp.row_low == qp.row_high
    ranged = ~equal & (np.isfinite(qp.row_low) | np.isfinite(qp.row_high))
    data: tuple[Any, ...] = (
        *(_curvature(qp), qp.c, sp.csc_matrix(A[equal]), qp.row_low[equal]),
        *(sp.csc_matrix(A[ranged]), qp.row_low[ranged], qp.row_high[ranged], qp.low, qp.high),
    )
    if dense:
        data = tuple(part.toarray(order="F") if sp.issparse(part) else part for part in data)
    if dense or qp.size < _PROCESS_SIZE or not sys.executable:
        status, found = piqp_process.call(data, settings or {})
    else:
        try:
            status, found = _piqp_in_process(data, dict(settings or {}), deadline)
        except subprocess.TimeoutExpired:
            return _blank("stopped", *qp.A.shape)
    if status not in _PIQP:
        return _blank("failed", *qp.A.shape)
    yl, yu = np.zeros((2, len(equal)))
    yu[equal], yl[equal] = _parts(found["y"])
    yl[ranged], yu[ranged] = found["z_l"], found["z_u"]
    return Result(_PIQP[status], found["x"], yl, yu, found["z_bl"], found["z_bu"])


def _piqp_in_process(data: tuple[Any, ...], settings: dict[str, Any], deadline: float) -> Any:
    """``subprocess.run`` kills the child at the deadline or on Ctrl-C."""
    child = subprocess.run(
        [sys.executable, "-P", piqp_process.__file__],
        input=pickle.dumps((data, settings)),
        capture_output=True,
        timeout=deadline - time.monotonic() if math.isfinite(deadline) else None,
        env=os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))},
        start_new_session=True,  # What Ctrl-C means is for this process to decide.
    )
    if child.returncode > 0:
        raise RuntimeError(f"PIQP's process failed:\n{child.stderr.decode(errors='replace')}")
    return ("killed", {}) if child.returncode else pickle.loads(child.stdout)


_CLARABEL: dict[str, Outcome] = {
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
    (rows, count), remaining = qp.A.shape, deadline - time.monotonic()
    if remaining <= 0:
        return _blank("stopped", rows, count)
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
    solver = clarabel.DefaultSolver(_curvature(qp), qp.c, A, b, kinds, chosen)
    if qp.size < _THREAD_SIZE:
        found = solver.solve()
    else:
        stop = threading.Event()
        solver.set_termination_callback(lambda _: stop.is_set())
        if not wait_for(future := in_thread(solver.solve), stop, deadline):
            return _blank("stopped", rows, count)
        found = future.result()
    lower, upper = np.zeros((2, rows + count))
    signed, lower[below], upper[above], conic = np.split(np.array(found.z), ends)
    upper[equal], lower[equal] = _parts(signed)
    multipliers = lower[:rows], upper[:rows], lower[rows:], upper[rows:]
    outcome = _CLARABEL.get(str(found.status), "failed")
    return Result(outcome, np.array(found.x), *multipliers, conic.reshape(-1, 3))


_HIGHS: dict[str, Outcome] = {
    "kOptimal": "solved",
    "kIterationLimit": "inaccurate",
    "kUnknown": "inaccurate",
    "kTimeLimit": "stopped",
    "kInterrupt": "stopped",
    "kInfeasible": "infeasible",
    "kUnbounded": "unbounded",
    "kUnboundedOrInfeasible": "unbounded",
}


def solve_highs(qp: QP, settings: Settings = None, deadline: float = math.inf) -> Result:
    """Solve with HiGHS."""
    return Highs(qp, settings).solve(deadline)


class _QuietHighs(highspy.Highs):
    def enableCallbacks(self) -> None:
        """The constructor calls this, at which HiGHS prints its banner unless it is silenced."""
        self.setOptionValue("output_flag", False)
        super().enableCallbacks()


class Highs:
    """A program held in HiGHS, to be solved again with other costs or more rows.

    HiGHS refuses data such as a coefficient of 1e15, and would go on without the rows that came
    with it. After a refusal, every solve here is ``"failed"``.

    Args:
        integer: A mask of the variables that are whole numbers.

    Attributes:
        dual_bound: What the last branch and bound reports that no whole solution goes below.
    """

    def __init__(self, qp: QP, settings: Settings = None, integer: Array | None = None) -> None:
        self._held, self._running = _QuietHighs(), list[Future[Any]]()
        self._refused, self._rows, self._count = False, 0, len(qp.c)
        self._columns, self.dual_bound = np.arange(self._count, dtype=np.int32), -math.inf
        self.configure(settings or {})
        self._read(self._highs.addVars(self._count, qp.low, qp.high))
        self.set_cost(qp.c)
        self.add_rows(qp.A, qp.row_low, qp.row_high)
        whole = self._columns[:0] if integer is None else self._columns[integer]
        self._mixed = len(whole) > 0
        if self._mixed:
            kinds = np.ones(len(whole), dtype=np.uint8)
            self._read(self._highs.changeColsIntegrality(len(whole), whole, kinds))
        if qp.P is not None and qp.P.nnz:
            P, triangular = sp.csc_array(sp.tril(qp.P)), int(highspy.HessianFormat.kTriangular)
            self._read(self._highs.passHessian(self._count, P.nnz, triangular, *_packed(P)))

    @property
    def _highs(self) -> Any:
        """The solver, once a solve that was left in the background has ended."""
        while self._running:
            wait([self._running.pop()])
        return self._held

    def _read(self, status: Any) -> None:
        self._refused |= status == highspy.HighsStatus.kError

    def configure(self, settings: Mapping[str, Any]) -> None:
        """Set options."""
        for name, value in settings.items():
            if self._highs.setOptionValue(name, value) == highspy.HighsStatus.kError:
                raise ValueError(f"HiGHS does not take the option {name}={value!r}")

    def set_cost(self, c: Array, offset: float = 0.0) -> None:
        """Replace the linear objective. The offset counts in a relative gap and ``dual_bound``."""
        self._read(self._highs.changeColsCost(self._count, self._columns, c))
        self._read(self._highs.changeObjectiveOffset(offset))

    def add_rows(self, A: sp.csr_array, low: Array, high: Array) -> None:
        """Append the rows ``low <= A x <= high``."""
        A = sp.csr_array(A, copy=True)
        A.sum_duplicates()
        A.eliminate_zeros()
        self._rows += len(low)
        self._read(self._highs.addRows(len(low), low, high, A.nnz, *_packed(A)))

    def solve(self, deadline: float = math.inf) -> Result:
        """Solve, from the last basis if there is one."""
        self.dual_bound = -math.inf
        highs, remaining = self._highs, deadline - time.monotonic()
        if self._refused or remaining <= 0:
            return _blank("failed" if self._refused else "stopped", self._rows, self._count)
        # The clock of a linear program runs on from one solve to the next.
        self.configure({"time_limit": remaining + (0.0 if self._mixed else highs.getRunTime())})
        outcome = self._run(deadline)
        blank = _blank(outcome, self._rows, self._count)
        if outcome == "failed" or self._running:
            return blank
        solution, info = highs.getSolution(), highs.getInfo()
        feasible = info.primal_solution_status == highspy.kSolutionStatusFeasible
        has_point = feasible if self._mixed else solution.value_valid
        x, y, z = np.array(solution.col_value) if has_point else blank.x, blank.y, blank.z
        if self._mixed:
            if outcome in ("solved", "stopped"):
                self.dual_bound = float(info.mip_dual_bound)
        elif outcome == "infeasible":
            status, found, ray = highs.getDualRay()
            y = np.array(ray) if found and status != highspy.HighsStatus.kError else y
        elif solution.dual_valid:
            y, z = np.array(solution.row_dual), np.array(solution.col_dual)
        return Result(outcome, x, *_parts(y), *_parts(z))

    def _run(self, deadline: float) -> Outcome:
        highs = self._highs
        if not self._mixed and highs.getNumNz() < _THREAD_SIZE:
            status = highs.run()
        else:
            stop = threading.Event()
            linear = highs.cbSimplexInterrupt, highs.cbIpmInterrupt
            for callback in (highs.cbMipInterrupt,) if self._mixed else linear:
                callback.clear()
                callback.subscribe(lambda event: event.interrupt(stop.is_set()))
            self._running.append(in_thread(highs.run))
            if not wait_for(self._running[0], stop, deadline):
                return "stopped"
            status = self._running.pop().result()
        if status == highspy.HighsStatus.kError:
            return "failed"
        return _HIGHS.get(highs.getModelStatus().name, "failed")


def _packed(matrix: Any) -> tuple[Array, Array, Array]:
    return matrix.indptr[:-1].astype(np.int32), matrix.indices.astype(np.int32), matrix.data
