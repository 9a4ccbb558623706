"""Checked access to one kind of PyPSA component, with a record of what has been read."""

from typing import Any

import numpy as np
import pandas as pd

from gridlayers.errors import GridError
from gridlayers.grid.profiles import Profiles, anywhere
from gridlayers.grid.table import Array, Column, Table
from gridlayers.io import limits
from gridlayers.io.noise import barely_above
from gridlayers.io.notices import lookalike, without
from gridlayers.io.pypsa.formats.load import Gaps
from gridlayers.io.pypsa.library import component_lists, input_attributes

_ANY_NUMBER = Column(infinite=True)
_TRUTH = Column(low=0, high=1)


class Rows:
    """The components of one kind. Values are ``[n]``, or :class:`Profiles` if any is a series.

    Bad values are refused in PyPSA's own words, but only where they matter: on active components,
    and where the caller says they are ``needed``. Elsewhere the default stands in. A value that
    misses its limit by noise is moved onto it.

    Attributes:
        periods: The years of the network's investment periods.
        standing: ``[periods or 1, n]``, which components are built and not yet retired.
        active: Which components take part, in some investment period if there are any.
        seen: The attributes that have been read. Whatever else is set gets refused.
        blanks: By attribute, the components whose blank value was needed and took the default.
    """

    def __init__(self, component: Any, snapshots: pd.Index, gaps: Gaps) -> None:
        self.component, self.static = component, component.static
        self.snapshots, self._gaps = snapshots, gaps
        self.periods: list[int] = snapshots.unique(0).tolist() if snapshots.nlevels > 1 else []
        self.kind: str = component.list_name
        self.inputs = input_attributes(component)
        self.seen: set[str] = set()
        self.blanks: dict[str, Array] = {}
        limits.check_size(self.kind, len(self.static), limits.MAX_COMPONENTS, "components")
        self.names = [str(name) for name in self.static.index]
        self.active = np.ones(len(self), dtype=bool)
        self.refuse(
            self.static.index.duplicated(), "the name appears more than once", remedy="Rename one"
        )
        if "active" in self.inputs.index:
            self.active = self.flag("active")
        self.standing = np.ones((len(self.periods) or 1, len(self)), dtype=bool)
        if self.periods and "lifetime" in self.inputs.index:
            built, year = self.number("build_year"), np.array(self.periods)[:, None]
            self.standing = (built <= year) & (year < built + self.number("lifetime"))
            self.active = self.active & self.standing.any(axis=0)

    def __len__(self) -> int:
        return len(self.names)

    def describe(self, marked: Array) -> str:
        """Name the first of the marked components, and count the rest."""
        rows = np.flatnonzero(marked)
        others = f" (and {len(rows) - 1} more)" if len(rows) > 1 else ""
        return f"{self.component.name} {self.names[rows[0]]!r}{others}"

    def refuse(
        self,
        bad: Array,
        problem: str,
        *values: Array,
        remedy: str | None = None,
        inactive: bool = False,
    ) -> None:
        """Raise if an active component is ``bad``; its ``values`` fill each ``{}`` in ``problem``.

        The ``remedy`` is by default to correct the component or to ignore it. With ``inactive``
        those that take no part are refused too.
        """
        marked = anywhere(bad) & (self.active | inactive)
        if not marked.any():
            return
        row = int(marked.argmax())
        snapshot = int(_of(bad, row).argmax())
        for value in values:
            column = _of(value, row)
            shown = column[min(snapshot, len(column) - 1)]
            text = repr(str(shown)) if isinstance(shown, str) else f"{shown:.10g}"
            problem = problem.replace("{}", text, 1)
        if remedy is None:
            remedy = "Correct it"
            if self.kind != "buses":
                remedy += f", or leave it out with ignore={f'{self.kind}:{self.names[row]}'!r}"
        when = f" at snapshot {self.snapshots[snapshot]}" if bad.ndim == 2 else ""
        raise GridError(f"{self.describe(marked)}{when}: {problem}. {remedy}")

    def declare(self, attribute: str, default: float) -> None:
        """Make known a number that may vary in time, and that PyPSA's table may not list yet."""
        if attribute not in self.inputs.index:
            row = {"type": "float", "default": default, "varying": True}
            self.inputs = pd.concat([self.inputs, pd.DataFrame(row, [attribute], dtype=object)])

    def without(self, attribute: str) -> str:
        """The remedy of ignoring an attribute."""
        return without(f"{self.kind}.{attribute}")

    def ordered(self, low: Array, high: Array, names: tuple[str, str], needed: Array) -> Array:
        """``high``, raised to ``low`` where that is above it by noise. More is refused."""
        raised = np.where(barely_above(low, high) & needed & self.active, low, high)
        crossed = (low > raised) & needed
        self.refuse(crossed, f"{names[0]} is above {names[1]} ({{}} > {{}})", low, high)
        # A constant must not turn into a series for nothing, which would change the fingerprint.
        return raised if (raised != high).any() else high

    def _gap(self, attribute: str) -> Array:
        return self.static.index.isin(self._gaps.get((self.kind, attribute), ()))

    def _note_blanks(self, attribute: str, blank: Array) -> None:
        if (blank & self.active).any():
            self.blanks[attribute] = self.blanks.get(attribute, False) | (blank & self.active)

    def text(self, attribute: str) -> Array:
        """A column of names or labels; empty where unset."""
        self.seen.add(attribute)
        if attribute not in self.static:
            return np.full(len(self), "")
        self._note_blanks(attribute, self._gap(attribute))
        column = self.static[attribute]
        return np.where(column.isna(), "", column.to_numpy(dtype=object)).astype(str)

    def flag(self, attribute: str, needed: Array | bool = True) -> Array:
        """A column of truth values."""
        return self.number(attribute, _TRUTH, needed) != 0

    def number(
        self, attribute: str, rule: Column = _ANY_NUMBER, needed: Array | bool = True
    ) -> Array:
        """A column of numbers that keep ``rule``. NaN in a series must be PyPSA's default."""
        default = float(self.inputs.default[attribute])
        values = self.unchecked(attribute)
        missing = np.isnan(values)
        if not np.isnan(default):
            varies = self.static.index.isin(self.component.dynamic.get(attribute, ()))
            self._note_blanks(attribute, anywhere(missing) & ~varies & needed)
            shown = self.inputs.default[attribute]
            problem = f"{attribute} is NaN or blank in its series (PyPSA's default is {shown})"
            self.refuse(missing & (varies & needed), problem)
        if rule.violations(values).any():
            mend = self.active & needed
            low = barely_above(-values, -rule.low) & (mend & (not rule.strict))
            values = np.where(low, rule.low, values)
            values = np.where(barely_above(values, rule.high) & mend, rule.high, values)
        broken = rule.violations(values) & ~missing
        self.refuse(broken & needed, f"{attribute} is {{}}; it must be {rule.rule}", values)
        return np.where(missing | broken, default, values)

    def columns(self, table: type[Table], **attributes: str) -> dict[str, Any]:
        """Arguments for ``table``, each read from the PyPSA attribute given for it."""
        rules = table.columns()
        return {ours: self.number(theirs, rules[ours]) for ours, theirs in attributes.items()}

    def unchecked(self, attribute: str) -> Any:
        """A column of numbers as the source has it, NaN included."""
        self.seen.add(attribute)
        default = self.inputs.default.get(attribute, np.nan)
        column = self.static.get(attribute, pd.Series(default, index=self.static.index))
        values = self._floats(attribute, column)
        values[self._gap(attribute)] = np.nan
        frame = self.component.dynamic.get(attribute)
        if frame is None or not len(frame.columns):
            return values
        positions = self._positions(attribute, frame)
        size = len(self.snapshots) * len(self)
        limits.check_size(f"{self.kind}, series {attribute}", size, limits.MAX_VALUES, "values")
        if not frame.index.equals(self.snapshots):
            frame = frame.reindex(self.snapshots)
        return Profiles(values, positions, self._floats(attribute, frame))

    def _positions(self, attribute: str, frame: pd.DataFrame) -> Array:
        place = f"{self.kind}, series {attribute}"
        remedy = self.without(attribute)
        if not self.inputs.varying.get(attribute, False):
            raise GridError(f"{place}: PyPSA does not let this attribute vary in time. {remedy}")
        for labels in (frame.columns, frame.index):
            if labels.has_duplicates:
                raise GridError(
                    f"{place}: {labels[labels.duplicated()][0]!r} appears twice; keep one"
                )
        positions = self.static.index.get_indexer(frame.columns)
        if (positions < 0).any():
            stranger = frame.columns[positions < 0][0]
            raise GridError(
                f"{place}: there is no {self.component.name} named {stranger!r}"
                f"{lookalike(str(stranger), self.names)}; correct or delete that column"
            )
        return positions

    def _floats(self, attribute: str, data: Any) -> Array:
        try:
            return data.to_numpy(dtype=float, na_value=np.nan, copy=True)
        except (TypeError, ValueError) as error:
            raise GridError(f"{self.kind}: {attribute} must hold numbers: {error}") from None


def all_rows(network: Any, gaps: Gaps) -> dict[str, Rows]:
    """Every kind of component, by PyPSA's name for its list."""
    return {
        kind: Rows(each, network.snapshots, gaps) for kind, each in component_lists(network).items()
    }


def _of(values: Any, row: int) -> Array:
    """One component's values: one for each snapshot, or just one."""
    if not isinstance(values, Profiles):
        return np.atleast_2d(values)[:, row]
    varies = values.columns == row
    return values.series[:, varies.argmax()] if varies.any() else values.static[[row]]
