"""A ``[snapshots, components]`` table in which only some components vary in time."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from numpy.typing import NDArray

Array = NDArray[Any]
_BLOCK = 1_000_000


class Profiles(NDArrayOperatorsMixin):
    """Stands for the full table, at the memory of the columns that vary.

    Arithmetic, comparisons and ``np.where`` keep this form. Any other NumPy function is given the
    full table.

    Attributes:
        static: ``[n]``, the value of each component that has no series.
        columns: ``[k]``, the positions of those that have one.
        series: ``[snapshots, k]``, their values.
    """

    ndim = 2

    def __init__(self, static: Array, columns: Array, series: Array) -> None:
        self.static, self.columns, self.series = static, columns, series
        self.shape = (len(series), len(static))

    def __len__(self) -> int:
        return len(self.series)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.asarray(self.rows(0, len(self)), dtype=dtype)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if method != "__call__" or options or ufunc.signature:
            return getattr(ufunc, method)(*map(_full, inputs), **options)
        return _elementwise(ufunc, inputs)

    def __array_function__(self, function: Any, types: Any, inputs: Any, options: Any) -> Any:
        if function is np.where and len(inputs) == 3:
            return _elementwise(function, inputs)
        return function(*map(_full, inputs), **options)

    def rows(self, start: int, stop: int) -> Array:
        """The full table's rows for a range of snapshots."""
        series = self.series[start:stop]
        table = np.tile(self.static, (len(series), 1))
        table[:, self.columns] = series
        return table

    def take_columns(self, columns: Array) -> Array:
        """``[snapshots, len(columns)]``, for sorted ``columns`` that include all which vary."""
        table = np.tile(self.static[columns], (len(self), 1))
        table[:, np.searchsorted(columns, self.columns)] = self.series
        return table

    def any(self) -> bool:
        """Whether any entry is true."""
        return bool(anywhere(self).any())


def _full(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return type(value)(map(_full, value))
    return np.asarray(value) if isinstance(value, Profiles) else value


def _elementwise(function: Callable[..., Array], inputs: Sequence[Any]) -> Any:
    compact = [x for x in inputs if isinstance(x, Profiles)]
    if any(np.ndim(x) > 1 for x in inputs if not isinstance(x, Profiles)):
        return function(*map(_full, inputs))
    columns = np.unique(np.concatenate([x.columns for x in compact]))

    def varying(x: Any) -> Any:
        if isinstance(x, Profiles):
            return x.take_columns(columns)
        return np.broadcast_to(x, compact[0].shape[1])[columns] if np.ndim(x) else x

    static = function(*(x.static if isinstance(x, Profiles) else x for x in inputs))
    return Profiles(static, columns, function(*map(varying, inputs)))


def anywhere(marks: Any) -> Array:
    """Which components are marked in any snapshot: ``[n]`` from ``[n]`` or ``[snapshots, n]``."""
    if not isinstance(marks, Profiles):
        return np.asarray(np.atleast_2d(marks).any(axis=0))
    found = marks.static.astype(bool)
    found[marks.columns] = marks.series.any(axis=0)
    return found


def side_by_side(first: Any, second: Any) -> Any:
    """The components of ``first`` and then those of ``second``, each ``[n]`` or ``Profiles``."""
    if first.ndim == second.ndim == 1:
        return np.concatenate([first, second])
    none = np.zeros(0, dtype=int), np.zeros((len(first if first.ndim == 2 else second), 0))
    left, right = (x if x.ndim == 2 else Profiles(x, *none) for x in (first, second))
    return Profiles(
        np.concatenate([left.static, right.static]),
        np.concatenate([left.columns, right.columns + len(left.static)]),
        np.hstack([left.series, right.series]),
    )


def taken(values: Any, columns: Array) -> Any:
    """Some components, in rising order, of ``[n]`` or ``Profiles``; ``[k]`` if none varies."""
    if not isinstance(values, Profiles):
        return values[columns]
    kept = np.isin(values.columns, columns)
    if not kept.any():
        return values.static[columns]
    at = np.searchsorted(columns, values.columns[kept])
    return Profiles(values.static[columns], at, values.series[:, kept])


def blocks(values: Any) -> Iterator[Array]:
    """An array whole, or the full table of ``Profiles`` a few snapshots at a time."""
    if not isinstance(values, Profiles):
        yield values
        return
    step = max(_BLOCK // max(values.shape[1], 1), 1)
    for start in range(0, len(values), step):
        yield values.rows(start, start + step)
