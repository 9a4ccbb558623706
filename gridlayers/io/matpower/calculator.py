"""The arithmetic that MATPOWER cases use: literals, indexing, operators and a few functions.

Numbers are two-dimensional arrays, as in MATLAB, and truth values are arrays of ``bool``, which
index as a mask. Anything outside this grammar is refused::

    range   = sum [":" sum]
    sum     = product {("+" | "-") product}
    product = signed {("*" | "/" | ".*" | "./") signed}
    signed  = ("+" | "-") signed | atom {("^" | ".^") ["+" | "-"] atom}
    atom    = number | string | "(" range ")" | "[" rows "]" | "{" rows "}"
              | function "(" range ")" | variable ["(" index "," index ")"]
"""

import re
from collections.abc import Callable
from typing import Any

import numpy as np

from gridlayers.errors import GridError
from gridlayers.grid.table import Array
from gridlayers.io.limits import MAX_CASE_NUMBERS
from gridlayers.io.matpower.source import Statement

# A matrix, a string, or a cell array as a list of rows.
Value = Array | str | list[list[Any]]

NAME = r"[A-Za-z]\w*+(?:\.[A-Za-z]\w*+)*+"
_TOKEN = re.compile(
    rf"""(?P<space>[^\S\n]*+)(?:
        (?P<number>(?:[0-9]++(?:\.(?![*/^])[0-9]*+)?|\.[0-9]++)(?:[eEdD][-+]?[0-9]++)?+(?![\w.]\w|\w))
        |(?P<name>{NAME})|(?P<string>"[0-9]++")|(?P<other>\.[*/^]|[\w.]++|.|$))""",
    re.VERBOSE | re.DOTALL,
)
# Nearly every row is plain numbers, which need no grammar.
_PLAIN_ROW = re.compile(r"([-+.,0-9eEInf \t\v]{0,9999}+)(?:[;\n]|(?=\]))")
_DECIMAL_COMMA = re.compile(r"[0-9],[0-9]+[ \t]+[-.0-9]|[0-9][ \t]+-?[0-9]+,[0-9]")
_FUNCTIONS = {
    **{name: getattr(np, name) for name in ("abs", "cos", "exp", "log", "sin", "sqrt", "tan")},
    **{f"a{name}": getattr(np, f"arc{name}") for name in ("cos", "sin", "tan")},
}
_OPERATORS = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "^": np.power}
_CONSTANTS = {"Inf": np.inf, "inf": np.inf, "NaN": np.nan, "nan": np.nan, "pi": np.pi}


def scalar(number: float) -> Array:
    """A number as MATLAB holds it."""
    return np.full((1, 1), float(number))


