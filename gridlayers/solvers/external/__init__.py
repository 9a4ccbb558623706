"""Other people's solvers: PIQP, Clarabel, HiGHS, diffcp and Moreau."""

from gridlayers.solvers.external.clarabel import solve_clarabel
from gridlayers.solvers.external.highs import Highs, solve_highs
from gridlayers.solvers.external.piqp import solve_piqp
from gridlayers.solvers.external.programs import QP, Result

__all__ = ["QP", "Highs", "Result", "solve_clarabel", "solve_highs", "solve_piqp"]
