"""Numbers, truth values and dates, as spreadsheets in various languages spell them.

A cell that cannot be read raises ``ValueError``; the caller knows its place.
"""

import math
import re
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property

import pandas as pd

from gridlayers.io.pypsa.formats.sheet import Exact, Sheet

_MISSING = {"", "nan", "na", "n/a", "#n/a", "null", "none"}
_TRUE = {"true", "yes", "1", "1.0", "1,0", "wahr", "vrai", "verdadero", "vero", "waar"}
_FALSE = {"false", "no", "0", "0.0", "0,0", "falsch", "faux", "falso", "onwaar"}
# The true minus sign, and the full-width forms of East Asian keyboards.
_ASCII = {0x2212: ord("-")} | {code + 0xFEE0: code for code in range(ord("!"), ord("~"))}

# 1,234 and 1.234 are a little over one in some countries and over a thousand in others.
_AMBIGUOUS = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}")
_PLAIN = re.compile(r"[+-]?(?:\d+([.,])?\d*|([.,])\d+)(?:[eE][+-]?\d+)?")
_GROUPED = re.compile(
    r"[+-]?[1-9]\d{0,2}([., '\u2019\xa0\u202f])\d{3}(?:\1\d{3})*(?:(?!\1)[.,]\d*)?"
)
_QUOTED_COMMA = re.compile(r'"[+-]?[\d.]*,[\d.,eE+-]+"')
_DATE = re.compile(r"\d{1,4}[-/.] ?\d{1,2}[-/.] ?\d{2,4}|[A-Za-z]{3}.*\d{2}|\d{8}T\d\d")


def truth(cell: str) -> float:
    """1 for true, 0 for false, NaN for a blank."""
    word = cell.lower()
    if word not in _TRUE | _FALSE | _MISSING:
        raise ValueError(f"{cell!r} is neither True nor False")
    return math.nan if word in _MISSING else float(word in _TRUE)


class Numbers:
    """Reads the numbers of one sheet.

    A cell such as ``1,234`` is settled by the sheet's ``own`` numbers or, if they tell nothing, by
    the ``others`` of its folder. Failing that it is refused. Both give only cells that must be
    numbers, since a name such as ``1.1`` proves nothing.
    """

    def __init__(
        self, sheet: Sheet, own: Callable[[], Iterable[str]], others: Callable[[], Iterable[str]]
    ) -> None:
        self._own, self._others = own, others
        self._standard = sheet.delimiter == "," and not (
            _QUOTED_COMMA.search(sheet.text) and any("," in cell for cell in own())
        )

    def __call__(self, cell: str) -> float:
        """The cell's value; NaN for a blank."""
        if isinstance(cell, Exact):
            return float(cell)
        if self._standard and "_" not in cell:
            try:
                return float(cell)
            except ValueError:
                pass
        text = cell.translate(_ASCII)
        if text.lower() in _MISSING:
            return math.nan
        if text.lower().lstrip("+-") in ("inf", "infinity"):
            return float(text)
        if ambiguous := _AMBIGUOUS.fullmatch(text):
            return self._settle(text, ambiguous[1])
        if _PLAIN.fullmatch(text):
            return float(text.replace(",", "."))
        if grouped := _GROUPED.fullmatch(text):
            return float(text.replace(grouped[1], "").replace(",", "."))
        raise ValueError(f"{cell!r} is not a number")

    def _settle(self, text: str, mark: str) -> float:
        decimal, grouping = self._marks
        if decimal == {mark} and mark not in grouping:
            return float(text.replace(",", "."))
        if mark in grouping and mark not in decimal:
            return float(text.replace(mark, ""))
        raise ValueError(
            f"{text!r} could be {text.replace(',', '.')} or {text.replace(mark, '')}; "
            "save the file with one decimal mark and no thousands separators"
        )

    @cached_property
    def _marks(self) -> tuple[set[str], set[str]]:
        marks = _marks_in(self._own())
        return marks if any(marks) else _marks_in(self._others())


def _marks_in(cells: Iterable[str]) -> tuple[set[str], set[str]]:
    """The marks that are beyond doubt used for decimals, and those used between thousands."""
    decimal: set[str] = set()
    grouping: set[str] = set()
    for cell in cells:
        if isinstance(cell, Exact) or _AMBIGUOUS.fullmatch(cell):
            continue
        if plain := _PLAIN.fullmatch(cell):
            decimal.update(filter(None, plain.groups()))
        elif grouped := _GROUPED.fullmatch(cell):
            grouping.add(grouped[1])
            decimal.update({".", ","}.intersection(cell) - {grouped[1]})
    return decimal, grouping


def date_readings(labels: Sequence[str]) -> list[pd.DatetimeIndex]:
    """The labels as times: no reading if they are not dates, two if day and month could swap."""
    if not labels or not all(_DATE.search(label) for label in labels):
        return []
    if re.match(r"\d{4}", labels[0]):
        orders = [False]
    else:
        orders = [True] if re.match(r"\d\d?\.", labels[0]) else [True, False]
    try:
        readings = [
            pd.to_datetime(labels, format="mixed", dayfirst=order, utc=True).tz_localize(None)
            for order in orders
        ]
    except (ValueError, OverflowError):
        return []
    # Words such as "May 12" parse, but give no year.
    if readings[0].hasnans or readings[0].year.min() < 1700:
        return []
    if readings[0].equals(readings[-1]):
        return readings[:1]
    for plausible in (_evenly_spaced_hours, lambda times: times.is_monotonic_increasing):
        if len(fitting := list(filter(plausible, readings))) == 1:
            return fitting
    return readings


def _evenly_spaced_hours(times: pd.DatetimeIndex) -> bool:
    steps = (times[1:] - times[:-1]).unique()
    return len(steps) == 1 and pd.Timedelta(0) < steps[0] < pd.Timedelta(days=1)
