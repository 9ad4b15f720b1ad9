"""Training in rounds: a sample stays in the batch for several steps, with its state carried."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from deq._core.trees import tensors, walk, with_tensors
from deq.data.streams import Stream
from deq.training.carry import Carry
from deq.training.errors import Unsuited


@dataclass(frozen=True)
class _Slots:
    """The samples that are being trained on, with the rounds that each has had."""

    samples: list[Tensor]
    ages: Tensor
    done: Tensor | None = None
    states: list[list[Tensor]] = field(default_factory=list)


class Rounds:
    """It takes samples from a stream only as places become free, so that none is passed over. With
    gradient accumulation, each part of a step has its own places.

    No tensor here is ever written to, so a `state_dict` stays valid without being copied.
    """

    def __init__(self, most: int) -> None:
        self.most = most
        self.stream: Stream | None = None
        self._slots: dict[int, _Slots] = {}
        self._waiting: list[Tensor] = []
        self._saved: dict[str, Any] | None = None

    def __reduce__(self) -> Any:
        return type(self), (self.most,)  # A copy of the module is not in a run.

    def open(self, stream: Stream, prepare: Callable[[Any], Any], device: torch.device) -> None:
        """`prepare` turns one of the stream's batches into what the step needs, on the device."""
        self.stream, self._prepare = stream, prepare
        self._form = prepare(stream.sample)
        self._size = len(self._rows(self._form)[0])
        if (saved := self._saved) is not None:
            stream.load_state_dict(saved["stream"])
            moved = with_tensors(
                saved["held"], (part.to(device) for part in tensors(saved["held"]))
            )
            self._slots = {part: _Slots(**slots) for part, slots in moved["slots"].items()}
            self._waiting, self._saved = moved["waiting"], None

    def batch(self, part: int) -> Any:
        """The samples for this round, with new ones in the places of those that are done."""
        if (slots := self._slots.get(part)) is None:
            samples = self._take(self._size)
            slots = _Slots(samples, samples[0].new_zeros(self._size, dtype=torch.int64))
        elif slots.done is not None:
            free = slots.done.nonzero().flatten()  # This is the round's one wait for the device.
            new = self._take(len(free))
            samples = [old.index_put((free,), each) for old, each in zip(slots.samples, new)]
            slots = _Slots(samples, slots.ages.masked_fill(slots.done, 0), None, slots.states)
        self._slots[part] = slots
        return with_tensors(self._form, slots.samples)

    def carry(self, part: int, noise: float, seed: int) -> Carry:
        slots = self._slots[part]
        return Carry(slots.states, slots.ages > 0, noise, seed)

    def advance(self, part: int, carry: Carry | None, halted: Tensor | None) -> Tensor:
        """End a round, and return the mean of the rounds that its samples have had. Without a
        `carry`, all are done. `halted` replaces the layers' rule."""
        slots = self._slots[part]
        ages = slots.ages + 1
        done, states = torch.ones_like(ages, dtype=torch.bool), []
        if carry is not None:
            halted = carry.halted() if halted is None else halted
            if halted.dtype != torch.bool or halted.numel() not in (1, len(ages)):
                raise Unsuited(
                    f"halting needs a boolean for each of the {len(ages)} samples, got "
                    f"{halted.dtype} of shape {tuple(halted.shape)}"
                )
            # A state that is not finite would spoil every later round.
            done = halted.flatten() | (ages >= self.most) | ~carry.residual().isfinite()
            states = carry.states()
        self._slots[part] = replace(slots, ages=ages, done=done, states=states)
        return ages.float().mean()

    def _take(self, count: int) -> list[Tensor]:
        assert self.stream is not None
        while not self._waiting or len(self._waiting[0]) < count:
            new, usual = self._rows(self._prepare(next(self.stream))), tensors(self._form)
            shapes = [[tuple(part.shape[1:]) for part in each] for each in (usual, new)]
            if shapes[0] != shapes[1]:
                raise Unsuited(
                    "in rounds, samples of several batches share one, so all need the same shapes; "
                    f"got {shapes[0]} and then {shapes[1]}. Pad them to a fixed size"
                )
            self._waiting = [torch.cat(pair) for pair in zip(self._waiting, new)] or new
        taken = [x[:count] for x in self._waiting]
        self._waiting = [x[count:] for x in self._waiting]
        return taken

    @staticmethod
    def _rows(batch: Any) -> list[Tensor]:
        leaves = [leaf for _, leaf in walk(batch) if leaf is not None]
        sizes = {len(x) if isinstance(x, Tensor) and x.ndim else type(x).__name__ for x in leaves}
        if len(sizes) != 1 or not all(isinstance(size, int) for size in sizes):
            raise Unsuited(
                "rounds need inputs and targets that are all tensors, with the samples on axis 0; "
                f"their lengths and kinds are {sorted(map(str, sizes))}"
            )
        if any(leaf.requires_grad for leaf in leaves):
            raise Unsuited(
                "in rounds a sample lasts for several steps, so it can't carry a gradient; move "
                "what is to be trained from the batch's hooks or augmentation into the model, and "
                "run the rest under torch.no_grad()"
            )
        return leaves

    def state_dict(self) -> dict[str, Any] | None:
        """This rank's samples and states, and its place in the data."""
        if self.stream is None:
            return self._saved
        held = {
            "slots": {k: dict(vars(v)) for k, v in self._slots.items()},
            "waiting": self._waiting,
        }
        return {"stream": self.stream.state_dict(), "held": held}

    def load_state_dict(self, state: dict[str, Any] | None) -> None:
        """It takes effect at the next `open`. `None` makes a new start."""
        self.stream, self._slots, self._waiting, self._saved = None, {}, [], state
