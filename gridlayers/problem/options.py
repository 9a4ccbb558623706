"""Checks of the numbers that planners and bounds take as options."""

import math
from numbers import Integral, Real
from typing import Any

from gridlayers.errors import GridError


def check_whole(name: str, value: Any, least: int) -> None:
    """Refuse anything but None or a whole number of at least ``least``."""
    whole = isinstance(value, Integral) and not isinstance(value, bool)
    if value is not None and not (whole and value >= least):
        raise GridError(f"{name} is {value!r}; it must be a whole number of at least {least}")


def check_number(name: str, value: Any, *, positive: bool = False) -> None:
    """Refuse anything but None or a finite number that is not negative."""
    number = isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)
    if value is not None and not (number and (value > 0 if positive else value >= 0)):
        floor = "above" if positive else "of at least"
        raise GridError(f"{name} is {value!r}; it must be a finite number {floor} 0")


def positive(name: str, value: Any) -> float:
    """An option that is a number above zero, or None for infinity."""
    if value is None:
        return math.inf
    if isinstance(value, bool) or not isinstance(value, Real) or not float(value) > 0:
        raise GridError(f"{name} is {value!r}; it must be None or a number above 0")
    return float(value)
