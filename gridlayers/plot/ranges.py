"""The ranges of near-optimal plans."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from gridlayers.errors import GridError
from gridlayers.planners.alternatives import Alternatives
from gridlayers.plot import canvas
from gridlayers.plot.canvas import INK, figure_text, literal

_PROVED, _FOUND = "#6aa5d1", "#e3b778"
_MARKS = ("least", "optimum", "most")
_OPTIMUM: dict[str, Any] = {"ls": "", "marker": "D", "color": INK, "markersize": 6}
_OTHERS: dict[str, Any] = {"ls": "", "marker": "|", "color": INK, "alpha": 0.35}


def alternatives(found: Alternatives, *, ax: Axes | None = None) -> Axes:
    """Draw the least and the most capacity of each group, with the optimum and the other plans.

    Groups that are not in the commonest unit are scaled to fit, and are read by their labels.

    Args:
        found: What ``gl.alternatives`` returned.
        ax: The axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Example:
        >>> import gridlayers as gl
        >>> gas = gl.Generators("gas", bus="a", extendable=True, capital_cost=10, carrier="gas")
        >>> grid = gl.Grid(["a"], generators=gas, loads=gl.Loads("town", bus="a", demand=60))
        >>> gl.plot.alternatives(gl.alternatives(grid)).figure.savefig("ranges.png")
    """
    if not isinstance(found, Alternatives):
        raise GridError(f"expected what gl.alternatives returns, not {type(found).__name__}")
    rows = found.ranges.sort_values(["unit", "most"], ascending=[True, False])
    ax = canvas.prepared(ax, f"Capacities within {100 * found.slack:.3g}% of the optimum")
    main, largest = rows["unit"].mode()[0], rows.groupby("unit")["most"].transform("max")
    reach = largest[rows["unit"] == main].max() or 1.0
    size, unit = _unit(reach, main)
    scale = reach / size / largest.where(largest > 0, 1.0)
    y, (least, best, most) = np.arange(len(rows)), (rows[k] * scale for k in _MARKS)
    ax.barh(y, most - least, 0.6, least, color=np.where(rows["exact"], _PROVED, _FOUND))
    plans = found.capacities[rows.index] * scale
    ax.plot(plans.to_numpy().ravel(), np.tile(y, len(plans)), clip_on=False, **_OTHERS)
    ax.plot(best, y, clip_on=False, **_OPTIMUM)
    for at, (name, row) in enumerate(rows.iterrows()):
        each, own = _unit(largest[name], row["unit"])
        text = f"{figure_text(row['least'] / each)} to {figure_text(row['most'] / each)} {own}"
        place: dict[str, Any] = {"xytext": (8, 0), "textcoords": "offset points", "va": "center"}
        ax.annotate(text, (most[name], at), fontsize="small", **place)
    ax.set_yticks(y, [literal(name) for name in rows.index])
    ax.set(xlim=(0, 1.3 * reach / size), ylim=(len(rows) - 0.4, -0.6))
    ax.set_xlabel(unit + " (other units are scaled to fit)" * (rows["unit"].nunique() > 1))
    ax.xaxis.set_major_formatter(canvas.thousands())
    bars = ((_PROVED, "range", True), (_FOUND, "range found,\nperhaps wider", False))
    entries = [(Patch(color=c), words) for c, words, exact in bars if exact in set(rows["exact"])]
    marks = [(Line2D([], [], **_OPTIMUM), "optimum"), (Line2D([], [], **_OTHERS), "other plans")]
    canvas.side_legend(ax, [*entries, *marks])
    return ax


def _unit(largest: float, unit: str) -> tuple[float, str]:
    size, name = canvas.power_unit(largest)
    return (size, unit.replace("MW", name)) if "MW" in unit else (1.0, unit)
