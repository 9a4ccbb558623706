"""MATLAB's binary ``.mat`` files, as far as they can hold a case.

SciPy's reader of level 5 allocates whatever a header claims and recurses in C without a limit, so
a file of a few bytes can end the process. This one checks each claim against the bytes that are
there, and opens only a variable, a struct's fields and their cells.
"""

import io
import math
import struct
import warnings
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.io import loadmat
from scipy.sparse import csc_array

from gridlayers.errors import GridError
from gridlayers.grid.table import Array
from gridlayers.io import limits

# The format's codes for the type of an element's data, and for the class of an array.
_NUMBERS = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8"}
_NUMBERS |= {12: "i8", 13: "u8"}
_MATRIX, _COMPRESSED, _UTF8, _UTF16, _UTF32 = 14, 15, 16, 17, 18
_CELL, _STRUCT, _CHAR, _SPARSE, _NUMERIC, _OPAQUE = 1, 2, 4, 5, range(6, 16), 17
_LOGICAL, _COMPLEX = 0x200, 0x800
_HEADER = 128

_Elements = Iterator[tuple[int, memoryview]]


def read_variables(raw: bytes) -> dict[str, Any]:
    """A file's variables by name. A struct is a dictionary, and text an array of its rows."""
    try:
        if 0 in raw[:4]:  # Level 4 starts with a small integer, and later levels with text.
            return _level_4(raw)
        order = {b"IM": "<", b"MI": ">"}.get(raw[_HEADER - 2 : _HEADER])
        if order is None:
            raise ValueError("it has no header")
        if struct.unpack_from(f"{order}H", raw, _HEADER - 4)[0] == 0x200:
            raise GridError("MATLAB's v7.3 format is not read; save the case with '-v7'")
        return _Level5(order).variables(memoryview(raw)[_HEADER:])
    except GridError:
        raise
    except (ValueError, struct.error, zlib.error) as error:
        raise GridError(f"it is truncated, or is no MATLAB .mat file ({error})") from None


