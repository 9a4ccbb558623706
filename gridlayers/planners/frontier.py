"""The trade-off between two losses, by default cost and emissions."""

import dataclasses
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from gridlayers.errors import GridError, GridWarning
from gridlayers.grid.grid import Grid
from gridlayers.io.tables import write_csv
from gridlayers.losses.algebra import CostLoss, EmissionsLoss, LossLike, Target, as_loss
from gridlayers.losses.targets import as_targets
from gridlayers.names import stable_name
from gridlayers.planners.plan import plan
from gridlayers.problem import files
from gridlayers.problem.options import check_number
from gridlayers.problem.problem import Problem, compares_scenarios
from gridlayers.problem.result import Plan
from gridlayers.problem.windows import default_scenarios
from gridlayers.solvers.cutoff import TimeLimitError

# Figures closer than this share are equal; it is well above the solver's error.
_SAME = 1e-6


@stable_name
@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Frontier:
    """Plans of which none is beaten on both counts by another, in order of rising weight.

    Attributes:
        weights, plans: Each weight, and the plan made for it.
        targets: The limit that each plan was made for, if the frontier was made from targets. The
            weights are then their multipliers, and the order is that of falling limits.
        base, against: Each plan's investment plus base loss in $/h, and its other loss.

    Example:
        >>> import gridlayers as gl
        >>> plants = gl.Generators(
        ...     ["coal", "wind"], bus="a", capacity=[100, 0], marginal_cost=[20, 0],
        ...     emission_rate=[1, 0], extendable=[False, True], capital_cost=[0, 30],
        ... )
        >>> grid = gl.Grid(["a"], generators=plants, loads=gl.Loads("town", bus="a", demand=60))
        >>> gl.frontier(grid, [0, 50]).to_pandas()[["weight", "cost", "emissions"]].round().values
        array([[   0., 1200.,   60.],
               [  50., 1800.,    0.]])
    """

    weights: tuple[float, ...]
    plans: tuple[Plan, ...]
    base: tuple[float, ...]
    against: tuple[float, ...]
    targets: tuple[float, ...] = ()

    def __len__(self) -> int:
        return len(self.plans)

    def to_pandas(self) -> pd.DataFrame:
        """A row per plan. Its ``cost`` is investment plus dispatch cost, in $/h."""
        return pd.DataFrame(
            {
                "weight": self.weights,
                "cost": [each.investment_cost + each.cost for each in self.plans],
                "emissions": [each.emissions for each in self.plans],
                "investment_cost": [each.investment_cost for each in self.plans],
                "objective": [each.objective for each in self.plans],
                "base": self.base,
                "against": self.against,
            }
            | ({"target": self.targets} if self.targets else {})
        )

    def to_csv(self, path: files.PathLike) -> None:
        """Write :meth:`to_pandas`'s table."""
        write_csv(self.to_pandas(), path)


class _Entry(NamedTuple):
    weight: float
    plan: Plan
    base: float
    against: float
    target: float


