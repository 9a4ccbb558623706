"""What every PyPSA component with a capacity shares: its bounds, costs and buses."""

from typing import Any

import numpy as np
import pandas as pd

from gridlayers.grid.components import Assets
from gridlayers.grid.profiles import anywhere
from gridlayers.grid.table import Array, Column
from gridlayers.io.noise import NOISE, barely_above
from gridlayers.io.notices import lookalike
from gridlayers.io.pypsa.read.rows import Rows

FINITE = Column()


def asset_columns(rows: Rows, nominal: str) -> dict[str, Any]:
    """Arguments for :class:`Assets`; ``nominal`` is ``"p_nom"``, ``"s_nom"`` or ``"e_nom"``."""
    rules = Assets.columns()
    extendable = rows.flag(f"{nominal}_extendable")
    capacity = rows.number(nominal, rules["capacity"])
    # PyPSA's limits on operation leave no room below zero, whatever the minimum allows.
    lower = rows.number(f"{nominal}_min", Column(infinite=True), extendable)
    rows.refuse(extendable & (lower == np.inf), f"{nominal}_min is infinite")
    lower = np.where((lower < 0) | np.isinf(lower), 0.0, lower)
    upper = rows.number(f"{nominal}_max", rules["max_capacity"], extendable)
    upper = rows.ordered(lower, upper, (f"{nominal}_min", f"{nominal}_max"), extendable)
    rows.refuse(
        extendable & np.isinf(np.minimum(capacity, upper)),
        f"{nominal} is infinite, so there is nothing to extend",
    )
    chosen = rows.number(f"{nominal}_set", Column(low=0))
    pinned = extendable & ~np.isnan(chosen)
    least, most = np.where(extendable, lower, capacity), np.where(extendable, upper, capacity)
    rows.refuse(
        ((chosen < least) & ~barely_above(least, chosen))
        | ((chosen > most) & ~barely_above(chosen, most)),
        f"{nominal}_set is {{}}, but the capacity must be from {{}} to {{}}",
        chosen,
        least,
        most,
        remedy=rows.without(f"{nominal}_set"),
    )
    dates = {}
    if len(rows.periods) > 1:
        dates = {key: rows.number(key, rules[key]) for key in ("build_year", "lifetime")}
    return dates | {
        "name": rows.names,
        "capacity": capacity,
        "extendable": extendable,
        "min_capacity": np.where(pinned, chosen, lower),
        "max_capacity": np.where(pinned, chosen, upper),
        "capital_cost": _capital_cost(rows, extendable),
        "unit_size": rows.number(f"{nominal}_mod", rules["unit_size"], extendable),
        "carrier": rows.text("carrier"),
        "active": rows.active,
    }


def ordered_shares(
    rows: Rows, columns: dict[str, Any], low: Array, high: Array, prefix: str
) -> Array:
    """``high``, checked against ``low``. They are ``prefix`` + ``_max_pu`` and ``_min_pu``."""
    largest = np.where(columns["extendable"], columns["max_capacity"], columns["capacity"])
    high = rows.ordered(low, high, (f"{prefix}_min_pu", f"{prefix}_max_pu"), largest > 0)
    least = rows.unchecked(f"{prefix}_nom_min")
    rows.refuse(
        columns["extendable"] & (least < -NOISE) & ~anywhere(low < high) & anywhere(low != 0),
        f"{prefix}_nom_min is {{}} and its output is fixed, so PyPSA could build less than nothing",
        least,
    )
    return high


def _capital_cost(rows: Rows, extendable: Array) -> Array:
    """Per MW over all snapshots: capital or annuitised overnight cost, plus fixed upkeep."""
    from pypsa.costs import periodized_cost

    overnight = ~np.isnan(rows.number("overnight_cost", FINITE, extendable))
    annuitised = extendable & overnight
    rate = rows.number("discount_rate", Column(low=-1, strict=True), annuitised)
    rows.refuse(annuitised & np.isnan(rate), "overnight_cost needs a discount_rate, which is NaN")
    inputs = {
        "capital_cost": rows.number("capital_cost", FINITE, extendable & ~overnight),
        "overnight_cost": rows.unchecked("overnight_cost"),
        "discount_rate": rate,
        "lifetime": rows.number("lifetime", Column(low=0, strict=True, infinite=True), annuitised),
        "fom_cost": rows.number(
            "fom_cost", FINITE, extendable & np.isinf(rows.unchecked("fom_cost"))
        ),
    }
    years = np.atleast_1d(rows.component.nyears)
    rows.refuse(
        annuitised & (not np.allclose(years, years[0], rtol=1e-12, atol=0)),
        "overnight_cost needs investment periods of equal hours, as in PyPSA; give a capital_cost",
    )
    series = {name: pd.Series(values) for name, values in inputs.items()}
    cost = periodized_cost(**series, nyears=float(years[0])).to_numpy(dtype=float)
    return np.where(np.isfinite(cost), cost, 0.0)


def bus_columns(rows: Rows, buses: Rows, *ends: str, optional: bool = False) -> dict[str, Any]:
    """The buses at the given ends, which must exist, as PyPSA too demands, or be ``optional``."""
    columns = {end: rows.text(end) for end in ends}
    for end, names in columns.items():
        unknown = ~np.isin(names, [*buses.names, *[""] * optional])
        hint = lookalike(str(names[unknown][0]), buses.names) if unknown.any() else ""
        problem = f"{end} is {{}}, and there is no such bus{hint}"
        rows.refuse(unknown, problem, names, inactive=True)
    return columns


def at_bus(buses: Rows, names: Array) -> Array:
    """The positions of the named buses."""
    return pd.Index(buses.names).get_indexer(names)
