"""The signals that ask a run to save and stop."""

from __future__ import annotations

import os
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

_NAMES = ("SIGTERM", "SIGUSR1", "SIGINT", "SIGHUP")
SIGNALS = [getattr(signal, name) for name in _NAMES if hasattr(signal, name)]
_ending = threading.Event()


class StopRequest:
    """Notes a signal, for the loop to act on between steps."""

    def __init__(self) -> None:
        self._signal = 0
        self._launcher = os.getppid() if "TORCHELASTIC_RUN_ID" in os.environ else None

    def listen(self) -> None:
        handle_signals(self._handle)

    def _handle(self, number: int, _: Any) -> None:
        if number == self._signal == signal.SIGINT:  # a second Ctrl-C doesn't wait for the step
            raise KeyboardInterrupt
        self._signal = number

    def received(self) -> int:
        """The latest signal, or 0."""
        # By default torchrun dies of SIGUSR1 without passing it on, and leaves its workers behind.
        if not self._signal and self._launcher not in (None, os.getppid()):
            return signal.SIGTERM
        return self._signal


def handle_signals(handler: Callable[[int, Any], None]) -> None:
    for number in _settable():
        # nohup ignores SIGHUP, and a shell makes its background jobs ignore Ctrl-C.
        ignored = signal.getsignal(number) == signal.SIG_IGN
        if not (ignored and number.name in ("SIGINT", "SIGHUP")):
            signal.signal(number, handler)


def ignore_signals() -> None:
    """Let this process end by itself. Unlike a handler, this lasts through Python's shutdown."""
    _ending.set()
    for number in _settable():
        signal.signal(number, signal.SIG_IGN)


@contextmanager
def restoring_handlers() -> Iterator[None]:
    """Put back the handlers of the calling program, unless `ignore_signals` has been called."""
    before = {number: signal.getsignal(number) for number in _settable()}
    try:
        yield
    finally:
        for number, handler in before.items():
            if handler is not None and not _ending.is_set():
                signal.signal(number, handler)


def _settable() -> list[signal.Signals]:
    return SIGNALS if threading.current_thread() is threading.main_thread() else []
