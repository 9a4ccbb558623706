"""The map of loadings after outages."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import BoundaryNorm, ListedColormap
from matplotlib.lines import Line2D
from matplotlib.ticker import PercentFormatter

from gridlayers.layer.dispatch import Dispatch
from gridlayers.layer.security.tables import check_outages, overloaded
from gridlayers.plot import canvas, frames, placement
from gridlayers.plot.canvas import INK, literal

# Blues are within the limit, and reds beyond it.
_STEPS = (0.0, 0.5, 0.9, 1.0, 1.2, 1.5)
_SHADES = ("#c9d3dc", "#7fb0d6", "#1f5c99", "#f7a35c", "#e0402f", "#7a0019")


def outages(
    dispatch: Dispatch, outages: str | Iterable[Any] | None = None, *, ax: Axes | None = None
) -> Axes:
    """Map each line's worst loading after any one outage, as ``gl.check_outages`` finds it.

    Args:
        dispatch: A result of the layer.
        outages: The lines to lose in turn, by name or as a mask; by default every line.
        ax: The axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Example:
        >>> import gridlayers as gl
        >>> dispatch = gl.DispatchLayer(gl.cases.garver())({})
        >>> gl.plot.outages(dispatch).get_title()
        'garver: 4 lines overloaded after an outage'
    """
    table, grid = check_outages(dispatch, outages), dispatch.grid
    beyond, xy = overloaded(table), placement.positions(grid)
    count = {0: "no line", 1: "1 line"}.get(beyond.sum(), f"{beyond.sum():,} lines")
    ax = canvas.prepared(ax, f"{literal(grid.name)}: {count} overloaded after an outage")
    capacity = np.atleast_2d(dispatch.capacities["lines"].numpy(force=True)).max(axis=0)
    built = np.flatnonzero(grid.lines.active & (capacity > frames.DUST))
    rows = built[np.argsort(table["loading"].to_numpy()[built], kind="stable")]
    ends = [xy[grid.buses.index(end)] for end in (grid.lines.bus0, grid.lines.bus1)]
    # A line that a secure dispatch holds at its limit belongs with those within it.
    shown = np.where(beyond, table["loading"], table["loading"].clip(upper=0.999))[rows]
    width, splits = float(np.clip(20 / np.sqrt(len(xy)), 0.5, 3)), table["splits"].to_numpy()[rows]
    drawn = LineCollection(
        list(np.stack(ends, axis=1)[rows]),
        array=shown,
        cmap=ListedColormap(_SHADES),
        norm=BoundaryNorm(_STEPS, len(_SHADES), extend="max"),
        linewidths=width * (1 + 0.5 * beyond[rows]),
        linestyles=["dotted" if radial else "solid" for radial in splits],
    )
    ax.add_collection(drawn)
    ax.scatter(xy[:, 0], xy[:, 1], s=(1.5 * width) ** 2, color=INK, linewidth=0, zorder=3)
    placement.frame(ax, xy)
    placement.name_buses(ax, grid, xy, np.full(len(xy), width))
    bar, label = ax.inset_axes((1.02, 0.1, 0.03, 0.8)), "Worst flow, as a share of the limit"
    ax.figure.colorbar(drawn, cax=bar, label=label, format=PercentFormatter(1.0))
    if splits.any():
        handle, words = Line2D([], [], color=INK, linestyle="dotted"), "its outage splits the grid"
        canvas.legend_below(ax, handle, words)
    return ax
