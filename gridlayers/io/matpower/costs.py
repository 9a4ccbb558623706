"""Rows of gencost and dclinecost as the cost attributes of generators and links."""

from typing import NamedTuple

import numpy as np

from gridlayers.errors import GridError
from gridlayers.grid.table import Array
from gridlayers.io.matpower.columns import COST, COST_MODELS
from gridlayers.io.matpower.matrix import Matrix
from gridlayers.io.noise import DENT, NOISE


class _Curve(NamedTuple):
    """``fixed + marginal * p + quadratic * p**2 + sum(steps * max(p - breaks, 0))``, in $/h."""

    fixed: float = 0.0
    marginal: float = 0.0
    quadratic: float = 0.0
    breaks: Array = np.zeros(0)
    steps: Array = np.zeros(0)


def cost_columns(costs: Matrix, active: Array) -> dict[str, Array]:
    """The costs in the first ``len(active)`` rows, by attribute name.

    MATPOWER never looks at a row that is out of service, so one that makes no sense costs nothing.
    """
    if not costs.has("COST") and len(active):
        raise GridError(f"{costs.name} needs at least {COST['COST']} columns")
    curves = []
    for row, in_service in enumerate(active):
        try:
            curves.append(_curve(costs.values[row]))
        except GridError as error:
            if in_service:
                raise costs.error(row, str(error)) from None
            curves.append(_Curve())
    width = max((len(curve.steps) for curve in curves), default=0)
    breaks, steps = np.zeros((2, len(curves), width))
    for row, curve in enumerate(curves):
        breaks[row, : len(curve.breaks)], steps[row, : len(curve.steps)] = curve.breaks, curve.steps
    return {
        "fixed_cost": np.array([curve.fixed for curve in curves]),
        "marginal_cost": np.array([curve.marginal for curve in curves]),
        "quadratic_cost": np.array([curve.quadratic for curve in curves]),
        "cost_breaks": breaks,
        "cost_steps": steps,
    }


def _curve(row: Array) -> _Curve:
    model, count, data = row[COST["MODEL"] - 1], row[COST["NCOST"] - 1], row[COST["COST"] - 1 :]
    if model not in COST_MODELS.values():
        raise GridError(f"MODEL is {model:g}; it must be 1 (piecewise linear) or 2 (polynomial)")
    piecewise = model == COST_MODELS["PW_LINEAR"]
    needed = 2 * count if piecewise else count
    if not 0 <= needed <= len(data) or count != int(count):
        raise GridError(f"NCOST is {count:g}, which does not fit the {len(data)} numbers after it")
    data = data[: int(needed)]
    if not np.isfinite(data).all():
        raise GridError("a cost is NaN or infinite")
    return _piecewise(data[::2], data[1::2]) if piecewise else _polynomial(data[::-1])


def _polynomial(coefficients: Array) -> _Curve:
    if coefficients[3:].any():
        raise GridError("the cost is cubic or higher, which a DC OPF cannot have; fit a quadratic")
    curve = _Curve(*coefficients[:3])
    # Over 1,000 MW such a term bends the cost by no more than noise.
    if curve.quadratic < -NOISE * max(abs(curve.marginal), 1) / 1000:
        raise GridError(
            f"the quadratic cost is {curve.quadratic:g}, so the cost is not convex; set it to 0"
        )
    return curve._replace(quadratic=max(curve.quadratic, 0.0))


def _piecewise(power: Array, cost: Array) -> _Curve:
    """The maximum of the segments' lines, as in makeAy: the end segments run on for ever."""
    if len(power) < 2 or (np.diff(power) <= 0).any():
        raise GridError("a piecewise-linear cost needs two or more points, in rising order of MW")
    slope = np.diff(cost) / np.diff(power)
    intercept = cost[:-1] - slope * power[:-1]
    kept = _upper_envelope(slope, intercept)
    slope, intercept = slope[kept], intercept[kept]
    breaks = -np.diff(intercept) / np.diff(slope)
    line = np.searchsorted(breaks, power)
    if (slope[line] * power + intercept[line] - cost).max() > DENT * np.abs(cost).max():
        given = np.diff(cost) / np.diff(power)
        at = np.diff(given).argmin()
        raise GridError(
            f"the piecewise-linear cost is not convex: at {power[at + 1]:g} MW its slope falls "
            f"from {given[at]:g} to {given[at + 1]:g}; remove that point"
        )
    return _Curve(intercept[0], slope[0], 0.0, breaks, np.diff(slope))


def _upper_envelope(slope: Array, intercept: Array) -> list[int]:
    """The lines that are highest somewhere, by rising slope."""

    def crossing(first: int, second: int) -> float:
        return (intercept[first] - intercept[second]) / (slope[second] - slope[first])

    kept: list[int] = []
    for line in np.lexsort((intercept, slope)):
        # Slopes that differ only by round-off would cross at an arbitrary place.
        if kept and slope[line] - slope[kept[-1]] <= 1e-12 * abs(slope[line]):
            if intercept[line] <= intercept[kept[-1]]:
                continue
            kept.pop()
        while len(kept) > 1 and crossing(kept[-1], line) <= crossing(kept[-2], kept[-1]):
            kept.pop()
        kept.append(line)
    return kept
