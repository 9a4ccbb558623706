"""Picks the solver that a name stands for."""

from typing import Literal, get_args

import cvxpy as cp

from gridlayers.errors import GridError
from gridlayers.solvers.base import Solver
from gridlayers.solvers.on_device import TorchSolver
from gridlayers.solvers.quadratic import QuadraticSolver

SolverName = Literal["auto", "torch", "piqp", "diffcp", "moreau"]


def choose_solver(name: str, problem: cp.Problem, warm_start: bool) -> Solver:
    """A new solver for the problem; the conic ones are imported only when chosen."""
    if name not in get_args(SolverName):
        raise GridError(
            f"solver is {name!r}; it must be 'auto', 'torch', 'piqp', 'diffcp' or 'moreau'"
        )
    if name == "torch":
        return TorchSolver()
    if name == "moreau":
        from gridlayers.solvers.external.moreau import MoreauSolver

        return MoreauSolver()
    if name != "diffcp" and problem.is_qp():
        return QuadraticSolver(batched=name == "auto", warm_start=warm_start)
    if name == "piqp":
        raise GridError("the model is not a quadratic program, so PIQP cannot solve it; use 'auto'")
    from gridlayers.solvers.external.diffcp import DiffcpSolver

    return DiffcpSolver()
