"""timm's Muon on hardware without bf16."""

from __future__ import annotations

from functools import partial
from typing import Any

import torch
from timm.optim import muon

from deq.training.hardware import has_bf16

_ORTHOGONALIZE = muon.zeropower_via_newtonschulz


def avoid_emulated_bf16(optimizer: torch.optim.Optimizer, cuda: bool) -> None:
    """Muon multiplies its matrices in bf16, and has no argument to change that. Where bf16 is
    emulated, as on most CPUs and a V100, float32 is several times as fast."""
    if not isinstance(optimizer, muon.Muon) or has_bf16(cuda):
        return

    def use(function: Any, *_: Any) -> None:
        muon.zeropower_via_newtonschulz = function

    optimizer.register_step_pre_hook(partial(use, partial(_ORTHOGONALIZE, dtype=torch.float32)))
    optimizer.register_step_post_hook(partial(use, _ORTHOGONALIZE))
