"""Solving a :class:`Program` with HiGHS, Clarabel or PIQP, and checking what they answer."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Literal

import numpy as np
import scipy.sparse as sp

from gridlayers.bounds.program import Affine, Program, stack
from gridlayers.grid.table import Array
from gridlayers.solvers import external
from gridlayers.solvers.checks.certificate import Certifier
from gridlayers.solvers.external.programs import QP, Result
from gridlayers.solvers.limits import usable, without_huge
from gridlayers.solvers.rows import row_bounds

# Above this many coefficients an interior-point method beats the simplex method.
_SIMPLEX_SIZE = 30_000
# On a nearly degenerate program the simplex method can stall for ever. It gets so many pivots for
# each row and column, and so many more, which a tiny program may need.
_PIVOTS_A_ROW, _SPARE_PIVOTS = 5, 1000
_PRIMAL_SIMPLEX = 4  # HiGHS's number for that strategy
# HiGHS sees a square as its tangents: so many across its range at first, and then one more in each
# round until the point is within this share of the square. Stopping early only weakens the bound.
_FIRST_TANGENTS, _TANGENT_ROUNDS, _SQUARE_TOLERANCE = 9, 40, 1e-8
# A solve has succeeded if its point and its checked bound agree to this share.
_ACCURATE = 1e-5
_PIQP = {
    "preconditioner_scale_cost": True,
    "eps_abs": 1e-7,
    "eps_rel": 1e-8,
    "eps_duality_gap_rel": 1e-7,
    "max_iter": 150,
    # With its default, PIQP calls feasible programs infeasible a few steps before their optimum.
    "eps_primal_inf": 1e-12,
}

Outcome = Literal["solved", "stopped", "infeasible", "unbounded", "failed"]


@dataclass(frozen=True)
class Checked:
    """How a solve ended.

    Attributes:
        outcome: ``"solved"`` and ``"infeasible"`` have been checked, unless variables are whole.
        bound: The least value that has been proved, which a failed solve may have too.
        point: The best point, if there is one.
        proof: The program as it was checked, and the solver's result for it.
    """

    outcome: Outcome
    bound: float = -math.inf
    point: Array | None = None
    proof: tuple[Certifier, Result] | None = None


def solve(program: Program, *, allow_fallback: bool = True, deadline: float = math.inf) -> Checked:
    """Solve a continuous program with the solver that suits it, or failing that the next.

    Unless ``allow_fallback``, a large linear program is not passed on to the slower solvers.
    """
    solvers = [solve_clarabel, solve_highs]
    if not program.squares:
        large = [solve_piqp, *solvers] if allow_fallback else [solve_piqp]
        solvers = solvers[::-1] if program.size <= _SIMPLEX_SIZE else large
    attempts = []
    for solver in solvers:
        solution = solver(program, deadline)
        if solution.outcome not in ("failed", "unbounded"):
            return solution
        attempts.append(solution)
    return max(attempts, key=lambda each: (each.bound, each.outcome == "unbounded"))


def solve_highs(program: Program, deadline: float) -> Checked:
    """Solve by the simplex method."""
    return HeldProgram(program).minimise(program.objective, deadline)


def solve_piqp(program: Program, deadline: float) -> Checked:
    """Solve a linear program several times faster than Clarabel, though less reliably."""
    qp = linear_part(program)
    result = external.solve_piqp(_without_huge_limits(qp), _PIQP, deadline)
    return _checked(Certifier(qp), program.objective, result)


def solve_clarabel(program: Program, deadline: float) -> Checked:
    """Solve with each square as a second-order cone, and check it as the tangent that binds."""
    qp = linear_part(program)
    square = stack([square for square, _ in program.squares])
    root = stack([root.value for _, root in program.squares])
    # A cone is well scaled only if its three entries are alike in size. A root with no known range
    # is taken to be a plant's output of 100 MW.
    reach = [np.maximum(np.abs(root.low), np.abs(root.high)) for _, root in program.squares]
    size = np.concatenate([np.zeros(0), *reach])
    size = np.where(usable(size), np.maximum(size, 1.0), 100.0)
    cones = stack([square * (1 / size) + size, square * (1 / size) - size, 2.0 * root])
    cones = cones[np.arange(len(cones)).reshape(3, -1).T.ravel()]
    scale = np.abs(qp.c).max(initial=0.0) or 1.0
    scaled = dataclasses.replace(_without_huge_limits(qp), c=qp.c / scale)
    found = external.solve_clarabel(
        scaled, None, deadline, (cones.widened(len(qp.c)), cones.offset)
    )
    if found.cone_duals is None or not np.isfinite(found.cone_duals).all():
        return Checked("stopped" if found.outcome == "stopped" else "failed")

    first, second, third = found.cone_duals.T
    weight = np.maximum(first + second, 0.0) / size
    touch = np.divide(-third, weight, out=np.zeros(len(size)), where=weight > 0)
    certifier = Certifier(qp).with_rows(*_rows(_tangents(square, root, touch), len(qp.c)))
    multipliers = np.append(found.yl, weight), np.append(found.yu, 0 * weight), found.zl, found.zu
    result = Result(found.outcome, found.x, *(scale * part for part in multipliers))
    return _checked(certifier, program.objective, result)


def linear_part(program: Program) -> QP:
    """The program without its squares, and with rows on a single variable as its limits."""
    width = program.width
    zero, b, _ = _rows(stack(program.zero), width)
    G, h, endless = _rows(stack(program.nonnegative), width)
    (least, most), _, _, lone = row_bounds(G, h, endless)
    low, high = np.maximum(program.low, least), np.minimum(program.high, most)
    # Limits that cross stay rows, whose multipliers can show that they do.
    crossed = low > high
    low[crossed], high[crossed] = program.low[crossed], program.high[crossed]
    general = np.delete(np.arange(len(h)), lone[~crossed[G.indices[G.indptr[lone]]]])
    A, cost = sp.vstack([zero, G[general]], format="csr"), _cost(program.objective, width)
    return QP(cost, A, np.append(b, h[general]), np.append(b, endless[general]), low, high)


def _cost(objective: Affine, width: int) -> Array:
    return objective.widened(width).toarray()[0]


def _rows(rows: Affine, width: int) -> tuple[sp.csr_array, Array, Array]:
    """``rows >= 0`` as a matrix and its lower and upper limits."""
    matrix = rows.widened(width).copy()
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return matrix, -rows.offset, np.full(len(rows), np.inf)


def _tangents(square: Affine, root: Affine, touch: Array) -> Affine:
    return square - 2 * touch * root + touch**2


def _without_huge_limits(qp: QP) -> QP:
    return QP(qp.c, qp.A, *without_huge(qp.row_low, qp.row_high), *without_huge(qp.low, qp.high))


def violations(qp: QP, x: Array) -> Array:
    """By how much a point breaks each row, and then each variable's limits."""
    value = np.append(qp.A @ x, x)
    low, high = np.append(qp.row_low, qp.low), np.append(qp.row_high, qp.high)
    return np.maximum(np.maximum(low - value, value - high), 0.0)


