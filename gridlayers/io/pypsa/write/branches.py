"""A grid's lines as PyPSA's lines and transformers."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from gridlayers.grid.components import LEAST_LIMIT, Lines
from gridlayers.grid.grid import Grid
from gridlayers.grid.profiles import anywhere
from gridlayers.grid.table import Array
from gridlayers.io.notices import warn
from gridlayers.io.pypsa.read.branches import (
    COUPLER_IMPEDANCE,
    OUTAGE_COLUMNS,
    TRANSFORMER_SUFFIX,
    is_alternating,
)
from gridlayers.io.pypsa.write.writer import Edits, Writer, unused

# What a standard type sets on a transformer.
_FROM_TYPE = ("r", "x", "g", "b", "s_nom", "tap_side", "tap_ratio")


def write_branches(network: Any, grid: Grid, capacity: Array, edits: Edits) -> Writer:
    """Write the lines at ``capacity`` MW, with the impedances that they have there.

    Returns the writer of those that are no transformers.
    """
    lines, buses = grid.lines, grid.buses
    rigid = np.isinf(lines.reference)
    # So slight a line neither carries power nor limits an angle, but would wreck PyPSA's scaling.
    trace = (capacity < 1e-3 * LEAST_LIMIT) & (capacity < 1e-6 * lines.reference)
    built = lines.active & (rigid | ~trace)
    # An unbuilt line keeps the impedance of its reference capacity, for whoever builds it later.
    susceptance = lines.susceptance * np.where(built & ~rigid, capacity / lines.reference, 1.0)
    impedance = np.where(susceptance == 0, 0.0, 1 / susceptance)
    impedance = np.where(lines.coupler, COUPLER_IMPEDANCE, impedance)
    bus0, bus1 = buses.index(lines.bus0), buses.index(lines.bus1)
    alternating = is_alternating(buses.carrier, bus0[built], bus1[built])[bus0]
    # Only PyPSA's transformers shift the phase.
    transformer = lines.transformer | anywhere(lines.phase_shift != 0)

    carrier = np.where(lines.carrier == "", buses.carrier[bus0], lines.carrier)
    native = (susceptance > 0) & ~lines.coupler & alternating & (transformer | (carrier == "AC"))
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
    share = np.where(unchanged, lines.availability, limit / rating)
    angle = np.degrees(np.where(native, reach, np.inf))

    names = _names(network, edits, transformer)
    plain = Writer(network, "Line", edits, names, ~transformer)
    shifting = Writer(network, "Transformer", edits, names, transformer)
    # A type fixes a transformer's rating and shift, so an edited one takes its type's values.
    resized = rating != edits.before(edits.original.capacity, np.nan)
    untyped = (shifting.static("type") != "") & (resized | shifting.changed("phase_shift"))
    for writer in (plain, shifting):
        writer.write(built & (writer.static("num_parallel") == 0), num_parallel=1.0)
    if (untyped & transformer & ~shifting.new).any():
        derived = _derived(network)["Transformer"].reindex(names)
        shifting.write(untyped, type="", **{key: derived[key].to_numpy() for key in _FROM_TYPE})
    shifting.write(
        untyped | shifting.changed("phase_shift"), phase_shift=np.degrees(lines.phase_shift)
    )
    plain.copy(carrier="carrier")
    for writer in (plain, shifting):
        writer.copy(bus0="bus0", bus1="bus1")
        writer.fix_capacity("s_nom", rating, built)
        # PyPSA cannot solve with a branch of infinite impedance, which the reader leaves out.
        writer.write(~built & (lines.susceptance == 0), active=False)
        writer.write(writer.changed("availability") | anywhere(~unchanged), s_max_pu=share)
        limits = writer.changed("min_angle", "max_angle", "carrier", "bus0")
        writer.write(limits | (np.isfinite(reach) & ~native & built), v_ang_max=angle)

    _write_outages(
        (plain, shifting), lines, built, np.where(rating == capacity, 1.0, capacity / rating)
    )

    tables = _derived(network)
    for writer in (plain, shifting):
        derived = tables[writer.component.name].reindex(names)
        present = np.where(alternating, derived["x_pu_eff"], derived["r_pu_eff"]).astype(float)
        wrong = built & ~np.isclose(present, impedance, rtol=1e-12, atol=0)
        # Rounded, three circuits are 3 and not 2.9999999999999996.
        circuits = np.char.mod("%.14g", present / impedance).astype(float)
        scaled = wrong & ~writer.new & ~lines.coupler & (circuits > 0) & np.isfinite(circuits)
        _put_in_parallel(writer, scaled, circuits, derived)
        edited = writer.changed("susceptance") | (writer.changed("reference_capacity") & ~rigid)
        afresh = (wrong & ~scaled) | (~built & edited)
        writer.write(afresh, type="", x=impedance * base)
        writer.write(afresh & ~alternating, r=impedance * base)
        if writer is shifting:
            writer.write(afresh, tap_ratio=1.0, g=0.0, b=0.0)
    return plain


def _write_outages(writers: Iterable[Writer], lines: Lines, built: Array, scale: Array) -> None:
    """Keep the data of N-1 security, with shares of capacity times ``scale`` as those of s_nom."""
    columns = {name: getattr(lines, name) for name in OUTAGE_COLUMNS}
    share = lines.emergency_rating
    columns["emergency_rating"] = np.where(np.isfinite(share) & (share > 0), share * scale, share)
    for writer in writers:
        static = writer.component.static
        for name, values in columns.items():
            rule = Lines.columns()[name]
            if len(static) and (name in static or not rule.is_default(values)):
                static[name] = rule.default
                writer.write(True, **{name: values})
    if (lines.contingency & built).any():
        warn(
            "the lines' contingency, emergency_rating and outage_size are kept as columns, which "
            "PyPSA's plain optimize() ignores, so its dispatch is not secure and may cost less"
        )


def _names(network: Any, edits: Edits, transformer: Array) -> list[str]:
    """PyPSA's name for each branch. There a line and a transformer may share one."""
    theirs = [*network.c.lines.static.index, *network.c.transformers.static.index]
    names = np.array(edits.table.name, dtype=object)
    kept = transformer & edits.before(edits.original.transformer, False)
    names[kept] = edits.before(np.array(theirs, dtype=object), "")[kept]
    wanted = (name.removesuffix(TRANSFORMER_SUFFIX) for name in names[transformer & ~kept])
    names[transformer & ~kept] = unused(wanted, network.c.transformers.static.index)
    return names.tolist()


