"""How sheets label their snapshots."""

import re

from gridlayers.errors import GridError
from gridlayers.grid.table import Array
from gridlayers.io.notices import warn
from gridlayers.io.pypsa.formats.cells import date_readings
from gridlayers.io.pypsa.formats.sheet import Sheet
from gridlayers.io.pypsa.formats.static import Columns, key

LABELS = ("snapshot", "timestep", "period")


def check_labels(sheet: Sheet, labels: list[str], known: list[list[str]], snapshots: str) -> None:
    """PyPSA matches rows to snapshots by position, so a sorted sheet would be misread.

    ``known`` holds each way in which the sheet ``snapshots``, if there is one, labels them.
    """
    listing, known = bool(known), known or [["now"]]
    if len(labels) != len(known[0]):
        count = f"{snapshots} has {len(known[0])}"
        raise GridError(
            f"{sheet.name} has {len(labels)} rows, but "
            f"{count if listing else f'there is no {snapshots}'}; one of them may be truncated"
        )
    if labels in known or not listing:
        return
    counts = [[str(start + i) for i in range(len(labels))] for start in (0, 1)]
    if labels in counts and not any(sorted(labels) == sorted(own) for own in known):
        return
    dates = [reading for own in known for reading in date_readings(own)]
    if not any(mine.equals(theirs) for mine in date_readings(labels) for theirs in dates):
        raise GridError(
            f"{sheet.name}: the first column, or one titled 'snapshot', must list the "
            f"snapshots, or count them, in the order of {snapshots}"
        )


def series_columns(sheet: Sheet) -> tuple[int, list[int]]:
    """The column that labels the rows of a series, and those of its components."""
    titled = [i for i, title in enumerate(sheet.header) if key(title) in LABELS[:2]]
    label = titled[0] if titled else 0
    return label, [i for i, title in enumerate(sheet.header) if title and i != label]


def row_labels(cells: list[str]) -> list[str]:
    """Row numbers without the decimals that a spreadsheet may have given them."""
    return [re.sub(r"^(\d+)[.,]0+$", r"\1", cell) for cell in cells]


def whole(table: Columns, title: str) -> Array:
    """A column of whole numbers."""
    values = table.parse(title, float)
    if not (values % 1 == 0).all():
        raise GridError(f"{table.name}: every {title} must be a whole number")
    return values.astype(int)


def times(table: Columns, title: str) -> Array:
    """A column of labels, as times if they can be read in only one way."""
    labels = table.cells[title]
    if "" in labels:
        raise GridError(f"{table.name}, line {table.lines[labels.index('')]}: no {title} is given")
    readings = date_readings(labels)
    if len(readings) > 1:
        warn(
            f"{table.name}: dates such as {labels[-1]!r} could have the day or the month first, so "
            "they are kept as text; the dispatch is the same. Write them as YYYY-MM-DD"
        )
    return readings[0].to_numpy() if len(readings) == 1 else table.parse(title, str)
