"""The networks of a grid's outcomes as one stochastic network."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from gridlayers.errors import GridError
from gridlayers.grid.grid import Grid
from gridlayers.io.pypsa.library import component_lists
from gridlayers.io.pypsa.write.writer import add


def joined(networks: Mapping[str, Any], grid: Grid) -> Any:
    """The first of the networks, with the data of each as a scenario."""
    first = next(iter(networks.values()))
    if any(f.size for n in networks.values() for c in n.components for f in c.piecewise.values()):
        raise GridError("PyPSA cannot combine cost_steps with scenarios")
    _share_constraints(networks)
    kinds = [kind for kind in component_lists(first) if kind not in ("shapes", "sub_networks")]
    tables = {kind: _static(kind, networks) for kind in kinds}
    series = {kind: _dynamic(kind, networks) for kind in kinds}
    first.set_scenarios(grid.outcomes)
    for kind in kinds:
        first.c[kind].static = tables[kind]
        first.c[kind].dynamic.update(series[kind])
    if grid.risk_preference and grid.risk_preference[0] > 0:
        first.set_risk_preference(*grid.risk_preference)
    return first


def _share_constraints(networks: Mapping[str, Any]) -> None:
    """PyPSA needs each constraint in every scenario. Where it does not hold, it is infinite."""
    for network in networks.values():
        for other in networks.values():
            theirs = other.c.global_constraints.static
            absent = theirs[~theirs.index.isin(network.c.global_constraints.static.index)]
            kept = {
                key: absent[key]
                for key in ("type", "carrier_attribute", "investment_period", "bus")
            }
            add(
                network,
                "GlobalConstraint",
                absent.index.tolist(),
                **kept,
                sense="<=",
                constant=np.inf,
            )
            carriers = network.c.carriers.static
            for attribute in absent["carrier_attribute"][absent["type"] == "primary_energy"]:
                if attribute not in carriers:
                    carriers[attribute] = other.c.carriers.static[attribute]


def _static(kind: str, networks: Mapping[str, Any]) -> pd.DataFrame:
    tables = {outcome: network.c[kind].static for outcome, network in networks.items()}
    first = next(iter(tables.values()))
    for outcome, table in tables.items():
        differs = first.index.symmetric_difference(table.index)
        if not len(differs) and "carrier" in first:
            differs = first.index[first["carrier"] != table["carrier"].reindex(first.index)]
        if len(differs):
            raise GridError(
                f"PyPSA needs the same {kind} and carriers in every scenario, but {differs[0]!r} "
                f"would differ in {outcome!r}; give each emitting or limited asset its own carrier"
            )
    return pd.concat({k: v.loc[first.index] for k, v in tables.items()}, names=["scenario", "name"])


def _dynamic(kind: str, networks: Mapping[str, Any]) -> dict[str, pd.DataFrame]:
    """A component with a series in one scenario gets one in all, as PyPSA's files need."""
    components, found = {k: network.c[kind] for k, network in networks.items()}, {}
    for attribute in {key for c in components.values() for key, v in c.dynamic.items() if v.size}:
        names = pd.Index(
            [name for c in components.values() for name in c.dynamic.get(attribute, ())]
        ).unique()
        frames = {}
        for outcome, component in components.items():
            own = component.dynamic.get(attribute, pd.DataFrame(index=component.snapshots))
            frames[outcome] = own.reindex(columns=names)
            if attribute in component.static:
                for name in names.difference(own.columns):
                    frames[outcome][name] = component.static.loc[name, attribute]
        found[attribute] = pd.concat(frames, axis=1, names=["scenario", "name"])
    return found
