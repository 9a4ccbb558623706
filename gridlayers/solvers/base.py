"""The base of our solvers: cvxpylayers' ``SolverInterface``, told its problem's pattern once."""

import threading
from abc import abstractmethod
from typing import Any

import numpy as np
from cvxpylayers.interfaces.base import SolverInterface
from torch import Tensor

from gridlayers.solvers.interface import Array, Call, Pattern, Statistics, Status

Gradients = tuple[Tensor, Tensor, Tensor]


class Solver(SolverInterface):
    """Solves batches of one cone program. All tensors are float64 with the batch axis first."""

    canon_solver = "CLARABEL"
    supports_quad_obj = True
    # Whether data should stay on the caller's device instead of moving to the CPU.
    runs_on_device = False

    def __init__(self) -> None:
        self.statistics = Statistics()
        self._lock = threading.Lock()

    def prepare(self, pattern: Pattern) -> None:
        """Analyse the structure that every later call shares."""
        self.pattern = pattern

    @abstractmethod
    def solve(self, P: Tensor, q: Tensor, A: Tensor, call: Call) -> tuple[Tensor, Tensor, Any]:
        """Return the primal and dual solutions and what :meth:`derivative` needs."""

    @abstractmethod
    def derivative(self, d_primal: Tensor, d_dual: Tensor, saved: Any) -> Gradients:
        """Return the gradients with respect to ``P``, ``q`` and ``A``."""

    def solve_torch_batch(
        self, P: Tensor, q: Tensor, A: Tensor, dims: Any, args: dict[str, Any], needs_grad: bool
    ) -> tuple[Tensor, Tensor, Any]:
        call = args["call"]
        result = self.solve(P, q, A, call)
        self.count(
            scenarios=len(q),
            fallbacks=call.status == Status.FALLBACK,
            unsolved=call.status > Status.FALLBACK,
        )
        return result

    def derivative_torch_batch(self, d_primal: Tensor, d_dual: Tensor, saved: Any) -> Gradients:
        return self.derivative(d_primal, d_dual, saved)

    def count(self, **amounts: int | Array) -> None:
        """Add to the statistics."""
        with self._lock:
            for name, amount in amounts.items():
                setattr(self.statistics, name, getattr(self.statistics, name) + int(np.sum(amount)))
