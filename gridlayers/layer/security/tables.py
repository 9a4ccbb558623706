"""What a dispatch's outages would do, and what guarding against them costs, as tables."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from gridlayers.errors import GridError
from gridlayers.grid.components import LEAST_LIMIT
from gridlayers.grid.table import Array
from gridlayers.io.tables import snapshot_index
from gridlayers.layer.attributes import attributes
from gridlayers.layer.dispatch import Dispatch
from gridlayers.layer.security.factors import Wiring
from gridlayers.layer.security.screening import (
    emergency_rating,
    worst_outages,
)
from gridlayers.layer.security.tensors import lost_share

# What these tables read of a dispatch's inputs.
INPUTS = (
    *("line_susceptance", "line_reference_capacity", "line_active", "line_availability"),
    *("line_emergency_rating", "line_outage_size", "period_weight"),
)
# A shadow price below this share of the highest price is the solver's noise.
_NOISE = 1e-6


def check_outages(dispatch: Dispatch, outages: str | Iterable[Any] | None = None) -> pd.DataFrame:
    """Each line's worst loading after any one outage, with the dispatch left as it is.

    Args:
        dispatch: Of any grid, secure or not. Unsolved scenarios are skipped.
        outages: The names of the lines to lose in turn, or a mask such as
            ``grid.lines.contingency``; by default every line.

    Returns:
        A row for each line. ``loading`` is its ``flow`` (MW) over its emergency ``limit`` (MW), so
        above 1 is an overload. ``outage``, ``scenario`` and ``snapshot`` say when that happens;
        they are missing for a line with no limit or no flow. ``splits`` marks the lines whose own
        outage was left out, because it would split the grid.

    Example:
        >>> import gridlayers as gl
        >>> grid = gl.Grid(
        ...     ["hill", "town"],
        ...     generators=gl.Generators("wind", bus="hill", capacity=200),
        ...     loads=gl.Loads("homes", bus="town", demand=150),
        ...     lines=gl.Lines(["a", "b"], bus0="hill", bus1="town", capacity=100, susceptance=1e3),
        ... )
        >>> table = gl.check_outages(gl.DispatchLayer(grid)({}))
        >>> table.loc["a", "outage"], round(float(table.loc["a", "loading"]), 3)
        ('b', 1.5)
    """
    inputs, lines = _inputs(dispatch), dispatch.grid.lines
    if not len(lines):
        raise GridError("the grid has no lines, so there is no outage to check")
    if not dispatch.solved.any():
        raise GridError("no scenario of the dispatch was solved, so there is nothing to check")
    listed = np.zeros(len(lines))
    listed[_rows(dispatch, outages)] = 1.0
    wiring, active = Wiring(dispatch.grid), inputs["line_active"].numpy()
    capacity, reference = inputs["capacity"].numpy(), inputs["line_reference_capacity"].numpy()
    size = np.where(np.isinf(reference), 1.0, np.nan_to_num(capacity, posinf=0.0) / reference)
    nominal = np.where(wiring.stiffness > 0, wiring.stiffness, inputs["line_susceptance"].numpy())
    susceptance = nominal * size * active
    share = lost_share(
        torch.from_numpy(listed * active), inputs["line_outage_size"], inputs["capacity"]
    ).numpy()
    limit = np.where(susceptance != 0, _limit(inputs).clip(LEAST_LIMIT), np.inf)
    flow = _batched(dispatch, dispatch.flow).numpy()
    worst = worst_outages(wiring, susceptance, share, flow, limit, least=0.0)

    found, each = worst.outage >= 0, np.arange(len(lines))
    limits = np.broadcast_to(limit, flow.shape)[(*np.divmod(worst.row, flow.shape[1]), each)]
    table = _when(dispatch).iloc[worst.row].set_axis(pd.Index(lines.name, name="line"))
    table.insert(0, "outage", np.array(lines.name)[worst.outage])
    table = table.astype(object).where(np.broadcast_to(found[:, None], table.shape), None)
    table.insert(0, "limit", limits)
    table.insert(
        0, "flow", np.where(np.isinf(limits), np.nan, worst.loading * np.nan_to_num(limits))
    )
    table.insert(0, "loading", worst.loading)
    return table.assign(splits=worst.splits)


def overloaded(check: pd.DataFrame) -> Array:
    """Which lines of :func:`check_outages` pass their limit by more than single precision can."""
    return check["loading"].to_numpy() > 1 + 1e-5


def binding_outages(dispatch: Dispatch) -> pd.DataFrame:
    """The pairs of an outage and a line whose limit makes a secure dispatch dearer.

    Args:
        dispatch: Of a grid in which some lines have ``contingency=True``.

    Returns:
        A row for each pair and snapshot: its ``scenario``, ``snapshot``, ``outage`` and ``line``,
        the line's emergency ``limit`` (MW), the ``direction`` in which it would be overloaded (1
        from ``bus0`` to ``bus1``, else -1) and the ``shadow_price``: the $/MWh saved by one more
        MW of that limit. Pairs that bind alike, as twin circuits do, share one price.

    Example:
        >>> import gridlayers as gl
        >>> grid = gl.Grid(
        ...     ["hill", "town"],
        ...     generators=gl.Generators(
        ...         ["wind", "gas"], bus=["hill", "town"], capacity=200, marginal_cost=[0, 40]
        ...     ),
        ...     loads=gl.Loads("homes", bus="town", demand=150),
        ...     lines=gl.Lines(["a", "b"], bus0="hill", bus1="town", capacity=100, susceptance=1e3),
        ... ).update("lines", "a", contingency=True)
        >>> table = gl.binding_outages(gl.DispatchLayer(grid)({}))
        >>> table[["outage", "line", "shadow_price"]].round(2).values.tolist()
        [['a', 'b', 40.0]]
    """
    inputs = _inputs(dispatch)
    if dispatch.outage_pairs is None:
        raise GridError(
            "the dispatch has no outages to survive; use grid.update('lines', contingency=True)"
        )
    outage, line = dispatch.outage_pairs.numpy(force=True).T
    hours, shape = inputs["period_weight"].numpy(), _batched(dispatch, dispatch.flow).shape
    price = np.zeros((*shape[:2], 0))
    if len(line):
        high, low = (_batched(dispatch, dispatch.duals[f"outage_flow_{s}"]) for s in ("max", "min"))
        price = (high - low).numpy() * hours.mean(axis=1, keepdims=True) / hours
    highest = _batched(dispatch, dispatch.price).abs().amax(dim=(1, 2), keepdim=True).numpy()
    item, period, pair = np.nonzero(np.abs(price) > _NOISE * np.maximum(highest, 1.0))
    limit = np.broadcast_to(_limit(inputs), shape)
    names, price = np.array(dispatch.grid.lines.name, dtype=str), price[item, period, pair]
    table = _when(dispatch).iloc[item * shape[1] + period].reset_index(drop=True)
    return table.assign(
        outage=names[outage[pair]],
        line=names[line[pair]],
        limit=limit[item, period, line[pair]],
        direction=np.sign(price).astype(np.int64),
        shadow_price=np.abs(price),
    )


def _limit(inputs: dict[str, Tensor]) -> Array:
    capacity = inputs["capacity"]
    rating = emergency_rating(inputs, capacity.isinf())
    return (rating * capacity.where(rating.isfinite() & capacity.isfinite(), 1.0)).numpy()


def _rows(dispatch: Dispatch, outages: Any) -> Array | slice:
    if outages is None:
        return slice(None)
    lines, given = dispatch.grid.lines, [outages] if isinstance(outages, str) else outages
    if not isinstance(given, Iterable):
        raise GridError(f"outages is {outages!r}; give the names of lines, or a mask")
    if (mask := np.asarray(given := list(given))).dtype != bool:
        return lines.index(given)
    if mask.shape != (len(lines),):
        raise GridError(f"outages is a mask of {mask.size} lines, but the grid has {len(lines)}")
    return mask


def _batched(dispatch: Dispatch, tensor: Tensor) -> Tensor:
    return (tensor if dispatch.cost.ndim else tensor[None]).detach().cpu().double()


def _inputs(dispatch: Dispatch) -> dict[str, Tensor]:
    """:data:`INPUTS` and the lines' capacity, with axes of length one where they do not vary."""
    if not isinstance(dispatch, Dispatch):
        raise GridError(f"expected a Dispatch, not {type(dispatch).__name__}")
    found = {"capacity": torch.atleast_2d(dispatch.capacities["lines"].detach())[:, None]}
    for key in INPUTS:
        if key in dispatch.inputs:
            values = _batched(dispatch, dispatch.inputs[key])
        else:  # An older pickle of a dispatch holds only the series.
            values = torch.tensor(attributes(dispatch.grid)[key].values)[None, None]
        for axis in (0, 1):
            first = values.narrow(axis, 0, 1)
            same = torch.allclose(values, first, rtol=0, atol=0, equal_nan=True)
            values = first if same else values
        found[key] = values
    return {key: values.cpu().double() for key, values in found.items()}


def _when(dispatch: Dispatch) -> pd.DataFrame:
    """The scenario and snapshot of each period of the batch; numbers, if it had no scenarios."""
    numbers = None if dispatch.scenario is None else dispatch.scenario.reshape(-1).numpy(force=True)
    index = snapshot_index(dispatch.grid, dispatch.cost.numel(), dispatch.price.shape[-2], numbers)
    return index.to_frame(index=False, name=["scenario", "snapshot"])
