"""Changing one of torch's global settings for a while, safely between threads."""

from __future__ import annotations

import threading
from collections.abc import Callable
from typing import Any


class SharedSetting:
    """A context that changes the whole process, and so lasts while any thread is inside it.
    `change` makes the change, and returns what undoes it."""

    def __init__(self, change: Callable[[], Callable[[], Any]]) -> None:
        self._change, self._users, self._lock = change, 0, threading.Lock()

    @property
    def is_active(self) -> bool:
        return self._users > 0

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._undo = self._change()
            self._users += 1

    def __exit__(self, *failure: Any) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._undo()
