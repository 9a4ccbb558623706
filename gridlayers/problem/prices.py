"""A convex plan's multipliers, as the plan keeps them."""

from collections.abc import Callable
from typing import Any

import pandas as pd

from gridlayers.errors import GridError


class LongRunPrices:
    """The multipliers, or a way to find them when they are first needed, or why there are none.

    Args:
        content: ``"price"``, ``[snapshots, buses]``, with its ``"snapshots"`` and ``"buses"``; and
            ``"limits"``, by label. Or only ``"missing"``, the reason.
        find: Gives the content, if there is none yet.
        quick: Whether that is quick enough to do unasked, when the plan is saved.
    """

    def __init__(
        self,
        content: dict[str, Any] | None = None,
        find: Callable[[], dict[str, Any]] | None = None,
        quick: bool = True,
    ) -> None:
        self._content, self._find, self._quick = content, find, quick

    def _found(self) -> dict[str, Any]:
        if self._content is None and self._find is not None:
            self._content, self._find = self._find(), None
        return self._content or {
            "missing": "it is in whole units, unfinished, or was saved by an earlier version"
        }

    def saved(self) -> dict[str, Any]:
        """What a file holds."""
        if self._content is None and not self._quick:
            return {"missing": "they take long to find, and were not read before it was saved"}
        return self._found()

    @property
    def missing(self) -> bool:
        """Whether it is known that there are none."""
        return self._find is None and "missing" in self._found()

    @property
    def known_limits(self) -> dict[str, float]:
        """The limits' multipliers, if they are at hand."""
        return (self._content or {}).get("limits", {})

    def _required(self) -> dict[str, Any]:
        if "missing" in (content := self._found()):
            raise GridError(f"the plan has no long-run prices: {content['missing']}")
        return content

    def table(self) -> pd.DataFrame:
        """Snapshots by buses."""
        content = self._required()
        index = pd.Index(content["snapshots"], name="snapshot")
        columns = pd.Index(content["buses"], name="bus", dtype=str)
        return pd.DataFrame(content["price"], index=index, columns=columns, copy=True)

    def limits(self) -> pd.Series:
        """By the limits' labels."""
        return pd.Series(self._required()["limits"], dtype=float, name="price").rename_axis("limit")
