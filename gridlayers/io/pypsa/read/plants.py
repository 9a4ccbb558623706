"""PyPSA's generators, and what links and processes share with them."""

from typing import Any

import numpy as np
from scipy.optimize import isotonic_regression

from gridlayers.grid.components import Dispatchable, Generators
from gridlayers.grid.profiles import Profiles, anywhere
from gridlayers.grid.table import Array, Column
from gridlayers.io.noise import DENT, NOISE
from gridlayers.io.pypsa.read.assets import FINITE, asset_columns, bus_columns, ordered_shares
from gridlayers.io.pypsa.read.refusals import has_curve
from gridlayers.io.pypsa.read.rows import Rows


def read_generators(
    rows: Rows, buses: Rows, fuel_rate: Array, relax_commitment: bool
) -> Generators:
    """Generators whose fuel emits ``fuel_rate`` tonnes per MWh burnt."""
    columns = dispatchable(rows, relax_commitment) | bus_columns(rows, buses, "bus")
    columns |= _energy(rows)
    emits = fuel_rate != 0
    efficiency = rows.number("efficiency", needed=emits)
    rows.refuse(emits & (efficiency == 0), "efficiency is 0, so its emissions are infinite")
    columns["emission_rate"] = fuel_rate / np.where(efficiency == 0, 1.0, efficiency)
    sign = rows.number("sign", FINITE)
    rows.refuse(sign == 0, "sign is 0, which is not supported")
    curved = has_curve(rows, "marginal_cost") & rows.active
    if curved.any():
        rows.refuse(curved & (sign != 1), "a piecewise marginal_cost needs a sign of 1")
        columns |= _cost_curves(rows, curved, columns)
    if (sign != 1).any():
        columns |= _as_injection(columns, np.where(sign == 0, 1.0, sign))
    return Generators(**columns)


def _energy(rows: Rows) -> dict[str, Array]:
    """The limits on energy, which are left out if no active generator has any."""
    low, high = rows.number("e_sum_min"), rows.number("e_sum_max")
    rows.refuse((low == np.inf) | (high == -np.inf), "e_sum_min or e_sum_max leaves no finite sum")
    high = rows.ordered(low, high, ("e_sum_min", "e_sum_max"), rows.active)
    kept = (rows.active & (np.isfinite(low) | np.isfinite(high))).any() & (low <= high)
    kept &= (low < np.inf) & (high > -np.inf)
    return {"min_energy": np.where(kept, low, -np.inf), "max_energy": np.where(kept, high, np.inf)}


def dispatchable(rows: Rows, relax_commitment: bool) -> dict[str, Any]:
    """Arguments for :class:`Dispatchable`."""
    columns = asset_columns(rows, "p_nom") | rows.columns(
        Dispatchable,
        availability="p_max_pu",
        min_output="p_min_pu",
        marginal_cost="marginal_cost",
        quadratic_cost="marginal_cost_quadratic",
    )
    committable = rows.flag("committable")
    rows.refuse(
        committable & (not relax_commitment),
        "committable is set, and unit commitment is not supported",
        remedy="Pass relax_commitment=True to let such units run anywhere from zero to full output",
    )
    for attribute in ("start_up_cost", "shut_down_cost", "stand_by_cost"):
        cost = rows.unchecked(attribute) if (committable & rows.active).any() else np.zeros(1)
        problem = f"{attribute} is {{}}, and dropping a negative cost would be no relaxation"
        rows.refuse(committable & (cost < -NOISE), problem, cost, remedy=rows.without(attribute))
    low, high = columns["min_output"], columns["availability"]
    if committable.any():
        low = np.where(committable, np.minimum(low, 0), low)
        high = np.where(committable, np.maximum(high, 0), high)
    high = ordered_shares(rows, columns, low, high, "p")
    rows.refuse(
        np.isinf(columns["capacity"]) & ~columns["extendable"] & ((low > 0) | (high < 0)),
        "p_nom is infinite, so p_min_pu and p_max_pu demand an infinite output",
    )
    columns |= {"min_output": low, "availability": high}
    for direction, switch in (("up", "start_up"), ("down", "shut_down")):
        columns[f"ramp_{direction}"] = _ramp_limit(rows, columns, direction, switch, committable)
    _apply_set_points(rows, columns)
    _apply_initial_output(rows, columns, committable)
    return columns


