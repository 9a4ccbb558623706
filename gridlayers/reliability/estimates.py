"""Unserved energy, lost load and capacity credits, with their standard errors."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import torch

from gridlayers.errors import GridError
from gridlayers.grid.grid import Grid
from gridlayers.grid.scenarios import ScenarioDataset
from gridlayers.grid.table import Array
from gridlayers.layer.custom import Device
from gridlayers.problem.result import Plan
from gridlayers.reliability.study import Study
from gridlayers.solvers.choice import SolverName

FIGURES = ("unserved_energy", "lost_hours", "lost_days")


def adequacy(
    grid: Grid,
    capacities: Mapping[str, Any] | Plan | None = None,
    *,
    scenarios: ScenarioDataset | None = None,
    samples: int = 100,
    seed: int = 0,
    solver: SolverName = "auto",
    devices: Iterable[Device] = (),
) -> pd.DataFrame:
    """Estimate how much load forced outages leave unserved, how often, and where.

    The market dispatches the outages of an :class:`OutageDataset`, without minimum outputs.
    Scenarios that are seldom short are only sampled, and weighted so that no estimate is biased.

    Args:
        grid: Some of its assets need an ``outage_rate``.
        capacities: A plan, or ``{kind: MW}``; by default the starting capacities.
        scenarios: By default all snapshots, in days if storage or ramps tie them together.
        samples, seed: As for :class:`OutageDataset`.
        solver, devices: As for :class:`DispatchLayer`.

    Returns:
        A row for each bus with a load, and a last one, ``"system"``, for all electric loads. The
        columns are the expected ``unserved_energy`` in MWh, ``lost_hours`` and ``lost_days``, and
        the standard error of each, such as ``lost_hours_error``. They are totals over the
        ``attrs["hours"]`` that the scenarios stand for. ``attrs["dispatched"]`` counts the solves.

    Example:
        >>> import gridlayers as gl
        >>> gas = gl.Generators(["one", "two"], bus="a", capacity=100, outage_rate=0.1)
        >>> town = gl.Loads("town", bus="a", demand=[50, 150] * 120)
        >>> system = gl.adequacy(gl.Grid(["a"], generators=gas, loads=town)).loc["system"]
        >>> exact = 120 * (0.1**2 + 1 - 0.9**2)
        >>> bool(abs(system["lost_hours"] - exact) < 3 * system["lost_hours_error"])
        True
    """
    study = Study(grid, capacities, scenarios, samples, seed, solver, devices)
    loads, days = grid.loads, study.day.max() + 1
    buses = [bus for bus in grid.buses.name if bus in loads.bus[loads.active]]
    members = np.column_stack([*(loads.bus == bus for bus in buses), study.counted]).astype(float)
    day_length = np.bincount(study.day.ravel(), study.hours.ravel()) / 24
    totals = np.zeros((len(FIGURES), samples * members.shape[1]))
    for parts in study.rounds():
        short_days = [(np.zeros(0, dtype=np.int64), np.zeros(0))]
        for part in parts:
            with torch.no_grad():
                shed = study.record(part, study.layer(part.batch, study.capacities).shed) @ members
            item, period, place = np.nonzero(shed > study.noise)
            sample, window, chance = part.sample[item], part.window[item], part.chance[item]
            hours = study.hours[window, period] / chance
            cell = sample * members.shape[1] + place
            np.add.at(totals[0], cell, hours * shed[item, period, place])
            np.add.at(totals[1], cell, hours)
            short_days.append((cell * days + study.day[window, period], chance))
        key, chance = map(np.concatenate, zip(*short_days, strict=True))
        key, which = np.unique(key, return_inverse=True)
        np.maximum.at(likeliest := np.zeros(len(key)), which, chance)
        np.add.at(totals[2], key // days, day_length[key % days] / likeliest)

    columns: dict[str, Array] = {}
    for name, values in zip(FIGURES, totals.reshape(len(FIGURES), samples, -1), strict=True):
        columns |= {name: values.mean(axis=0), f"{name}_error": _error(values)}
    whole = "(system)" if "system" in buses else "system"
    table = pd.DataFrame(columns, index=pd.Index([*buses, whole], name="bus"))
    table.attrs = {"hours": float(study.hours.sum()), "dispatched": study.dispatched}
    return table


def capacity_credit(
    grid: Grid,
    capacities: Mapping[str, Any] | Plan | None = None,
    *,
    scenarios: ScenarioDataset | None = None,
    samples: int = 100,
    seed: int = 0,
    solver: SolverName = "auto",
    devices: Iterable[Device] = (),
) -> pd.DataFrame:
    """Every asset's marginal capacity credit, from one backward pass through :func:`adequacy`.

    It is the MW of steady demand that one more MW of the asset (MWh of a store) can carry at the
    same expected unserved energy. That demand is shared among the electric loads by their peaks.
    The added capacity fails when the asset does.

    Args:
        grid, capacities, scenarios, samples, seed, solver, devices: As for :func:`adequacy`.

    Returns:
        A row for each asset, built or not, by kind and name: its ``carrier``, ``capacity``,
        ``credit`` and ``credit_error``, and the MWh of unserved energy ``avoided`` by one more MW.
        Inactive and unlimited assets have NaN.

    Example:
        >>> import gridlayers as gl
        >>> plants = gl.Generators(
        ...     ["gas", "wind"], bus="a", capacity=[100, 0], availability=[1, 0.3],
        ...     outage_rate=[0.1, 0],
        ... )
        >>> grid = gl.Grid(["a"], generators=plants, loads=gl.Loads("town", bus="a", demand=80))
        >>> gl.capacity_credit(grid)["credit"].round(2).abs().tolist()
        [0.0, 0.3]
    """
    study = Study(grid, capacities, scenarios, samples, seed, solver, devices)
    peaks = np.atleast_2d(grid.loads.demand).max(axis=0).clip(0) * study.counted
    shares, counted = torch.tensor(peaks / (peaks.sum() or 1.0)), torch.tensor(study.counted)
    slopes = np.zeros((samples, 1 + sum(map(len, grid.assets.values()))))
    for part in (part for parts in study.rounds() for part in parts):
        with torch.inference_mode(False), torch.enable_grad():
            sizes = study.sizes(len(part.sample))
            more = torch.zeros(len(part.sample), 1, dtype=torch.float64, requires_grad=True)
            demand = part.batch["demand"] + (more * shares)[:, None]
            shed = study.layer(part.batch | {"demand": demand}, sizes).shed
            short = study.record(part, shed) @ study.counted > study.noise
            if short.any():
                hours = torch.tensor(short * study.hours[part.window] / part.chance[:, None])
                energy, wanted = (hours * (shed * counted).sum(-1)).sum(), [more, *sizes.values()]
                found = torch.autograd.grad(energy, wanted, materialize_grads=True)
                np.add.at(slopes, part.sample, torch.cat(found, dim=1).numpy())
    added, avoided = slopes[:, :1], -slopes[:, 1:]
    if not added.sum() > 0:
        raise GridError(
            f"no load is lost in {samples} samples, so no capacity has a credit; take more "
            "samples, or raise the demand with grid.stress"
        )
    credit = avoided.mean(axis=0) / added.mean()
    tables = grid.assets.values()
    table = pd.DataFrame(
        {
            "carrier": np.concatenate([each.carrier for each in tables]),
            "capacity": np.concatenate(list(study.capacities.values())),
            "credit": credit,
            "credit_error": _error(avoided - credit * added) / added.mean(),  # The delta method.
            "avoided": avoided.mean(axis=0),
        },
        index=pd.MultiIndex.from_tuples(
            [(each.kind, name) for each in tables for name in each.name], names=["kind", "name"]
        ),
    )
    sized = np.concatenate([each.active & np.isfinite(each.start) for each in tables])
    table.loc[~sized, ["credit", "credit_error", "avoided"]] = np.nan
    return table


def _error(values: Array) -> Array:
    """The standard error of the mean over samples."""
    return values.std(axis=0, ddof=1) / np.sqrt(len(values))
