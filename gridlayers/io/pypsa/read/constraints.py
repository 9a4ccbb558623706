"""PyPSA's global constraints: what they share, and those that limit operation."""

import re
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gridlayers.grid.energy_limits import EMISSIONS, EnergyLimit
from gridlayers.grid.profiles import anywhere, taken
from gridlayers.grid.table import Array
from gridlayers.io.notices import lookalike, warn
from gridlayers.io.pypsa.read.assets import FINITE
from gridlayers.io.pypsa.read.emissions import CO2, carrier_names, carrier_rates, years
from gridlayers.io.pypsa.read.rows import Rows
from gridlayers.io.pypsa.read.storage import FLAGS, counted

ON_OPERATION = ("primary_energy", "operational_limit")
VOLUME, COST = "transmission_volume_expansion_limit", "transmission_expansion_cost_limit"
TECHNOLOGY = "tech_capacity_expansion_limit"
_TYPES = (*ON_OPERATION, VOLUME, COST, TECHNOLOGY)
_SENSES = {"<=": ["maximum"], ">=": ["minimum"], "==": ["minimum", "maximum"]}
_SENSES |= {"<": _SENSES["<="], ">": _SENSES[">="], "=": _SENSES["=="]}


class Constraint(NamedTuple):
    """A global constraint. ``ends`` has its ``minimum``, its ``maximum`` or both."""

    name: str
    type: str
    attribute: str
    ends: dict[str, Any]
    period: int | None = None
    bus: str = ""


def constraints(rows: Rows) -> list[Constraint]:
    """Those that can bind. PyPSA passes over one for a period that the network has not."""
    period = rows.number("investment_period")
    if not rows.periods:
        rows.refuse(~np.isnan(period), "investment_period is set, but the network has no periods")
    rows.active = np.isnan(period) | np.isin(period, rows.periods)
    kind, sense, constant = rows.text("type"), rows.text("sense"), rows.number("constant")
    rows.refuse(~np.isin(kind, _TYPES), "type is {}, which is not supported", kind)
    rows.refuse(~np.isin(sense, list(_SENSES)), "sense is {}; it must be <=, >= or ==", sense)
    attribute, bus = rows.text("carrier_attribute"), rows.text("bus")
    upper, lower = np.char.startswith(sense, "<"), np.char.startswith(sense, ">")
    void = (upper & (constant == np.inf)) | (lower & (constant == -np.inf))
    rows.refuse(np.isinf(constant) & ~void, "constant is {}, which nothing can meet", constant)
    return [
        Constraint(
            rows.names[row],
            str(kind[row]),
            str(attribute[row]),
            dict.fromkeys(_SENSES[sense[row]], float(constant[row])),
            None if np.isnan(period[row]) else int(period[row]),
            str(bus[row]),
        )
        for row in np.flatnonzero(rows.active & ~void).tolist()
    ]


def is_cap(each: Constraint) -> bool:
    """Whether it is an upper limit on CO2."""
    return (each.type, each.attribute, *each.ends) == ("primary_energy", CO2, "maximum")


def tightest_cap(caps: list[Constraint], tables: Mapping[str, Rows]) -> float | None:
    """The least of some limits on CO2. PyPSA drops those that count nothing, even if negative."""
    kept = []
    for each in caps:
        counts = (_weights(each, tables, kind) for kind in ("generators", *FLAGS))
        if each.ends["maximum"] >= 0 or any(counts):
            kept.append(each.ends["maximum"])
        else:
            warn(
                f"GlobalConstraint {each.name!r}: nothing emits or absorbs CO2, so its negative "
                "constant limits nothing, as in PyPSA"
            )
    return min(kept, default=None)


def carriers_of(each: Constraint) -> list[str]:
    """The carriers that a constraint names, which one on transmission may do in a list."""
    if each.type not in (VOLUME, COST):
        return [each.attribute]
    return [name.strip() for name in re.sub(r"[][()]", "", each.attribute).split(",")]


