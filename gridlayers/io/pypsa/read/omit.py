"""``gl.read(ignore=...)``: take parts out of a network before it is read."""

import re
from collections.abc import Sequence
from typing import Any

from gridlayers.errors import GridError
from gridlayers.io.pypsa.formats.layout import UNKNOWN
from gridlayers.io.pypsa.library import component_lists, input_attributes


def omit(network: Any, ignore: Sequence[str]) -> None:
    """Remove each ``kind`` or ``kind:name``, and reset each ``kind.attribute`` to its default."""
    components = component_lists(network)
    for entry in dict.fromkeys(entry for entry in ignore if entry != UNKNOWN):
        kind, mark, rest = (*re.split(r"([.:])", entry, maxsplit=1), "", "")[:3]
        if kind not in components:
            raise GridError(
                f"{entry!r} cannot be ignored: write a kind of component such as 'processes', an "
                "attribute such as 'links.delay', or a component such as 'links:chp'"
            )
        component = components[kind]
        if mark == ".":
            _reset(component, rest)
        elif mark and rest not in component.names:
            raise GridError(f"{entry!r} cannot be ignored: there is no {component.name} {rest!r}")
        else:
            network.remove(component.name, [rest] if mark else component.names)


def _reset(component: Any, attribute: str) -> None:
    inputs, plain = input_attributes(component), attribute.removesuffix("-pw")
    if plain not in inputs.index and plain not in component.static:
        raise GridError(f"{component.list_name} have no attribute {plain!r} to ignore")
    for frames in [component.piecewise] + [component.dynamic] * (plain == attribute):
        if plain in frames:
            frames[plain] = frames[plain].iloc[:, :0]
    if attribute in inputs.index:
        component.static[attribute] = inputs.default[attribute]
    elif plain == attribute:
        del component.static[attribute]
