"""Settings that hold for a layer for a while, without being stored in it.

A training step must choose a layer's budget and its `outer_loss`, but the model's own code makes
the call. Were they set as attributes, a copy or a pickle of the model would take them along, and
so would the model itself after a step that failed.
"""

from __future__ import annotations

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


def overridable(name: str) -> property:
    """An attribute of a module that `overriding` can cover. Assigning to it ends that. Its own
    value is kept as `_name`, or among the children if it is a module."""
    own = f"_{name}"

    def get(self: Any) -> Any:
        for owner, settings in _active[::-1]:
            if owner is self and name in settings:
                return settings[name]
        return self._modules[name] if name in self._modules else getattr(self, own, None)

    def set(self: Any, value: Any) -> None:
        for owner, settings in _active:
            if owner is self:
                settings.pop(name, None)
        setattr(self, own, value)

    return property(get, set)
