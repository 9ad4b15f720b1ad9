"""Give the command's loop its batches from a stream, and know each rank's place in it."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from deq._core.advice import log_warning
from deq.data.streams import LoaderStream, Stream
from deq.training.plan import Plan


class Feed:
    """The training loader of a run on the user's own data, or in rounds."""

    def __init__(self, stream: Stream, plan: Plan) -> None:
        self.stream, self._plan = stream, plan
        self._before_step: tuple[int, dict[str, Any] | None] = (-1, None)

    def for_epoch(self, trainer: Any) -> Feed:
        """Make it give the rest of the trainer's epoch."""
        plan, self._trainer = self._plan, trainer
        step = min(trainer.global_step, plan.steps - 1)
        self._steps = min(plan.epoch_steps - step % plan.epoch_steps, plan.steps - step)
        return self

    def __len__(self) -> int:
        return self._steps * self._plan.accumulate

    def __iter__(self) -> Iterator[Any]:
        module = self._trainer.lightning_module
        for number in range(len(self)):
            if (part := number % self._plan.accumulate) == 0:
                self._before_step = self._trainer.global_step, self._state(module)
            if module.in_rounds is None:
                yield next(self.stream)
            else:  # The step takes its batch from there. Loading it now makes that count as data.
                module.round_batch(part)
                yield ()

    def _state(self, module: Any) -> dict[str, Any] | None:
        """`None` if the step alone says where the stream is."""
        if module.in_rounds is not None and (state := module.in_rounds.state_dict()):
            return state
        return (
            {"stream": self.stream.state_dict()} if isinstance(self.stream, LoaderStream) else None
        )

    def state_dict(self, trainer: Any) -> dict[str, Any] | None:
        """This rank's state after the last whole step."""
        step, state = self._before_step
        return state if step == trainer.global_step else self._state(trainer.lightning_module)

    def load_state_dict(self, trainer: Any, ranks: list[Any] | None, parts: int) -> None:
        """`ranks` has each rank's state, if it could be saved. A step then had `parts`."""
        rounds, plan = trainer.lightning_module.in_rounds, self._plan
        fits = ranks is not None and len(ranks) == plan.world and parts == plan.accumulate
        state = (ranks[trainer.global_rank] if ranks and fits else None) or {}
        if rounds is not None and "held" in state:
            rounds.load_state_dict(state)
            return
        self.stream.load_state_dict(
            state.get("stream") or {"taken": trainer.global_step * plan.accumulate}
        )
        if not fits and (rounds is not None or isinstance(self.stream, LoaderStream)):
            log_warning(
                "The resume is not exact: the ranks' places in the data and any carried states "
                "could not be saved, or were for other devices, so they begin anew",
                "the-resume-is-not-exact",
            )
