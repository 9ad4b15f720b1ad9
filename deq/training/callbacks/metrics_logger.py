"""The CSV and TensorBoard logs."""

from __future__ import annotations

import csv
import io
import logging
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
from pytorch_lightning.loggers import TensorBoardLogger

from deq.checkpoint.files import write_atomically
from deq.training.callbacks.checkpoint_saver import CheckpointSaver
from deq.training.evaluation import VALIDATION_FIGURES
from deq.training.module import TRAINING_FIGURES

log = logging.getLogger(__name__)

_COLUMNS = (
    *("step", "epoch", "equilibrium", "lr", "skipped", "unreadable"),
    *(f"train/{name}" for name in TRAINING_FIGURES),
    *(f"time/{name}" for name in ("data", "forward", "backward", "other")),
    *(f"val/{name}" for name in VALIDATION_FIGURES),
)


class MetricsLogger(pl.Callback):
    """Logs by the run's own step count, so that a resumed run continues its logs."""

    def __init__(self, saver: CheckpointSaver) -> None:
        self.latest: dict[str, float] = {}
        self._saver = saver
        self._board: TensorBoardLogger | None = None
        self._logged_step = 0

    @property
    def _csv(self) -> Path:
        return self._saver.folder / "metrics.csv"

    def on_fit_start(self, trainer: pl.Trainer, module: Any) -> None:
        step = self._logged_step = module.progress.step
        if not trainer.is_global_zero:
            return
        self._board = TensorBoardLogger(
            self._saver.folder, name="", version="tensorboard", purge_step=step + 1
        )
        # Rows beyond the checkpoint will be logged again, and a kill may have cut the last one.
        text = self._csv.read_text("utf-8-sig", "replace") if self._csv.exists() else ""
        rows = csv.DictReader(text[: text.rfind("\n") + 1].splitlines())
        kept = [row for row in rows if row.get("step", "").isdigit() and int(row["step"]) <= step]
        buffer = io.StringIO()
        writer = csv.DictWriter(buffer, _COLUMNS, extrasaction="ignore")
        writer.writeheader()
        writer.writerows(kept)
        write_atomically(self._csv, buffer.getvalue().encode())

    def on_train_batch_end(
        self, trainer: pl.Trainer, module: Any, outputs: Any, batch: Any, index: int
    ) -> None:
        step, plan = module.progress.step, module.plan
        module.timer.mark(module.device, "other")
        due = step % module.config.trainer.log_every_n_steps == 0 or step % plan.epoch_steps == 0
        # A row never mixes the two phases.
        if module.ends_step(index) and (due or step in (plan.warmup, plan.steps)):
            count, self._logged_step = step - self._logged_step, step
            row = {
                f"train/{name}": mean
                for name, mean in module.train_means.compute_and_reset().items()
            }
            row |= {
                f"time/{name}": sum_ / count
                for name, sum_ in module.timer.compute_and_reset().items()
            }
            self._log(module, row | {"lr": trainer.optimizers[0].param_groups[0]["lr"]})

    def on_validation_epoch_end(self, trainer: pl.Trainer, module: Any) -> None:
        module.progress.val_images = module.val_means.count("top1")
        means = module.val_means.compute_and_reset()
        module.progress.top1 = means.get("top1")
        self._log(module, {f"val/{name}": mean for name, mean in means.items()})
        if not module.config.trainer.enable_progress_bar:
            figures = ", ".join(f"{name} {mean:.4g}" for name, mean in means.items())
            log.info("Step %d of %d: %s", module.progress.step, module.plan.steps, figures)

    def _log(self, module: Any, row: dict[str, float]) -> None:
        self.latest |= row
        if self._board is None:
            return
        progress = module.progress
        row |= {
            "epoch": (progress.step - 1) // module.plan.epoch_steps,
            "equilibrium": int(progress.step > module.plan.warmup),
            "skipped": progress.skipped,
            "unreadable": len(progress.unreadable),
        }
        try:
            with self._csv.open("a", newline="") as file:
                csv.DictWriter(file, _COLUMNS).writerow(row | {"step": progress.step})
            self._board.log_metrics(row, progress.step)
        except OSError as error:
            log.warning("Could not write the logs (%s). Training goes on.", error.strerror)

    def teardown(self, trainer: pl.Trainer, module: Any, stage: str) -> None:
        if self._board is not None:
            try:
                self._board.finalize("success")
            except OSError as error:
                log.warning("Could not finish the TensorBoard log (%s).", error.strerror)

    def on_exception(self, trainer: pl.Trainer, module: Any, exception: BaseException) -> None:
        self.teardown(trainer, module, "fit")
