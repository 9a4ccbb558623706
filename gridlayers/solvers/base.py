"""The base of our solvers: cvxpylayers' ``SolverInterface``, told its problem's pattern once."""

import threading
from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from cvxpylayers.interfaces.base import SolverInterface
from torch import Tensor

from gridlayers.solvers.interface import Array, Call, Pattern, Statistics, Status

Gradients = tuple[Tensor, Tensor, Tensor]
# Solves the KKT system of the scenario at a position, for each row ``[gx, gy]`` of an array.
KKTSolve = Callable[[int, Array], Array]


class Solver(SolverInterface):
    """Solves batches of one cone program. All tensors are float64 with the batch axis first.

    Attributes:
        smooths: Whether it honours :attr:`Call.barrier`.
        one_sided: Whether it resolves ranges as narrow as a seed capacity's, so that the gradient
            at an unbuilt asset is the one-sided derivative.
    """

    smooths = one_sided = False
    canon_solver = "CLARABEL"
    supports_quad_obj = True

    def __init__(self) -> None:
        self.statistics = Statistics()
        self._lock = threading.Lock()

    def prepare(self, pattern: Pattern) -> None:
        """Analyse the structure that every later call shares."""
        self.pattern = pattern

    def runs_on(self, device: torch.device) -> bool:
        """Whether to solve on the caller's device. If not, the data come on the CPU."""
        return False

    @abstractmethod
    def solve(self, P: Tensor, q: Tensor, A: Tensor, call: Call) -> tuple[Tensor, Tensor, Any]:
        """Return the primal and dual solutions and what :meth:`derivative` needs."""

    @abstractmethod
    def derivative(self, d_primal: Tensor, d_dual: Tensor, saved: Any) -> Gradients:
        """Return the gradients with respect to ``P``, ``q`` and ``A``."""

    def linearised(self, saved: Any) -> KKTSolve:
        """The KKT solve at the point where derivatives are taken."""
        raise NotImplementedError

    def centred(self, saved: Any) -> tuple[Tensor, Tensor]:
        """That primal and dual point, if the call had a barrier."""
        raise NotImplementedError

    def solve_arrays(self, vectors: tuple[Array, ...], call: Call) -> tuple[Array, Array, Any]:
        """:meth:`solve` for ``[entries, scenarios]`` arrays.

        The solutions are ``[scenarios, n]``, in column-major order.
        """
        P, q, A = (torch.from_numpy(vector.T) for vector in vectors)
        primal, dual, saved = self.solve(P, q, A, call)
        x, y = (np.asfortranarray(part.numpy(force=True)) for part in (primal, dual))
        return x, y, saved

    def solve_torch_batch(
        self, P: Tensor, q: Tensor, A: Tensor, dims: Any, args: dict[str, Any], needs_grad: bool
    ) -> tuple[Tensor, Tensor, Any]:
        call = args["call"]
        result = self.solve(P, q, A, call)
        self.count(
            scenarios=len(q),
            fallbacks=int((call.status == Status.FALLBACK).sum()),
            unsolved=int((call.status > Status.FALLBACK).sum()),
        )
        return result

    def derivative_torch_batch(self, d_primal: Tensor, d_dual: Tensor, saved: Any) -> Gradients:
        return self.derivative(d_primal, d_dual, saved)

    def count(self, **amounts: int) -> None:
        """Add to the statistics."""
        with self._lock:
            for name, amount in amounts.items():
                setattr(self.statistics, name, getattr(self.statistics, name) + amount)


class NoSolver(Solver):
    """Receives the problem's pattern and is never asked to solve it."""

    def solve(self, P: Tensor, q: Tensor, A: Tensor, call: Call) -> tuple[Tensor, Tensor, Any]:
        raise NotImplementedError

    def derivative(self, d_primal: Tensor, d_dual: Tensor, saved: Any) -> Gradients:
        raise NotImplementedError
