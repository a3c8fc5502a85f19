"""Checks of a call's options. Each error names the argument."""

import math
from collections.abc import Collection
from numbers import Integral, Real
from typing import Any, TypeVar

import numpy as np

T = TypeVar("T")


def check_choice(value: T, argument: str, choices: Collection[str]) -> T:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{argument} must be one of {', '.join(map(repr, choices))}, not {value!r}")
    return value


def check_flag(value: Any, argument: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{argument} must be True or False, not {value!r}")
    return bool(value)


def check_integer(value: Any, argument: str, least: int = 0, most: int = 2**62) -> int:
    if type(value) is not int and (isinstance(value, bool) or not isinstance(value, Integral)):
        raise TypeError(f"{argument} must be a whole number, not {value!r}")
    if not least <= int(value) <= most:
        bound = f"at least {least}" if int(value) < least else f"at most {most}"
        raise ValueError(f"{argument} must be {bound}, not {value}")
    return int(value)


def check_number(
    value: Any, argument: str, low: float = -math.inf, high: float = math.inf, *, closed: bool = True
) -> float:
    """A finite number between `low` and `high`, which it may equal if `closed`."""
    if type(value) is not float and (isinstance(value, bool) or not isinstance(value, Real)):
        raise TypeError(f"{argument} must be a number, not {value!r}")
    number = float(value)
    if not math.isfinite(number) or not (low <= number <= high if closed else low < number < high):
        interval = f"[{low:g}, {high:g}]" if closed else f"({low:g}, {high:g})"
        raise ValueError(f"{argument} must be a finite number in {interval}, not {value}")
    return number


def check_iteration(tol: Any, max_iter: Any) -> tuple[float, int]:
    return check_number(tol, "tol", 0, 1, closed=False), check_integer(max_iter, "max_iter", 1)


def check_limit(size: float, limit: int, argument: str, what: str) -> None:
    """Refuse a problem past one of the limits in docs/limits.md. Call it before taking the memory."""
    if size > limit:
        raise ValueError(f"{argument} gives {int(size):,} {what}, and the limit is {limit:,}")
