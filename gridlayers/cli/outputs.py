"""The folder that ``--out`` names."""

import os
import tempfile
from argparse import Namespace
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import pandas as pd

from gridlayers.cli.inputs import source_path
from gridlayers.errors import GridError
from gridlayers.grid.kinds import RESULTS
from gridlayers.grid.sectors import main_loads
from gridlayers.io.tables import write_csv
from gridlayers.layer.dispatch import Dispatch
from gridlayers.problem.files import replace

DISPATCH_FILES = (
    *(f"dispatch/{name}.csv" for name in ("scenarios", "limits", *RESULTS)),
    *("dispatch.png", "prices.png"),
)
OUTAGE_FILES = ("outages.csv", "outages.png", "binding_outages.csv")
# A stack of more periods than this is a blur, so only the peak is drawn.
_MOST_PERIODS = 400


class Folder:
    """The place for a command's files. Making one checks it, and changes nothing.

    Args:
        names: Every file that the command may write. Nothing else in the folder is touched.
    """

    def __init__(self, args: Namespace, names: Iterable[str]) -> None:
        self.root = Path(os.path.expanduser(args.out))
        self._paths = {name: self.root / name for name in names}
        self._written: set[str] = set()
        for label, given in (
            ("the grid", source_path(args.grid)),
            ("the checkpoint", getattr(args, "checkpoint", None)),
        ):
            if given is not None:
                self._protect(label, Path(given).resolve())
        for parent in sorted({path.parent for path in self._paths.values()}):
            _check_writable(parent)
        taken = [path for path in self._paths.values() if os.path.lexists(path)]
        for path in taken:
            if path.is_dir():
                raise GridError(f"{path} is a folder, and a result of that name goes there")
        if taken and not args.overwrite:
            raise GridError(f"{taken[0]} already exists; add --overwrite, or choose another --out")

    def _protect(self, label: str, given: Path) -> None:
        if given == self.root.resolve() or given in map(Path.resolve, self._paths.values()):
            raise GridError(f"the results would be written over {label}; choose another --out")

    def write(self, name: str, save: Callable[[Path], object]) -> None:
        """Have ``save`` make a file, which replaces an earlier one only once it is whole."""
        path = self._paths[name]
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".gridlayers-", dir=path.parent) as drafts:
            save(Path(drafts, path.name))
            replace(Path(drafts, path.name), path)
        if not self._written:
            # Files of an earlier run must never pass for this one's, even if it is cut short.
            for other in self._paths.keys() - {name}:
                self._paths[other].unlink(missing_ok=True)
        self._written.add(name)

    def text(self, name: str, text: str) -> None:
        """Write lines of text."""
        self.write(name, lambda path: path.write_text(text + "\n", encoding="utf-8"))

    def table(self, name: str, table: pd.DataFrame) -> None:
        """Write a CSV file."""
        self.write(name, lambda path: write_csv(table, path))

    def figure(self, name: str, *arguments: Any, caption: str = "", **options: Any) -> None:
        """Write the picture of this name in ``gl.plot``, without needing a display."""
        from matplotlib.figure import Figure

        from gridlayers import plot

        figure = Figure(figsize=(9, 5.5), dpi=150, layout="constrained")
        getattr(plot, name)(*arguments, ax=figure.add_subplot(), **options)
        if caption:
            figure.supxlabel(caption, fontsize="small")
        self.write(f"{name}.png", figure.savefig)

    def dispatch(self, dispatch: Dispatch, price_caveat: str) -> None:
        """Write :data:`DISPATCH_FILES`, but no table of a kind of component that the grid lacks."""
        for name, table in dispatch.to_pandas().items():
            if not table.empty:
                self.table(f"dispatch/{name}.csv", table)
        self.figure("prices", dispatch, caption=price_caveat)
        demand = dispatch.inputs["demand"].numpy() @ main_loads(dispatch.grid)
        count, periods = demand.shape
        shown = count if demand.size <= _MOST_PERIODS else max(168 // periods, 1)
        first = max(min(int(demand.max(axis=1).argmax()) - shown // 2, count - shown), 0)
        self.figure("dispatch", dispatch, items=range(first, first + shown))

    def receipt(self) -> str:
        """A line that says what was written."""
        return f"Wrote {len(self._written)} files to {self.root}"


def _check_writable(folder: Path) -> None:
    """Try the nearest folder that exists; permissions alone miss a read-only file system."""
    nearest = next(p for p in (folder, *folder.absolute().parents) if os.path.lexists(p))
    if not nearest.is_dir():
        raise GridError(f"cannot write to {folder}: {nearest} is not a folder")
    try:
        tempfile.TemporaryFile(dir=nearest).close()
    except OSError as error:
        raise GridError(f"cannot write to {folder}: {error.strerror}") from None
