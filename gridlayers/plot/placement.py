"""Where buses are drawn."""

import numpy as np
from matplotlib.axes import Axes
from scipy.sparse import coo_array, csr_array
from scipy.sparse.csgraph import shortest_path
from scipy.spatial import KDTree

from gridlayers.grid.grid import Grid
from gridlayers.grid.sectors import joined_buses
from gridlayers.grid.table import Array
from gridlayers.plot.canvas import INK, literal

_PIVOTS = 50
# The finer layout needs the distance between every two buses.
_MOST_REFINED = 1200
_MOST_NAMED = 15


def positions(grid: Grid) -> Array:
    """``[buses, 2]``: the grid's own where most buses have one, and otherwise a layout."""
    xy = np.column_stack([grid.buses.x, grid.buses.y])
    known = np.isfinite(xy).all(axis=1)
    # PyPSA puts a bus without a position at the origin.
    origin = (xy == 0).all(axis=1)
    others = xy[known & ~origin]
    if len(others) < 3:
        known &= origin.sum() < 2 or ~origin
    elif np.abs(others).min(axis=0).max() > np.ptp(others, axis=0).max():
        known &= ~origin
    if known.mean() < 0.5 or not np.ptp(xy[known], axis=0).any():
        return _layout(_graph(grid))
    return xy if known.all() else _completed(_graph(grid), xy, known)


def _graph(grid: Grid) -> csr_array:
    ends = joined_buses(grid)
    graph = coo_array((np.ones(len(ends[0])), ends), shape=(len(grid.buses),) * 2).tocsr()
    return graph + graph.T


def _completed(graph: csr_array, xy: Array, known: Array) -> Array:
    """Put each unplaced bus amid its placed neighbours, or below the map if it has none."""
    xy, known = np.where(known[:, None], xy, 0.0), known.copy()
    while (reached := ~known & ((neighbours := graph @ known) > 0)).any():
        xy[reached] = (graph @ xy)[reached] / neighbours[reached, None]
        known |= reached
    low, span = xy[known].min(axis=0), np.ptp(xy[known], axis=0).max()
    xy[~known, 0] = low[0] + np.linspace(0, span, (~known).sum())
    xy[~known, 1] = low[1] - span / 10
    return xy


def _layout(graph: csr_array) -> Array:
    """Positions whose distances resemble the number of branches between buses.

    Scaling against a few pivot buses gives the outline, and stress majorisation the detail.
    """
    count, rng = graph.shape[0], np.random.default_rng(0)
    pivots = rng.permutation(count)[:_PIVOTS]
    squares = _hops(graph, pivots).T ** 2
    centred = squares - squares.mean(axis=0) - squares.mean(axis=1, keepdims=True) + squares.mean()
    left, sizes, _ = np.linalg.svd(centred, full_matrices=False)
    xy = np.pad(left * np.sqrt(sizes), ((0, 0), (0, 1)))[:, :2]
    xy *= np.sqrt(squares.max()) / (np.ptp(xy) or 1.0)
    xy += rng.normal(scale=0.1, size=xy.shape)  # parts buses that have the same neighbours
    if 1 < count <= _MOST_REFINED:
        hops = _hops(graph, np.arange(count))
        weight = np.divide(1, hops**2, out=np.zeros_like(hops), where=hops > 0)
        point, pull = xy @ [1, 1j], weight * hops
        for _ in range(60):
            away = point[:, None] - point
            push = (pull * away / (np.abs(away) + 1e-12)).sum(axis=1)
            point = 0.1 * point + 0.9 * (weight @ point + push) / weight.sum(axis=1)
        xy = np.column_stack([point.real, point.imag])
    return xy - xy.mean(axis=0)


def _hops(graph: csr_array, sources: Array) -> Array:
    hops = shortest_path(graph, method="D", unweighted=True, indices=sources)
    return np.where(np.isfinite(hops), hops, hops[np.isfinite(hops)].max() / 2 + 2)


def crowds(xy: Array) -> Array:
    """For each point, the one that stands for it and for those too near to be told from it."""
    reach = 0.12 * np.ptp(xy, axis=0).max() / np.sqrt(len(xy))
    leader = np.full(len(xy), -1)
    for point, near in enumerate(KDTree(xy).query_ball_point(xy, reach)):
        if leader[point] < 0:
            leader[near] = np.where(leader[near] < 0, point, leader[near])
    return leader


def frame(ax: Axes, xy: Array) -> None:
    """Show all of ``xy`` undistorted, and without axes: a grid does not say what units it has."""
    low, high = xy.min(axis=0), xy.max(axis=0)
    span = (high - low).max() or 1.0
    margin = np.maximum(
        (0.15 if len(xy) <= _MOST_NAMED else 0.07) * span, (0.5 * span - (high - low)) / 2
    )
    ax.set(xlim=(low[0] - margin[0], high[0] + margin[0]))
    ax.set(ylim=(low[1] - margin[1], high[1] + margin[1]))
    degrees = np.abs(xy[:, 0]).max() <= 360 and np.abs(xy[:, 1]).max() < 80
    ax.set_aspect(1 / np.cos(np.radians((low[1] + high[1]) / 2)) if degrees else 1.0)
    ax.set_axis_off()


def name_buses(ax: Axes, grid: Grid, xy: Array, radius: Array) -> None:
    """On a small grid, name each bus just beyond its marker of ``radius`` points."""
    if len(xy) > _MOST_NAMED:
        return
    span, named = np.ptp(xy, axis=0).max() or 1.0, np.empty((0, 2))
    for name, place, reach in zip(grid.buses.name, xy, radius, strict=True):
        if (np.abs(named - place) < np.array([0.022 * len(name), 0.05]) * span).all(axis=1).any():
            continue  # it would cover another name
        named = np.vstack([named, place])
        above = place[1] >= xy[:, 1].mean()
        ax.annotate(
            literal(name),
            tuple(place),
            xytext=(0, (reach + 3) * (1 if above else -1)),
            textcoords="offset points",
            ha="center",
            va="bottom" if above else "top",
            color=INK,
            fontsize="small",
            bbox={"facecolor": "white", "edgecolor": "none", "alpha": 0.8, "pad": 0.5},
            zorder=6,
        )
