"""Reaching a layer that other code calls, without storing anything in it.

A training step must choose a layer's budget and its `outer_loss`, but the model's own code makes
the call. Were they set as attributes, a copy or a pickle of the model would take them along, and
so would the model itself after a step that failed. In the other direction, a module call returns
only the value of a solve, and its caller may want the whole `Solution`.
"""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

# Not by thread, because a GPU's backward thread repeats a solve under activation checkpointing.
_active: list[tuple[object, dict[str, Any]]] = []


@contextmanager
def overriding(layer: object, **settings: Any) -> Iterator[None]:
    """Make these `overridable` attributes of the layer read as the given values."""
    entry = layer, settings
    _active.append(entry)
    try:
        yield
    finally:
        del _active[next(index for index, other in enumerate(_active) if other is entry)]


class _Recordings(threading.local):
    def __init__(self) -> None:
        self.open: list[tuple[object, list[Any]]] = []


_recordings = _Recordings()


@contextmanager
def recording(layer: object) -> Iterator[list[Any]]:
    """Collect the `Solution` of each module call that this thread makes of `layer`."""
    solutions: list[Any] = []
    _recordings.open.append((layer, solutions))
    try:
        yield solutions
    finally:
        _recordings.open.pop()


def record(layer: object, solution: Any) -> None:
    """Hand `solution` to whatever is `recording` the layer."""
    for wanted, solutions in _recordings.open:
        if wanted is layer:
            solutions.append(solution)


def overridable(name: str, default: Any = None) -> property:
    """An attribute of a module that `overriding` can cover. Assigning to it ends that. Its own
    value is kept as `_name`, or among the children if it is a module."""
    own = f"_{name}"

    def get(self: Any) -> Any:
        for owner, settings in _active[::-1]:
            if owner is self and name in settings:
                return settings[name]
        return self._modules[name] if name in self._modules else self.__dict__.get(own, default)

    def set(self: Any, value: Any) -> None:
        for owner, settings in _active:
            if owner is self:
                settings.pop(name, None)
        setattr(self, own, value)

    return property(get, set)
