"""One set of random numbers, such as a dropout mask, for all the calls of a solve."""

from __future__ import annotations

import ctypes

import torch
from torch import Tensor


def _bytes(state: Tensor) -> bytes:
    # Not torch.equal, which a tracer would take for an operator of the model.
    return (ctypes.c_char * state.numel()).from_address(state.data_ptr()).raw


class RandomReplay:
    """From the first call that draws from torch's generators, on the CPU or on `device`, it gives
    each later call the same numbers."""

    def __init__(self, device: torch.device) -> None:
        real = device.type not in ("cpu", "meta") and torch.accelerator.is_available()
        self._device = device if real else None
        self._start: list[Tensor] | None = None
        self._seen: list[bytes] = []
        self._before: list[Tensor] | None = None
        self._has_moved = False
        self.end: list[Tensor] | None = None
        """Where that call left the generators, once there has been one."""

    def state(self) -> list[Tensor]:
        if self._device is None:
            return [torch.default_generator.get_state()]
        module = torch.get_device_module(self._device)
        return [torch.get_rng_state(), module.get_rng_state(self._device)]

    def restore(self, states: list[Tensor]) -> None:
        torch.set_rng_state(states[0])
        if self._device is not None:
            torch.get_device_module(self._device).set_rng_state(states[1], self._device)

    def before_call(self, watched: bool) -> None:
        """Unless a call is `watched`, the generators are read after it only. If they have moved,
        the solver or another thread may have drawn, so the next call is watched to tell."""
        if self._start is not None:
            self.restore(self._start)
        elif watched or self._has_moved:
            self._before = self.state()
            self._seen = list(map(_bytes, self._before))

    def after_call(self) -> None:
        if self._start is not None:
            return
        before, self._before, after = self._before, None, self.state()
        known, self._seen = self._seen, list(map(_bytes, after))
        self._has_moved = known != self._seen
        if self._has_moved and before is not None:
            self._start, self.end = before, after
