"""What the user sees: results on standard output; progress, warnings and errors on the other."""

import logging
import os
import shutil
import sys
import warnings
from typing import Any, Self

from gridlayers.errors import GridWarning

FAILED, MISUSED, INTERRUPTED = 1, 2, 130
BUILDING = "Building the model"

# The library's messages name Python arguments; these have a flag instead.
_FLAGS = {
    "relax_commitment=True": "--relax-commitment",
    "start=gl.load_plan(path)": "--start-from",
    "ignore='": "--ignore '",
    'ignore="': '--ignore "',
    "encoding='cp1251'": "--encoding cp1251",
    "Choose that price, or give the grid shed_cost=None": (
        "Choose that price with --shed-cost, or use --shed-cost none"
    ),
    "shed_cost=None": "--shed-cost none",
    "to shed_cost": "to --shed-cost",
    "use gl.plan_integer": "use --whole-units",
    "Pass scenarios=gl.ScenarioDataset(grid, periods)": "Pass --periods",
    "fixed_reactance=True": "--fixed-reactance",
    "time_limit is": "--time-limit is",
    "Raise time_limit": "Raise --time-limit",
    "method='joint'": "--method joint",
    "method='cuts'": "--method cuts",
    "out of expand": "out of --expand",
    "or use gl.plan": "or leave out --whole-units",
}


def with_flags(text: str) -> str:
    """A message of the library's, with flags in place of the Python arguments that it names."""
    for argument, flag in _FLAGS.items():
        text = text.replace(argument, flag)
    return text


def is_first_rank() -> bool:
    """Whether this process is alone, or the one that speaks for a ``torchrun`` job."""
    # Batch systems set RANK for their own ends, so it alone does not make a job.
    shared = os.environ.get("WORLD_SIZE", "1") != "1" and "MASTER_ADDR" in os.environ
    return not shared or os.environ.get("RANK", "0") == "0"


def printable(text: str) -> str:
    """Text from a file as one line that cannot steer the terminal."""
    return "".join(c if c.isprintable() else " " if c.isspace() else "?" for c in text)


class Console:
    """Prints on rank 0 only. As a context it shows each distinct warning once, on one line.

    Attributes:
        interactive: Whether someone is watching, so that progress is worth showing.
        shows_log: Whether to print what the library logs, such as that it is compiling.
    """

    def __init__(self, quiet: bool = False) -> None:
        self._speaks = is_first_rank()
        self.interactive = self._speaks and not quiet and sys.stderr.isatty()
        self.shows_log = self._speaks and not quiet
        self._status_width = 0
        self._warned: set[str] = set()
        self._filters = warnings.catch_warnings()

    def __enter__(self) -> Self:
        self._filters.__enter__()
        warnings.simplefilter("always", GridWarning)
        warnings.showwarning = self._show_warning
        logging.getLogger("gridlayers").addFilter(self._show_log)
        return self

    def __exit__(self, *details: Any) -> None:
        self.status("")
        logging.getLogger("gridlayers").removeFilter(self._show_log)
        self._filters.__exit__(*details)

    def status(self, activity: str) -> None:
        """Say what is under way, on a line that the next output replaces."""
        if self.interactive and (activity or self._status_width):
            width = max(shutil.get_terminal_size().columns - 1, 20)
            text = printable(f"{activity}...")[:width] if activity else ""
            sys.stderr.write(f"\r{' ' * self._status_width}\r{text}")
            sys.stderr.flush()
            self._status_width = len(text)

    def say(self, text: str) -> None:
        """Print a result."""
        if self._speaks:
            self.status("")
            encoding = sys.stdout.encoding or "utf-8"
            print(text.encode(encoding, "replace").decode(encoding), flush=True)

    def error(self, message: str) -> None:
        """Print the one line that says why the command failed."""
        self._complain("error", message)

    def _show_warning(self, message: Warning | str, *_: Any, **__: Any) -> None:
        if str(message) not in self._warned:
            self._warned.add(str(message))
            self._complain("warning", str(message))

    def _show_log(self, record: logging.LogRecord) -> bool:
        if self.shows_log:
            self.status("")
            print(record.getMessage(), file=sys.stderr, flush=True)
        return False  # No handler is to print it again.

    def _complain(self, level: str, message: str) -> None:
        if self._speaks:
            self.status("")
            message = with_flags(message)
            print(f"gridlayers: {level}: {printable(message)}", file=sys.stderr, flush=True)
