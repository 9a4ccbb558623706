"""Which row of a sheet is its header, when a title or notes may stand above it."""

import re
from collections.abc import Callable, Sequence

# So many filled rows may stand above a header.
MAX_NOTES = 20
_NUMBER = re.compile(r"[-+]?[\d.,]*\d([eE][-+]?\d+)?")

Row = Sequence[str]
# Whether a cell is a title that this table's header may well have.
IsTitle = Callable[[str], bool]


def starts_with_header(rows: Sequence[Row], is_title: IsTitle) -> bool:
    """Whether the first of a sheet's filled ``rows`` is plainly its header."""
    return not rows or (any(map(is_title, rows[0])) and _heads(rows))


def notes_above(rows: Sequence[Row], is_title: IsTitle) -> tuple[int, int]:
    """The number of known titles in the header, and of the filled ``rows`` above it.

    The header is the first row with the most known titles. Both numbers are zero if that is the
    first row, or if a row above it could be data, as when a sheet was sorted with its header.
    """
    known = [sum(map(is_title, row)) for row in rows[: MAX_NOTES + 1]]
    at = known.index(max(known)) if known else 0
    if not at or any(_could_be_data(row, rows[at]) for row in rows[:at]):
        return 0, 0
    # A component may be named like an attribute, as the bus "x" is, so one such cell shows little.
    if _heads(rows) and known[at] == 1 and "name" not in map(str.lower, rows[at]):
        return 0, 0
    return known[at], at


def _filled(row: Row) -> set[int]:
    return {i for i, cell in enumerate(row) if cell}


def _heads(rows: Sequence[Row]) -> bool:
    """Whether the first row has a title above every value but the labels of rows."""
    titled = _filled(rows[0]) | {0}
    return all(_filled(row) <= titled and len(row) > max(titled) for row in rows[1:])


def _could_be_data(row: Row, header: Row) -> bool:
    filled, titled = _filled(row), _filled(header) | {0}
    if filled == {0} or len(row) <= max(titled):
        return False
    most = 2 * len(filled) > len(titled)
    return filled | {0} == titled or (most and any(map(_NUMBER.fullmatch, row)))
