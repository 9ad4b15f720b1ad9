"""Questions to Lightning's loop, and the private counters that a resumed run must set in it."""

from __future__ import annotations

from contextlib import suppress
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
from torch import Tensor

from deq.training.errors import RunError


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
    _assign(trainer, "fit_loop.max_epochs", epochs)
    _assign(trainer, "fit_loop.epoch_loop.max_steps", steps)


def set_position(trainer: pl.Trainer, epoch: int, step: int) -> None:
    """Make the loop begin in this epoch, with `trainer.global_step` at `step`."""
    for count in ("ready", "started", "processed", "completed"):
        _assign(trainer, f"fit_loop.epoch_progress.current.{count}", epoch)
    steps = "fit_loop.epoch_loop.automatic_optimization.optim_progress.optimizer.step.total"
    _assign(trainer, f"{steps}.completed", step)
    with suppress(RunError):  # It only numbers what a user's callback logs.
        _assign(trainer, "fit_loop.epoch_loop._batches_that_stepped", step)


def set_root_folder(trainer: pl.Trainer, folder: Path) -> None:
    _assign(trainer, "_default_root_dir", str(folder))


def _assign(trainer: pl.Trainer, path: str, value: Any) -> None:
    """Set an attribute that must exist. After a renaming, a plain assignment would do nothing, and
    the run would go on from the wrong step or in the wrong folder."""
    *parents, name = path.split(".")
    owner: Any = trainer
    for parent in parents:
        owner = getattr(owner, parent, None)
    if not hasattr(owner, name):
        raise RunError(
            f"deq-train needs Trainer.{path}, which pytorch-lightning {pl.__version__} doesn't "
            "have; update shine-deq, or install an earlier pytorch-lightning. No run was changed"
        )
    setattr(owner, name, value)