def _checked(certifier: Certifier, objective: Affine, result: Result) -> Checked:
    """What a solver's result proves."""
    qp, x = certifier.qp, result.x
    if result.outcome == "infeasible":
        proved = certifier.infeasible(result)
        return Checked("infeasible", math.inf) if proved else Checked("failed")
    if result.outcome in ("stopped", "unbounded"):
        return Checked(result.outcome)
    if result.outcome == "failed" or not np.isfinite(x).all():
        return Checked("failed")
    cost = _cost(objective, len(x))
    bound = certifier.bound(cost, result)
    close = abs(cost @ x - bound) <= _ACCURATE * (1 + np.abs(cost) @ np.abs(x))
    feasible = violations(qp, x).max(initial=0.0) <= _ACCURATE * (1 + np.abs(x).max(initial=0.0))
    outcome: Outcome = "solved" if close and feasible else "failed"
    return Checked(outcome, bound + float(objective.offset[0]), x, (certifier, result))


class HeldProgram:
    """A program held in HiGHS, to be solved again with other objectives or more constraints.

    Squares are held from below by tangents, which are added where a solution needs them. With whole
    variables there are no multipliers to check, and the solution is HiGHS's word.
    """

    def __init__(self, program: Program, gap: float = 0.0) -> None:
        self._program, self._certifier = program, Certifier(linear_part(program))
        self._highs = external.Highs(self._certifier.qp, {"mip_rel_gap": gap}, program.integer)
        for square, root in program.squares:
            at = np.flatnonzero(usable(root.low**2) & usable(root.high**2))
            touches = np.linspace(root.low[at], root.high[at], _FIRST_TANGENTS)
            self.require(stack([_tangents(square[at], root.value[at], each) for each in touches]))

    def require(self, rows: Affine) -> None:
        """Hold each entry at or above zero."""
        if len(rows):
            added = _rows(rows, self._program.width)
            self._highs.add_rows(*added)
            self._certifier = self._certifier.with_rows(*added)

    def minimise(
        self, objective: Affine, deadline: float = math.inf, rounds: int = _TANGENT_ROUNDS
    ) -> Checked:
        """Solve by the ``time.monotonic()`` deadline, ``rounds`` times if tangents are missing."""
        self._highs.set_cost(_cost(objective, self._program.width), float(objective.offset[0]))
        for _ in range(rounds):
            mixed = self._program.integer.any()
            solution = self._branch(deadline) if mixed else self._pivot(objective, deadline)
            if solution.outcome != "solved" or not self.refine(solution.point):
                break
        return solution

    def expect_new_objectives(self) -> None:
        """Use the primal simplex method, for which the last solution stays a feasible start."""
        self._highs.configure({"simplex_strategy": _PRIMAL_SIMPLEX})

    def _pivot(self, objective: Affine, deadline: float) -> Checked:
        steps = _PIVOTS_A_ROW * sum(self._certifier.qp.A.shape) + _SPARE_PIVOTS
        self._highs.configure({"simplex_iteration_limit": steps})
        return _checked(self._certifier, objective, self._highs.solve(deadline))

    def _branch(self, deadline: float) -> Checked:
        result = self._highs.solve(deadline)
        point = result.x if np.isfinite(result.x).all() else None
        if result.outcome == "stopped" or (result.outcome == "solved" and point is not None):
            return Checked(result.outcome, self._highs.dual_bound, point)
        if result.outcome == "infeasible":
            return Checked("infeasible", math.inf)
        return Checked("unbounded" if result.outcome == "unbounded" else "failed")

    def refine(self, point: Array | None) -> bool:
        """Add the tangents that a point lies below, and say whether there were any."""
        assert point is not None
        added = False
        for square, root in self._program.squares:
            touch = root.value.at(point)
            # Below 10 MW the tolerance is absolute, or a root near zero would never meet it.
            at = np.flatnonzero(touch**2 - square.at(point) > _SQUARE_TOLERANCE * (100 + touch**2))
            self.require(_tangents(square[at], root.value[at], touch[at]))
            added |= len(at) > 0
        return added
