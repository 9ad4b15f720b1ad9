"""Warnings, each of which names its entry in the manual."""

from __future__ import annotations

import logging
import warnings
from typing import NewType

Advice = NewType("Advice", str)


def advice(message: str, entry: str) -> Advice:
    """`message`, followed by where to read more. `entry` is a heading's anchor on that page."""
    return Advice(f"{message}. See docs/warnings.md#{entry}")


def warn(message: Advice) -> None:
    """Give a `RuntimeWarning`. Messages hold no measurements, so that Python shows each once."""
    warnings.warn(message, RuntimeWarning, stacklevel=1)


def log_warning(message: str, entry: str) -> None:
    """Warn in the log, which shows every occurrence. This is for events in a run or its data."""
    logging.getLogger("deq").warning(advice(message, entry))
