"""Checks of the arguments that a grid takes besides its components' attributes."""

import math
from collections.abc import Iterable, Sequence
from numbers import Real
from typing import Any

from gridlayers.errors import GridError
from gridlayers.grid.table import Table


class _Unchosen(float):
    """A default, which can be told by identity from the same number given on purpose."""


DEFAULT_SHED_COST: float = _Unchosen(500.0)


def checked_table(kind: type[Table], table: object) -> Table:
    """``table``, if it is of this kind."""
    if not isinstance(table, kind):
        raise GridError(f"{kind.kind} must be a gl.{kind.__name__}, not {type(table).__name__}")
    return table


def checked_limits(argument: str, kind: Any, limits: Any, *context: Any) -> tuple[Any, ...]:
    """Limits of one kind, with their weights by asset name."""
    given = tuple(limits) if isinstance(limits, Iterable) else (limits,)
    if not all(isinstance(limit, kind) for limit in given):
        raise GridError(f"{argument} must be a list of gl.{kind.__name__}")
    names = [limit.name for limit in given]
    if len(set(names)) < len(names):
        raise GridError(f"the limit {max(names, key=names.count)!r} appears more than once")
    return tuple(limit._named(*context) for limit in given)


def checked_risk(given: Any) -> tuple[float, float] | None:
    """A risk preference: None, or a level and a weight."""
    if given is None:
        return None
    pair = tuple(given) if isinstance(given, Sequence) else ()
    if not (len(pair) == 2 and all(map(is_finite, pair)) and 0 <= pair[0] < 1 >= pair[1] >= 0):
        raise GridError(
            f"risk_preference is {given!r}; it must be None or (level, weight), both from 0 to 1 "
            "and the level below 1"
        )
    return float(pair[0]), float(pair[1])


def is_finite(value: object) -> bool:
    """Whether a value is a finite number, and no truth value."""
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


def checked_number(name: str, value: Any, low: float = -math.inf) -> float | None:
    """None, or a finite number of at least ``low``."""
    if value is None or value is DEFAULT_SHED_COST:
        return value
    if not is_finite(value) or float(value) < low:
        floor = f" of at least {low:g}" if low > -math.inf else ""
        raise GridError(f"{name} is {value!r}; it must be None or a finite number{floor}")
    return float(value)
