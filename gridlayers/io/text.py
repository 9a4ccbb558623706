"""Text files, however they were saved."""

import codecs
from pathlib import Path

from gridlayers.errors import GridError
from gridlayers.io import limits

# UTF-32 comes first: its little-endian mark starts with UTF-16's.
_MARKS = (
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
    ((codecs.BOM_UTF8,), "utf-8-sig"),
)


def read_text(path: str | Path) -> str:
    """The file's text, with no byte-order mark and every line ending as ``"\\n"``.

    Reads UTF-8, UTF-16 and marked UTF-32; anything else is taken as Windows-1252 or Latin-1.
    Raises :class:`GridError` for a file that is unreadable, too large, or not text.
    """
    path = Path(path)
    try:
        limits.check_size(path, path.stat().st_size, limits.MAX_TEXT_BYTES, "bytes of text")
        if not path.is_file():
            raise GridError(f"{path} is not a file")
        text = _decode(path.read_bytes())
    except OSError as error:
        raise GridError(f"{path}: {error.strerror}") from None
    except UnicodeDecodeError as error:
        raise GridError(
            f"{path}: byte {error.start} is not valid {error.encoding}; "
            "the file is truncated or damaged"
        ) from None
    if "\0" in text:
        raise GridError(f"{path} is not a text file: it holds null bytes")
    # Old DOS editors end a file with Ctrl-Z.
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def _decode(raw: bytes) -> str:
    for marks, encoding in _MARKS:
        if raw.startswith(marks):
            return raw.decode(encoding)
    # Unmarked UTF-16: in mostly ASCII text every other byte is zero.
    head = raw[:4096]
    for zeros, others, encoding in (
        (head[1::2], head[::2], "utf-16-le"),
        (head[::2], head[1::2], "utf-16-be"),
    ):
        if zeros.count(0) > len(zeros) / 2 > others.count(0):
            return raw.decode(encoding)
    for encoding in ("utf-8", "cp1252"):
        try:
            return raw.decode(encoding)
        except UnicodeDecodeError:
            continue
    return raw.decode("latin-1")
