"""Show a run's progress: a bar on a terminal, and plain lines anywhere else."""

from __future__ import annotations

import sys
from datetime import timedelta
from time import monotonic
from typing import Any

import pytorch_lightning as pl
from pytorch_lightning.callbacks import TQDMProgressBar

from deq.training.loop import ends_step, figures


class ProgressBar(TQDMProgressBar):
    """Lightning's bar, without the loggers' version number."""

    def get_metrics(self, trainer: pl.Trainer, module: Any) -> dict[str, Any]:
        return {k: v for k, v in super().get_metrics(trainer, module).items() if k != "v_num"}


class ProgressLines(pl.Callback):
    """Prints a line with the time left every `seconds` and after each epoch, and one with the
    figures of each validation."""

    def __init__(self, stream: str = "stdout", seconds: float = 60) -> None:
        self._stream, self._seconds = stream, seconds
        self._started = self._printed = monotonic()
        self._first_step = 0

    def on_train_start(self, trainer: pl.Trainer, module: Any) -> None:
        self._started = self._printed = monotonic()
        self._first_step = trainer.global_step

    def on_train_batch_end(
        self, trainer: pl.Trainer, module: Any, outputs: Any, batch: Any, index: int
    ) -> None:
        now, step = monotonic(), trainer.global_step
        if ends_step(trainer, index) and (
            trainer.is_last_batch or now - self._printed >= self._seconds
        ):
            self._printed = now
            total = (
                trainer.max_steps if trainer.max_steps > 0 else trainer.estimated_stepping_batches
            )
            left = (now - self._started) / max(step - self._first_step, 1) * (total - step)
            latest = figures(trainer, "train/")
            shown = {
                name: latest[name] for name in ("train/loss", "train/residual") if name in latest
            }
            where = f"Epoch {trainer.current_epoch + 1}, step {step} of {total}"
            self._print(
                trainer, f"{where}: {_listed(shown)}; {timedelta(seconds=round(left))} left"
            )

    def on_validation_end(self, trainer: pl.Trainer, module: Any) -> None:
        # Figures by class or by layer would make the line too long.
        shown = {k: v for k, v in figures(trainer, "val/").items() if k.count("/") == 1}
        shown.pop("val/samples", None)
        of = f" of {trainer.max_steps}" if trainer.max_steps > 0 else ""
        self._print(trainer, f"Step {trainer.global_step}{of}, validation: {_listed(shown)}")

    def _print(self, trainer: pl.Trainer, line: str) -> None:
        if trainer.is_global_zero:
            print(line, file=getattr(sys, self._stream), flush=True)


def _listed(shown: dict[Any, Any]) -> str:
    return ", ".join(
        f"{name.partition('/')[2]} {float(value):.4g}" for name, value in shown.items()
    )
