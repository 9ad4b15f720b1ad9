"""Run a training run that is ready, and say how it ended."""

from __future__ import annotations

import atexit
import shlex
import warnings
from contextlib import closing, suppress
from dataclasses import dataclass
from pathlib import Path

import pytorch_lightning as pl

from deq.data.loader import WorkersDied
from deq.training import folder, run_state
from deq.training.batch_norm import warn_if_unsettled
from deq.training.callbacks.checkpoint_saver import CheckpointSaver
from deq.training.callbacks.run_folder import RunFolder
from deq.training.datamodule import RunDataModule
from deq.training.distributed import (
    SRUN_IS_NOT_USED,
    close_gloo,
    end_together,
)
from deq.training.errors import RunError, RunInterrupted, Unsuited, lacks_memory
from deq.training.loggers import quiet_tensorboard_thread
from deq.training.own_data import OwnData
from deq.training.run_module import RunModule

# Patterns of Lightning's and torch's warnings that don't apply.
_NOISE = (
    "in eval mode at the start",  # the EMA
    "LeafSpec",
    SRUN_IS_NOT_USED,
    "smaller than the logging interval",  # An epoch's end is logged.
    r"Grad strides[^\[]*\[\d+, \d+, 1, 1\]",  # Both layouts of a 1×1 kernel are the same memory.
)


@dataclass
class Job:
    """A run that is ready to start."""

    trainer: pl.Trainer
    module: RunModule
    data: RunDataModule | OwnData
    folder: RunFolder
    saver: CheckpointSaver
    starts_group: bool
    saved_steps: int | None = None
    """If the run was stopped before its end, the steps that this start has added to it."""

    def run(self) -> tuple[str, int]:
        """Train, and return a summary and the exit code."""
        with warnings.catch_warnings(), quiet_tensorboard_thread(), closing(self.folder):
            for noise in _NOISE:
                warnings.filterwarnings("ignore", f".*{noise}")
            try:
                self._fit()
            except RunInterrupted as stop:
                outcome = self._stopped(stop), stop.code or 0
            except SystemExit as stop:  # Lightning turns Ctrl-C into exit code 1
                if isinstance(stop.__context__, KeyboardInterrupt):
                    raise KeyboardInterrupt from None
                raise
            except Exception as error:
                self._explain(error)
                raise
            else:
                end_together()
                warn_if_unsettled(self.module.model)
                outcome = self._summary(), 0
        # Not after an error: closing would wait for collectives that another rank never joins.
        if self.starts_group:
            atexit.register(close_gloo)
        return outcome

    def _fit(self) -> None:
        try:
            self.trainer.fit(self.module, datamodule=self.data)
        except Exception:
            with suppress(Exception):  # Lightning has it report only at the end of a whole run.
                self.trainer.profiler.describe()  # type: ignore[attr-defined]
            raise

    def _stopped(self, stop: RunInterrupted) -> str:
        if stop.code is None:
            path = Path(self.trainer.default_root_dir, folder.WARMUP)
            return f"\n{stop} To go on from it, pass --run.branch {shlex.quote(str(path))}"
        self.saved_steps = max(self.saver.saved_step - self.saver.first_step, 0)
        return f"\n{stop} {self._how_to_resume()}"

    def _how_to_resume(self) -> str:
        name = self.module.config.run.name or Path(self.trainer.default_root_dir).name
        return f"To resume, run the same command with --run.name {shlex.quote(name)}"

    def _explain(self, error: Exception) -> None:
        """Raise a `RunError` for what is no fault of the code, and say what has been saved."""
        step = self.saver.saved_step
        saved = f"The run is saved at step {step}. {self._how_to_resume()}" if step else ""
        if isinstance(error, Unsuited):
            raise RunError(str(error)) from error
        if lacks_memory(error):
            advice = (
                f"out of memory with {self.module.plan.device_batch} samples on a device at once; "
                "lower data.device_batch_size, which keeps the batch and may change on resuming"
            )
        elif isinstance(error, RunError | WorkersDied):
            advice = str(error)
        else:
            if saved:
                error.add_note(saved)
            return
        if saved and step > self.saver.first_step:
            advice = f"{advice}. {saved}"
        raise RunError(advice) from error

    def _summary(self) -> str:
        progress, describe = run_state.progress(self.trainer), self.module.task.describe
        lines = []
        if progress["skipped"] or progress["unreadable"]:
            counts = progress["skipped"], len(progress["unreadable"])
            lines.append("Skipped {} non-finite step(s) and {} image(s).".format(*counts))
        if progress["step"] < self.module.plan.steps:
            lines.append(f"A callback ended the run at step {progress['step']}.")
        (title, score), (_, best) = (describe(progress[key] or 0) for key in ("top1", "best_top1"))
        images = f"{progress['val_images']} held-out {self.module.config.data.unit}"
        ending = [
            f"Checkpoint: {Path(self.trainer.default_root_dir, folder.LAST)}",
            f"{title} on {images}: {score} (best {best}, in {folder.BEST})",
        ]
        if self.module.config.data.labels != "masks":
            ending.reverse()  # Scripts take a classifier's checkpoint from the last line.
        return "\n".join([*lines, *ending])
