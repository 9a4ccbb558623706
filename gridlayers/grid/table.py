"""Immutable tables of named components, whose columns convert and check what they are given."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, fields
from inspect import cleandoc
from typing import Any, ClassVar, Self, overload

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gridlayers.errors import GridError
from gridlayers.grid.profiles import Profiles

Array = NDArray[Any]
_REQUIRED: Any = object()
_SHAPES = """Give a name or a list of names, then attributes by keyword. Each is a scalar or has
one value per name. One marked *series* may also be ``[snapshots, names]``."""


class Column:
    """One value per component, kept as a read-only array; a scalar applies to every component.

    A ``series`` column may also be ``[snapshots, components]``, or ``[snapshots, 1]`` for one
    profile that all share. Numbers must lie in ``[low, high]`` (above ``low`` if ``strict``), and
    be finite unless ``infinite`` or ``unset`` allows infinity or NaN.

    A series given as :class:`Profiles` stays in that form until the attribute is first read.
    """

    def __init__(
        self,
        default: float | str = _REQUIRED,
        *,
        dtype: type = float,
        series: bool = False,
        low: float = -np.inf,
        high: float = np.inf,
        strict: bool = False,
        infinite: bool = False,
        unset: bool = False,
    ) -> None:
        self.default, self.dtype, self.series = default, dtype, series
        self.low, self.high, self.strict = low, high, strict
        self.infinite, self.unset = infinite, unset

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    @overload
    def __get__(self, table: None, owner: type) -> Any: ...
    @overload
    def __get__(self, table: "Table", owner: type) -> Array: ...
    def __get__(self, table: "Table | None", owner: type) -> Any:
        if table is not None:
            array = table.__dict__[self.name]
            if isinstance(array, Profiles):
                array = table.__dict__[self.name] = _frozen(np.asarray(array))
            return array
        if self.default is _REQUIRED:
            raise AttributeError(self.name)  # how a dataclass learns that there is no default
        return self.default

    # Any, since mypy reads an inherited field of a frozen dataclass as the type that is set.
    def __set__(self, table: "Table", value: Any) -> None:
        array = value
        if not isinstance(value, Profiles):
            array = self._shaped(table, self._converted(table, self._aligned(table, value)))
        if self.dtype is float and (bad := self.violations(array)).any():
            *snapshot, row = np.argwhere(bad)[0]
            when = f" at snapshot {snapshot[0]}" if snapshot else ""
            shown = np.asarray(array)[(*snapshot, row)]
            raise GridError(
                f"{table.describe(row)}: {self.name} is {shown}{when}; it must be {self.rule}"
            )
        table.__dict__[self.name] = _frozen(array)

    def violations(self, array: Array) -> Array:
        """Mark the numbers that break this column's rule."""
        good = (array > self.low if self.strict else array >= self.low) & (array <= self.high)
        if not self.infinite:
            good = good & np.isfinite(array)
        return ~(good | np.isnan(array)) if self.unset else ~good

    def is_default(self, array: Array) -> bool:
        """Whether every number equals this column's default."""
        if self.default is _REQUIRED:
            return array.size == 0
        return np.array_equal(array, np.full(array.shape, self.default), equal_nan=True)

    @property
    def rule(self) -> str:
        """The rule for this column's numbers, in words."""
        limits = [f"{'above' if self.strict else 'at least'} {self.low:g}"] * (self.low > -np.inf)
        limits += [f"at most {self.high:g}"] * (self.high < np.inf)
        return ", ".join(["a number" if self.infinite else "a finite number", *limits])

    def _aligned(self, table: "Table", value: Any) -> ArrayLike:
        """Put a pandas object that is labelled with the table's names in the table's order."""
        if not hasattr(value, "loc"):
            return value
        axis = 0 if isinstance(self, Steps) else value.ndim - 1
        labels = list(value.axes[axis])
        # Only text can match: a numeric label may be no more than an old row number.
        if len(labels) == len(table) and set(labels) == set(table.name):
            return value.reindex(list(table.name), axis=axis)
        known = set(table.name)
        for label, name in zip(labels, table.name, strict=False):
            if label != name and label in known:
                raise GridError(
                    f"{table.kind}: {self.name} has the label {label!r} in the place of {name!r}"
                )
        return value

    def _converted(self, table: "Table", value: ArrayLike) -> Array:
        try:
            if np.iscomplexobj(value) or np.ma.is_masked(value):
                raise ValueError("complex and masked numbers have no meaning here")
            if self.dtype is bool and not np.isin(np.asarray(value), (0, 1)).all():
                raise ValueError("expected True or False")
            return np.asarray(value, dtype=self.dtype).copy(order="C")
        except (TypeError, ValueError, OverflowError, RuntimeError) as error:
            raise GridError(f"{table.kind}: cannot read {self.name}: {error}") from None

    def _shaped(self, table: "Table", array: Array) -> Array:
        count = len(table)
        if array.ndim == 0:
            return np.full(count, array)
        if array.shape == (count,) or (self.series and array.shape[1:] == (count,)):
            return array
        if self.series and array.ndim == 1 and count == 1:
            return array[:, None]
        # [count, 1] is as likely to be a column of one value per component.
        if self.series and array.shape[1:] == (1,) and len(array) != count:
            return array.repeat(count, axis=1)
        shared = ", [snapshots, 1]" * (count > 1 and array.shape != (count, 1))
        allowed = f"a scalar, [{count}]{shared} or [snapshots, {count}]"
        raise GridError(
            f"{table.kind}: {self.name} has shape {list(array.shape)}; "
            f"expected {allowed if self.series else f'a scalar or [{count}]'}"
        )


