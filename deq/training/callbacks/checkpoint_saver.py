"""Saving: by epoch, by time, after the warm-up, on a new best score, a signal or an error."""

from __future__ import annotations

import math
import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from time import monotonic
from typing import Any

import pytorch_lightning as pl
from pytorch_lightning.callbacks import Checkpoint

from deq._core.advice import log_warning
from deq.checkpoint.files import write_atomically
from deq.config.schema import RunConfig
from deq.training.callbacks.nonfinite import NonFiniteGuard
from deq.training.collectives import gather_objects, start_sum, world_size
from deq.training.errors import RunError, RunInterrupted
from deq.training.evaluation import rounded
from deq.training.folder import BEST, LAST, PREVIOUS, WARMUP, saved_step, turn_to_save
from deq.training.loop import ends_step, share_unreadable
from deq.training.signals import SIGNALS, StopRequest


class CheckpointSaver(Checkpoint):
    """Writes `serialize(trainer, ranks)` into the trainer's root folder, and stops a run that is
    asked to. `ranks` has each rank's `rank_state`, or is `None` if they could not be asked.

    Rank 0 writes, and all ranks decide together. Lightning calls a `Checkpoint` after the other
    callbacks. While the `guard` counts bad steps, the earlier checkpoints are kept.
    """

    def __init__(
        self,
        serialize: Callable[[pl.Trainer, list[Any] | None], Any],
        rank_state: Callable[[pl.Trainer], Any],
        guard: NonFiniteGuard,
        run: RunConfig,
    ) -> None:
        self.monitor, self.mode = "val/loss", "min"
        self.first_step = self.saved_step = 0
        """Where this process began, and the step of `last.ckpt`."""
        self._serialize, self._guard, self._run = serialize, guard, run
        self._rank_state = rank_state
        self._is_running = self._has_validated = False
        self._stop = StopRequest()
        self._ends_step = False
        self._votes: Callable[[], list[float]] | None = None
        self._started = self._saved_at = monotonic()
        self._state: dict[str, Any] = {"validated_step": 0, "samples": 0, "score": None}
        self._state |= {"best_score": None, "best_is_equilibrium": False}

    def state_dict(self) -> dict[str, Any]:
        return dict(self._state)

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._state = dict(state_dict)

    def on_fit_start(self, trainer: pl.Trainer, module: Any) -> None:
        # Lightning restores what it finds here when it ends, so no signal meets a default handler.
        self._stop.listen()
        self.first_step = trainer.global_step
        self.saved_step = (
            trainer.global_step if Path(trainer.default_root_dir, LAST).exists() else 0
        )
        if self._run.warmup_only and trainer.global_step >= module.warmup_steps:
            if not Path(trainer.default_root_dir, WARMUP).exists():
                raise RunError(
                    f"the warm-up is over, and left no {WARMUP} here; choose another run.name"
                )
            raise RunInterrupted("The warm-up has ended already.", None)

    def on_train_start(self, trainer: pl.Trainer, module: Any) -> None:
        self._stop.listen()  # Lightning's handler would talk to the other ranks mid-step.
        self._is_running = True

    def on_sanity_check_start(self, trainer: pl.Trainer, module: Any) -> None:
        self._stop.listen()

    def on_train_batch_start(
        self, trainer: pl.Trainer, module: Any, batch: Any, index: int
    ) -> None:
        self._ends_step = ends_step(trainer, index)

    def on_before_backward(self, trainer: pl.Trainer, module: Any, loss: Any) -> None:
        if self._ends_step and world_size() > 1:  # The votes travel during the backward pass.
            self._votes = self._vote(trainer)

    def on_train_batch_end(
        self, trainer: pl.Trainer, module: Any, outputs: Any, batch: Any, index: int
    ) -> None:
        if not self._ends_step:
            return
        if trainer.global_step == module.warmup_steps:
            self._save(trainer, WARMUP, required=self._run.warmup_only)
            if self._run.warmup_only:
                self._save(trainer)
                raise RunInterrupted(f"The warm-up ended at step {trainer.global_step}.", None)
        self._save_or_stop_if_due(trainer)

    def on_validation_start(self, trainer: pl.Trainer, module: Any) -> None:
        # If validation needs too much memory, the system kills the first one without a word.
        if not self._has_validated and self.saved_step < trainer.global_step:
            self._save(trainer)
        self._has_validated = True

    def on_validation_batch_start(self, trainer: pl.Trainer, *_: Any, **__: Any) -> None:
        if world_size() > 1:
            self._votes = self._vote(trainer)

    def on_validation_batch_end(self, trainer: pl.Trainer, *_: Any, **__: Any) -> None:
        self._save_or_stop_if_due(trainer, validating=True)

    def on_validation_end(self, trainer: pl.Trainer, module: Any) -> None:
        logged, state = trainer.callback_metrics, self._state
        if not logged.get("val/samples", 1):  # The other figures are those of the one before.
            raise RunError("validation found nothing to read; see that its data is there")
        if self.monitor not in logged:
            found = ", ".join(name for name in logged if name.startswith("val/"))
            raise RunError(f"validation gave no {self.monitor} to choose {BEST} by, only {found}")
        state["validated_step"], state["samples"] = (
            trainer.global_step,
            int(logged.get("val/samples", 0)),
        )
        state["score"] = rounded(logged[self.monitor])
        if not math.isfinite(logged.get("val/loss", 0)):
            log_warning(
                f"The validation loss at step {trainer.global_step} is not finite",
                "the-validation-loss-is-not-finite",
            )
        # Once the warm-up has ended, the best is chosen among later checkpoints only.
        now = not getattr(module, "warming_up", False), state["score"]
        before = state["best_is_equilibrium"], state["best_score"]
        if before[1] is None or self._rank(*now) > self._rank(*before):
            state["best_is_equilibrium"], state["best_score"] = now
            if not self._save(trainer, BEST):
                state["best_is_equilibrium"], state["best_score"] = before
        if trainer.sanity_checking:
            self.on_train_epoch_end(trainer, module)

    def _rank(self, equilibrium: bool, score: float) -> tuple[bool, float]:
        signed = score if self.mode == "max" else -score
        return equilibrium, -math.inf if math.isnan(score) else signed

    def on_train_epoch_end(self, trainer: pl.Trainer, module: Any) -> None:
        self._save(trainer, required=_finished(trainer) or trainer.should_stop)

    def on_exception(self, trainer: pl.Trainer, module: Any, exception: BaseException) -> None:
        """Save the last whole step. The other ranks may be dead or waiting, so each one that meets
        an error does this alone."""
        is_error = isinstance(exception, Exception) and not isinstance(exception, RunInterrupted)
        if not (is_error and self._is_running and self.saved_step < trainer.global_step):
            return
        folder = Path(trainer.default_root_dir)
        # After some errors the device is of no more use, and the first error is the one to tell.
        with suppress(Exception), turn_to_save(folder, trainer.is_global_zero):
            # All ranks have the same weights, but rank 0's statistics are those that count.
            is_saved = not trainer.is_global_zero and saved_step(folder) >= trainer.global_step
            if is_saved or self._rescue(trainer, module):
                self.saved_step = trainer.global_step

    def _rescue(self, trainer: pl.Trainer, module: Any) -> bool:
        if not self._guard.rewind(trainer) or self._guard.check_weights(module):
            return False
        alone = [self._rank_state(trainer)] if world_size() == 1 else None
        if trainer.global_step == module.warmup_steps and module.warming_up:
            self._write(trainer, alone, WARMUP, required=False)
        return not self._write(trainer, alone, LAST, required=False)

    def _vote(self, trainer: pl.Trainer) -> Callable[[], list[float]]:
        """Tell all ranks whether a checkpoint is due, time is up, or a signal has come."""
        now, received = monotonic(), self._stop.received()
        due = now - self._saved_at >= 60 * self._run.checkpoint_minutes
        late = now - self._started >= 60 * (self._run.max_minutes or math.inf)
        flags = [float(flag) for flag in (due, late, *(received == each for each in SIGNALS))]
        return start_sum(flags, trainer.strategy.root_device)

    def _save_or_stop_if_due(self, trainer: pl.Trainer, validating: bool = False) -> None:
        votes, self._votes = self._votes or self._vote(trainer), None
        due, late, *seen = map(bool, votes())
        due, late = due and not validating, late and not validating and not _finished(trainer)
        stop = next((number for number, count in zip(SIGNALS, seen) if count), None)
        if due or late or stop:
            saved = self._save(trainer, required=bool(late or stop))
        if late or stop:
            cause = stop.name if stop else "run.max_minutes"
            state = "saved" if saved else "not saved, since its latest step was not finite"
            where = f"step {trainer.global_step} of {trainer.max_steps}"
            raise RunInterrupted(
                f"Stopped by {cause} at {where}, and {state}.", 128 + stop if stop else 0
            )

    def _save(self, trainer: pl.Trainer, name: str = LAST, required: bool = False) -> bool:
        """Write a checkpoint. If that fails the run goes on, unless it is about to end."""
        self._saved_at = monotonic()
        self._guard.catch_up(trainer)
        if self._guard.bad_steps and not (_finished(trainer) or name == WARMUP):
            return False
        share_unreadable(trainer)
        ranks, spoilt, failure = gather_objects(self._rank_state(trainer)), None, None
        if trainer.is_global_zero:
            spoilt = self._guard.check_weights(trainer.lightning_module)
            failure = None if spoilt else self._write(trainer, ranks, name, required)
        spoilt, failure = trainer.strategy.broadcast((spoilt, failure))
        if spoilt:
            raise RunError(
                f"{spoilt} is not finite after step {trainer.global_step}, so earlier checkpoints "
                "are kept; try a lower optim.lr, or trainer.gradient_clip_val"
            )
        if failure and required:
            raise RunError(failure)
        if failure:
            log_warning(f"{failure}. Training goes on", "a-write-failed")
        elif name == LAST:
            self.saved_step = trainer.global_step
        return not failure

    def _write(
        self, trainer: pl.Trainer, ranks: list[Any] | None, name: str, required: bool
    ) -> str | None:
        data, folder = self._serialize(trainer, ranks), Path(trainer.default_root_dir)
        is_new = name == LAST and self.saved_step != trainer.global_step
        try:
            write_atomically(folder / name, data, folder / PREVIOUS if is_new else None)
        except OSError as error:
            failure = (
                f"Could not write {folder / name} ({error.strerror}); earlier checkpoints are whole"
            )
            return failure + (_save_to_temp(data) if required else "")
        return None


def _finished(trainer: pl.Trainer) -> bool:
    return 0 < trainer.max_steps <= trainer.global_step


def _save_to_temp(data: memoryview) -> str:
    try:
        path = Path(tempfile.mkdtemp(prefix="deq-"), LAST)
        write_atomically(path, data)
    except OSError:
        return ""
    return f", and the latest is in {path}"
