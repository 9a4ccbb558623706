"""The least weighted sum of capacities within a budget on a convex problem's objective.

The objective of the extensive form becomes one more row. The joint method lets a row span the
periods of a scenario but not several scenarios. So scenarios of one period are taken as the periods
of one, and longer ones each get a linking variable that is at least their cost.
"""

import copy
import dataclasses
import math

import numpy as np
import scipy.sparse as sp
import torch

from gridlayers.expansion.convex import ConvexProblem, DoesNotFit
from gridlayers.expansion.market import NotAffine
from gridlayers.expansion.program import ExtensiveForm
from gridlayers.expansion.work import Estimate
from gridlayers.grid.table import Array
from gridlayers.solvers.joint.ipm import InteriorPoint
from gridlayers.solvers.joint.newton import NewtonSystem, Team, structure_of
from gridlayers.solvers.joint.presolve import Presolve
from gridlayers.solvers.joint.program import JointProgram

# The weight that the objective keeps, so that of equally extreme plans the cheapest is found. It
# moves the sum by at most this share of what the slack would buy.
_TIE_BREAK = 1e-4
# Distances from the optimum, as shares of the original objective's terms: the aim, and the most.
_SOLVED, _USABLE = 1e-9, 1e-6
# The most iterations, and the most in a row that fail to halve a usable distance.
_ITERATIONS, _PATIENCE = 150, 3
# Where idle capacity is built, its net cost is zero to rounding. The proof takes weights smaller by
# this share, or an unlimited asset could seem to pay without end.
_MARGIN = 1e-5


class BudgetForm(ExtensiveForm):
    """The extensive form of a linear problem on one rank, with a limit on its objective.

    Args:
        budget: $/h.

    Raises:
        DoesNotFit: The budget would not be a linear constraint, or rows may be missing.
    """

    def __init__(self, convex: ConvexProblem, budget: float) -> None:
        if convex.grid.lines.secure:
            raise DoesNotFit("its limits after outages are only found on the way")
        Estimate(convex).require_memory()
        try:
            super().__init__(convex, convex.canonical())
        except NotAffine as error:
            raise DoesNotFit(error.cause) from None
        if self.program.P.any():
            raise DoesNotFit("a budget on quadratic costs is not a linear constraint")
        self._convex, self._budget = convex, budget
        self._limited = _with_budget(self.program, (budget - self._offset) * self._per_dollar)

    def least(self, weights: Array) -> tuple[Array, float] | None:
        """The sizes with the least ``weights @ sizes``, and a checked bound on that; or None.

        The weights are in $/h per MW, and should be of the order of the capital costs.
        """
        limited, program = self._limited, self.program
        cost = np.zeros(len(limited.cost))
        cost[: len(program.cost)] = _TIE_BREAK * program.cost
        cost[: len(weights)] += weights * self._power * self._per_dollar
        presolve = Presolve(
            dataclasses.replace(limited, q=_TIE_BREAK * program.q, cost=cost), lambda mine: mine
        )
        structure = structure_of(standard := presolve.form)
        Estimate(self._convex, 0, structure, len(standard.q)).require_memory()
        system = NewtonSystem(standard, structure, Team(), torch.device("cpu"))
        method = InteriorPoint(system, standard)
        terms = (abs(self._budget - self._offset) + self.unit) * self._per_dollar
        best, distance, idle = method.point, math.inf, 0
        for _ in range(_ITERATIONS):
            moved, now = method.step(), method.standing().distance / terms
            idle = idle + 1 if distance <= _USABLE and not now < distance / 2 else 0
            if now < distance:
                best, distance = method.point, now
            if not moved or distance <= _SOLVED or idle >= _PATIENCE:
                break
        if distance > _USABLE:
            return None
        x, c = presolve.primal(best[0].numpy(), best[1].numpy(), False)
        y, c = presolve.dual(best.y.numpy()[structure.place], x), c[: len(program.cost)]
        sizes = self.sizes(c)
        spare = np.where((self._decisions.cost == 0) & (weights == 0), self.unused(x, c), 0.0)
        price = max(y[-1], 0.0) + _TIE_BREAK
        return sizes - spare, self._bound(weights, x, c, y[: len(program.b)] / price, price)

    def _bound(self, weights: Array, x: Array, c: Array, y: Array, price: float) -> float:
        """``y`` is a dual point of the problem with ``weights / price`` added to the capital costs.

        What that proves, less the budget, bounds the added term.
        """
        extra = (1 - _MARGIN * (weights <= 0).all()) / price
        priced = copy.copy(self)
        priced._decisions = decisions = copy.copy(self._decisions)
        decisions.cost = decisions.cost + extra * weights
        return float(
            (priced.proof(x, c, y).bound - self._budget) / extra + weights @ decisions.start
        )


def _with_budget(program: JointProgram, most: float) -> JointProgram:
    """The program with ``q'x + cost'c <= most`` as its last row."""
    count, periods = program.scenarios, program.periods
    if count == 1 or periods == 1:
        rows, linking = sp.csr_array(program.q[None]), sp.csr_array(program.cost[None])
        count, periods, added = 1, count * periods, 0
    else:
        entries = program.q, (program.period // periods, np.arange(len(program.q)))
        rows, added = sp.csr_array(entries, shape=(count + 1, len(program.q))), count
        own = sp.hstack([sp.csr_array((count, len(program.cost))), -periods * sp.eye_array(count)])
        linking = sp.vstack([own, sp.csr_array(np.append(program.cost, [periods] * count)[None])])
        rows.eliminate_zeros()
    B = sp.hstack([program.B, sp.csr_array((len(program.b), added))])
    return dataclasses.replace(
        program,
        A=sp.vstack([program.A, rows], format="csr"),
        B=sp.vstack([B, linking], format="csr"),
        b=np.concatenate([program.b, np.zeros(added), [most]]),
        equality=np.pad(program.equality, (0, added + 1)),
        cost=np.pad(program.cost, (0, added)),
        lower=np.pad(program.lower, (0, added), constant_values=-np.inf),
        upper=np.pad(program.upper, (0, added), constant_values=np.inf),
        size=np.pad(program.size, (0, added), constant_values=1.0),
        scenarios=count,
        periods=periods,
    )
