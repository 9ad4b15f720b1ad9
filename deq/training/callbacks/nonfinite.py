"""Skip the steps whose gradient is not finite."""

from __future__ import annotations

import logging
from typing import Any

import pytorch_lightning as pl
import torch
from torch import Tensor

from deq._compat import copy_all
from deq.training.distributed import all_reduce_sum
from deq.training.errors import RunError

log = logging.getLogger(__name__)


class NonFiniteGuard(pl.Callback):
    """Counts steps, clips gradients, and undoes a step whose gradient is not finite.

    DDP has averaged the gradients by then, so all ranks decide alike.
    """

    def __init__(self) -> None:
        self.bad_in_a_row = 0
        self._skipped = False
        self._buffers: list[Tensor] = []
        self._saved: list[Tensor] = []
        self._losses: list[Tensor] = []

    def on_train_start(self, trainer: pl.Trainer, module: Any) -> None:
        self._buffers = list(module.model.buffers())
        self._saved = [buffer.clone() for buffer in self._buffers]

    def on_train_batch_start(self, trainer: pl.Trainer, module: Any, _: Any, index: int) -> None:
        if module.starts_step(index):
            copy_all(self._saved, self._buffers)
            self._losses = []

    def on_before_backward(self, trainer: pl.Trainer, module: Any, loss: Tensor) -> None:
        self._losses.append(loss.detach())

    def on_before_optimizer_step(self, trainer: pl.Trainer, module: Any, optimizer: Any) -> None:
        scaler = getattr(trainer.precision_plugin, "scaler", None)
        if scaler is not None and getattr(optimizer, "_step_supports_amp_scaling", False):
            scaler.unscale_(optimizer)  # Lightning leaves that to fused optimisers
        parameters = [p for p in module.model.parameters() if p.grad is not None]
        norm = torch.nn.utils.get_total_norm([p.grad for p in parameters])
        self._skipped = not norm.isfinite()
        if not self._skipped:
            self.bad_in_a_row = 0
            if (limit := module.config.trainer.gradient_clip_val) is not None:
                torch.nn.utils.clip_grads_with_norm_(parameters, limit, norm)
            return
        optimizer.zero_grad()  # optimisers pass over parameters without a gradient
        copy_all(self._buffers, self._saved)
        module.progress.skipped += 1
        (bad_losses,) = all_reduce_sum(
            trainer, [float(not torch.stack(self._losses).isfinite().all())]
        )
        # Overflow under a high loss scale is how the scaler finds its level.
        if bad_losses or scaler is None or scaler.get_scale() <= 1:
            self.bad_in_a_row += 1
            log.warning("Step %d is not finite, and was skipped.", module.progress.step + 1)
        if self.bad_in_a_row >= module.config.run.max_bad_steps:
            raise RunError(
                f"{self.bad_in_a_row} steps in a row were not finite. Checkpoints from before "
                "them are kept; try a lower optim.lr, or trainer.gradient_clip_val"
            )

    def on_train_batch_end(
        self, trainer: pl.Trainer, module: Any, outputs: Any, batch: Any, index: int
    ) -> None:
        if module.ends_step(index):
            module.progress.step += 1
            if not self._skipped:
                module.after_update()
