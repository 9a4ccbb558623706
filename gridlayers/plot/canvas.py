"""What all pictures share: axes, legends, units and labels."""

import math
from collections.abc import Sequence
from typing import Any

import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter

INK, FAINT = "#222222", "#b4b4b4"
# Technologies beyond this many are drawn as one, since their colours could not be told apart.
_MOST_TECHNOLOGIES = 16
_LONGEST_NAME = 32


def prepared(ax: Axes | None, title: str) -> Axes:
    """The given axes, or those of a new figure, with a title and an open frame."""
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(figsize=(8, 5), layout="constrained")[1]
    ax.set_title(title)
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def literal(name: str) -> str:
    """A name from a file as a short label in which dollar signs start no mathematics."""
    text = "".join(c if c.isprintable() else " " for c in name)
    if len(text) > _LONGEST_NAME:
        text = f"{text[: _LONGEST_NAME - 11]}…{text[-10:]}"
    return text.replace("$", r"\$")


def side_legend(ax: Axes, entries: Sequence[tuple[Artist, str]], **options: Any) -> None:
    """A legend to the right of the axes, where it covers nothing."""
    if entries:
        handles, labels = zip(*entries, strict=True)
        place: dict[str, Any] = {"loc": "center left", "bbox_to_anchor": (1.01, 0.5)}
        ax.legend(handles, labels, frameon=False, fontsize="small", **place, **options)


def legend_below(ax: Axes, handle: Artist, label: str) -> None:
    """A legend of one entry under a map."""
    place: dict[str, Any] = {"loc": "upper center", "bbox_to_anchor": (0.5, 0)}
    ax.legend([handle], [label], frameon=False, fontsize="small", **place)


def power_unit(largest: float) -> tuple[float, str]:
    """The MW in a unit that suits values up to ``largest`` MW, and the unit's name."""
    return (1e6, "TW") if largest >= 5e6 else (1e3, "GW") if largest >= 5e3 else (1.0, "MW")


def figure_text(value: float) -> str:
    """A value to about three digits, without an exponent."""
    return f"{value:,.0f}" if abs(value) >= 100 else f"{round(value, 3) + 0.0:.3g}"


def round_below(value: float) -> float:
    """The largest of 1, 2, 5, 10, 20... (or 0.5, 0.2...) that is at most ``value``."""
    decade = 10.0 ** math.floor(math.log10(value * 1.001))
    return max(step * decade for step in (1, 2, 5) if step * decade <= value * 1.002)


def thousands() -> FuncFormatter:
    """Tick labels written in full."""
    return FuncFormatter(lambda value, _: f"{round(value, 9) + 0.0:,.10g}")


def lumped(table: pd.DataFrame) -> pd.DataFrame:
    """A table with a column per technology, in which the smallest of too many are summed."""
    if table.shape[1] <= _MOST_TECHNOLOGIES:
        return table
    small = table.abs().sum().nsmallest(table.shape[1] - _MOST_TECHNOLOGIES + 1).index
    rest = table[small].sum(axis=1).rename(f"{len(small)} others")
    return pd.concat([table.drop(columns=small), rest], axis=1)
