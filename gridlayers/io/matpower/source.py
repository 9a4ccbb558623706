"""MATLAB source text cut into statements, without comments."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from gridlayers.errors import GridError

# Stands for a continued line: white space to the parser, yet a line to count.
_CONTINUED = "\v"
# A quote straight after a value is a transpose, and starts no string.
_NOT_CODE = re.compile(
    r"""(?=['"%\#.])(?:
        (?P<string>(?<![\w)\]}.'])'(?:[^'\n]|'')*+'|"(?:[^"\n]|"")*+")
        |[%\#].*
        |(?P<continued>\.\.\..*\n))""",
    re.VERBOSE,
)
_BLOCK_COMMENT = re.compile(r"^[ \t]*[%#]([{}])[ \t]*$", re.MULTILINE)
_BRACKET = re.compile(r"[][(){}]")
_BRACKET_OR_END = re.compile(r"[][(){};,\n]")
_CLOSERS = {"(": ")", "[": "]", "{": "}"}


class Statement(NamedTuple):
    """One statement and the line it starts on. In ``code``, ``"7"`` stands for ``strings[7]``."""

    code: str
    line: int
    strings: list[str]

    def error(self, problem: str, position: int = 0) -> GridError:
        """An error that names the line of ``code[position]``."""
        return GridError(f"line {self.line + _count_lines(self.code, 0, position)}: {problem}")


def statements(text: str) -> Iterator[Statement]:
    """The statements of ``text`` in order; raises if the text stops in the middle of one."""
    code, strings = _strip(text)
    whole = Statement(code, 1, strings)
    opened: list[int] = []
    start, position, line = 0, 0, 1
    while found := (_BRACKET if opened else _BRACKET_OR_END).search(code, position):
        mark, position = found[0], found.end()
        if mark in _CLOSERS:
            opened.append(found.start())
        elif mark in ")]}":
            if not opened or _CLOSERS[code[opened.pop()]] != mark:
                raise whole.error(f"{mark!r} closes nothing", found.start())
        else:
            if piece := code[start : found.start()].rstrip():
                yield Statement(piece, line, strings)
            line += _count_lines(code, start, position)
            start = position
    if opened:
        problem = f"{code[opened[0]]!r} is never closed; the file may be truncated"
        raise whole.error(problem, opened[0])
    if last := code[start:].rstrip():
        # "x / 1e3;" cut down to "x / 1" would still be valid.
        if not last.endswith(("]", "}", "end", "endif", "endfunction", "return")):
            raise whole.error("the last statement has no ';'; the file may be truncated", start)
        yield Statement(last, line, strings)


def _count_lines(code: str, start: int, end: int) -> int:
    return code.count("\n", start, end) + code.count(_CONTINUED, start, end)


def _strip(text: str) -> tuple[str, list[str]]:
    """Take out comments and strings, keeping the number of lines."""
    strings: list[str] = []

    def substitute(found: re.Match[str]) -> str:
        if quoted := found["string"]:
            strings.append(quoted[1:-1].replace(quoted[0] * 2, quoted[0]))
            return f'"{len(strings) - 1}"'
        return _CONTINUED if found["continued"] else ""

    text = _without_block_comments(text.replace(_CONTINUED, " "))
    return _NOT_CODE.sub(substitute, text), strings


def _without_block_comments(text: str) -> str:
    kept, depth, start = [], 0, 0
    for found in _BLOCK_COMMENT.finditer(text):
        if found[1] == "{":
            if depth == 0:
                kept.append(text[start : found.start()])
                start = found.start()
            depth += 1
        elif depth:
            depth -= 1
            if depth == 0:
                kept.append("\n" * text.count("\n", start, found.end()))
                start = found.end()
    if depth:
        problem = "the block comment is never closed; the file may be truncated"
        raise Statement(text, 1, []).error(problem, start)
    return "".join([*kept, text[start:]])
