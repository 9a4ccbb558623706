"""Refuse whatever is set in a network, was not read, and is not known to be harmless.

Because the default is to refuse, an attribute or component that a later PyPSA adds is caught too.
"""

import re
from collections.abc import Mapping

import numpy as np

from gridlayers.grid.profiles import anywhere
from gridlayers.grid.table import Array
from gridlayers.io.notices import without
from gridlayers.io.pypsa.formats.layout import IGNORED_LISTS
from gridlayers.io.pypsa.read.rows import Rows

# Standard types act through the lines that name them; PyPSA's optimiser leaves shunts out.
_HARMLESS_LISTS = {*IGNORED_LISTS, "line_types", "transformer_types", "shunt_impedances"}
_READ_LISTS = {
    *("buses", "carriers", "global_constraints", "loads", "generators", "links", "lines"),
    *("transformers", "storage_units", "stores", "processes"),
}
_HARMLESS = {
    # Labels, and data for clustering.
    *("type", "carrier", "unit", "location", "color", "nice_name", "weight"),
    *("length", "terrain_factor"),
    # The non-linear power flow and losses, neither of which is part of n.optimize().
    *("control", "q_set", "v_mag_pu_set", "v_mag_pu_min", "v_mag_pu_max", "v_ang_min"),
    *("r", "g", "b", "model", "tap_side"),
    # These act only with committable, maintainable or a delay, which are dealt with by name.
    *("start_up_cost", "shut_down_cost", "stand_by_cost", "min_up_time", "min_down_time"),
    *("up_time_before", "down_time_before"),
    *("maintenance_duration", "maintenance_pu", "maintenance_events", "cyclic_delay"),
}
_HARMLESS_WITHOUT_PERIODS = {
    *("build_year", "lifetime", "max_growth", "max_relative_growth"),
    *("cyclic_state_of_charge_per_period", "state_of_charge_initial_per_period"),
    *("e_cyclic_per_period", "e_initial_per_period"),
}
# These are read for the further ports that have a bus, and mean nothing for the others.
_PORT_ATTRIBUTE = re.compile(r"(efficiency|rate|delay)([2-9]|\d\d+)|cyclic_delay\d+")


def refuse_unread(everything: Mapping[str, Rows]) -> None:
    """Raise for the first component or attribute that might change the optimum unseen."""
    for kind, rows in everything.items():
        if kind in _HARMLESS_LISTS or not len(rows):
            continue
        if kind not in _READ_LISTS:
            rows.refuse(
                rows.active, "this kind of component is not supported", remedy=without(kind)
            )
            continue
        _refuse_curves(rows)
        harmless = _HARMLESS | (_HARMLESS_WITHOUT_PERIODS if not rows.periods else set())
        for attribute in rows.inputs.index.difference([*rows.seen, *harmless], sort=False):
            if not _PORT_ATTRIBUTE.fullmatch(attribute):
                _refuse_if_set(rows, attribute)


def _refuse_if_set(rows: Rows, attribute: str) -> None:
    default = rows.inputs.default[attribute]
    if rows.inputs.type[attribute] == "string":
        values = rows.text(attribute)
        changed = (values != "") & (values != default)
    else:
        values = rows.unchecked(attribute)
        changed = ~np.isnan(values) & (values != float(default))
    shown = "set" if rows.inputs.type[attribute] == "boolean" else "{}"
    problem = f"{attribute} is {shown}, which is not supported"
    rows.refuse(changed, problem, values, remedy=rows.without(attribute))


def _refuse_curves(rows: Rows) -> None:
    for attribute in rows.component.piecewise:
        if (rows.kind, attribute) != ("generators", "marginal_cost"):
            rows.refuse(
                has_curve(rows, attribute),
                f"a piecewise {attribute} is not supported",
                remedy=rows.without(f"{attribute}-pw"),
            )


def has_curve(rows: Rows, attribute: str) -> Array:
    """Which components have a piecewise curve for the attribute."""
    curves = rows.component.piecewise.get(attribute)
    if curves is None or curves.empty:
        return np.zeros(len(rows), dtype=bool)
    given = curves.columns.get_level_values("name")[anywhere(curves.notna().to_numpy())]
    return rows.static.index.isin(given)
