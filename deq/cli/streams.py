"""Standard output and error that can fail without ending a run."""

from __future__ import annotations

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, TextIO


class _Forgiving:
    """A stream that drops what it can't write: to a closed pipe or terminal, or a full disk."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def write(self, text: str) -> int:
        with suppress(OSError):
            try:
                self._stream.write(text)
            except UnicodeEncodeError:  # a name that the locale can't spell
                self._stream.write(text.encode("ascii", "backslashreplace").decode())
        return len(text)

    def flush(self) -> None:
        with suppress(OSError):
            self._stream.flush()

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)


@contextmanager
def forgiving_streams() -> Iterator[None]:
    streams = sys.stdout, sys.stderr
    with open(os.devnull, "w") as nowhere:
        # A stream is None if the command was started with it closed.
        sys.stdout, sys.stderr = (_Forgiving(stream or nowhere) for stream in streams)
        try:
            yield
        finally:
            sys.stdout, sys.stderr = streams
            for stream in filter(None, streams):
                try:
                    stream.flush()
                except OSError:  # Python would try again at exit, and change the exit code.
                    os.dup2(nowhere.fileno(), stream.fileno())
