"""What the front end and the solvers behind it exchange."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gridlayers.names import stable_name

Array = NDArray[Any]

# Ranges this narrow are below what a general-purpose solver resolves.
NARROW = 2e-5
_FALLBACK = ContextVar("fallback", default=True)


@stable_name
class Status(IntEnum):
    """How a scenario's solve ended. ``Dispatch.status`` holds these as whole numbers.

    Attributes:
        SOLVED: By the first solver.
        FALLBACK: Solved, but by a slower one.
        INFEASIBLE: Proved to have no dispatch.
        FAILED: Unbounded, invalid, or not solved accurately by any solver.

    Example:
        >>> import gridlayers as gl
        >>> gl.Status(gl.DispatchLayer(gl.cases.garver())({}).status.item())
        <Status.SOLVED: 0>
    """

    SOLVED = 0
    FALLBACK = 1
    INFEASIBLE = 2
    FAILED = 3


@dataclass(frozen=True)
class Pattern:
    """The structure that all instances of a cone program share.

    The program is ``min x'Px/2 + q'x`` subject to ``Ax + s = b`` with ``s`` in a cone whose first
    rows are zero and whose next rows are nonnegative. As in cvxpylayers, an instance is three
    vectors: the entries of ``P``; ``q`` and a constant; and the entries of ``-A``, then of ``b``.

    Attributes:
        sample: The third vector at random positive parameters.
        varies: Which of its entries depend on a parameter.
        stage: Each variable's time step, or -1; a hint for ordering the factorisation.
    """

    variables: int
    rows: int
    cones: Any
    p_row: Array
    p_column: Array
    a_row: Array
    a_column: Array
    b_row: Array
    sample: Array
    varies: Array
    stage: Array

    @property
    def is_quadratic(self) -> bool:
        """Whether every constraint is linear."""
        return bool(self.cones.zero + self.cones.nonneg == self.rows)


@dataclass
class Call:
    """One call of a solver: what the caller adds to the data, and what it gets back.

    Attributes:
        keys: A number that identifies each scenario across calls, for warm starts.
        barrier: Take gradients where each slack times its dual is this, per unit of its range.
        allow_fallback: If not, a scenario on which the kernel stalls is not handed to a slower
            solver. It fails, and its result is the kernel's last point.
        status: Filled in by the solver, which returns zeros for an unsolved scenario.
    """

    keys: Array | None = None
    barrier: float = 0.0
    status: Array = field(default_factory=lambda: np.zeros(0, dtype=np.int64))
    allow_fallback: bool = field(default_factory=_FALLBACK.get)


@contextmanager
def fallback(allowed: bool) -> Iterator[None]:
    """Set the default of :attr:`Call.allow_fallback`."""
    token = _FALLBACK.set(allowed)
    try:
        yield
    finally:
        _FALLBACK.reset(token)


@stable_name
@dataclass
class Statistics:
    """Running counts of a layer's work.

    Attributes:
        scenarios: Scenarios dispatched.
        iterations: Interior-point iterations that the batched solver spent on them.
        warm_starts: Scenarios begun from an earlier solution.
        fallbacks: Scenarios that the first solver handed on to another.
        gradient_fallbacks: Backward passes of a scenario that needed the pivoting factorisation.
        unsolved: Scenarios that were infeasible or failed.
    """

    scenarios: int = 0
    iterations: int = 0
    warm_starts: int = 0
    fallbacks: int = 0
    gradient_fallbacks: int = 0
    unsolved: int = 0


class AccuracyError(ArithmeticError):
    """A backward pass missed its accuracy for the scenario at ``index``."""

    def __init__(self, index: int, message: str) -> None:
        super().__init__(message)
        self.index = index
