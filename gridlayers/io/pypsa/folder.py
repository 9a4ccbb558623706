"""Open a PyPSA CSV folder.

PyPSA's own CSV reader takes one dialect, reads the bus ``NA`` as missing and ``007`` as ``7``, and
takes any text for ``True``. So the cells are read here, and PyPSA gets them as a dataset.
"""

import re
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np

from gridlayers.errors import GridError, require
from gridlayers.grid.table import Array
from gridlayers.io import limits
from gridlayers.io.pypsa.cells import Numbers, date_readings, truth
from gridlayers.io.pypsa.layout import IGNORED_LISTS, Layout
from gridlayers.io.pypsa.library import warn
from gridlayers.io.pypsa.sheet import Sheet

_WEIGHTS = ("objective", "stores", "generators", "weightings", "years")
_LABELS = ("snapshot", "timestep", "period")
_GENERAL = ("network", "snapshots", "investment_periods")


def open_folder(path: Path, layout: Layout) -> Any:
    """The folder's inputs as a dataset in PyPSA's netCDF layout."""
    return _Folder(path, layout).dataset()


def _key(name: str) -> str:
    """A file or column name as PyPSA spells it."""
    return re.sub(r"\s+", "_", name.strip().lower())


class _Table:
    """A small sheet, held by column."""

    def __init__(self, sheet: Sheet, numbers: Numbers, limit: int) -> None:
        self.name, self._numbers = sheet.name, numbers
        limits.check_size(self.name, sheet.text.count("\n") - 1, limit, "lines")
        rows = list(sheet.rows())
        self.lines = [line for line, _ in rows]
        self.columns: dict[str, list[str]] = {}
        for i, title in enumerate(sheet.header):
            # An exact name wins over another spelling of it, as in PyPSA.
            exact = title.startswith("nom_") or _key(title) in sheet.header
            if title or i == 0:
                self.columns[title if exact else _key(title)] = [cells[i] for _, cells in rows]
        self.first = next(iter(self.columns))

    def parse(self, title: str, kind: type) -> Array:
        cells = self.columns[title]
        if kind is str:
            return np.array(cells, dtype=object)
        read = truth if kind is bool else self._numbers
        places = zip(self.lines, [title] * len(cells), strict=True)
        return _parse(self.name, read, cells, places)


def _parse(
    file: str, read: Callable[[str], float], cells: list[str], places: Iterable[tuple[int, str]]
) -> Array:
    values = []
    for cell, (line, title) in zip(cells, places, strict=True):
        try:
            values.append(read(cell))
        except ValueError as error:
            raise GridError(f"{file}, line {line}, column {title!r}: {error}") from None
    return np.array(values, dtype=float)


