"""Other people's solvers: PIQP, Clarabel, HiGHS, diffcp and Moreau."""

from gridlayers.solvers.external.programs import QP, Highs, Result, solve_clarabel, solve_piqp

__all__ = ["QP", "Highs", "Result", "solve_clarabel", "solve_piqp"]
