"""timm's Muon on hardware without bf16."""

from __future__ import annotations

import inspect
import sys
from functools import partial
from typing import Any

import torch
from timm.optim import Muon

from deq._core.advice import log_warning
from deq.training.hardware import has_bf16

_NAME = "zeropower_via_newtonschulz"


def avoid_emulated_bf16(optimizer: torch.optim.Optimizer, cuda: bool) -> None:
    """Muon multiplies its matrices in bf16, and has no argument to change that. Where bf16 is
    emulated, as on most CPUs and a V100, float32 is several times as fast."""
    if not isinstance(optimizer, Muon) or has_bf16(cuda):
        return
    module = sys.modules[Muon.__module__]
    usual = getattr(module, _NAME, None)
    usual = getattr(usual, "func", usual)  # A step that failed has left our own there.
    if usual is None or "dtype" not in inspect.signature(usual).parameters:
        log_warning(
            "This timm's Muon can't be switched to float32, so it emulates bf16, which is slower",
            "muon-emulates-bf16",
        )
        return

    def use(function: Any, *_: Any) -> None:
        setattr(module, _NAME, function)

    optimizer.register_step_pre_hook(partial(use, partial(usual, dtype=torch.float32)))
    optimizer.register_step_post_hook(partial(use, usual))