class _Folder:
    def __init__(self, path: Path, layout: Layout) -> None:
        self.layout = layout
        self.files: dict[str, Path] = {}
        for file in sorted(path.iterdir()):
            if file.suffix.lower() == ".csv":
                first = self.files.setdefault(_key(file.stem), file)
                if first != file:
                    raise GridError(f"{first.name} and {file.name} are the same table; keep one")
        self.variables: dict[str, Any] = {}
        self.unknown: list[str] = []
        self.unended: list[str] = []
        self.used: list[Path] = []
        # Each way in which the rows of a series may be labelled.
        self.labels: list[list[str]] = [["now"]]

    def dataset(self) -> Any:
        if "buses" not in self.files:
            raise GridError("it holds no buses.csv, so it is not a PyPSA CSV folder")
        readers = {stem: read for stem in self.files if (read := self._reader(stem))}
        self.used = [self.files[stem] for stem in readers]
        size = sum(file.stat().st_size for file in self.used)
        limits.check_size("its inputs", size, limits.MAX_TEXT_BYTES, "bytes of text")
        # Series are checked against the snapshots, so those come first.
        for stem in sorted(readers, key=lambda stem: stem != "snapshots"):
            readers[stem](stem)
        if self.unended:
            warn(
                f"{', '.join(self.unended)}: the last row has no line break after it; "
                "check that the file is not truncated"
            )
        attributes = self._attributes()
        self.layout.refuse_newer(attributes.get("network_pypsa_version", "0"), self.unknown)
        return require("xarray", "pypsa").Dataset(self.variables, attrs=attributes)

    def _reader(self, stem: str) -> Callable[[str], None] | None:
        list_name, _, attribute = stem.partition("-")
        if stem in _GENERAL:
            return {"snapshots": self._snapshots, "investment_periods": self._periods}.get(stem)
        if list_name in IGNORED_LISTS:
            return None
        if list_name in self.layout.components:
            if not attribute:
                return self._static
            curve = attribute.endswith("-pw")
            if curve or self.layout.type_of(list_name, attribute):
                if list_name not in self.files:
                    raise GridError(f"there is a {self.files[stem].name}, but no {list_name}.csv")
                return self._curves if curve else self._series
            if self.layout.knows(list_name, attribute):
                return None
        self.unknown.append(self.files[stem].name)
        return None

    def _sheet(self, stem: str, *, repeats: bool = False) -> Sheet:
        sheet = Sheet(self.files[stem], repeats=repeats)
        if not sheet.text.endswith("\n"):
            # Programs end every row. A file cut inside its last number shows no other sign.
            if next(sheet.rows(), None) is None:
                raise GridError(f"{sheet.name} ends inside its header; it is truncated")
            self.unended.append(sheet.name)
        return sheet

    def _numbers(self, sheet: Sheet) -> Numbers:
        return Numbers(sheet, lambda: [Sheet(f) for f in self.used if "-pw" not in f.name.lower()])

    def _table(self, stem: str) -> _Table:
        limit = limits.MAX_SNAPSHOTS if stem == "snapshots" else limits.MAX_COMPONENTS
        sheet = self._sheet(stem)
        return _Table(sheet, self._numbers(sheet), limit)

    def _attributes(self) -> dict[str, str]:
        columns = self._table("network").columns if "network" in self.files else {}
        return {f"network_{k}": columns[k][0] for k in ("name", "pypsa_version") if columns.get(k)}

    def _weights(self, axis: str, table: _Table) -> None:
        for title in sorted(table.columns.keys() & _WEIGHTS):
            self.variables[f"{axis}_{title}"] = (axis, table.parse(title, float))

    def _periods(self, stem: str) -> None:
        table = self._table(stem)
        if table.lines:
            title = "period" if "period" in table.columns else table.first
            self.variables[stem] = (stem, _whole(table, title))
            self._weights(stem, table)

    def _snapshots(self, stem: str) -> None:
        table = self._table(stem)
        if not table.lines:
            raise GridError(f"{table.name} lists no snapshots")
        titles = [title for title in _LABELS if title in table.columns] or [table.first]
        if table.first in _WEIGHTS and titles == [table.first]:
            raise GridError(f"{table.name} has no snapshot column")
        if date_readings([table.first]):
            raise GridError(f"{table.name} has no header: its first row is a snapshot")
        self.labels = [_row_labels(table.columns[title]) for title in (*titles, table.first)]
        self.variables[stem] = (stem, np.arange(len(table.lines)))
        for title in titles:
            labels = _whole(table, title) if title == "period" else _times(table, title)
            self.variables[f"{stem}_{title if title in _LABELS else 'snapshot'}"] = (stem, labels)
        self._weights(stem, table)

    def _static(self, stem: str) -> None:
        table = self._table(stem)
        moved = table.first == "" or self.layout.knows(stem, table.first)
        index = "name" if moved and "name" in table.columns else table.first
        if index != "name" and self.layout.knows(stem, index):
            raise GridError(f"{table.name}: the first column must hold names, not {index}")
        names = table.columns[index]
        if "" in names:
            raise GridError(f"{table.name}, line {table.lines[names.index('')]}: no name is given")
        titles = [title for title in table.columns if title != index]
        strange = [title for title in titles if not self.layout.knows(stem, title)]
        self.unknown += [f"{title} in {table.name}" for title in strange]
        if not names:
            warn(f"{self.files[stem]} has a header but no rows; check that it is not truncated")
        else:
            self.variables[f"{stem}_i"] = (f"{stem}_i", table.parse(index, str))
            for title in titles:
                if kind := self.layout.type_of(stem, title):
                    self.variables[f"{stem}_{title}"] = (f"{stem}_i", table.parse(title, kind))

    def _series(self, stem: str) -> None:
        sheet = self._sheet(stem)
        named = [i for i, title in enumerate(sheet.header) if i and title]
        names = [sheet.header[i] for i in named]
        numbers, labels, rows = self._numbers(sheet), [], []
        for line, cells in sheet.rows():
            labels.append(cells[0])
            places = ((line, name) for name in names)
            rows.append(_parse(sheet.name, numbers, [cells[i] for i in named], places))
        self._check_labels(sheet, _row_labels(labels))
        if names:
            variable = stem.replace("-", "_t_", 1)
            self.variables[f"{variable}_i"] = (f"{variable}_i", np.array(names, dtype=object))
            self.variables[variable] = (("snapshots", f"{variable}_i"), np.array(rows))

    def _check_labels(self, sheet: Sheet, labels: list[str]) -> None:
        """PyPSA matches rows to snapshots by position, so a sorted sheet would be misread."""
        if len(labels) != len(self.labels[0]):
            listed = f"snapshots.csv has {len(self.labels[0])}"
            raise GridError(
                f"{sheet.name} has {len(labels)} rows, but "
                f"{listed if 'snapshots' in self.files else 'there is no snapshots.csv'}; "
                "one of them may be truncated"
            )
        if labels in self.labels or "snapshots" not in self.files:
            return
        counts = [[str(start + i) for i in range(len(labels))] for start in (0, 1)]
        if labels in counts and not any(sorted(labels) == sorted(own) for own in self.labels):
            return
        times = [reading for own in self.labels for reading in date_readings(own)]
        if not any(mine.equals(theirs) for mine in date_readings(labels) for theirs in times):
            raise GridError(
                f"{sheet.name}: the first column must list the snapshots, or count them, in the "
                "order of snapshots.csv"
            )

    def _curves(self, stem: str) -> None:
        """Two header rows, of names and of attributes, then one row for each breakpoint."""
        sheet = self._sheet(stem, repeats=True)
        rows = list(sheet.rows())
        if len(rows) < 2:
            raise GridError(f"{sheet.name} holds no breakpoints; the file may be truncated")
        columns = list(zip(sheet.header[1:], rows[0][1][1:], strict=True))
        names, attributes = (list(dict.fromkeys(part)) for part in zip(*columns, strict=True))
        points = [(line, cells[1:]) for line, cells in rows[1:] if any(cells[1:])]
        values = np.full((len(points), len(names), len(attributes)), np.nan)
        at = ([names.index(n) for n, _ in columns], [attributes.index(a) for _, a in columns])
        numbers = self._numbers(sheet)
        for point, (line, cells) in zip(values, points, strict=True):
            point[at] = _parse(sheet.name, numbers, cells, ((line, n) for n, _ in columns))
        variable = stem.removesuffix("-pw").replace("-", "_pw_", 1)
        axes = (f"{variable}_point", f"{variable}_i", f"{variable}_attr_i")
        self.variables[variable] = (axes, values)
        for axis, labels in zip(axes, (range(len(points)), names, attributes), strict=True):
            self.variables[axis] = (axis, list(labels))


def _row_labels(cells: list[str]) -> list[str]:
    """Row numbers without the decimals that a spreadsheet may have given them."""
    return [re.sub(r"^(\d+)[.,]0+$", r"\1", cell) for cell in cells]


def _whole(table: _Table, title: str) -> Array:
    values = table.parse(title, float)
    if not (values % 1 == 0).all():
        raise GridError(f"{table.name}: every {title} must be a whole number")
    return values.astype(int)


def _times(table: _Table, title: str) -> Array:
    labels = table.columns[title]
    if "" in labels:
        raise GridError(f"{table.name}, line {table.lines[labels.index('')]}: no {title} is given")
    readings = date_readings(labels)
    if len(readings) > 1:
        warn(
            f"{table.name}: dates such as {labels[-1]!r} could have the day or the month first, so "
            "they are kept as text; the dispatch is the same. Write them as YYYY-MM-DD"
        )
    return readings[0].to_numpy() if len(readings) == 1 else table.parse(title, str)
