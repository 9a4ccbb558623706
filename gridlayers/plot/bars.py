"""Capacity by technology, before and after a plan."""

from functools import partial

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from gridlayers.grid.grid import Grid
from gridlayers.grid.table import Array
from gridlayers.plot import canvas, frames
from gridlayers.plot.canvas import figure_text, literal
from gridlayers.plot.palettes import REST, Colors, palette, rank

_KINDS = {
    "generators": "",
    "storage_units": "storage",
    "links": "links",
    "lines": "lines",
    "stores": "stores",
}
_MOST_ROWS = 24
_PALE = 0.4


def capacity(
    grid: Grid, plan: frames.Built = None, *, colors: Colors = None, ax: Axes | None = None
) -> Axes:
    """Draw each technology's capacity before and after a plan, or as it is without one.

    Stores are read on a second scale, in energy. Lines that would dwarf the rest are drawn
    shorter, and say so. Assets without a limit, or sized in tonnes of CO2, are left out.

    Args:
        grid: The grid that the plan is for.
        plan: A ``Plan``, a ``Capacities`` module, or ``{kind: MW}``.
        colors: Colours by carrier, in place of the defaults.
        ax: The axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Example:
        >>> import gridlayers as gl
        >>> gl.plot.capacity(gl.cases.synthetic()).figure.savefig("capacity.png")
    """
    rows, shades = _rows(frames.assets(grid, plan)), palette(grid, colors)
    ax = canvas.prepared(ax, f"{literal(grid.name)}: capacity by technology")
    stored, shrink = rows["unit"] == "MWh", _shrink(rows)
    longest = rows[["start", "planned"]].max(axis=1) / shrink
    most_power, most_energy = (np.max(longest[m].to_numpy(), initial=0) for m in (~stored, stored))
    power, energy = canvas.power_unit(most_power), canvas.power_unit(most_energy)
    reach = most_power / power[0] or 1.0
    sizes = rows[["start", "planned"]].div(np.where(stored, energy[0], power[0]), axis=0)
    stretch = reach / (most_energy / energy[0] or 1.0)
    lengths = sizes.mul(np.where(stored, stretch, 1 / shrink), axis=0)

    y, color = np.arange(len(rows)), [shades.get(name, REST) for name in rows["technology"]]
    if plan is None:
        ax.barh(y, lengths["start"], 0.7, color=color)
    else:
        ax.barh(y - 0.2, lengths["start"], 0.38, color=color, alpha=_PALE)
        ax.barh(y + 0.2, lengths["planned"], 0.38, color=color)
        pale, solid = (Patch(facecolor="#555555", alpha=alpha) for alpha in (_PALE, 1))
        canvas.side_legend(ax, [(pale, "before"), (solid, "after")])
    for row, (before, after) in enumerate(sizes.to_numpy()):
        text = " → ".join(dict.fromkeys(map(figure_text, (before, after))))
        text += f" {energy[1]}h" if stored.iloc[row] else ""
        ax.annotate(
            text + (f" (bar ÷ {shrink[row]:g})" if shrink[row] > 1 else ""),
            (lengths.iloc[row].max(), row),
            xytext=(4, 0),
            textcoords="offset points",
            va="center",
            fontsize="small",
        )
    ax.set_yticks(y, list(rows["label"]), fontsize="small" if len(rows) > 14 else None)
    ax.set(xlabel=f"Capacity ({power[1]})", xlim=(0, 1.35 * reach))
    ax.set_ylim(max(len(rows), 1) - 0.4, -0.6)
    ax.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5]))
    ax.xaxis.set_major_formatter(canvas.thousands())
    if stored.any():
        scales = partial(np.multiply, 1 / stretch), partial(np.multiply, stretch)
        top = ax.secondary_xaxis("top", functions=scales)
        top.set_xlabel(f"Capacity of stores ({energy[1]}h)")
    return ax


def _shrink(rows: pd.DataFrame) -> Array:
    """What to divide each bar by. All lines together can be so long as to flatten the rest."""
    lines, longest = rows["kind"] == "lines", rows[["start", "planned"]].max(axis=1)
    ratio = longest[lines].max() / longest[~lines & (rows["unit"] == "MW")].max()
    return np.where(lines, 10 ** np.ceil(np.log10(ratio / 2)) if ratio > 3 else 1.0, 1.0)


def _rows(table: pd.DataFrame) -> pd.DataFrame:
    """A row per kind and technology that has any capacity, the smallest of too many as one."""
    table = table[np.isfinite(table["start"]) & np.isfinite(table["planned"])]
    table = table[table["unit"].isin(["MW", "MWh"])]
    rows = table.groupby(["kind", "technology", "unit"])[["start", "planned"]].sum().reset_index()
    rows = rows.assign(
        size=rows[["start", "planned"]].max(axis=1), order=rows["technology"].map(rank)
    )
    rows = rows[rows["size"] > frames.DUST]
    rows["label"] = [
        literal(name) + (f" ({_KINDS[kind]})" if _KINDS[kind] not in name else "")
        for kind, name in zip(rows["kind"], rows["technology"], strict=True)
    ]
    rows["place"] = rows["kind"].map(list(_KINDS).index)
    rows = rows.sort_values(["place", "order"])
    if len(rows) <= _MOST_ROWS:
        return rows
    small = rows.nsmallest(len(rows) - _MOST_ROWS + 2, "size")
    rest = small.groupby("unit").agg({"start": "sum", "planned": "sum", "size": "count"})
    rest = rest.reset_index().assign(technology="", label=[f"{n} others" for n in rest["size"]])
    return pd.concat([rows.drop(small.index), rest], ignore_index=True)
