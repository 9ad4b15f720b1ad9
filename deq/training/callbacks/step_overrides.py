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
        self._for_batch, self._for_backward = ExitStack(), ExitStack()

    def begin_batch(self, trainer: Any) -> None:
        self.end_batch()
        # Not by `configure_callbacks`, which a subclass may have replaced.
        if self not in trainer.callbacks:
            trainer.callbacks.append(self)

    def for_batch(self, layer: DEQ, **settings: Any) -> None:
        self._for_batch.enter_context(overriding(layer, **settings))

    def for_backward(self, layer: DEQ, **settings: Any) -> None:
        """These hold until the backward pass has ended, which may repeat the solve."""
        self._for_backward.enter_context(overriding(layer, **settings))

    def end_backward(self) -> None:
        self._for_backward.close()

    def end_batch(self, *_: Any, **__: Any) -> None:
        self.end_backward()
        self._for_batch.close()

    def __reduce__(self) -> Any:
        return type(self), ()  # A copy of the module is not in a step.

    on_train_batch_end = on_train_end = on_exception = end_batch