def _derived(network: Any) -> dict[str, Any]:
    """The branches with types, taps and the T model applied. The network is left as it is."""
    touched = ("Line", "Transformer", "Link", "Store", "ShuntImpedance")
    saved = {name: network.c[name].static for name in touched}
    for name, static in saved.items():
        network.c[name].static = static.copy()
    for name in touched[:2]:  # an inactive branch may name a type that does not exist
        static = network.c[name].static
        static.loc[~static["type"].isin(network.c[f"{name}Type"].static.index), "type"] = ""
    network.calculate_dependent_values()
    derived = {name: network.c[name].static for name in touched[:2]}
    for name, static in saved.items():
        network.c[name].static = static
    return derived


def _put_in_parallel(writer: Writer, rows: Array, circuits: Array, derived: Any) -> None:
    """Make each marked branch that many ``circuits`` like itself, side by side."""
    series = {key: derived[key].to_numpy(dtype=float) / circuits for key in ("r", "x")}
    shunt = {key: derived[key].to_numpy(dtype=float) * circuits for key in ("g", "b")}
    writer.write(rows, **series, **shunt)
    # PyPSA reads the number only where a type gives the impedance.
    typed = writer.static("type") != ""
    writer.write(rows & typed, num_parallel=writer.static("num_parallel") * circuits)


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
        # The angle across a coupler says nothing about its flow.
        ends = [np.where(lines.coupler, s * np.inf, x) for s, x in zip((-1, 1), ends, strict=True)]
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
