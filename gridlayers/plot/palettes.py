"""One colour per technology."""

import re
from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import to_hex, to_rgb

from gridlayers.grid.grid import Grid
from gridlayers.grid.sectors import ELECTRICITY, homes
from gridlayers.grid.table import Array

Colors = Mapping[str, Any] | None

# The first pattern found in a carrier's name gives its colour, so the specific come first.
_FAMILIES = {
    r"shed": "#d7191c",
    r"nuclear|uranium": "#8e5ea2",
    r"lignite|brown coal": "#8c6239",
    r"coal": "#4d4d4d",
    r"\boil\b|diesel|^[dr]fo$": "#7f3b2e",
    r"bio|wood": "#6b9a3a",
    r"ocgt|peak": "#f0a58f",
    r"ccgt|gas|^ng$": "#d9714e",
    r"waste": "#a39b5d",
    r"geotherm": "#2a9d74",
    r"fuel cell": "#b0508f",
    r"electroly": "#f2b5dc",
    r"h2|hydrogen": "#df7fbf",
    r"phs|pumped": "#9be3dc",
    r"^ror$|river": "#4fb0ae",
    r"hydro|water|reservoir": "#1f808c",
    r"offwind|offshore": "#3f69b0",
    r"wind": "#74aee0",
    r"roof": "#fbe79a",
    r"solar|\bpv\b": "#f6c638",
    r"batter|^storage units$": "#a5d46a",
    r"^(ac|lines)$": "#27408b",
    r"^(dc|hvdc|links)$": "#c2338b",
    r"^(other|multiple|unknown)": "#9c9488",
    r"^generators$": "#c9904f",
}
# Relatives of a technology are its colour, mixed with so much white (or black, if negative).
_SHADES = (0.0, -0.3, 0.45, -0.55, 0.7, -0.15, 0.25)
REST = "#c4c4c4"


def technologies(grid: Grid, kind: str) -> Array:
    """Each asset's carrier, or the name of its kind if it has none.

    Where one such name spans sectors, whose capacities do not add up, the sector is added to it.
    """
    carrier, sector = grid.assets[kind].carrier, homes(grid, kind)
    names = np.where(carrier == "", kind.replace("_", " "), carrier)
    counts = Counter(name for name, _ in set(zip(names.tolist(), sector.tolist(), strict=True)))
    mixed = np.isin(names, [name for name, count in counts.items() if count > 1])
    apart = np.char.add(np.char.add(names, " ("), np.char.add(sector, ")"))
    return np.where(mixed & (sector != ELECTRICITY), apart, names)


def rank(technology: str) -> int:
    """A place in an order that runs from base load to storage; unknown technologies are last."""
    found = (i for i, pattern in enumerate(_FAMILIES) if re.search(pattern, technology.lower()))
    return next(found, len(_FAMILIES))


def palette(grid: Grid, colors: Colors = None) -> dict[str, Any]:
    """A different colour for each of the grid's technologies, whichever of them a figure shows."""
    names = {str(name) for kind in grid.assets for name in technologies(grid, kind)}
    families: dict[int, list[str]] = {}
    for name in sorted(names, key=lambda name: (len(name), name)):
        families.setdefault(rank(name), []).append(name)
    chosen, unknown = {}, families.pop(len(_FAMILIES), [])
    for family, members in families.items():
        base = np.array(to_rgb(list(_FAMILIES.values())[family]))
        unknown += members[len(_SHADES) :]
        for name, shade in zip(members, _SHADES, strict=False):
            chosen[name] = to_hex(tuple(base + abs(shade) * ((shade > 0) - base)))
    for position, name in enumerate(unknown):
        # Steps of the golden ratio keep any number of colours apart.
        chosen[name] = to_hex(colormaps["turbo"](0.05 + 0.9 * ((0.1 + 0.618034 * position) % 1)))
    return chosen | dict(colors or {})
