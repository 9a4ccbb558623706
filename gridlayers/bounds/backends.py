"""HiGHS, Clarabel and PIQP, each given a :class:`Program`."""

import math
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Literal

import clarabel
import highspy
import numpy as np
import piqp
import scipy.sparse as sp

from gridlayers.bounds.program import Affine, Program, stack
from gridlayers.grid.table import Array

# Above this many coefficients an interior-point method beats the simplex method.
_SIMPLEX_SIZE = 30_000
_PIVOTS_A_ROW = 5
_PRIMAL_SIMPLEX = 4
_TANGENT_ROUNDS = 40
_SQUARE_TOLERANCE = 1e-8

Outcome = Literal["solved", "stopped", "infeasible", "unbounded", "failed"]


@dataclass(frozen=True)
class Solution:
    """How a solve ended, the least value that it proved, and its best point if it has one."""

    outcome: Outcome
    bound: float = -math.inf
    point: Array | None = None


def solve(program: Program, *, patient: bool = True) -> Solution:
    """Solve a continuous program with the solver that suits it, or failing that the next.

    Unless ``patient``, a large linear program is not passed on to the slower solvers.
    """
    solvers = [solve_clarabel, solve_highs]
    if not program.squares:
        large = [solve_piqp, *solvers] if patient else [solve_piqp]
        solvers = solvers[::-1] if program.size <= _SIMPLEX_SIZE else large
    for solver in solvers:
        if (solution := solver(program)).outcome != "failed":
            break
    return solution


def solve_highs(program: Program) -> Solution:
    """Solve by the simplex method."""
    return Highs(program).minimise(program.objective)


def solve_piqp(program: Program) -> Solution:
    """Solve a linear program several times faster than Clarabel, though less reliably."""
    width, zero, rows = program.width, stack(program.zero), stack(program.nonnegative)
    G = rows.widened(width).copy()
    G.eliminate_zeros()
    lengths, low, high = np.diff(G.indptr), program.low.copy(), program.high.copy()
    at = G.indptr[:-1][lengths == 1]
    column, limit, rising = G.indices[at], -rows.offset[lengths == 1] / G.data[at], G.data[at] > 0
    np.maximum.at(low, column[rising], limit[rising])
    np.minimum.at(high, column[~rising], limit[~rising])
    general = lengths != 1

    solver = piqp.SparseSolver()
    solver.settings.preconditioner_scale_cost = True
    solver.settings.eps_abs = solver.settings.eps_duality_gap_rel = 1e-7
    solver.settings.eps_rel = 1e-8
    solver.settings.max_iter = 150
    solver.setup(
        sp.csc_matrix((width, width)),
        program.objective.widened(width).toarray()[0],
        sp.csc_matrix(zero.widened(width)),
        -zero.offset,
        sp.csc_matrix(G[general]),
        -rows.offset[general],
        np.full(general.sum(), np.inf),
        low,
        high,
    )
    status, info = solver.solve(), solver.result.info
    gap = abs(info.primal_obj - info.dual_obj)
    # A dual feasible point gives a bound, even if the last digits of the gap will not close.
    near = info.dual_res <= 1e-6 and info.primal_res <= 1e-2 and gap <= 1e-4 * abs(info.dual_obj)
    if status != piqp.Status.PIQP_SOLVED and not near:
        return Solution("failed")
    bound = info.dual_obj - gap + program.objective.offset[0]
    return Solution("solved", float(bound), np.array(solver.result.x))


def solve_clarabel(program: Program) -> Solution:
    """Solve with each square as a second-order cone."""
    every = Affine(sp.eye_array(program.width))
    fixed = program.low == program.high
    has_low, has_high = np.isfinite(program.low) & ~fixed, np.isfinite(program.high) & ~fixed
    limits = [(every - program.low)[has_low], (program.high - every)[has_high]]
    zero = stack([*program.zero, (every - program.low)[fixed]])
    nonnegative = stack(program.nonnegative + limits)
    cones = [clarabel.ZeroConeT(len(zero)), clarabel.NonnegativeConeT(len(nonnegative))]
    parts = [zero, nonnegative]
    for square, root in program.squares:
        # The cone is well scaled only if its three entries are alike in size.
        reach = np.maximum(np.abs(root.low), np.abs(root.high))
        size = np.where(np.isfinite(reach), np.maximum(reach, 1.0), 100.0)
        cone = stack([square * (1 / size) + size, square * (1 / size) - size, 2.0 * root.value])
        parts.append(cone[np.arange(len(cone)).reshape(3, -1).T.ravel()])
        cones += [clarabel.SecondOrderConeT(3)] * len(square)
    rows, width = stack(parts), program.width
    cost = program.objective.widened(width).toarray()[0]
    scale = np.abs(cost).max(initial=0.0) or 1.0
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads = False, 1
    result = clarabel.DefaultSolver(
        sp.csc_matrix((width, width)),
        cost / scale,
        sp.csc_matrix(-rows.widened(width)),
        rows.offset,
        cones,
        settings,
    ).solve()
    status = str(result.status)
    gap = abs(result.obj_val - result.obj_val_dual)
    # What makes the dual value a bound is dual feasibility, so that must be accurate.
    if status == "Solved" or (status == "AlmostSolved" and result.r_dual <= settings.tol_feas):
        bound = scale * (result.obj_val_dual - gap) + program.objective.offset[0]
        return Solution("solved", float(bound), np.array(result.x))
    if status == "PrimalInfeasible":
        return Solution("infeasible", math.inf)
    return Solution("unbounded" if status == "DualInfeasible" else "failed")


