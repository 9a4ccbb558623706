"""What PyPSA's files hold, and which parts of them matter.

Every format becomes one ``xarray.Dataset`` in PyPSA's netCDF layout: ``generators_i`` holds names,
``generators_p_nom`` a static attribute, ``generators_t_p_max_pu`` a series and
``generators_pw_marginal_cost`` a piecewise curve.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from gridlayers.errors import GridError
from gridlayers.grid.table import Array
from gridlayers.io import limits
from gridlayers.io.notices import listed
from gridlayers.io.pypsa.library import component_lists, input_attributes

# Stands for whatever a later PyPSA wrote that the installed one does not know.
UNKNOWN = "unknown"
# Drawings, and the topology of the last solve.
IGNORED_LISTS = ("shapes", "sub_networks")
# Columns outside PyPSA's attribute tables that matter all the same.
_OF_PORTS: dict[str, type] = {r"bus\d+": str, r"delay\d+": float, r"cyclic_delay\d+": bool}
_OF_OUTAGES: dict[str, type] = {"contingency": bool, "emergency_rating|outage_size": float}
_EXTRA: dict[str, dict[str, type]] = {
    "buses": {r"nom_(min|max)_.+": float},
    "links": {**_OF_PORTS, r"efficiency\d+": float},
    "processes": {**_OF_PORTS, r"rate\d+": float},
    "loads": {"sheddable": bool},
    "lines": _OF_OUTAGES,
    "transformers": _OF_OUTAGES,
}


class Layout:
    """The installed PyPSA's components, and their input attributes by type."""

    def __init__(self, network: Any) -> None:
        self.version = network.pypsa_version
        self.components = component_lists(network)
        self.inputs = {name: input_attributes(c) for name, c in self.components.items()}

    def type_of(self, list_name: str, attribute: str) -> type | None:
        """``str``, ``bool`` or ``float``; ``None`` for results and the user's own columns."""
        inputs = self.inputs[list_name]
        if list_name in IGNORED_LISTS:
            return None
        if attribute in inputs.index:
            return {"string": str, "boolean": bool}.get(inputs.type[attribute], float)
        extra = _EXTRA.get(list_name, {})
        return next((extra[pattern] for pattern in extra if re.fullmatch(pattern, attribute)), None)

    def knows(self, list_name: str, attribute: str) -> bool:
        """Whether PyPSA or this reader gives the attribute a meaning."""
        if attribute in self.components[list_name].defaults.index:
            return True
        flow = list_name in ("links", "processes") and re.fullmatch(r"p\d+", attribute)
        return bool(flow or self.type_of(list_name, attribute))

    def is_result(self, list_name: str, attribute: str) -> bool:
        """Whether the attribute is one that PyPSA computes."""
        known = self.knows(list_name, attribute) and list_name != "shapes"
        return known and not self.type_of(list_name, attribute)

    def refuse_newer(self, version: str, unknown: list[str]) -> None:
        """Refuse unknown data from a later PyPSA, in which it may be part of the model."""
        if unknown and _release(version) > _release(self.version):
            raise GridError(
                f"it was written by PyPSA {version} and holds {listed(unknown)}, unknown to the "
                f"installed PyPSA {self.version}. If that data is your own and no part of the "
                f"model, pass ignore={UNKNOWN!r}"
            )


@dataclass
class Contents:
    """What a file holds.

    Attributes:
        variables: The inputs, as ``(axes, values)`` by their names in the dataset.
        labels: Any of ``name`` and ``pypsa_version``, and of ``meta`` and ``crs`` as JSON.
        own: By list name and title, the shapes and the user's own columns (each a ``Series``) and
            series (a ``DataFrame``). They are kept apart, so that they cannot affect the grid.
        unknown: The names of whatever the installed PyPSA gives no meaning.
        blank_labels: By list name and attribute, the blank cells of text that has a default.
        scenario: The name and weight of the one scenario of a stochastic network that this is.
    """

    variables: dict[str, Any] = field(default_factory=dict)
    labels: dict[str, str] = field(default_factory=dict)
    own: list[tuple[str, str, Any]] = field(default_factory=list)
    unknown: list[str] = field(default_factory=list)
    blank_labels: dict[tuple[str, str], Array] = field(default_factory=dict)
    scenario: tuple[str, float] | None = None

    def add_static(
        self, layout: Layout, kind: str, names: Array, columns: Mapping[str, Array]
    ) -> None:
        """Add the components of one kind."""
        if kind != "shapes":
            self.variables[f"{kind}_i"] = (f"{kind}_i", names)
        for title, values in columns.items():
            if layout.type_of(kind, title):
                self.variables[f"{kind}_{title}"] = (f"{kind}_i", values)
            elif title == "control" or not layout.is_result(kind, title):
                self.own.append((kind, title, pd.Series(values, list(map(str, names)))))
            if kind != "shapes" and not layout.knows(kind, title):
                self.unknown.append(f"{title} in {kind}")

    def add_series(
        self, layout: Layout, kind: str, attribute: str, names: Array, values: Array
    ) -> None:
        """Add ``[snapshots, names]`` values."""
        if layout.type_of(kind, attribute):
            variable = f"{kind}_t_{attribute}"
            self.variables[f"{variable}_i"] = (f"{variable}_i", names)
            self.variables[variable] = (("snapshots", f"{variable}_i"), values)
        else:
            columns = pd.Index(names, name="name")
            self.own.append((kind, attribute, pd.DataFrame(values, columns=columns)))
            self.unknown.append(f"{kind}-{attribute}")

    def add_curves(
        self, kind: str, attribute: str, columns: Sequence[tuple[str, str]], points: Array
    ) -> None:
        """Add ``[breakpoints, columns]`` values; a column is a component's name and an axis."""
        names, parts = (list(dict.fromkeys(part)) for part in zip(*columns, strict=True))
        place = f"{kind}-{attribute}-pw"
        limits.check_size(place, len(parts), limits.MAX_CURVE_AXES, "attributes of a curve")
        values = np.full((len(points), len(names), len(parts)), np.nan)
        at = [names.index(n) for n, _ in columns], [parts.index(p) for _, p in columns]
        values[:, at[0], at[1]] = points
        variable = f"{kind}_pw_{attribute}"
        axes = (f"{variable}_point", f"{variable}_i", f"{variable}_attr_i")
        self.variables[variable] = (axes, values)
        for axis, labels in zip(axes, (range(len(points)), names, parts), strict=True):
            self.variables[axis] = (axis, list(labels))


def _release(version: str) -> list[int]:
    return [int(part) for part in re.findall(r"\d+", version)[:2]]
