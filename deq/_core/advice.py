"""Warnings, each of which names its entry in the manual."""

from __future__ import annotations

import logging
import warnings
from collections.abc import Callable
from typing import NewType

Advice = NewType("Advice", str)


def advice(message: str, entry: str) -> Advice:
    """`message`, followed by where to read more. `entry` is a heading's anchor on that page."""
    return Advice(f"{message}. See docs/warnings.md#{entry}")


def warn(message: Advice) -> None:
    """Give a `RuntimeWarning`. Messages hold no measurements, so that Python shows each once."""
    warnings.warn(message, RuntimeWarning, stacklevel=1)


class Reporter:
    """Gives the warnings of one solve, which `origin` names. Only its first failure is told, since
    the later ones follow from that."""

    def __init__(self, origin: Callable[[], str] | None = None) -> None:
        self._origin, self._has_failed = origin, False

    def named(self, message: str) -> str:
        """`message`, with the solve's name before the link to the manual."""
        if self._origin is None:
            return message
        text, link, entry = message.partition(". See docs/")
        return f"{text}. This is in {self._origin()}{link}{entry}"

    def note(self, message: Advice) -> None:
        """Warn of something that leaves the result right."""
        warn(Advice(self.named(message)))

    def fail(self, message: Advice) -> None:
        """Warn of a wrong result."""
        if not self._has_failed:
            self._has_failed = True
            self.note(message)


def log_warning(message: str, entry: str) -> None:
    """Warn in the log, which shows every occurrence. This is for events in a run or its data."""
    logging.getLogger("deq").warning(advice(message, entry))