def frontier(
    grid: Grid,
    weights: Iterable[float] | None = None,
    *,
    targets: Iterable[float] | None = None,
    base: LossLike | None = None,
    against: LossLike | None = None,
    checkpoint: files.PathLike | None = None,
    **options: Any,
) -> Frontier:
    """Plan for ``base + weight * against`` at each weight, and drop the dominated plans.

    The weights are taken in rising order, and each plan starts from the one before. Ctrl-C keeps
    the plans so far.

    Args:
        grid: As for :func:`plan`.
        weights: Prices of the second loss, such as $/t.
        targets: Instead of weights, upper limits on the second loss, which are taken in falling
            order. They also find the plans that no weight selects. A plan that misses a target,
            here or in ``subject_to``, is left out with a warning.
        base, against: :class:`CostLoss` and :class:`EmissionsLoss` by default.
        checkpoint: A folder for a checkpoint of each weight.
        options: Passed to :func:`plan`. ``start`` applies to the first weight, and ``time_limit``
            to each. A later weight that gets no plan in that time is left out, with a warning.

    Returns:
        A :class:`Frontier`.

    Example:
        >>> import gridlayers as gl
        >>> frontier = gl.frontier(gl.cases.garver(), [0, 100], steps=60)
        >>> frontier.against[1] < frontier.against[0] / 2
        True
    """
    if weights is not None and targets is not None:
        raise GridError("give weights or targets, not both")
    noun, numbers = ("weight", weights) if targets is None else ("target", targets)
    given = list(numbers) if isinstance(numbers, Iterable) else []
    given = [weight.item() if hasattr(weight, "item") else weight for weight in given]
    if not given or None in given:
        raise GridError(f"give a list of {noun}s, such as [0, 100, 400]")
    if options.get("bound") is not None and not isinstance(options["bound"], bool):
        raise GridError("one bound cannot hold for every weight; pass bound=True")
    first = CostLoss() if base is None else as_loss(base)
    second = EmissionsLoss() if against is None else as_loss(against)
    for number in given:
        if targets is None:
            check_number("a weight", number)
        else:
            Target(second, "<=", number)  # refuses what is no limit
    others = as_targets(options.pop("subject_to", ()))
    # Resolved once, so that every weight has the same free assets and scenarios.
    shared = {
        key: options[key] for key in ("scenarios", "expand", "solver", "devices") if key in options
    }
    whole = first + second if targets is None else first
    if shared.get("scenarios") is None and any(
        map(compares_scenarios, (second, *(each.loss for each in others)))
    ):
        shared["scenarios"] = default_scenarios(grid, ranked=True)
    options |= (common := Problem(grid, whole, **shared)).arguments
    measure = Problem(grid, second, **common.arguments)

    entries: list[_Entry] = []
    for number in sorted(set(map(float, given)), reverse=targets is not None):
        path = None if checkpoint is None else Path(checkpoint, f"{noun}-{number!r}.json")
        weight, own = (number, ()) if targets is None else (0.0, (second <= number,))
        loss = first if own else first + weight * second
        try:
            found = plan(grid, loss, subject_to=(*own, *others), checkpoint=path, **options)
            other = found.emissions if against is None else _loss_of(measure, found)
        except KeyboardInterrupt:
            if not entries:
                raise
            break
        except TimeLimitError as error:
            if not entries:
                raise
            warnings.warn(f"the {noun} {number:g} is left out: {error}", GridWarning, stacklevel=2)
            continue
        if found.targets["met"].all():
            price = float(found.targets["multiplier"].iloc[0]) if own else weight
            entries.append(_Entry(price, found, found.objective - weight * other, other, number))
        if found.stop_reason == "interrupted":
            break
        options["start"] = found
    if not entries:
        raise GridError(f"the frontier is empty: no plan met its targets\n{found.targets}")
    names = ("weights", "plans", "base", "against", "targets")
    columns = dict(zip(names, zip(*_undominated(entries), strict=True), strict=True))
    return Frontier(**columns | ({"targets": ()} if targets is None else {}))


def _loss_of(problem: Problem, found: Plan) -> float:
    return float(problem.objectives([found.capacities])[0]) - found.investment_cost


def _undominated(entries: list[_Entry]) -> list[_Entry]:
    """Those that no other matches on both counts; of equal plans, the first."""
    base_slack = _SAME * max(abs(entry.base) for entry in entries)
    against_slack = _SAME * max(abs(entry.against) for entry in entries)

    def matches(one: _Entry, other: _Entry) -> bool:
        return one.base <= other.base + base_slack and one.against <= other.against + against_slack

    kept: list[_Entry] = []
    for entry in entries:
        if not any(matches(other, entry) for other in kept):
            kept = [*(other for other in kept if not matches(entry, other)), entry]
    return kept
