"""Results as labelled pandas tables, and CSV files that are safe to open in a spreadsheet."""

import csv
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from gridlayers.errors import GridError
from gridlayers.grid.grid import Grid
from gridlayers.grid.kinds import RESULTS
from gridlayers.grid.sectors import units
from gridlayers.grid.table import Array, Table

_FORMULA_STARTS = ("=", "+", "-", "@")


def dispatch_tables(
    grid: Grid, arrays: Mapping[str, Array], scenario: Array | None
) -> dict[str, pd.DataFrame]:
    """Label the results of a batch.

    Args:
        arrays: Each ``[B, T, n]`` result becomes a table with a column per component and a row
            per scenario and snapshot. The ``[B]`` ones become the columns of ``"scenarios"``.
        scenario: ``[B]``, each scenario's number in the grid. Without it the snapshots are
            unknown, so rows are numbered by position in the batch and by period.
    """
    tables, totals = {}, {}
    for key, array in arrays.items():
        values = np.array(array)
        if key in RESULTS:
            tables[key] = _by_snapshot(grid, key, values, scenario)
        elif values.ndim == 1:
            totals[key] = values
        else:
            raise GridError(f"{key} has shape {list(values.shape)}; expected one value a scenario")
    if totals:
        index = None if scenario is None else np.asarray(scenario)
        tables["scenarios"] = pd.DataFrame(totals, index=index).rename_axis("scenario")
    return tables


def _by_snapshot(grid: Grid, key: str, values: Array, scenario: Array | None) -> pd.DataFrame:
    table: Table = getattr(grid, RESULTS[key])
    if values.ndim != 3 or values.shape[2] != len(table):
        raise GridError(
            f"{key} has shape {list(values.shape)}; expected [scenarios, periods, {len(table)}]"
        )
    count, periods, _ = values.shape
    return pd.DataFrame(
        values.reshape(count * periods, len(table)),
        index=snapshot_index(grid, count, periods, scenario),
        columns=pd.Index(table.name, name=table.noun.replace(" ", "_"), dtype=str),
    )


def snapshot_index(grid: Grid, count: int, periods: int, scenario: Array | None) -> pd.MultiIndex:
    """The scenario and snapshot of each period of a batch."""
    if scenario is None:
        levels = [range(count), range(periods)]
        return pd.MultiIndex.from_product(levels, names=["scenario", "period"])
    numbers = np.asarray(scenario)
    windows = len(grid.snapshots) // periods
    if numbers.shape != (count,) or ((numbers < 0) | (numbers >= windows)).any():
        raise GridError(f"scenario must be {count} numbers from 0 to {windows - 1}")
    snapshots = (numbers[:, None] * periods + np.arange(periods)).ravel()
    return pd.MultiIndex.from_arrays(
        [numbers.repeat(periods), [grid.snapshots.name[row] for row in snapshots]],
        names=["scenario", "snapshot"],
    )


def capacity_table(grid: Grid, capacities: Mapping[str, Any]) -> pd.DataFrame:
    """One row per asset: kind, name, carrier, unit, start, planned, added and investment ($/h).

    ``capacities`` maps kinds to ``[n]`` arrays or tensors. A kind left out stays at its start.
    """
    if unknown := capacities.keys() - grid.assets.keys():
        raise GridError(f"{min(unknown)!r} is not a kind of asset; use {', '.join(grid.assets)}")
    parts = []
    for kind, assets in grid.assets.items():
        start = assets.start
        given = capacities.get(kind, start)
        planned = np.array(given.tolist() if hasattr(given, "tolist") else given, dtype=float)
        if planned.shape != start.shape:
            raise GridError(
                f"the capacities of {kind} have shape {list(planned.shape)}; "
                f"expected [{len(assets)}]"
            )
        # An unlimited asset that stays unlimited adds nothing, rather than inf - inf.
        added = np.subtract(planned, start, out=np.zeros(len(start)), where=planned != start)
        parts.append(
            {
                "kind": np.full(len(assets), kind),
                "name": np.array(assets.name, dtype=str),
                "carrier": assets.carrier,
                "unit": units(grid, kind),
                "start": start,
                "planned": planned,
                "added": added,
                "investment": grid._hourly_capital_cost(kind) * added,
            }
        )
    return pd.DataFrame({key: np.concatenate([part[key] for part in parts]) for key in parts[0]})


def write_csv(table: pd.DataFrame, path: str | os.PathLike[str]) -> None:
    """Write ``table`` as UTF-8, with its index unless that only counts the rows.

    Text that a spreadsheet would run as a formula gets a leading apostrophe, in cells, headers
    and index alike. Numbers are written in full and stay numbers.
    """
    safe = table.copy()
    for position, dtype in enumerate(safe.dtypes):
        if not pd.api.types.is_numeric_dtype(dtype):
            safe.isetitem(position, safe.iloc[:, position].astype(object).map(_as_text))
    safe.index, safe.columns = _safe_labels(table.index), _safe_labels(table.columns)
    counts_rows = isinstance(table.index, pd.RangeIndex) and table.index.name is None
    text = safe.to_csv(index=not counts_rows, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
    try:
        # Excel takes a file for UTF-8 only if it has a byte-order mark, which ASCII does not need.
        Path(path).write_bytes(text.encode("utf-8" if text.isascii() else "utf-8-sig"))
    except OSError as error:
        raise GridError(f"cannot write {path}: {error.strerror}") from None


def _safe_labels(labels: pd.Index) -> pd.Index:
    levels = [labels.get_level_values(level).map(_as_text) for level in range(labels.nlevels)]
    safe = pd.MultiIndex.from_arrays(levels) if len(levels) > 1 else levels[0]
    return safe.set_names([_as_text(name) for name in labels.names])


def _as_text(value: object) -> object:
    if isinstance(value, str) and value.lstrip().startswith(_FORMULA_STARTS):
        return "'" + value
    return value
