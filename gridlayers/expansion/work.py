"""What the joint method and the cuts would take, told from a grid's counts before any set-up.

Times are seconds on one thread of the machine of ``docs/performance.md``, and are good to a factor
of about three. Only their ratio decides between the methods.
"""

import math

import numpy as np

from gridlayers.expansion.convex import ConvexProblem, DoesNotFit
from gridlayers.solvers.joint.structure import Shape, Structure
from gridlayers.solvers.memory import memory

# The joint method: its iterations; and the seconds of a dense operation, of an iteration's work on
# one variable, and of the set-up for one.
_ITERATIONS, _DENSE, _VARIABLE, _SET_UP = 25, 2.5e-11, 6e-7, 8e-6
# Its bytes for each variable, the compiled model's included, and for each sparse product.
_VARIABLE_BYTES, _PRODUCT_BYTES, _PRODUCTS = 1200, 16, 12
# The cuts: the seconds of a pass for one variable, in a lone scenario and in one of many.
_ALONE, _AMONG_MANY, _SECONDS_PER_PASS = 3e-6, 5e-7, 0.015
# They make so many passes. A lone scenario needs more, and more still for each asset.
_PASSES, _PASSES_ALONE, _PASSES_PER_ASSET = 10, 20, 0.25


class Estimate:
    """The work on this rank's share of a convex problem.

    Args:
        periods: The length of its scenarios, if they are to be cut shorter.
        structure, variables: Those of the standard form, which replace the guesses once known.

    Attributes:
        iteration: The seconds of one iteration of the joint method.
        joint, cuts: Seconds in all.
        memory: The joint method's bytes.
    """

    def __init__(
        self,
        convex: ConvexProblem,
        periods: int = 0,
        structure: Structure | None = None,
        variables: int = 0,
    ) -> None:
        self._problem = problem = convex.problem
        scenarios = convex.scenarios
        self._snapshots, periods = (
            len(convex.scenarios) * scenarios.periods,
            periods or scenarios.periods,
        )
        grid, count, assets = convex.grid, self._snapshots // periods, len(problem.decisions)
        mine = math.ceil(count / problem.ranks.size)
        present = {kind: int((table.upper > 0).sum()) for kind, table in grid.assets.items()}
        stored = present["storage_units"] + present["stores"]
        ramps = sum(
            int((np.isfinite(table.ramp_up) | np.isfinite(table.ramp_down)).sum())
            for table in (grid.generators, grid.links)
        )
        each = sum(present.values()) + present["storage_units"] + stored + len(grid.loads)
        variables = variables or mine * periods * each
        if structure is None:
            # A store's own bus goes with its variable, and each line beyond a tree closes a loop.
            buses = max(len(grid.buses) - present["stores"], 1)
            loops, ties = max(present["lines"] - buses + 1, 0), (stored + ramps) * (periods > 1)
            shapes = [
                Shape(mine, mine * -(-periods // n), n, loops, n * buses, ties, 0, assets, True)
                for n in (1, 2, 4, 8)
            ]
            shape, products = min(shapes, key=lambda s: s.work), _PRODUCTS * variables
        else:
            shape, products = structure.shape, structure.products
        self.iteration = _DENSE * shape.work + _VARIABLE * variables
        self.joint = _ITERATIONS * self.iteration + _SET_UP * variables
        self.memory = 8 * shape.numbers + _PRODUCT_BYTES * products + _VARIABLE_BYTES * variables
        passes = _PASSES + (_PASSES_ALONE + _PASSES_PER_ASSET * assets) / count
        per_variable = _AMONG_MANY + (_ALONE - _AMONG_MANY) / mine
        self.cuts = passes * (_SECONDS_PER_PASS + per_variable * variables)

    def require_memory(self) -> None:
        """Refuse a problem whose joint method would need more memory than some rank has."""
        needs = self._problem.ranks.gather((self.memory, memory()))
        needed, there = max(needs, key=lambda pair: pair[0] / pair[1])
        if needed > there:
            raise DoesNotFit(
                f"its {self._snapshots:,} snapshots would need about "
                f"{needed / 1e9:,.1f} GB of memory, and there are {there / 1e9:,.1f} GB"
            )
