"""What the commands say of outages."""

import pandas as pd

from gridlayers.cli.outputs import Folder
from gridlayers.cli.report import counted, number, table
from gridlayers.layer.dispatch import Dispatch
from gridlayers.layer.security.tables import check_outages, overloaded

_SHOWN = 10


class Outages:
    """A dispatch's check against ``every_line``, or else against the outages it must survive."""

    def __init__(
        self, dispatch: Dispatch, binding: pd.DataFrame | None, every_line: bool = False
    ) -> None:
        lines = dispatch.grid.lines
        self._dispatch, self._binding = dispatch, binding
        self._listed = lines.active & (every_line | lines.contingency)
        wanted = every_line or lines.secure
        self._check = check_outages(dispatch, self._listed) if wanted else None

    def summary(self) -> list[str]:
        """Paragraphs on the overloads and on the limits that bind, if there is anything to say."""
        parts = [] if self._check is None else [self._overloads(self._check)]
        return parts if self._binding is None else [*parts, _prices(self._binding)]

    def _overloads(self, check: pd.DataFrame) -> str:
        built, splits = self._dispatch.capacities["lines"].numpy() > 0, check["splits"].to_numpy()
        tried, beyond = counted((self._listed & built & ~splits).sum(), "outage"), overloaded(check)
        words = f"Tried {tried}: {counted(beyond.sum(), 'line')} overloaded"
        words += f"; {splits.sum():,} more would split the grid" * bool(splits.any())
        if not beyond.any():
            return words
        rows = [
            (str(row.Index), f"{row.loading:.1%}", row.outage, row.snapshot)
            for row in check[beyond].nlargest(_SHOWN, "loading").itertuples()
        ]
        return f"{words}\n{table([('Line', 'worst loading', 'after losing', 'in'), *rows])}"

    def write(self, folder: Folder) -> None:
        """Write the tables and the picture."""
        if self._check is not None:
            folder.table("outages.csv", self._check)
            folder.figure("outages", self._dispatch, self._listed)
        if self._binding is not None:
            folder.table("binding_outages.csv", self._binding)


def _prices(binding: pd.DataFrame) -> str:
    if binding.empty:
        return "No limit after an outage binds"
    prices = binding.groupby(["line", "outage"])["shadow_price"].agg(["size", "mean", "sum"])
    rows = [
        (line, lost, f"{count:,}", number(mean, 2))
        for (line, lost), count, mean, _ in prices.nlargest(_SHOWN, "sum").itertuples()
    ]
    header = "Line at its limit", "after losing", "snapshots", "mean shadow price ($/MWh)"
    more = f"\nand {counted(len(prices) - _SHOWN, 'more pair')}" * (len(prices) > _SHOWN)
    return table([header, *rows]) + more