def _frozen(array: Any) -> Any:
    if isinstance(array, np.ndarray):
        array.flags.writeable = False
    return array


class Steps(Column):
    """``[components, steps]`` numbers, with no steps by default."""

    def _shaped(self, table: "Table", array: Array) -> Array:
        if array.ndim == 0 and array == 0:
            return np.zeros((len(table), 0))
        if array.ndim != 2 or len(array) != len(table):
            raise GridError(
                f"{table.kind}: {self.name} has shape {list(array.shape)}; "
                f"expected [{len(table)}, steps]"
            )
        table.refuse(self.violations(array).sum(axis=1) > 0, f"{self.name} must be {self.rule}")
        return array


class _Names:
    """The unique names of a table's rows, kept as a tuple of strings."""

    def __get__(self, table: "Table | None", owner: type) -> tuple[str, ...]:
        if table is None:
            raise AttributeError("name")
        return table.__dict__["name"]

    def __set__(self, table: "Table", value: Any) -> None:
        # A set has no order to match the attributes to.
        if isinstance(value, set | frozenset) or not isinstance(value, Iterable):
            raise GridError(f"{table.kind}: give a name or a list of names, not {value!r:.50}")
        names = (value,) if isinstance(value, str) else tuple(map(str, value))
        if len(set(names)) < len(names):
            repeated = Counter(names).most_common(1)[0][0]
            raise GridError(f"{table.kind}: the name {repeated!r} appears more than once")
        table.__dict__["name"] = names


@dataclass(frozen=True, eq=False, repr=False)
class Table:
    """Components of one kind: their names, and one array per attribute."""

    kind: ClassVar[str]
    noun: ClassVar[str]
    # What a series column's name is prefixed with to make its key in a batch.
    prefix: ClassVar[str] = ""

    name: _Names = _Names()

    def __init_subclass__(cls) -> None:
        """Complete the docstring of each kind of table, since ``help`` shows none of its bases'."""
        if cls.__doc__ and "kind" in vars(cls):
            own, *bases = (cleandoc(base.__doc__ or "") for base in cls.__mro__)
            own, heading, example = own.partition("\n\nExample:")
            inherited = "".join(text.partition("Attributes:")[2] for text in bases)
            cls.__doc__ = f"{own}{inherited}\n\n{_SHAPES}{heading}{example}"

    def __len__(self) -> int:
        return len(self.name)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        for name, column in self.columns().items():
            if name in state:
                _frozen(state[name])  # pickle and deepcopy do not keep the flag
            else:  # pickled before this attribute existed
                column.__set__(self, column.default)

    def __repr__(self) -> str:
        shown = ", ".join(map(repr, self.name[:4])) + (", ..." if len(self) > 4 else "")
        return f"{type(self).__name__}({len(self)}: {shown})"

    @classmethod
    def columns(cls) -> dict[str, Column]:
        """Every attribute but the name."""
        found = {key: value for base in reversed(cls.__mro__) for key, value in vars(base).items()}
        return {field.name: found[field.name] for field in fields(cls) if field.name != "name"}

    @classmethod
    def empty(cls) -> Self:
        """A table with no rows."""
        required: dict[str, Any] = {
            name: () for name, column in cls.columns().items() if column.default is _REQUIRED
        }
        return cls((), **required)

    def stored(self, attribute: str) -> Any:
        """An attribute as it is held: an array, or :class:`Profiles` that have yet to be read."""
        return self.__dict__[attribute]

    def index(self, names: str | Sequence[str] | Array) -> Array:
        """The positions of the named rows."""
        position = {name: row for row, name in enumerate(self.name)}
        try:
            wanted = [names] if isinstance(names, str) else names
            return np.array([position[str(name)] for name in wanted], dtype=np.int64)
        except KeyError as error:
            raise GridError(f"there is no {self.noun} named {error.args[0]!r}") from None

    def describe(self, row: int) -> str:
        """Name one row for a message."""
        return f"{self.noun} {self.name[row]!r}"

    def refuse(self, bad: Array, problem: str, *values: Array) -> None:
        """Raise for the first row marked in ``bad``, ``[rows]`` or ``[snapshots, rows]``.

        That row's ``values`` fill each ``{}`` in ``problem``.
        """
        if bad.any():
            *snapshot, row = first = tuple(np.argwhere(bad)[0])
            when = f" at snapshot {snapshot[0]}" if snapshot else ""
            for value in values:
                problem = problem.replace("{}", f"{np.broadcast_to(value, bad.shape)[first]}", 1)
            raise GridError(f"{self.describe(row)}{when}: {problem}")

    def __post_init__(self) -> None:
        lengths = {
            name: len(self.stored(name))
            for name, column in self.columns().items()
            if column.series and self.stored(name).ndim == 2
        }
        if len(set(lengths.values())) > 1:
            raise GridError(f"{self.kind}: the series differ in length: {lengths}")
