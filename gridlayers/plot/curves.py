"""The course of a descent, and the frontier between two objectives."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FixedLocator, MaxNLocator, NullLocator

from gridlayers.grid.table import Array
from gridlayers.planners.frontier import Frontier
from gridlayers.plot import canvas, frames
from gridlayers.plot.canvas import INK, literal
from gridlayers.problem.result import Plan


def convergence(
    plan: Plan, *, bound: Any = None, label: str | None = None, ax: Axes | None = None
) -> Axes:
    """Draw the objective at each step, the plan's exact objective, and the lower bound.

    With minibatches the curve is an estimate, and may pass below the bound. Call it again with
    the same axes to compare runs.

    Args:
        plan: A ``Plan``.
        bound: A ``Bound`` or $/h; by default the plan's own, if it has one.
        label: The curve's name in the legend.
        ax: The axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Example:
        >>> import gridlayers as gl
        >>> plan = gl.plan(gl.cases.garver(), gl.CostLoss(), steps=20)
        >>> gl.plot.convergence(plan).figure.savefig("convergence.png")
    """
    frames.expect(plan, Plan, "plan")
    floor = plan.lower_bound if bound is None else float(getattr(bound, "value", bound))
    ax = canvas.prepared(ax, f"{literal(plan.grid_name)}: convergence")
    history = np.where(np.isfinite(plan.history), plan.history, np.nan)
    [curve] = ax.plot(history, linewidth=1, label=label or "objective at each step")
    ax.plot(
        len(history),
        plan.objective,
        "o",
        color=curve.get_color(),
        markeredgecolor=INK,
        zorder=4,
        label=None if label else f"plan: {canvas.figure_text(plan.objective)} $/h",
    )
    if floor is not None and np.isfinite(floor):
        text = f"lower bound: {canvas.figure_text(floor)} $/h"
        if text not in ax.get_legend_handles_labels()[1]:
            ax.axhline(floor, color=INK, linestyle="--", linewidth=1, label=text, zorder=3)
    ax.set(xlabel="Step", ylabel="Objective ($/h)")
    ax.xaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5], integer=True, min_n_ticks=1))
    _value_axis(ax)
    entries = zip(*ax.get_legend_handles_labels(), strict=True)
    canvas.side_legend(ax, sorted(entries, key=lambda entry: entry[1].startswith("lower bound")))
    return ax


def _value_axis(ax: Axes) -> None:
    """Logarithmic if the first steps would otherwise flatten the rest."""
    values = np.concatenate([np.asarray(line.get_ydata(), dtype=float) for line in ax.lines])
    low, high = np.nanmin(values), np.nanmax(values)
    if low > 0 and high > 5 * low:
        ax.set_yscale("log")
        decades = 10.0 ** np.arange(np.floor(np.log10(low)), np.log10(high) + 1)
        ticks = np.outer(decades, (1, 2, 5) if high < 1e3 * low else (1,)).ravel()
        ax.yaxis.set_major_locator(FixedLocator(ticks.tolist()))
        ax.yaxis.set_minor_locator(NullLocator())
    ax.yaxis.set_major_formatter(canvas.thousands())


def frontier(frontier: Frontier, *, label: str | None = None, ax: Axes | None = None) -> Axes:
    """Draw the trade-off that ``gl.frontier`` found, each plan marked with its weight.

    Args:
        frontier: A ``Frontier``.
        label: The curve's name in the legend, for comparing frontiers on the same axes.
        ax: The axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Example:
        >>> import gridlayers as gl
        >>> frontier = gl.frontier(gl.cases.garver(), [0, 100], steps=20)
        >>> gl.plot.frontier(frontier).figure.savefig("frontier.png")
    """
    frames.expect(frontier, Frontier, "frontier")
    table = frontier.to_pandas()
    x, y = table["against"].to_numpy(), table["base"].to_numpy()
    emissions, cost = np.allclose(x, table["emissions"]), np.allclose(y, table["cost"])
    ax = canvas.prepared(ax, f"{literal(frontier.plans[0].grid_name)}: frontier")
    ax.plot(x, y, "o-", label=label)
    for row in _apart(x, y):
        weight = canvas.figure_text(frontier.weights[row])
        # Above and to the right of a frontier there is nothing to cover.
        ax.annotate(
            f"{weight} $/t" if emissions else f"weight {weight}",
            (x[row], y[row]),
            xytext=(5, 5),
            textcoords="offset points",
            fontsize="small",
        )
    ax.set_xlabel("Emissions (t/h)" if emissions else "Second loss (its own units)")
    ax.set_ylabel(f"Investment + {'dispatch cost' if cost else 'base loss'} ($/h)")
    ax.margins(0.14)
    ax.xaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5]))
    ax.xaxis.set_major_formatter(canvas.thousands())
    ax.yaxis.set_major_formatter(canvas.thousands())
    canvas.side_legend(ax, list(zip(*ax.get_legend_handles_labels(), strict=True)))
    return ax


def _apart(x: Array, y: Array) -> list[int]:
    """Points far enough from one another for each to have a label, the two ends first."""
    kept: list[int] = []
    for row in dict.fromkeys([0, len(x) - 1, *range(len(x))]):
        near = (np.abs(x[kept] - x[row]) <= 0.2 * np.ptp(x)) & (
            np.abs(y[kept] - y[row]) <= 0.07 * np.ptp(y)
        )
        if not near.any():
            kept.append(row)
    return kept
