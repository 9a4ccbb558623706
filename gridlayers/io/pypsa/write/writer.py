"""Writing a grid's tables into a PyPSA network, which may already hold the user's components.

Only what differs from the grid as it was read is written, so everything else stays the user's.
A grid from elsewhere is the case in which everything differs.
"""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from gridlayers.grid.components import Assets
from gridlayers.grid.grid import Grid
from gridlayers.grid.profiles import anywhere
from gridlayers.grid.table import Array, Steps


class Edits:
    """How one of a grid's tables differs from that table as it was read, if it was.

    Attributes:
        new: Which of its rows were not there.
        dated: Whether the grid has investment periods.
        redated: Whether those of its snapshots are not as they were.
    """

    def __init__(self, grid: Grid, original: Grid | None, kind: str) -> None:
        self.table = getattr(grid, kind)
        self.original = getattr(original, kind) if original else self.table.empty()
        self._rows = pd.Index(self.original.name, dtype=object).get_indexer(self.table.name)
        self.new: Array = self._rows < 0
        self.dated = bool(grid.investment_periods)
        self.redated = not original or _calendar(grid) - _calendar(original) != set()
        self._retimed = (
            self.redated or not original or original.snapshots.name != grid.snapshots.name
        )

    def before(self, values: Array, otherwise: Any) -> Array:
        """Values for the original's rows, put in the table's order."""
        return np.append(values, otherwise)[self._rows]

    def changed(self, *attributes: str) -> Array:
        """Which rows are new or have another value of any of the attributes."""
        changed, kept = self.new.copy(), ~self.new
        for name in attributes if kept.any() else ():
            if self.table is self.original and not self._retimed:
                break
            now, then = getattr(self.table, name), getattr(self.original, name)
            if isinstance(self.table.columns()[name], Steps):
                width = max(now.shape[1], then.shape[1])
                now, then = (np.pad(x, ((0, 0), (0, width - x.shape[1]))).T for x in (now, then))
            elif self._retimed and then.ndim == 2:
                return np.ones_like(changed)
            now, then = now[..., kept], then[..., self._rows[kept]]
            changed[kept] |= anywhere((now != then) & ~(pd.isna(now) & pd.isna(then)))
        return changed


def _calendar(grid: Grid) -> set[tuple[str, float]]:
    """Each snapshot with its investment period; nothing but a mark if there are none."""
    if not grid.investment_periods:
        return {("", 0.0)}
    return set(zip(grid.snapshots.name, grid.snapshots.investment_period.tolist(), strict=True))


