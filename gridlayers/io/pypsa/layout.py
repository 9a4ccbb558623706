"""What PyPSA's files hold, and which parts of them matter.

Both formats become one ``xarray.Dataset`` in PyPSA's netCDF layout: ``generators_i`` holds names,
``generators_p_nom`` a static attribute, ``generators_t_p_max_pu`` a series and
``generators_pw_marginal_cost`` a piecewise curve.
"""

import re
from typing import Any

from gridlayers.errors import GridError
from gridlayers.io.pypsa.library import component_lists, input_attributes

# Drawings, and the topology of the last solve.
IGNORED_LISTS = ("shapes", "sub_networks")
# Columns outside PyPSA's attribute tables that matter all the same.
_EXTRA = {
    "buses": r"nom_(min|max)_.+",
    "links": r"bus\d+",
    "processes": r"bus\d+",
    "loads": "sheddable",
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
        if list_name in _EXTRA and re.fullmatch(_EXTRA[list_name], attribute):
            return {"buses": float, "loads": bool}.get(list_name, str)
        return None

    def knows(self, list_name: str, attribute: str) -> bool:
        """Whether PyPSA or this reader gives the attribute a meaning."""
        listed = attribute in self.components[list_name].defaults.index
        return listed or list_name in IGNORED_LISTS or bool(self.type_of(list_name, attribute))

    def refuse_newer(self, version: str, unknown: list[str]) -> None:
        """Refuse unknown data from a later PyPSA, in which it may be part of the model."""
        if unknown and _release(version) > _release(self.version):
            raise GridError(
                f"it was written by PyPSA {version} and holds {', '.join(unknown[:5])}, unknown "
                f"to the installed PyPSA {self.version}. If that data is your own and no part of "
                "the model, load the file with pypsa.Network(path) and pass that"
            )


def _release(version: str) -> list[int]:
    return [int(part) for part in re.findall(r"\d+", version)[:2]]