class Highs:
    """A program held in HiGHS, to be solved again with other objectives or more constraints.

    Squares are held from below by tangents, which are added where a solution needs them.
    """

    def __init__(self, program: Program, gap: float = 0.0) -> None:
        self._program, self._highs = program, highspy.Highs()
        self._columns = np.arange(program.width, dtype=np.int32)
        self._highs.setOptionValue("output_flag", False)
        self._highs.setOptionValue("mip_rel_gap", gap)
        self._highs.addVars(program.width, program.low, program.high)
        whole = self._columns[program.integer]
        self._highs.changeColsIntegrality(len(whole), whole, np.ones(len(whole), dtype=np.uint8))
        self.require(stack(program.zero), most=0.0)
        self.require(stack(program.nonnegative))
        for square, root in program.squares:
            at = np.flatnonzero(np.isfinite(root.low) & np.isfinite(root.high))
            for share in np.linspace(0, 1, 9):
                touch = root.low[at] + share * (root.high[at] - root.low[at])
                self._tangent(square[at], root.value[at], touch)

    def require(self, rows: Affine, most: float = math.inf) -> None:
        """Hold each entry between zero and ``most``."""
        matrix = rows.widened(self._program.width).copy()
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        start, index = matrix.indptr[:-1].astype(np.int32), matrix.indices.astype(np.int32)
        low, high = -rows.offset, most - rows.offset
        self._highs.addRows(len(rows), low, high, matrix.nnz, start, index, matrix.data)

    def minimise(
        self, objective: Affine, deadline: float = math.inf, rounds: int = _TANGENT_ROUNDS
    ) -> Solution:
        """Solve by the ``time.monotonic()`` deadline, ``rounds`` times if tangents are missing."""
        cost = objective.widened(len(self._columns)).toarray()[0]
        self._highs.changeColsCost(len(cost), self._columns, cost)
        self._highs.changeObjectiveOffset(float(objective.offset[0]))
        for _ in range(rounds):
            solution = self._run(deadline)
            if solution.outcome != "solved" or not self.refine(solution.point):
                break
        return solution

    def expect_new_objectives(self) -> None:
        """Use the primal simplex method, for which the last solution stays a feasible start."""
        self._highs.setOptionValue("simplex_strategy", _PRIMAL_SIMPLEX)

    def _run(self, deadline: float) -> Solution:
        highs, statuses = self._highs, highspy.HighsModelStatus
        mixed, remaining = self._program.integer.any(), max(deadline - time.monotonic(), 1e-3)
        # The clock of a linear program runs on from one solve to the next.
        highs.setOptionValue("time_limit", remaining + (0.0 if mixed else highs.getRunTime()))
        if not mixed:  # On a nearly degenerate program the simplex method can stall for ever.
            steps = _PIVOTS_A_ROW * highs.getNumRow() + 1000
            highs.setOptionValue("simplex_iteration_limit", steps)
            highs.run()
        else:
            self._branch()
        status, info = highs.getModelStatus(), highs.getInfo()
        found = info.primal_solution_status == highspy.kSolutionStatusFeasible
        point = np.array(highs.getSolution().col_value) if found else None
        if status == statuses.kOptimal and found:
            value = info.mip_dual_bound if mixed else info.objective_function_value
            return Solution("solved", value, point)
        if status == statuses.kTimeLimit:
            return Solution("stopped", info.mip_dual_bound if mixed else -math.inf, point)
        if status == statuses.kInfeasible:
            return Solution("infeasible", math.inf)
        open_ended = (statuses.kUnbounded, statuses.kUnboundedOrInfeasible)
        return Solution("unbounded" if status in open_ended else "failed")

    def _branch(self) -> None:
        """Run in another thread, so that this one sees Ctrl-C and can stop the solver."""
        stop, callback = threading.Event(), self._highs.cbMipInterrupt
        callback.clear()
        callback.subscribe(lambda event: event.interrupt(stop.is_set()))
        with ThreadPoolExecutor(1) as pool:
            try:
                pool.submit(self._highs.run).result()
            finally:
                stop.set()

    def refine(self, point: Array | None) -> bool:
        """Add the tangents that a point lies below, and say whether there were any."""
        assert point is not None
        added = False
        for square, root in self._program.squares:
            touch = root.value.at(point)
            at = np.flatnonzero(touch**2 - square.at(point) > _SQUARE_TOLERANCE * (100 + touch**2))
            self._tangent(square[at], root.value[at], touch[at])
            added |= len(at) > 0
        return added

    def _tangent(self, square: Affine, root: Affine, touch: Array) -> None:
        self.require(square - 2 * touch * root + touch**2)
