"""Give the command's loop its batches from a stream, and know each rank's place in it."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch

from deq._core.advice import log_warning
from deq.data.seeds import seeded
from deq.data.streams import LoaderStream, Stream
from deq.training.plan import Plan


def on_device(data: Any, batch: Any, device: torch.device, index: int = 0) -> Any:
    """A batch after the three hooks of a user's data module. Call it with the CPU seeded."""
    if device.type == "cuda":  # The hooks may augment there.
        torch.cuda.manual_seed(int(torch.randint(2**31, ())))
    batch = data.transfer_batch_to_device(
        data.on_before_batch_transfer(batch, index), device, index
    )
    return data.on_after_batch_transfer(batch, index)


@contextmanager
def undisturbed(data: Any) -> Iterator[None]:
    """For a mere look at a batch, which must not count in the data module's state."""
    state = copy.deepcopy(data.state_dict()) if data is not None else None
    yield
    if state:
        data.load_state_dict(state)


class Feed:
    """The training loader of a run in rounds, or on the user's `own` data module."""

    def __init__(self, stream: Stream, plan: Plan, own: Any = None) -> None:
        self.stream, self._plan, self._own = stream, plan, own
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
            if (rounds := module.in_rounds) is None:
                with seeded(module.seed, self._trainer.global_step, part, module.global_rank, 8):
                    batch = self._to_device(next(self.stream))
                yield batch
                continue
            if rounds.stream is None:
                with undisturbed(self._own):
                    rounds.read(module, self.stream, self._to_device)
            rounds.batch(part)  # The step takes it from there. Loading it now counts as data.
            yield ()

    def _to_device(self, batch: Any) -> Any:
        device = self._trainer.strategy.root_device
        return batch if self._own is None else on_device(self._own, batch, device)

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
