"""Skip the steps whose gradient is not finite."""

from __future__ import annotations

from typing import Any

import pytorch_lightning as pl
import torch
from torch import Tensor

from deq._compat import copy_all
from deq._core.advice import log_warning
from deq.training.collectives import all_reduce_sum
from deq.training.errors import RunError


class NonFiniteGuard(pl.Callback):
    """Undoes a step whose gradient is not finite, and clips the others to `max_norm`.

    DDP has averaged the gradients by then, so all ranks decide alike. It logs `skipped`, and
    `bad_steps` for how many of those came in a row.
    """

    def __init__(self, max_bad_steps: int = 5, max_norm: float | None = None) -> None:
        self.max_bad_steps, self.max_norm = max_bad_steps, max_norm
        self.skipped = self.bad_steps = 0
        self._buffers: list[Tensor] = []
        self._saved: list[Tensor] = []
        self._losses: list[Tensor] = []

    def state_dict(self) -> dict[str, Any]:
        return {"skipped": self.skipped}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.skipped = state_dict["skipped"]

    def on_train_start(self, trainer: pl.Trainer, module: pl.LightningModule) -> None:
        self._buffers = list(module.buffers())
        self._saved = [buffer.clone() for buffer in self._buffers]

    def on_train_batch_start(
        self, trainer: pl.Trainer, module: Any, batch: Any, index: int
    ) -> None:
        if index % trainer.accumulate_grad_batches == 0:
            copy_all(self._saved, self._buffers)
            self._losses = []

    def on_before_backward(self, trainer: pl.Trainer, module: Any, loss: Tensor) -> None:
        self._losses.append(loss.detach())

    def on_before_optimizer_step(
        self, trainer: pl.Trainer, module: pl.LightningModule, optimizer: Any
    ) -> None:
        scaler = getattr(trainer.precision_plugin, "scaler", None)
        if scaler is not None and getattr(optimizer, "_step_supports_amp_scaling", False):
            # Lightning leaves that to fused optimisers, and so refuses to clip for them.
            scaler.unscale_(optimizer)
        parameters = [p for p in module.parameters() if p.grad is not None]
        norm = torch.nn.utils.get_total_norm([p.grad for p in parameters if p.grad is not None])
        if norm.isfinite():
            self.bad_steps = 0
            if self.max_norm is not None:
                torch.nn.utils.clip_grads_with_norm_(parameters, self.max_norm, norm)
        else:
            optimizer.zero_grad()  # optimisers pass over parameters without a gradient
            self._undo(trainer, scaler)
        counts = {"skipped": float(self.skipped), "bad_steps": float(self.bad_steps)}
        module.log_dict(counts, logger=False, batch_size=1)

    def _undo(self, trainer: pl.Trainer, scaler: Any) -> None:
        copy_all(self._buffers, self._saved)
        self.skipped += 1
        bad_loss = not torch.stack(self._losses).isfinite().all()
        (bad_losses,) = all_reduce_sum([float(bad_loss)], trainer.strategy.root_device)
        # Overflow under a high loss scale is how the scaler finds its level.
        if bad_losses or scaler is None or scaler.get_scale() <= 1:
            self.bad_steps += 1
            log_warning(
                f"Step {trainer.global_step + 1} is not finite, and was skipped",
                "a-step-is-not-finite",
            )
        if self.bad_steps >= self.max_bad_steps:
            raise RunError(
                f"{self.bad_steps} steps in a row were not finite. Checkpoints from before "
                "them are kept; try a lower optim.lr, or trainer.gradient_clip_val"
            )
