"""Limits on energy over the horizon, of which each scenario has its share.

Both sides of each are scaled like the objective, so that its multiplier is in $ per unit of energy.
"""

from collections.abc import Callable, Iterator, Mapping

import cvxpy as cp
import numpy as np
from torch import Tensor

from gridlayers.grid.components import Storage
from gridlayers.grid.energy_limits import EMISSIONS, EnergyLimit
from gridlayers.grid.grid import Grid
from gridlayers.grid.kinds import KINDS
from gridlayers.grid.table import Array
from gridlayers.layer.builder import Builder, Formula, constant, picker
from gridlayers.layer.devices.storage import run_down
from gridlayers.layer.inputs import Inputs

# The constraints on generators' own energy.
BUDGETS = ("generation_energy_min", "generation_energy_max")


def dual_names(limit: EnergyLimit) -> tuple[str, str]:
    """The constraints of a limit's minimum and maximum."""
    return f"limit_{limit.name}_min", f"limit_{limit.name}_max"


def shadow_prices(grid: Grid, duals: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """The multipliers of the limits on energy and emissions by a label, one for each scenario."""
    found = {}
    for limit in grid.energy_limits:
        for name in (name for name in dual_names(limit) if name in duals):
            found[f"{limit.name} {name[-3:]}"] = duals[name]
    for name in (name for name in BUDGETS if name in duals):
        key, plants = f"{name[-3:]}_energy", grid.generators
        for row in np.flatnonzero(np.isfinite(getattr(plants, key)) & plants.active).tolist():
            found[f"{plants.name[row]} {key}"] = duals[name][..., 0, row]
    return found | {name: duals[name] for name in ["emissions_cap"] if name in duals}


def add_energy_limits(model: Builder) -> None:
    """Add generators' ``min_energy`` and ``max_energy``, and the grid's ``energy_limits``."""
    _add_budgets(model)
    first = 0
    for number, limit in enumerate(model.grid.energy_limits):
        _add_limit(model, number, limit, first)
        first += sum(np.ndim(weight) for _, _, weight in limit._terms())


def _scaled(model: Builder, amount: Tensor, inputs: Inputs) -> Tensor:
    return model.periods * model.per_hour(amount, inputs)


def _hours(model: Builder, inputs: Inputs) -> Tensor:
    """The hours of energy that each period stands for."""
    return inputs["period_emissions_weight"] / model.pathway("period_investment_weight", inputs)


def _share(model: Builder, counts: Formula, in_grid: Array) -> Formula:
    """A scenario's share of limits for which a period ``counts`` so many times, ``[., 1, k]``.

    Args:
        in_grid: The counts of the snapshots of one outcome, ``[snapshots, k]``.
    """
    weights = model.grid.snapshots.weight[: len(in_grid)]
    # As for the emissions cap, its weights then stand for all, whatever a batch makes them.
    alike = model.periods == len(weights) or not np.ptp(weights)
    total = constant(in_grid.sum(axis=0) if alike else weights @ in_grid)

    def share(inputs: Inputs) -> Tensor:
        hours = counts(inputs).expand(-1, model.periods, -1)
        if not alike:
            weight = model.pathway("period_investment_weight", inputs)
            hours = hours * inputs["period_weight"] / weight
        return hours.sum(dim=1, keepdim=True) / total(inputs)

    return share


def _bound(model: Builder, name: str, end: Formula, share: Formula) -> cp.Expression:
    """A scenario's part of a minimum or maximum. Where it has none, zero is well within it."""
    slack = -1.0 if name.endswith("min") else 1.0

    def bound(inputs: Inputs) -> Tensor:
        part = share(inputs)
        return _scaled(model, end(inputs) * part, inputs).where(part > 0, slack)

    return cp.Expression.cast_to_const(model.parameter(name, bound))[:1]


def _add_budgets(model: Builder) -> None:
    plants, horizon = model.grid.generators, model.grid._horizon
    if not (np.isfinite(plants.min_energy) | np.isfinite(plants.max_energy)).any():
        return
    serving = horizon.in_service(plants)[: horizon.length].astype(float)
    # With one factor for both sides, the solver sees them as one row with two limits.
    hours = model.parameter("energy_hours", lambda i: _scaled(model, _hours(model, i), i))
    energy = hours.T @ model.variables["generation"].item

    def add(name: str, key: str, sign: float) -> None:
        columns = np.flatnonzero(np.isfinite(getattr(plants, key)) & serving.any(axis=0))
        if len(columns):
            pick = picker(columns, len(plants))
            share = _share(model, lambda i: pick(i["active"]).detach(), serving[:, columns])
            bound = _bound(model, name, lambda inputs: pick(inputs[key]), share)
            model.constrain(name, sign * pick(energy) <= sign * bound, plants, columns)

    add(BUDGETS[0], "min_energy", -1)
    add(BUDGETS[1], "max_energy", 1)


def _add_limit(model: Builder, number: int, limit: EnergyLimit, first: int) -> None:
    """Add a limit. Its weights that vary are the columns of ``limit_weights`` from ``first``."""
    grid, own, name = model.grid, slice(number, number + 1), f"limit_{limit.name}"
    always = constant(np.ones((1, 1, 1)))

    def counts(inputs: Inputs) -> Tensor:
        everywhere = "limit_holds" not in inputs
        holds = always(inputs) if everywhere else inputs["limit_holds"][..., own].detach()
        return holds * model.pathway("period_years", inputs)

    parts = []
    for kind, columns, weights in _weights(model, limit, first):
        add = _stored if isinstance(grid.assets[kind], Storage) else _produced
        parts.append(add(model, f"{name}_{kind}", kind, columns, weights, counts))
    if not parts:  # Nothing emits.
        return
    total = sum(parts[1:], parts[0])
    in_grid = (limit._holds(grid.snapshots) * grid.snapshots.years).reshape(
        -1, grid._horizon.length
    )
    share = _share(model, counts, in_grid.max(axis=0)[:, None])
    low, high = dual_names(limit)
    if np.isfinite(limit.minimum):
        least = _bound(model, low, lambda inputs: inputs["limit_min"][..., own], share)
        model.constrain(low, total >= least[0, 0], None)
    if np.isfinite(limit.maximum):
        most = _bound(model, high, lambda inputs: inputs["limit_max"][..., own], share)
        model.constrain(high, total <= most[0, 0], None)


def _weights(
    model: Builder, limit: EnergyLimit, first: int
) -> Iterator[tuple[str, Array, Formula]]:
    """For each kind that a limit counts, the assets that it counts and their weights."""
    assets = model.grid.assets
    if limit.weights == EMISSIONS:
        for kind in ("generators", "storage_units", "stores"):
            key = f"{assets[kind].prefix}emission_rate"
            columns = model.used(key)
            if len(columns) or (kind == "generators" and len(assets[kind])):
                columns = columns if len(columns) else np.arange(len(assets[kind]))
                yield kind, columns, _columns(key, picker(columns, len(assets[kind])))
        return
    for kind, named in limit.weights.items():
        varies = np.array([np.ndim(weight) > 0 for weight in named.values()])
        rows = assets[kind].index(list(named))
        if varies.any():
            own = slice(first, first := first + int(varies.sum()))
            yield kind, rows[varies], _columns("limit_weights", lambda v, own=own: v[..., own])
        if not varies.all():
            steady = [[[w for w in named.values() if not np.ndim(w)]]]
            yield kind, rows[~varies], constant(np.array(steady, dtype=np.float64))


def _columns(key: str, pick: Callable[..., Tensor]) -> Formula:
    return lambda inputs: pick(inputs[key])


def _produced(
    model: Builder, name: str, kind: str, columns: Array, weights: Formula, counts: Formula
) -> cp.Expression:
    output = model.variables[KINDS[kind].results[0]].item
    rate = model.parameter(
        name, lambda i: _scaled(model, weights(i) * counts(i) * _hours(model, i), i)
    )
    return cp.sum(cp.multiply(rate, picker(columns, output.shape[1])(output)))


def _stored(
    model: Builder, name: str, kind: str, columns: Array, weights: Formula, counts: Formula
) -> cp.Expression:
    table = model.grid.assets[kind]
    assert isinstance(table, Storage)
    spread = constant(np.eye(len(table))[columns])
    carried = constant(~table.per_investment_period)

    def rate(inputs: Inputs) -> Tensor:
        times = counts(inputs)
        if model.spanning:
            # As in PyPSA, energy that passes between investment periods counts from the start.
            serving = times * inputs[f"{table.prefix}active"].detach()
            later = serving.expand(-1, model.periods, -1).flip(1).cummax(dim=1).values.flip(1)
            times = later.where(carried(inputs) & (times == 0), times)
        return _scaled(model, weights(inputs) @ spread(inputs) * times, inputs)

    return run_down(model, table, name, rate)
