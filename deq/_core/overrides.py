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
    """Make `setting` give these values in place of the layer's attributes."""
    entry = layer, settings
    _active.append(entry)
    try:
        yield
    finally:
        del _active[next(index for index, other in enumerate(_active) if other is entry)]


def setting(layer: object, name: str) -> Any:
    """The latest override of an attribute, or else the attribute."""
    for owner, settings in _active[::-1]:
        if owner is layer and name in settings:
            return settings[name]
    return getattr(layer, name)