class Writer:
    """Makes one kind of PyPSA component stand for a table's rows, or for the ``members`` of them.

    Other components of the kind are removed, and missing ones are added with PyPSA's defaults.

    Attributes:
        new: The rows that were added.
    """

    def __init__(
        self,
        network: Any,
        component: str,
        edits: Edits,
        names: Sequence[str] | None = None,
        members: Array | bool = True,
    ) -> None:
        self.network, self.component, self.edits = network, network.c[component], edits
        self.table = edits.table
        self._names = pd.Index(self.table.name if names is None else names, dtype=object)
        self._members = np.broadcast_to(members, len(self._names))
        wanted, present = self._names[self._members], self.component.static.index
        self.new = self._members & ~self._names.isin(present)
        if len(gone := present.difference(wanted)):
            network.remove(component, gone)
        add(network, component, self._names[self.new].tolist())
        if not self.component.static.index.equals(wanted):
            self.component.static = self.component.static.loc[wanted.rename("name")]

    def changed(self, *attributes: str) -> Array:
        """Which rows were added or have another value of any of the attributes."""
        return self.new | self.edits.changed(*attributes)

    def static(self, attribute: str) -> Array:
        """PyPSA's static values, by the table's rows."""
        return self.component.static[attribute].reindex(self._names).to_numpy()

    def is_set(self, attribute: str) -> Array:
        """Which rows have a series or a static value other than the default."""
        default = self.component.defaults.default[attribute]
        values = self.static(attribute)
        varies = self._names.isin(self.component.dynamic.get(attribute, ()))
        return varies | (~pd.isna(values) & (values != default))

    def write(self, rows: Array | bool, **attributes: Any) -> None:
        """Set PyPSA's attributes on the marked rows, from values for all rows."""
        marked = self._members & rows
        if marked.any():
            chosen = {
                k: np.asarray(v)[..., marked] if np.ndim(v) else v for k, v in attributes.items()
            }
            _set(self.network, self.component, self._names[marked], chosen)

    def copy(self, also: Array | bool = False, /, **attributes: str) -> None:
        """Write each of our attributes, under PyPSA's name for it, where it has changed."""
        for ours, theirs in attributes.items():
            if (rows := self.changed(ours) | also).any():
                self.write(rows, **{theirs: getattr(self.table, ours)})

    def fix_capacity(self, nominal: str, capacity: Array, active: Array | None = None) -> None:
        """Fix the capacity, and keep the bounds and costs for whoever makes it extendable again."""
        table, original = self.table, self.edits.original
        assert isinstance(table, Assets) and isinstance(original, Assets)
        active = table.active if active is None else active
        resized = self.new | (capacity != self.edits.before(original.capacity, np.nan))
        self.write(resized, **{nominal: capacity})
        pinned = resized | (self.static(f"{nominal}_extendable") == 1)
        self.write(pinned, **{f"{nominal}_set": np.nan, f"{nominal}_extendable": False})
        # PyPSA's statistics read this one.
        self.write(True, **{f"{nominal}_opt": np.where(active, capacity, 0.0)})
        least = np.where(table.expandable, table.lower, 0.0)
        self.write(self.changed("min_capacity", "extendable"), **{f"{nominal}_min": least})
        self.copy(max_capacity=f"{nominal}_max", unit_size=f"{nominal}_mod")
        costs = {"capital_cost": table.capital_cost, "overnight_cost": np.nan, "fom_cost": 0.0}
        # PyPSA spreads an overnight cost over the lifetime.
        dates = self.changed("build_year", "lifetime") | (self.edits.dated and self.edits.redated)
        self.write(self.changed("capital_cost") | (dates & self.is_set("overnight_cost")), **costs)
        switched = self.new | (active != self.edits.before(original.active, False))
        self.write(switched, active=active)
        if self.network.has_periods and not self.edits.dated:
            self.write(switched & active, build_year=0, lifetime=np.inf)
        else:  # PyPSA's years are whole, as those of the investment periods are.
            year = np.ceil(table.build_year)
            lifetime = (table.lifetime - (year - table.build_year)).clip(0)
            self.write(dates, build_year=year, lifetime=lifetime)


def add(network: Any, component: str, names: Sequence[str], **attributes: Any) -> None:
    """Add components after those that there are."""
    if len(names):
        table = network.c[component]
        own = table.static.dtypes.drop(table.defaults.index, errors="ignore")
        network.add(component, list(names))
        # A gap would turn the user's own text or truth values into a mixture that cannot be saved.
        for title, dtype in own.items():
            if dtype.kind == "b":
                table.static[title] = table.static[title].fillna(False).astype(bool)
            elif pd.api.types.infer_dtype(table.static[title]) == "string":
                table.static[title] = table.static[title].fillna("")
        _set(network, table, pd.Index(names, dtype=object), attributes)


def _set(network: Any, component: Any, names: pd.Index, attributes: dict[str, Any]) -> None:
    """Of a ``[snapshots, n]`` value, only the columns that vary become series."""
    static, dynamic = component.static, component.dynamic
    rows = static.index.get_indexer(names)
    for attribute, given in attributes.items():
        values, default = np.asarray(given), component.defaults.default.get(attribute)
        if attribute in dynamic and dynamic[attribute].columns.isin(names).any():
            dynamic[attribute] = dynamic[attribute].drop(columns=names, errors="ignore")
        if values.ndim == 2:
            same = (values == values[0]) | (np.isnan(values) & np.isnan(values[0]))
            varies = ~same.all(axis=0)
            if varies.any():
                columns, earlier = names[varies].rename("name"), dynamic[attribute]
                frame = pd.DataFrame(values[:, varies], network.snapshots, columns)
                dynamic[attribute] = pd.concat([earlier, frame], axis=1) if earlier.size else frame
            values = np.where(varies, default, values[0])
        dtype = component.defaults.typ.get(attribute, values.dtype)
        column = static[attribute].to_numpy(dtype=object if dtype is str else dtype, copy=True)
        column[rows] = values.tolist()
        static[attribute] = pd.Series(column, static.index, column.dtype)


def unused(wanted: Iterable[str], taken: Iterable[str]) -> list[str]:
    """The wanted names, each with a number added if it is already taken."""
    seen, names = set(taken), []
    for stem in wanted:
        name, count = stem, 1
        while name in seen:
            count += 1
            name = f"{stem} {count}"
        seen.add(name)
        names.append(name)
    return names
