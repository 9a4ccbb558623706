"""Turn a PyPSA network into a grid."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from gridlayers.errors import GridError
from gridlayers.grid.components import Buses, Loads, Snapshots
from gridlayers.grid.grid import Grid
from gridlayers.io import limits
from gridlayers.io.notices import listed, warn
from gridlayers.io.pypsa.assets import FINITE, at_bus, bus_columns
from gridlayers.io.pypsa.branches import read_branches
from gridlayers.io.pypsa.emissions import carrier_rates, emissions_cap, warn_of_unlisted
from gridlayers.io.pypsa.library import component_lists, quiet_pypsa
from gridlayers.io.pypsa.load import Gaps, add_own_data, load
from gridlayers.io.pypsa.omit import omit
from gridlayers.io.pypsa.plants import read_generators, read_links
from gridlayers.io.pypsa.refusals import refuse_unread
from gridlayers.io.pypsa.rows import Rows
from gridlayers.io.pypsa.source import capture, restore
from gridlayers.io.pypsa.storage import read_storage_units, read_stores

WEIGHTINGS = {"weight": "objective", "duration": "stores", "emissions_weight": "generators"}
_UNNAMED = ("", "Unnamed Network")


def read_pypsa(
    source: Any,
    *,
    shed_cost: float | None,
    relax_commitment: bool,
    encoding: str | None,
    ignore: Sequence[str],
) -> Grid:
    """Read a ``Network``, or the ``Path`` of a file or CSV folder."""
    with quiet_pypsa() as pypsa, np.errstate(all="ignore"):
        scratch = pypsa.Network(ignore_standard_types=True)
        if not isinstance(source, Path):
            network = restore(capture(source), pypsa) if ignore else source
            omit(network, ignore)
            parts, name = _parts(network, {}, scratch, relax_commitment), _name(source, "grid")
        else:
            network = pypsa.Network()
            try:
                gaps, contents = load(source, network, encoding, ignore)
                omit(network, ignore)
                parts = _parts(network, gaps, scratch, relax_commitment)
            except GridError as error:
                message = str(error)
                named = message.startswith(str(source))
                raise GridError(message if named else f"{source}: {message}") from error.__cause__
            _warn_of_missing_series(network, parts["loads"])
            add_own_data(network, contents)
            name = _name(network, source.resolve().stem)
        grid = Grid(**parts, shed_cost=shed_cost, name=name)
        # The export finds later edits by comparing a grid with this one, whose tables it shares.
        return grid.replace()._inherit(_source={"network": capture(network), "grid": grid})


def _warn_of_missing_series(network: Any, loads: Loads) -> None:
    static, series = network.c.loads.static, network.c.loads.dynamic["p_set"]
    idle = loads.active & ~static.index.isin(series.columns) & (static["p_set"].to_numpy() == 0)
    if len(series.columns) and idle.any():
        warn(
            f"the file has a p_set series for other loads, but none for "
            f"{listed([repr(name) for name in static.index[idle]])}, whose demand is therefore 0"
        )


def _warn_of_blanks(everything: dict[str, Rows]) -> None:
    found = [
        f"{attribute} of {rows.describe(blank)} is {rows.inputs.default[attribute]}"
        for rows in everything.values()
        for attribute, blank in rows.blanks.items()
    ]
    if found:
        warn(f"blank or NaN values take PyPSA's defaults: {listed(found, '; ')}")


def _name(network: Any, otherwise: str) -> str:
    return otherwise if network.name in _UNNAMED else str(network.name)


def _parts(network: Any, gaps: Gaps, scratch: Any, relax_commitment: bool) -> dict[str, Any]:
    """The arguments of :class:`Grid` that come from the network.

    ``scratch`` is a network whose tables may be overwritten.
    """
    period = _period(network)
    snapshots = _snapshots(network)
    rows = {
        kind: Rows(component, network.snapshots, period, gaps)
        for kind, component in component_lists(network).items()
    }
    buses = rows["buses"]
    cap = emissions_cap(rows["global_constraints"], network)
    rates = _emission_rates(rows, capped=cap is not None)
    parts = {
        "snapshots": snapshots,
        "buses": _buses(buses),
        "loads": _loads(rows["loads"], buses),
        "generators": read_generators(rows["generators"], buses, rates[0], relax_commitment),
        "links": read_links(rows["links"], buses, relax_commitment),
        "storage_units": read_storage_units(rows["storage_units"], buses, rates[1]),
        "stores": read_stores(rows["stores"], buses, rates[2]),
        "emissions_cap": cap,
        "lines": read_branches(rows["lines"], rows["transformers"], buses, network, scratch),
    }
    refuse_unread(rows)
    _warn_of_blanks(rows)
    return parts


def _period(network: Any) -> int | None:
    """The one investment period, if the network has any."""
    if network.has_scenarios:
        raise GridError("stochastic networks (n.scenarios) are not supported; pass one scenario")
    if not isinstance(network.snapshots, pd.MultiIndex):
        return None
    periods = network.snapshots.unique(0).tolist()
    if len(periods) > 1:
        raise GridError(
            f"investment_periods are {periods}, and only one is supported; choose it with "
            f"n.copy(investment_periods=[{periods[0]}])"
        )
    return periods[0]


def _snapshots(network: Any) -> Snapshots:
    limits.check_size("snapshots", len(network.snapshots), limits.MAX_SNAPSHOTS, "snapshots")
    labels, weightings = network.snapshots.get_level_values(-1), network.snapshot_weightings
    columns = {}
    for ours, theirs in WEIGHTINGS.items():
        if theirs not in weightings:
            raise GridError(f"snapshot_weightings: the column {theirs!r} is missing")
        rule = Snapshots.columns()[ours]
        values = pd.to_numeric(weightings[theirs], errors="coerce").to_numpy(dtype=float)
        for row in np.flatnonzero(rule.violations(values) | np.isnan(values)):
            raise GridError(
                f"snapshot_weightings: {theirs} is {values[row]:g} at snapshot {labels[row]}; "
                f"it must be {rule.rule}"
            )
        columns[ours] = values
    return Snapshots(labels, **columns)


def _buses(rows: Rows) -> Buses:
    x, y = (np.where(np.isinf(v), np.nan, v) for v in map(rows.unchecked, "xy"))
    # PyPSA puts every bus of a network without a map at the origin.
    placed = np.nan_to_num([x, y]).any()
    return Buses(
        rows.names,
        x=x if placed else np.nan,
        y=y if placed else np.nan,
        carrier=rows.text("carrier"),
        **rows.columns(Buses, voltage="v_nom"),
    )


def _loads(rows: Rows, buses: Rows) -> Loads:
    return Loads(
        rows.names,
        demand=-rows.number("sign", FINITE) * rows.number("p_set", FINITE),
        # A column of our own, which to_pypsa writes so that no load is shed twice.
        sheddable=rows.unchecked("sheddable") != 0,
        active=rows.active,
        **bus_columns(rows, buses, "bus"),
    )


def _emission_rates(rows: dict[str, Rows], *, capped: bool) -> list[Any]:
    """Tonnes per MWh of the carrier of each generator, storage unit and store."""
    rates, buses = [], rows["buses"]
    for kind in ("generators", "storage_units", "stores"):
        names = rows[kind].text("carrier")
        warn_of_unlisted(rows[kind], names, rows["carriers"], capped and kind == "generators")
        if kind == "stores":
            at = at_bus(buses, bus_columns(rows[kind], buses, "bus")["bus"])
            names = np.where(names == "", buses.text("carrier")[at], names)
        rates.append(carrier_rates(rows["carriers"], names, rows[kind].active))
    return rates
