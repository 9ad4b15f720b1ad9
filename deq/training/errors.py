"""What ends a run early, and the limit on unreadable images."""

from __future__ import annotations

import logging
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

log = logging.getLogger(__name__)


class RunError(Exception):
    """Ends a run on all ranks together, with one line."""


class RunInterrupted(Exception):
    """The run was saved and stopped before its end. `code` is the exit code."""

    def __init__(self, message: str, code: int) -> None:
        super().__init__(message)
        self.code = code


@contextmanager
def user_errors() -> Iterator[None]:
    """Turn the exceptions that bad input raises into a `RunError`."""
    try:
        yield
    except (ValueError, TypeError, OSError) as error:
        raise RunError(str(error)) from error


def record_unreadable(known: list[str], found: Iterable[str], limit: int) -> None:
    """Name each newly found unreadable image, add it to `known`, and raise beyond `limit`."""
    for name in found:
        if name not in known:
            known.append(name)
            log.warning("Skipping unreadable image %d (limit %d): %s", len(known), limit, name)
            if len(known) > limit:
                raise RunError(
                    f"more than {limit} images are unreadable, the latest {name}; "
                    "repair them, or raise data.max_unreadable"
                )
