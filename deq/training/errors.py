"""What ends a run early, and the limit on unreadable images."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import contextmanager

import torch

from deq._core.advice import log_warning

_NO_MEMORY = ("out of memory", "ALLOC_FAILED", "unable to find an engine", "can't allocate memory")


class RunError(Exception):
    """Ends a run with one line."""


class Unsuited(ValueError):
    """The model or the data doesn't suit a setting, which shows only once the run has begun."""


class RunInterrupted(Exception):
    """The run was saved and stopped before its end. `code` is the exit code, or `None` if
    the run was not meant to go further."""

    def __init__(self, message: str, code: int | None) -> None:
        super().__init__(message)
        self.code = code


@contextmanager
def user_errors() -> Iterator[None]:
    """Turn the exceptions that bad input raises into a `RunError`."""
    try:
        yield
    except (ValueError, TypeError, OSError) as error:
        raise RunError(str(error)) from error
    except (RuntimeError, MemoryError) as error:
        if not lacks_memory(error):
            raise
        raise RunError(
            "out of memory; lower the batch size, or see that the sizes of the model, the images "
            "and data.num_classes are as you meant them"
        ) from error


def lacks_memory(error: BaseException) -> bool:
    """Whether the host or the device has run out of memory."""
    is_plain = isinstance(error, MemoryError | torch.OutOfMemoryError)
    return is_plain or any(sign in str(error) for sign in _NO_MEMORY)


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
