"""Open a PyPSA CSV folder, or the like sheets of a workbook.

PyPSA's own CSV reader takes one dialect, reads the bus ``NA`` as missing and ``007`` as ``7``, and
takes any text for ``True``. So the cells are read here, and PyPSA gets them as a dataset.
"""

import re
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gridlayers.errors import GridError
from gridlayers.grid.table import Array
from gridlayers.io import limits
from gridlayers.io.notices import listed, warn
from gridlayers.io.pypsa.formats.cells import Numbers, date_readings
from gridlayers.io.pypsa.formats.layout import Contents, Layout
from gridlayers.io.pypsa.formats.sheet import Sheet
from gridlayers.io.pypsa.formats.snapshots import (
    LABELS,
    check_labels,
    row_labels,
    series_columns,
    times,
    whole,
)
from gridlayers.io.pypsa.formats.static import (
    PORT,
    TOTAL,
    Columns,
    attributes,
    key,
    name_column,
    parse,
    warn_of_sheet,
    warn_of_titles,
)
from gridlayers.io.text import guess_notice

_WEIGHTS = ("objective", "stores", "generators", "weightings", "years")


class Page(NamedTuple):
    """A sheet that has yet to be opened: its name in messages, and its table's name."""

    name: str
    stem: str
    open: Callable[..., Sheet]
    size: int = 0


def open_folder(path: Path, layout: Layout, encoding: str | None = None) -> Contents:
    """The folder's inputs and the user's own data."""
    pages = [
        Page(file.name, file.stem, partial(Sheet, file, encoding), file.stat().st_size)
        for file in sorted(path.iterdir())
        if file.suffix.lower() == ".csv"
    ]
    contents = read_pages(pages, layout, "{}.csv")
    for label in ("meta", "crs"):
        if (file := path / f"{label}.json").is_file():
            limits.check_size(file.name, file.stat().st_size, limits.MAX_TEXT_BYTES, "bytes")
            contents.labels[label] = file.read_text(encoding="utf-8-sig", errors="replace")
    return contents


def read_pages(pages: Sequence[Page], layout: Layout, called: str) -> Contents:
    """The contents of some sheets. ``called`` turns a table's name into that of its sheet."""
    return _Folder(pages, layout, called.format).read()


