"""What a checked ray shows: why no plan is feasible, or why the objective has no least value."""

import numpy as np

from gridlayers.errors import DispatchError, GridError
from gridlayers.expansion.convex import ConvexProblem
from gridlayers.expansion.program import ExtensiveForm, Proof
from gridlayers.grid.table import Array
from gridlayers.layer.diagnosis import is_requirement, requirement

# An interior ray has traces of everything. Only parts above this share of the largest are named.
_NOTABLE = 1e-3
_MOST_NAMED = 3


class Infeasible(DispatchError):
    """A checked ray shows that no capacities are feasible."""


class Unbounded(GridError):
    """A checked ray shows that the objective has no least value."""


def infeasible(convex: ConvexProblem, form: ExtensiveForm, ray: Proof) -> DispatchError:
    """Name the demands that cannot all be met, and the limits on capacity that prevent it."""
    model, positions = form.model, form.positions
    decisions, y = convex.problem.decisions, np.concatenate(form.ranks.gather(ray.y))
    largest, scenario = np.abs(y).max(initial=0.0), int(np.abs(y).sum(axis=1).argmax())
    parts = {name: y[scenario, positions[each.item.id]] for name, each in model.constraints.items()}
    names = [name for name, part in parts.items() if np.abs(part).max() > _NOTABLE * largest]
    own = [name for name in names if is_requirement(model, name)]
    balances = sorted((name for name in names if name.endswith("balance")), key=len)
    clauses = [requirement(model, name, parts[name]) for name in (own + balances or names)]

    # What each asset's bound and each limit adds to the proof, for a change of its natural size.
    limits, slope = decisions.limits, ray.slope * decisions.scale
    least = _NOTABLE * max(np.abs(slope).max(initial=0.0), ray.limits.max(initial=0.0), ray.bound)
    held = [f"the limit {limits.names[row]!r}" for row in np.flatnonzero(ray.limits > least)]
    for asset in np.argsort(-np.abs(slope), kind="stable").tolist():
        if slope[asset] < -least or (slope[asset] > least and decisions.lower[asset] > 0):
            end = "max_capacity" if slope[asset] < 0 else "least capacity"
            held.append(f"the {end} of {decisions.describe(asset)}")
    within = f"Within {_listed(held, ' and ')}" if held else "Whatever is built"
    if not clauses:
        return Infeasible(f"no capacities keep to {_listed(held, ' and ')} at once")
    what = "these cannot all hold" if len(clauses) > 1 else "this cannot hold"
    return Infeasible(
        "no capacities were found that make every scenario feasible, and a checked certificate "
        f"shows that there are none. {within}, scenario {convex.scenarios.indices[scenario]} is "
        f"infeasible, because {what}: {_listed(clauses, '; ')}"
    )


def unbounded(convex: ConvexProblem, form: ExtensiveForm, x: Array, c: Array) -> GridError:
    """Name the asset that grows most along the ray, or else the variable that does."""
    decisions, dispatch = convex.problem.decisions, np.abs(form.dispatch(x, c)).max(axis=0)
    sizes, dispatch = form.sizes(c), np.max(form.ranks.gather(dispatch), axis=0)
    if sizes.max(initial=0.0) > _NOTABLE * dispatch.max():
        gain = -decisions.cost * sizes
        asset = int(gain.argmax() if gain.max() > _NOTABLE * np.abs(gain).max() else sizes.argmax())
        return Unbounded(
            f"the objective falls without end as {decisions.describe(asset)} grows; give it a "
            "max_capacity or a capital_cost, or limit what it can earn"
        )
    variables, positions = form.model.variables, form.positions
    name = max(variables, key=lambda name: dispatch[positions[variables[name].item.id]].max())
    return Unbounded(
        f"the objective falls without end as the dispatch's {name!r} grows, whatever is built; "
        "give a finite capacity to what earns from it"
    )


def _listed(items: list[str], separator: str) -> str:
    more = [f"{len(items) - _MOST_NAMED} more"] if len(items) > _MOST_NAMED else []
    return separator.join(items[:_MOST_NAMED] + more)
