"""Checked access to one kind of PyPSA component, with a record of what has been read."""

from typing import Any

import numpy as np
import pandas as pd

from gridlayers.errors import GridError
from gridlayers.grid.table import Array, Column, Table
from gridlayers.io import limits
from gridlayers.io.pypsa.library import input_attributes
from gridlayers.io.pypsa.load import Gaps

_ANY_NUMBER = Column(infinite=True)
_TRUTH = Column(low=0, high=1)


class Rows:
    """The components of one kind. Values are ``[n]``, or ``[snapshots, n]`` if any is a series.

    Bad values are refused in PyPSA's own words, but only where they matter: on active components,
    and where the caller says they are ``needed``. Elsewhere the default stands in.

    Attributes:
        active: Which components take part, given the investment ``period`` if there is one.
        seen: The attributes that have been read. Whatever else is set gets refused.
    """

    def __init__(self, component: Any, snapshots: pd.Index, period: int | None, gaps: Gaps) -> None:
        self.component, self.static = component, component.static
        self.snapshots, self.period, self._gaps = snapshots, period, gaps
        self.kind: str = component.list_name
        self.inputs = input_attributes(component)
        self.seen: set[str] = set()
        limits.check_size(self.kind, len(self.static), limits.MAX_COMPONENTS, "components")
        self.names = [str(name) for name in self.static.index]
        self.active = np.ones(len(self), dtype=bool)
        self.refuse(self.static.index.duplicated(), "the name appears more than once")
        if "active" in self.inputs.index:
            self.active = self.flag("active")
        if period is not None and "lifetime" in self.inputs.index:
            built = self.number("build_year")
            self.active = (
                self.active & (built <= period) & (period < built + self.number("lifetime"))
            )

    def __len__(self) -> int:
        return len(self.names)

    def describe(self, marked: Array) -> str:
        """Name the first of the marked components, and count the rest."""
        rows = np.flatnonzero(marked)
        others = f" (and {len(rows) - 1} more)" if len(rows) > 1 else ""
        return f"{self.component.name} {self.names[rows[0]]!r}{others}"

    def refuse(self, bad: Array, problem: str, value: Array | None = None) -> None:
        """Raise if an active component is ``bad``; its ``value`` fills ``{}`` in ``problem``."""
        bad = bad & self.active
        if bad.any():
            first = tuple(np.argwhere(bad.T)[0][::-1])
            when = f" at snapshot {self.snapshots[first[0]]}" if bad.ndim == 2 else ""
            if value is not None:
                shown = np.broadcast_to(value, bad.shape)[first]
                text = repr(str(shown)) if isinstance(shown, str) else f"{shown:g}"
                problem = problem.replace("{}", text, 1)
            raise GridError(f"{self.describe(anywhere(bad))}{when}: {problem}")

    def text(self, attribute: str) -> Array:
        """A column of names or labels; empty where unset."""
        self.seen.add(attribute)
        if attribute not in self.static:
            return np.full(len(self), "")
        column = self.static[attribute]
        return np.where(column.isna(), "", column.to_numpy(dtype=object)).astype(str)

    def flag(self, attribute: str, needed: Array | bool = True) -> Array:
        """A column of truth values."""
        return self.number(attribute, _TRUTH, needed) != 0

    def number(
        self, attribute: str, rule: Column = _ANY_NUMBER, needed: Array | bool = True
    ) -> Array:
        """A column of numbers that keep ``rule``. NaN is allowed only if it is PyPSA's default."""
        default = float(self.inputs.default[attribute])
        values = self.unchecked(attribute)
        missing = np.isnan(values)
        broken = rule.violations(values) & ~missing
        self.refuse(broken & needed, f"{attribute} is {{}}; it must be {rule.rule}", values)
        if not np.isnan(default):
            shown = self.inputs.default[attribute]
            problem = f"{attribute} is NaN or blank; give it a value (PyPSA's default is {shown})"
            self.refuse(missing & needed, problem)
        return np.where(missing | broken, default, values)

    def columns(self, table: type[Table], **attributes: str) -> dict[str, Any]:
        """Arguments for ``table``, each read from the PyPSA attribute given for it."""
        rules = table.columns()
        return {ours: self.number(theirs, rules[ours]) for ours, theirs in attributes.items()}

    def unchecked(self, attribute: str) -> Array:
        """A column of numbers as the source has it, NaN included."""
        self.seen.add(attribute)
        default = self.inputs.default.get(attribute, np.nan)
        column = self.static.get(attribute, pd.Series(default, index=self.static.index))
        values = self._floats(attribute, column)
        values[self._gaps.get((self.kind, attribute), False)] = np.nan
        frame = self.component.dynamic.get(attribute)
        if frame is None or not len(frame.columns):
            return values
        positions = self._positions(attribute, frame)
        size = len(self.snapshots) * len(self)
        limits.check_size(f"{self.kind}, series {attribute}", size, limits.MAX_VALUES, "values")
        values = np.tile(values, (len(self.snapshots), 1))
        if not frame.index.equals(self.snapshots):
            frame = frame.reindex(self.snapshots)
        values[:, positions] = self._floats(attribute, frame)
        return values

    def _positions(self, attribute: str, frame: pd.DataFrame) -> Array:
        place = f"{self.kind}, series {attribute}"
        if not self.inputs.varying.get(attribute, False):
            raise GridError(f"{place}: PyPSA does not let this attribute vary in time")
        for labels in (frame.columns, frame.index):
            if labels.has_duplicates:
                raise GridError(f"{place}: {labels[labels.duplicated()][0]!r} appears twice")
        positions = self.static.index.get_indexer(frame.columns)
        if (positions < 0).any():
            stranger = frame.columns[positions < 0][0]
            raise GridError(f"{place}: there is no {self.component.name} named {stranger!r}")
        return positions

    def _floats(self, attribute: str, data: Any) -> Array:
        try:
            return data.to_numpy(dtype=float, na_value=np.nan, copy=True)
        except (TypeError, ValueError) as error:
            raise GridError(f"{self.kind}: {attribute} must hold numbers: {error}") from None


def anywhere(marks: Array) -> Array:
    """Which components are marked in any snapshot: ``[n]`` from ``[n]`` or ``[snapshots, n]``."""
    return np.asarray(np.atleast_2d(marks).any(axis=0))
