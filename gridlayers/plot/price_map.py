"""The map of prices."""

from collections.abc import Iterable
from numbers import Integral

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D

from gridlayers.errors import GridError
from gridlayers.grid.table import Array
from gridlayers.layer.dispatch import Dispatch
from gridlayers.plot import canvas, frames, placement
from gridlayers.plot.canvas import FAINT, INK, literal

_CONGESTED = "#d7191c"
# A line is marked if it is at its limit for at least this share of the time.
_OFTEN = 0.1


def prices(
    dispatch: Dispatch,
    *,
    items: frames.Items = None,
    period: int | None = None,
    limits: tuple[float, float] | None = None,
    bus_carrier: str | Iterable[str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Map each bus's mean price, and the congested lines that part the prices.

    At planned capacities these prices are ambiguous: an almost equal plan can give very different
    ones. Those of a convex plan that mean something are in ``plan.long_run_prices``.

    Args:
        dispatch: A result of the layer.
        items: Positions in the batch; by default all that were solved.
        period: One period of those scenarios; by default all, by the hours they stand for.
        limits: The $/MWh at the ends of the colour bar. Give them to compare maps.
        bus_carrier: The buses whose prices are drawn; by default the electric ones.
        ax: The axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Example:
        >>> import gridlayers as gl
        >>> gl.plot.prices(gl.DispatchLayer(gl.cases.garver())({})).figure.savefig("prices.png")
    """
    chosen, grid = frames.Selection(dispatch, items), dispatch.grid
    weight = _weights(dispatch, chosen, period)
    price, xy = weight @ chosen.flat(dispatch.price), placement.positions(grid)
    ax = canvas.prepared(ax, f"{literal(grid.name)}: prices")
    inside = frames.buses(grid, bus_carrier)
    _branches(ax, dispatch, chosen, weight, xy)

    price = price[inside]
    others = xy[~inside]
    if len(others):
        ax.plot(others[:, 0], others[:, 1], ".", color=FAINT, zorder=2)
    diameter = float(np.clip(110 / np.sqrt(len(np.unique(xy, axis=0))), 2, 16))
    low, high = limits or _range(price)
    dots = ax.scatter(
        xy[inside, 0],
        xy[inside, 1],
        c=price,
        s=diameter**2,
        vmin=low,
        vmax=high,
        cmap="viridis",
        edgecolor=INK,
        linewidth=diameter / 40,
        zorder=3,
    )
    placement.frame(ax, xy)
    placement.name_buses(ax, grid, xy, np.full(len(xy), diameter / 2))
    beyond = ("neither", "min", "max", "both")[(price.min() < low) + 2 * (price.max() > high)]
    label = "Price" if np.count_nonzero(weight) == 1 else "Mean price"
    label += " ($/t)" if frames.counts_tonnes(grid, inside) else " ($/MWh)"
    bar = ax.inset_axes((1.02, 0.1, 0.03, 0.8))
    ax.figure.colorbar(dots, cax=bar, label=label, extend=beyond, format=canvas.thousands())
    return ax


def _weights(dispatch: Dispatch, chosen: frames.Selection, period: int | None) -> Array:
    """The share of the time that each chosen period stands for."""
    hours = chosen(dispatch.inputs["period_weight"])[..., 0]
    weight = hours / hours.sum(axis=1, keepdims=True) * chosen(dispatch.weight)[:, None]
    if period is not None:
        if not (isinstance(period, Integral) and -chosen.periods <= period < chosen.periods):
            raise GridError(f"period is {period!r}; it must be from 0 to {chosen.periods - 1}")
        weight = weight * (np.arange(chosen.periods) == period % chosen.periods)
    return weight.ravel() / weight.sum()


def _range(price: Array) -> tuple[float, float]:
    """Limits that neither a few extreme buses nor a solver's last digits can stretch."""
    low, high = np.percentile(price, (2, 98) if len(price) > 100 else (0, 100))
    slack = max(1 - (high - low), 0) / 2
    return float(low - slack), float(high + slack)


def _branches(
    ax: Axes, dispatch: Dispatch, chosen: frames.Selection, weight: Array, xy: Array
) -> None:
    grid, width = dispatch.grid, float(np.clip(10 / np.sqrt(len(xy)), 0.3, 1.2))
    for kind in ("links", "lines"):
        table, size = getattr(grid, kind), dispatch.capacities[kind]
        capacity = np.repeat(chosen(size), chosen.periods, 0) if size.ndim == 2 else size.tolist()
        built = (np.atleast_2d(capacity) > frames.DUST).any(axis=0)
        segments = np.stack([xy[grid.buses.index(end)] for end in (table.bus0, table.bus1)], axis=1)
        style = "solid" if kind == "lines" else "dashed"
        ax.add_collection(
            LineCollection(list(segments[built]), color=FAINT, linewidth=width, linestyle=style)
        )
    with np.errstate(invalid="ignore"):  # an unbuilt line may have an infinite availability
        limit = chosen.flat(dispatch.inputs["line_availability"]) * capacity
    full = weight @ (np.abs(chosen.flat(dispatch.flow)) >= 0.999 * limit)
    if (congested := built & (full >= _OFTEN)).any():
        marked = list(segments[congested])
        ax.add_collection(
            LineCollection(marked, color=_CONGESTED, linewidth=2 * width, gid="congested")
        )
        often = f" {_OFTEN:.0%} of the time or more" if np.count_nonzero(weight) > 1 else ""
        canvas.legend_below(ax, Line2D([], [], color=_CONGESTED), f"line at its limit{often}")
