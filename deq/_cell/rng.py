"""One set of random numbers, such as a dropout mask, for all the calls of a solve."""

from __future__ import annotations

import ctypes

import torch
from torch import Tensor


def _bytes(states: list[Tensor]) -> list[bytes]:
    # Not torch.equal, which a tracer would take for an operator of the model.
    return [ctypes.string_at(state.data_ptr(), state.numel()) for state in states]


class RandomReplay:
    """Rewinds torch's generators, on the CPU and on `device`, to where they were when made."""

    def __init__(self, device: torch.device) -> None:
        real = device.type not in ("cpu", "meta") and torch.accelerator.is_available()
        self._device = device if real else None
        self._start = self.end = self.state()
        self.drew = False
        """Whether the function has been seen to draw."""

    def state(self) -> list[Tensor]:
        states = [torch.get_rng_state()]
        if self._device is not None:
            states.append(torch.get_device_module(self._device).get_rng_state(self._device))
        return states

    def restore(self, states: list[Tensor]) -> None:
        torch.set_rng_state(states[0])
        if self._device is not None:
            torch.get_device_module(self._device).set_rng_state(states[1], self._device)

    def rewind(self) -> None:
        self.restore(self._start)

    def note_end(self) -> None:
        """Remember where a call has left the generators."""
        self.end = self.state()
        self.drew = self.drew or _bytes(self.end) != _bytes(self._start)
