"""Count the images that cannot be read."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import pytorch_lightning as pl
import torch

from deq.training.distributed import total
from deq.training.errors import note_unreadable


class ImageGuard(pl.Callback):
    """Collects the unreadable images that any rank meets."""

    def on_train_start(self, trainer: pl.Trainer, module: Any) -> None:
        self._note(module, module.data.unreadable)

    def on_validation_batch_end(
        self, trainer: pl.Trainer, module: Any, outputs: Any, batch: Any, index: int, _: int = 0
    ) -> None:
        self.on_train_batch_end(trainer, module, outputs, batch, index)

    def on_train_batch_end(
        self, trainer: pl.Trainer, module: Any, outputs: Any, batch: Any, index: int
    ) -> None:
        found = [batch.unreadable]
        if trainer.world_size > 1 and total(trainer, [len(batch.unreadable)])[0]:
            found *= trainer.world_size
            torch.distributed.all_gather_object(found, batch.unreadable)
        self._note(module, (name for names in found for name in names))

    def _note(self, module: Any, found: Iterable[str]) -> None:
        note_unreadable(module.progress.unreadable, found, module.config.data.max_unreadable)
