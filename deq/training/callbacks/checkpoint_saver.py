"""Saving: by epoch, by time, on a new best score and on a signal."""

from __future__ import annotations

import math
import tempfile
from collections.abc import Callable
from pathlib import Path
from time import monotonic
from typing import Any

import pytorch_lightning as pl
from pytorch_lightning.callbacks import Checkpoint

from deq._core.advice import log_warning
from deq.checkpoint.files import write_atomically
from deq.training.callbacks.nonfinite import catch_up
from deq.training.collectives import start_sum, world_size
from deq.training.errors import RunError, RunInterrupted
from deq.training.evaluation import rounded
from deq.training.folder import BEST, LAST, PREVIOUS
from deq.training.loop import ends_step, share_unreadable
from deq.training.signals import SIGNALS, StopRequest


class CheckpointSaver(Checkpoint):
    """Writes `serialize(trainer)` into the trainer's root folder, and stops a run that is asked to.

    Rank 0 writes, and all ranks decide together. Lightning calls a `Checkpoint` after the other
    callbacks. While `bad_steps` is logged as above zero, the earlier checkpoints are kept.
    """

    def __init__(
        self,
        serialize: Callable[[pl.Trainer], Any],
        monitor: str = "val/loss",
        mode: str = "min",
        minutes: float = 15,
        max_minutes: float | None = None,
    ) -> None:
        self.monitor, self.mode = monitor, mode
        self._serialize, self._minutes, self._max_minutes = serialize, minutes, max_minutes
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

    def on_train_start(self, trainer: pl.Trainer, module: Any) -> None:
        self._stop.listen()  # Lightning's handler would talk to the other ranks mid-step.

    def on_sanity_check_start(self, trainer: pl.Trainer, module: Any) -> None:
        self._stop.listen()

    def on_train_batch_start(
        self, trainer: pl.Trainer, module: Any, batch: Any, index: int
    ) -> None:
        self._ends_step = ends_step(trainer, index)

    def on_before_backward(self, trainer: pl.Trainer, module: Any, loss: Any) -> None:
        if self._ends_step and world_size() > 1:  # The votes travel during the backward pass.
            self._votes = self._vote(trainer)

    def on_train_batch_end(self, trainer: pl.Trainer, *_: Any, **__: Any) -> None:
        if self._ends_step:
            self._save_or_stop_if_due(trainer)

    def on_validation_batch_start(self, trainer: pl.Trainer, *_: Any, **__: Any) -> None:
        if world_size() > 1:
            self._votes = self._vote(trainer)

    def on_validation_batch_end(self, trainer: pl.Trainer, *_: Any, **__: Any) -> None:
        self._save_or_stop_if_due(trainer, validating=True)

    def on_validation_end(self, trainer: pl.Trainer, module: Any) -> None:
        logged, state = trainer.callback_metrics, self._state
        if self.monitor not in logged:
            self._save(trainer)
            found = ", ".join(name for name in logged if name.startswith("val/"))
            raise RunError(f"validation gave no {self.monitor} to choose {BEST} by, only {found}")
        state["validated_step"], state["samples"] = (
            trainer.global_step,
            int(logged.get("val/samples", 0)),
        )
        state["score"] = rounded(logged[self.monitor])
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

    def _vote(self, trainer: pl.Trainer) -> Callable[[], list[float]]:
        """Tell all ranks whether a checkpoint is due, time is up, or a signal has come."""
        now, received = monotonic(), self._stop.received()
        due = now - self._saved_at >= 60 * self._minutes
        late = now - self._started >= 60 * (self._max_minutes or math.inf)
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
        catch_up(trainer)
        if trainer.callback_metrics.get("bad_steps", 0) and not _finished(trainer):
            return False
        share_unreadable(trainer)
        failure = self._write(trainer, name, required) if trainer.is_global_zero else None
        failure = trainer.strategy.broadcast(failure)
        if failure and required:
            raise RunError(failure)
        if failure:
            log_warning(f"{failure}. Training goes on", "a-write-failed")
        return not failure

    def _write(self, trainer: pl.Trainer, name: str, required: bool) -> str | None:
        data, folder = self._serialize(trainer), Path(trainer.default_root_dir)
        try:
            write_atomically(folder / name, data, folder / PREVIOUS if name == LAST else None)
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
