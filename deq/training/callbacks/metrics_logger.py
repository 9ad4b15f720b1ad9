"""Pass a module's figures on to the loggers, as means over steps and ranks."""

from __future__ import annotations

import math
from typing import Any

import pytorch_lightning as pl
from pytorch_lightning.callbacks import Checkpoint

from deq.training.callbacks.nonfinite import catch_up
from deq.training.collectives import gather_objects
from deq.training.evaluation import rounded
from deq.training.gradient_check import COSINE
from deq.training.loop import ends_step, figures, share_unreadable
from deq.training.meters import AverageMeters, PhaseTimer, peak_memory, reset_peak_memory


class MetricsLogger(pl.Callback):
    """Logs the means of the `train/` figures since the last row, with the seconds that a step's
    phases took and the peak of memory, and the `val/` figures. Steps count from 1."""

    def __init__(self) -> None:
        self._means, self._timer = AverageMeters(finite_only=True), PhaseTimer()
        self._steps = 0
        self.closing = _EndOfBatch(self._timer)
        """To be the trainer's last callback."""

    def on_train_epoch_start(self, trainer: pl.Trainer, module: pl.LightningModule) -> None:
        self._timer.mark(module.device)

    def on_train_batch_start(self, trainer: pl.Trainer, module: Any, *_: Any) -> None:
        self._timer.mark(module.device, "data")

    def on_before_backward(self, trainer: pl.Trainer, module: Any, loss: Any) -> None:
        self._timer.mark(module.device, "forward")

    def on_after_backward(self, trainer: pl.Trainer, module: pl.LightningModule) -> None:
        self._timer.mark(module.device, "backward")

    def on_train_batch_end(
        self, trainer: Any, module: Any, outputs: Any, batch: Any, index: int
    ) -> None:
        for name, figure in figures(trainer, "train/").items():
            self._means.add(name, figure)
        trainer.callback_metrics.pop(f"train/{COSINE}", None)  # Only some steps have one.
        if not ends_step(trainer, index):
            return
        step, self._steps = trainer.global_step, self._steps + 1
        # A row never mixes the warm-up with what follows it.
        ends_warm_up = step == module.warmup_steps
        last = trainer.is_last_batch or ends_warm_up or trainer.should_stop
        if last or step % trainer.log_every_n_steps == 0:
            row = self._means.compute_and_reset() | self._costs(module)
            self._log(trainer, module, row | {"lr": trainer.optimizers[0].param_groups[0]["lr"]})
        if ends_warm_up:  # Unrolling takes more memory than what follows.
            reset_peak_memory(module.device)

    def _costs(self, module: Any) -> dict[str, float]:
        self._timer.mark(module.device, "other")
        seconds, steps, self._steps = self._timer.compute_and_reset(), self._steps, 0
        total = sum(seconds.values()) or math.nan
        # The rank that waits longest for its data holds up the others.
        ranks = gather_objects((seconds["data"] / total, peak_memory(module.device)))
        waiting, memory = map(max, zip(*ranks))
        return {f"time/{phase}": each / steps for phase, each in seconds.items()} | {
            "time/images_per_second": steps * module.plan.batch / total,
            "time/data_share": waiting,
            "memory/peak_mib": memory,
        }

    def on_validation_end(self, trainer: pl.Trainer, module: pl.LightningModule) -> None:
        self._log(trainer, module, figures(trainer, "val/"))

    def _log(self, trainer: Any, module: Any, row: dict[str, Any]) -> None:
        share_unreadable(trainer)
        catch_up(trainer)
        counts = {
            # A validation that is redone on resuming belongs to the epoch before.
            "epoch": trainer.current_epoch - trainer.sanity_checking,
            "equilibrium": int(not getattr(module, "warming_up", False)),
            "unreadable": len(getattr(trainer.datamodule, "unreadable", ())),
        }
        counts |= {name: int(count) for name, count in figures(trainer, "skipped").items()}
        values = {name: rounded(figure) for name, figure in row.items()} | counts
        for logger in trainer.loggers:
            logger.log_metrics(values, trainer.global_step)
            logger.save()


class _EndOfBatch(Checkpoint):
    """Keeps logging and saving out of the wait for data. Lightning calls a `Checkpoint` last."""

    def __init__(self, timer: PhaseTimer) -> None:
        self._timer = timer

    def on_train_batch_end(self, trainer: pl.Trainer, *_: Any, **__: Any) -> None:
        self._timer.mark(trainer.strategy.root_device, "other")
