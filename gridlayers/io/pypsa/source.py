"""The user's network, kept beside the grid so that the export can hand it back.

It is held as lists, dictionaries and NumPy arrays, so a pickled grid opens without PyPSA and under
any version of pandas. The results of earlier solves are left out.
"""

import pickle
from collections.abc import Iterable
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from gridlayers.io.pypsa.library import component_lists, further_ports, input_attributes

Plain = dict[str, Any]


def capture(network: Any, scenario: str | None = None) -> Plain:
    """Every input of the network, or of one scenario, and all of the user's own data, copied."""
    components = {}
    for kind, component in component_lists(network).items():
        if kind != "sub_networks":
            results = _results(component)
            static = _part(component.static, scenario, axis=0)
            dynamic = {
                key: _part(frame, scenario, axis=1) for key, frame in component.dynamic.items()
            }
            components[kind] = {
                "static": _plain_table(static.drop(columns=results, errors="ignore")),
                "dynamic": _plain_frames(dynamic, results),
                "piecewise": _plain_frames(component.piecewise, results),
            }
    return {
        "name": network.name,
        "meta": _portable(network.meta),
        "crs": network.crs.to_wkt(),
        "snapshots": _plain_table(network.snapshot_weightings),
        "periods": _plain_table(network.investment_period_weightings),
        "components": components,
    }


def _part(table: Any, scenario: str | None, axis: int) -> Any:
    if scenario is None or table.axes[axis].nlevels < 2:
        return table
    own = np.flatnonzero(table.axes[axis].get_level_values(0) == scenario)
    return table.take(own, axis=axis).droplevel(0, axis=axis).rename_axis("name", axis=axis)


def add_ports(network: Any, component: Any, numbers: Iterable[int]) -> None:
    """Have PyPSA learn of the attributes of further ports, which it does by adding a component."""
    if buses := {f"bus{number}": "" for number in numbers}:
        name = "+" + max(map(str, component.static.index), key=len, default="")
        network.add(component.name, name, **buses)
        network.remove(component.name, name)
        defaults = component.defaults[component.defaults.static].drop("name")
        for attribute in defaults.index.difference(component.static.columns):
            component.static[attribute] = defaults.default[attribute]


def restore(saved: Plain, pypsa: ModuleType) -> Any:
    """A new network with what :func:`capture` kept."""
    network = pypsa.Network(name=saved["name"], ignore_standard_types=True)
    network.meta = _portable(saved["meta"])
    if network.crs.to_wkt() != saved["crs"]:
        network.crs = saved["crs"]
    weightings, periods = _table(saved["snapshots"]), _table(saved["periods"])
    network.set_snapshots(weightings.index)
    network.snapshot_weightings = weightings.set_axis(network.snapshots)
    if len(periods):
        network.investment_period_weightings = periods
    for kind, parts in saved["components"].items():
        component, static = network.c[kind], _table(parts["static"])
        if len(static):
            _set_static(network, component, static)
        for attribute, frame in parts["dynamic"].items():
            component.dynamic[attribute] = _frame(frame).reindex(network.snapshots)
        for attribute, frame in parts["piecewise"].items():
            component.piecewise[attribute] = _frame(frame)
    return network


def _results(component: Any) -> pd.Index:
    results = component.defaults.index.difference(input_attributes(component).index)
    # PyPSA lists a bus's control as a result, but its power flow starts from it.
    return results.difference(["control"])


def _set_static(network: Any, component: Any, static: pd.DataFrame) -> None:
    if component.list_name == "shapes":
        network.add("Shape", static.index, **static)
        return
    if component.list_name in ("links", "processes"):
        add_ports(network, component, further_ports(static))
    defaults = component.defaults[component.defaults.static].drop("name")
    for attribute, default in defaults.default.items():
        if attribute not in static:
            static[attribute] = pd.Series(default, static.index, defaults.typ[attribute])
        elif not pd.isna(default) and static[attribute].isna().any():
            filled = static[attribute].fillna(default)
            static[attribute] = filled.astype(defaults.typ[attribute])
    own = [name for name in static if name not in defaults.index]
    component.static = static[[*defaults.index, *own]]


def _portable(value: Any) -> Any:
    """A copy that can be pickled. What cannot be becomes its text."""
    if value is None or isinstance(value, str | int | float):
        return value
    if hasattr(value, "wkt"):
        return value.wkt
    try:
        return pickle.loads(pickle.dumps(value))
    except (pickle.PicklingError, TypeError, AttributeError):
        if isinstance(value, dict):
            return {key: _portable(item) for key, item in value.items()}
        return str(value)


def _plain_column(values: pd.Series | pd.Index) -> tuple[Any, str]:
    array = np.array(values.to_numpy())
    if array.dtype == object:
        array = np.fromiter(map(_portable, array), dtype=object, count=len(array))
    return array, "object" if str(values.dtype) == "geometry" else str(values.dtype)


def _column(plain: tuple[Any, str]) -> pd.Series:
    return pd.Series(plain[0], dtype=plain[1], copy=True)


def _plain_index(index: pd.Index) -> list[Any]:
    levels = map(index.get_level_values, range(index.nlevels))
    return [(level.name, _plain_column(level)) for level in levels]


def _index(plain: list[Any]) -> pd.Index:
    levels = [pd.Index(_column(values), name=name) for name, values in plain]
    return pd.MultiIndex.from_arrays(levels) if len(levels) > 1 else levels[0]


def _plain_table(table: pd.DataFrame) -> Plain:
    return {
        "index": _plain_index(table.index),
        "titles": _plain_index(table.columns),
        "columns": [_plain_column(column) for _, column in table.items()],
    }


def _table(plain: Plain) -> pd.DataFrame:
    index = _index(plain["index"])
    columns = dict(enumerate(map(_column, plain["columns"])))
    table = pd.DataFrame(columns, index=range(len(index)))
    return table.set_axis(index).set_axis(_index(plain["titles"]), axis=1)


def _plain_frames(frames: Any, results: pd.Index) -> Plain:
    return {
        name: (np.array(frame.to_numpy()), _plain_index(frame.index), _plain_index(frame.columns))
        for name, frame in frames.items()
        if name not in results and isinstance(frame, pd.DataFrame) and len(frame.columns)
    }


def _frame(plain: tuple[Any, ...]) -> pd.DataFrame:
    return pd.DataFrame(plain[0], _index(plain[1]), _index(plain[2]), copy=True)
