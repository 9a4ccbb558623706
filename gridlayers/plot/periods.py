"""Capacity in service in each investment period."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from gridlayers.errors import GridError
from gridlayers.grid.grid import Grid
from gridlayers.grid.kinds import KINDS
from gridlayers.grid.table import Array
from gridlayers.plot import canvas, frames
from gridlayers.plot.canvas import literal
from gridlayers.plot.palettes import REST, Colors, palette, rank

_BUILT = {"hatch": "////", "edgecolor": "white", "linewidth": 0}


def pathway(
    grid: Grid,
    plan: frames.Built = None,
    *,
    kind: str | None = None,
    bus_carrier: str | Iterable[str] | None = None,
    colors: Colors = None,
    ax: Axes | None = None,
) -> Axes:
    """Stack the capacity in service in each investment period, with what the plan adds hatched.

    By default that is the MW which generators, storage units and links from other carriers can
    deliver. Assets without a limit are left out. ``gl.plot.pathway(grid, plan, kind="stores",
    bus_carrier="H2")`` shows the MWh of hydrogen storage.

    Args:
        grid: The grid that the plan is for.
        plan: A ``Plan``, a ``Capacities`` module, or ``{kind: MW}``.
        kind: Draw the nominal capacity of this kind of asset instead. A branch is at its ``bus0``.
        bus_carrier: The buses whose assets are drawn; by default the electric ones.
        colors: Colours by carrier, in place of the defaults.
        ax: The axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Example:
        >>> import gridlayers as gl
        >>> years = gl.Snapshots(range(2), investment_period=[2030, 2040])
        >>> wind = gl.Generators(["old", "new"], bus="a", capacity=50, build_year=[2020, 2040])
        >>> grid = gl.Grid(["a"], snapshots=years, generators=wind)
        >>> gl.plot.pathway(grid).figure.savefig("pathway.png")
    """
    table = frames.assets(grid, plan)
    if not grid.investment_periods:
        raise GridError("the grid has no investment periods; gl.plot.capacity draws its one plan")
    if kind is not None and kind not in grid.assets:
        raise GridError(f"kind is {kind!r}; choose among {', '.join(grid.assets)}")
    inside = frames.buses(grid, bus_carrier)
    share = np.hstack([_shares(grid, each, inside, kind) for each in grid.assets])
    planned, added = (
        pd.DataFrame(share * sizes.where(np.isfinite(sizes), 0.0).to_numpy())
        .T.groupby(table["technology"])
        .sum()
        .T
        for sizes in (table["planned"], table["added"].clip(lower=0))
    )
    names = sorted(planned.columns[planned.max() > frames.DUST], key=rank)
    shown, added = canvas.lumped(planned[names]), added[names]
    factor, unit = canvas.power_unit(float(shown.sum(axis=1).max()))
    if frames.counts_tonnes(grid, inside):
        factor, unit = 1.0, "t" if kind == "stores" else "t/h"
    elif kind == "stores":
        unit += "h"

    ax = canvas.prepared(ax, f"{literal(grid.name)}: capacity by investment period")
    shades, x, level = palette(grid, colors), np.arange(len(shown)), np.zeros(len(shown))
    entries: list[tuple[Artist, str]] = []
    for name, sizes in shown.items():
        new = added[name] if name in added else added.drop(columns=shown.columns[:-1]).sum(axis=1)
        color = shades.get(name, REST)
        ax.bar(x, sizes / factor, 0.6, level, color=color, label=literal(name))
        level = level + sizes.to_numpy() / factor
        if new.max() > frames.DUST:
            ax.bar(x, new / factor, 0.6, level - new / factor, fill=False, **_BUILT)  # type: ignore[arg-type]
        entries.insert(0, (Patch(color=color), literal(name)))
    if (added > frames.DUST).any(axis=None):
        entries.append((Patch(facecolor="#777777", **_BUILT), "added by the plan"))  # type: ignore[arg-type]
    for at, total in zip(x, level, strict=True):
        place = {"xytext": (0, 3), "textcoords": "offset points", "ha": "center"}
        ax.annotate(canvas.figure_text(total), (at, total), fontsize="small", **place)  # type: ignore[arg-type]
    ax.set_xticks(x, map(str, grid.investment_periods))
    what = "Capacity" if kind is None else kind.replace("_", " ").capitalize()
    ax.set(xlabel="Investment period", ylabel=f"{what} in service ({unit})")
    ax.set_ylim(0, 1.08 * level.max() or 1.0)
    ax.yaxis.set_major_formatter(canvas.thousands())
    canvas.side_legend(ax, entries)
    return ax


def _shares(grid: Grid, kind: str, inside: Array, only: str | None) -> Array:
    """``[investment periods, n]``: how much of each asset's capacity is drawn."""
    table = grid.assets[kind]
    share = inside[grid.buses.index(getattr(table, KINDS[kind].ports[0]))].astype(float)
    if only is not None:
        share *= kind == only
    elif kind == "links":
        fed = frames.link_feed(grid, inside, lambda key: np.atleast_2d(grid.series[key].values))
        share = fed.max(axis=0).clip(0)
    elif kind in ("lines", "stores"):
        share *= 0
    return share * (grid._horizon.standing(table) & table.active)
