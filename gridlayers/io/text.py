"""Text files, however they were saved."""

import codecs
import re
from pathlib import Path
from typing import NamedTuple

from gridlayers.errors import GridError
from gridlayers.io import limits

# UTF-32 comes first: its little-endian mark starts with UTF-16's.
_MARKS = (
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
    ((codecs.BOM_UTF8,), "utf-8-sig"),
)


class Text(NamedTuple):
    """A file's text, and whether its code page had to be guessed."""

    text: str
    guessed: bool


def read_text(path: str | Path, encoding: str | None = None) -> Text:
    """The file's text, with no byte-order mark and every line ending as ``"\\n"``.

    Reads UTF-8, UTF-16 and marked UTF-32. Anything else is in ``encoding``, or failing that is
    taken as Windows-1252 or Latin-1. Raises :class:`GridError` for a file that is unreadable, too
    large, or not text.
    """
    path = Path(path)
    try:
        limits.check_size(path, path.stat().st_size, limits.MAX_TEXT_BYTES, "bytes of text")
        if not path.is_file():
            raise GridError(f"{path} is not a file")
        text, guessed = _decode(path.read_bytes(), encoding)
    except OSError as error:
        raise GridError(f"{path}: {error.strerror}") from None
    except UnicodeDecodeError as error:
        raise GridError(
            f"{path}: byte {error.start} is not valid {encoding or error.encoding}; "
            "the file is truncated or damaged, or has another encoding"
        ) from None
    if "\0" in text:
        raise GridError(f"{path} is not a text file: it holds null bytes")
    # Old DOS editors end a file with Ctrl-Z.
    text = text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")
    return Text(text, guessed)


def guess_notice(place: str, text: str) -> str:
    """The warning for ``text`` whose code page was guessed, with its first doubtful word."""
    word = re.search(r"\w{0,20}[^\0-\x7f]+\w{0,20}", text)
    return (
        f"{place}: the text is not UTF-8, and is read as Windows-1252. If "
        f"{word[0][:40] if word else ''!r} is wrong, name the encoding, as in encoding='cp1251'"
    )


def _decode(raw: bytes, given: str | None) -> Text:
    for marks, encoding in _MARKS:
        if raw.startswith(marks):
            return Text(raw.decode(encoding), False)
    # Unmarked UTF-16: in mostly ASCII text every other byte is zero.
    head = raw[:4096]
    for zeros, others, encoding in (
        (head[1::2], head[::2], "utf-16-le"),
        (head[::2], head[1::2], "utf-16-be"),
    ):
        if zeros.count(0) > len(zeros) / 2 > others.count(0):
            return Text(raw.decode(encoding), False)
    # UTF-8 comes before the given code page: a spreadsheet may have saved only some of the files.
    for encoding in ("utf-8",) if given else ("utf-8", "cp1252"):
        try:
            return Text(raw.decode(encoding), encoding != "utf-8")
        except UnicodeDecodeError:
            continue
    return Text(raw.decode(given or "latin-1"), not given)
