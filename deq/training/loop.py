"""Questions to Lightning's loop, and the private counters that a resumed run must set in it."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import pytorch_lightning as pl
from torch import Tensor


def ends_step(trainer: pl.Trainer, batch_index: int) -> bool:
    """Whether the optimiser steps after this batch."""
    return (batch_index + 1) % trainer.accumulate_grad_batches == 0 or trainer.is_last_batch


def figures(trainer: pl.Trainer, prefix: str) -> dict[str, Tensor]:
    """The latest of the logged figures whose names begin with `prefix`."""
    return {k: v for k, v in trainer.callback_metrics.items() if k.startswith(prefix)}


def scaler(trainer: pl.Trainer) -> Any:
    """The loss scaler of fp16, if there is one."""
    return getattr(trainer.precision_plugin, "scaler", None)


def share_unreadable(trainer: Any) -> None:
    """Bring the data's list of unreadable images up to date. All ranks must call it."""
    if hasattr(trainer.datamodule, "share_unreadable"):
        trainer.datamodule.share_unreadable()


def set_length(trainer: pl.Trainer, epochs: int, steps: int) -> None:
    trainer.fit_loop.max_epochs, trainer.fit_loop.epoch_loop.max_steps = epochs, steps


def set_position(trainer: pl.Trainer, epoch: int, step: int) -> None:
    """Make the loop begin in this epoch, with `trainer.global_step` at `step`."""
    epochs: Any = trainer.fit_loop.epoch_progress.current
    epochs.ready = epochs.started = epochs.processed = epochs.completed = epoch
    loop = trainer.fit_loop.epoch_loop
    loop.automatic_optimization.optim_progress.optimizer.step.total.completed = step
    loop._batches_that_stepped = step


def set_root_folder(trainer: Any, folder: Path) -> None:
    trainer._default_root_dir = str(folder)
