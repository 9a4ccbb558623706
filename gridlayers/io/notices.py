"""The wording that the readers' warnings and refusals share."""

import inspect
import unicodedata
import warnings
from collections.abc import Iterable, Sequence

from gridlayers.errors import GridWarning


def warn(message: str) -> None:
    """Issue a :class:`GridWarning` that points at the line which called the package."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("gridlayers."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, GridWarning, stacklevel=level)


def listed(items: Sequence[str], separator: str = ", ") -> str:
    """The first few items, and a count of the rest."""
    rest = [f"and {len(items) - 5} more"] if len(items) > 5 else []
    return separator.join([*items[:5], *rest])


def bare(name: str) -> str:
    """A name without its case, accents, spaces and punctuation."""
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKD", name).casefold()))


def lookalike(name: str, known: Iterable[str]) -> str:
    """A hint if a ``known`` name is spelt almost alike. Escapes show what the eye cannot see."""
    twin = next((other for other in known if bare(other) == bare(name)), None)
    return "" if twin is None else f" ({name!a} differs from {twin!a})"


def without(what: str) -> str:
    """The remedy of ignoring something. The command line shows the argument as its flag."""
    return f"To go on without it, pass ignore={what!r}"
