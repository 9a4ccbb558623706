"""The map of a grid and of what a plan builds."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PathCollection
from matplotlib.colors import to_rgba_array
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.path import Path
from matplotlib.transforms import IdentityTransform

from gridlayers.grid.grid import Grid
from gridlayers.grid.table import Array
from gridlayers.plot import canvas, frames, placement
from gridlayers.plot.canvas import FAINT, INK, literal
from gridlayers.plot.palettes import REST, Colors, palette, rank
from gridlayers.problem.options import check_number

Entries = list[tuple[Artist, str]]
_RETIRED = "#d7191c"
# Together the pies cover at most a circle of this diameter, in points.
_ALL_PIES = 100


def network(
    grid: Grid,
    plan: frames.Built = None,
    *,
    line_scale: float | None = None,
    bus_scale: float | None = None,
    colors: Colors = None,
    ax: Axes | None = None,
) -> Axes:
    """Map what a plan adds to the grid or, without a plan, what the grid has.

    A branch's width and a pie's area are in proportion to MW. Buses without positions are laid out.

    Args:
        grid: The grid that the plan is for.
        plan: A ``Plan``, a ``Capacities`` module, or ``{kind: MW}``.
        line_scale, bus_scale: The MW drawn at full width and at full size; by default fitted.
            Give them to compare maps.
        colors: Colours by carrier, in place of the defaults.
        ax: The axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Example:
        >>> import gridlayers as gl
        >>> gl.plot.network(gl.cases.garver()).figure.savefig("network.png")
    """
    check_number("line_scale", line_scale, positive=True)
    check_number("bus_scale", bus_scale, positive=True)
    table, xy = frames.assets(grid, plan), placement.positions(grid)
    ax = canvas.prepared(ax, f"{literal(grid.name)}: capacity" + ("" if plan is None else " added"))
    # Buses at one place, such as a town's AC and hydrogen buses, are one site.
    sites, site = np.unique(xy, axis=0, return_inverse=True)
    ends = np.sort(site[table[["bus0", "bus1"]].to_numpy()], axis=1)
    size = table["start" if plan is None else "added"]
    table = table.assign(site0=ends[:, 0], site1=ends[:, 1], size=size.where(np.isfinite(size), 0))
    spans = table["site0"] != table["site1"]
    drawing = _Map(ax, sites, palette(grid, colors), "" if plan is None else "+")

    branches = drawing.branches(table[spans & (table["unit"] == "MW")], line_scale)
    links, ports = table[table["kind"] == "links"], grid.ports
    of_port = links.iloc[grid.links.index(ports.link)]
    further = np.column_stack([site[of_port["bus0"]], site[grid.buses.index(ports.bus)]])
    carbon = table[spans & (table["unit"] == "t/h") & (table["planned"] > frames.DUST)]
    further = further[of_port["planned"] > frames.DUST]
    branches += drawing.others(np.vstack([further, carbon[["site0", "site1"]].to_numpy()]))
    local = table[~spans & (table["kind"] != "lines")]
    pies, radius = drawing.pies(local[local["unit"] == "MW"], bus_scale)
    others = drawing.stores(local[local["unit"] == "MWh"]) + drawing.retirements(table)
    placement.frame(ax, xy)
    placement.name_buses(ax, grid, xy, radius[site])
    canvas.side_legend(ax, pies + branches + others, handleheight=1.1)
    return ax


class _Map:
    """Draws the layers of the map. Each returns its legend entries."""

    def __init__(self, ax: Axes, sites: Array, colors: dict[str, Any], sign: str) -> None:
        self._ax, self._sites, self._colors, self._sign = ax, sites, colors, sign
        # In points. Markers shrink as the map fills up.
        self._diameter = float(np.clip(210 / np.sqrt(len(sites)), 5, 30))
        self._width = float(np.clip(50 / np.sqrt(len(sites)), 2, 7))

    def _amount(self, value: float, suffix: str = "") -> str:
        factor, unit = canvas.power_unit(value * 5)
        return f"{self._sign}{canvas.figure_text(value / factor)} {unit}{suffix}"

    def _lines(self, pairs: pd.Series, **style: Any) -> None:
        segments = self._sites[np.array(pairs.index.tolist(), dtype=int).reshape(-1, 2)]
        self._ax.add_collection(LineCollection(list(segments), capstyle="round", **style))

    def _markers(self, places: Array, **style: Any) -> None:
        self._ax.scatter(places[:, 0], places[:, 1], **style)

    def branches(self, table: pd.DataFrame, scale: float | None) -> Entries:
        """Existing corridors in grey, and over them the capacity shown."""
        entries: Entries = []
        existing = table[table["start"] > 0].groupby(["site0", "site1"])["start"].sum()
        if len(existing):
            self._lines(existing, color=FAINT, linewidth=self._width / 6, zorder=1)
            entries += [(Line2D([], [], color=FAINT), "existing branch")] if self._sign else []
        shown = table[table["size"] > frames.DUST].groupby(["technology", "site0", "site1"])["size"]
        if (sizes := shown.sum()).empty:
            return entries
        scale = scale or float(sizes.max())
        sample = canvas.round_below(scale)
        for name, part in sizes.groupby("technology"):
            color, widths = self._colors[name], self._width * part.to_numpy() / scale
            self._lines(part.droplevel(0), color=color, linewidth=widths, zorder=2, gid=name)
            handle = Line2D([], [], color=color, linewidth=self._width * sample / scale)
            entries.append((handle, f"{literal(name)}, {self._amount(sample)}"))
        return entries

    def others(self, ends: Array) -> Entries:
        """The connections that have no width in MW: further ports of links, and flows of CO2."""
        if not len(ends := ends[ends[:, 0] != ends[:, 1]]):
            return []
        style: dict[str, Any] = {
            "color": FAINT,
            "linestyle": "dotted",
            "linewidth": self._width / 5,
        }
        self._ax.add_collection(
            LineCollection(list(self._sites[ends]), zorder=1, gid="ports", **style)
        )
        return [(Line2D([], [], **style), "further port, or CO2")]

    def pies(self, table: pd.DataFrame, scale: float | None) -> tuple[Entries, Array]:
        """A dot at each site, and a pie of its technologies. Also returns the radii in points."""
        radius = np.full(len(self._sites), self._width * (0.65 if len(self._sites) < 16 else 0.3))
        dot = {"facecolor": "white", "edgecolor": "#555555", "linewidth": self._width / 8}
        self._markers(self._sites, s=4 * radius**2, zorder=3, **dot)
        shown = table[table["size"] > frames.DUST]
        if shown.empty:
            return [], radius
        place = placement.crowds(self._sites)[shown["site0"]]
        sizes = shown.groupby([place, "technology"])["size"].sum().unstack(fill_value=0.0)
        sizes = canvas.lumped(sizes[sorted(sizes.columns, key=rank)])
        totals = sizes.sum(axis=1).sort_values(ascending=False)  # small pies go on top
        scale = scale or max(totals.max(), totals.sum() * (self._diameter / _ALL_PIES) ** 2)
        colors = to_rgba_array([self._colors.get(name, REST) for name in sizes.columns])
        parts = sizes.loc[totals.index].to_numpy()
        turns = 360 * parts.cumsum(axis=1) / parts.sum(axis=1, keepdims=True)
        row, column = np.nonzero(parts)
        starts = np.pad(turns, ((0, 0), (1, 0)))[row, column]
        radii = self._diameter / 2 * np.sqrt(totals.to_numpy() / scale)
        wedges = PathCollection(
            [Path.wedge(90 + a, 90 + b) for a, b in zip(starts, turns[row, column], strict=True)],
            sizes=radii[row] ** 2,
            offsets=self._sites[totals.index[row]],
            offset_transform=self._ax.transData,
            transform=IdentityTransform(),
            facecolors=colors[column],
            linewidths=0,
            zorder=4,
            gid="pies",
        )
        self._ax.add_collection(wedges, autolim=False)
        radius[totals.index] = np.maximum(radius[totals.index], radii)
        entries: Entries = [
            (Patch(color=color), literal(name)) for name, color in zip(sizes, colors, strict=True)
        ]
        # The sample must fit in one row of the legend.
        sample = canvas.round_below(scale * min((14 / self._diameter) ** 2, 1))
        diameter = self._diameter * np.sqrt(sample / scale)
        return [*entries, (_marker("o", diameter, INK), self._amount(sample))], radius

    def stores(self, table: pd.DataFrame) -> Entries:
        """Squares, since MWh cannot share a pie with MW."""
        sizes = table[table["size"] > frames.DUST].groupby(["technology", "site0"])["size"].sum()
        entries: Entries = []
        for name, part in sizes.groupby("technology"):
            largest, color = float(sizes.max()), self._colors[name]
            side = self._diameter * 0.8
            self._markers(
                self._sites[part.index.get_level_values(1)],
                s=side**2 * part.to_numpy() / largest,
                marker="s",
                facecolor="none",
                edgecolor=color,
                zorder=5,
            )
            sample = canvas.round_below(largest * min((12 / side) ** 2, 1))
            handle = _marker("s", side * np.sqrt(sample / largest), color)
            entries.append((handle, f"{literal(name)}, {self._amount(sample, 'h')}"))
        return entries

    def retirements(self, table: pd.DataFrame) -> Entries:
        """A cross on each site or corridor that loses capacity."""
        ends = table.loc[table["size"] < -frames.DUST, ["site0", "site1"]].to_numpy()
        if not len(ends):
            return []
        places = self._sites[ends].mean(axis=1)
        self._markers(places, s=self._diameter, marker="x", color=_RETIRED, zorder=5)
        return [(_marker("x", 5, _RETIRED), "capacity retired")]


def _marker(shape: str, size: float, color: Any) -> Line2D:
    return Line2D(
        [], [], linestyle="", marker=shape, markersize=size, color=color, fillstyle="none"
    )
