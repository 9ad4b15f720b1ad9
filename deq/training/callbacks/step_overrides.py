"""What a training step asks of the model's layers, for the length of that step."""

from __future__ import annotations

from contextlib import ExitStack
from typing import Any

import pytorch_lightning as pl

from deq._core.overrides import overriding
from deq.layer import DEQ


class StepOverrides(pl.Callback):
    """It is a callback because only those hear of an exception."""

    def __init__(self) -> None:
        self._open = ExitStack()

    def add(self, layer: DEQ, **settings: Any) -> None:
        self._open.enter_context(overriding(layer, **settings))

    def clear(self, *_: Any, **__: Any) -> None:
        self._open.close()

    def __reduce__(self) -> Any:
        return type(self), ()  # A copy of the module is not in a step.

    on_train_batch_end = on_train_end = on_exception = clear