def warn_of_strays(found: list[Constraint], tables: Mapping[str, Rows]) -> None:
    """Warn of a constraint that counts nothing because it names a carrier that nothing has."""
    known = {name for rows in tables.values() for name in rows.static.get("carrier", ())}
    for each in found:
        if each.type != "primary_energy" and known.isdisjoint(carriers_of(each)):
            warn(
                f"GlobalConstraint {each.name!r}: nothing has the carrier {each.attribute!r}"
                f"{lookalike(each.attribute, map(str, known))}, so it limits nothing, as in PyPSA"
            )


def energy_limits(
    found: list[Constraint], tables: Mapping[str, Rows], network: Any
) -> Iterator[EnergyLimit]:
    """The limits on operation among the constraints, but for those that count nothing."""
    several = len(tables["buses"].periods) > 1
    for each in (each for each in found if each.type in ON_OPERATION):
        weights = {kind: _weights(each, tables, kind) for kind in ("generators", *FLAGS)}
        if any(weights.values()):
            times = 1.0 if several else years(network)
            yield EnergyLimit(
                each.name,
                EMISSIONS if (each.type, each.attribute) == ("primary_energy", CO2) else weights,
                **{end: value / times for end, value in each.ends.items()},
                investment_period=each.period if several else None,
            )


def _weights(each: Constraint, tables: Mapping[str, Rows], kind: str) -> dict[str, Any]:
    rows = tables[kind]
    covered = (
        rows.standing if each.period is None else rows.standing[[rows.periods.index(each.period)]]
    )
    rate = _rates(each, tables, kind)
    if kind == "generators":
        rate = np.where(rows.active & covered.any(axis=0), rate / rows.number("sign", FINITE), 0.0)
        if each.type == "primary_energy":
            efficiency = rows.number("efficiency", needed=rate != 0)
            rows.refuse((rate != 0) & (efficiency == 0), "efficiency is 0, so its fuel is infinite")
            rate = rate / np.where(efficiency == 0, 1.0, efficiency)
    else:
        rate = np.where(rows.active, counted(rows, rate), 0.0)
        _refuse_absent_stock(each, rows, rate, covered)
        rate = rate * covered.any(axis=0)
    at = np.flatnonzero(anywhere(rate != 0))
    return dict(zip((rows.names[row] for row in at), np.asarray(taken(rate, at)).T, strict=True))


def _rates(each: Constraint, tables: Mapping[str, Rows], kind: str) -> Array:
    """What each component's carrier counts for."""
    names, carriers = carrier_names(tables[kind], tables["buses"]), tables["carriers"]
    if each.type == "operational_limit":
        return (names == each.attribute).astype(float)
    if each.attribute == CO2:
        return carrier_rates(carriers, names, tables[kind].active)
    rows = tables["global_constraints"]
    hint = lookalike(each.attribute, map(str, carriers.static))
    rows.refuse(
        (np.array(rows.names) == each.name) & (each.attribute not in carriers.static),
        f"carrier_attribute is {{}}, and the carriers have no such column{hint}",
        rows.text("carrier_attribute"),
    )
    # A column of the user's own is blank for the carriers that were added without it.
    values = carriers.unchecked(each.attribute)
    carriers.refuse(
        np.isinf(values) & np.isin(carriers.names, names), f"{each.attribute} is infinite"
    )
    return np.append(np.nan_to_num(values), 0.0)[
        pd.Index(carriers.names, dtype=str).get_indexer(names)
    ]


def _refuse_absent_stock(each: Constraint, rows: Rows, rate: Array, covered: Array) -> None:
    """PyPSA counts an initial state even in a period in which its storage is out of service."""
    if len(rows.periods) < 2:
        return
    initial = FLAGS[rows.kind][1]
    absent = np.where(rows.flag(f"{initial}_per_period"), ~covered.all(0), ~covered.any(0))
    if each.type == "primary_energy":
        absent &= covered.any(axis=0)
    rows.refuse(
        absent & (rate != 0) & (rows.number(initial) != 0),
        f"the constraint {each.name!r} would count its {initial} in an investment period in which "
        "it is out of service, which is not supported",
    )
