"""Open a run's folder, and begin where its checkpoint left off."""

from __future__ import annotations

from functools import partial
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
from pytorch_lightning.loggers import Logger

from deq._core.advice import log_warning
from deq.checkpoint.files import write_atomically
from deq.checkpoint.format import read_checkpoint
from deq.config.schema import Config
from deq.training import folder as folders
from deq.training import loop, run_state
from deq.training.errors import RunError, user_errors
from deq.training.finetune import start_from
from deq.training.loggers import run_loggers
from deq.training.metrics_file import last_logged_step


class RunFolder(pl.Callback):
    """Makes the run's folder the trainer's root, resumes from it, and starts the loggers there.

    It is a callback because rank 0 chooses the folder, and the ranks first meet inside `fit`.
    """

    def __init__(self, recipe: str, loggers: list[Logger]) -> None:
        self._recipe, self._loggers = recipe, loggers
        self._lock: Any = None

    def setup(self, trainer: pl.Trainer, module: Any, stage: str) -> None:
        self._config: Config = module.config
        found: Any = None
        has_our_data = partial(run_state.has_our_data, trainer.datamodule)  # type: ignore[attr-defined]
        if trainer.is_global_zero:
            try:
                folder = folders.make_folder(self._config, self._recipe, has_our_data)
                self._lock = folders.lock_folder(folder)
                found = folder, folders.latest_checkpoint(folder)
            except (ValueError, OSError) as error:
                found = RunError(str(error))
        if isinstance(found := trainer.strategy.broadcast(found), RunError):
            raise found
        folder, latest = found
        loop.set_root_folder(trainer, folder)
        with user_errors():
            if latest is not None:
                run_state.resume(trainer, read_checkpoint(latest), folder)
            elif (source := self._config.run.branch) is not None:
                run_state.branch(trainer, source)
            elif (source := self._config.run.finetune) is not None:
                start_from(source, module.model, trainer.datamodule.class_names)  # type: ignore[attr-defined]
                if module.ema is not None:
                    module.ema.set(module.model)
        trainer.profiler.dirpath = folder / "profile"  # type: ignore[attr-defined]
        if trainer.is_global_zero:
            if latest != folder / folders.LAST:
                _keep_later_logs(folder, trainer.global_step)
            self._write_config(folder, required=latest is None)
            trainer.loggers = run_loggers(self._config, folder, trainer.global_step, self._loggers)
            for logger in trainer.loggers:
                logger.log_hyperparams(self._config.to_dict())
        else:  # Some callbacks insist on a logger, and Lightning's write on rank 0 alone.
            trainer.loggers = [pl.loggers.logger.DummyLogger()]

    def _write_config(self, folder: Path, required: bool) -> None:
        try:
            write_atomically(folder / "config.yaml", self._config.to_yaml().encode())
        except OSError as error:
            failure = f"Could not write {folder / 'config.yaml'} ({error.strerror})"
            if required:
                raise RunError(failure) from None
            log_warning(f"{failure}. Training goes on", "a-write-failed")

    def close(self) -> None:
        """Unlock the folder. Lightning has no hook that follows all writes, also after an error."""
        if self._lock is not None:
            self._lock.release()


def _keep_later_logs(folder: Path, step: int) -> None:
    """The run will write over its log from `step` on, and may not repeat what was there."""
    if (last := last_logged_step(folder)) > step:
        with user_errors():
            copy = folders.keep_logs(folder)
        log_warning(
            f"The log of {folder} reaches step {last}, but {folders.LAST} is missing, so the run "
            f"begins at step {step}. The earlier logs are kept in {copy}",
            "the-checkpoints-are-missing",
        )
