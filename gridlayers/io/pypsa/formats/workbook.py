"""Open a PyPSA Excel workbook, whose worksheets are the files of a CSV folder."""

import contextlib
import json
import pickle
import subprocess
import sys
import zipfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

from gridlayers.errors import GridError, require
from gridlayers.io import limits
from gridlayers.io.pypsa.formats.folder import Page, read_pages
from gridlayers.io.pypsa.formats.header import IsTitle
from gridlayers.io.pypsa.formats.layout import Contents, Layout
from gridlayers.io.pypsa.formats.sheet import Exact, Sheet

# PyPSA shortens these to fit Excel's 31 characters.
_LONG_NAMES = {
    "storage_units-soc_set": "storage_units-state_of_charge_set",
    "storage_units-eff_dispatch": "storage_units-efficiency_dispatch",
}


def open_workbook(path: Path, layout: Layout) -> Contents:
    """The workbook's inputs and the user's own data."""
    try:
        if zipfile.is_zipfile(path):
            with zipfile.ZipFile(path) as archive:
                size = sum(member.file_size for member in archive.infolist())
            limits.check_size("its sheets", size, limits.MAX_TEXT_BYTES, "bytes of text")
    except (zipfile.BadZipFile, NotImplementedError, UnicodeError) as error:
        raise _damaged(error) from None
    with contextlib.closing(_Workbook(path)) as book:
        names = book.sheet_names()
        pages = [
            Page(f"sheet {name}", _LONG_NAMES.get(name, name), partial(_Worksheet, book, name))
            for name in names
        ]
        contents = read_pages(pages, layout, "sheet {}")
        for name in {"meta", "crs"}.intersection(names):
            rows = [row for _, row in book.rows(name)[1:]]
            pairs = {_text(row[0]): _json(row[1]) for row in rows if len(row) > 1}
            contents.labels[name] = json.dumps(pairs, default=str)
        return contents


def _damaged(cause: object) -> GridError:
    return GridError(f"the workbook is truncated, damaged or locked ({cause})")


class _Workbook:
    """A workbook that is open in another process, which a sheet too large for memory may end."""

    def __init__(self, path: Path) -> None:
        folder = Path(str(require("python_calamine", "excel").__file__)).parents[1]
        script = Path(__file__).with_name("workbook_process.py")
        self._memory = limits.workbook_memory(path.stat().st_size)
        # Isolated and without `site`, so that no start-up hook prints among the answers.
        command = [sys.executable, "-I", "-S", script, folder, path, self._memory]
        self._process: Any = subprocess.Popen(
            list(map(str, command)),
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
        )

    def sheet_names(self) -> list[str]:
        """The first answer, which comes unasked."""
        return self._ask(b"", "the workbook")

    def rows(self, name: str) -> list[tuple[int, list[object]]]:
        """The number and cells of each filled row of a sheet."""
        return self._ask(pickle.dumps(name), f"sheet {name}")

    def _ask(self, request: bytes, place: str) -> Any:
        try:
            self._process.stdin.write(request)
            self._process.stdin.flush()
            answer = pickle.load(self._process.stdout)
        except (EOFError, OSError, pickle.UnpicklingError):
            raise GridError(
                f"{place} is damaged, or exceeds the limit of {self._memory // 10**6:,} MB of "
                "memory for a file of this size. Delete any cell that lies far from its table"
            ) from None
        if isinstance(answer, str):
            raise _damaged(answer)
        return answer

    def close(self) -> None:
        self._process.kill()
        with contextlib.suppress(OSError), self._process:
            pass  # Leaving closes the pipes and waits.


class _Worksheet(Sheet):
    def __init__(
        self, book: _Workbook, name: str, *, repeats: bool = False, is_title: IsTitle | None = None
    ) -> None:
        self.name, self.text, self.delimiter = f"sheet {name}", "\n", ""
        self._rows = [(line, [_text(cell) for cell in row]) for line, row in book.rows(name)]
        if name.endswith("-pw") and self._rows:
            self._rows = list(enumerate(_side_by_side(self.name, self._rows), 1))
        elif is_title:
            self._skip_notes(is_title, [])
        self._read_header(repeats)

    def _records(self) -> Iterator[tuple[int, list[str]]]:
        return ((line, cells) for line, cells in self._rows if any(cells))


def _text(cell: object) -> str:
    if isinstance(cell, float):
        return Exact(repr(cell).removesuffix(".0"))
    return str(cell).strip()


def _json(cell: object) -> object:
    """PyPSA writes a nested dictionary as JSON, and Excel holds every number as a float."""
    if isinstance(cell, str):
        with contextlib.suppress(ValueError, RecursionError):
            return json.loads(cell)
    return int(cell) if isinstance(cell, float) and cell.is_integer() else cell


def _side_by_side(place: str, numbered: list[tuple[int, list[str]]]) -> list[list[str]]:
    """Curves with a row for each breakpoint and attribute, laid out as in a CSV folder."""
    rows = [row + [""] * (2 - len(row)) for _, row in numbered]
    names, cells = rows[0][2:], {tuple(row[:2]): row[2:] for row in rows[1:]}
    points, attributes = (list(dict.fromkeys(row[i] for row in rows[1:])) for i in (0, 1))
    limits.check_size(place, len(attributes), limits.MAX_CURVE_AXES, "attributes of a curve")
    blank = [""] * len(names)
    return [
        ["name", *names * len(attributes)],
        ["attribute", *(attribute for attribute in attributes for _ in names)],
        *([p, *(x for a in attributes for x in cells.get((p, a), blank))] for p in points),
    ]
