"""The dispatch stack."""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from gridlayers.grid.table import Array
from gridlayers.layer.dispatch import Dispatch
from gridlayers.plot import canvas, frames
from gridlayers.plot.canvas import INK, literal
from gridlayers.plot.palettes import REST, Colors, palette, rank, technologies

_UNSERVED = {"facecolor": "white", "edgecolor": "#d7191c", "hatch": "/////", "linewidth": 0}
_MOST_TICKS = 6


def dispatch(
    dispatch: Dispatch,
    *,
    items: frames.Items = None,
    bus_carrier: str | Iterable[str] | None = None,
    colors: Colors = None,
    ax: Axes | None = None,
) -> Axes:
    """Stack supply by technology under the load, with charging and other use below zero.

    Args:
        dispatch: A result of the layer.
        items: Positions in the batch, drawn one after another; by default all that were solved.
        bus_carrier: The buses whose balance is drawn; by default the electric ones. Links to
            other buses count as supply or use.
        colors: Colours by carrier, in place of the defaults.
        ax: The axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Example:
        >>> import gridlayers as gl
        >>> grid = gl.cases.synthetic(buses=5, days=1)
        >>> day = gl.DispatchLayer(grid, 24)(gl.ScenarioDataset(grid, 24).batch())
        >>> gl.plot.dispatch(day).figure.savefig("dispatch.png")
    """
    chosen, grid = frames.Selection(dispatch, items), dispatch.grid
    inside = frames.buses(grid, bus_carrier)
    loads = inside[grid.buses.index(grid.loads.bus)] & grid.loads.active
    load, shed = (chosen.flat(t) @ loads for t in (dispatch.inputs["demand"], dispatch.shed))
    supply = _supply(dispatch, chosen, inside)
    largest = max(np.abs(load).max(), supply.clip(lower=0).sum(axis=1).max())
    supply = canvas.lumped(supply.loc[:, supply.abs().max() > 1e-5 * largest])
    factor, unit = canvas.power_unit(largest)
    quantity = f"Power ({unit})"
    if frames.counts_tonnes(grid, inside):
        factor, quantity = 1.0, "CO2 (t/h)"

    ax, shades = canvas.prepared(ax, f"{literal(grid.name)}: dispatch"), palette(grid, colors)
    layers = [
        (literal(name), power.to_numpy(), {"facecolor": shades.get(name, REST), "linewidth": 0})
        for name, power in supply.items()
    ]
    if shed.max() > 1e-5 * largest:
        layers.append(("unserved", shed, _UNSERVED))
    edges, levels = np.arange(len(load) + 1), np.zeros((2, len(load)))
    entries: list[tuple[Artist, str]] = []
    for label, power, style in layers:
        for level, part in zip(levels, (power.clip(min=0), power.clip(max=0)), strict=True):
            if part.any():
                low, high = level.copy(), level + part / factor
                ax.stairs(high, edges, baseline=low, fill=True, label=label, **style)
                level[:] = high
        entries.append((Patch(**style), label))
    width = 1.5 if len(load) <= 200 else 0.7
    line = ax.stairs(load / factor, edges, baseline=None, color=INK, linewidth=width, label="load")
    ax.axhline(0, color=INK, linewidth=0.5)
    top = max(levels.max(), load.max() / factor) or 1.0
    bottom = min(levels.min(), load.min() / factor)
    ax.set(xlim=(0, len(load)), ylim=(1.1 * bottom, 1.04 * top), ylabel=quantity)
    ax.yaxis.set_major_formatter(canvas.thousands())
    _time_axis(ax, chosen)
    canvas.side_legend(ax, [(line, "load"), *reversed(entries)])
    return ax


def _supply(dispatch: Dispatch, chosen: frames.Selection, inside: Array) -> pd.DataFrame:
    """MW that each technology feeds into the buses in each period, less what it draws."""
    grid, supply = dispatch.grid, dict[str, Array]()

    def at(buses: Array) -> Array:
        return inside[grid.buses.index(buses)].astype(float)

    def attribute(key: str) -> Array:
        if key not in dispatch.inputs:  # in an older pickle
            return np.atleast_2d(grid.series[key].values)
        return chosen.flat(dispatch.inputs[key])

    for kind, power, share in (
        ("generators", dispatch.generation, at(grid.generators.bus)),
        ("links", dispatch.link_flow, frames.link_feed(grid, inside, attribute)),
        ("storage_units", dispatch.storage_power, at(grid.storage_units.bus)),
        ("stores", dispatch.store_power, at(grid.stores.bus)),
    ):
        fed, names = chosen.flat(power) * share, technologies(grid, kind)
        for name in sorted(np.unique(names).tolist(), key=rank):
            supply[name] = supply.get(name, 0.0) + fed[:, names == name].sum(axis=1)
    return pd.DataFrame(supply, index=range(len(chosen.rows) * chosen.periods))


def _time_axis(ax: Axes, chosen: frames.Selection) -> None:
    """Label a few periods with their snapshots, and mark where a new scenario begins."""
    periods, count = chosen.periods, len(chosen.rows) * chosen.periods
    if periods > 1 and len(chosen.rows) <= 32:
        for edge in range(periods, count, periods):
            ax.axvline(edge, color="white", linewidth=0.8)
    step = -(-count // _MOST_TICKS)
    if len(chosen.rows) > 2 or step > periods:
        step = -(-step // periods) * periods
    ticks = np.arange(0, count, step)
    if chosen.snapshots is None:
        ax.set_xticks(ticks + 0.5, map(str, ticks))
        ax.set_xlabel("Period")
        return
    names = [chosen.snapshots[tick] for tick in ticks]
    # An outcome or an investment period may come before the date.
    times = [re.fullmatch(r"(.* |)(\d{4}-\d\d-\d\d)[ T](\d\d:\d\d)(:00)?", name) for name in names]
    dates = [time.groups() for time in times if time]
    if len(dates) < len(names):
        ax.set_xticks(ticks + 0.5, map(literal, names), fontsize="small")
        if max(map(len, names)) > 10:
            ax.tick_params("x", labelrotation=45)
        ax.set_xlabel("Snapshot")
        return
    days = [f"{day}\n{literal(part)}".strip() for part, day, *_ in dates]
    labels = [
        clock + ("" if position and day == days[position - 1] else f"\n{day}")
        for position, (day, (_, _, clock, _)) in enumerate(zip(days, dates, strict=True))
    ]
    ax.set_xticks(ticks, labels, fontsize="small")
    ax.set_xlabel("Time")
