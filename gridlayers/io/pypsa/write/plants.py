"""A grid's generators as PyPSA's, and what links share with them."""

import numpy as np
import pandas as pd

from gridlayers.grid.table import Array
from gridlayers.io.pypsa.write.costs import cost_curves
from gridlayers.io.pypsa.write.writer import Writer

_ATTRIBUTES = {
    "availability": "p_max_pu",
    "min_output": "p_min_pu",
    "marginal_cost": "marginal_cost",
    "quadratic_cost": "marginal_cost_quadratic",
}
_RAMPS = {"ramp_up": "ramp_limit_up", "ramp_down": "ramp_limit_down"}
# The reader folds these into the attributes above. The first two are in MW, and not shares.
_FOLDED = ("p_set", "p_init", "ramp_limit_start_up", "ramp_limit_shut_down", "committable", "sign")


def write_generators(writer: Writer, capacity: Array) -> tuple[Array, Array]:
    """Write all but the emissions. Returns the restated rows, and each one's $/h left out."""
    plants, piecewise = writer.table, writer.component.piecewise
    writer.copy(bus="bus")
    curves = piecewise["marginal_cost"]
    names = curves.columns.get_level_values(0)
    curved = pd.Index(plants.name).isin(names)
    stepped = writer.changed("cost_breaks", "cost_steps")
    edited = writer.changed("fixed_cost", "emission_rate", "carrier", "min_energy", "max_energy")
    restated = write_dispatch(writer, capacity, curved, edited, stepped)
    writer.copy(restated, min_energy="e_sum_min", max_energy="e_sum_max")
    added, left_out = cost_curves(plants, capacity, restated)
    kept = curves.loc[:, names.isin(np.array(plants.name, dtype=object)[~restated])]
    if added is not None:
        kept = pd.concat([kept, added], axis=1) if kept.size else added
    if kept.size or curves.size:
        kept = kept.dropna(how="all").rename_axis(index="breakpoint", columns=["name", "attribute"])
        piecewise["marginal_cost"] = kept
    # A curve that stays has its own constant built in.
    return restated, left_out + plants.fixed_cost * (restated | ~curved)


def write_dispatch(
    writer: Writer, capacity: Array, curved: Array, edited: Array, restated: Array
) -> Array:
    """Write capacities, limits and costs, and return the rows that were restated.

    A row is *restated* if an attribute that the reader folded into ours no longer gives the grid's
    values. It then gets all of them afresh, and those attributes their defaults.
    """
    table, defaults = writer.table, writer.component.defaults.default
    folded = {name: writer.is_set(name) for name in _FOLDED if name in defaults}
    original = writer.edits.original
    resized = table.active & (capacity != writer.edits.before(original.start, np.nan))
    edited = (
        edited | writer.changed(*_ATTRIBUTES, *_RAMPS) | (writer.changed("active") & table.active)
    )
    restated = (
        restated
        | writer.new
        | (edited & (curved | np.any(list(folded.values()), axis=0)))
        | (resized & (curved | folded["p_set"] | folded["p_init"]))
        | (table.active & folded["committable"])
    )
    writer.fix_capacity("p_nom", capacity)
    writer.write(restated, **{name: defaults[name] for name in folded})
    writer.copy(restated, **_ATTRIBUTES)
    for ours, theirs in _RAMPS.items():
        if (rows := restated | writer.changed(ours)).any():
            limit = getattr(table, ours)
            writer.write(rows, **{theirs: np.where(np.isinf(limit), np.nan, limit)})
    return restated
