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


def overridable(name: str, default: Any = None) -> property:
    """An attribute of a module that `overriding` can cover. Assigning to it ends that."""

    def get(layer: Any) -> Any:
        for owner, settings in _active[::-1]:
            if owner is layer and name in settings:
                return settings[name]
        if name in layer.__dict__:
            return layer.__dict__[name]
        if default is not None:
            return default
        raise AttributeError(name)  # It is a module, which torch then finds among the children.

    def set(layer: Any, value: Any) -> None:
        for owner, settings in _active:
            if owner is layer:
                settings.pop(name, None)
        layer.__dict__[name] = value

    return property(get, set)
