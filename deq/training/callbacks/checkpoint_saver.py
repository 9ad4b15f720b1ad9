"""Saving and resuming: by epoch, by time, and on a signal."""

from __future__ import annotations

import dataclasses
import logging
import math
import signal
import tempfile
import threading
from pathlib import Path
from time import monotonic
from typing import Any

import pytorch_lightning as pl

from deq.checkpoint.files import write_atomically
from deq.checkpoint.format import read_checkpoint, serialize
from deq.training import folder as folders
from deq.training.callbacks.nonfinite import NonFiniteGuard
from deq.training.distributed import all_reduce_sum
from deq.training.errors import RunError, RunInterrupted
from deq.training.plan import Progress

log = logging.getLogger(__name__)

_SIGNALS = [
    getattr(signal, name) for name in ("SIGTERM", "SIGUSR1", "SIGINT") if hasattr(signal, name)
]


class CheckpointSaver(pl.Callback):
    """Owns the run's folder and its checkpoints. Rank 0 writes; all ranks decide together."""

    def __init__(self, recipe: str, guard: NonFiniteGuard) -> None:
        self.folder = Path()
        self._recipe, self._guard = recipe, guard
        self._signal = 0
        self._started = self._saved_at = monotonic()
        self._lock: Any = None

    def setup(self, trainer: pl.Trainer, module: Any, stage: str) -> None:
        found: Any = None
        if trainer.is_global_zero:
            try:
                found = self._open(module)
            except (ValueError, OSError) as error:
                found = RunError(str(error))
        found = trainer.strategy.broadcast(found)
        if isinstance(found, RunError):
            raise found
        self.folder, latest = found
        if latest is not None:
            self._resume(trainer, module, read_checkpoint(latest))
        if trainer.is_global_zero:
            write_atomically(self.folder / "config.yaml", module.config.to_yaml().encode())

    def _open(self, module: Any) -> tuple[Path, Path | None]:
        folder = folders.make_folder(module.config, self._recipe)
        self._lock = folders.lock_folder(folder)
        return folder, folders.latest_checkpoint(folder)

    def _resume(self, trainer: pl.Trainer, module: Any, checkpoint: dict[str, Any]) -> None:
        training, plan = checkpoint["training"], module.plan
        if training is None:
            raise RunError(
                f"{self.folder} holds weights but no run; start from them with --finetune"
            )
        try:
            folders.check_same_run(checkpoint["config"], module.config, self.folder)
        except ValueError as error:
            raise RunError(str(error)) from None
        if checkpoint["class_names"] != module.data.class_names:
            raise RunError(f"{self.folder} was trained on other classes; choose another run.name")
        if (training["images"], training["batch"]) != (plan.images, plan.batch):
            log.warning(
                "The run had %d images in batches of %d, and now has %d in batches of %d: the "
                "data order and the schedule change.",
                *(training["images"], training["batch"], plan.images, plan.batch),
            )
        module.model.load_state_dict(checkpoint["state_dict"])
        if module.ema is not None:
            module.ema.module.load_state_dict(checkpoint["ema"])
        module.optimizer_state = training["optimizer"]
        if training["scaler"] and (scaler := _scaler(trainer)) is not None:
            scaler.load_state_dict(training["scaler"])
        progress = module.progress = Progress(**training["progress"])
        finished = progress.step >= plan.steps
        epoch, within = (plan.epochs, 0) if finished else divmod(progress.step, plan.epoch_steps)
        counts: Any = trainer.fit_loop.epoch_progress.current
        counts.ready = counts.started = counts.processed = counts.completed = epoch
        due = finished or epoch % module.config.trainer.check_val_every_n_epoch == 0
        if not within and due and progress.validated_step < progress.step:
            trainer.num_sanity_val_steps = math.inf  # the validation that the stop cut short
        log.info("Resuming %s at step %d of %d.", self.folder, progress.step, plan.steps)

    def teardown(self, trainer: pl.Trainer, module: Any, stage: str) -> None:
        if self._lock is not None:
            self._lock.release()

    def on_exception(self, trainer: pl.Trainer, module: Any, exception: BaseException) -> None:
        self.teardown(trainer, module, "fit")

    def on_train_start(self, trainer: pl.Trainer, module: Any) -> None:
        # Lightning's own handler would talk to the other ranks in the middle of a step.
        if threading.current_thread() is threading.main_thread():
            for number in _SIGNALS:
                # A shell makes its background jobs ignore Ctrl-C.
                if (number, signal.getsignal(number)) != (signal.SIGINT, signal.SIG_IGN):
                    signal.signal(number, self._handle_signal)

    def on_sanity_check_start(self, trainer: pl.Trainer, module: Any) -> None:
        self.on_train_start(trainer, module)

    def _handle_signal(self, number: int, _: Any) -> None:
        if number == self._signal == signal.SIGINT:  # a second Ctrl-C doesn't wait for the step
            raise KeyboardInterrupt
        self._signal = number

    def on_train_epoch_start(self, trainer: pl.Trainer, module: Any) -> None:
        if trainer.current_epoch == module.plan.epochs - 1:
            trainer.check_val_every_n_epoch = 1

    def on_train_batch_end(
        self, trainer: pl.Trainer, module: Any, outputs: Any, batch: Any, index: int
    ) -> None:
        if module.ends_step(index):
            self._save_or_stop_if_due(trainer, module)

    def on_validation_batch_end(
        self, trainer: pl.Trainer, module: Any, outputs: Any, batch: Any, index: int, _: int = 0
    ) -> None:
        self._save_or_stop_if_due(trainer, module, validating=True)

    def on_validation_end(self, trainer: pl.Trainer, module: Any) -> None:
        progress = module.progress
        progress.validated_step = progress.step
        # Once the warm-up has ended, the best is chosen among later checkpoints only.
        score = (module.model.unrolled_steps is None, progress.top1 or 0.0)
        if progress.best_top1 is None or score > (progress.best_is_equilibrium, progress.best_top1):
            before = progress.best_is_equilibrium, progress.best_top1
            progress.best_is_equilibrium, progress.best_top1 = score
            if not self._save(trainer, module, folders.BEST):
                progress.best_is_equilibrium, progress.best_top1 = before
        if trainer.sanity_checking:
            self.on_train_epoch_end(trainer, module)

    def on_train_epoch_end(self, trainer: pl.Trainer, module: Any) -> None:
        self._save(trainer, module, required=module.progress.step >= module.plan.steps)

    def _save_or_stop_if_due(
        self, trainer: pl.Trainer, module: Any, validating: bool = False
    ) -> None:
        run, now = module.config.run, monotonic()
        due = now - self._saved_at >= 60 * run.checkpoint_minutes and not validating
        late = now - self._started >= 60 * (run.max_minutes or math.inf)
        late = late and not validating and module.progress.step < module.plan.steps
        flags = [due, late, *(self._signal == number for number in _SIGNALS)]
        due, late, *seen = map(bool, all_reduce_sum(trainer, [float(flag) for flag in flags]))
        received = next((number for number, count in zip(_SIGNALS, seen) if count), None)
        if due or late or received:
            saved = self._save(trainer, module, required=bool(late or received))
        if late or received:
            cause = received.name if received else "run.max_minutes"
            state = "saved" if saved else "not saved, since its latest step was not finite"
            raise RunInterrupted(
                f"Stopped by {cause} at step {module.progress.step} of {module.plan.steps}, and "
                f"{state}. To resume, run the same command with --run.name {self.folder.name}",
                128 + received if received else 0,
            )

    def _save(
        self, trainer: pl.Trainer, module: Any, name: str = folders.LAST, required: bool = False
    ) -> bool:
        """Write a checkpoint. If that fails the run goes on, unless it is about to end."""
        self._saved_at = monotonic()
        if self._guard.bad_in_a_row and module.progress.step < module.plan.steps:
            return False
        failure = self._write(trainer, module, name, required) if trainer.is_global_zero else None
        failure = trainer.strategy.broadcast(failure)
        if failure and required:
            raise RunError(failure)
        if failure:
            log.warning("%s. Training goes on.", failure)
        return not failure

    def _write(self, trainer: pl.Trainer, module: Any, name: str, required: bool) -> str | None:
        scaler = _scaler(trainer)
        training = {
            "optimizer": trainer.optimizers[0].state_dict(),
            "scaler": None if scaler is None else scaler.state_dict(),
            "progress": dataclasses.asdict(module.progress),
            "images": module.plan.images,
            "batch": module.plan.batch,
        }
        ema = None if module.ema is None else module.ema.module
        config, names = module.config.to_dict(), module.data.class_names
        data = serialize(config, names, module.model, ema, training)
        path = self.folder / name
        try:
            write_atomically(
                path, data, self.folder / folders.PREVIOUS if name == folders.LAST else None
            )
        except OSError as error:
            failure = f"Could not write {path} ({error.strerror}); earlier checkpoints are whole"
            return failure + (_save_to_temp(data) if required else "")
        return None


def _save_to_temp(data: memoryview) -> str:
    try:
        path = Path(tempfile.mkdtemp(prefix="deq-"), folders.LAST)
        write_atomically(path, data)
    except OSError:
        return ""
    return f", and the latest is in {path}"


def _scaler(trainer: pl.Trainer) -> Any:
    return getattr(trainer.precision_plugin, "scaler", None)
