"""PyPSA's carriers, and their emission rates."""

import difflib
from typing import Any

import numpy as np
import pandas as pd

from gridlayers.errors import GridError
from gridlayers.grid.table import Array
from gridlayers.io.notices import warn
from gridlayers.io.pypsa.read.assets import FINITE, at_bus, bus_columns
from gridlayers.io.pypsa.read.rows import Rows

CO2 = "co2_emissions"


def carrier_names(rows: Rows, buses: Rows) -> Array:
    """Each component's carrier. A store without one has its bus's."""
    names = rows.text("carrier")
    if rows.kind != "stores":
        return names
    at = at_bus(buses, bus_columns(rows, buses, "bus")["bus"])
    return np.where(names == "", buses.text("carrier")[at], names)


def carrier_rates(carriers: Rows, names: Array, active: Array) -> Array:
    """Tonnes per MWh of each named carrier; zero for one that is not listed."""
    rates = carriers.number(CO2, FINITE, np.isin(carriers.names, names[active]))
    return np.append(rates, 0.0)[pd.Index(carriers.names, dtype=str).get_indexer(names)]


def warn_of_unlisted(rows: Rows, names: Array, carriers: Rows, capped: bool) -> None:
    """Warn of a carrier that emits nothing because it is not listed, if that looks like a slip.

    It does if its name is close to an emitting carrier's, or if it escapes a cap on emissions.
    """
    rates = zip(carriers.names, np.nan_to_num(carriers.unchecked(CO2)), strict=True)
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


def years(network: Any) -> float:
    """How many times PyPSA counts the snapshots of a single investment period against a limit."""
    if not network.has_periods:
        return 1.0
    count = float(network.investment_period_weightings["years"].iloc[0])
    if not 0 < count < np.inf:
        raise GridError(f"investment_period_weightings: years is {count:g}; it must be above 0")
    return count
