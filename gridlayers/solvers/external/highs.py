"""HiGHS: the simplex method, and branch and bound."""

import math
import threading
import time
from collections.abc import Mapping
from concurrent.futures import Future, wait
from typing import Any

import highspy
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
)
from gridlayers.solvers.interface import Array

_OUTCOMES: dict[str, Outcome] = {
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
        self.dual_bound, deadline = -math.inf, cutoff.sooner(deadline)
        highs, remaining = self._highs, deadline - time.monotonic()
        if self._refused or remaining <= 0:
            return blank_result("failed" if self._refused else "stopped", self._rows, self._count)
        # The clock of a linear program runs on from one solve to the next.
        self.configure({"time_limit": remaining + (0.0 if self._mixed else highs.getRunTime())})
        outcome = self._run(deadline)
        if outcome == "stopped":
            cutoff.check()
        blank = blank_result(outcome, self._rows, self._count)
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
        return Result(outcome, x, *split_signs(y), *split_signs(z))

    def _run(self, deadline: float) -> Outcome:
        highs = self._highs
        if not self._mixed and highs.getNumNz() < THREAD_SIZE:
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
        return _OUTCOMES.get(highs.getModelStatus().name, "failed")


def _packed(matrix: Any) -> tuple[Array, Array, Array]:
    return matrix.indptr[:-1].astype(np.int32), matrix.indices.astype(np.int32), matrix.data
