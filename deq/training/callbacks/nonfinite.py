"""Skip the steps whose gradient is not finite."""

from __future__ import annotations

import math
from typing import Any

import pytorch_lightning as pl
import torch
from torch import Tensor

from deq._compat import TAKES_FOUND_INF
from deq._core.advice import log_warning
from deq.training import loop
from deq.training._batches import is_writable, joined, write_back
from deq.training.collectives import all_reduce_sum
from deq.training.errors import RunError

_MOST_UNREAD = 100
"""A run whose steps all fail is stopped after this many, however seldom it logs."""


class NonFiniteGuard(pl.Callback):
    """Undoes a step whose gradient is not finite, and clips the others to `max_norm`.

    DDP has averaged the gradients by then, so all ranks decide alike. On a GPU, an optimiser that
    takes `found_inf` skips the step by itself, and the host learns of it in `catch_up`. That sets
    the figures `skipped`, and `bad_steps` for how many of those came in a row.
    """

    def __init__(self, max_bad_steps: int = 5, max_norm: float | None = None) -> None:
        self.max_bad_steps, self.max_norm = max_bad_steps, max_norm
        self.skipped = self.bad_steps = 0
        self._buffers: list[list[Tensor]] = []
        self._saved: list[Tensor] = []
        self._losses: list[Tensor] = []
        self._found_inf: Tensor | None = None
        self._finite: list[str] = []
        self._begun = self._stepping = -1
        """The latest step that has begun, and that has reached the optimiser."""
        self._unread: dict[int, Tensor] = {}
        """For each step: whether it was skipped, the sum of its losses, and the loss scale."""

    def state_dict(self) -> dict[str, Any]:
        return {"skipped": self.skipped}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.skipped = state_dict["skipped"]

    def on_train_start(self, trainer: pl.Trainer, module: pl.LightningModule) -> None:
        alike: dict[Any, list[Tensor]] = {}
        for buffer in filter(is_writable, module.buffers()):
            alike.setdefault((buffer.device, buffer.dtype), []).append(buffer)
        self._buffers = list(alike.values())
        # Some models keep infinities on purpose, as in a mask.
        self._finite = [name for name, value in _learned(module).items() if value.isfinite().all()]
        # A loss scaler sets its own `found_inf` just before the step.
        trainer.optimizers[0].register_step_pre_hook(self._tell)

    def on_train_batch_start(
        self, trainer: pl.Trainer, module: Any, batch: Any, index: int
    ) -> None:
        if index % trainer.accumulate_grad_batches == 0:
            with torch.no_grad():
                self._saved, self._losses = list(map(joined, self._buffers)), []
            self._begun = trainer.global_step

    def on_before_backward(self, trainer: pl.Trainer, module: Any, loss: Tensor) -> None:
        self._losses.append(loss.detach().float().reshape(()))

    def on_before_optimizer_step(
        self, trainer: pl.Trainer, module: pl.LightningModule, optimizer: Any
    ) -> None:
        self._stepping, scaler = trainer.global_step, loop.scaler(trainer)
        takes_found_inf = getattr(optimizer, TAKES_FOUND_INF, False)
        if scaler is not None and takes_found_inf:
            # Lightning leaves that to such optimisers, and so refuses to clip for them.
            scaler.unscale_(optimizer)
        parameters = [p for p in module.parameters() if p.grad is not None]
        norm = torch.nn.utils.get_total_norm([p.grad for p in parameters if p.grad is not None])
        norm = norm.to(module.device)
        if self.max_norm is not None:
            torch.nn.utils.clip_grads_with_norm_(parameters, self.max_norm, norm)
        is_bad = ~(norm < torch.inf)
        found_inf, loss = is_bad.float(), sum(self._losses[1:], self._losses[0])
        scale = torch.ones_like(found_inf)
        scale = scale if scaler is None else scaler.scale(scale)
        # A fused SGD that skips its first step leaves its momentum uninitialised.
        on_device = (
            takes_found_inf and norm.is_cuda and all(p in optimizer.state for p in parameters)
        )
        self._found_inf = found_inf if on_device else None
        self._tell(optimizer)
        self._unread[trainer.global_step + 1] = torch.stack([found_inf, loss.to(scale), scale])
        if on_device:
            self._restore_buffers(is_bad)
            if len(self._unread) >= _MOST_UNREAD:
                self.catch_up(trainer)
        elif self.catch_up(trainer):
            optimizer.zero_grad()  # Optimisers pass over parameters without a gradient.
            self._restore_buffers(is_bad)

    def _tell(self, optimizer: Any, *_: Any) -> None:
        if self._found_inf is not None:
            optimizer.found_inf = self._found_inf

    def on_train_batch_end(self, trainer: pl.Trainer, *_: Any, **__: Any) -> None:
        self._found_inf = None
        vars(trainer.optimizers[0]).pop("found_inf", None)  # A scaler would add its own to it.

    @torch.no_grad()
    def _restore_buffers(self, is_bad: Tensor) -> None:
        for buffers, saved in zip(self._buffers, self._saved):
            write_back(buffers, saved.where(is_bad.to(saved.device), joined(buffers)))

    def check_weights(self, module: pl.LightningModule) -> str | None:
        """The name of a weight or a statistic that is no longer finite, if there is one."""
        learned = _learned(module)
        values = {name: learned[name].detach() for name in self._finite if name in learned}
        if not values or torch.nn.utils.get_total_norm(values.values(), math.inf).isfinite():
            return None
        return next(name for name, value in values.items() if not value.isfinite().all())

    @torch.no_grad()
    def rewind(self, trainer: pl.Trainer) -> bool:
        """After an error, undo the step that it cut short, and return whether the run is then as
        it was after a good step. This needs no other rank."""
        if self._stepping == trainer.global_step:  # The optimiser may have done half its work.
            return False
        if self._begun == trainer.global_step:
            for buffers, saved in zip(self._buffers, self._saved):
                write_back(buffers, saved)
        unread, self._unread = [row.tolist() for row in self._unread.values()], {}
        for was_skipped, loss, scale in unread:
            self.skipped += bool(was_skipped)
            is_bad = not math.isfinite(loss) or scale <= 1
            self.bad_steps = self.bad_steps + is_bad if was_skipped else 0
        return not self.bad_steps

    def catch_up(self, trainer: pl.Trainer) -> bool:
        """Wait for the steps so far, tell of the skipped ones, and return whether the last was
        one. All ranks must call it."""
        unread, self._unread = self._unread, {}
        rows = torch.stack(list(unread.values())).tolist() if unread else []
        for step, (was_skipped, loss, scale) in zip(unread, rows):
            if was_skipped:
                self._count(trainer, step, loss, scale)
            else:
                self.bad_steps = 0
        for name in ("skipped", "bad_steps"):
            trainer.callback_metrics[name] = torch.tensor(float(getattr(self, name)))
        return bool(rows and rows[-1][0])

    def _count(self, trainer: pl.Trainer, step: int, loss: float, scale: float) -> None:
        self.skipped += 1
        (bad_losses,) = all_reduce_sum(
            [float(not math.isfinite(loss))], trainer.strategy.root_device
        )
        # Overflow under a high loss scale is how the scaler finds its level.
        if bad_losses or scale <= 1:
            self.bad_steps += 1
            log_warning(f"Step {step} is not finite, and was skipped", "a-step-is-not-finite")
        if self.bad_steps >= self.max_bad_steps:
            raise RunError(
                f"{self.bad_steps} steps in a row were not finite. Checkpoints from before "
                "them are kept; try a lower optim.lr, or trainer.gradient_clip_val"
            )


def _learned(module: pl.LightningModule) -> dict[str, Tensor]:
    statistics = {name: value for name, value in module.named_buffers() if ".running_" in name}
    found = dict(module.named_parameters()) | statistics
    return {name: value for name, value in found.items() if value.numel() and not value.is_sparse}


def catch_up(trainer: Any) -> None:
    """Bring the count of skipped steps up to date. All ranks must call it."""
    for callback in trainer.callbacks:
        if isinstance(callback, NonFiniteGuard):
            callback.catch_up(trainer)