class _Folder:
    def __init__(self, pages: Sequence[Page], layout: Layout, called: Callable[[str], str]) -> None:
        self.layout, self.called, self.contents = layout, called, Contents()
        self.unended: list[str] = []
        self.names: dict[str, set[str]] = {}
        self.guessed: dict[str, str] = {}
        # Each way in which the rows of a series may be labelled.
        self.labels: list[list[str]] = []
        self.pages = {key(page.stem): page for page in pages if key(page.stem) == "network"}
        about = self._table("network").cells if self.pages else {}
        self.contents.labels = {k: about[k][0] for k in ("name", "pypsa_version") if about.get(k)}
        self.from_pypsa = "pypsa_version" in self.contents.labels
        for page in pages:
            # As with columns, case tells a user's own series from PyPSA's in what PyPSA wrote.
            exact = self.from_pypsa and page.stem.partition("-")[0] in layout.components
            first = self.pages.setdefault(page.stem if exact else key(page.stem), page)
            if first != page:
                raise GridError(f"{first.name} and {page.name} are the same table; keep one")

    def read(self) -> Contents:
        if "buses" not in self.pages:
            raise GridError(f"it holds no {self.called('buses')}, so it is not a PyPSA network")
        size = sum(self.pages[stem].size for stem in self.readers)
        limits.check_size("its inputs", size, limits.MAX_TEXT_BYTES, "bytes of text")
        # Series are checked against the snapshots, so those come first.
        for stem in sorted(self.readers, key=lambda stem: stem != "snapshots"):
            self.readers[stem](stem)
        if self.unended:
            warn(
                f"{', '.join(self.unended)}: the last row has no line break after it; "
                "check that the file is not truncated"
            )
        if self.guessed:
            warn(guess_notice(listed(list(self.guessed)), next(iter(self.guessed.values()))))
        return self.contents

    @cached_property
    def readers(self) -> dict[str, Callable[[str], None]]:
        return {stem: read for stem in self.pages if (read := self._reader(stem))}

    def _reader(self, stem: str) -> Callable[[str], None] | None:
        kind, _, attribute = stem.partition("-")
        if kind in ("network", "meta", "crs", "sub_networks"):
            return None
        if stem in ("snapshots", "investment_periods"):
            return self._snapshots if stem == "snapshots" else self._periods
        if kind not in self.layout.components:
            self.contents.unknown.append(self.pages[stem].name)
            warn_of_sheet(self.pages[stem].name, stem, [*self.layout.components], self.pages)
            return None
        if not attribute:
            return self._shapes if kind == "shapes" else self._static
        if attribute.endswith("-pw") or self.layout.type_of(kind, attribute):
            if kind not in self.pages:
                raise GridError(f"there is a {self.pages[stem].name}, but no {self.called(kind)}")
            return self._curves if attribute.endswith("-pw") else self._series
        return None if self.layout.knows(kind, attribute) else self._own_series

    def _open(self, stem: str, *, repeats: bool = False) -> Sheet:
        return self.pages[stem].open(repeats=repeats, is_title=partial(self._is_title, stem))

    def _is_title(self, stem: str, cell: str) -> bool:
        """Whether the cell is a likely title: an attribute, or for a series a component's name."""
        kind, _, attribute = stem.partition("-")
        if kind not in self.layout.components:
            return key(cell) in (*LABELS, *_WEIGHTS, "name", "pypsa_version")
        if not attribute:
            return self.layout.knows(kind, key(cell))
        if kind not in self.names and kind in self.pages:
            sheet = self._open(kind)
            at = [i for i, title in enumerate(sheet.header) if i == 0 or key(title) == "name"]
            self.names[kind] = {cells[i] for _, cells in sheet.rows() for i in at} - {""}
        return key(cell) in LABELS or cell in self.names.get(kind, ())

    def _sheet(self, stem: str, *, repeats: bool = False) -> Sheet:
        sheet = self._open(stem, repeats=repeats)
        if sheet.notes:
            skipped = ", ".join(f"line {line} ({text[:40]!r})" for line, text in sheet.notes)
            warn(f"{sheet.name}: skipped as a title or notes above the header: {skipped}")
        if not sheet.text.endswith("\n"):
            # Programs end every row. A file cut inside its last number shows no other sign.
            if next(sheet.rows(), None) is None:
                raise GridError(f"{sheet.name} ends inside its header; it is truncated")
            self.unended.append(sheet.name)
        if sheet.guessed:
            self.guessed[sheet.name] = sheet.text
        return sheet

    def _titles(self, stem: str, sheet: Sheet) -> list[str]:
        if stem in self.layout.components:
            return attributes(sheet.header, stem, self.layout, self.from_pypsa)
        return [title if key(title) in sheet.header else key(title) for title in sheet.header]

    def _numeric_cells(self, stem: str, sheet: Sheet) -> Iterator[str]:
        """The cells that can only be numbers."""
        if "-" in stem:
            columns, first = series_columns(sheet)[1], int(stem.endswith("-pw"))
        else:
            known = self.layout.components.get(stem)
            types = known.defaults.typ if known is not None else dict.fromkeys(_WEIGHTS, float)
            titles = enumerate(self._titles(stem, sheet))
            columns, first = [i for i, title in titles if types.get(title) in (float, int)], 0
        for row, (_, cells) in enumerate(sheet.rows()):
            yield from (cells[i] for i in columns if row >= first)

    def _numbers(self, stem: str, sheet: Sheet) -> Numbers:
        def others() -> Iterator[str]:
            for other, read in self.readers.items():
                if read not in (self._own_series, self._shapes):
                    opened = self._open(other, repeats=True)
                    if opened.delimiter == sheet.delimiter:
                        yield from self._numeric_cells(other, opened)

        return Numbers(sheet, partial(self._numeric_cells, stem, sheet), others)

    def _table(self, stem: str) -> Columns:
        limit = limits.MAX_SNAPSHOTS if stem == "snapshots" else limits.MAX_COMPONENTS
        sheet = self._sheet(stem)
        titles = self._titles(stem, sheet)
        if stem in self.layout.components:
            warn_of_titles(sheet, titles, stem, self.layout)
        return Columns(sheet, titles, self._numbers(stem, sheet), limit)

    def _cited(self, kind: str, citing: Sequence[str] | None = None) -> set[str]:
        """The names by which other sheets, or just the ``citing``, refer to a kind's components."""
        names: set[str] = set()
        column = {"buses": PORT, "carriers": re.compile("carrier")}.get(kind)
        for stem in (stem for stem in self.readers if citing is None or stem in citing):
            if stem.startswith(f"{kind}-") and self.readers[stem] != self._own_series:
                names.update(self._open(stem, repeats=True).header)
            elif column and stem != kind and self.readers[stem] == self._static:
                sheet = self._open(stem)
                at = [i for i, title in enumerate(sheet.header) if column.fullmatch(key(title))]
                names.update(cells[i] for _, cells in sheet.rows() for i in at)
        return names

    def _weights(self, axis: str, table: Columns) -> None:
        for title in sorted(table.cells.keys() & _WEIGHTS):
            self.contents.variables[f"{axis}_{title}"] = (axis, table.parse(title, float))

    def _periods(self, stem: str) -> None:
        table = self._table(stem)
        if table.lines:
            title = "period" if "period" in table.cells else table.first
            table.drop_totals(title)
            self.contents.variables[stem] = (stem, whole(table, title))
            self._weights(stem, table)

    def _snapshots(self, stem: str) -> None:
        table, variables = self._table(stem), self.contents.variables
        titles = [title for title in LABELS if title in table.cells]
        titles = titles or [title for title in table.cells if title not in _WEIGHTS][:1]
        if not titles:
            raise GridError(f"{table.name} has no snapshot column")
        for title in (*titles, table.first):
            table.drop_totals(title)
        if not table.lines:
            raise GridError(f"{table.name} lists no snapshots")
        if date_readings([table.first]):
            raise GridError(f"{table.name} has no header: its first row is a snapshot")
        self.labels = [row_labels(table.cells[title]) for title in (*titles, table.first)]
        variables[stem] = (stem, np.arange(len(table.lines)))
        for title in titles:
            labels = whole(table, title) if title == "period" else times(table, title)
            variables[f"{stem}_{title if title in LABELS else 'snapshot'}"] = (stem, labels)
        self._weights(stem, table)

    def _static(self, kind: str) -> None:
        table = self._table(kind)
        index = name_column(table, kind, self.layout, partial(self._cited, kind))
        names = table.cells[index]
        ports = [cells for t, cells in table.cells.items() if PORT.fullmatch(t) and t != index]
        # A real component is at a bus, or has something refer to it.
        table.drop_totals(
            index, lambda row: any(c[row] for c in ports) or names[row] in self._cited(kind)
        )
        if "" in names:
            raise GridError(
                f"{table.name}, line {table.lines[names.index('')]}: no name is given; "
                "name the row, or delete it"
            )
        if not names:
            warn(f"{table.name} has a header but no rows; check that it is not truncated")
            return
        columns = {}
        for title in (title for title in table.cells if title not in (index, "name", "")):
            expected = self.layout.type_of(kind, title)
            columns[title] = table.parse(title, expected) if expected else table.guess(title)
            if expected is str and "" in table.cells[title]:
                self._fill_labels(kind, title, table.parse(index, str), columns[title])
        self.contents.add_static(self.layout, kind, table.parse(index, str), columns)

    def _fill_labels(self, kind: str, title: str, names: Array, values: Array) -> None:
        """Give blank text its default, if it has one."""
        default, blank = self.layout.inputs[kind].default.get(title, ""), values == ""
        if (kind, title) == ("buses", "carrier"):
            # It decides how lines carry power. Elsewhere it is a label, and may well be empty.
            blank &= np.isin(names, list(self._cited(kind, ("lines", "transformers"))))
        if default and isinstance(default, str):
            values[blank] = default
            self.contents.blank_labels[kind, title] = names[blank]

    def _shapes(self, stem: str) -> None:
        try:
            self._static(stem)
        except GridError as error:
            warn(f"exports will lack the shapes: {error}")

    def _own_series(self, stem: str) -> None:
        kind, name = stem.partition("-")[0], self.pages[stem].name
        inputs = self.layout.inputs[kind]
        warn_of_sheet(name, stem, [f"{kind}-{x}" for x in inputs.index[inputs.varying]], self.pages)
        try:
            self._series(stem)
        except GridError:  # it need not be a series at all
            self.contents.unknown.append(name)

    def _series(self, stem: str) -> None:
        sheet = self._sheet(stem)
        label, named = series_columns(sheet)
        names = [str(sheet.header[i]) for i in named]
        numbers, labels, rows = self._numbers(stem, sheet), [], []
        for line, cells in sheet.rows():
            if TOTAL.fullmatch(cells[label]):
                warn(f"{sheet.name}, line {line}: the row of totals is left out")
                continue
            labels.append(cells[label])
            places = ((line, name) for name in names)
            rows.append(parse(sheet.name, numbers, [cells[i] for i in named], places))
        check_labels(sheet, row_labels(labels), self.labels, self.called("snapshots"))
        if names:
            kind, _, attribute = stem.partition("-")
            columns = np.array(names, dtype=object)
            self.contents.add_series(self.layout, kind, attribute, columns, np.array(rows))

    def _curves(self, stem: str) -> None:
        """Two header rows, of names and of attributes, then one row for each breakpoint."""
        sheet = self._sheet(stem, repeats=True)
        rows, numbers = list(sheet.rows()), self._numbers(stem, sheet)
        names = list(map(str, sheet.header[1:]))
        points = [
            parse(sheet.name, numbers, cells[1:], ((line, name) for name in names))
            for line, cells in rows[1:]
            if any(cells[1:])
        ]
        if not points:
            raise GridError(f"{sheet.name} holds no breakpoints; the file may be truncated")
        kind, _, attribute = stem.removesuffix("-pw").partition("-")
        columns = list(zip(names, rows[0][1][1:], strict=True))
        self.contents.add_curves(kind, attribute, columns, np.array(points))
