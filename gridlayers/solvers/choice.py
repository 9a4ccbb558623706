"""Picks the solver that a name stands for."""

import cvxpy as cp

from gridlayers.errors import GridError
from gridlayers.solvers.base import Solver
from gridlayers.solvers.quadratic import QuadraticSolver


def choose_solver(name: str, problem: cp.Problem, warm_start: bool) -> Solver:
    """A new solver for the problem; the conic ones are imported only when chosen."""
    if name not in ("auto", "piqp", "diffcp", "moreau"):
        raise GridError(f"solver is {name!r}; it must be 'auto', 'piqp', 'diffcp' or 'moreau'")
    if name == "moreau":
        from gridlayers.solvers.external.moreau import MoreauSolver

        return MoreauSolver()
    if name != "diffcp" and problem.is_qp():
        return QuadraticSolver(batched=name == "auto", warm_start=warm_start)
    if name == "piqp":
        raise GridError("the model is not a quadratic program, so PIQP cannot solve it; use 'auto'")
    from gridlayers.solvers.external.diffcp import DiffcpSolver

    return DiffcpSolver()
