"""One CSV file as spreadsheets save it: any delimiter, blank rows and columns, padded cells."""

import contextlib
import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import islice
from pathlib import Path

from gridlayers.errors import GridError
from gridlayers.io.pypsa.formats.header import MAX_NOTES, IsTitle, notes_above, starts_with_header
from gridlayers.io.text import read_text

_DELIMITERS = ",;\t|"
# Shapes kept as text in a cell run to megabytes.
_LONGEST_CELL = 2**31 - 1


class Exact(str):
    """A cell that a workbook holds as a number, so that its point is beyond doubt."""


class Sheet:
    """A header and rows of text. Rows are parsed as they are asked for, to spare memory.

    A column name may appear twice only if ``repeats`` is set. Given ``is_title``, the header may
    lie below a title or notes, and ``notes`` has the line number and text of each.
    """

    guessed = False
    notes: tuple[tuple[int, str], ...] = ()

    def __init__(
        self,
        path: Path,
        encoding: str | None = None,
        *,
        repeats: bool = False,
        is_title: IsTitle | None = None,
    ) -> None:
        self.name = path.name
        self.text, self.guessed = read_text(path, encoding)
        declared = re.match(r'"?sep=(.)"?.*', self.text, re.IGNORECASE)
        if declared:
            self.text = self.text[declared.end() :]
        self.delimiter = declared[1] if declared else _guess_delimiter(self.text)
        if self.delimiter == '"':
            raise GridError(f"{self.name}: sep= names a quotation mark, which cannot part cells")
        if is_title:
            self._skip_notes(is_title, [] if declared else _DELIMITERS)
        self._read_header(repeats)

    def _top(self) -> list[tuple[int, list[str]]]:
        top: list[tuple[int, list[str]]] = []
        with contextlib.suppress(GridError):  # Reading the rows reports it.
            top.extend(islice(self._records(), MAX_NOTES + 2))
        return top

    def _skip_notes(self, is_title: IsTitle, others: Iterable[str]) -> None:
        """Notes mislead the guess of the delimiter, so the ``others`` are tried too."""
        if starts_with_header([cells for _, cells in self._top()], is_title):
            return
        most, best = 0, self.delimiter
        for delimiter in dict.fromkeys([best, *others]):
            self.delimiter = delimiter
            top = self._top()
            known, count = notes_above([cells for _, cells in top], is_title)
            if known > most:
                most, best = known, delimiter
                self.notes = tuple((n, " ".join(filter(None, cells))) for n, cells in top[:count])
        self.delimiter = best

    def _read_header(self, repeats: bool) -> None:
        _, header = next(islice(self._records(), len(self.notes), None), (0, []))
        if not header:
            raise GridError(f"{self.name} is empty; delete it, or save it again")
        self._width = max(i for i, cell in enumerate(header) if cell) + 1
        self.header = header[: self._width]
        repeated, count = Counter(filter(None, self.header)).most_common(1)[0]
        if count > 1 and not repeats:
            raise GridError(
                f"{self.name}: the column {repeated!r} appears more than once; rename one"
            )

    def _records(self) -> Iterator[tuple[int, list[str]]]:
        lines = (line[0] for line in re.finditer(r".*\n|.+", self.text))
        reader = csv.reader(lines, delimiter=self.delimiter, skipinitialspace=True, strict=True)
        csv.field_size_limit(_LONGEST_CELL)
        try:
            for record in reader:
                cells = [cell.strip() for cell in record]
                if any(cells):
                    yield reader.line_num, cells
        except csv.Error as error:
            raise GridError(
                f"{self.name}, line {reader.line_num}: {error}; the file is truncated, or a "
                "quotation mark is out of place"
            ) from None

    def rows(self) -> Iterator[tuple[int, list[str]]]:
        """The line number and cells of each row below the header."""
        unnamed = [i for i, cell in enumerate(self.header) if i and not cell]
        for line, cells in islice(self._records(), len(self.notes) + 1, None):
            place = f"{self.name}, line {line}"
            if len(cells) < self._width:
                raise GridError(
                    f"{place}: {len(cells)} cells, but the header has {self._width}; "
                    "the file may be truncated"
                )
            if any(cells[self._width :]) or any(cells[i] for i in unnamed):
                quoting = f", and a cell that holds {self.delimiter!r} must be in quotation marks"
                raise GridError(
                    f"{place}: a value has no column name above it. The header must name every "
                    f"column{quoting if self.delimiter else ''}"
                )
            yield line, cells[: self._width]


def _guess_delimiter(text: str) -> str:
    """The delimiter that splits the first rows most alike, and then into most cells."""
    unquoted = re.sub(r'"[^"]*"', "x", text[:1_000_000])
    lines = [line for line in unquoted.split("\n", 50)[:50] if line.strip(_DELIMITERS + " ")]

    def merit(delimiter: str) -> tuple[int, int]:
        counts = [line.count(delimiter) for line in lines]
        return (counts.count(counts[0]), counts[0]) if counts and counts[0] else (0, 0)

    return max(_DELIMITERS, key=merit)
