"""Open a PyPSA Excel workbook, whose worksheets are the files of a CSV folder."""

import contextlib
import json
import zipfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

from gridlayers.errors import GridError, require
from gridlayers.io import limits
from gridlayers.io.pypsa.formats.folder import Page, read_pages
from gridlayers.io.pypsa.formats.layout import Contents, Layout
from gridlayers.io.pypsa.formats.sheet import Exact, Sheet

# PyPSA shortens these to fit Excel's 31 characters.
_LONG_NAMES = {
    "storage_units-soc_set": "storage_units-state_of_charge_set",
    "storage_units-eff_dispatch": "storage_units-efficiency_dispatch",
}


def open_workbook(path: Path, layout: Layout) -> Contents:
    """The workbook's inputs and the user's own data."""
    calamine = require("python_calamine", "excel")
    try:
        if zipfile.is_zipfile(path):
            with zipfile.ZipFile(path) as archive:
                size = sum(member.file_size for member in archive.infolist())
            limits.check_size("its sheets", size, limits.MAX_TEXT_BYTES, "bytes of text")
        with calamine.CalamineWorkbook.from_path(str(path)) as book:
            pages = [
                Page(f"sheet {name}", _LONG_NAMES.get(name, name), partial(_Worksheet, book, name))
                for name in book.sheet_names
            ]
            contents = read_pages(pages, layout, "sheet {}")
            for name in {"meta", "crs"}.intersection(book.sheet_names):
                rows = book.get_sheet_by_name(name).to_python()[1:]
                pairs = {_text(row[0]): _json(row[1]) for row in rows if len(row) > 1}
                contents.labels[name] = json.dumps(pairs, default=str)
            return contents
    except (calamine.CalamineError, zipfile.BadZipFile) as error:
        raise GridError(f"the workbook is truncated, damaged or locked ({error})") from None


class _Worksheet(Sheet):
    def __init__(self, book: Any, name: str, *, repeats: bool = False) -> None:
        self.name, self.text, self.delimiter = f"sheet {name}", "\n", ""
        rows = book.get_sheet_by_name(name).to_python(skip_empty_area=False)
        self._rows = [[_text(cell) for cell in row] for row in rows]
        if name.endswith("-pw") and self._rows:
            self._rows = _side_by_side(self._rows)
        self._read_header(repeats)

    def _records(self) -> Iterator[tuple[int, list[str]]]:
        return ((line, cells) for line, cells in enumerate(self._rows, 1) if any(cells))


def _text(cell: object) -> str:
    if isinstance(cell, float):
        return Exact(repr(cell).removesuffix(".0"))
    return str(cell).strip()


def _json(cell: object) -> object:
    """PyPSA writes a nested dictionary as JSON, and Excel holds every number as a float."""
    if isinstance(cell, str):
        with contextlib.suppress(ValueError):
            return json.loads(cell)
    return int(cell) if isinstance(cell, float) and cell.is_integer() else cell


def _side_by_side(rows: list[list[str]]) -> list[list[str]]:
    """Curves with a row for each breakpoint and attribute, laid out as in a CSV folder."""
    names, cells = rows[0][2:], {tuple(row[:2]): row[2:] for row in rows[1:]}
    points, attributes = (list(dict.fromkeys(row[i] for row in rows[1:])) for i in (0, 1))
    blank = [""] * len(names)
    return [
        ["name", *names * len(attributes)],
        ["attribute", *(attribute for attribute in attributes for _ in names)],
        *([p, *(x for a in attributes for x in cells.get((p, a), blank))] for p in points),
    ]
