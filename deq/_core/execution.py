"""How a solve is being run. It is decided once, when the cell is opened."""

from __future__ import annotations

from typing import NamedTuple

import torch

from deq import _compat
from deq._core.host import is_capturing


class Execution(NamedTuple):
    """The modes of torch that were on at the call."""

    device: torch.device
    autocast: torch.dtype | None
    """What autocast lowers to, if it is on."""
    grad: bool
    """Whether autograd is recording."""
    transformed: bool
    """Whether a `torch.func` transform or forward mode is active."""
    compiled: bool
    """Whether the whole solve is being compiled or exported, as one graph."""
    captured: bool
    """Whether it is being captured in a CUDA graph."""

    @classmethod
    def now(cls, device: torch.device) -> Execution:
        compiled = torch.compiler.is_compiling()
        return cls(
            device,
            autocast_dtype(device),
            torch.is_grad_enabled(),
            _compat.in_transform(),
            compiled,
            not compiled and is_capturing(device),
        )

    @property
    def differentiable(self) -> bool:
        return self.grad or self.transformed

    @property
    def eager(self) -> bool:
        """Whether each operator runs when it is called, so that Python can watch the cell."""
        return not (self.compiled or self.captured)


def autocast_dtype(device: torch.device) -> torch.dtype | None:
    """The dtype that autocast lowers to, if it is on."""
    if device.type != "meta" and torch.is_autocast_enabled(device.type):
        return torch.get_autocast_dtype(device.type)
    return None