def _ramp_limit(
    rows: Rows, columns: dict[str, Any], direction: str, switch: str, committable: Array
) -> Array:
    limit = rows.number(f"ramp_limit_{direction}", Column(low=0, infinite=True))
    switching = rows.number(f"ramp_limit_{switch}")
    # In PyPSA a start-up limit alone gives any unit an ordinary ramp limit of 1.
    implied = ~np.isnan(switching) & ~committable
    limit = np.where(np.isnan(limit), np.where(implied, 1.0, np.inf), limit)
    # A committed unit steps by its ordinary limit or, as it switches, by the other (1 if unset).
    # PyPSA multiplies both by the number of running modules, for which a fixed unit has no bound.
    modular = ~columns["extendable"] & (rows.unchecked("p_nom_mod") > 0)
    loosest = np.where(modular, np.inf, np.where(np.isnan(switching), 1.0, switching))
    return np.where(committable & rows.active, np.maximum(limit, loosest), limit)


def _apply_set_points(rows: Rows, columns: dict[str, Any]) -> None:
    target = rows.number("p_set", FINITE)
    given = ~np.isnan(target) & rows.active
    _narrow(
        rows, columns, "p_set", np.where(given, target, -np.inf), np.where(given, target, np.inf)
    )


def _apply_initial_output(rows: Rows, columns: dict[str, Any], committable: Array) -> None:
    """Ramping from ``p_init`` is a pair of limits on the grid's first snapshot."""
    before = rows.number("p_init", FINITE)
    given = ~np.isnan(before) & rows.active
    if not given.any():
        return
    # PyPSA passes over the p_init of a unit that starts switched off.
    off = (rows.unchecked("down_time_before") > 0) | (rows.unchecked("up_time_before") < 1)
    before = np.where(committable & off, 0.0, before)
    size = np.where(columns["extendable"], 1.0, columns["capacity"])
    bounds: list[Any] = []
    for sign, key in ((-1, "ramp_down"), (1, "ramp_up")):
        ramp = columns[key] if columns[key].ndim == 1 else columns[key].rows(0, 1)[0]
        limited = np.flatnonzero(given & np.isfinite(ramp) & np.isfinite(size))
        series = np.full((len(rows.snapshots), len(limited)), sign * np.inf)
        series[0] = (before + sign * ramp * size)[limited]
        bounds.append(Profiles(np.full(len(rows), sign * np.inf), limited, series))
    _narrow(rows, columns, "p_init", *bounds)


def _narrow(rows: Rows, columns: dict[str, Any], attribute: str, low: Array, high: Array) -> None:
    """Tighten the output limits, which are shares of capacity, to ``[low, high]`` MW."""
    limited = anywhere(np.isfinite(low) | np.isfinite(high))
    if not limited.any():
        return
    capacity = columns["capacity"]
    rows.refuse(
        limited & (columns["extendable"] | np.isinf(capacity)),
        f"{attribute} is supported only where p_nom is finite and not extendable",
        remedy=rows.without(attribute),
    )
    scalable = limited & (capacity > 0)
    size = np.where(scalable, capacity, 1.0)
    lower = np.maximum(columns["min_output"], np.where(scalable, low / size, -np.inf))
    upper = np.minimum(columns["availability"], np.where(scalable, high / size, np.inf))
    rows.refuse(
        np.where(scalable, lower > upper + NOISE, (low > NOISE) | (high < -NOISE)),
        f"{attribute} cannot be met: it asks for {{}} to {{}} MW, within limits of {{}} to {{}} MW",
        low,
        high,
        columns["min_output"] * capacity,
        columns["availability"] * capacity,
    )
    columns |= {"min_output": np.minimum(lower, upper), "availability": upper}


