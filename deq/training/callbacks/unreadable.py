"""Count the images that cannot be read."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import pytorch_lightning as pl
import torch

from deq.training.distributed import all_reduce_sum
from deq.training.errors import record_unreadable


class UnreadableImageCounter(pl.Callback):
    """Collects the unreadable images that any rank meets."""

    def on_train_start(self, trainer: pl.Trainer, module: Any) -> None:
        self._record(module, module.data.unreadable)

    def on_validation_batch_end(
        self, trainer: pl.Trainer, module: Any, outputs: Any, batch: Any, index: int, _: int = 0
    ) -> None:
        self.on_train_batch_end(trainer, module, outputs, batch, index)

    def on_train_batch_end(
        self, trainer: pl.Trainer, module: Any, outputs: Any, batch: Any, index: int
    ) -> None:
        found = [batch.unreadable]
        if trainer.world_size > 1 and all_reduce_sum(trainer, [len(batch.unreadable)])[0]:
            found *= trainer.world_size
            torch.distributed.all_gather_object(found, batch.unreadable)
        self._record(module, (name for names in found for name in names))

    def _record(self, module: Any, found: Iterable[str]) -> None:
        record_unreadable(module.progress.unreadable, found, module.config.data.max_unreadable)