def _level_4(raw: bytes) -> dict[str, Any]:
    """Flat matrices, which SciPy reads in Python and which cannot outgrow the file."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            return loadmat(io.BytesIO(raw))
    except Exception as error:  # SciPy lets through whatever a damaged header causes
        raise ValueError(error) from None


class _Level5:
    def __init__(self, order: str) -> None:
        self._order = order
        self._unpacked = self._numbers = self._arrays = 0

    def variables(self, data: memoryview) -> dict[str, Any]:
        found = {}
        for element in self._elements(data):
            if element[0] == _COMPRESSED:
                element = _next(self._elements(self._unpack(element[1])))
            name, value = self._array(element, depth=0)
            if name:  # MATLAB keeps the data of objects under no name.
                found[name] = value
        return found

    def _elements(self, data: memoryview) -> _Elements:
        at = 0
        while at < len(data):
            kind, size = struct.unpack_from(f"{self._order}II", data, at)
            if kind >> 16:  # Up to four bytes may share the tag.
                kind, size, start, end = kind & 0xFFFF, kind >> 16, at + 4, at + 8
            else:
                start, end = at + 8, at + 8 + size + (-size % 8) * (kind != _COMPRESSED)
            if start + size > min(end, len(data)):
                raise ValueError("an element is longer than what holds it")
            yield kind, data[start : start + size]
            at = end

    def _unpack(self, packed: memoryview) -> memoryview:
        """The one element in compressed data, whose own tag gives its size."""
        tag = zlib.decompressobj().decompress(packed, 8)
        size = 8 + struct.unpack(f"{self._order}II", tag)[1]
        self._unpacked += size
        limits.check_size("unpacked", self._unpacked, limits.MAX_UNPACKED_BYTES, "bytes")
        stream = zlib.decompressobj()
        data = stream.decompress(packed, size + 8)
        if stream.unconsumed_tail:
            raise ValueError("a compressed element is longer than it says")
        return memoryview(data)

    def _values(self, parts: _Elements) -> Array:
        kind, data = _next(parts)
        if kind not in _NUMBERS:
            raise ValueError(f"data of type {kind} stands where numbers belong")
        return np.frombuffer(data, self._order + _NUMBERS[kind])

    def _integers(self, parts: _Elements) -> Array:
        values = self._values(parts)
        if values.dtype.kind == "f" or (values < 0).any():
            raise ValueError("a size or an index is negative, or is no integer")
        return values

    def _array(self, element: tuple[int, memoryview], depth: int) -> tuple[str, Any]:
        """An array's name and value. ``depth`` is 0 for a variable, 1 for a field, 2 for a cell."""
        self._arrays += 1
        limits.check_size("in all", self._arrays, limits.MAX_COMPONENTS, "arrays")
        if element[0] != _MATRIX:
            raise ValueError(f"data of type {element[0]} stands where an array belongs")
        if not element[1]:
            return "", np.zeros((0, 0))
        parts = self._elements(element[1])
        flags, _ = self._integers(parts)[:3].tolist()
        kind = flags & 0xFF
        shape = [1, 1] if kind == _OPAQUE else self._integers(parts)[:33].tolist()
        if not 0 < len(shape) <= 32:
            raise ValueError("an array has no dimensions, or more than 32")
        name, size = str(_next(parts)[1], "latin-1"), math.prod(shape)
        if not size:
            return name, np.zeros(0, str) if kind == _CHAR else np.zeros((0, 0))
        if kind == _SPARSE:
            return name, self._sparse(parts, shape, flags)
        if kind == _STRUCT and size == 1 and depth == 0:
            return name, self._fields(parts)
        if kind not in (_CHAR, *_NUMERIC) and not (kind == _CELL and depth < 2):
            return name, np.array([object()])  # No case is read from it; only that it is not empty.
        self._numbers += size
        limits.check_size(name or "a field", self._numbers, limits.MAX_CASE_NUMBERS, "numbers")
        if kind == _CHAR:
            return name, self._text(parts, shape)
        values = self._cells(parts, size) if kind == _CELL else self._numeric(parts, flags)
        return name, values.reshape(shape, order="F")

    def _numeric(self, parts: _Elements, flags: int) -> Array:
        real = self._values(parts)
        if not flags & _COMPLEX:
            return real
        values = real.astype(complex)
        values.imag = self._values(parts)
        return values

    def _sparse(self, parts: _Elements, shape: list[int], flags: int) -> Any:
        rows, starts = self._integers(parts), self._integers(parts)
        if len(shape) != 2 or len(starts) != shape[1] + 1 or max(shape) >= 2**31:
            raise ValueError("a sparse matrix does not have the shape that it claims")
        count = int(starts[-1])
        # MATLAB writes the values of a logical matrix as bytes, but labels them doubles.
        values = np.ones(len(rows)) if flags & _LOGICAL else self._numeric(parts, flags)
        if (rows[:count] >= shape[0]).any() or (starts[1:] < starts[:-1]).any():
            raise ValueError("a sparse matrix has an index out of place")
        values = values[:count].astype(np.result_type(values, float))
        return csc_array((values, rows[:count].astype(int), starts.astype(int)), tuple(shape))

    def _text(self, parts: _Elements, shape: list[int]) -> Array:
        limits.check_size("a text", shape[0], limits.MAX_COMPONENTS, "rows")
        kind, data = _next(parts)
        end = "le" if self._order == "<" else "be"
        wide = {4: f"utf-16-{end}", _UTF16: f"utf-16-{end}", _UTF32: f"utf-32-{end}"}
        text = str(data, wide.get(kind, "utf-8" if kind == _UTF8 else "latin-1"), "replace")
        return np.array([text[row :: shape[0]] for row in range(shape[0])])

    def _cells(self, parts: _Elements, size: int) -> Array:
        limits.check_size("in all", self._arrays + size, limits.MAX_COMPONENTS, "arrays")
        cells = np.empty(size, dtype=object)
        for at in range(size):
            cells[at] = self._array(_next(parts), depth=2)[1]
        return cells

    def _fields(self, parts: _Elements) -> dict[str, Any]:
        [width], names = self._integers(parts)[:2].tolist(), bytes(_next(parts)[1])
        fields = {}
        for at in range(0, len(names), max(width, 1)):
            name = names[at : at + width].partition(b"\0")[0].decode("latin-1")
            fields[name] = self._array(_next(parts), depth=1)[1]
        return fields


def _next(parts: _Elements) -> tuple[int, memoryview]:
    if (element := next(parts, None)) is None:
        raise ValueError("an array holds less than it claims")
    return element
