"""What ends a run early, and the limit on unreadable images."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from deq._core.advice import log_warning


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
            log_warning(
                f"Skipping unreadable image {len(known)} (limit {limit}): {name}",
                "an-image-is-unreadable",
            )
            if len(known) > limit:
                raise RunError(
                    f"more than {limit} images are unreadable, the latest {name}; "
                    "repair them, or raise data.max_unreadable"
                )
