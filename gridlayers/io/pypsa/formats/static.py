"""A sheet of components: which column is which attribute, and which rows are components."""

import difflib
import re
from collections.abc import Callable, Container, Iterable

import numpy as np

from gridlayers.errors import GridError
from gridlayers.grid.table import Array
from gridlayers.io import limits
from gridlayers.io.notices import warn
from gridlayers.io.pypsa.formats.cells import Numbers, truth
from gridlayers.io.pypsa.formats.layout import Layout
from gridlayers.io.pypsa.formats.sheet import Sheet

TOTAL = re.compile(
    r"(grand |sub-?)?(totals?|totale|totaal|sum|summe|somme|suma|gesamt(summe|ergebnis)?):?",
    re.IGNORECASE,
)
PORT = re.compile(r"bus\d*")


def key(name: str) -> str:
    """A file or column name as PyPSA spells it."""
    return re.sub(r"\s+", "_", name.strip().lower())


def parse(
    file: str, read: Callable[[str], float], cells: list[str], places: Iterable[tuple[int, str]]
) -> Array:
    """The cells as numbers; an error names the line and column from ``places``."""
    values = []
    for cell, (line, title) in zip(cells, places, strict=True):
        try:
            values.append(read(cell))
        except ValueError as error:
            raise GridError(f"{file}, line {line}, column {title!r}: {error}") from None
    return np.array(values, dtype=float)


class Columns:
    """A small sheet, held by column under the given ``titles``."""

    def __init__(self, sheet: Sheet, titles: list[str], numbers: Numbers, limit: int) -> None:
        self.name, self._numbers = sheet.name, numbers
        limits.check_size(self.name, sheet.text.count("\n") - 1, limit, "lines")
        rows = list(sheet.rows())
        self.lines = [line for line, _ in rows]
        self.cells: dict[str, list[str]] = {}
        for i, title in enumerate(titles):
            if title and title in self.cells:
                raise GridError(f"{self.name}: two columns stand for {title}; rename one")
            if title or i == 0:
                self.cells[title] = [cells[i] for _, cells in rows]
        self.first = titles[0]

    def drop_totals(self, label: str, is_real: Callable[[int], bool] = lambda row: False) -> None:
        """Leave out the rows that ``label`` calls a total, unless they are real all the same."""
        found = [row for row, name in enumerate(self.cells[label]) if TOTAL.fullmatch(name)]
        for row in reversed([row for row in found if not is_real(row)]):
            warn(
                f"{self.name}, line {self.lines[row]}: {self.cells[label][row]!r} is taken for a "
                "row of totals and left out; rename it if it is not one"
            )
            del self.lines[row]
            for column in self.cells.values():
                del column[row]

    def parse(self, title: str, kind: type) -> Array:
        """A column as text, truth values or numbers."""
        cells = self.cells[title]
        if kind is str:
            return np.array(list(map(str, cells)), dtype=object)
        read = truth if kind is bool else self._numbers
        return parse(self.name, read, cells, ((line, title) for line in self.lines))

    def guess(self, title: str) -> Array:
        """One of the user's own columns, which stays text unless it clearly is not."""
        cells = self.cells[title]
        if {cell.lower() for cell in cells} <= {"true", "false"}:
            return self.parse(title, bool) == 1
        if not any(re.match(r"0\d", cell) for cell in cells):
            try:
                values = self.parse(title, float)
            except GridError:
                return self.parse(title, str)
            if all(re.fullmatch(r"-?\d{1,18}", cell) for cell in cells):
                return np.array(list(map(int, cells)))
            if not np.isnan(values).all():
                return values
        return self.parse(title, str)


def attributes(header: list[str], kind: str, layout: Layout, from_pypsa: bool) -> list[str]:
    """The titles, with each that stands for an attribute spelt as PyPSA spells it.

    PyPSA leaves out an attribute that has its default everywhere, and keeps a user's own
    ``Efficiency`` apart from ``efficiency``. So in a sheet that it wrote, case matters.
    """
    others = [t for t in header if not layout.knows(kind, t) and layout.knows(kind, key(t))]
    retyped = "name" not in header or any(PORT.fullmatch(key(title)) for title in others)
    if from_pypsa and not retyped:
        return header
    return [key(t) if t in others and key(t) not in header else t for t in header]


def warn_of_titles(sheet: Sheet, titles: list[str], kind: str, layout: Layout) -> None:
    """Say how a title was taken if it is nearly, but not quite, an attribute that is not given."""
    absent = [name for name in layout.inputs[kind].index if name not in titles]
    mixed = any(layout.type_of(kind, title) for title in sheet.header)
    for given, taken in zip(sheet.header, titles, strict=True):
        if given != taken and mixed:
            warn(
                f"{sheet.name}: the column {given!r} is read as {taken}, though PyPSA would take "
                "it for one of your own; rename it if it is"
            )
        elif not layout.knows(kind, taken) and not re.search(r"\d$", taken):
            for close in difflib.get_close_matches(key(taken), absent, n=1, cutoff=0.92):
                warn(
                    f"{sheet.name}: the column {given!r} is taken for one of your own, as in "
                    f"PyPSA; rename it if you mean {close}"
                )


def warn_of_sheet(name: str, stem: str, known: Iterable[str], given: Container[str]) -> None:
    """Say that a sheet is not read if its name is nearly that of a table which is not given."""
    absent = [table for table in known if table not in given]
    for close in difflib.get_close_matches(key(stem), absent, n=1, cutoff=0.92):
        if not re.search(r"\d$", stem):
            warn(f"{name} is no part of the model, as in PyPSA; rename it if you mean {close}")


def name_column(table: Columns, kind: str, layout: Layout, cited: Callable[[], set[str]]) -> str:
    """The title of the column that names the components; other sheets refer to the ``cited``."""
    first, noun = table.first, layout.components[kind].name.lower()
    if "name" not in table.cells:
        titled = [title for title in table.cells if key(title) == noun]
        if not titled and layout.knows(kind, first):
            raise GridError(f"{table.name} has no column of names; give it one titled 'name'")
        return titled[0] if titled else first
    if first == "" or layout.knows(kind, first):
        return "name"
    # PyPSA takes the first column whatever its title, and a later "name" for the user's own.
    references = cited()

    def merit(title: str) -> tuple[bool, int, bool]:
        cells = set(table.cells[title])
        usable = len(cells) == len(table.lines) and "" not in cells
        identifies = re.fullmatch(rf"{noun}|index|key|code|(.*_)?id", key(title))
        return usable, len(references & cells), bool(identifies)

    return max(("name", first), key=merit)