def _cost_curves(rows: Rows, curved: Array, columns: dict[str, Any]) -> dict[str, Any]:
    """PyPSA's curve gives, at each share of ``p_nom``, the marginal cost up to that share."""
    capacity = columns["capacity"]
    rows.refuse(
        curved & (columns["extendable"] | (capacity == 0) | np.isinf(capacity)),
        "a piecewise marginal_cost needs a p_nom that is fixed, finite and above zero",
    )
    curves = rows.component.piecewise["marginal_cost"]
    committable = rows.flag("committable")
    starts = curves.xs("p_pu", axis=1, level="attribute").iloc[0].reindex(rows.static.index)
    longer = (curved & committable & (starts.to_numpy() != 0)).any()
    breaks, steps = np.zeros((2, len(rows), max(len(curves) - 2 + longer, 0)))
    first, constant = np.zeros((2, len(rows)))
    low, high = np.full(len(rows), -np.inf), np.full(len(rows), np.inf)
    for row in np.flatnonzero(curved).tolist():
        shares, slopes = _convex_curve(rows, row, curves[rows.static.index[row]].dropna())
        if committable[row] and shares[0] != 0:
            here = np.arange(len(rows)) == row
            rows.refuse(here & (shares[0] < 0), "a committable unit's curve must not start below 0")
            # Switched off, the unit leaves its curve for zero output, at no cost.
            shares, slopes = np.r_[0, shares], np.r_[min(slopes[0], 0), slopes]
        inner, rises = shares[1:-1] * capacity[row], np.diff(slopes)
        breaks[row, : len(inner)], steps[row, : len(inner)] = inner, rises
        # The cost is zero at the curve's first point, and output cannot leave the curve.
        first[row], constant[row] = slopes[0], -slopes[0] * shares[0] * capacity[row]
        low[row], high[row] = shares[0], shares[-1]
    return {
        "marginal_cost": np.where(curved, first, columns["marginal_cost"]),
        "fixed_cost": constant,
        "cost_breaks": breaks,
        "cost_steps": steps,
        "min_output": np.maximum(columns["min_output"], low),
        "availability": np.minimum(columns["availability"], high),
    }


def _convex_curve(rows: Rows, row: int, curve: Any) -> tuple[Array, Array]:
    """A curve's shares and the slopes between them, with any dent from rounding smoothed out."""
    shares, slopes = curve["p_pu"].to_numpy(), curve["marginal_cost"].to_numpy()[1:]
    here, widths = np.arange(len(rows)) == row, np.diff(shares)
    rows.refuse(here & (len(slopes) == 0), "a piecewise marginal_cost needs two points or more")
    if (np.diff(slopes) >= 0).all():
        return shares, slopes
    # The rising slopes that fit best are those of the greatest convex curve below the given one.
    rising = isotonic_regression(slopes, weights=np.maximum(widths, 1e-300)).x
    cost, at = np.cumsum(slopes * widths), np.diff(slopes).argmin()
    rows.refuse(
        here & ((cost - np.cumsum(rising * widths)).max() > DENT * np.abs(cost).max()),
        f"a piecewise marginal_cost must not fall, but goes from {slopes[at]:g} to "
        f"{slopes[at + 1]:g} at {shares[at + 1]:g} of p_nom",
    )
    return shares, rising


def _as_injection(columns: dict[str, Any], sign: Array) -> dict[str, Any]:
    """Restate a generator in terms of what reaches its bus, which is ``sign`` times its ``p``."""
    forward = sign > 0

    def either(same: str, opposite: str) -> Array:
        return np.where(forward, columns[same], columns[opposite])

    return {
        "availability": sign * either("availability", "min_output"),
        "min_output": sign * either("min_output", "availability"),
        "min_energy": sign * either("min_energy", "max_energy"),
        "max_energy": sign * either("max_energy", "min_energy"),
        "ramp_up": abs(sign) * either("ramp_up", "ramp_down"),
        "ramp_down": abs(sign) * either("ramp_down", "ramp_up"),
        "marginal_cost": columns["marginal_cost"] / sign,
        "quadratic_cost": columns["quadratic_cost"] / sign**2,
        "emission_rate": columns["emission_rate"] / sign,
    }
