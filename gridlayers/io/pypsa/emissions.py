"""PyPSA's carriers and global constraints: emission rates and the CO2 cap."""

import difflib
from typing import Any

import numpy as np
import pandas as pd

from gridlayers.errors import GridError
from gridlayers.grid.table import Array
from gridlayers.io.notices import warn
from gridlayers.io.pypsa.assets import FINITE
from gridlayers.io.pypsa.rows import Rows


def carrier_rates(carriers: Rows, names: Array, active: Array) -> Array:
    """Tonnes per MWh of each named carrier; zero for one that is not listed."""
    rates = carriers.number("co2_emissions", FINITE, np.isin(carriers.names, names[active]))
    return np.append(rates, 0.0)[pd.Index(carriers.names, dtype=str).get_indexer(names)]


def warn_of_unlisted(rows: Rows, names: Array, carriers: Rows, capped: bool) -> None:
    """Warn of a carrier that emits nothing because it is not listed, if that looks like a slip.

    It does if its name is close to an emitting carrier's, or if it escapes a cap on emissions.
    """
    rates = zip(carriers.names, np.nan_to_num(carriers.unchecked("co2_emissions")), strict=True)
    emitting = {name.strip().casefold(): name for name, rate in rates if rate}
    unlisted = rows.active & (names != "") & ~np.isin(names, carriers.names)
    for name in map(str, np.unique(names[unlisted])):
        close = difflib.get_close_matches(name.strip().casefold(), emitting, n=1, cutoff=0.65)
        if close or capped:
            remedy = f"did you mean {emitting[close[0]]!r}?" if close else "add it to say so"
            warn(
                f"{rows.describe(unlisted & (names == name))}: its carrier {name!r} is not among "
                f"the carriers, so it emits nothing; {remedy}"
            )


def emissions_cap(rows: Rows, network: Any) -> float | None:
    """The tightest CO2 limit, in tonnes over all snapshots. Other constraints are refused."""
    period = rows.number("investment_period")
    if rows.period is None:
        rows.refuse(~np.isnan(period), "investment_period is set, but the network has no periods")
    else:
        rows.active = np.isnan(period) | (period == rows.period)
    supported = {"type": "primary_energy", "carrier_attribute": "co2_emissions", "sense": "<="}
    for attribute, wanted in supported.items():
        rows.refuse(
            rows.text(attribute) != wanted,
            f"{attribute} is {{}}, and only {wanted!r} is supported",
            rows.text(attribute),
        )
    rows.seen.add("bus")  # only capacity limits have one
    limits = rows.number("constant")[rows.active]
    if not len(limits) or limits.min() == np.inf:
        return None
    return float(limits.min()) / (1.0 if rows.period is None else years(network))


def years(network: Any) -> float:
    """How many times PyPSA counts the snapshots' emissions against a cap."""
    count = float(network.investment_period_weightings["years"].iloc[0])
    if not 0 < count < np.inf:
        raise GridError(f"investment_period_weightings: years is {count:g}; it must be above 0")
    return count
