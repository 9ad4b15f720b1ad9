"""Checks of arguments, whose errors name the argument."""

from __future__ import annotations

import difflib
import math
import numbers
from collections.abc import Iterable
from typing import Any


def nearest(word: str, choices: Iterable[str]) -> str:
    """Return the choice that is spelled most like `word`."""
    by_lower = {choice.lower(): choice for choice in choices}
    return by_lower[difflib.get_close_matches(word.lower(), by_lower, n=1, cutoff=0)[0]]


def check_int(name: str, value: object, minimum: int) -> None:
    """Raise unless `value` is an integer of at least `minimum`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, got {value!r}")
    if int(value) < minimum:
        raise ValueError(f"{name} must be at least {minimum}, got {value}")


def check_number(name: str, value: object, *, zero: bool = False) -> None:
    """Raise unless `value` is a finite number above zero, or also zero if `zero`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, got {value!r}")
    if not math.isfinite(value) or float(value) < 0 or (value == 0 and not zero):
        wanted = "zero or positive" if zero else "positive"
        raise ValueError(f"{name} must be finite and {wanted}, got {value}")


def step_range(name: str, steps: Any) -> tuple[int, int]:
    """The least and the most steps, from one number or a pair."""
    pair = tuple(steps) if isinstance(steps, (tuple, list)) else (steps, steps)
    if len(pair) != 2:
        raise ValueError(f"{name} must be a number or a pair (low, high), got {steps!r}")
    check_int(name, pair[0], 0)
    check_int(name, pair[1], 0)
    if pair[0] > pair[1]:
        raise ValueError(f"{name} must be (low, high) with low ≤ high, got {steps!r}")
    return pair[0], pair[1]
