"""A grid's lines as PyPSA's lines and transformers."""

from typing import Any

import numpy as np

from gridlayers.grid.components import LEAST_LIMIT, Lines
from gridlayers.grid.grid import Grid
from gridlayers.grid.table import Array
from gridlayers.io.pypsa.branches import TRANSFORMER_SUFFIX, is_alternating
from gridlayers.io.pypsa.library import warn
from gridlayers.io.pypsa.rows import anywhere
from gridlayers.io.pypsa.writer import add, asset_attributes, unused


def add_branches(network: Any, grid: Grid, capacity: Array) -> None:
    """Add the lines at ``capacity`` MW, with the impedances that they have there."""
    lines, buses = grid.lines, grid.buses
    rigid = np.isinf(lines.reference)
    # So slight a line neither carries power nor limits an angle, but would wreck PyPSA's scaling.
    trace = (capacity < 1e-3 * LEAST_LIMIT) & (capacity < 1e-6 * lines.reference)
    built = lines.active & (rigid | ~trace)
    # An unbuilt line keeps the impedance of its reference capacity, for whoever builds it later.
    susceptance = lines.susceptance * np.where(built & ~rigid, capacity / lines.reference, 1.0)
    impedance = np.where(susceptance == 0, 0.0, 1 / susceptance)
    bus0, bus1 = buses.index(lines.bus0), buses.index(lines.bus1)
    alternating = is_alternating(buses.carrier, bus0[built], bus1[built])[bus0]
    # Only PyPSA's transformers shift the phase.
    transformer = lines.transformer | anywhere(lines.phase_shift != 0)

    carrier = np.where(lines.carrier == "", buses.carrier[bus0], lines.carrier)
    native = (susceptance > 0) & alternating & (transformer | (carrier == "AC"))
    limiting = np.where(rigid, capacity, np.maximum(capacity, LEAST_LIMIT))
    limit, reach = _limits(lines, limiting, susceptance, built, native)
    # A transformer's impedance is per unit of s_nom, and a finite limit needs a finite s_nom.
    unusable = (capacity == 0) | np.isinf(capacity)
    needs_base = transformer | (np.isinf(capacity) & anywhere(np.isfinite(limit)))
    rating = np.where(built & unusable & (needs_base | anywhere(np.isinf(limit))), 1.0, capacity)
    rating = np.where(np.isinf(capacity) & ~needs_base, np.inf, rating)
    scalable = built & (rating > 0) & np.isfinite(rating)
    unchanged = ~scalable | ((rating == capacity) & (limit == lines.availability * capacity))
    base = np.where(transformer, np.where(scalable, rating, 1.0), buses.voltage[bus0] ** 2)
    base = np.where(transformer & ~built & ~rigid, lines.reference, base)
    attributes = asset_attributes(lines, "s_nom", rating) | {
        "bus0": lines.bus0,
        "bus1": lines.bus1,
        "active": built,
        "x": impedance * base,
        "r": np.where(alternating, 0.0, impedance * base),
        "s_max_pu": np.where(unchanged, lines.availability, limit / rating),
        "v_ang_max": np.degrees(np.where(native, reach, np.inf)),
    }
    names = np.array(lines.name, dtype=object)
    add(network, "Line", names[~transformer].tolist(), **_chosen(attributes, ~transformer))
    attributes["phase_shift"] = np.degrees(lines.phase_shift)
    del attributes["carrier"]  # PyPSA's transformers have none
    own_names = unused((name.removesuffix(TRANSFORMER_SUFFIX) for name in names[transformer]), ())
    add(network, "Transformer", own_names, **_chosen(attributes, transformer))


def _chosen(attributes: dict[str, Array], rows: Array) -> dict[str, Array]:
    return {name: values[..., rows] for name, values in attributes.items()}


def _limits(
    lines: Lines, capacity: Array, susceptance: Array, built: Array, native: Array
) -> tuple[Array, Array]:
    """Limits on flow (MW) and on the angle difference (radians), each the same both ways.

    PyPSA honours the second only on ``native`` branches; on others it tightens the first.
    """
    share = lines.availability
    thermal = np.where(np.isinf(share), np.inf, np.where(share == 0, 0.0, share * capacity))
    reach = np.maximum(-lines.min_angle, lines.max_angle)

    def flows(low: Array, high: Array, limit: Array) -> Array:
        ends = [susceptance * (angle - lines.phase_shift) for angle in (low, high)]
        least, most = np.minimum(*ends), np.maximum(*ends)
        return np.stack([np.maximum(least, -limit), np.minimum(most, limit)])

    wanted = flows(lines.min_angle, lines.max_angle, thermal)
    limit = np.where(native | ~built, thermal, np.abs(wanted).max(axis=0))
    kept = np.where(native, reach, np.inf)
    changed = ~np.isclose(flows(-kept, kept, limit), wanted)
    loosened = built & anywhere(changed[0] | changed[1])
    if loosened.any():
        rows = np.flatnonzero(loosened)
        others = f" (and {len(rows) - 1} more)" if len(rows) > 1 else ""
        warn(
            f"{lines.describe(rows[0])}{others}: min_angle and max_angle limit its flow more one "
            "way than the other, which PyPSA cannot express. The looser limit is used both ways, "
            "so PyPSA's dispatch may cost less"
        )
    return limit, reach