class Calculator:
    """Evaluates statements against ``variables``, where a struct's field is ``"mpc.bus"``."""

    def __init__(self) -> None:
        self.variables: dict[str, Value] = {name: scalar(x) for name, x in _CONSTANTS.items()}
        self.variables |= {"true": np.full((1, 1), True), "false": np.full((1, 1), False)}
        self._numbers = 0

    def evaluate(self, statement: Statement, start: int) -> Array:
        """The numeric expression that runs from ``start`` to the end of the statement."""
        self._begin(statement, start)
        value = self._numeric(self._range())
        self._expect("")
        return value

    def assign(self, statement: Statement) -> None:
        """Carry out ``name = value`` or ``name(rows, columns) = value``."""
        self._begin(statement, 0)
        name = self._take()
        where = self._indices(self._numeric(self._lookup(name))) if self._next == "(" else None
        self._expect("=")
        value = self._range()
        self._expect("")
        if where is not None:
            # Other variables may share the array.
            target, block = self._numeric(self.variables[name]).copy(), self._numeric(value)
            self._spend(target.size // 100)
            if target.dtype == bool and block.dtype != bool:  # MATLAB and Octave differ on this
                raise self._error(f"{name} is logical, so assign only true or false to it")
            if block.size != 1 and block.squeeze().shape != target[where].squeeze().shape:
                raise self._error(f"the two sides of the assignment to {name} differ in shape")
            target[where] = block.item() if block.size == 1 else block.reshape(target[where].shape)
            value = target
        self.variables[name] = value

    def _begin(self, statement: Statement, start: int) -> None:
        self._statement = statement
        self._in_row = False
        self._seek(start)

    def _seek(self, position: int) -> None:
        token = _TOKEN.match(self._statement.code, position)
        assert token  # the pattern matches any character, and the end
        self._token, self._next = token, token[token.lastgroup or 0]

    def _take(self) -> str:
        taken = self._next
        self._seek(self._token.end())
        return taken

    def _expect(self, wanted: str) -> None:
        if self._next != wanted:
            raise self._unexpected()
        self._take()

    def _error(self, problem: str) -> GridError:
        return self._statement.error(problem, self._token.end("space"))

    def _unexpected(self) -> GridError:
        if self._next in ("", "\n"):
            return self._error("the statement stops short")
        return self._error(f"cannot read {self._next[:40]!r} here: it is not a number or plain sum")

    def _spend(self, numbers: float) -> None:
        self._numbers += int(min(numbers, MAX_CASE_NUMBERS + 1))
        if self._numbers > MAX_CASE_NUMBERS:
            raise self._error(f"the case exceeds the limit of {MAX_CASE_NUMBERS:,} numbers")

    def _numeric(self, value: Value) -> Array:
        if not isinstance(value, np.ndarray):
            raise self._error("there is text where a number should be")
        return value

    def _lookup(self, name: str) -> Value:
        if name not in self.variables:
            raise self._error(
                f"{name[:40]!r} is not defined, or is MATLAB code that gridlayers does not run; "
                "write the case out with MATPOWER's savecase"
            )
        return self.variables[name]

    def _range(self) -> Value:
        first = self._sum()
        if self._next != ":":
            return first
        self._take()
        ends = self._numeric(first), self._numeric(self._sum())
        if any(end.size != 1 or not np.isfinite(end).all() for end in ends):
            raise self._error("a range needs one finite number at each end")
        low, high = (end.item() for end in ends)
        count = max(np.floor(high - low) + 1, 0)
        self._spend(count)
        return low + np.arange(count)[None]

    def _sum(self) -> Value:
        value = self._product()
        while self._next in ("+", "-") and not self._starts_element():
            value = self._apply(value, self._take(), self._product())
        return value

    def _starts_element(self) -> bool:
        """In a row, ``1 -2`` is two numbers while ``1 - 2`` and ``1-2`` are one."""
        after = self._statement.code[self._token.end() : self._token.end() + 1]
        return self._in_row and bool(self._token["space"]) and not after.isspace()

    def _product(self) -> Value:
        value = self._signed(self._power)
        while self._next in ("*", "/", ".*", "./"):
            value = self._apply(value, self._take(), self._signed(self._power))
        return value

    def _signed(self, operand: Callable[[], Value]) -> Value:
        if self._next in ("+", "-"):
            return self._apply(scalar(0), self._take(), self._signed(operand))
        return operand()

    def _power(self) -> Value:
        value = self._atom()
        while self._next in ("^", ".^"):
            value = self._apply(value, self._take(), self._signed(self._atom))
        return value

    def _apply(self, first: Value, operator: str, second: Value) -> Array:
        left, right = self._numeric(first), self._numeric(second)
        either, both = 1 in (left.size, right.size), left.size == right.size == 1
        elementwise = {"*": either, "/": right.size == 1, "^": both}
        if not elementwise.get(operator, either or left.shape == right.shape):
            raise self._error(f"{operator!r} is supported only element by element")
        self._spend(max(left.size, right.size))
        with np.errstate(all="ignore"):
            return _OPERATORS[operator[-1]](left, right, dtype=float)

    def _atom(self) -> Value:
        kind = self._token.lastgroup
        if kind == "number":
            return scalar(float(self._take().lower().replace("d", "e")))
        if kind == "string" and int(self._next[1:-1]) < len(self._statement.strings):
            return self._statement.strings[int(self._take()[1:-1])]
        if kind == "name":
            return self._named(self._take())
        if self._next == "(":
            return self._parenthesised()
        if self._next == "[":
            return self._matrix()
        if self._next == "{":
            return self._cells()
        raise self._unexpected()

    def _within(self, read: Callable[[], Any], *, in_row: bool) -> Any:
        outer, self._in_row = self._in_row, in_row
        value = read()
        self._in_row = outer
        return value

    def _parenthesised(self) -> Value:
        self._expect("(")
        value = self._within(self._range, in_row=False)
        self._expect(")")
        return value

    def _named(self, name: str) -> Value:
        if name in _FUNCTIONS and name not in self.variables:
            argument = self._numeric(self._parenthesised())
            self._spend(argument.size)
            with np.errstate(all="ignore"):
                return _FUNCTIONS[name](argument.astype(float))
        value = self._lookup(name)
        if self._next != "(" or (self._in_row and self._token["space"]):
            return value
        matrix = self._numeric(value)
        return matrix[self._indices(matrix)]

    def _indices(self, matrix: Array) -> tuple[Array, ...]:
        self._expect("(")
        rows = self._index(matrix.shape[0])
        self._expect(",")
        columns = self._index(matrix.shape[1])
        self._expect(")")
        self._spend(len(rows) * len(columns))
        return np.ix_(rows, columns)

    def _index(self, size: int) -> Array:
        if self._next == ":":
            self._take()
            return np.arange(size)
        outer = self.variables.get("end", "")
        self.variables["end"] = scalar(size)
        index = self._numeric(self._within(self._range, in_row=False)).ravel(order="F")
        self.variables["end"] = outer
        if index.dtype == bool:
            index = np.flatnonzero(index) + 1
        if not ((index >= 1) & (index <= size) & (index == np.floor(index))).all():
            raise self._error(f"an index is not a whole number from 1 to {size}")
        return index.astype(np.int64) - 1

    def _row(self, closer: str) -> list[Value]:
        """The elements up to the end of a row, whose separator is taken too."""
        elements: list[Value] = []
        while self._next not in (";", "\n", closer):
            # Far dearer in time and memory than a plain number.
            self._spend(20)
            elements.append(self._within(self._range, in_row=True))
            if self._next == ",":
                self._take()
            elif not self._token["space"] and self._next not in (";", "\n", closer):
                raise self._unexpected()
        if self._next != closer:
            self._take()
        return elements

    def _cells(self) -> list[list[Value]]:
        self._expect("{")
        rows = []
        while self._next != "}":
            if row := self._row("}"):
                rows.append(row)
        self._take()
        return rows

    def _matrix(self) -> Array:
        code, position = self._statement.code, self._token.end()
        blocks: list[Array] = []
        while code[position] != "]":
            start = position
            block, position = self._plain_row(start) or self._computed_row(start)
            if not block.size:
                continue
            if blocks and block.shape[1] != blocks[0].shape[1]:
                raise self._statement.error(
                    f"this row has {block.shape[1]} columns, and the first {blocks[0].shape[1]}",
                    start,
                )
            # An array's own bookkeeping takes as much memory as a dozen numbers.
            self._spend(max(block.size, 12))
            blocks.append(block)
        self._seek(position + 1)
        return np.concatenate(blocks) if blocks else np.zeros((0, 0))

    def _plain_row(self, start: int) -> tuple[Array, int] | None:
        found = _PLAIN_ROW.match(self._statement.code, start)
        if not found:
            return None
        if "," in found[1] and _DECIMAL_COMMA.search(found[1]):
            raise self._statement.error("this row seems to have decimal commas; use points", start)
        try:
            return np.array([found[1].replace(",", " ").split()], dtype=float), found.end()
        except ValueError:
            return None

    def _computed_row(self, start: int) -> tuple[Array, int]:
        self._seek(start)
        parts = [part for part in map(self._numeric, self._row("]")) if part.size]
        if len({len(part) for part in parts}) > 1:
            raise self._statement.error("the parts of this row differ in height", start)
        self._spend(sum(part.size for part in parts))
        return np.hstack(parts) if parts else np.zeros((0, 0)), self._token.end("space")
