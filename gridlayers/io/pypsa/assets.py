"""What every PyPSA component with a capacity shares: its bounds, costs and buses."""

from typing import Any

import numpy as np
import pandas as pd

from gridlayers.errors import GridError
from gridlayers.grid.components import Assets
from gridlayers.grid.table import Array, Column
from gridlayers.io.pypsa.rows import Rows

FINITE = Column()


def asset_columns(rows: Rows, nominal: str) -> dict[str, Any]:
    """Arguments for :class:`Assets`; ``nominal`` is ``"p_nom"``, ``"s_nom"`` or ``"e_nom"``."""
    rules = Assets.columns()
    extendable = rows.flag(f"{nominal}_extendable")
    capacity = rows.number(nominal, rules["capacity"])
    lower = rows.number(f"{nominal}_min", Column(low=0), extendable)
    upper = rows.number(f"{nominal}_max", rules["max_capacity"], extendable)
    rows.refuse(extendable & (lower > upper), f"{nominal}_min is above {nominal}_max")
    rows.refuse(
        extendable & np.isinf(np.minimum(capacity, upper)),
        f"{nominal} is infinite, so there is nothing to extend",
    )
    chosen = rows.number(f"{nominal}_set", Column(low=0))
    pinned = extendable & ~np.isnan(chosen)
    rows.refuse(
        np.where(extendable, (chosen < lower) | (chosen > upper), abs(chosen - capacity) > 0),
        f"{nominal}_set is {{}}, which is outside the capacities it may have",
        chosen,
    )
    return {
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
    series = {name: pd.Series(values) for name, values in inputs.items()}
    cost = periodized_cost(**series, nyears=rows.component.nyears).to_numpy(dtype=float)
    return np.where(np.isfinite(cost), cost, 0.0)


def bus_columns(rows: Rows, buses: Rows, *ends: str) -> dict[str, Any]:
    """The buses at the given ends, all of which must exist, as PyPSA too demands."""
    columns = {end: rows.text(end) for end in ends}
    for end, names in columns.items():
        if (unknown := ~np.isin(names, buses.names)).any():
            bus = str(names[unknown][0])
            raise GridError(f"{rows.describe(unknown)}: {end} is {bus!r}, and there is no such bus")
    return columns


def at_bus(buses: Rows, names: Array) -> Array:
    """The positions of the named buses."""
    return pd.Index(buses.names).get_indexer(names)
